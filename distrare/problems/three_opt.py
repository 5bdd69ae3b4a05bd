"""Iterated 3-opt on tours: kick with a double bridge, repair around it, and keep what is good.

A move drops an edge, and adds edges only to near neighbours and only while it is ahead. Only the
cities whose edges have changed are looked at again. Without symmetry no stretch may be reversed,
which leaves the move that swaps two stretches; Or-opt is the case where one of them is short.
"""

import numpy as np

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import below, exponential, inline, kernel

_LONGEST_KICKED = 50
_FEWEST_KICKS = 30
_WARMTH = 0.1  # how much longer a kept tour may be, in units of a typical choice between edges


@kernel
def improve_tours(
    state: np.uint64,
    tours: Integers,
    distances: Floats,
    nearest: Integers,
    symmetric: bool,
    tolerance: float,
) -> None:
    """Replace each tour by the best of a sweep of kicks, starting it at city 0."""
    n = len(distances)
    tour, place = np.empty(n, np.int64), np.empty(n, np.int64)
    kept, best, spare = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    waiting, listed = np.empty(n, np.int64), np.zeros(n, np.bool_)
    plan = np.empty(6, np.int64)
    warmth = 0.0
    for city in range(n):
        gap = distances[city, nearest[city, 3]] - distances[city, nearest[city, 0]]
        warmth += _WARMTH * gap / n
    for row in range(len(tours)):
        for i in range(n):
            tour[i] = waiting[i] = tours[row, i]
            place[tour[i]], listed[i] = i, True
        count, length, kept_length, best_length = n, 0.0, np.inf, np.inf
        for _ in range(max(n // 2, _FEWEST_KICKS)):
            while count:
                count -= 1
                city = waiting[count]
                listed[city] = False
                for way in range(1, -2 if symmetric else 0, -2):
                    gain = _find(
                        tour, place, distances, nearest, symmetric, tolerance, city, way, plan
                    )
                    if gain:
                        length -= gain
                        origin = _wrapped(place[city] + way, n)
                        for k in range(6):
                            end = tour[_wrapped(origin + way * plan[k], n)]
                            count = _listed(end, waiting, listed, count)
                        _rearrange(tour, place, spare, origin, way, plan)
                        break
            state, slack = exponential(state)
            if length <= kept_length + warmth * slack:
                kept_length = length
                for i in range(n):
                    kept[i] = tour[i]
                if length <= best_length:
                    best_length = length
                    for i in range(n):
                        best[i] = tour[_wrapped(place[0] + i, n)]
            else:
                length = kept_length
                for i in range(n):
                    if tour[i] != kept[i]:
                        tour[i], place[kept[i]] = kept[i], i
            state, change, count = _kick(state, tour, place, spare, distances, waiting, listed)
            length += change
        for i in range(n):
            tours[row, i] = best[i]


@inline
def _wrapped(index: int, n: int) -> int:
    return index + n if index < 0 else index - n if index >= n else index


@inline
def _listed(city: int, waiting: Integers, listed: Array, count: int) -> int:
    if not listed[city]:
        waiting[count], listed[city] = city, True
        count += 1
    return count


@kernel
def _find(
    tour: Integers,
    place: Integers,
    distances: Floats,
    nearest: Integers,
    symmetric: bool,
    tolerance: float,
    last: int,
    way: int,
    plan: Integers,
) -> float:
    """The gain of the first improving move that drops the edge after `last`, or 0.

    Cities are counted from the one after `last`, so that the rest of the tour is the path from 0
    to ``n - 1``. `plan` receives the new tour as the first and last count of three stretches.
    """
    n = len(tour)
    origin = _wrapped(place[last] + way, n)
    first = tour[origin]
    for near in range(nearest.shape[1]):
        joined = nearest[last, near]
        lead = distances[last, first] - distances[last, joined]
        if lead <= tolerance:
            break
        p = _wrapped((place[joined] - origin) * way, n)
        for side in range(-1, 2 if symmetric else 0, 2):
            if side > 0 and p > n - 3:
                break
            loose = tour[_wrapped(place[joined] + side * way, n)]
            ahead = lead + distances[loose, joined]
            gain = ahead - distances[loose, first]
            if side > 0 and gain > tolerance:
                _write(plan, 0, p, n - 1, p + 2, p + 1, p + 1)
                return float(gain)
            for further in range(nearest.shape[1]):
                met = nearest[loose, further]
                still = ahead - distances[loose, met]
                if still <= tolerance:
                    break
                q = _wrapped((place[met] - origin) * way, n)
                if q > (p + 2 if side > 0 else p):
                    end = tour[_wrapped(place[met] - way, n)]
                    gain = still + distances[end, met] - distances[end, first]
                    if gain > tolerance:
                        if side > 0:
                            _write(plan, 0, p, n - 1, q, p + 1, q - 1)
                        else:
                            _write(plan, 0, p - 1, q, n - 1, p, q - 1)
                        return float(gain)
                if symmetric and (q < p if side > 0 else p < q < n - 1):
                    end = tour[_wrapped(place[met] + way, n)]
                    gain = still + distances[end, met] - distances[end, first]
                    if gain > tolerance:
                        if side > 0:
                            _write(plan, 0, q, p + 1, n - 1, p, q + 1)
                        else:
                            _write(plan, 0, p - 1, q, p, n - 1, q + 1)
                        return float(gain)
    return 0.0


@inline
def _write(plan: Integers, a: int, b: int, c: int, d: int, e: int, f: int) -> None:
    plan[0], plan[1], plan[2], plan[3], plan[4], plan[5] = a, b, c, d, e, f


@kernel
def _rearrange(
    tour: Integers, place: Integers, spare: Integers, origin: int, way: int, plan: Integers
) -> None:
    """Carry out a plan, leaving its longest stretch where it is."""
    n, longest = len(tour), 0
    for k in (2, 4):
        if abs(plan[k + 1] - plan[k]) > abs(plan[longest + 1] - plan[longest]):
            longest = k
    count = 0
    for k in ((longest + 2) % 6, (longest + 4) % 6):
        step = 1 if plan[k + 1] >= plan[k] else -1
        for offset in range(plan[k], plan[k + 1] + step, step):
            spare[count] = tour[_wrapped(origin + way * offset, n)]
            count += 1
    index = _wrapped(origin + way * plan[longest + 1], n)
    step = way if plan[longest + 1] >= plan[longest] else -way
    for k in range(count):
        index = _wrapped(index + step, n)
        tour[index], place[spare[k]] = spare[k], index


@kernel
def _kick(
    state: np.uint64,
    tour: Integers,
    place: Integers,
    spare: Integers,
    distances: Floats,
    waiting: Integers,
    listed: Array,
) -> tuple[np.uint64, float, int]:
    """Put three stretches in the opposite order. Returns the change and the cities listed."""
    n = len(tour)
    most = min((n - 1) // 3, _LONGEST_KICKED)
    state, origin = below(state, n)
    state, a = below(state, most)
    state, b = below(state, most)
    state, c = below(state, most)
    cuts = (0, a + 1, a + b + 2, a + b + c + 3)
    change, count = 0.0, 0
    for cut in cuts:
        before, after = tour[(origin + cut - 1) % n], tour[(origin + cut) % n]
        change -= distances[before, after]
        count = _listed(after, waiting, listed, _listed(before, waiting, listed, count))
    for i in range(cuts[3]):
        spare[i] = tour[_wrapped(origin + i, n)]
    index = origin
    for k in range(2, -1, -1):
        change += distances[tour[index - 1], spare[cuts[k]]]
        for i in range(cuts[k], cuts[k + 1]):
            tour[index], place[spare[i]] = spare[i], index
            index = _wrapped(index + 1, n)
    return state, change + distances[tour[index - 1], tour[index]], count
