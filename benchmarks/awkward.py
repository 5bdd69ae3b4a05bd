"""Problems on which our own cost shows: ties, a finite space, many inputs, one call at a time."""

import math

import numpy as np

import distrare as dr
from benchmarks.applications import RISKS
from benchmarks.reference import CASES, RATES_3X10, Case, Z, above, total


def permutation_test(space, size=100, p=5e-17):
    """Two groups of whole numbers: the first group's sum, at the level with about this p-value."""
    values = np.round(np.random.default_rng(0).normal(50, 10, 2 * size)).astype(int)
    ways = np.zeros((size + 1, values.sum() + 1))
    ways[0, 0] = 1 / math.comb(2 * size, size)
    for value in values:
        ways[1:, value:] += ways[:-1, :-value].copy()
    tails = ways[size, ::-1].cumsum()[::-1]
    level = int((tails > p).sum())
    model = dr.Model(dr.Subsets(2 * size, size), lambda x: x @ values)
    if space == "orders":
        model = dr.Model(dr.Permutations(2 * size), lambda x: total(values[x[:, :size]]))
    return Case(model, {"above": level}, math.log(tails[level]))


def linear(count):
    return above([Z] * count, total, 5 * math.sqrt(count), Z.sf(5))


def one_at_a_time():
    model = dr.Model([Z] * 10, lambda x: x[0] + x[1], vectorized=False)
    return Case(model, {"above": 4 * math.sqrt(2)}, Z.logsf(4))


def compiled_grid():
    return Case(dr.problems.bridge_grid(RATES_3X10), {"above": 6}, CASES["grid 3x10"].log_truth)


AWKWARD = {
    "compiled grid": (compiled_grid, {"max_evaluations": 2_800_000}),
    "Golay": (lambda: RISKS["Golay"], {}),
    "permutation test, on subsets": (lambda: permutation_test("subsets"), {}),
    "permutation test, on orders": (lambda: permutation_test("orders"), {}),
    "one call at a time, plain": (
        one_at_a_time,
        {"method": "monte-carlo", "max_evaluations": 200_000},
    ),
    "one call at a time": (one_at_a_time, {"method": "cross-entropy", "max_evaluations": 200_000}),
    "linear in 100": (lambda: linear(100), {}),
    "linear in 1,000": (lambda: linear(1000), {}),
    "linear in 10,000": (lambda: linear(10_000), {}),
}
