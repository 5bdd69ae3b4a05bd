"""Scaling on Ray: two workers against one, busy actors, and the coordinator's memory and cost.

These are wall-clock figures, so run them on a quiet machine. They take about twenty minutes.
Name any of ``scaling``, ``memory``, ``saturation``, ``busy`` and ``sharing`` to run only those.
"""

import copy
import operator
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from scipy import stats

import distrare as dr
from benchmarks import paths
from distrare.methods.protocol import LONGEST_BLOCK, Block, lengthening
from distrare.methods.worker import Worker
from distrare.runtime.cluster import shipping
from distrare.runtime.cluster.dispatch import CALLS_A_SECOND, Dispatcher
from distrare.runtime.cluster.driver import order_for
from distrare.runtime.cluster.embedded import embedded
from distrare.runtime.cluster.pool import Pool
from distrare.runtime.coordinator import Coordinator
from distrare.runtime.launch import run_of
from distrare.verbs.solve import planned
from examples.bridge_grid import model as GRID

JOB_SECONDS = 150
ACTORS = 16
SLEEP = 0.02
ON_GRID = {"above": 6, "method": "splitting", "rng": 1}


@dataclass
class Moment:
    evaluations: int
    cpu: float
    memory: int


def watched(model, each=lambda status: None, **options):
    """Run on the cluster; give the result, and the coordinator along the way."""
    moments, others = [], set(coordinators())
    run = dr.submit(dr.estimate, model, name="benchmark", **options)
    [coordinator] = set(coordinators()) - others
    while (status := run.status()).state == "running":
        each(status)
        try:
            used = sum(coordinator.cpu_times()[:2]), coordinator.memory_info().rss
        except psutil.NoSuchProcess:
            break
        moments.append(Moment(status.evaluations, *used))
        time.sleep(0.2)
    return run.result(), moments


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


def seconds_for(budget, workers=None):
    began = time.monotonic()
    dr.estimate(GRID, **ON_GRID, max_evaluations=budget, workers=workers)
    return time.monotonic() - began


def scaling(budget):
    """Whole calls on a running Ray. One that does next to nothing gives the actors' start."""
    print(f"| Workers, {budget:,} evaluations of the 3x10 grid | Whole call | Speed-up ", end="")
    print("| Without the actors' start | Speed-up |\n|---|---|---|---|---|")
    times = {1: np.zeros(2), 2: np.zeros(2)}
    for workers in (1, 2, 2, 1):  # this order cancels a drift in the machine's speed
        start, whole = (seconds_for(size, workers) for size in (1000, budget))
        times[workers] += whole / 2, (whole - start) / 2
    for workers, seconds in times.items():
        cells = zip(seconds, times[1] / seconds, strict=True)
        print(f"| {workers} |", *(f"{taken:.1f} s | {ratio:.2f} |" for taken, ratio in cells))


def machine_limit(budget):
    """What two cores give this job when nothing is shared and nothing is coordinated."""
    with ProcessPoolExecutor(2) as pool:
        [*pool.map(seconds_for, [100_000] * 2)]
        times = [np.mean([*pool.map(seconds_for, [budget] * count)]) for count in (1, 2) * 3]
    ratio = 2 * sum(times[::2]) / sum(times[1::2])
    print(f"Two separate processes do {ratio:.2f} times the work of one.\n")


def sleeping(name, make, sleep, actors, **options):
    """A row with the share of the time that actors sleep in `make(nap)`, once all are ready."""
    with tempfile.TemporaryDirectory() as folder:
        log, ready = Path(folder, "calls"), []
        log.touch()

        def nap():
            time.sleep(sleep)
            with log.open("a") as file:
                file.write(".")

        def note_when_all_are_ready(status):
            if status.workers == actors and not ready:
                ready.extend([time.monotonic(), log.stat().st_size])

        watched(make(nap), note_when_all_are_ready, **options, rng=1, workers=actors)
        seconds, calls = time.monotonic() - ready[0], log.stat().st_size - ready[1]
    share = calls * sleep / (actors * seconds)
    print(f"| {name} | {actors} | {calls:,} | {seconds:.1f} s | {share:.1%} |", flush=True)


def busy():
    def summing(inputs, nap):
        return dr.Model(inputs, lambda x: nap() or x.sum(), vectorized=False)

    def advancing(nap):
        queue = paths.busy_period()
        return dr.Simulator(
            queue.start, lambda q, rng: nap() or q.advance(rng), queue.score, queue.ends
        )

    normals = [stats.norm()] * 4
    sampled = partial(summing, [*normals, stats.bernoulli(0.5)])  # a coin rules out a surrogate
    options = {"above": 9, "max_evaluations": 30_000}
    # Otherwise all the actors would compile the kernels at once.
    dr.estimate(sampled(lambda: None), **options, rng=1, workers=1)
    print("| What sleeps | Actors | Calls | Time | Busy |\n|---|---|---|---|---|")
    sleeping("A sampled score, 20 ms", sampled, SLEEP, ACTORS, **options)
    sleeping("An advance, 5 ms", advancing, 0.005, 8, above=8, rel_error=0.1)
    sleeping("A surrogate's call, 3 s", partial(summing, normals), 3.0, ACTORS, above=9)


