"""Gradients, queues and designs: accuracy, coverage, and evaluations against finite differences.

Name any of ``reference``, ``table``, ``coverage`` and ``frugality`` to run only those.
"""

import math
import sys
import time
from functools import partial

import numpy as np
from scipy import optimize, stats

import distrare as dr
from benchmarks import systems
from benchmarks.reference import total

NEAR = 0.02  # how close to the optimum finite differences must come
PENALTIES = {0.8: 19.44, 0.7: 383.1, 0.6: 1e4, 0.5: 5e5, 0.4: 5.5e7, 0.3: 2.3e10}


def _gradient(measure, at, exact):
    result = dr.sensitivity(measure, at, rel_error=0.01, rng=1)
    return [*result.gradient.values()], [*result.gradient_error.values()], exact


def _tail(process, level, kind, exact):
    result = dr.estimate(process, above=level, kind=kind, rel_error=0.02, rng=1)
    return [result.probability], [result.probability * result.relative_error], [exact]


def _optimum(arguments, x, fun):
    result = dr.design(**arguments, rng=1)
    errors = [result.errors[name] for name in x]
    return [*result.x.values(), result.fun], [*errors, result.fun_error], [*x.values(), fun]


def reference():
    bridge = dr.Probability(systems.bridge_of, above=6)
    stock = dr.problems.base_stock(stats.expon(), 1.25)
    rows = {
        "bridge B gradient": partial(_gradient, bridge, systems.BRIDGE_AT, systems.BRIDGE_GRADIENT),
        "wait gradient (7.12)": partial(
            _gradient, dr.Expectation(systems.mm1), {"rate": 2}, [-0.75]
        ),
        "support (15.2)": partial(
            _gradient, dr.Expectation(systems.uniform_loss), {"theta": 3}, [1]
        ),
        "tandem A": partial(_tail, systems.tandem(0.2, 0.3, 0.5, 0.1), 20, "overflow", 3.26941e-4),
        "tandem B": partial(_tail, systems.tandem(0.1, 0.7, 0.2, 0.2), 20, "overflow", 2.38963e-8),
        "shortfall": partial(_tail, stock, 50, "steady-state", 5.42242e-9),
    } | {name: partial(_optimum, *case) for name, case in systems.DESIGNS.items()}
    print("| Problem | Estimate | Exact | Worst miss, in errors | CPU s |\n|---|---|---|---|---|")
    for name, run in rows.items():
        began = time.process_time()
        found, errors, exact = map(np.array, run())
        shown = [", ".join(f"{value:.5g}" for value in values) for values in (found, exact)]
        miss, seconds = np.abs((found - exact) / errors).max(), time.process_time() - began
        print(f"| {name} | {shown[0]} | {shown[1]} | {miss:.1f} | {seconds:.1f} |", flush=True)


def table():
    """Rubinstein 1997, table 5: every optimum from one simulation of each measure, at load 0.8."""
    sojourn, crowded = (
        dr.sensitivity(measure, {"rate": 1.25}, max_evaluations=60_000, rng=1)
        for measure in (systems.SOJOURN, systems.CROWDED)
    )
    print("| Load | Estimated rate | Exact | Miss |\n|---|---|---|---|")
    for load, penalty in PENALTIES.items():
        exact = systems.best_rate(lambda v: 1 / (v - 1), lambda v: v**-20, penalty)
        found = systems.best_rate(
            lambda v: sojourn.surface(rate=v), lambda v: crowded.surface(rate=v), penalty
        )
        print(f"| {load} | {found:.3f} | {exact:.3f} | {found / exact - 1:+.2%} |", flush=True)


def coverage(seeds=100):
    risk = dr.Probability(systems.exponential_sum, above=30)
    wait, queue = dr.Expectation(systems.mm1), systems.mm1(2)
    slowest = systems.DESIGNS["slowest server"][0]
    rows = {
        "gradient of a rare probability": (
            lambda rng: dr.sensitivity(risk, {"rate": 1}, rng=rng).interval("rate"),
            -30 * stats.gamma(10).pdf(30),
        ),
        "gradient of a mean wait": (
            lambda rng: dr.sensitivity(wait, {"rate": 2}, rng=rng).interval("rate"),
            -0.75,
        ),
        "steady-state tail": (
            lambda rng: dr.estimate(queue, above=20, rng=rng).interval(),
            math.exp(-20) / 2,
        ),
        "optimum": (lambda rng: dr.design(**slowest, rng=rng).interval("rate"), 2.81838),
    }
    print("| 95% interval for | Covered |\n|---|---|")
    for name, (interval, exact) in rows.items():
        covered = sum(low <= exact <= high for low, high in map(interval, range(seeds)))
        print(f"| {name} | {covered} of {seeds} |", flush=True)


def frugality():
    """Ten exponential delays whose means cost their inverses, with a total over 30 below 1e-9."""
    names, best = [f"mean{i}" for i in range(10)], 30 / stats.gamma(10).isf(1e-9)

    def system(**means):
        return dr.Model(stats.expon(scale=list(means.values())), total)

    result = dr.design(
        lambda **known: sum(1 / known[name] for name in names),
        measures={"late": dr.Probability(system, above=30)},
        bounds=dict.fromkeys(names, (0.4, 1.6)),
        limits={"late": (None, 1e-9)},
        rng=1,
    )
    spent = []

    def margin(means):
        model = system(**dict(zip(names, means, strict=True)))
        estimate = dr.estimate(model, above=30, rel_error=0.01, rng=1)
        spent.append(estimate.evaluations)
        return (math.log(1e-9) - estimate.log_probability) / 10

    def stop_when_near(means):
        if np.abs(means / best - 1).max() < NEAR:
            raise StopIteration

    # Forward differences with one seed throughout, stopped by knowing the answer: both favour it.
    peer = optimize.minimize(
        lambda means: (1 / means).sum(),
        np.ones(10),
        jac=lambda means: -(means**-2),
        method="SLSQP",
        bounds=[(0.4, 1.6)] * 10,
        constraints={"type": "ineq", "fun": margin},
        callback=stop_when_near,
        options={"eps": 0.03, "ftol": 1e-3, "maxiter": 12},
    )
    print("| Method | Evaluations | Worst parameter off by |\n|---|---|---|")
    for name, count, x in (
        ("design", result.evaluations, np.array([*result.x.values()])),
        (f"finite differences, {len(spent)} estimates", sum(spent), peer.x),
    ):
        print(f"| {name} | {count:,} | {np.abs(x / best - 1).max():.2%} |")
    print(f"\nRatio of evaluations: {sum(spent) / result.evaluations:.0f}")


def main():
    for part in (reference, table, coverage, frugality):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
            print()


if __name__ == "__main__":
    main()
