"""The gate for every change: calibration, speed and frugality, beside an earlier commit.

The two versions run the same seeded calls at the same time, on two cores in turn. The exit
status is 1 if the intervals do not cover, or if a cost has risen by more than its noise.
"""

import argparse
import contextlib
import io
import math
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
FIRST_RELEASE, RELEASE = "c47369d", "c97693e"
COVERAGE = (0.93, 0.97)
CHANCE = 0.005  # of failing a cost that has not changed
CLOCK = 1.03  # the same work differs by about this much from one run to the next


class Version:
    """A process that imports distrare from one tree, and the problems from this one."""

    def __init__(self, tree):
        context = multiprocessing.get_context("spawn")
        self.pool = ProcessPoolExecutor(1, context, _import_from, (str(tree),))

    def call(self, name, *arguments):
        """A future for a function of `benchmarks.trials`."""
        return self.pool.submit(_call, name, *arguments)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.pool.shutdown(cancel_futures=True)


def _import_from(tree):
    sys.path.insert(0, tree)
    import distrare

    sys.path.remove(tree)
    if Path(distrare.__file__).parent.parent != Path(tree):
        raise ImportError(f"distrare came from {distrare.__file__}, not from {tree}.")


def _call(name, *arguments):
    from benchmarks import trials

    return getattr(trials, name)(*arguments)


def measured(versions, section, seeds):
    """For each of a section's jobs, an array of version by seed by field."""
    rows, halves = {}, (range(seeds // 2), range(seeds // 2, seeds))
    for job in versions[0].call("jobs", section).result():
        parts = []
        for turn, half in enumerate(halves):  # one core may be a third slower, so they swap
            asked = [
                version.call("run", section, job, half, turn + i)
                for i, version in enumerate(versions)
            ]
            parts.append(np.reshape([answer.result() for answer in asked], (2, len(half), 7)))
        rows[job] = np.concatenate(parts, axis=1, dtype=float)
    return rows


def cost_ratio(runs, measure):
    """This tree's cost over the other's in the geometric mean, and the ends of its noise."""

    def log_ratios(seeds):
        costs = np.array([measure(rows[:, seeds]) for rows in runs.values()])
        return np.log(costs[:, 0] / costs[:, 1])

    count, rng = next(iter(runs.values())).shape[1], np.random.default_rng(0)
    again = [log_ratios(rng.integers(count, size=count)).mean() for _ in range(2000)]
    return np.exp([log_ratios(slice(None)).mean(), *np.quantile(again, [CHANCE, 1 - CHANCE])])


def _cost(error, work):
    """Squared error times work, from these fields."""
    return lambda rows: (rows[..., error] ** 2).mean(axis=1) * rows[..., work].mean(axis=1)


COVERED, OFF, WARNED, REPORTED, REAL, EVALUATIONS, SECONDS = range(7)
# Each section's seeds and costs. Reported errors are steadier than real ones, and calibration
# shows that they are honest; on a small budget only the real ones will do.
SECTIONS = {
    "calibration": (
        36,
        {"evaluations": _cost(REPORTED, EVALUATIONS), "CPU": _cost(REPORTED, SECONDS)},
    ),
    "speed": (20, {"CPU": _cost(REPORTED, SECONDS)}),
    "frugality": (100, {"evaluations": _cost(REAL, EVALUATIONS)}),
    "other verbs": (10, {"CPU": lambda rows: rows[..., SECONDS].mean(axis=1)}),
}


def gate(versions, scale):
    """Print a row for each check, and return whether all of them hold."""
    passed = True

    def row(label, ours, theirs, holds):
        nonlocal passed
        passed &= bool(holds)
        print(f"| {label} | {ours} | {theirs} | {'yes' if holds else 'NO'} |", flush=True)

    print("| Check | This tree | The other | Holds |\n" + "|---" * 4 + "|")
    for section, (seeds, costs) in SECTIONS.items():
        runs = measured(versions, section, math.ceil(seeds * scale))
        if section == "calibration":
            every = np.concatenate([*runs.values()], axis=1)
            covered = every[..., COVERED].mean(axis=1)
            label = f"Covered, of {every.shape[1]:,} runs on {len(runs)} problems"
            row(
                label,
                *(f"{share:.1%}" for share in covered),
                COVERAGE[0] <= covered[0] <= COVERAGE[1],
            )
            silent = (~(abs(every[..., OFF]) <= 5) & (every[..., WARNED] == 0)).sum(axis=1)
            row("Off by over 5 errors, silently", *silent, silent[0] <= max(silent[1], 1))
        for work, measure in costs.items():
            ratio, low, high = cost_ratio(runs, measure)
            shown = f"{ratio:.2f} ({low:.2f} to {high:.2f})"
            holds = low <= (CLOCK if work == "CPU" else 1 + 1e-9)
            row(f"{section.capitalize()}: cost in {work}", shown, 1, holds)
    return passed


@contextlib.contextmanager
def checked_out(commit):
    """A folder with the package as it was at a commit."""
    found = subprocess.run(["git", "archive", commit, "distrare"], cwd=ROOT, capture_output=True)
    if found.returncode:
        raise SystemExit(f"Cannot read the commit {commit}: {found.stderr.decode().strip()}")
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(found.stdout)) as tar,
    ):
        tar.extractall(folder, filter="data")
        yield Path(folder).resolve()


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m benchmarks --quick", description=__doc__)
    parser.add_argument("--against", default=RELEASE, help="the commit to compare with")
    parser.add_argument("--scale", type=float, default=1.0, help="times the usual number of seeds")
    given = parser.parse_args(arguments)
    with checked_out(given.against) as other, Version(ROOT.resolve()) as a, Version(other) as b:
        return 0 if gate([a, b], given.scale) else 1