def memory():
    model = dr.Model(stats.norm(np.zeros(4)), lambda x: x.sum(axis=1))
    print("| Samples | Coordinator's peak memory |\n|---|---|")
    for samples in (10**6, 10**8):
        options = {"above": 6, "method": "monte-carlo", "max_evaluations": samples, "workers": 2}
        moments = watched(model, **options)[1]
        print(f"| {samples:,} | {max(moment.memory for moment in moments) / 2**20:.0f} MiB |")


def coordinating(model, **options):
    """The coordinator's CPU seconds, in all its threads, and the evaluations at their two ends."""
    first, *_, last, _ = watched(model, **options, max_time=15, workers=2)[1][-40:]
    return last.cpu - first.cpu, first.evaluations, last.evaluations


def cost_of_block():
    """Small populations cost the coordinator as much as large ones: a summary has one size."""
    grid, options = copy.copy(GRID), ON_GRID | {"method": dr.Splitting(population=300)}
    grid.block_size = 64  # any smaller is a slow score's, whose calls are recorded
    piece, _ = typical_block(grid, **options, max_evaluations=100_000)
    seconds, *ends = coordinating(grid, **options)
    first, last = (len([*lengthening(end, piece, 0, True)]) for end in ends)
    return seconds / (last - first)


def cost_of_call(calls=2000):
    """The CPU seconds that a call to a worker takes in its caller, whatever the batch holds."""
    problem, method, checked = planned(dr.estimate, [GRID], ON_GRID)
    order = order_for(run_of(problem, method, checked, None), 1)
    order |= {"caller testifies": False, "coordinator": ""}
    dispatcher = Dispatcher(Pool(shipping.setting({}, same_files=True) | order), 0)
    dispatcher.start(lambda: None)
    began = time.process_time()
    for call in range(calls):
        [*dispatcher.map([Block((call,), operator.is_)], lambda: None)]
    dispatcher.pool.close()
    return (time.process_time() - began) / calls


def saturation(batch_seconds):
    single = dr.Model(stats.norm(np.zeros(4)), np.sum, vectorized=False)
    seconds, first, last = coordinating(single, above=4, method="monte-carlo", rng=1)
    batches, sample, call = cost_of_block(), seconds / (last - first), cost_of_call()
    free = 1 - CALLS_A_SECOND * call
    print(f"A call costs {call * 1e3:.1f} ms, so a large pool leaves {free:.0%} of a core.\n")
    print("| Block | On a worker | In the coordinator | Saturates at |\n|---|---|---|---|")
    for name, seconds, cost in [
        ("The 3x10 grid, early in a run", batch_seconds, batches),
        ("The 3x10 grid, at full length", LONGEST_BLOCK * batch_seconds, batches),
        ("A call of a 20 ms simulator", SLEEP, sample),
        ("A call of a 1 s simulator", 1.0, sample),
    ]:
        print(f"| {name} | {seconds * 1e3:,.0f} ms | {cost * 1e6:.0f} µs ", end="")
        print(f"| {free * seconds / cost:,.0f} workers |")


def sharing(budget):
    """Two runs with no `workers`, one after the other and then together, twice over."""

    def start(name):
        return dr.submit(dr.estimate, GRID, **ON_GRID, max_evaluations=budget, name=name)

    seconds = {False: 0.0, True: 0.0}
    for together in (False, True, True, False):
        began, runs = time.monotonic(), map(start, "ab")
        for run in [*runs] if together else runs:
            run.result()
        seconds[together] += (time.monotonic() - began) / 2
    print(
        f"Two runs took {seconds[False]:.0f} s in turn, and {seconds[True]:.0f} s together: "
        f"{seconds[True] / seconds[False]:.2f} times."
    )


def main():
    warnings.simplefilter("ignore", RuntimeWarning)
    parts = sys.argv[1:] or ["scaling", "memory", "saturation", "busy", "sharing"]
    evaluations, seconds = typical_block(GRID, **ON_GRID, rel_error=0.03)
    budget = int(JOB_SECONDS * evaluations / seconds)
    if "scaling" in parts:
        machine_limit(budget // 15)
    for name, workers, part in [
        ("scaling", 2, partial(scaling, budget)),
        ("memory", 2, memory),
        ("saturation", 2, partial(saturation, seconds)),
        ("busy", ACTORS, busy),
        ("sharing", 2, partial(sharing, budget // 8)),
    ]:
        if name in parts:
            psutil.cpu_times_percent()
            with embedded(workers, 1):
                part()
            stolen = getattr(psutil.cpu_times_percent(), "steal", 0)
            print(f"\nThe machine's host withheld {stolen}% of its CPU time.\n", flush=True)


if __name__ == "__main__":
    main()
