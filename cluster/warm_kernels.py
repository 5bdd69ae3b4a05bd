"""Compiles the kernels into Numba's cache, so that the workers of an image need not."""

import warnings

import numpy as np
from scipy import stats

import distrare as dr

warnings.simplefilter("ignore")
small = {"max_evaluations": 20_000, "rng": 0}
points = np.random.default_rng(0).random((12, 2))
matrix = points @ points.T * (1 - np.eye(12))
inputs = [stats.norm(), stats.expon(), stats.gamma(2), stats.poisson(3)]

for method in ("splitting", "cross-entropy"):
    for model, level in [
        (dr.Model(inputs, lambda x: x.sum(axis=1)), 25),
        (dr.problems.bridge_grid(np.ones((2, 2, 5))), 8),
        (dr.problems.independent_sum([stats.expon()] * 4), 20),
        (dr.problems.two_tailed_sum(4), 9),
    ]:
        dr.estimate(model, above=level, method=method, **small)

dr.estimate(dr.problems.single_queue(stats.expon(), stats.expon(scale=0.5)), above=12, **small)
dr.estimate(dr.problems.queueing_network(1, [2, 3]), above=15, **small)
dr.estimate(dr.problems.markov_chain([[0.9, 0.1, 0], [0.9, 0, 0.1], [1, 0, 0]]), above=2, **small)
dr.count(dr.Model(dr.Bits(20), lambda x: x.sum(axis=1)), above=19, **small)
dr.minimize(dr.Model(dr.Bits(20), lambda x: x.sum(axis=1)), method="cross-entropy", **small)
dr.count(dr.problems.permutation_sum(8), above=200, **small)
dr.count(dr.problems.cnf([[i, -i - 1] for i in range(1, 20)]), **small)
dr.maximize(dr.problems.max_cut(matrix), **small)
dr.maximize(dr.problems.knapsack(points[:, 0], points.T, [2, 2]), **small)
dr.minimize(dr.problems.travelling_salesman(points=points), **small)
dr.minimize(dr.problems.quadratic_assignment(matrix, matrix), **small)
dr.minimize(dr.problems.clustering(points, 3), **small)
dr.minimize(dr.problems.maze(5), **small)
