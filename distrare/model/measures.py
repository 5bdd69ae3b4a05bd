"""Measures: functions of a system's parameters that only simulation can evaluate."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal

from distrare.checks import number
from distrare.errors import InputError
from distrare.model.model import Model
from distrare.model.outputs import Limit, every_one, named_levels, one_output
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
        self._sign, self._every = 1.0, False

    def _limits(self, parameters: Mapping[str, float]) -> tuple[Limit, ...]:
        """Those of the outputs that it names."""
        return ()

    def _takes(self, name: str) -> bool:
        return any(function.takes(name) for function in self._functions)

    def _model(self, parameters: Mapping[str, float]) -> Model | Process:
        model = self._functions[0](parameters)
        if not isinstance(model, Model | Process):
            raise InputError(f"The system must return a Model or a Process, not {model!r:.80}.")
        if isinstance(model, Process) and self._limits(parameters):
            raise InputError("Named outputs are for a Model, but the system gave a Process.")
        return model

    def _identity(self) -> dict[str, Any]:
        return {"measure": type(self).__name__}


class Expectation(Measure):
    """The mean score of a system; for a process, in the steady state.

    Parameters
    ----------
    system : callable
        Takes parameters by name and returns a `Model` or a `Process`.
    output : str, optional
        For a score that returns a dict: the output to average.
    """

    def __init__(
        self, system: Callable[..., Model | Process], *, output: str | None = None
    ) -> None:
        super().__init__(system)
        self._output = one_output(output)

    def _limits(self, parameters: Mapping[str, float]) -> tuple[Limit, ...]:
        return self._output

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
    above, below : float, callable or dict
        The event is ``score >= above`` or ``score <= below``. Give one of them, as a number or as
        a function that takes parameters by name. For a score that returns a dict, give either or
        both as a dict with such a level for each output that matters.
    when : {"any", "all"}
        Whether the event is that any of those outputs passes its level, or that all of them do.
    kind : {"steady-state", "overflow"}, optional
        For a process: the long-run share of the time in the event, which is the default, or the
        probability that a cycle reaches it.
    """

    def __init__(
        self,
        system: Callable[..., Model | Process],
        *,
        above: Level | Mapping[str, Level] | None = None,
        below: Level | Mapping[str, Level] | None = None,
        when: Literal["any", "all"] = "any",
        kind: Kind | None = None,
    ) -> None:
        super().__init__(system)
        self._kind, self._for_process = checked_kind(kind), kind is not None
        named = named_levels(above, below)
        if not named and (above is None) == (below is None):
            raise InputError(f"Give exactly one of above and below, not {above!r} and {below!r}.")
        self._every = every_one(when) and len(named) > 1
        self._sign, level = (1.0, above) if below is None else (-1.0, below)
        if named:  # one output keeps its own units
            self._sign, level = named[0][1] if len(named) == 1 else 1.0, 0.0
        self._named = [(name, sign, self._checked(own, sign, name)) for name, sign, own in named]
        self._own = self._checked(level, self._sign)
        own = self._named[0][2] if len(named) == 1 else self._own
        self._fixed = own.level if isinstance(own, Limit) else None

    def _checked(self, level: Any, sign: float, output: str | None = None) -> Limit | ByName:
        label = f"The level of {output!r}" if output else "The level"
        if not callable(level):
            return (
                Limit.of(output, sign, level) if output else Limit("", sign, number(label, level))
            )
        self._functions.append(function := ByName(label, level))
        return function

    def _given(self, parameters: Mapping[str, float]) -> tuple[Limit, ...]:
        return tuple(
            own if isinstance(own, Limit) else Limit.of(name, sign, own(parameters))
            for name, sign, own in self._named
        )

    def _limits(self, parameters: Mapping[str, float]) -> tuple[Limit, ...]:
        limits = self._given(parameters)
        return (limits[0].plain,) if len(limits) == 1 else limits

    def _level(self, parameters: Mapping[str, float]) -> float:
        """The level that the oriented score must reach."""
        own = self._given(parameters)[0] if len(self._named) == 1 else self._own
        level = own.level if isinstance(own, Limit) else number(own.label, own(parameters))
        return self._sign * level

    def _model(self, parameters: Mapping[str, float]) -> Model | Process:
        model = super()._model(parameters)
        if self._for_process and isinstance(model, Model):
            raise InputError(f"kind={self._kind!r} is for a Process, but the system gave a Model.")
        return model

    def _identity(self) -> dict[str, Any]:
        own = {"sign": self._sign, "level": self._fixed, "kind": self._kind}
        levels = [
            [name, sign, None if callable(to) else to.level] for name, sign, to in self._named
        ]
        several = {"limits": levels, "every": self._every} if len(levels) > 1 else {}
        return super()._identity() | own | several

    def __repr__(self) -> str:
        if self._named:
            return f"<Probability of an event in {', '.join(name for name, _, _ in self._named)}>"
        level = "its level" if self._fixed is None else f"{self._fixed:g}"
        return f"<Probability of a score {'>=' if self._sign > 0 else '<='} {level}>"
