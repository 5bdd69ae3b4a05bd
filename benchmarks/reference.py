"""Probabilities with known answers, as black boxes. The tests use them too.

Sources: Botev and Kroese (2008), Rubinstein and Kroese (chapter 8), and the RPrepo collection of
reliability problems. Every answer comes from a formula or a quadrature, not from distrare.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import integrate, linalg, special, stats

import distrare as dr

Z = stats.norm()
ROOT2 = math.sqrt(2)


@dataclass(frozen=True)
class Case:
    model: dr.Model
    event: dict
    log_truth: float

    def estimate(self, **options):
        return dr.estimate(self.model, **self.event, **options)

    def errors_off(self, result):
        """By how many reported standard errors a result misses the truth."""
        return (result.log_probability - self.log_truth) / result.relative_error


def above(inputs, score, level, truth, **options):
    return Case(dr.Model(inputs, score, **options), {"above": level}, math.log(truth))


def below(inputs, score, level, truth, **options):
    return Case(dr.Model(inputs, score, **options), {"below": level}, math.log(truth))


def total(x):
    return x.sum(axis=1)


def bridge(x):
    a, b, c, d, e = np.moveaxis(x, -1, 0)
    return np.minimum(a + np.minimum(d, c + e), b + np.minimum(e, c + d))


def grid_score(shape):
    return lambda x: bridge(x.reshape(len(x), *shape)).sum(axis=2).min(axis=1)


def grid_tail(rates, level):
    """A row's length is phase-type: a phase is the set of nodes that have been reached."""
    tail = 1.0
    for row in rates:
        generator = np.zeros((4 * len(row), 4 * len(row) + 1))
        for i, (a, b, c, d, e) in enumerate(row):
            jumps = {(0, 1): a, (0, 2): b, (1, 3): b + c, (2, 3): a + c}
            for (start, end), rate in (jumps | {(1, 4): d, (2, 4): e, (3, 4): d + e}).items():
                generator[4 * i + start, 4 * i + end] += rate
                generator[4 * i + start, 4 * i + start] -= rate
        tail *= linalg.expm(generator[:, :-1] * level)[0].sum()
    return tail


def grid(rates, level):
    rates = np.asarray(rates, dtype=float)
    inputs = stats.expon(scale=1 / rates.ravel())
    return above(inputs, grid_score(rates.shape), level, grid_tail(rates, level))


def lognormal(mean, deviation):
    variance = math.log1p((deviation / mean) ** 2)
    return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))


def rp77(x):
    return np.where(x[:, 2] <= 5, x[:, 0] - x[:, 1] - x[:, 2], x[:, 2] - x[:, 1])


def rp110(x):
    a = np.where(x[:, 0] <= 3.5, 0.85 - x[:, 0] / 10, 4 - x[:, 0])
    b = np.where(x[:, 1] <= 2, 2.3 - x[:, 1], 0.5 - x[:, 1] / 10)
    return np.minimum(a, b)


def four_branch(x):
    along, across = (x[:, 0] + x[:, 1]) / ROOT2, x[:, 0] - x[:, 1]
    return np.minimum(3 + across**2 / 10 - abs(along), 7 / ROOT2 - abs(across))


def two_tails(x):
    return np.maximum(total(x), -total(x) / 1.05)


MEANS_A = np.array([0.25, 0.4, 0.1, 0.3, 0.2])
MEANS_B = np.array([1, 1, 0.3, 0.2, 0.1])
RATES_2X2 = np.tile([1.0, 1, 4, 4, 4], (2, 2, 1))
RATES_3X10 = np.full((3, 10, 5), 4.0)
RATES_3X10[:, 0, :2] = 1

PUBLISHED = {
    "bridge A": grid([[1 / MEANS_A]], 2),
    "bridge B": grid([[1 / MEANS_B]], 6),
    "Weibull bridge": above(stats.weibull_min(0.2, scale=MEANS_B), bridge, 1e4, 3.304e-6),
    "grid 2x2": grid(RATES_2X2, 6),
    "grid 3x10": grid(RATES_3X10, 6),
    "linear": above([Z] * 100, lambda x: total(x) / 10, 5, Z.sf(5)),
    "exponential sum": above([stats.expon()] * 10, total, 60, stats.gamma(10).sf(60)),
    "Weibull sum 1e6": above([stats.weibull_min(0.2)] * 5, total, 1e6, 6.55488e-7),
    "Weibull sum 1e10": above([stats.weibull_min(0.2)] * 5, total, 1e10, 1.86004e-43),
    "two tails": above([Z] * 10, two_tails, 20, Z.sf(np.array([20, 21]) / 10**0.5).sum()),
    "coins": above([stats.bernoulli(0.5)] * 20, total, 19, 21 / 2**20),
    "far tail": Case(dr.Model(Z, total), {"above": 40}, Z.logsf(40)),
    "RP8": below(
        [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)],
        lambda x: x @ [1, 2, 2, 1, -5, -5],
        0,
        7.898e-4,
    ),
    "RP22": below(
        [Z] * 2, lambda x: 2.5 - total(x) / ROOT2 + (x[:, 0] - x[:, 1]) ** 2 / 10, 0, 4.20731e-3
    ),
    "RP25": below(
        [Z] * 2,
        lambda x: np.maximum(x[:, 0] ** 2 - 8 * x[:, 1] + 16, x[:, 1] - 16 * x[:, 0] + 32),
        0,
        4.14857e-5,
    ),
    "RP28": below(
        [stats.norm(78064, 11710), stats.norm(0.0104, 0.00156)],
        lambda x: x[:, 0] * x[:, 1] - 146.14,
        0,
        1.45329e-7,
    ),
    "RP54": below([stats.expon()] * 20, lambda x: total(x) - 8.951, 0, stats.gamma(20).cdf(8.951)),
    "RP63": below([Z] * 100, lambda x: total(x[:, 1:] ** 2) / 10 - 4.5 - x[:, 0], 0, 3.76944e-4),
    "RP77": below([stats.norm(10, 0.5), Z, stats.norm(4, 1)], rp77, 0, 2.69084e-7),
    "RP110": below([Z] * 2, rp110, 0, Z.sf(4) + Z.sf(5) * Z.cdf(4)),
    "RP111": below([Z] * 2, lambda x: 12.5 - abs(x[:, 0] * x[:, 1]), 0, 8.03509e-7),
    "four-branch": below([Z] * 2, four_branch, 0, 2.22280e-3),
}


