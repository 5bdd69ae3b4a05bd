"""A method that only hands out given blocks. Its workers start quickly, without SciPy or Numba."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from distrare.methods.budget import Goal
from distrare.methods.protocol import Progress
from distrare.results.base import Result, Status
from distrare.runtime.launch import Options, launch


@dataclass
class Toy:
    script: object
    resources: dict = field(default_factory=dict)
    version = 1

    def identity(self):
        return {}

    def probe(self, context):
        return np.zeros(1)

    def start(self):
        return {}

    def run(self, state, engine):
        state["value"] = self.script(engine)
        yield

    def progress(self, state, goal):
        return Progress("toy")

    def result(self, state, goal, usage):
        return Result(status=Status.CONVERGED, method="toy", history=pa.table({}), details=state)


def play(script, workers, **resources):
    """What ``script(engine)`` returns in the coordinator."""
    toy = Toy(script, resources)
    return launch(toy, toy, Options(Goal(), 1, workers, None, None, False)).details["value"]


def wait_for_workers(engine, count):
    pool = engine.runner._executor.pool
    while len(pool.idle) < count:
        pool.attend(0.1)
