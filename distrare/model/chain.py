"""A finite Markov chain: its cycles, its tilts, and the equations that check them."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import kernel, uniform
from distrare.errors import InputError
from distrare.inputs.bins import DEFENSIVE
from distrare.model.context import Context
from distrare.model.jumps import JumpProcess, cell_at, cumulative
from distrare.model.paths import Paths, Switch

MOST_DENSE = 2000  # states, whose equations are solved by elimination
_PRIOR_VISITS = 20  # a state with fewer visits than this is hardly tilted
_SWEPT_CELLS = 5 * 10**8  # for the equations of a larger chain; about a second


class Chain(JumpProcess):
    """A cell leads to its state in `targets`. `states` are those that a cycle can visit.

    The first of them is the start. With no `holding`, time is discrete.
    """

    def __init__(
        self,
        table: Floats,
        starts: Integers,
        targets: Integers,
        costs: Floats,
        holding: Floats | None,
        states: Integers,
        max_steps: int,
    ) -> None:
        self._targets, self._costs, self._states = targets, costs, states
        self._start, self._size = np.asarray(states[0]), len(starts) - 1
        self._has_exponential_stays = holding is not None
        self._is_solved_at_once = holding is not None or len(table) < self._size**2
        holding = np.ones(self._size) if holding is None else holding
        super().__init__(table, starts, holding, (self._start, starts, targets, costs), max_steps)

    def __repr__(self) -> str:
        return f"<Process of {self._size:,} states>"

    def _first_score(self) -> float:
        costs = np.unique(self._costs[(self._targets == self._start) & (self._table > 0)])
        return float(costs[0]) if len(costs) == 1 else np.nan

    def _first_stay(self) -> float:
        return float(self._holding[self._start])

    def _step(self, state: Array, z: Floats) -> tuple[Array, ...]:
        state = self._targets[cells := self._events(state, z)]
        return state, self._costs[cells], state == self._start, self._holding[state]

    def _visited(self, draws: Array) -> Array:
        return np.asarray(self._targets[draws])

    def _cycles(self, count: int, switch: Switch, seed: int, context: Context) -> Paths:
        streams = np.random.PCG64(seed).random_raw((2, count))
        nominal = tilted = cumulative(self._table, self._starts)
        if switch.tilt is not None:
            tilted = cumulative(self._tilted(switch.tilt), self._starts)
        rule = (int(self._start), float(switch.sign), float(switch.level), switch.finish)
        walk = partial(_walk, tilted, nominal, self._starts, self._targets, self._costs, streams)
        paths = self._walked(partial(walk, *rule), count, context)
        if switch.tilt is None:
            return paths
        return replace(paths, log_ratios=self._log_ratios(paths, switch))

    def _tilted(self, tilt: Floats) -> Floats:
        if tilt.size != len(self._table):
            raise InputError(
                "The parameters change which entries the chain's sparse matrix has. Keep an entry "
                "that may be 0 in it as an explicit zero."
            )
        return np.asarray(self._table * tilt.ravel())

    def _row_sums(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self._rows, values, self._size), float)

    def _cell_ratios(self, cells: Array, tilt: Floats | None) -> Floats:
        if tilt is None:
            return np.zeros(len(cells))
        # A tilt may have been fitted at other parameters, where its rows had other sums.
        sums, cells = self._row_sums(self._tilted(tilt)), cells[:, 0]
        return np.asarray(np.log(sums[self._rows[cells]] / tilt.ravel()[cells]))

    def _tilts_by_state(self) -> bool:
        return True

    def _fitted(self, counts: Floats) -> Floats:
        table, visits = self._table, self._row_sums(counts)[self._rows]
        fitted = (counts + _PRIOR_VISITS * table) / (visits + _PRIOR_VISITS)
        tilt = np.divide(fitted, table, out=np.ones_like(table), where=table > 0)
        return np.asarray((1 - DEFENSIVE) * tilt + DEFENSIVE)

    def _solved_tilt(self, level: float, sign: float) -> tuple[Floats, float] | None:
        """Each transition is weighted by the chance of reaching the level after it."""
        passes, states = sign * self._costs >= level, self._states
        onward = self._table * (~passes & (self._targets != self._start))
        chances, at_once = np.zeros(self._size), self._row_sums(self._table * passes)
        if self._size <= MOST_DENSE:
            system = np.eye(len(states)) - self._dense(onward)
            chances[states] = np.linalg.solve(system, at_once[states]).clip(min=0.0)
        else:  # a rough solution gives a valid tilt too
            cells = (onward, self._starts, self._targets, self._leaving(onward))
            _swept(chances, at_once, states, *cells, 1e-3, _SWEPT_CELLS // len(onward))
        if not chances[self._start] > 0:
            return None
        after = np.where(passes, 1.0, chances[self._targets] * (self._targets != self._start))
        sums = self._row_sums(self._table * after)[self._rows]
        tilt = np.divide(after, sums, out=np.ones_like(after), where=sums > 1e-300)
        return (1 - DEFENSIVE) * tilt + DEFENSIVE, float(np.log(chances[self._start]))

    def _dense(self, values: Floats) -> Floats:
        matrix = np.zeros((self._size, self._size))
        matrix[self._rows, self._targets] = values
        return np.asarray(matrix[np.ix_(self._states, self._states)])

    def _leaving(self, onward: Floats) -> Floats:
        """For each state, 1 less its loop among the `onward` cells, with no subtraction."""
        return self._row_sums(self._table * ((self._rows != self._targets) | (onward == 0)))

    @cached_property
    def _visits(self) -> Floats | None:
        """The mean number of visits to each state in a cycle, unless that takes too long."""
        visits, onward = np.zeros(self._size), self._table * (self._targets != self._start)
        if self._size <= MOST_DENSE:
            visits[self._states] = _eliminated(self._dense(self._table))
        else:
            order = np.argsort(self._targets, kind="stable")
            starts = np.searchsorted(self._targets[order], np.arange(self._size + 1))
            cells = (
                onward[order],
                starts,
                self._rows[order].astype(np.int64),
                self._leaving(onward),
            )
            first = (np.arange(self._size) == self._start).astype(float)
            if not _swept(visits, first, self._states, *cells, 1e-10, _SWEPT_CELLS // len(onward)):
                return None
        if not np.isfinite(visits.sum()):
            raise InputError(
                f"The chain all but never returns to its start, {self._start}. Start it in a "
                "state that is visited often."
            )
        return visits

    @cached_property
    def _shares(self) -> Floats | None:
        """The share of the time that follows each transition."""
        if self._visits is None:
            return None
        times = self._visits[self._rows] * self._table * self._holding[self._targets]
        return np.asarray(times / times.sum())

    def _mean_length(self) -> float | None:
        return None if self._visits is None else float(self._visits @ self._holding)

    def _solved_mean(self) -> float | None:
        return None if self._shares is None else float(self._shares @ self._costs)

    def _solved_tails(self, thresholds: Floats, sign: float) -> Floats | None:
        if self._shares is None:
            return None
        passed = np.searchsorted(thresholds, sign * self._costs, "right")
        between = np.bincount(passed, self._shares, len(thresholds) + 1)
        return np.cumsum(between[:0:-1], dtype=np.float64)[::-1]


@kernel
def _eliminated(table: Floats) -> Floats:
    """Visits between two to state 0. With no subtraction, the rarest keep all their digits."""
    for k in range(len(table) - 1, 0, -1):
        onward = table[k, :k].copy()
        leaving = max(onward.sum(), 1e-308)
        for i in range(k):
            if table[i, k]:
                share = table[i, k] = table[i, k] / leaving
                row = table[i]
                for j in range(k):
                    row[j] += share * onward[j]
    visits = np.ones(len(table))
    for k in range(1, len(table)):
        visits[k] = (visits[:k] * table[:k, k]).sum()
    return visits


@kernel
def _swept(
    x: Floats,
    given: Floats,
    states: Integers,
    entries: Floats,
    starts: Integers,
    others: Integers,
    leaving: Floats,
    tolerance: float,
    most: int,
) -> bool:
    """Solve x = given + A x in place by Gauss and Seidel, outward and back. Tells if it settled."""
    for sweep in range(1, most + 1):
        change = 0.0
        for k in range(len(states)):
            i = states[k] if sweep % 2 else states[len(states) - 1 - k]
            total = given[i]
            for cell in range(starts[i], starts[i + 1]):
                if others[cell] != i:
                    total += entries[cell] * x[others[cell]]
            total /= leaving[i]
            if total > 1e-290:  # smaller numbers are slow, and lose their digits
                change, x[i] = max(change, 1 - x[i] / total), total
        if change * sweep <= tolerance:  # a value that creeps has far to go
            return True
    return False


@kernel
def _walk(
    tilted: Floats,
    nominal: Floats,
    starts: Integers,
    targets: Integers,
    costs: Floats,
    streams: Array,
    start: int,
    sign: float,
    level: float,
    finish: bool,
    max_steps: int,
    ends: Integers,
    cells: Array,
    scores: Floats,
) -> int:
    t, longest = 0, 1
    for i in range(len(ends) - 1):
        state, row, passed = streams[0, i], start, False
        while True:
            longest = max(longest, t - int(ends[i]))
            if t == len(cells) or longest >= max_steps:
                return longest
            state, u = uniform(state)
            cell = cell_at(nominal, starts, row, u) if passed else cell_at(tilted, starts, row, u)
            cells[t], scores[t] = cell, costs[cell]
            row, t = targets[cell], t + 1
            if row == start:
                break
            if not passed and sign * scores[t - 1] >= level:
                if not finish:
                    break
                state, passed = streams[1, i], True
        ends[i + 1] = t
    return 0
