"""Measures: functions of a system's parameters that only simulation can evaluate."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal

from distrare.checks import number
from distrare.errors import InputError
from distrare.model.model import Model
from distrare.model.process import Process

Kind = Literal["steady-state", "overflow"]
Level = float | Callable[..., float]


def checked_kind(kind: object) -> str:
    if kind not in (None, "steady-state", "overflow"):
        raise InputError(f"kind must be 'steady-state' or 'overflow', not {kind!r}.")
    return str(kind or "steady-state")


class ByName:
    """A user's function, called with those of some named values that it asks for."""

    def __init__(self, label: str, function: Any) -> None:
        if not callable(function):
            raise InputError(f"{label} must be a function of the parameters, not {function!r:.80}.")
        self.label, self.function = label, function
        arguments = inspect.signature(function).parameters.values()
        named = [a for a in arguments if a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL)]
        self.takes_all = any(a.kind == a.VAR_KEYWORD for a in arguments)
        self.names = [a.name for a in named]
        self.required = [a.name for a in named if a.default is a.empty]

    def takes(self, name: str) -> bool:
        return self.takes_all or name in self.names

    def check(self, given: Collection[str]) -> None:
        for name in self.required:
            if name not in given:
                raise InputError(
                    f"{self.label} takes {name!r}, which is unknown. The names given are "
                    f"{', '.join(map(repr, given))}."
                )

    def __call__(self, values: Mapping[str, float]) -> Any:
        return self.function(**{name: v for name, v in values.items() if self.takes(name)})


class Measure:
    """What `Probability` and `Expectation` share."""

    def __init__(self, system: Callable[..., Model | Process]) -> None:
        self.system = system
        self._functions = [ByName("The system", system)]

    def _takes(self, name: str) -> bool:
        return any(function.takes(name) for function in self._functions)

    def _model(self, parameters: Mapping[str, float]) -> Model | Process:
        model = self._functions[0](parameters)
        if not isinstance(model, Model | Process):
            raise InputError(f"The system must return a Model or a Process, not {model!r:.80}.")
        return model

    def _identity(self) -> dict[str, Any]:
        return {"measure": type(self).__name__}


class Expectation(Measure):
    """The mean score of a system; for a process, in the steady state.

    Parameters
    ----------
    system : callable
        Takes parameters by name and returns a `Model` or a `Process`.
    """

    def _model(self, parameters: Mapping[str, float]) -> Model | Process:
        model = super()._model(parameters)
        if isinstance(model, Model) and model.on_error != "raise":
            raise InputError(
                f"on_error={model.on_error!r} gives a failed sample no score, so the expectation "
                "has no value. Use on_error='raise', and return a number from the score."
            )
        return model

    def __repr__(self) -> str:
        return f"<Expectation in {', '.join(self._functions[0].names) or 'any parameters'}>"


class Probability(Measure):
    """The probability, however small, that a system's score reaches a level.

    Parameters
    ----------
    system : callable
        Takes parameters by name and returns a `Model` or a `Process`.
    above, below : float or callable
        The event is ``score >= above`` or ``score <= below``. Give one of them, as a number or as
        a function that takes parameters by name.
    kind : {"steady-state", "overflow"}, optional
        For a process: the long-run share of the time in the event, which is the default, or the
        probability that a cycle reaches it.
    """

    def __init__(
        self,
        system: Callable[..., Model | Process],
        *,
        above: Level | None = None,
        below: Level | None = None,
        kind: Kind | None = None,
    ) -> None:
        super().__init__(system)
        if (above is None) == (below is None):
            raise InputError(f"Give exactly one of above and below, not {above!r} and {below!r}.")
        self._sign = 1.0 if below is None else -1.0
        self._kind, self._for_process = checked_kind(kind), kind is not None
        level = above if below is None else below
        self._fixed = None if callable(level) else number("The level", level)
        if callable(level):
            self._functions.append(ByName("The level", level))

    def _level(self, parameters: Mapping[str, float]) -> float:
        """The level that the oriented score must reach."""
        level = self._functions[-1](parameters) if self._fixed is None else self._fixed
        return self._sign * number("The level", level)

    def _model(self, parameters: Mapping[str, float]) -> Model | Process:
        model = super()._model(parameters)
        if self._for_process and isinstance(model, Model):
            raise InputError(f"kind={self._kind!r} is for a Process, but the system gave a Model.")
        return model

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"sign": self._sign, "level": self._fixed, "kind": self._kind}

    def __repr__(self) -> str:
        level = "its level" if self._fixed is None else f"{self._fixed:g}"
        return f"<Probability of a score {'>=' if self._sign > 0 else '<='} {level}>"
