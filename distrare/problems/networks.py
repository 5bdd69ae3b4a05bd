"""Open networks of Markovian queues.

No tilt of the rates is safe for every network, but the way to a level can be drawn backward. The
reverse of such a network in time is another one, which drains by itself. So a cycle is grown both
ways from an anchor, a state at the level. It could have grown from any of its visits to the level,
so its likelihood ratio is inverse to the time that it spends there, and is bounded.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from distrare.arrays import Array, Floats, Integers
from distrare.checks import whole_number
from distrare.compiled import below, exponential, kernel, uniform
from distrare.errors import InputError
from distrare.model.context import Context
from distrare.model.jumps import JumpProcess, cell_at, cumulative
from distrare.model.paths import Paths, Switch
from distrare.model.process import Process
from distrare.problems.instance_data import finite, stamped

_MOST_QUEUES = 12


def queueing_network(
    arrivals: ArrayLike,
    services: ArrayLike,
    routing: ArrayLike | None = None,
    *,
    queue: int | None = None,
    max_steps: int = 1_000_000,
) -> Process:
    """Up to 12 single servers with Poisson arrivals, exponential services and random routing.

    A cycle runs from an arrival at the empty network until it is empty again. The steady state is
    an average over time.

    Parameters
    ----------
    arrivals : float or array_like, shape (m,)
        The rate of arrivals from outside at each queue. One number is the first queue's.
    services : float or array_like, shape (m,)
        The service rates.
    routing : array_like, shape (m, m), optional
        The probability of going from each queue to each other; the rest of a row leaves. By
        default the queues are in tandem.
    queue : int, optional
        Score the customers at this queue, counted from 0, instead of all in the network.
    max_steps : int
        The most arrivals and services in a cycle.
    """
    size = whole_number("The number of queues", finite("services", services).size, 1, _MOST_QUEUES)
    rates = finite("services", services, (size,))
    outside = finite("arrivals", arrivals, (size,), (1,))
    outside = np.pad(outside, (0, size - len(outside)))
    routes = np.eye(size, k=1) if routing is None else finite("routing", routing, (size, size))
    loads = _loads(outside, rates, routes)
    leaving = 1 - routes.sum(axis=1)
    flows = np.zeros((size + 1, size + 1))  # from and to each queue, with outside in front
    flows[0, 1:] = outside
    flows[1:] = rates[:, None] * np.column_stack([leaving * (leaving > 1e-12), routes])
    costs = np.ones(size)
    if queue is not None:
        costs = np.eye(size)[whole_number("queue", queue, 0, size - 1)]
    network = _Network(flows, loads, costs, max_steps)
    return stamped(network, outside, rates, routes, costs)


def _loads(outside: Floats, rates: Floats, routes: Floats) -> Floats:
    """The share of the time that each server is busy, if the network is stable."""
    if not outside.any():
        raise InputError("arrivals are all 0. Some queue needs arrivals from outside.")
    sums = routes.sum(axis=1)
    if sums.max() > 1 + 1e-9:
        raise InputError(f"Row {sums.argmax()} of routing adds up to {sums.max():g}, more than 1.")
    if np.abs(np.linalg.eigvals(routes)).max() > 1 - 1e-9:
        raise InputError("The network is unstable: routing has a loop that no customer can leave.")
    flow = np.linalg.solve(np.eye(len(rates)) - routes.T, outside)
    if (flow >= rates).any():
        i = int((flow >= rates).argmax())
        raise InputError(
            f"Queue {i} is unstable: customers reach it at the rate {flow[i]:g}, which must be "
            f"less than its service rate, {rates[i]:g}."
        )
    reached = outside > 0
    for _ in rates:
        reached = reached | reached @ (routes > 0)
    return np.where(reached, flow / rates, 0.0)  # rounding must not give an idle queue a load


class _Network(JumpProcess):
    """An event moves a customer between the two queues of its entry of `_moves`; -1 is outside.

    A row is the set of busy queues, as bits. The score counts the customers where `costs` is 1.
    """

    _has_exponential_stays = True

    def __init__(self, flows: Floats, loads: Floats, costs: Floats, max_steps: int) -> None:
        self._moves = np.ascontiguousarray(np.argwhere(flows > 0) - 1)
        self._rates, self._loads, self._costs = flows[flows > 0], loads, costs
        self._scored = np.flatnonzero(costs * loads)
        table = self._rates * self._possible(self._moves[:, 0])
        total = table.sum(axis=1)
        table, starts = (
            (table / total[:, None]).ravel(),
            np.arange(len(table) + 1) * len(self._rates),
        )
        super().__init__(table, starts, 1 / total, (self._moves, costs), max_steps)
        ends = np.eye(len(loads) + 1, len(loads), dtype=np.int64)[self._moves]
        self._changes = ends[:, 1] - ends[:, 0]  # in the queues, by each event

    def __repr__(self) -> str:
        return f"<Process of {len(self._costs)} queue{'s' * (len(self._costs) > 1)}>"

    def _first(self, count: int) -> Array:
        return np.zeros((count, len(self._loads)), np.int64)

    def _first_score(self) -> float:
        return 0.0

    def _first_stay(self) -> float:
        return float(self._holding[0])

    def _step(self, state: Array, z: Floats) -> tuple[Array, ...]:
        bits = 1 << np.arange(state.shape[1])
        state = state + self._changes[self._events((state > 0) @ bits, z) % len(self._moves)]
        rows = (state > 0) @ bits
        return state, state @ self._costs, rows == 0, self._holding[rows]

    def _visited(self, draws: Array) -> Array:
        return np.cumsum(self._changes[draws % len(self._moves)], axis=0)

    def _possible(self, sources: Integers) -> Array:
        """In each row, whether each source has a customer to give."""
        rows = np.arange(2 ** len(self._loads))[:, None]
        return np.asarray(rows >> np.maximum(sources, 0) & 1 | (sources < 0))

    def _reversed(self) -> Floats:
        """The rate at which each event is undone in each row, when time runs backward."""
        before, after = np.append(self._loads, 1.0)[self._moves.T]
        rates = np.divide(self._rates * before, after, out=np.zeros(len(after)), where=after > 0)
        return np.asarray(rates * self._possible(self._moves[:, 1]))

    def _levels(self, switch: Switch) -> Integers:
        """The scores to anchor cycles at. A lower tail needs none: every cycle ends in it."""
        if switch.sign < 0 or not 0 < switch.level < math.inf or not len(self._scored):
            return np.empty(0, np.int64)
        if 2 * switch.level > self._max_steps:
            raise InputError(
                f"A cycle that reaches {switch.level:g} customers has more steps than max_steps, "
                f"{self._max_steps:,}. Lower the level, or raise max_steps."
            )
        thresholds = [switch.level] if switch.thresholds is None else switch.thresholds
        return np.unique(np.ceil(np.maximum(thresholds, 0))).astype(np.int64)

    def _placings(self, most: int) -> tuple[float, Floats]:
        """The highest scored load, and the `_convolved` loads in units of it."""
        loads = self._loads[self._scored]
        return float(loads.max()), _convolved(loads / loads.max(), most)

    def _cycles(self, count: int, switch: Switch, seed: int, context: Context) -> Paths:
        streams, levels = np.random.PCG64(seed).random_raw((3, count)), self._levels(switch)
        anchors = np.zeros((count, len(self._loads)), np.int64)
        forward = backward = cumulative(self._table, self._starts)
        if len(levels):
            placings = self._placings(levels[-1])[1]
            backward = cumulative(self._reversed().ravel(), self._starts)
            others = self._loads * (self._costs == 0)
            _draw_anchors(levels, placings, self._scored, others, streams[2], anchors)
        walk = partial(_walk, backward, forward, self._starts, self._moves, self._costs)
        return self._weighed(self._walked(partial(walk, anchors, streams), count, context), switch)

    def _plain(self, count: int, switch: Switch, seed: int, context: Context) -> Paths:
        return self._weighed(self._simulate(count, Switch(), seed, context), switch)

    def _weighed(self, paths: Paths, switch: Switch) -> Paths:
        paths = replace(paths, log_ratios=self._log_ratios(paths, switch))
        return paths if switch.finish else paths.until(switch)

    def _log_ratios(self, paths: Paths, switch: Switch) -> Floats:
        """Each cycle has one ratio, at its first step: infinite if it has no anchor."""
        ratios, levels = np.zeros(len(paths.scores)), self._levels(switch)
        if not len(levels):
            return ratios
        load, placings = self._placings(levels[-1])
        # The mean time that a cycle spends at each score, as a logarithm.
        stays = np.arange(levels[-1] + 1) * math.log(load) + np.log(placings[-1])
        stays += math.log(self._holding[0]) - np.log1p(-self._loads[self._costs == 0]).sum()
        scores = paths.scores.astype(np.int64)
        steps = np.flatnonzero(np.isin(scores, levels, kind="table"))
        odds = np.full(len(paths.ends) - 1, -np.inf)
        visits = np.log(paths.durations[steps]) - stays[scores[steps]]
        np.logaddexp.at(odds, paths.cycles[steps], visits)
        ratios[paths.ends[:-1]] = math.log(len(levels)) - odds
        return ratios

    def _fitted(self, counts: Floats) -> None:
        """Anchors leave nothing to learn."""

    def _solved_mean(self) -> float:
        return float(self._costs @ (self._loads / (1 - self._loads)))

    def _solved_tails(self, thresholds: Floats, sign: float) -> Floats | None:
        fewest = np.maximum(np.ceil(thresholds) if sign > 0 else np.floor(-thresholds) + 1, 0)
        if not len(self._scored) or fewest.max() > self._max_steps:
            return None
        loads, counts = self._loads[self._scored], fewest.astype(np.int64)
        # Count customers queue by queue, and sum over the queue at which there are enough.
        one_short = _convolved(loads, counts.max())[1:, np.maximum(counts - 1, 0)]
        tails = np.cumprod(np.append(1.0, 1 - loads[:-1])) * loads @ one_short
        tails[counts == 0] = 1.0
        return np.asarray(tails if sign > 0 else 1 - tails)


@kernel
def _convolved(loads: Floats, most: int) -> Floats:
    """Entry ``[j, n]`` sums ``prod(loads**queues)`` over the ways to put `n` in the first `j`."""
    sums = np.zeros((len(loads) + 1, most + 1))
    sums[:, 0] = 1.0
    for j in range(len(loads)):
        for n in range(1, most + 1):
            sums[j + 1, n] = sums[j, n] + loads[j] * sums[j + 1, n - 1]
    return sums


@kernel
def _draw_anchors(
    levels: Integers,
    placings: Floats,
    scored: Integers,
    others: Floats,
    streams: Array,
    anchors: Integers,
) -> None:
    """States from the steady state, given a score that is any of the levels with equal chance."""
    for i in range(len(anchors)):
        state, pick = below(streams[i], len(levels))
        left, last = levels[pick], len(scored)
        for j in range(len(others)):
            state, size = exponential(state)
            if others[j]:
                anchors[i, j] = int(-size / math.log(others[j]))
        while left:
            state, u = uniform(state)
            if u * placings[last, left] < placings[last - 1, left]:
                last -= 1
            else:
                anchors[i, scored[last - 1]] += 1
                left -= 1


@kernel
def _walk(
    backward: Floats,
    forward: Floats,
    starts: Integers,
    moves: Integers,
    costs: Floats,
    anchors: Integers,
    streams: Array,
    max_steps: int,
    ends: Integers,
    cells: Array,
    scores: Floats,
) -> int:
    """From each anchor back to the start of its cycle, and then on to the end."""
    t, longest, queues = 0, 1, np.zeros(len(costs), np.int64)
    for i in range(len(anchors)):
        for phase in range(2):
            state, row, score = streams[phase, i], 0, 0.0
            for j in range(len(queues)):
                queues[j] = anchors[i, j]
                row, score = row | int(queues[j] > 0) << j, score + costs[j] * queues[j]
            while row or (phase and t == ends[i]):
                longest = max(longest, t - int(ends[i]))
                if t == len(cells) or longest >= max_steps:
                    return longest
                state, u = uniform(state)
                event = cell_at(forward if phase else backward, starts, row, u) - starts[row]
                source, sink = moves[event, 1 - phase], moves[event, phase]
                old_row, old_score = row, score
                if source >= 0:
                    queues[source] -= 1
                    row, score = row ^ int(queues[source] == 0) << source, score - costs[source]
                if sink >= 0:
                    queues[sink] += 1
                    row, score = row | 1 << sink, score + costs[sink]
                cells[t] = (old_row if phase else row) * len(moves) + event
                scores[t] = score if phase else old_score
                t += 1
            for k in range(0 if phase else (t - ends[i]) // 2):  # into the order of time
                early, late = ends[i] + k, t - 1 - k
                cells[early], cells[late] = cells[late], cells[early]
                scores[early], scores[late] = scores[late], scores[early]
        ends[i + 1] = t
    return 0