def _all_exceed(count, correlation, level):
    """P(equicorrelated standard normals all exceed a level), given their common factor."""

    def given(factor):
        rest = (level - math.sqrt(correlation) * factor) / math.sqrt(1 - correlation)
        return Z.pdf(factor) * Z.sf(rest) ** count

    return integrate.quad(given, -5, 15, epsabs=0, epsrel=1e-9)[0]


def _equicorrelated(count, correlation):
    return np.full((count, count), correlation) + (1 - correlation) * np.eye(count)


def _any_of(tails):
    return -math.expm1(np.log1p(-np.asarray(tails)).sum())


def _gumbel_load(level):
    strength, load = lognormal(300, 30), stats.gumbel_r(60, 12)
    return integrate.quad(lambda r: strength.pdf(r) * load.sf(r - level), 50, 600, epsabs=0)[0]


_COVARIANCE = 0.7 ** abs(np.subtract.outer(np.arange(8), np.arange(8)))
_WIDTHS = np.linspace(1, 0.85, 6)
_SHAPES = np.array([0.5, 1, 2, 3.5])

OWN = {
    "sphere": above([Z] * 6, lambda x: total(x**2), 50, stats.chi2(6).sf(50)),
    "small ball": below([Z] * 4, lambda x: total((x - 1) ** 2), 0.01, stats.ncx2(4, 4).cdf(0.01)),
    "corner": above([stats.uniform()] * 6, total, 5.8, 0.2**6 / math.factorial(6)),
    "parallel": above([Z] * 4, lambda x: x.min(axis=1), 2.5, Z.sf(2.5) ** 4),
    "series": above(stats.norm(0, _WIDTHS), lambda x: x.max(axis=1), 5, _any_of(Z.sf(5 / _WIDTHS))),
    "largest of 30": above(
        [stats.pareto(3)] * 30, lambda x: x.max(axis=1), 500, _any_of([500.0**-3] * 30)
    ),
    "Cauchy sum": above([stats.cauchy()] * 3, total, 1e7, stats.cauchy(0, 3).sf(1e7)),
    "gamma sum": above(stats.gamma(_SHAPES), total, 40, stats.gamma(_SHAPES.sum()).sf(40)),
    "small sum": below([stats.expon()] * 5, total, 0.02, stats.gamma(5).cdf(0.02)),
    "Poisson sum": above([stats.poisson(2)] * 6, total, 38, stats.poisson(12).sf(37)),
    "rare faults": above([stats.bernoulli(0.02)] * 25, total, 6, stats.binom(25, 0.02).sf(5)),
    "geometric sum": above([stats.geom(0.4)] * 4, total, 50, stats.nbinom(4, 0.4).sf(45)),
    "lognormal product": above(
        [stats.lognorm(0.5)] * 9, lambda x: x.prod(axis=1), 1e4, Z.sf(math.log(1e4) / 1.5)
    ),
    "uniform product": below(
        [stats.uniform()] * 3, lambda x: x.prod(axis=1), 1e-10, special.gammaincc(3, math.log(1e10))
    ),
    "correlated normals": above(
        stats.multivariate_normal(np.zeros(8), _COVARIANCE),
        total,
        30,
        Z.sf(30 / math.sqrt(_COVARIANCE.sum())),
    ),
    "copula": above(
        [stats.expon()] * 5,
        lambda x: x.min(axis=1),
        7,
        _all_exceed(5, 0.5, Z.isf(math.exp(-7))),
        copula=dr.GaussianCopula(_equicorrelated(5, 0.5)),
    ),
    "strength and load": below(
        {"strength": lognormal(300, 30), "load": stats.gumbel_r(60, 12)},
        lambda strength, load: strength - load,
        0,
        _gumbel_load(0),
    ),
    "two of 50": above([Z] * 50, lambda x: x[:, 7] - x[:, 31], 7, Z.sf(7 / ROOT2)),
    "rounded": above([Z] * 3, lambda x: np.floor(total(x)), 9, Z.sf(9 / math.sqrt(3))),
    "noisy": above(
        [Z] * 4,
        lambda x, rng: total(x) + rng.normal(0, 0.5, len(x)),
        10,
        Z.sf(10 / math.sqrt(4.25)),
        noisy=True,
    ),
    "hidden fault": above(
        [stats.expon()] * 10 + [stats.bernoulli(2e-9)],
        lambda x: total(x[:, :10]) + 40 * x[:, 10],
        40,
        stats.gamma(10).sf(40) + 2e-9,
    ),
    "hidden pair": above(
        [Z, stats.bernoulli(1e-3), stats.bernoulli(1e-5)],
        lambda x: x[:, 0] + 20 * x[:, 1] * x[:, 2],
        6,
        Z.sf(6) + 1e-8,
    ),
    "Student": above(stats.t(4), total, 300, stats.t(4).sf(300)),
    "common": above([Z] * 3, total, 1, Z.sf(1 / math.sqrt(3))),
}

CASES = PUBLISHED | OWN
PEER = ["linear", "exponential sum", "bridge A", "grid 3x10", "four-branch"]
