"""Slow simulators: the calls that an answer takes, and how many must come one after another."""

import argparse
import logging
import math
import resource
import time
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import numpy as np

import distrare as dr
from benchmarks.applications import youn_choi
from benchmarks.kept import kept
from benchmarks.reference import Z, above, total
from benchmarks.series import SERIES
from benchmarks.trials import SLOW, one_at_a_time
from distrare.methods.worker import Worker

SETS = {
    "default": ["beam", "truss", "oscillator", "four-branch", "RP8", "RP22"],
    "harder": ["diffusion", "Rastrigin", "linear", "bridge A", "exponential sum"],
    "all": list(SLOW),
}
OPTIMUM = {"a": 3.4539, "b": 3.2750}


def rounds_of(call):
    """Its result; and for each round that made calls, how many each of its blocks made."""
    rounds, plain = [], Worker.map

    def watched(worker, blocks, poll):
        rounds.append(own := [])
        for summary, usage in plain(worker, blocks, poll):
            own += [len(usage.calls)] * bool(usage.calls)
            yield summary, usage

    with mock.patch.object(Worker, "map", watched):
        return call(), [*filter(None, rounds)]


def timed(call):
    """Its result, its CPU time, and the calls on its longest path with endless workers."""
    warnings.simplefilter("ignore", RuntimeWarning)
    logging.getLogger("distrare").setLevel(logging.ERROR)
    start = time.process_time()
    result, rounds = rounds_of(call)
    return result, time.process_time() - start, sum(map(max, rounds))


def trial(name, budget, seed):
    case = one_at_a_time(SERIES[name](seed) if name in SERIES else SLOW[name])
    rng = [seed, zlib.crc32(name.encode())]  # or problems would share their luck
    result, seconds, depth = timed(partial(case.estimate, max_evaluations=budget, rng=rng))
    low, high = result.log_interval()
    miss = np.nan_to_num(result.probability) / math.exp(max(case.log_truth, -700)) - 1
    off = case.errors_off(result) if result.relative_error else math.inf
    return (
        low <= case.log_truth <= high,
        off,
        bool(result.warnings),
        miss,
        result.evaluations,
        depth,
        seconds,
    )


def estimates(names, budget, seeds, pool):
    print("| Problem | Median calls | One after another | Real error | Covered | Warned | CPU s |")
    print("|---" * 7 + "|")
    every = []
    jobs = [(name, pool.map(partial(kept, trial, name, budget), seeds)) for name in names]
    for name, job in jobs:
        every.append(runs := np.array([*job], dtype=float))
        covered, _, warned, miss = runs[:, :4].T
        calls, depth, seconds = np.median(runs[:, 4:], axis=0)
        print(
            f"| {name} | {calls:,.0f} | {depth:.0f} | {np.sqrt(np.mean(miss**2)):.1%} "
            f"| {covered.mean():.0%} | {warned.mean():.0%} | {seconds:.1f} |",
            flush=True,
        )
    covered, off, warned = np.concatenate(every)[:, :3].T
    print(
        f"\nOf {len(covered):,} runs, {covered.mean():.1%} covered, "
        f"{covered[warned == 0].mean():.1%} of those with no warning; {warned.mean():.0%} warned, "
        f"and {(~(abs(off) <= 5) & (warned == 0)).sum()} missed by over 5 errors without a warning."
    )


def _system(k, a, b):
    return dr.Model(*youn_choi(k, a, b), vectorized=False)


def design(seed):
    measures = {f"p{k}": dr.Probability(partial(_system, k), below=0) for k in range(3)}
    options = {
        "bounds": dict.fromkeys("ab", (0, 10)),
        "limits": dict.fromkeys(measures, (None, Z.sf(3))),
    }
    result, seconds, _ = timed(
        partial(dr.design, lambda a, b: a + b, measures=measures, **options, rng=seed)
    )
    miss = max(abs(result.x[name] / value - 1) for name, value in OPTIMUM.items())
    return result.evaluations, miss, bool(result.warnings), seconds


def own_cost(budget):
    """On a curved margin in 20 inputs, whose own time is negligible."""
    case = one_at_a_time(
        above(
            [Z] * 20,
            lambda x: (
                total(x) + 0.3 * np.sin(total(x[:, :7])) + 0.05 * total(x[:, ::2] * x[:, 1::2])
            ),
            20,
            1,
        )
    )
    seconds = timed(partial(case.estimate, max_evaluations=budget, method="surrogate", rng=0))[1]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", default=["default"], help="problems or sets; design; cost"
    )
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument(
        "--first-seed", type=int, default=100, help="earlier ones served for tuning"
    )
    parser.add_argument("--max-evaluations", type=int)
    parser.add_argument("--processes", type=int)
    given = parser.parse_args(arguments)
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    with ProcessPoolExecutor(given.processes) as pool:
        if given.names == ["design"]:
            calls, miss, warned, seconds = np.transpose([*pool.map(partial(kept, design), seeds)])
            print(
                f"Of {len(calls)} designs, {warned.sum():.0f} warned. They took "
                f"{np.median(calls):,.0f} calls in the median and at most "
                f"{calls.max():,.0f}, missed by at most {miss.max():.2%}, and took "
                f"{np.median(seconds):.0f} s of CPU in the median."
            )
        elif given.names == ["cost"]:
            for budget in (1000, 4000):
                seconds, memory = pool.submit(own_cost, budget).result()
                print(f"{budget:,} calls: {seconds:.1f} s of CPU, {memory:.0f} MiB at the peak")
        else:
            names = [name for word in given.names for name in SETS.get(word, [word])]
            estimates(names, given.max_evaluations, seeds, pool)


if __name__ == "__main__":
    main()
