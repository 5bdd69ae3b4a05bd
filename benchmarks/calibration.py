"""Do the intervals cover the truth as often as they claim? Default settings, many seeds."""

import argparse
import math
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks.applications import RISKS, STRUCTURES
from benchmarks.generated import GENERATORS
from benchmarks.inputs import INPUTS
from benchmarks.kept import kept
from benchmarks.paths import PATHS
from benchmarks.reference import CASES

FIXED = CASES | STRUCTURES | RISKS | PATHS | INPUTS
SETS = {
    "reference": CASES,
    "applications": STRUCTURES | RISKS,
    "generated": GENERATORS,
    "paths": PATHS,
    "inputs": INPUTS,
}


def trial(name, options, seed):
    warnings.simplefilter("ignore", RuntimeWarning)
    case = FIXED[name] if name in FIXED else GENERATORS[name](2 * seed + 1)
    start = time.process_time()
    result = case.estimate(rng=seed, **options)
    low, high = result.log_interval()
    return (
        low <= case.log_truth <= high,
        case.errors_off(result) if result.relative_error else math.inf,
        bool(result.warnings),
        result.method in ("cross-entropy", "switching"),
        result.relative_error,
        result.evaluations,
        time.process_time() - start,
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SETS), help="problems, or sets of them")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--max-evaluations", type=int)
    parser.add_argument("--rel-error", type=float)
    parser.add_argument("--processes", type=int)
    given = parser.parse_args(arguments)
    options = {"method": given.method, "max_evaluations": given.max_evaluations}
    options["rel_error"] = given.rel_error
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    print("| Problem | Covered | Worst miss, in errors | Warned | Importance sampling ", end="")
    print("| Median error | Median evaluations | Median CPU s | Longest |\n" + "|---" * 9 + "|")
    every = []
    with ProcessPoolExecutor(given.processes) as pool:
        for name in (name for word in given.names for name in SETS.get(word, [word])):
            runs = np.array(list(pool.map(partial(kept, trial, name, options), seeds)), dtype=float)
            covered, off, warned, sampled = runs[:, :4].T
            error, evaluations, seconds = np.median(runs[:, 4:], axis=0)
            print(
                f"| {name} | {covered.mean():.0%} | {np.fmax.reduce(abs(off)):.1f} "
                f"| {warned.mean():.0%} | {sampled.mean():.0%} | {error:.1%} "
                f"| {evaluations:,.0f} | {seconds:.2f} | {runs[:, -1].max():.1f} |",
                flush=True,
            )
            every.append(runs)
    covered, off, warned = np.concatenate(every)[:, :3].T
    silent = int((~(abs(off) <= 5) & (warned == 0)).sum())
    print(
        f"\nOf {len(covered):,} runs, {covered.mean():.1%} covered, {warned.mean():.2%} warned, "
        f"and {silent} missed by over 5 errors without a warning."
    )


if __name__ == "__main__":
    main()
