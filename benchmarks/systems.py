"""Systems with parameters, and their exact answers."""

import math

import numpy as np
from scipy import optimize, stats

import distrare as dr
from benchmarks.reference import bridge, total

BRIDGE_AT = dict(zip("abcde", [1, 1, 0.3, 0.2, 0.1], strict=True))
BRIDGE_GRADIENT = [4.621e-5, 4.674e-5, 1.149e-6, 4.665e-6, 8.811e-6]
MEMBER_SPREAD = math.hypot(0.1, 0.2)


def exponential_sum(rate):
    return dr.Model([stats.expon(scale=1 / rate)] * 10, total)


def bridge_of(**means):
    return dr.Model(stats.expon(scale=list(means.values())), bridge)


def member(area):
    """It fails with the probability norm.sf(log(0.3 * area) / MEMBER_SPREAD)."""
    inputs = {"strength": stats.lognorm(0.1, scale=300), "load": stats.lognorm(0.2, scale=1000)}
    return dr.Model(inputs, lambda strength, load: area * strength - load)


def uniform_loss(theta):
    """Spall's example 15.2."""
    return dr.Model(stats.uniform(0, theta), lambda v: (1 - v[:, 0]) ** 2)


def response(chance, beta):
    """Spall's example 15.5."""
    return dr.Model(stats.bernoulli(chance), lambda v: beta**2 + (1 - chance) * (beta - v[:, 0]))


def mm1(rate, score="wait"):
    return dr.problems.single_queue(stats.expon(), stats.expon(scale=1 / rate), score=score)


def tandem(arrival, first, second, leaving):
    return dr.problems.queueing_network(arrival, [first, second], [[0, 1 - leaving], [0, 0]])


CROWDED = dr.Probability(lambda rate: dr.problems.queueing_network(1, rate), above=20)
SOJOURN = dr.Expectation(lambda rate: mm1(rate, "sojourn"))


def queue_cost(rate, sojourn, crowded, penalty=5e5):
    """Rubinstein 1997, equation 4.1."""
    return sojourn**0.25 + penalty * crowded + 5 * rate


def best_rate(sojourn, crowded, penalty):
    """The rate of least cost, given the two measures as functions of it."""
    return optimize.minimize_scalar(
        lambda v: np.log(queue_cost(v, sojourn(v), crowded(v), penalty)),
        bounds=(1.2, 4),
        options={"xatol": 1e-3},
    ).x


def _design(objective, measures, bounds, limits=None):
    return {"objective": objective, "measures": measures, "bounds": bounds, "limits": limits}


# The arguments of each design, its optimum and its least value.
DESIGNS = {
    "shortest path (7.8)": (
        _design(
            lambda u, length: 3.1 - length + 0.1 * u,
            {"length": dr.Expectation(lambda u: bridge_of(a=1, b=2, c=u, d=4, e=5))},
            {"u": (1, 4)},
        ),
        {"u": 1.3517},
        0.05193,
    ),
    "response (15.5)": (
        _design(lambda q: q, {"q": dr.Expectation(response)}, {"chance": (0, 1), "beta": (-1, 1)}),
        {"chance": 1 / 3, "beta": -1 / 3},
        -1 / 3,
    ),
    "queue cost (4.1)": (
        _design(queue_cost, {"sojourn": SOJOURN, "crowded": CROWDED}, {"rate": (1.25, 5)}),
        {"rate": 2.0004},
        11.4768,
    ),
    "slowest server": (
        _design(lambda rate: rate, {"p": CROWDED}, {"rate": (1, 5)}, {"p": (None, 1e-9)}),
        {"rate": 2.81838},
        2.81838,
    ),
    "least stock": (
        _design(
            lambda stock: stock,
            {
                "p": dr.Probability(
                    lambda stock: dr.problems.base_stock(stats.expon(), 1.25, stock=stock), above=0
                )
            },
            {"stock": (10, 200)},
            {"p": (None, 1e-9)},
        ),
        {"stock": 54.552},
        54.552,
    ),
    "member": (
        _design(
            lambda area: area,
            {"p": dr.Probability(member, below=0)},
            {"area": (1, 100)},
            {"p": (None, 1e-6)},
        ),
        {"area": (_AREA := math.exp(stats.norm.isf(1e-6) * MEMBER_SPREAD) / 0.3)},
        _AREA,
    ),
}
