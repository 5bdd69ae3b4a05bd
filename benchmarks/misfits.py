"""Slow scores on a budget: the real error of every problem, here and at the first release.

A problem stops at a few seeds once its error is under a third of the release's. The others get all.
"""

import argparse

import numpy as np

from benchmarks.kept import kept
from benchmarks.quick import FIRST_RELEASE, ROOT, Version, checked_out

FEW, SETTLED = 4, 1 / 3


def rms(misses):
    return np.sqrt(np.mean(np.square(misses), axis=-1))


def compare(versions, name, budget, seeds):
    """Both versions' real errors, seed by seed."""

    def pair(*arguments):
        return [job.result() for job in [each.call("slow_miss", *arguments) for each in versions]]

    rows = []
    for seed in seeds:
        rows.append(kept(pair, name, budget, seed))
        ours, theirs = np.transpose(rows)
        if len(rows) >= FEW and rms(ours) < SETTLED * min(rms(theirs), 2 * np.median(abs(theirs))):
            break
    return ours, theirs


def ratio_interval(ours, theirs):
    """The bootstrap's 95% interval for our error over theirs."""
    picks = np.random.default_rng(0).integers(len(ours), size=(2, 2000, len(ours)))
    return np.quantile(rms(ours[picks[0]]) / rms(theirs[picks[1]]), [0.025, 0.975])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="default: every problem")
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--max-evaluations", type=int, nargs="+", default=[2000, 10_000])
    given = parser.parse_args()
    print(f"| Problem | Calls | Seeds | Error | At {FIRST_RELEASE} | Ratio |\n" + "|---" * 6 + "|")
    with checked_out(FIRST_RELEASE) as other, Version(ROOT.resolve()) as a, Version(other) as b:
        for budget in given.max_evaluations:
            for name in given.names or a.call("slow_names").result():
                ours, theirs = compare([a, b], name, budget, range(100, 100 + given.seeds))
                low, high = ratio_interval(ours, theirs)
                print(
                    f"| {name} | {budget:,} | {len(ours)} | {rms(ours):.1%} | {rms(theirs):.1%} "
                    f"| {low:.2f} to {high:.2f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
