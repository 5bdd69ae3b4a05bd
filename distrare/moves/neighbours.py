"""The black-box move on finite spaces: a few small changes that stay inside the space.

Each change is as likely as the one that undoes it, and their number does not depend on the state.
So the uniform law is kept by refusing just the proposals that fall below the level.
"""

import functools
import math

import numpy as np

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import below, exponential, kernel, seed_from, uniform
from distrare.inputs.columns import Joint
from distrare.inputs.spaces import Permutations, Tours
from distrare.model.context import Context
from distrare.moves.walker import Walker, accept

_ACCEPTANCE = 0.4
_FEWEST_EXTRA = 0.6  # some proposals always make two or three changes, to get past a ridge
_ENTRIES, _PARTS, _ORDER, _TOUR = range(4)


class Neighbours(Walker):
    """The step size scales the number of changes."""

    moves = 3

    def step(
        self, states: Array, scores: Floats, level: float, size: float, context: Context
    ) -> int:
        proposals = states.copy()
        if self._freedom:
            extra = max(size * self._freedom / 4, _FEWEST_EXTRA)
            _change(seed_from(context.rng), proposals, self._layout, extra)
        return accept(states, scores, proposals, self.target.score(proposals, context), level)

    def tuned(self, size: float, acceptance: float) -> float:
        least = 4 * _FEWEST_EXTRA / max(self._freedom, 1)
        return min(max(size * math.exp(2.5 * (acceptance - _ACCEPTANCE)), least), 2.0)

    @property
    def neighbourhood(self) -> int:
        """About how many proposals it takes to try each single change once."""
        kind, _, n, values, freedom = self._layout.T
        return int((freedom * np.where(kind == _ENTRIES, np.minimum(values, 50), n)).sum())

    @functools.cached_property
    def _layout(self) -> Integers:
        return np.array([_describe(joint) for joint in self.target.inputs.joints], np.int64)

    @functools.cached_property
    def _freedom(self) -> int:
        return int(self._layout[:, 4].sum())


def _describe(joint: Joint) -> tuple[int, int, int, int, int]:
    """A space's kind, first column, length, number of values, and how many entries can change."""
    space = joint.source
    if space._sizes is None:
        kind, freedom = _ENTRIES, space.n * (space._values > 1)
    else:
        ordering = _TOUR if isinstance(space, Tours) else _ORDER
        kind = ordering if isinstance(space, Permutations) else _PARTS
        freedom = min(space.n, 2 * (space.n - int(space._sizes.max())))
    return kind, joint.columns.start, space.n, space._values, freedom


@kernel
def _change(state: np.uint64, x: Array, layout: Integers, extra: float) -> None:
    ends = np.cumsum(layout[:, 4])
    for row in range(len(x)):
        state, more = exponential(state)
        for _ in range(1 + int(more * extra)):
            state, pick = below(state, ends[-1])
            space = 0
            while ends[space] <= pick:
                space += 1
            kind, first, n = layout[space, 0], layout[space, 1], layout[space, 2]
            point = x[row, first : first + n]
            state, i = below(state, n)
            state, u = uniform(state)
            if kind == _ENTRIES:
                # Short steps are common, since the values may be ordered.
                values = layout[space, 3]
                state, v = uniform(state)
                step = int(values**v) if u < 0.5 else 1 + int(v * (values - 1))
                point[i] = (point[i] + (values - step if u < 0.25 else step)) % values
                continue
            j = i
            while point[j] == point[i]:
                state, j = below(state, n)
            if kind == _PARTS or (kind == _ORDER and u < 0.6):
                if kind == _ORDER and u < 0.2:
                    j = (i + 1) % n
                point[i], point[j] = point[j], point[i]
            else:
                state = _reorder(state, point, min(i, j), max(i, j) + 1)


@kernel
def _reorder(state: np.uint64, point: Array, start: int, stop: int) -> np.uint64:
    """Reverse a stretch, or rotate it: by one place either way, or by any number."""
    state, u = uniform(state)
    _reverse(point, start, stop)
    if u < 0.55:
        state, shift = below(state, stop - start - 1)
        middle = start + 1 if u < 0.15 else stop - 1 if u < 0.3 else start + 1 + shift
        _reverse(point, start, middle)
        _reverse(point, middle, stop)
    return state


@kernel
def _reverse(point: Array, start: int, stop: int) -> None:
    for k in range((stop - start) // 2):
        point[start + k], point[stop - 1 - k] = point[stop - 1 - k], point[start + k]
