"""The awkward problems' CPU time, beside the first release's on the other core."""

import argparse
import subprocess
import sys

import numpy as np

from benchmarks.quick import FIRST_RELEASE, ROOT, Version, checked_out

PEAK_MEMORY = """
import re, sys
from scipy import stats
import distrare as dr
model = dr.Model([stats.norm()] * 1000, lambda x: x.sum(axis=1))
dr.estimate(model, above=5 * 1000**0.5, rng=int(sys.argv[1]))
print(int(re.search("VmHWM:[^0-9]*([0-9]+)", open("/proc/self/status").read())[1]) / 1024)
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="default: every problem, and then memory")
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    seeds = range(100, 100 + given.seeds)
    beside = f"At {FIRST_RELEASE}"
    print(f"| Problem | CPU s | {beside} | Microseconds an evaluation | {beside} ", end="")
    print("| Times cheaper | Worst miss, in errors |\n" + "|---" * 7 + "|")
    with checked_out(FIRST_RELEASE) as other, Version(ROOT.resolve()) as a, Version(other) as b:
        for name in given.names or a.call("awkward_names").result():
            pairs = ([each.call("awkward", name, seed) for each in (a, b)] for seed in seeds)
            runs = np.array([[job.result() for job in pair] for pair in pairs])
            seconds, evaluations, errors, off = runs.transpose(2, 1, 0)
            times, each = np.median([seconds, 1e6 * seconds / evaluations], axis=2)
            ours, theirs = np.median(seconds * errors**2, axis=1)
            print(
                f"| {name} | {times[0]:.2g} | {times[1]:.3g} | {each[0]:.3g} | {each[1]:.3g} "
                f"| {theirs / ours:.1f} | {abs(off[0]).max():.1f} |",
                flush=True,
            )
    if not given.names:
        commands = ([sys.executable, "-c", PEAK_MEMORY, str(seed)] for seed in seeds)
        peaks = [float(subprocess.check_output(command, text=True)) for command in commands]
        print(
            f"\nLinear in 1,000 peaked at {np.median(peaks):.0f} MiB, and {max(peaks):.0f} at most."
        )


if __name__ == "__main__":
    main()
