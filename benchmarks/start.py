"""How soon a run on an embedded Ray has work from a worker, beside a bare Ray with one actor call.

These are wall-clock figures, so run them on a quiet machine. Each is from a fresh process, whose
model is built before the clock starts; importing Ray is timed on both sides.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

REPEATS = 7


def bare(folder):
    from distrare.runtime.cluster.embedded import private_environment

    os.environ.update(private_environment(folder))  # only so that it stays on loopback
    return """
import time
began = time.time()
import ray
ray.init(num_cpus=2, include_dashboard=False, logging_level="ERROR")
class Actor:
    def now(self):
        return time.time()
actor = ray.remote(Actor).remote()
print(ray.get(actor.now.remote()) - began, time.time() - began)
"""


def ours(folder):
    """A worker's first three calls only prove it, so the fourth is the run's first evaluation."""
    return f"""
import os, pathlib, time
from scipy import stats
import distrare as dr
caller, calls, log = os.getpid(), [], pathlib.Path({str(folder / "log")!r})
def score(x):
    calls.append(1)
    if os.getpid() != caller and len(calls) == 4:
        with log.open("a") as file:
            print(time.time(), file=file)
    return x.sum(axis=1)
model, estimate = dr.Model([stats.expon()] * 10, score), dr.estimate
began = time.time()
estimate(model, above=40, workers=2, rng=0)
print(min(map(float, log.read_text().split())) - began, time.time() - began)
"""


def seconds(script):
    before = dict(os.environ)
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        printed = subprocess.check_output([sys.executable, "-c", script(Path(folder))], text=True)
    os.environ.clear()
    os.environ.update(before)
    return [*map(float, printed.split()[-2:])]


if __name__ == "__main__":
    repeats = int(sys.argv[1]) if sys.argv[1:] else REPEATS
    rows = [(seconds(bare)[0], *seconds(ours)) for _ in range(repeats)]
    plain, first, whole = map(statistics.median, zip(*rows, strict=True))
    ratios = sorted(own / other for other, own, _ in rows)
    print(
        f"A bare Ray answered after {plain:.1f} s, and the first evaluation came after {first:.1f} "
        f"s: {statistics.median(ratios):.2f} times ({ratios[0]:.2f} to {ratios[-1]:.2f}). The "
        f"whole short job took {whole:.1f} s."
    )
