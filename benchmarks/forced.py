"""Forced cross-entropy where it is hard: is it right or warned, and does screening work?"""

import argparse
import warnings

import numpy as np

import distrare as dr
from benchmarks.reference import CASES, RATES_2X2, RATES_3X10

BUDGET = 500_000
RATES = {"grid 3x10": RATES_3X10, "grid 2x2": RATES_2X2}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = range(parser.parse_args(arguments).seeds)
    warnings.simplefilter("ignore", RuntimeWarning)
    print("| Problem | Setting | Median error | Within 4 errors | Warned | Neither ", end="")
    print("| Bottlenecks found |\n" + "|---" * 7 + "|")
    for name, setting in [
        ("grid 3x10", {}),
        ("grid 3x10", {"screening": 0.1}),
        ("grid 2x2", {"screening": 0.1}),
        ("two tails", {"family": "normal"}),
        ("RP110", {"family": "normal"}),
    ]:
        case, method = CASES[name], dr.CrossEntropy(**setting)
        results = [case.estimate(method=method, max_evaluations=BUDGET, rng=s) for s in seeds]
        right = np.array([abs(case.errors_off(result)) < 4 for result in results])
        warned = np.array([bool(result.warnings) for result in results])
        found = ""
        if "screening" in setting:
            slow = np.flatnonzero(RATES[name] == 1).tolist()
            found = sum(result.details.get("bottlenecks") == slow for result in results)
        shown = ", ".join(f"`{key}={value!r}`" for key, value in setting.items()) or "Default"
        error = f"{np.median([result.relative_error for result in results]):.1%}"
        cells = [name, shown, error, right.sum(), warned.sum(), (~right & ~warned).sum(), found]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
