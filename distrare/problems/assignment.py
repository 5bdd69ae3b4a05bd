"""Quadratic assignment."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import below, kernel, seed_from
from distrare.errors import InputError
from distrare.inputs.spaces import Permutations
from distrare.model.protocols import Bound
from distrare.model.search import SearchModel
from distrare.problems.instance_data import rows, square, stamped, tamed

MAX_FACILITIES = 500


def quadratic_assignment(flows: ArrayLike, distances: ArrayLike) -> SearchModel:
    """The cost ``sum(flows[i, j] * distances[x[i], x[j]])`` of a layout, to minimise.

    Facility `i` stands at the location ``x[i]`` (Botev and Kroese 2008, section 4).

    Parameters
    ----------
    flows, distances : array_like, shape (n, n)
        Either may be asymmetric or have a diagonal. At most 500 facilities.
    """
    first = square("flows", flows, MAX_FACILITIES)
    second = square("distances", distances, MAX_FACILITIES)
    if len(first) != len(second):
        raise InputError(f"flows has {len(first)} rows, but distances has {len(second)}.")
    search = _TabuSearch(tamed(first), tamed(second))
    model = SearchModel(Permutations(len(first)), partial(_cost, first, second), search=search)
    return stamped(model, first, second)


def _cost(flows: Floats, distances: Floats, x: Array) -> Floats:
    return _costs(flows, distances, rows(x, len(flows), len(flows)))


@kernel
def _costs(flows: Floats, distances: Floats, x: Integers) -> Floats:
    costs = np.zeros(len(x))
    for row in range(len(x)):
        total = 0.0
        for i in range(len(flows)):
            for j in range(len(flows)):
                total += flows[i, j] * distances[x[row, i], x[row, j]]
        costs[row] = total
    return costs


@dataclass(frozen=True)
class _TabuSearch:
    """A few random swaps, then always the best swap that does not undo a recent one."""

    flows: Floats
    distances: Floats

    tails = ("lower",)

    def __call__(self, x: Array, bound: Bound, rng: np.random.Generator) -> Array:
        n = len(self.flows)
        layouts = rows(x, n, n)
        for layout in layouts:
            shaken = rng.permutation(n)[: rng.integers(2, max(n // 2, 3), endpoint=True)]
            layout[shaken] = layout[np.roll(shaken, 1)]
            placed = self.distances[np.ix_(layout, layout)]
            _tabu(
                seed_from(rng), layout, self.flows, placed, min(10 * n, max(3_000_000 // n**2, n))
            )
        return layouts


@kernel
def _tabu(state: np.uint64, best: Integers, flows: Floats, placed: Floats, steps: int) -> None:
    """`placed` holds the distances between the facilities as they stand."""
    n = len(best)
    layout = best.copy()
    changes, barred = np.zeros((n, n)), np.zeros((n, n), np.int64)
    a, b, c, d = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for i in range(n):
        for j in range(i):
            changes[i, j] = _change(flows, placed, i, j)
    cost = lowest = 0.0
    for step in range(steps):
        r, s, least = -1, -1, np.inf
        for i in range(n):
            for j in range(i):
                if changes[i, j] < least and (
                    min(barred[i, layout[j]], barred[j, layout[i]]) <= step
                    or cost + changes[i, j] < lowest
                ):
                    r, s, least = i, j, changes[i, j]
        if r < 0:
            continue
        for i in (r, s):
            state, tenure = below(state, n)
            barred[i, layout[i]] = step + 2 + tenure
        layout[r], layout[s] = layout[s], layout[r]
        for k in range(n):
            placed[r, k], placed[s, k] = placed[s, k], placed[r, k]
        for k in range(n):
            placed[k, r], placed[k, s] = placed[k, s], placed[k, r]
        cost += least
        if cost < lowest:
            lowest = cost
            for k in range(n):
                best[k] = layout[k]
        # A swap of two other facilities changes by a product of differences: constant time each.
        for k in range(n):
            a[k], b[k] = flows[r, k] - flows[s, k], placed[s, k] - placed[r, k]
            c[k], d[k] = flows[k, r] - flows[k, s], placed[k, s] - placed[k, r]
        for i in range(n):
            ai, bi, ci, di = a[i], b[i], c[i], d[i]
            for j in range(i):
                changes[i, j] += (ai - a[j]) * (bi - b[j]) + (ci - c[j]) * (di - d[j])
        for k in range(n):
            for i in (r, s):
                if k != i:
                    changes[max(i, k), min(i, k)] = _change(flows, placed, i, k)


@kernel
def _change(flows: Floats, placed: Floats, first: int, second: int) -> float:
    """What swapping two facilities adds to the cost."""
    r, s = np.uint64(first), np.uint64(second)  # unsigned indices need no check for wrapping
    outward = inward = 0.0
    for k in range(np.uint64(len(flows))):
        outward += (flows[r, k] - flows[s, k]) * (placed[s, k] - placed[r, k])
        inward += (flows[k, r] - flows[k, s]) * (placed[k, s] - placed[k, r])
    # The sums treat the four entries between the two facilities wrongly; this sets them right.
    among_flows = flows[r, r] + flows[s, s] - flows[r, s] - flows[s, r]
    among_places = placed[r, r] + placed[s, s] - placed[r, s] - placed[s, r]
    return float(outward + inward + among_flows * among_places)
