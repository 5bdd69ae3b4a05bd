"""Slow scores of hundreds of inputs: do the intervals cover, and is their width the scatter's?"""

import argparse
import math
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numba
import numpy as np

import distrare as dr
from benchmarks.kept import kept
from benchmarks.reference import Z, below


@numba.njit(cache=True)
def bouc_wen(noise):
    """The margin of a hysteretic oscillator's peak displacement, under ramped white noise."""
    step, frequency = 0.02, 2 * math.pi
    displacement = velocity = hysteresis = peak = 0.0
    for k in range(len(noise)):
        ground = 4 * min(k * step / 2, 1.0) * noise[k]
        restoring = frequency**2 * (0.1 * displacement + 0.9 * hysteresis)
        velocity -= step * (ground + 0.1 * frequency * velocity + restoring)
        yielding = (abs(velocity) * hysteresis + velocity * abs(hysteresis)) / 0.08
        hysteresis += step * (velocity - yielding)
        displacement += step * velocity
        peak = max(peak, abs(displacement))
    return 0.5 - peak


@numba.njit(cache=True)
def read_swing(shifts):
    """The margin of a memory column: a cell's current, less the others' leakage and an offset."""
    access, driver = max(1 - 0.075 * shifts[0], 1e-3), max(1 - 0.06 * shifts[1], 1e-3)
    current = 1 / (0.6 * access**-1.3 + 0.4 * driver**-1.3)
    leakage = 3e-4 * (np.exp(-1.1 * shifts[3:]) - math.exp(1.1**2 / 2)).sum()
    return current - leakage - 0.09 * shifts[2] - 0.38


def knock_in(z):
    """A down-and-in call on a stock at 100, with a barrier of 65 and a strike of 110."""
    logs = np.cumsum(0.03 / 250 + 0.2 / math.sqrt(250) * z, axis=1)
    payoff = math.exp(-0.05) * np.maximum(100 * np.exp(logs[:, -1]) - 110, 0)
    return np.where(logs.min(axis=1) <= math.log(0.65), payoff, 0.0)


KNOCK_IN = dr.Model([Z] * 250, knock_in), 2.773e-6  # by convolving densities on a grid
# The oscillator's answer is from plain Monte Carlo to 2%, and the column's from a convolution.
LARGE = {
    "Bouc-Wen": below([Z] * 500, bouc_wen, 0, 5.315e-4, vectorized=False),
    "column of 259": below([Z] * 259, read_swing, 0, 2.697e-8, vectorized=False),
}


def trial(name, method, seed):
    warnings.simplefilter("ignore", RuntimeWarning)
    case, rng = LARGE[name], [seed, zlib.crc32(name.encode())]
    result = case.estimate(method=method, rel_error=0.1, rng=rng)
    low, high = result.log_interval()
    miss, split = result.log_probability - case.log_truth, result.method == "splitting"
    covered, warned = low <= case.log_truth <= high, bool(result.warnings)
    return covered, warned, split, miss, result.relative_error, result.evaluations


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*LARGE])
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=1000, help="earlier ones were for tuning")
    given = parser.parse_args(arguments)
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    print(
        "| Problem | Covered | Warned | By splitting | Mean miss | Scatter | Stated error ", end=""
    )
    print("| Median calls |\n" + "|---" * 8 + "|")
    with ProcessPoolExecutor() as pool:
        for name in given.names:
            runs = np.array([*pool.map(partial(kept, trial, name, given.method), seeds)], float)
            covered, warned, split = runs[:, :3].sum(axis=0).astype(int)
            miss, error, calls = runs[:, 3:].T
            print(
                f"| {name} | {covered} of {len(runs)} | {warned} | {split} | {miss.mean():+.1%} "
                f"| {miss.std():.1%} | {np.sqrt(np.mean(error**2)):.1%} "
                f"| {np.median(calls):,.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
