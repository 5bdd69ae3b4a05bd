"""What splitting a simulator costs: beside pyREVS, for each advance, and in memory.

pyREVS 1.1.0 needs Python 3.13, and is left out where it is not installed.
"""

import argparse
import contextlib
import importlib.util
import math
import os
import resource
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import distrare as dr
from benchmarks import paths

EXACT, TRAJECTORIES = 1.51043e-5, 20
WELL = paths.double_well_simulator()
SETTINGS = f"""
[sampler]
strategy = "ams"
[ams]
ntrajectories = {TRAJECTORIES}
nsplititer = 100000
variant = "ams"
min_score = 0.0
[trajectory]
step_size = 0.01
targetscore = 1.0
[runtime]
loglevel = "ERROR"
"""

if importlib.util.find_spec("pyrevs"):
    from pyrevs.core import ForwardModelBaseClass
    from pyrevs.sampler import build_sampler

    class Well(ForwardModelBaseClass):
        def _init_model(self, m_id, params):
            self.x, self.rng = -0.9, np.random.default_rng()

        def _advance(self, step, time, dt, noise, need_end_state):
            with open("steps", "a") as file:  # it may run in another process
                file.write(".")
            self.x += -0.04 * self.x * (self.x**2 - 1) + paths.KICK * noise
            return dt

        def get_current_state(self):
            return self.x

        def set_current_state(self, state):
            self.x = state

        def score(self):
            return (self.x + 1) / 2

        def make_noise(self):
            return self.rng.standard_normal()


def cpu():
    return sum(os.times()[:4])


def counted(simulator):
    """The same simulator, and a list with the count of its advances, replays included."""
    count, advance = [0], simulator.advance

    def counting(state, rng):
        count[0] += 1
        return advance(state, rng)

    return dr.Simulator(simulator.start, counting, simulator.score, simulator.ends), count


def ours(seeds):
    rows = []
    for seed in range(seeds):
        (simulator, count), began = counted(WELL), cpu()
        result = dr.estimate(simulator, above=1, rel_error=0.1, rng=seed)
        rows.append(
            (
                (result.probability / EXACT - 1) ** 2,
                result.relative_error**2,
                count[0],
                cpu() - began,
            )
        )
    return np.mean(rows, axis=0)


def theirs():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("input.toml").write_text(SETTINGS)
        began, sampler = cpu(), build_sampler(Well, [])
        sampler.run()
        seconds, estimate = cpu() - began, sampler.database.get_event_probability()
        return (estimate / EXACT - 1) ** 2, Path("steps").stat().st_size, seconds


def peer(seeds, runs):
    """Too few runs of pyREVS can be had to measure its error, so it gets the least possible."""
    print("| Tool | Real error | Error used | Steps | CPU s | Cost in steps | In CPU s |")
    print("|---" * 7 + "|")
    rows = {"distrare": ours(seeds)}
    if runs and importlib.util.find_spec("pyrevs"):
        real, *work = np.mean([theirs() for _ in range(runs)], axis=0)
        rows["pyREVS"] = real, -math.log(EXACT) / TRAJECTORIES, *work
    for name, (real, variance, steps, seconds) in rows.items():
        print(
            f"| {name} | {real**0.5:.1%} | {variance**0.5:.1%} | {steps:,.0f} | {seconds:.1f} "
            f"| {variance * steps:,.0f} | {variance * seconds:.3g} |",
            flush=True,
        )


def overhead(name, simulator, level):
    """A run's time for each advance, less that of a bare loop over the user's functions."""
    began = time.process_time()
    result = dr.estimate(simulator, above=level, rel_error=0.1, rng=0)
    whole = (time.process_time() - began) / (steps := result.details["steps"])
    rng, began = np.random.default_rng(0), time.process_time()
    state = simulator.start(rng)
    for _ in range(steps):
        simulator.score(state := simulator.advance(state, rng))
        state = simulator.start(rng) if simulator.ends(state) else state
    bare = (time.process_time() - began) / steps
    print(f"{name}: {1e6 * (whole - bare):.1f} µs an advance, beside {1e6 * bare:.1f} of its own")


def peak(steps, error):
    """Of a walk that takes so many steps to the same event."""
    warnings.simplefilter("ignore")
    walk = dr.Process(paths.Z, lambda x, z: x + z[:, 0] / math.sqrt(steps))
    dr.estimate(walk, above=3, within=steps, rel_error=error, rng=0)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--peer-runs", type=int, default=3)
    given = parser.parse_args()
    dr.estimate(paths.double_well(), above=-0.5, kind="overflow", rng=0)  # compiles the kernels
    for steps, error in ((20, 0.05), (2000, 0.05), (20, 0.005)):
        with ProcessPoolExecutor(1) as pool:
            used = pool.submit(peak, steps, error).result()
        print(f"Paths of {steps:,} steps, to {error:.1%}: {used:.0f} MiB at the peak")
    overhead("A number", WELL, 1)
    overhead("An object", paths.busy_period(), 25)
    peer(given.seeds, given.peer_runs)
