"""Systems of many parts: calibration, cost beside two simple peers, and growth with the parts.

DISTRARE_DATA names a folder whose ``trees`` has the public fault trees.
"""

import argparse
import functools
import math
import os
import resource
import time
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numba
import numpy as np
from scipy import stats

import distrare as dr
from benchmarks.kept import kept
from benchmarks.trees import tree
from examples import power_system
from examples.surface_code import DATA_NOISE, memory

# Tanner's (155, 64) code: three rows of five circulants, shifted by 5^i 2^j modulo 31.
CHECKS = np.array(
    [31 * np.arange(5) + (k + 5**i * 2 ** np.arange(5)) % 31 for i in range(3) for k in range(31)]
)
DEVIATION = 1 / math.sqrt(2 * 64 / 155 * 10**0.8)  # at 8 dB


@numba.njit(cache=True, fastmath=True)
def min_sum(noise):
    """How far the weakest bit is on the wrong side, after four rounds of the min-sum decoder."""
    margins, sent, heard = np.empty(len(noise)), np.empty(CHECKS.shape), np.empty(5)
    for i in range(len(noise)):
        channel, sent[:] = 1 + DEVIATION * noise[i], 0
        totals = channel
        for _ in range(4):
            before, totals = totals, channel.copy()
            for check in range(len(CHECKS)):
                weakest, runner_up, odd = 1e9, 1e9, False
                for k in range(5):
                    heard[k] = before[CHECKS[check, k]] - sent[check, k]
                    runner_up = min(runner_up, max(weakest, abs(heard[k])))
                    weakest, odd = min(weakest, abs(heard[k])), odd != (heard[k] < 0)
                for k in range(5):
                    size = weakest if abs(heard[k]) > weakest else runner_up
                    sent[check, k] = -size if odd != (heard[k] < 0) else size
                    totals[CHECKS[check, k]] += sent[check, k]
        margins[i] = -totals.min()
    return margins


def capacity():
    sizes = power_system.CAPACITY
    return dr.Model(stats.bernoulli(power_system.UNIT_OUT), lambda out: (1 - out) @ sizes)


FAILS = {"above": 1}
# The model, its event, its probability, and the relative error of that. Those of the trees but the
# last are from decision diagrams, and the others with an error from long independent runs.
SYSTEMS = {
    "das9204": (partial(tree, "das9204"), FAILS, 2.16942e-11, 0),
    "baobab1": (partial(tree, "baobab1"), FAILS, 1.2823e-6, 0),
    "isp9607": (partial(tree, "isp9607"), FAILS, 9.4951e-7, 0),
    "das9209": (partial(tree, "das9209"), FAILS, 1.058e-13, 0),
    "CEA9601": (partial(tree, "CEA9601"), FAILS, 2.38155e-6, 0),
    "edf9206": (partial(tree, "edf9206"), FAILS, 8.615e-12, 0),
    "jbd9601 at 1e-8": (partial(tree, "jbd9601", 1e-8), FAILS, 1.110e-6, 0),
    "nus9601": (partial(tree, "nus9601"), FAILS, 1.0e-5, 0.03),
    "capacity under 1,000": (capacity, {"below": 999.5}, 3.62861e-13, 0),
    "surface code 9": (partial(memory, 9, 1e-3, DATA_NOISE), FAILS, 9.36e-12, 0.025),
    "surface code 11": (partial(memory, 11, 1e-3, DATA_NOISE), FAILS, 8.87e-14, 0.04),
    "circuit noise 5": (partial(memory, 5, 1e-4), FAILS, 1.70e-7, 0.02),
    "circuit noise 7": (partial(memory, 7, 5e-4), FAILS, 1.37e-6, 0.03),
    "LDPC": (lambda: dr.Model([stats.norm()] * 155, min_sum), {"above": 0}, 4.4e-9, 0.04),
    "composite power system": (
        lambda: power_system.model,
        {"above": 0.01, "rel_error": 0.1},
        1.316e-6,
        0,
    ),
}


@functools.cache
def built(name):
    """With its kernels compiled."""
    warnings.simplefilter("ignore", RuntimeWarning)
    make, event, *_ = SYSTEMS[name]
    model = make()
    dr.estimate(model, **event, max_evaluations=150_000 if model.vectorized else 500, rng=0)
    return model


def timed(function, *arguments, **keywords):
    start = time.process_time()
    return function(*arguments, **keywords), time.process_time() - start


def trial(name, seed):
    (_, event, truth, doubt), rng = SYSTEMS[name], [seed, zlib.crc32(name.encode())]
    result, seconds = timed(dr.estimate, built(name), **event, rng=rng)
    error, miss = result.relative_error, result.log_probability - math.log(truth)
    reach = math.hypot(result.log_interval()[1] - result.log_probability, 1.96 * doubt)
    off = abs(miss) / math.hypot(error, doubt)
    return abs(miss) <= reach, bool(result.warnings), off, miss, error, result.evaluations, seconds


