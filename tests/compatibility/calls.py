"""The calls behind the stored runs.

``python -m tests.compatibility.calls FOLDER`` stores those that no release has yet.
"""

import contextlib
import math
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import stats

import distrare as dr
from distrare.runtime.coordinator import Coordinator, Stopped

RUNS = Path(__file__).with_name("runs")
VERBS = ("count", "design", "estimate", "maximize", "minimize", "quantile", "sensitivity")


def total(x):
    return x.sum(axis=1)


def system(rate):
    return dr.Model([stats.expon(scale=1 / rate)] * 2, total)


def excess(mean):
    return dr.Model(stats.norm(mean), lambda x: np.maximum(x[:, 0] - 4, 0))


def pairs(x):
    """It is 1 where both inputs of any of three pairs are large."""
    return 1.0 * (x.reshape(3, 2).min(axis=1).max() > 1.9)


def far_walk(p):
    """It is at k or above with the probability ``(p / (1 - p)) ** k``."""
    return dr.Process(
        stats.bernoulli(p),
        lambda s, x: np.maximum(s + 2 * x[:, 0] - 1, 0),
        score=lambda s: s + 1e8 * (s >= 8),
    )


def interval(*name):
    return lambda result: result.interval(*name, confidence=0.9999)


def optimum(result):
    return result.fun - 1e-9, result.fun + 1e-9


def roughly(result):
    return result.fun - 1e-2, result.fun


def call(verb, *arguments, **fixed):
    return lambda **options: verb(*arguments, **fixed | options)


LAW, BITS, RISK = stats.gamma(2), dr.Model(dr.Bits(10), total), dr.Probability(system, above=9)
SMALL = {"max_evaluations": 6000}
DESIGN = {
    "measures": {"risk": RISK},
    "bounds": {"rate": (0.5, 3)},
    "limits": {"risk": (None, 1e-4)},
}
QUEUE = dr.Process(
    {"service": stats.expon(scale=0.5), "gap": stats.expon()},
    lambda wait, service, gap: np.maximum(wait + service - gap, 0),
)
COPULA = dr.Model([stats.norm()] * 2, total, copula=dr.GaussianCopula([[1, 0.5], [0.5, 1]]))
SLOW = dr.Model([stats.expon()] * 2, sum, vectorized=False)
NARROW = dr.Model([stats.expon()] * 2, total, block_size=16)
FEW = dr.Model(dr.Bits(6), total)
BOWL = dr.Model(dr.Box([-5, -5], [5, 5]), lambda x: total((x - [1, 2]) ** 2))

OUTPUTS = dr.Model(dict.fromkeys("ab", stats.expon()), lambda a, b: {"a": a, "b": b})
SLOW_RISK = dr.Probability(
    lambda rate: dr.Model(system(rate).inputs, sum, vectorized=False), above=9
)
WALK = dr.Simulator(
    lambda rng: (1, 0),
    lambda state, rng: (state[0] + (1 if rng.random() < 1 / 3 else -1), state[1] + 1),
    lambda state: state[0],
    lambda state: state[0] == 0,
)
SLOW_FAULT = dr.Model([stats.expon(), stats.bernoulli(0.5)], sum, vectorized=False)
SLOW_MEAN = dr.Expectation(lambda mean: dr.Model([stats.norm(mean)] * 2, sum, vectorized=False))
SLOW_PAIRS = dr.Model([stats.norm()] * 6, pairs, vectorized=False)
SLOW_OUTPUTS = dr.Model(OUTPUTS.inputs, OUTPUTS.score, vectorized=False)
SLOW_BOWL = dr.Model(BOWL.inputs, lambda x: ((x - [1, 2]) ** 2).sum(), vectorized=False)
FAILING = dr.Model(
    [stats.expon()] * 2, lambda x: np.where(x[:, 0] > 12, np.nan, total(x)), on_error="event"
)
NOISY = dr.Model(
    stats.norm(), lambda x, rng: x[0] + rng.normal(0, 0.1), vectorized=False, noisy=True
)
VOTE = dr.Model([stats.bernoulli(1e-2)] * 12, lambda x: 1.0 * (total(x) >= 4))

