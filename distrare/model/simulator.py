"""A simulation that advances any Python object."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from distrare.errors import InputError
from distrare.model.model import checked_resources


class Simulator:
    """A state that starts, advances at random, and has a score.

    Splitting clones the paths that get further. It copies a state where that works, and otherwise
    replays the path. So all draws must come from the `rng` that is passed in. It is the same
    generator in every call, and a state may keep it.

    Parameters
    ----------
    start : callable
        ``start(rng)`` gives a new state, which may be any Python object.
    advance : callable
        ``advance(state, rng)`` gives the next state. It may change the old one and return that.
    score : callable
        ``score(state)`` gives a number, which should rise on the way to the event.
    ends : callable, optional
        ``ends(state)`` tells, after each advance, whether the path is over. Without it, a verb
        needs a horizon, `within`.
    resources : dict, optional
        What each worker needs, as for `Model`.

    Examples
    --------
    >>> Simulator(
    ...     start=lambda rng: 1,
    ...     advance=lambda queue, rng: queue + (1 if rng.random() < 1 / 3 else -1),
    ...     score=lambda queue: queue,
    ...     ends=lambda queue: queue == 0,
    ... )
    <Simulator>
    """

    def __init__(
        self,
        start: Callable[[np.random.Generator], Any],
        advance: Callable[[Any, np.random.Generator], Any],
        score: Callable[[Any], float],
        ends: Callable[[Any], bool] | None = None,
        *,
        resources: Mapping[str, float] | None = None,
    ) -> None:
        given = {"start": start, "advance": advance, "score": score, "ends": ends}
        for name, function in given.items():
            if not (callable(function) or (name == "ends" and function is None)):
                raise InputError(f"{name} must be a function, not {function!r:.80}.")
        self.start, self.advance, self.score, self.ends = start, advance, score, ends
        self.resources = checked_resources({} if resources is None else resources)

    def __repr__(self) -> str:
        return "<Simulator>"
