"""Compiled Markov processes whose next event is drawn from one row of a table."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from distrare.arrays import Array, Floats, Integers
from distrare.checks import whole_number
from distrare.compiled import inline, kernel
from distrare.errors import InputError
from distrare.model.context import Context, Witness
from distrare.model.paths import MOST_STEPS, Paths, Switch, endless, overfull
from distrare.model.process import Process


class JumpProcess(Process):
    """`table` has the probability of each cell, and row `i` has those from ``starts[i]`` on.

    `holding` is each row's mean time. `layout` is whatever else decides where the events lead,
    and what they score.
    """

    _suits_a_tilt = True
    _has_uniform_input = _has_own_durations = False
    _width = 1

    def __init__(
        self,
        table: Floats,
        starts: Integers,
        holding: Floats,
        layout: tuple[Any, ...],
        max_steps: int,
    ) -> None:
        self._table, self._starts, self._holding, self._layout = table, starts, holding, layout
        self._max_steps = whole_number("max_steps", max_steps, 1, MOST_STEPS)
        self._stamp: dict[str, str] = {}

    @cached_property
    def _rows(self) -> Array:
        """The row of each cell."""
        return np.repeat(np.arange(len(self._holding), dtype=np.int32), np.diff(self._starts))

    @cached_property
    def _rarest_first(self) -> tuple[Integers, Floats]:
        """Each row's cells in that order, and their sums. A wide draw then finds a rare event."""
        order = np.lexsort((self._table, self._rows))
        return order, cumulative(self._table[order], self._starts)

    def _events(self, rows: Integers, z: Floats) -> Integers:
        """The cell that each normal picks in its row."""
        order, sums = self._rarest_first
        return np.asarray(order[_cells_at(sums, self._starts, rows, special.ndtr(z[:, 0]))])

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
        ratios = np.zeros(len(cells))
        return Paths(ends, scores, ratios, cells, cells[:, None], self._durations(cells))

    def _durations(self, cells: Array) -> Floats:
        # A step leads to the row of the next, since every cycle ends where the next one starts.
        return np.asarray(self._holding[self._rows[np.roll(cells, -1)]])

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
                change = np.log(other._table / self._table)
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


@kernel
def cumulative(weights: Floats, starts: Integers) -> Floats:
    """The distribution function of each row, for `cell_at`."""
    sums = np.empty(len(weights))
    for row in range(len(starts) - 1):
        total = 0.0
        for cell in range(starts[row], starts[row + 1]):
            total += weights[cell]
            sums[cell] = total
        for cell in range(starts[row], starts[row + 1]):
            sums[cell] /= total
    return sums


@inline
def cell_at(sums: Floats, starts: Integers, row: int, u: float) -> int:
    """The cell that a uniform number picks in a row."""
    cell, last = starts[row], starts[row + 1] - 1
    while cell < last:
        middle = (cell + last) >> 1
        if sums[middle] <= u:
            cell = middle + 1
        else:
            last = middle
    return int(cell)


@kernel
def _cells_at(sums: Floats, starts: Integers, rows: Integers, u: Floats) -> Integers:
    cells = np.empty(len(rows), np.int64)
    for i in range(len(rows)):
        cells[i] = cell_at(sums, starts, rows[i], u[i])
    return cells
