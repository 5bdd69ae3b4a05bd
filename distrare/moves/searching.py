"""A model's own search, as a walker for optimisers. It keeps no law, so estimates never use it."""

import traceback
from dataclasses import dataclass

import numpy as np

from distrare.arrays import Array, Floats
from distrare.errors import InputError, RunError
from distrare.model.calling import FAILURES, pass_on_a_stop
from distrare.model.context import Context
from distrare.model.search import Search
from distrare.model.target import Target
from distrare.moves.walker import Walker, accept


def search_of(target: Target) -> Search | None:
    """The model's search, if it has one that serves this direction."""
    search = getattr(target.model, "search", None)
    return search if target.suits(search) else None


@dataclass(frozen=True)
class Searching(Walker):
    """Even the first states have been through the search."""

    search: Search

    def draw(self, count: int, context: Context) -> tuple[Array, Floats]:
        return self._propose(self.target.draw(count, context), -np.inf, context)

    def step(
        self, states: Array, scores: Floats, level: float, size: float, context: Context
    ) -> int:
        return accept(states, scores, *self._propose(states, level, context), level)

    def _propose(self, x: Array, level: float, context: Context) -> tuple[Array, Floats]:
        context.poll()
        try:
            found = self.search(x.copy(), self.target.bound(level), context.rng)
        except FAILURES as error:
            pass_on_a_stop(error)
            raise RunError(f"The model's search raised:\n{traceback.format_exc()}") from None
        if not isinstance(found, np.ndarray) or found.shape != x.shape:
            raise InputError(
                f"The model's search must return an array of shape {x.shape}, not {found!r:.80}."
            )
        found = found.astype(x.dtype, copy=False)
        return found, self.target.score(found, context)
