"""Rare events on each kind of input, with exact answers; and the cost of many observations."""

import importlib.util
import math
import tempfile
import time
import tracemalloc
from functools import partial

import numpy as np
from scipy import integrate, special, stats

import distrare as dr
from benchmarks.reference import Case, Z, total

_DATA = np.random.default_rng(0).gamma(2, size=(60, 2)) @ [[1, 0.5], [0, 1]]
_PAIR = np.array([[1, 0.5], [0.5, 1]])
_LOGNORMAL = dr.from_moments("lognormal", mean=1, std=0.6)


def _case(inputs, score, level, truth, copula=None):
    return Case(dr.Model(inputs, score, copula=copula), {"above": level}, math.log(truth))


def _product(correlation):
    """Of two lognormals, whose normals have this correlation."""
    variance = math.log(1.36)
    return Z.sf((math.log(7) + variance) / math.sqrt(2 * variance * (1 + correlation)))


def _kernels(data, level):
    estimate = stats.gaussian_kde(data.T)
    tail = Z.sf((level - total(data)) / math.sqrt(estimate.covariance.sum())).mean()
    return _case(estimate, total, level, tail)


def _period(height):
    return stats.norm(5 + 2 * np.sqrt(height), 0.3 + 0.1 * height)


def _long_period(level):
    def density(height):
        return stats.weibull_min.pdf(height, 1.5, scale=2) * _period(height).sf(level)

    return integrate.quad(density, 0, 60, points=[5, 10, 15], epsabs=0)[0]


INPUTS = {
    "moments": _case(
        dr.from_moments("gumbel", mean=10, std=2),
        total,
        40,
        -math.expm1(-math.exp(-30 * math.pi / math.sqrt(24) - np.euler_gamma)),
    ),
    "observed values": _case(
        [dr.Empirical(_DATA[:, 0]), Z], total, 12, Z.sf(12 - _DATA[:, 0]).mean()
    ),
    "observed rows": _case([dr.Empirical(_DATA), Z], total, 17, Z.sf(17 - total(_DATA)).mean()),
    "kernel density": _kernels(_DATA[:, :1], 10),
    "kernels in two": _kernels(_DATA, 18),
    "multivariate t": _case(
        stats.multivariate_t([0, 0], _PAIR, 4), total, 100, stats.t.sf(100 / math.sqrt(3), 4)
    ),
    "Dirichlet": _case(
        stats.dirichlet([2, 1, 3, 4]),
        lambda x: x[:, 0] + x[:, 2],
        0.99,
        special.betainc(5, 5, 0.01),
    ),
    "Pearson": _case(
        [_LOGNORMAL] * 2,
        lambda x: x.prod(axis=1),
        7,
        _product(math.log(1 - 0.5 * 0.36) / math.log(1.36)),
        dr.GaussianCopula([[1, -0.5], [-0.5, 1]], kind="pearson"),
    ),
    "Student copula": _case(
        [stats.t(4)] * 2, total, 100, stats.t.sf(100 / math.sqrt(3), 4), dr.StudentCopula(_PAIR, 4)
    ),
    "conditional": _case(
        {"height": stats.weibull_min(1.5, scale=2), "period": _period},
        lambda height, period: period,
        17,
        _long_period(17),
    ),
}
if importlib.util.find_spec("pyvinecopulib"):
    import pyvinecopulib as pv

    INPUTS["Clayton"] = _case(
        [Z, Z],
        lambda x: -x.max(axis=1),
        4.75,
        (2 * Z.sf(4.75) ** -2 - 1) ** -0.5,
        pv.Bicop(family=pv.BicopFamily.clayton, parameters=np.array([[2.0]])),
    )


def cost(call):
    """Its CPU seconds; and on a second call, which is traced and so slower, its peak bytes."""
    began = time.process_time()
    call()
    seconds = time.process_time() - began
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def _observed(data):
    return dr.estimate(dr.Model([dr.Empirical(data), Z], total), above=7, rng=0)


if __name__ == "__main__":
    _observed(_DATA[:, 0])  # loads the kernels
    for shape in [(10**6,), (10**7,), (10**6, 3), (10**7, 3)]:
        data = np.random.default_rng(0).random(shape)
        seconds, peak = cost(partial(_observed, data))
        print(f"An estimate on {shape}: {seconds:.1f} s, {peak / data.nbytes:.1f} times their size")
    with tempfile.TemporaryDirectory() as folder:
        for count in (10**4, 10**5):
            points = np.random.default_rng(0).random((count, 2))
            np.savetxt(
                path := f"{folder}/points.csv", points, "%.6f", ",", header="x,y", comments=""
            )
            seconds, peak = cost(partial(dr.read, path, problem=3))
            print(f"A file of {count:,} points: {seconds:.2f} s, {peak / 2**20:.0f} MiB")