def calibration(names, seeds):
    print("| System | Inputs | Covered | Warned | Worst miss, in errors | Mean miss ", end="")
    print("| Median error | Median evaluations | Median CPU s | Longest |\n" + "|---" * 10 + "|")
    with ProcessPoolExecutor() as pool:
        for name in names:
            runs = np.array([*pool.map(partial(kept, trial, name), seeds)], float)
            covered, warned, off, miss, error, evaluations, seconds = runs.T
            print(
                f"| {name} | {SYSTEMS[name][0]().dimension:,} | {covered.sum():.0f} of {len(runs)} "
                f"| {warned.sum():.0f} | {off.max():.1f} | {miss.mean():+.1%} "
                f"| {np.median(error):.1%} | {np.median(evaluations):,.0f} "
                f"| {np.median(seconds):.1f} | {seconds.max():.1f} |",
                flush=True,
            )


def plain(model, count, rng):
    """Plain Monte Carlo in NumPy."""
    chances, size = np.array(model.inputs.args[0]), 1024
    blocks = (rng.random((size, len(chances))) < chances for _ in range(count // size))
    return sum(int(model.score(block).sum()) for block in blocks)


def stratified(model, count, rng):
    """The squared relative error of so many draws, stratified by the number of faults.

    A first quarter measures each stratum's rate, and the rest are shared out by Neyman's rule.
    """
    chances = model.inputs.args[0]
    odds, numbers = chances / (1 - chances), np.arange(1, 13)
    masses = stats.poisson_binom(chances).pmf(numbers)

    def rate(number, size):
        failed = []
        for _ in range(size // 1024 + 1):
            faults = np.sort(rng.choice(len(odds), (1024, number), p=odds / odds.sum()))
            faults = faults[(np.diff(faults) > 0).all(axis=1)]
            x = np.zeros((len(faults), len(odds)), np.uint8)
            np.put_along_axis(x, faults, 1, axis=1)
            failed.append(model.score(x))
        return np.concatenate(failed).mean()

    first = np.array([rate(number, count // 4 // len(numbers)) for number in numbers])
    # A stratum with no failure yet is taken to have a fifth of the rate of the next.
    for k in reversed(range(len(first) - 1)):
        first[k] = first[k] or first[k + 1] / 5 * (numbers[k] >= 4)
    sizes = (0.75 * count * (shares := masses * np.sqrt(first)) / shares.sum()).astype(int) + 1
    rates = np.array([rate(number, size) for number, size in zip(numbers, sizes, strict=True)])
    return (masses**2 * rates * (1 - rates) / sizes).sum() / (masses @ rates) ** 2


def peers(seeds):
    rng = np.random.default_rng(seeds[0])
    print("| System | Peer | Its squared error times CPU, over ours | Its µs a sample | Ours |")
    print("|---" * 5 + "|")
    for name, peer, count in (("nus9601", plain, 2**20), ("circuit noise 7", stratified, 2**22)):
        *_, error, evaluations, seconds = np.array([trial(name, seed) for seed in seeds], float).T
        peer(built(name), 4096 if peer is plain else 2**18, rng)
        value, theirs = timed(peer, built(name), count, rng)
        variance = 1 / (count * SYSTEMS[name][2]) if peer is plain else value
        print(
            f"| {name} | {peer.__name__} | {variance * theirs / np.mean(error**2 * seconds):,.1f} "
            f"| {1e6 * theirs / count:.1f} | {1e6 * seconds.sum() / evaluations.sum():.1f} |",
            flush=True,
        )


def vote(parts):
    """Any six faults of so many parts, whose chances all differ and add up to 0.15."""
    warnings.simplefilter("ignore", RuntimeWarning)
    chances = np.linspace(0.1, 0.2, parts) / parts
    model = dr.Model(stats.bernoulli(chances), lambda x: x.sum(axis=1) >= 6)
    dr.estimate(model, above=1, max_evaluations=100_000, rng=0)
    result, seconds = timed(dr.estimate, model, above=1, rel_error=0.1, rng=1)
    masses = np.eye(12)[0]
    for chance in chances:
        masses = (1 - chance) * masses + chance * np.append(0, masses[:-1])
    off = (result.log_probability - math.log(masses[6:].sum())) / result.relative_error
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return f"| {parts:,} | {off:+.1f} | {1e6 * seconds / result.evaluations:.1f} | {memory:.0f} |"


def growth():
    print("| Parts | Miss, in errors | µs an evaluation | MiB |\n" + "|---" * 4 + "|")
    for parts in (200, 2000, 20_000):
        with ProcessPoolExecutor(1) as pool:
            print(pool.submit(vote, parts).result(), flush=True)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["calibration", "peers", "growth"])
    parser.add_argument("names", nargs="*", default=[*SYSTEMS])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=1000, help="earlier ones were for tuning")
    given = parser.parse_args(arguments)
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    if given.table == "growth":
        growth()
    elif "DISTRARE_DATA" not in os.environ:
        print("Skipped: set DISTRARE_DATA to the folder that has the trees.")
    elif given.table == "peers":
        peers(seeds)
    else:
        calibration(given.names, seeds)


if __name__ == "__main__":
    main()
