"""The multidimensional knapsack."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy
from numpy.typing import ArrayLike

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import below, exponential, inline, kernel, seed_from
from distrare.errors import InputError
from distrare.inputs.spaces import Bits
from distrare.model.protocols import Bound
from distrare.model.search import SearchModel
from distrare.problems.instance_data import numbers, rows, stamped, within

MAX_ITEMS = 10_000
MAX_CONSTRAINTS = 1000
_ROUNDING = 1e-12  # so that weights of 0.1 and 0.2 fit a capacity of 0.3
_KICKS = 400


def knapsack(profits: ArrayLike, weights: ArrayLike, capacities: ArrayLike) -> SearchModel:
    """The profit of a choice of items, to maximise (Botev and Kroese 2008, section 2.3).

    ``x[j]`` is 1 if item `j` is packed. An overloaded choice scores minus its total excess weight,
    so it lies below every feasible one, and ``count(model, above=0)`` counts those.

    Parameters
    ----------
    profits : array_like, shape (n,)
        At most 10,000 items. No number in the data may be negative.
    weights : array_like, shape (m, n) or (n,)
        A row for each constraint, of at most 1,000.
    capacities : array_like, shape (m,), or float
    """
    within("The number of items", profits, MAX_ITEMS)
    within("The number of constraints", capacities, MAX_CONSTRAINTS)
    gains = numbers("profits", profits, 1)
    limits = numbers("capacities", [capacities] if np.isscalar(capacities) else capacities, 1)  # type: ignore[arg-type]
    flat = isinstance(weights, list | tuple | np.ndarray) and all(map(np.isscalar, weights))
    loads = numbers("weights", [weights] if flat else weights, 2)  # type: ignore[arg-type]
    if loads.shape != (len(limits), len(gains)):
        raise InputError(
            f"weights must have a row for each of the {len(limits)} capacities and a column for "
            f"each of the {len(gains)} profits, not shape {loads.shape}."
        )
    for name, data in (("profits", gains), ("weights", loads), ("capacities", limits)):
        if data.min() < 0:
            raise InputError(
                f"A knapsack's {name} must not be negative, but one is {data.min():g}."
            )
    by_item = np.ascontiguousarray(loads.T)
    model = SearchModel(
        Bits(len(gains)),
        partial(_profit, gains, by_item, limits * (1 + _ROUNDING)),
        search=_Repacking.on(gains, by_item, limits * (1 + _ROUNDING / 2)),
        feasible=Bound(0.0, above=True),
    )
    return stamped(model, gains, loads, limits)


def _profit(profits: Floats, weights: Floats, capacities: Floats, x: Array) -> Floats:
    return _profits(profits, weights, capacities, rows(x, len(profits), 2))


@kernel
def _profits(profits: Floats, weights: Floats, capacities: Floats, x: Integers) -> Floats:
    scores = np.empty(len(x))
    for row in range(len(x)):
        room, profit, excess = capacities.copy(), 0.0, 0.0
        for item in range(len(profits)):
            if x[row, item]:
                profit += profits[item]
                _shift(room, weights, item, -1.0)
        for left in room:
            excess += max(-left, 0.0)
        scores[row] = -excess if excess else profit
    return scores


@dataclass(frozen=True)
class _Repacking:
    """Force a few items in or out, drop the worst until the rest fit, and fill up with the best.

    Items are ranked by profit over weight, with the constraints priced by the linear relaxation.
    """

    order: Integers
    profits: Floats
    weights: Floats
    capacities: Floats

    tails = ("upper",)

    @classmethod
    def on(cls, profits: Floats, weights: Floats, capacities: Floats) -> "_Repacking":
        unit = np.maximum(weights.max(axis=0), capacities) + 1e-300
        gains, loads = profits / (profits.max() or 1.0), weights / unit
        relaxed = scipy.optimize.linprog(-gains, loads.T, capacities / unit, bounds=(0, 1))
        prices = np.abs(relaxed.ineqlin.marginals) if relaxed.success else np.ones(len(unit))
        order = np.argsort(-gains / (loads @ (prices + 1e-9) + 1e-200), kind="stable")
        return cls(order, profits[order], weights[order], capacities)

    def __call__(self, x: Array, bound: Bound, rng: np.random.Generator) -> Array:
        choices = rows(x, len(self.order), 2)
        for choice in choices:
            ranked = choice[self.order]
            warmth = self.profits.mean() * 10 ** rng.uniform(-2.5, -0.7)
            _repack(seed_from(rng), ranked, self.profits, self.weights, self.capacities, warmth)
            choice[self.order] = ranked
        return choices


@kernel
def _repack(
    state: np.uint64,
    best: Integers,
    profits: Floats,
    weights: Floats,
    capacities: Floats,
    warmth: float,
) -> None:
    n = len(best)
    kept, packed, forced = best.copy(), best.copy(), np.full(n, -1)
    kept_room, room = capacities.copy(), capacities.copy()
    for item in range(n):
        if kept[item]:
            _shift(kept_room, weights, item, -1.0)
    kept_profit = highest = -np.inf
    for kick in range(_KICKS):
        size = 0
        for item in range(n):
            packed[item] = kept[item]
            size += kept[item]
        for i in range(len(room)):
            room[i] = kept_room[i]
        state, flips = below(state, 3)
        for _ in range(flips + 1 if kick else 0):
            # The doubtful items rank near the last one that a greedy packing takes.
            state, reach = exponential(state)
            state, item = below(state, 2 * n)
            if item >= n:
                item = (size + int(reach * min(n / 6, 15)) * (item % 2 * 2 - 1)) % n
            _shift(room, weights, item, 2.0 * packed[item] - 1)
            packed[item], forced[item] = 1 - packed[item], kick
        overloaded = room.min() < 0
        for turn in range(2 * n):
            if not overloaded:
                break
            item = n - 1 - (turn if turn < n else turn - n)
            if packed[item] and (turn >= n or forced[item] != kick):
                packed[item] = 0
                _shift(room, weights, item, 1.0)
                overloaded = room.min() < 0
        profit = 0.0
        for item in range(n):
            if not packed[item] and forced[item] != kick and _fits(room, weights, item):
                packed[item] = 1
                _shift(room, weights, item, -1.0)
            profit += profits[item] * packed[item]
        state, slack = exponential(state)
        if profit >= kept_profit - warmth * slack:
            kept, packed, kept_room, room, kept_profit = packed, kept, room, kept_room, profit
            if profit >= highest:
                highest = profit
                for item in range(n):
                    best[item] = kept[item]


@inline
def _shift(room: Floats, weights: Floats, item: int, sign: float) -> None:
    for i in range(len(room)):
        room[i] += sign * weights[item, i]


@kernel
def _fits(room: Floats, weights: Floats, item: int) -> bool:
    i = 0
    while i < len(room) and weights[item, i] <= room[i]:
        i += 1
    return i == len(room)
