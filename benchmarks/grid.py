"""The main job: the 3x10 bridge grid with compiled chains."""

import argparse
import subprocess
import sys
import time

import numpy as np

import distrare as dr
from benchmarks.peer import SUBSET, in_turn, ours, theirs
from benchmarks.reference import CASES, RATES_3X10

NAME = "grid 3x10"
PEAK_MEMORY = """
import re, sys
import distrare as dr
from examples.bridge_grid import model
dr.estimate(model, above=6, rel_error=float(sys.argv[1]), rng=0)
# The figure from getrusage would start at that of the parent process.
print(int(re.search("VmHWM:[^0-9]*([0-9]+)", open("/proc/self/status").read())[1]) / 1024)
"""


def nanoseconds(action, count):
    action()
    times = []
    for _ in range(200):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return np.median(times) / count * 1e9


def peak_megabytes(rel_error):
    command = [sys.executable, "-c", PEAK_MEMORY, str(rel_error)]
    return float(subprocess.run(command, check=True, capture_output=True, text=True).stdout)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = parser.parse_args(arguments).seeds
    model, rng = dr.problems.bridge_grid(RATES_3X10), np.random.default_rng(0)
    result = dr.estimate(model, above=6, max_evaluations=2_800_000, rng=0)
    runs = [ours(CASES[NAME], model, max_evaluations=2_800_000), theirs(NAME, SUBSET, 10_000)]
    mine, peer = in_turn(runs, CASES[NAME].log_truth, seeds)
    x, bound = np.resize(result.samples, (1000, 150)), dr.Bound(6.0, True)
    update = nanoseconds(lambda: model.move(x, bound, rng), x.size)
    draw = nanoseconds(lambda: rng.standard_exponential(out=x), x.size)
    print("| Measure | distrare | Peer | Peer over distrare |\n|---|---|---|---|")
    print(f"| Reported error at 2.8 million evaluations | {result.relative_error:.4f} | | |")
    print(f"| Real error over {seeds} seeds | {mine.squared_error**0.5:.4f} ", end="")
    print(f"| {peer.squared_error**0.5:.3f} | |")
    print(f"| CPU seconds | {mine.seconds:.1f} | {peer.seconds:.1f} | |")
    print(f"| Squared error times CPU seconds | {mine.cost:.1e} | {peer.cost:.1e} ", end="")
    print(f"| {peer.cost / mine.cost:.0f} |")
    print(f"| ns for a Gibbs update, and NumPy's exponential | {update:.1f} | {draw:.1f} ", end="")
    print(f"| {draw / update:.2f} |", flush=True)
    for rel_error in (0.01, 0.003):
        print(f"| Peak MB at {rel_error:.1%} | {peak_megabytes(rel_error):.0f} | | |", flush=True)


if __name__ == "__main__":
    main()
