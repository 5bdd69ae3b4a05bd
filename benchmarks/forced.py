"""Forced cross-entropy on the bridge grids: is it right or warned, and does screening work?"""

import argparse
import warnings

import numpy as np

import distrare as dr
from benchmarks.reference import CASES, RATES_2X2, RATES_3X10

BUDGET = 500_000


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args(arguments).seeds)
    warnings.simplefilter("ignore", RuntimeWarning)
    print("| Problem | Screening | Within 4 errors | Warned | Neither | Bottlenecks found |")
    print("|---" * 6 + "|")
    for name, rates, screening in [
        ("grid 3x10", RATES_3X10, None),
        ("grid 3x10", RATES_3X10, 0.1),
        ("grid 2x2", RATES_2X2, 0.1),
    ]:
        case, method = CASES[name], dr.CrossEntropy(screening=screening)
        results = [case.estimate(method=method, max_evaluations=BUDGET, rng=s) for s in seeds]
        right = np.array([abs(case.errors_off(result)) < 4 for result in results])
        warned = np.array([bool(result.warnings) for result in results])
        slow = np.flatnonzero(rates == 1).tolist()
        found = sum(result.details.get("bottlenecks") == slow for result in results)
        cells = [name, screening or "off", right.sum(), warned.sum(), (~right & ~warned).sum()]
        print("|", " | ".join(map(str, [*cells, found if screening else ""])), "|", flush=True)


if __name__ == "__main__":
    main()