# For each stored run: the call, the interval around its answer, and the exact answer.
CALLS = {
    "estimate": (call(dr.estimate, system(1), above=9, **SMALL), interval(), LAW.sf(9)),
    "quantile": (
        call(dr.quantile, system(1), 1e-3, method="cross-entropy", **SMALL),
        interval(),
        LAW.isf(1e-3),
    ),
    "count": (call(dr.count, BITS, above=9, **SMALL), interval(), 11),
    "minimize": (call(dr.minimize, BITS), optimum, 0),
    "maximize": (call(dr.maximize, BITS, method="cross-entropy"), optimum, 10),
    "sensitivity": (
        call(dr.sensitivity, RISK, at={"rate": 1.0}),
        interval("rate"),
        -9 * LAW.pdf(9),
    ),
    "design": (call(dr.design, lambda rate: rate, **DESIGN), interval("rate"), LAW.isf(1e-4) / 9),
    "process": (call(dr.estimate, QUEUE, above=10), interval(), math.exp(-10) / 2),
    "copula": (call(dr.estimate, COPULA, above=6, **SMALL), interval(), stats.norm.sf(6 / 3**0.5)),
    "slow": (call(dr.estimate, SLOW, above=12, max_evaluations=2000), interval(), LAW.sf(12)),
    "box": (call(dr.minimize, BOWL), optimum, 0),
    "splitting": (
        call(dr.estimate, system(1), above=9, method="splitting", max_evaluations=60_000),
        interval(),
        LAW.sf(9),
    ),
    "monte-carlo": (
        call(dr.estimate, system(1), above=4, method="monte-carlo"),
        interval(),
        LAW.sf(4),
    ),
    "small-blocks": (
        call(dr.estimate, NARROW, above=6, method="splitting", max_evaluations=20_000),
        interval(),
        LAW.sf(6),
    ),
    "approximation": (
        call(dr.design, lambda rate: rate, **DESIGN, method="stochastic-approximation"),
        interval("rate"),
        LAW.isf(1e-4) / 9,
    ),
    "deterministic": (call(dr.maximize, FEW, method="deterministic-cross-entropy"), optimum, 6),
    "expect": (call(dr.expect, system(1), above=9, max_evaluations=40_000), interval(), 10.1),
    "expect-process": (call(dr.expect, QUEUE), interval(), 0.5),
    "expect-simulator": (call(dr.expect, WALK, of=lambda s: s[1], rel_error=0.1), interval(), 3),
    "expect-surrogate": (call(dr.expect, SLOW, above=9), interval(), 10.1),
    "expectation": (
        call(dr.sensitivity, dr.Expectation(excess), at={"mean": 0.0}),
        interval("mean"),
        stats.norm.sf(4),
    ),
    "expectation-process": (
        call(dr.sensitivity, dr.Expectation(far_walk), at={"p": 0.1}, rel_error=0.2),
        interval("p"),
        ((9 / 8) ** 2 + 8e8 / 9**7) / 0.9**2,
    ),
    "surrogate": (call(dr.estimate, SLOW, above=12, method="surrogate"), interval(), LAW.sf(12)),
    "surrogate-sensitivity": (
        call(dr.sensitivity, SLOW_RISK, at={"rate": 1.0}, method="surrogate"),
        interval("rate"),
        -9 * LAW.pdf(9),
    ),
    "surrogate-design": (
        call(dr.design, lambda rate: rate, **DESIGN | {"measures": {"risk": SLOW_RISK}}),
        interval("rate"),
        LAW.isf(1e-4) / 9,
    ),
    "outputs": (
        call(dr.estimate, OUTPUTS, above={"a": 9, "b": 10}, max_evaluations=40_000),
        interval(),
        math.exp(-9) + math.exp(-10),
    ),
    "paths": (
        call(dr.estimate, QUEUE, above=6, method="splitting"),
        interval(),
        math.exp(-6) / 2,
    ),
    "simulator": (call(dr.estimate, WALK, above=6, rel_error=0.1), interval(), 1 / 63),
    "arrangements": (
        call(dr.count, dr.Model(dr.Bits(20), total), above=19, rel_error=0.005),
        interval(),
        21,
    ),
    "failed-calls": (
        call(dr.estimate, FAILING, above=9, max_evaluations=40_000),
        interval(),
        LAW.sf(9),
    ),
    "faults": (call(dr.estimate, VOTE, above=1), interval(), stats.binom(12, 1e-2).sf(3)),
    "noisy": (
        call(dr.estimate, NOISY, above=3, max_evaluations=2000),
        interval(),
        stats.norm.sf(3 / 1.01**0.5),
    ),
    "quantile-auto": (call(dr.quantile, system(1), 1e-4), interval(), LAW.isf(1e-4)),
    "quantile-process": (call(dr.quantile, QUEUE, 1e-4), interval(), math.log(5e3)),
    "quantile-surrogate": (call(dr.quantile, SLOW, 1e-4), interval(), LAW.isf(1e-4)),
    "slow-box": (call(dr.minimize, SLOW_BOWL, max_evaluations=1500), roughly, 0),
    "slow-expect": (
        call(dr.expect, SLOW_FAULT, of=lambda x: x[1], above=6, max_evaluations=4000),
        interval(),
        math.e / (1 + math.e),
    ),
    "slow-expectation": (
        call(dr.sensitivity, SLOW_MEAN, at={"mean": 1.0}, max_evaluations=4000),
        interval("mean"),
        2,
    ),
    "slow-outputs": (
        call(dr.estimate, SLOW_OUTPUTS, above={"a": 9, "b": 10}),
        interval(),
        math.exp(-9) + math.exp(-10),
    ),
    "slow-splitting": (
        call(dr.estimate, SLOW, above=7, method="splitting", max_evaluations=3000),
        interval(),
        LAW.sf(7),
    ),
    "surrogate-given-up": (
        call(dr.estimate, SLOW_PAIRS, above=1, max_evaluations=4000),
        interval(),
        1 - (1 - stats.norm.sf(1.9) ** 2) ** 3,
    ),
}


@contextlib.contextmanager
def stopping_after(evaluations):
    """Stop a run, as a signal would, at its first checkpoint past so many evaluations."""
    commit = Coordinator._commit

    def stopping(coordinator):
        coordinator.stopping |= coordinator.evaluations >= evaluations
        commit(coordinator)

    with mock.patch.object(Coordinator, "_commit", stopping), contextlib.suppress(Stopped):
        yield


def store(release):
    warnings.simplefilter("ignore", RuntimeWarning)
    for name, (run, _, _) in CALLS.items():
        if not any(RUNS.glob(f"*/{name}")):
            folder = RUNS / release / name
            spent = run(rng=0, out=folder / "finished").evaluations
            with stopping_after(spent // 2):
                run(rng=0, out=folder / "half")


if __name__ == "__main__":
    store(sys.argv[1])
