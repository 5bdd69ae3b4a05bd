"""Compiled Markov processes whose next event is drawn from one row of a table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distrare.arrays import Array, Floats, Integers
from distrare.checks import whole_number
from distrare.compiled import kernel, uniform
from distrare.errors import InputError
from distrare.model.bins import DEFENSIVE
from distrare.model.context import Context, Witness
from distrare.model.paths import MOST_STEPS, Paths, Switch, endless
from distrare.model.process import Process

_PRIOR_VISITS = 20  # a row with fewer visits than this mostly takes the tilt common to all rows


class JumpProcess(Process):
    """`table` has the probability of each event in each row, and `holding` each row's mean time.

    In a chain the event is the next row, and the score is its entry of `costs`. In a network each
    event moves a customer between the two queues of its entry of `moves`, with -1 for outside; the
    row is the set of busy queues, as bits; and the score is the sum of `costs` over the customers.
    """

    def __init__(
        self,
        table: Floats,
        holding: Floats,
        costs: Floats,
        start: int,
        moves: Integers | None,
        max_steps: int,
    ) -> None:
        self._table, self._holding, self._costs, self._row = table, holding, costs, start
        self._moves = np.empty((0, 2), np.int64) if moves is None else moves
        self._max_steps = whole_number("max_steps", max_steps, 1, MOST_STEPS)
        self._stamp: dict[str, str] = {}

    def __repr__(self) -> str:
        if len(self._moves):
            return f"<Process of {len(self._costs)} queue{'s' * (len(self._costs) > 1)}>"
        return f"<Process of {len(self._table)} states>"

    def _identity(self) -> dict[str, Any]:
        return self._stamp

    def _witness(self, paths: Paths, sign: float) -> Witness | None:
        """The digest of its data shows any change."""
        return None

    def _simulate(self, count: int, switch: Switch, seed: int, context: Context) -> Paths:
        streams = np.random.PCG64(seed).random_raw((2, count))
        tilted = self._table * (1.0 if switch.tilt is None else switch.tilt)
        tilted /= tilted.sum(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            log_tilt = np.log(self._table / tilted).ravel()
        sums = np.cumsum([tilted, self._table], axis=2)
        sums /= sums[..., -1:]
        rule = (self._row, float(switch.sign), float(switch.level), switch.finish, self._max_steps)
        ends, room = np.zeros(count + 1, np.int64), 2**19
        while True:
            context.poll()
            out: tuple[Array, Array, Array] = (
                np.empty(room, np.int32),
                np.empty(room),
                np.empty(room),
            )
            longest = _walk(
                sums, log_tilt, self._costs.ravel(), self._moves, streams, *rule, ends, *out
            )
            if not longest:
                break
            if longest >= self._max_steps or room > 2 * MOST_STEPS:
                raise endless(longest)
            room *= 4
        cells, scores, log_ratios = (array[: ends[-1]].copy() for array in out)
        context.usage.evaluations += count
        return Paths(ends, scores, log_ratios, cells, cells[:, None], self._durations(cells))

    def _durations(self, cells: Array) -> Floats:
        # A step leads to the row of the next, since every cycle ends where the next one starts.
        return np.asarray(self._holding[np.roll(cells, -1) // self._table.shape[1]])

    def _tilts_by_state(self) -> bool:
        return not len(self._moves)

    def _tilt_shape(self) -> tuple[int, ...]:
        return self._table.shape

    def _fitted(self, counts: Floats) -> Floats:
        table, visits = self._table, counts.sum(axis=1, keepdims=True)
        common = np.ones(table.shape[1])
        for _ in range(20 if len(self._moves) else 1):  # one factor for each event's rate
            prior = table * common / (table @ common)[:, None]
            if len(self._moves):
                common = common * (counts.sum(axis=0) + 1) / ((visits * prior).sum(axis=0) + 1)
        fitted = (counts + _PRIOR_VISITS * prior) / (visits + _PRIOR_VISITS)
        tilt = np.divide(fitted, table, out=np.ones_like(table), where=table > 0)
        return np.asarray((1 - DEFENSIVE) * tilt + DEFENSIVE)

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
            self._row == other._row
            and np.array_equal(self._moves, other._moves)
            and np.array_equal(self._costs, other._costs)
            and np.array_equal(self._table > 0, other._table > 0)
        )


@kernel
def _walk(
    sums: Floats,
    log_tilt: Floats,
    costs: Floats,
    moves: Integers,
    streams: Array,
    start: int,
    sign: float,
    level: float,
    finish: bool,
    max_steps: int,
    ends: Integers,
    cells: Array,
    scores: Floats,
    log_ratios: Floats,
) -> int:
    """Returns 0, or where it ran out of steps or room, the length of the longest cycle."""
    events, t, longest = sums.shape[2], 0, 1
    queues = np.zeros(len(costs) if len(moves) else 0, np.int64)
    for i in range(len(ends) - 1):
        state, row, phase = streams[0, i], start, 0
        queues[:] = 0
        while True:
            longest = max(longest, t - int(ends[i]))
            if t == len(cells) or longest >= max_steps:
                return longest
            state, u = uniform(state)
            event, last = 0, events - 1
            while event < last:
                middle = (event + last) >> 1
                if sums[phase, row, middle] <= u:
                    event = middle + 1
                else:
                    last = middle
            cell = row * events + event
            if len(moves):
                if moves[event, 0] >= 0:
                    queues[moves[event, 0]] -= 1
                if moves[event, 1] >= 0:
                    queues[moves[event, 1]] += 1
                row, score = 0, 0.0
                for j in range(len(queues)):
                    row |= int(queues[j] > 0) << j
                    score += costs[j] * queues[j]
            else:
                row, score = event, costs[cell]
            cells[t], scores[t], log_ratios[t] = cell, score, 0.0 if phase else log_tilt[cell]
            t += 1
            if row == start:
                break
            if not phase and sign * score >= level:
                if not finish:
                    break
                state, phase = streams[1, i], 1
        ends[i + 1] = t
    return 0
