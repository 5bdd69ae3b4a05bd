"""Slow scores of real size: the calls that they take, beside OpenTURNS, and our own work."""

import argparse
import math
import resource
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import distrare as dr
from benchmarks.kept import kept
from benchmarks.large_models import (
    MEMBER,
    SUPPLIER,
    Slope,
    bouc_wen,
    comparator,
    history,
    member,
    read_swing,
)
from benchmarks.reference import Case, Z, below
from benchmarks.slow import timed


def knock_in(z):
    """A down-and-in call on a stock at 100, with a barrier of 65 and a strike of 110."""
    logs = np.cumsum(0.03 / 250 + 0.2 / math.sqrt(250) * z, axis=1)
    payoff = math.exp(-0.05) * np.maximum(100 * np.exp(logs[:, -1]) - 110, 0)
    return np.where(logs.min(axis=1) <= math.log(0.65), payoff, 0.0)


KNOCK_IN = dr.Model([Z] * 250, knock_in), 2.773e-6  # by convolving densities on a grid


def margin(inputs, score, truth, **options):
    inputs = [Z] * inputs if isinstance(inputs, int) else inputs
    return below(inputs, score, 0, truth, vectorized=False, **options)


def oscillator():
    model = dr.Model([Z] * 500, lambda z: {"x": history(z)}, vectorized=False)
    return Case(model, {"above": {"x": 5}, "below": {"x": -5}}, math.log(3.148e-5))


def backwards(slope, z):
    return -slope.with_gradient(z)[1]


# The slopes' answers and the linear oscillator's are from importance sampling, to 1%. Bouc-Wen's is
# from plain Monte Carlo, to 2%. The others are from quadrature or convolution.
SLOPE, BOUC_WEN = 2.318e-5, 5.315e-4
LARGE = {
    "slope of 100": (lambda: margin(100, Slope(100), 2.174e-5), 0.1),
    "slope of 400": (lambda: margin(400, Slope(400), SLOPE), 0.1),
    "comparator of 130": (lambda: margin(130, comparator(130), Z.sf(5.5)), 0.1),
    "comparator of 500": (lambda: margin(500, comparator(500), Z.sf(5.5)), 0.1),
    "column of 35": (lambda: margin(35, read_swing, 2.089e-8), 0.1),
    "column of 259": (lambda: margin(259, read_swing, 2.697e-8), 0.1),
    "slope of 400, gradients": (
        lambda: margin(400, Slope(400).with_gradient, SLOPE, gradient=True),
        0.1,
    ),
    "slope of 400, coarse model": (
        lambda: margin(400, Slope(400), SLOPE, approximate=Slope(100, 8)),
        0.05,
    ),
    "Bouc-Wen, coarse model": (
        lambda: margin(500, bouc_wen, BOUC_WEN, approximate=partial(bouc_wen, merged=2)),
        0.05,
    ),
    "linear oscillator's history": (oscillator, 0.1),
    "member, supplier": (lambda: margin(MEMBER | {"supplier": SUPPLIER}, member, 7.5738e-6), 0.05),
    "member, noise": (lambda: margin(MEMBER, member, 2.3547e-6, noisy=True), 0.05),
}
OTHERS = {
    "slope of 400, useless model": (
        lambda: margin(400, Slope(400), SLOPE, approximate=comparator(400)),
        0.1,
    ),
    "slope of 400, wrong sign": (
        lambda: margin(400, (slope := Slope(400)), SLOPE, gradient=partial(backwards, slope)),
        0.1,
    ),
    "Bouc-Wen": (lambda: margin(500, bouc_wen, BOUC_WEN), 0.1),
}
PROBLEMS = LARGE | OTHERS


def trial(name, seed):
    make, error = PROBLEMS[name]
    case, rng = make(), [seed, zlib.crc32(name.encode())]
    result, seconds, rounds = timed(partial(case.estimate, rel_error=error, rng=rng))
    low, high = result.log_interval()
    counts = low <= case.log_truth <= high, bool(result.warnings), result.method != "surrogate"
    misses = result.log_probability - case.log_truth, case.errors_off(result)
    rough = result.details.get("approximate evaluations", 0)
    return *counts, *misses, result.evaluations, rounds, seconds, rough


def table(names, seeds, pool):
    print("| Problem | To | Calls | Rounds | Covered | Warned | Sampled | Mean miss ", end="")
    print("| Scatter | CPU s | Coarse evaluations |\n" + "|---" * 11 + "|")
    every = []
    for name, job in [(name, pool.map(partial(kept, trial, name), seeds)) for name in names]:
        every.append(runs := np.array([*job], float))
        covered, warned, sampled = runs[:, :3].sum(axis=0).astype(int)
        calls, rounds, seconds, rough = np.median(runs[:, 5:], axis=0)
        print(
            f"| {name} | {PROBLEMS[name][1]:.0%} | {calls:,.0f} | {rounds:.0f} | {covered} "
            f"| {warned} | {sampled} | {runs[:, 3].mean():+.1%} | {runs[:, 3].std(ddof=1):.1%} "
            f"| {seconds:.0f} | {f'{rough:,.0f}' if rough else ''} |",
            flush=True,
        )
    covered, warned, _, _, off = np.concatenate(every)[:, :5].T
    print(
        f"\nOf {len(off)} runs, {covered.sum():.0f} covered and {warned.sum():.0f} warned. The "
        f"worst miss with no warning was {np.abs(off[warned == 0]).max(initial=0):.1f} errors."
    )


def own_cost(inputs, calls):
    """On a margin whose own time is negligible, and that takes many slopes."""
    weights = 1 / np.arange(1, inputs + 1)
    case = margin(inputs, lambda z: 6 - abs(weights @ z) - 0.03 * z[1] * z[2], 1)
    seconds = timed(partial(case.estimate, max_evaluations=calls, method="surrogate", rng=0))[1]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*LARGE], help="problems; others; or cost")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=1000, help="earlier ones were for tuning")
    given = parser.parse_args(arguments)
    if given.names == ["cost"]:
        for inputs in (1000, 10_000):
            with ProcessPoolExecutor(1) as pool:
                seconds, memory = pool.submit(own_cost, inputs, 2000).result()
            print(f"{inputs:,} inputs: {seconds:.0f} s of CPU, {memory:,.0f} MiB at the peak")
        return
    with ProcessPoolExecutor() as pool:
        seeds = range(given.first_seed, given.first_seed + given.seeds)
        table([*OTHERS] if given.names == ["others"] else given.names, seeds, pool)


if __name__ == "__main__":
    main()
