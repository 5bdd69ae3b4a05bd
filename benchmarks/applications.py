"""Structures, fault trees, networks and portfolios whose probabilities are known.

The structures' answers are from quasi-random importance sampling at their design points, and are
good to 0.8%. The others are exact. The forms follow the papers that are named.
"""

import itertools
import math

import numpy as np
from scipy import stats

from benchmarks.reference import Z, above, below, lognormal, rp110, total

N = stats.norm


def gumbel(mean, deviation):
    scale = deviation * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def truss_deflection(x):
    """Blatman and Sudret's truss of 23 bars, at midspan."""
    loads = x[:, 4:7] + x[:, :6:-1]
    chords, diagonals = loads @ [36, 100, 140], math.sqrt(2) * loads @ [2, 6, 10]
    return chords / (x[:, 0] * x[:, 2]) + diagonals / (x[:, 1] * x[:, 3])


def truss_margins(x):
    stress = (x[:, 4:7] + x[:, :6:-1]) @ [1, 3, 5] / (2e6 * x[:, 2])
    return np.minimum(0.16 - truss_deflection(x), 400 - stress)


def oscillator(x):
    """Echard et al. (2013)."""
    stiffness = x[:, 1] + x[:, 2]
    swing = 2 * x[:, 4] / stiffness * np.sin(np.sqrt(stiffness / x[:, 0]) * x[:, 5] / 2)
    return 3 * x[:, 3] - abs(swing)


def two_masses(x):
    """De Stefano and Der Kiureghian's primary and secondary oscillators."""
    mass, spring, damping = x[:, 0:2].T, x[:, 2:4].T, x[:, 4:6].T
    frequency = np.sqrt(spring / mass)
    mean_frequency, mean_damping = frequency.mean(axis=0), damping.mean(axis=0)
    detuning = (frequency[0] - frequency[1]) / mean_frequency
    coupling = damping.prod(axis=0) * (4 * mean_damping**2 + detuning**2)
    coupling += mass[1] / mass[0] * mean_damping**2
    square = math.pi * x[:, 6] * (damping * frequency**3).sum(axis=0) * frequency[0]
    square /= 16 * frequency[1] ** 3 * mean_frequency**4 * coupling
    return x[:, 7] - 3 * spring[1] * np.sqrt(square)


def diffusion(cells=200, terms=100):
    """The end of a bar whose stiffness is a lognormal field with a correlation length of 0.05."""
    middles = np.linspace(0, 1, 2 * cells + 1)[1::2]
    variances, shapes = np.linalg.eigh(np.exp(-20 * abs(np.subtract.outer(middles, middles))))
    field = math.sqrt(math.log(1.09)) * (shapes * np.sqrt(variances)).T[-terms:]
    return lambda x: 0.85 - math.sqrt(1.09) * np.exp(-x @ field) @ (1 - middles) / cells


def metaball(x):
    """Breitung (2019): the score leads to the side that holds 1% of the probability."""
    a, b = x.T
    left, right = (2 * (a + 2) / 3) ** 2 + (b / 5) ** 2, (a / 2 - 1.25) ** 2 + (b / 5 - 0.1) ** 2
    return 30 / (left**2 + 1) + 20 / (right**2 + 1) - 5


def column(diameter, wall):
    """Enevoldsen and Sorensen's tubular column, which fails where its margin is below 0."""

    def margin(x):
        load, modulus, strength, knock_down, crookedness = x.T
        critical = np.maximum(knock_down, 1e-3) * 2 * modulus * wall / diameter
        critical /= np.sqrt(2.73 * (1 + 0.005 * diameter / wall))
        local = 1.5 - np.sqrt(np.clip(strength / critical, 0.5, 2) / 2)
        slenderness = 25 / (0.35 * math.pi * diameter) * np.sqrt(strength / modulus)
        middle = 0.5 + (crookedness * (slenderness - 0.2) + 0.8) / (2 * slenderness**2)
        overall = middle - np.sqrt(np.maximum(middle**2 - slenderness**-2, 0))
        return np.minimum(local, overall) * strength * math.pi * diameter * wall - load

    inputs = N([10, 2.1e5, 650, 0.54, 0.49], [2, 1.05e4, 32.5, 0.0864, 0.049])
    return below(inputs, margin, 0, 1).model


def top_event(cuts, chances):
    """The probability that every fault of some cut set occurs, by inclusion and exclusion."""
    groups = (g for size in range(1, len(cuts) + 1) for g in itertools.combinations(cuts, size))
    return math.fsum(
        -((-1) ** len(group)) * math.prod(chances[i] for i in set().union(*group))
        for group in groups
    )


def fault_tree(cuts, chances, scoring):
    """Scored by the time of failure, by the fewest faults still missing, or as yes or no."""
    chances, truth = np.asarray(chances), top_event(cuts, chances)
    cuts = [list(cut) for cut in cuts]

    def time(x):
        return np.min([x[:, cut].max(axis=1) for cut in cuts], axis=0)

    def missing(x):
        return np.min([len(cut) - total(x[:, cut]) for cut in cuts], axis=0)

    if scoring == "lifetimes":
        return below(stats.expon(scale=-1 / np.log1p(-chances)), time, 1, truth)
    if scoring == "counts":
        return below(stats.bernoulli(chances), missing, 0, truth)
    return above(stats.bernoulli(chances), lambda x: missing(x) == 0, 1, truth)


