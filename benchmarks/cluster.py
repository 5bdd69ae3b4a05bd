"""Scaling on Ray: two workers against one, busy actors, and the coordinator's memory and cost.

These are wall-clock figures, so run them on a quiet machine. They take under four minutes.
"""

import copy
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from scipy import stats

import distrare as dr
from distrare.runtime.cluster.embedded import embedded
from distrare.runtime.coordinator import Coordinator
from distrare.runtime.launch import run_of
from distrare.runtime.worker import Worker
from distrare.verbs.options import planned
from examples.bridge_grid import model as GRID

JOB_SECONDS = 60
ACTORS = 16
SLEEP = 0.02
ON_GRID = {"above": 6, "method": "splitting", "rng": 1}


@dataclass
class Moment:
    seconds: float
    evaluations: int
    workers: int
    cpu: float
    memory: int


def watched(model, each=lambda status: None, **options):
    """Run on the cluster; give the result, the seconds taken, and the coordinator along the way."""
    began, moments = time.monotonic(), []
    others = set(coordinators())
    run = dr.submit(dr.estimate, model, name="benchmark", **options)
    [coordinator] = set(coordinators()) - others
    while (status := run.status()).state == "running":
        each(status)
        try:
            used = sum(coordinator.cpu_times()[:2]), coordinator.memory_info().rss
        except psutil.NoSuchProcess:
            break
        moments.append(Moment(time.monotonic() - began, status.evaluations, status.workers, *used))
        time.sleep(0.2)
    return run.result(), time.monotonic() - began, moments


def coordinators():
    for process in psutil.Process().children(recursive=True):
        try:
            if "DistrareCoordinator" in " ".join(process.cmdline()):
                yield process
        except psutil.Error:
            continue


def typical_block(model, **options):
    """The evaluations and seconds of the kind of block that does most of a run, in this process."""
    blocks = []

    class Timed(Worker):
        def run(self, block, poll):
            began = time.perf_counter()
            outcome = super().run(block, poll)
            blocks.append((outcome[1].evaluations, time.perf_counter() - began))
            return outcome

    problem, method, checked = planned(dr.estimate, [model], options)
    Coordinator(run_of(problem, method, checked, None)).run(Timed(problem, checked.entropy))
    blocks.sort()
    totals = np.cumsum([evaluations for evaluations, _ in blocks])
    return blocks[np.searchsorted(totals, totals[-1] / 2)]


def scaling(evaluations, seconds):
    budget = int(JOB_SECONDS * evaluations / seconds)
    print(f"| Workers, {budget:,} evaluations of the 3x10 grid | Whole call | Speed-up ", end="")
    print("| After the actors' start | Speed-up |\n|---|---|---|---|---|")
    times = {}
    for workers in (1, 2):
        _, whole, moments = watched(GRID, **ON_GRID, max_evaluations=budget, workers=workers)
        working = whole - max(moment.seconds for moment in moments if not moment.evaluations)
        times[workers] = whole, working
        print(f"| {workers} | {whole:.1f} s | {times[1][0] / whole:.2f} ", end="")
        print(f"| {working:.1f} s | {times[1][1] / working:.2f} |")


def plain_job(_):
    dr.estimate(GRID, **ON_GRID, max_evaluations=100_000)
    began = time.monotonic()
    dr.estimate(GRID, **ON_GRID, max_evaluations=3_000_000)
    return time.monotonic() - began


def machine_limit():
    """What two cores give this job when nothing is shared and nothing is coordinated."""
    with ProcessPoolExecutor(2) as pool:
        alone, together = (np.mean([*pool.map(plain_job, range(count))]) for count in (1, 2))
    print(f"Two separate processes do {2 * alone / together:.2f} times the work of one.\n")


def busy():
    with tempfile.TemporaryDirectory() as folder:
        gate = Path(folder, "open")

        def score(x):
            while not gate.exists():
                time.sleep(0.01)
            time.sleep(SLEEP)
            return x.sum()

        def open_when_all_are_ready(status):
            if status.workers == ACTORS and not gate.exists():
                gate.write_text(str(time.monotonic()))

        model = dr.Model(stats.norm(np.zeros(4)), score, vectorized=False)
        options = {"above": 9, "max_evaluations": 30_000, "rng": 1, "workers": ACTORS}
        result, _, moments = watched(model, open_when_all_are_ready, **options)
        seconds = time.monotonic() - float(gate.read_text())
    share = result.evaluations * SLEEP / (ACTORS * seconds)
    print("| Actors, a score that sleeps 20 ms | Evaluations | Time | Busy |\n|---|---|---|---|")
    print(f"| {ACTORS} | {result.evaluations:,} | {seconds:.1f} s | {share:.1%} |")
    return cost_between(next(moment for moment in moments if moment.evaluations), moments[-2])


def cost_between(first, last):
    """The coordinator's CPU seconds for an evaluation, with all its threads and calls."""
    return (last.cpu - first.cpu) / (last.evaluations - first.evaluations)


def memory():
    model = dr.Model(stats.norm(np.zeros(4)), lambda x: x.sum(axis=1))
    print("| Samples | Coordinator's peak memory |\n|---|---|")
    for samples in (10**6, 10**8):
        options = {"above": 6, "method": "monte-carlo", "max_evaluations": samples, "workers": 2}
        moments = watched(model, **options)[2]
        print(f"| {samples:,} | {max(moment.memory for moment in moments) / 2**20:.0f} MiB |")


def cost_of_evaluation(model, **options):
    """The coordinator's cost in a run of blocks too quick to let it idle."""
    moments = watched(model, **options, max_time=7, workers=2)[2]
    return cost_between(moments[-16], moments[-2])


def costs(grid_seconds):
    """Small populations cost the coordinator as much as large ones: a summary has one size."""
    small, grid = ON_GRID | {"method": dr.Splitting(population=150)}, copy.copy(GRID)
    grid.block_size = 80
    block = typical_block(grid, **small, rel_error=0.05)[0] * cost_of_evaluation(grid, **small)
    single = dr.Model(stats.norm(np.zeros(4)), np.sum, vectorized=False)
    sample = cost_of_evaluation(single, above=4, method="monte-carlo", rng=1)
    return [
        ("A block of populations of the 3x10 grid", grid_seconds, block),
        ("An evaluation of a 20 ms simulator, in full batches", SLEEP, sample),
    ]


def saturation(rows):
    print("| Work | On a worker | In the coordinator | Saturates at |\n|---|---|---|---|")
    for name, seconds, cost in rows:
        print(f"| {name} | {seconds * 1e3:.0f} ms | {cost * 1e6:.0f} µs ", end="")
        print(f"| {seconds / cost:,.0f} workers |")


def main():
    warnings.simplefilter("ignore", RuntimeWarning)
    evaluations, seconds = typical_block(GRID, **ON_GRID, rel_error=0.03)
    machine_limit()
    with embedded(2, 1):
        scaling(evaluations, seconds)
        print()
        memory()
        rows = costs(seconds)
    print()
    with embedded(ACTORS, 1):
        cost = busy()
    print()
    rows.append(("The same on the 16 actors, about a block a call", SLEEP, cost))
    rows.append(("An evaluation of a 1 s simulator, at that cost", 1.0, cost))
    saturation(rows)


if __name__ == "__main__":
    main()
