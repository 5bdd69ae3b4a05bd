"""The calls behind the stored runs. Add a set with ``python -m tests.compatibility.calls NAME``."""

import contextlib
import sys
from pathlib import Path

from scipy import stats

import distrare as dr

RUNS = Path(__file__).with_name("runs")


def total(x):
    return x.sum(axis=1)


def calls(score):
    """For each verb: the call, where its answer is, and the exact answer."""

    def system(rate):
        return dr.Model([stats.expon(scale=1 / rate)] * 2, score)

    law, bits, risk = stats.gamma(2), dr.Model(dr.Bits(10), score), dr.Probability(system, above=9)
    small = {"max_evaluations": 6000}
    design = {"measures": {"risk": risk}, "bounds": {"rate": (0.5, 3)}}
    return {
        "estimate": (
            lambda **o: dr.estimate(system(1), above=9, **small, **o),
            lambda result: result.interval(confidence=0.9999),
            law.sf(9),
        ),
        "quantile": (
            lambda **o: dr.quantile(system(1), 1e-3, method="cross-entropy", **small, **o),
            lambda result: result.interval(confidence=0.9999),
            law.isf(1e-3),
        ),
        "count": (
            lambda **o: dr.count(bits, above=9, **small, **o),
            lambda result: result.interval(confidence=0.9999),
            11,
        ),
        "minimize": (lambda **o: dr.minimize(bits, **o), lambda result: [result.fun] * 2, 0),
        "maximize": (
            lambda **o: dr.maximize(bits, method="cross-entropy", **o),
            lambda result: [result.fun] * 2,
            10,
        ),
        "sensitivity": (
            lambda **o: dr.sensitivity(risk, at={"rate": 1.0}, **o),
            lambda result: result.interval("rate", confidence=0.9999),
            -9 * law.pdf(9),
        ),
        "design": (
            lambda **o: dr.design(lambda rate: rate, **design, limits={"risk": (None, 1e-4)}, **o),
            lambda result: result.interval("rate", confidence=0.9999),
            law.isf(1e-4) / 9,
        ),
    }


def failing_after(evaluations):
    def score(x):
        nonlocal evaluations
        evaluations -= len(x)
        if evaluations < 0:
            raise OSError("The simulator went away.")
        return total(x)

    return score


def store(release):
    for verb, (call, _, _) in calls(total).items():
        spent = call(rng=0, out=RUNS / release / verb / "finished").evaluations
        with contextlib.suppress(dr.ScoreError):
            calls(failing_after(spent // 2))[verb][0](rng=0, out=RUNS / release / verb / "half")


if __name__ == "__main__":
    store(sys.argv[1])
