"""Finite Markov chains with costs."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csgraph, csr_array

from distrare.arrays import Array, Floats, Integers
from distrare.checks import whole_number
from distrare.compiled import kernel, uniform
from distrare.errors import InputError
from distrare.inputs.bins import DEFENSIVE
from distrare.model.context import Context
from distrare.model.jumps import JumpProcess, cumulative, event_at
from distrare.model.paths import Paths, Switch
from distrare.model.process import Process
from distrare.problems.instance_data import finite, stamped

_MOST_STATES = 2000
_PRIOR_VISITS = 20  # a state with fewer visits than this is hardly tilted


def markov_chain(
    transitions: ArrayLike,
    costs: ArrayLike | None = None,
    *,
    start: int = 0,
    max_steps: int = 1_000_000,
) -> Process:
    """A chain of up to 2,000 states, scored by its costs (Rubinstein and Kroese, example 7.13).

    Parameters
    ----------
    transitions : array_like, shape (k, k)
        The probability of going from each state to each.
    costs : array_like, shape (k, k) or (k,), optional
        The cost of each transition, or of entering each state. By default, the state's number.
    start : int
        The state, counted from 0, at which cycles start and end. Pick one that is visited often.
    max_steps : int
        The most transitions in a cycle.
    """
    table = finite("transitions", transitions)
    size = whole_number("The number of states", len(table), 1, _MOST_STATES)
    table = finite("transitions", table, (size, size))
    sums = table.sum(axis=1)
    if (wrong := np.abs(sums - 1) > 1e-8).any():
        row = int(wrong.argmax())
        raise InputError(f"Row {row} of transitions adds up to {sums[row]:.10g}, not 1.")
    start = whole_number("start", start, 0, size - 1)
    onward, back = (
        csgraph.breadth_first_order(csr_array(links), start, return_predecessors=False)
        for links in (table > 0, table.T > 0)
    )
    if len(lost := np.setdiff1d(onward, back)):
        raise InputError(
            f"A cycle may never end: the chain can go from its start, {start}, to state {lost[0]}, "
            "but not back. Start it in a recurrent state."
        )
    prices = np.arange(size) if costs is None else costs
    prices = finite("costs", prices, (size, size), (size,), signed=True) + np.zeros_like(table)
    chain = _Chain(table / sums[:, None], prices, onward, max_steps)
    return stamped(chain, table, prices, start)


class _Chain(JumpProcess):
    """An event is the next state. `states` are those that a cycle can visit, the start first."""

    def __init__(self, table: Floats, costs: Floats, states: Integers, max_steps: int) -> None:
        self._costs, self._states, self._first = costs, states, int(states[0])
        super().__init__(table, np.ones(len(table)), (self._first, costs), max_steps)

    def __repr__(self) -> str:
        return f"<Process of {len(self._table)} states>"

    def _simulate(self, count: int, switch: Switch, seed: int, context: Context) -> Paths:
        streams = np.random.PCG64(seed).random_raw((2, count))
        nominal = cumulative(self._table)
        tilted = nominal if switch.tilt is None else cumulative(self._table * switch.tilt)
        rule = (self._first, float(switch.sign), float(switch.level), switch.finish)
        walk = partial(_walk, tilted, nominal, self._costs, streams, *rule)
        paths = self._walked(walk, count, context)
        if switch.tilt is None:
            return paths
        return replace(paths, log_ratios=self._log_ratios(paths, switch))

    def _cell_ratios(self, cells: Array, tilt: Floats | None) -> Floats:
        if tilt is None:
            return np.zeros(len(cells))
        # A tilt may have been fitted at other parameters, where its rows had other sums.
        sums = (self._table * tilt).sum(axis=1, keepdims=True)
        return np.asarray(np.log(sums / tilt).ravel()[cells[:, 0]])

    def _tilts_by_state(self) -> bool:
        return True

    def _fitted(self, counts: Floats) -> Floats:
        table, visits = self._table, counts.sum(axis=1, keepdims=True)
        fitted = (counts + _PRIOR_VISITS * table) / (visits + _PRIOR_VISITS)
        tilt = np.divide(fitted, table, out=np.ones_like(table), where=table > 0)
        return np.asarray((1 - DEFENSIVE) * tilt + DEFENSIVE)

    def _solved_tilt(self, level: float, sign: float) -> tuple[Floats, float] | None:
        """Each transition is weighted by the chance of reaching the level after it."""
        states, passes = self._states, sign * self._costs >= level
        onward = (self._table * ~passes)[np.ix_(states, states)]
        onward[:, 0] = 0.0  # the cycle ends there
        chances, at_once = np.zeros(len(self._table)), (self._table * passes).sum(axis=1)[states]
        chances[states] = np.linalg.solve(np.eye(len(states)) - onward, at_once).clip(min=0.0)
        if not chances[self._first] > 0:
            return None
        after = np.where(passes, 1.0, chances * (np.arange(len(chances)) != self._first))
        sums = (self._table * after).sum(axis=1, keepdims=True)
        tilt = np.divide(after, sums, out=np.ones_like(after), where=sums > 1e-300)
        return (1 - DEFENSIVE) * tilt + DEFENSIVE, float(np.log(chances[self._first]))

    @cached_property
    def _visits(self) -> Floats:
        """The mean number of visits to each state in a cycle."""
        visits = np.zeros(len(self._table))
        visits[self._states] = _eliminated(self._table[np.ix_(self._states, self._states)])
        if not np.isfinite(visits.sum()):
            raise InputError(
                f"The chain all but never returns to its start, {self._first}. Start it in a "
                "state that is visited often."
            )
        return visits

    def _mean_length(self) -> float:
        return float(self._visits.sum())

    def _solved_mean(self) -> float:
        return float(self._visits @ (self._table * self._costs).sum(axis=1) / self._mean_length())

    def _solved_tails(self, thresholds: Floats, sign: float) -> Floats:
        shares = self._visits[:, None] / self._mean_length() * self._table
        passed = np.searchsorted(thresholds, sign * self._costs.ravel(), "right")
        between = np.bincount(passed, shares.ravel(), len(thresholds) + 1)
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
def _walk(
    tilted: Floats,
    nominal: Floats,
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
            event = event_at(nominal, row, u) if passed else event_at(tilted, row, u)
            cells[t], scores[t] = row * len(costs) + event, costs[row, event]
            row, t = event, t + 1
            if row == start:
                break
            if not passed and sign * scores[t - 1] >= level:
                if not finish:
                    break
                state, passed = streams[1, i], True
        ends[i + 1] = t
    return 0