def dodecahedron(chance, truth):
    """Whether failed edges cut two opposite corners apart, in its generalised Petersen form."""
    ring = np.arange(10)
    ends = np.hstack(
        [[ring, (ring + 1) % 10], [ring, ring + 10], [ring + 10, (ring + 2) % 10 + 10]]
    )
    touches = np.eye(20, dtype=np.float32)[ends].sum(axis=0)

    def cut_apart(failed):
        reached, works = np.eye(1, 20, dtype=np.float32).repeat(len(failed), 0), failed == 0
        while True:
            more = (((reached @ touches.T > 0) & works) @ touches + reached > 0).astype(np.float32)
            if (more == reached).all():
                return reached[:, 5] == 0
            reached = more

    return above([stats.bernoulli(chance)] * 30, cut_apart, 1, truth)


def hidden_triple(x):
    return total(x[:, 3:]) / math.sqrt(57) + 50 * (x[:, :3].min(axis=1) > Z.isf(1e-3))


def gaussian_defaults(x):
    return total(math.sqrt(0.2) * x[:, :1] + math.sqrt(0.8) * x[:, 1:] < Z.ppf(0.01))


def student_defaults(x):
    """Bassamboo, Juneja and Zeevi's portfolio under a t copula."""
    latent = 0.25 * x[:, 1:2] + 3 * math.sqrt(1 - 0.25**2) * x[:, 2:]
    return total(latent > 0.5 * math.sqrt(250) * np.sqrt(x[:, :1] / 12))


def claims(x):
    return total(x[:, 1:] * (np.arange(60) < x[:, :1]))


def youn_choi(k, a, b):
    """One of three margins of Youn and Choi's design, whose parameters are the inputs' means."""
    margins = (
        lambda x: x[0] ** 2 * x[1] / 20 - 1,
        lambda x: (x[0] + x[1] - 5) ** 2 / 30 + (x[0] - x[1] - 12) ** 2 / 120 - 1,
        lambda x: 80 / (x[0] ** 2 + 8 * x[1] + 5) - 1,
    )
    return [N(a, 0.3), N(b, 0.3)], margins[k]


_TRUSS = [lognormal(2.1e11, 2.1e10)] * 2 + [lognormal(2e-3, 2e-4), lognormal(1e-3, 1e-4)]
_TRUSS += [gumbel(5e4, 7.5e3)] * 6
_MASSES = [1.5, 0.01, 1, 0.01, 0.05, 0.02, 100, 27.5], [0.1, 0.1, 0.2, 0.2, 0.4, 0.5, 0.1, 0.1]
_THREE_AND_FOUR = [range(3), range(3, 7)]
_SIXTEEN = [(0, 1, 2), (2, 3, 4), (5, 6, 7, 8), (8, 9, 10, 11), (12, 13, 14, 15), (0, 7, 13)]

STRUCTURES = {
    "truss": above(_TRUSS, truss_deflection, 0.14, 3.326e-5),
    "truss, two modes": below(_TRUSS, truss_margins, 0, 4.822e-6),
    "oscillator": below(
        N([1, 1, 0.1, 0.5, 0.6, 1], [0.05, 0.1, 0.01, 0.05, 0.1, 0.2]), oscillator, 0, 9.124e-6
    ),
    "two masses": below(
        [lognormal(mean, mean * share) for mean, share in zip(*_MASSES, strict=True)],
        two_masses,
        0,
        3.757e-7,
    ),
    "Rastrigin": above([Z] * 2, lambda x: total(x**2 - 5 * np.cos(2 * np.pi * x)), 10, 7.301e-2),
    "diffusion": below([Z] * 100, diffusion(), 0, 1.147e-5),
    "metaball": below([Z] * 2, metaball, 0, 1.127e-5),
    "piecewise in 20": below(
        [Z] * 20,
        lambda x: rp110(x.reshape(-1, 2, 10).sum(axis=2) / math.sqrt(10)),
        0,
        Z.sf(4) + Z.sf(5) * Z.cdf(4),
    ),
}
RISKS = {
    "3 + 4 lifetimes": fault_tree(_THREE_AND_FOUR, [1e-4] * 3 + [1e-3] * 4, "lifetimes"),
    "3 + 4 counts": fault_tree(_THREE_AND_FOUR, [1e-3] * 3 + [5e-3] * 4, "counts"),
    "tree of 16": fault_tree(_SIXTEEN, [1e-3, 2e-3, 5e-4, 1e-3, 1e-3] + [6e-3] * 11, "yes or no"),
    "dodecahedron 1e-3": dodecahedron(1e-3, 2.0060e-9),
    "dodecahedron 1e-6": dodecahedron(1e-6, 2.0000e-18),
    "triple in 60": above([Z] * 60, hidden_triple, 6, 1e-9 + Z.sf(6)),
    "Gaussian credit": above([Z] * 251, gaussian_defaults, 100, 1.8635e-6),
    "t credit": above([stats.chi2(12)] + [Z] * 251, student_defaults, 63, 1.07012e-5),
    "claims": above([stats.poisson(10)] + [stats.lognorm(1)] * 60, claims, 200, 9.762e-7),
    "Golay": above(
        [N(0, 0.3)] * 23, lambda x: total(x < -1), 4, stats.binom(23, Z.sf(1 / 0.3)).sf(3)
    ),
}
