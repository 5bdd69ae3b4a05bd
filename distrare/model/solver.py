"""Scores that are no Python function: what they share, and the one that the user evaluates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distrare.errors import InputError
from distrare.inputs.columns import Inputs

SEED = "seed"  # what a noisy solver gets in the place of a generator


class Solver:
    """It takes one sample at a time. `_names` has those of its outputs, where they are known.

    With no names and no `_reads_any`, it gives one plain score.
    """

    _names: list[str] | None = None
    _reads_any = False

    def _check(self, inputs: Inputs, noisy: bool, gradient: bool) -> None:
        """Refuse a model that it cannot serve. With `gradient`, it must give one itself."""
        if gradient:
            raise InputError(
                f"This {type(self).__name__} gives no gradient, so leave gradient=True out."
            )
        if noisy and any(argument.name == SEED for argument in inputs.arguments):
            raise InputError(f"A noisy solver gets a {SEED!r}, so no input may be named so.")

    def _identity(self) -> dict[str, str]:
        return {}

    def _outline(self) -> Any:
        """What it returns, with NaN for each number."""
        return dict.fromkeys(self._names, np.nan) if self._names else np.nan


class Offline(Solver):
    """A score that you evaluate, wherever and whenever you like.

    A verb then returns at each round of calls, with the status ``"waiting"`` and the points to run
    in `pending`. Give their outputs to `tell`, and repeat the call. It needs an `out`.

    Parameters
    ----------
    outputs : list of str, optional
        The names of several outputs. Otherwise there is one, in the column ``score``.

    Examples
    --------
    >>> from scipy import stats
    >>> from distrare import Model
    >>> Model({"load": stats.gumbel_r(80, 14)}, Offline(["stress", "sag"]))
    <Model of 1 input>
    """

    def __init__(self, outputs: Sequence[str] | None = None) -> None:
        self._names = None if outputs is None else checked_names(outputs)

    def __call__(self, *positional: Any, **keywords: Any) -> Any:
        raise InputError("Offline cannot be called. It can only be the score of a Model.")

    def __repr__(self) -> str:
        return f"Offline({self._names or ''})"


class Pending(BaseException):
    """An offline call has no answer yet. It passes through the handlers of the user's errors."""


def checked_names(outputs: Any) -> list[str]:
    names = [outputs] if isinstance(outputs, str) else outputs
    names = [*names] if isinstance(names, Sequence | Mapping) else []
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"outputs must have the names of the outputs, not {outputs!r:.80}.")
    if len(set(names)) < len(names):
        raise InputError(f"outputs names one twice: {names!r:.200}.")
    return names


def seeded(keywords: dict[str, Any]) -> dict[str, Any]:
    """A score's keywords, with a seed that any program can take in the place of a generator."""
    if not isinstance(rng := keywords.get("rng"), np.random.Generator):
        return keywords
    inputs = {name: value for name, value in keywords.items() if name != "rng"}
    return inputs | {SEED: int(rng.integers(1, 2**31 - 1))}
