"""A model's own search, as a walker for optimisers. It keeps no law, so estimates never use it."""

import traceback
from dataclasses import dataclass

import numpy as np

from distrare.arrays import Array, Floats
from distrare.errors import InputError, RunError
from distrare.model.context import Context
from distrare.model.protocols import Bound
from distrare.model.search import Search
from distrare.model.target import Target


def search_of(target: Target) -> Search | None:
    """The model's search, if it has one that serves this direction."""
    search = getattr(target.model, "search", None)
    tail = "upper" if target.above else "lower"
    return search if tail in getattr(search, "tails", (tail,)) else None


@dataclass(frozen=True)
class Searching:
    """States are the inputs themselves. Even the first ones have been through the search."""

    target: Target
    search: Search
    moves = 1

    def draw(self, count: int, context: Context) -> tuple[Array, Floats]:
        return self._propose(self.target.draw(count, context), -np.inf, context)

    def step(
        self, states: Array, scores: Floats, level: float, size: float, context: Context
    ) -> int:
        proposals, proposed = self._propose(states, level, context)
        accepted = np.flatnonzero(proposed >= level)
        states[accepted], scores[accepted] = proposals[accepted], proposed[accepted]
        return len(accepted)

    def tuned(self, size: float, acceptance: float) -> float:
        return size

    def inputs(self, states: Array) -> Array:
        return states

    def _propose(self, x: Array, level: float, context: Context) -> tuple[Array, Floats]:
        context.poll()
        bound = Bound(self.target.sign * level, self.target.above)
        try:
            found = self.search(x.copy(), bound, context.rng)
        except Exception:
            raise RunError(f"The model's search raised:\n{traceback.format_exc()}") from None
        if not isinstance(found, np.ndarray) or found.shape != x.shape:
            raise InputError(
                f"The model's search must return an array of shape {x.shape}, not {found!r:.80}."
            )
        found = found.astype(x.dtype, copy=False)
        return found, self.target.score(found, context)
