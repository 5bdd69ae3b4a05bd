"""The error that 10,000 evaluations buy, beside each of OpenTURNS's methods."""

import argparse
import itertools

import numpy as np

from benchmarks.calibration import trial
from benchmarks.peer import CROSS_ENTROPY, NAIS, SUBSET, in_turn, ours, theirs
from benchmarks.reference import CASES

BUDGET = 10_000
PROBLEMS = ("linear", "bridge A", "four-branch")
METHODS = (SUBSET, CROSS_ENTROPY, NAIS)


def at_the_budget(name, method, seeds):
    """The peer sets its own number of levels, so size them by a trial and scale what is left."""
    truth = CASES[name].log_truth
    [trial] = in_turn([theirs(name, method, 2000)], truth, 2)
    if trial.squared_error > 0.9:
        return "fails"
    per_level = round(2000 * BUDGET / trial.evaluations / 100) * 100
    [result] = in_turn([theirs(name, method, per_level)], truth, seeds)
    return f"{(result.squared_error * result.evaluations / BUDGET) ** 0.5:.1%}"


def smaller_budgets(seeds):
    """Budgets with no room for a run that validates the proposal."""
    print("| Problem | Evaluations | Error | Covered | Warned |\n" + "|---" * 5 + "|")
    for name, budget in itertools.product((*PROBLEMS, "series"), (2000, 4000)):
        runs = [trial(name, {"max_evaluations": budget}, seed) for seed in range(seeds)]
        covered, off, warned, _, error = np.array(runs, dtype=float)[:, :5].T
        real = np.sqrt(np.mean(np.expm1(off * error) ** 2))
        print(f"| {name} | {budget:,} | {real:.1%} | {covered.mean():.0%} | {warned.mean():.0%} |")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--peer-seeds", type=int, default=100)
    given = parser.parse_args(arguments)
    print("| Problem | distrare | " + " | ".join(METHODS) + " |\n" + "|---" * 5 + "|")
    for name in PROBLEMS:
        case = CASES[name]
        [mine] = in_turn([ours(case, max_evaluations=BUDGET)], case.log_truth, given.seeds)
        peers = " | ".join(at_the_budget(name, method, given.peer_seeds) for method in METHODS)
        print(f"| {name} | {mine.squared_error**0.5:.1%} | {peers} |", flush=True)
    print()
    smaller_budgets(given.seeds)


if __name__ == "__main__":
    main()
