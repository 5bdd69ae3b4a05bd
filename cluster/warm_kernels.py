"""Compiles the kernels into Numba's cache, so that the workers of an image need not."""

import warnings

import numpy as np
from scipy import stats

import distrare as dr

warnings.simplefilter("ignore")
small = {"max_evaluations": 20_000, "rng": 0}
inputs = [stats.norm(), stats.expon(), stats.gamma(2), stats.poisson(3)]
black_box = dr.Model(inputs, lambda x: x.sum(axis=1))
for method in ("splitting", "cross-entropy"):
    dr.estimate(black_box, above=25, method=method, **small)
    dr.estimate(dr.problems.bridge_grid(np.ones((2, 2, 5))), above=8, method=method, **small)
