"""Compiled Markov processes whose next event is drawn from one row of a table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distrare.arrays import Array, Floats
from distrare.checks import whole_number
from distrare.compiled import inline
from distrare.errors import InputError
from distrare.model.context import Context, Witness
from distrare.model.paths import MOST_STEPS, Paths, Switch, endless, overfull
from distrare.model.process import Process


class JumpProcess(Process):
    """`table` has the probability of each event in each row, and `holding` each row's mean time.

    `layout` is whatever else decides where the events lead, and what they score.
    """

    def __init__(
        self, table: Floats, holding: Floats, layout: tuple[Any, ...], max_steps: int
    ) -> None:
        self._table, self._holding, self._layout = table, holding, layout
        self._max_steps = whole_number("max_steps", max_steps, 1, MOST_STEPS)
        self._stamp: dict[str, str] = {}

    def _identity(self) -> dict[str, Any]:
        return self._stamp

    def _witness(self, paths: Paths, sign: float) -> Witness | None:
        """The digest of its data shows any change."""
        return None

    def _walked(self, walk: Callable[..., int], count: int, context: Context) -> Paths:
        """The cycles of ``walk(max_steps, ends, cells, scores)``, with no weights yet.

        It returns 0, or where it ran out of steps or room, the length of the longest cycle.
        """
        ends, room = np.zeros(count + 1, np.int64), 2**19
        while True:
            context.poll()
            cells, scores = np.empty(room, np.int32), np.empty(room)
            longest = walk(self._max_steps, ends, cells, scores)
            if not longest:
                break
            if longest >= self._max_steps:
                raise endless(longest)
            if room > 2 * MOST_STEPS:
                raise overfull(count, longest)
            room *= 4
        cells, scores = cells[: ends[-1]].copy(), scores[: ends[-1]].copy()
        context.usage.evaluations += count
        ratios = np.zeros(len(cells))
        return Paths(ends, scores, ratios, cells, cells[:, None], self._durations(cells))

    def _durations(self, cells: Array) -> Floats:
        # A step leads to the row of the next, since every cycle ends where the next one starts.
        return np.asarray(self._holding[np.roll(cells, -1) // self._table.shape[1]])

    def _tilt_shape(self) -> tuple[int, ...]:
        return self._table.shape

    def _reweigher(self, paths: Paths) -> Callable[[Any], tuple[Floats, Floats]]:
        def reweigh(other: JumpProcess) -> tuple[Floats, Floats]:
            if not self._same_steps(other):
                raise InputError(
                    "The parameters change the costs, or which transitions are possible, so the "
                    "cycles cannot be reweighted there. Use method='differences'."
                )
            with np.errstate(all="ignore"):
                change = np.log(other._table / self._table).ravel()
            return change[paths.draws], other._durations(paths.draws)

        return reweigh

    def _differs_in_law_only(
        self, other: Any, switch: Switch, count: int, context: Context
    ) -> bool:
        return self._same_steps(other)

    def _same_steps(self, other: "JumpProcess") -> bool:
        return (
            type(self) is type(other)
            and all(map(np.array_equal, self._layout, other._layout))
            and np.array_equal(self._table > 0, other._table > 0)
        )


def cumulative(weights: Floats) -> Floats:
    """The distribution function of each row, for `event_at`."""
    sums = np.cumsum(weights, axis=-1)
    return np.asarray(sums / sums[..., -1:])


@inline
def event_at(sums: Floats, row: int, u: float) -> int:
    """The event that a uniform number picks in a row."""
    event, last = 0, sums.shape[1] - 1
    while event < last:
        middle = (event + last) >> 1
        if sums[row, middle] <= u:
            event = middle + 1
        else:
            last = middle
    return event
