"""Where the paths of a leg run.

Each path has a stream of its own, and a simulator's are scored one by one. So how they are cut into
blocks changes no bit, and that alone may follow the simulator's measured speed.
"""

import math
import statistics
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from distrare import tuning
from distrare.methods.protocol import Block, Engine
from distrare.model.advancing import Advances, identical_clones
from distrare.model.cloning import Cloning
from distrare.model.context import Context
from distrare.model.legs import Dynamics, Leg, Outcome, Starts
from distrare.model.process import Process

_SIDE_BY_SIDE, _NUMBERS = 2**15, 2**21  # paths of a process, and the numbers in them
_CHUNKS, _BLOCK_STEPS = 32, 10**7  # of a process in a block; its longest paths take most time
_BLOCK_SECONDS = 0.25  # of a simulator's paths
_LONGEST_POPULATION = 2.0  # seconds in one block
_PACKING_SECONDS = 3e-3


@dataclass(frozen=True)
class Runner:
    """A process runs so many `rows` side by side, and a simulator's advance takes `seconds`."""

    rows: int = 0
    seconds: float | None = None
    cloning: int = 0

    @classmethod
    def of(cls, process: Process) -> "Runner":
        numbers = process._first(1).size + process._width
        return cls(max(min(_SIDE_BY_SIDE, _NUMBERS // numbers), 8))

    @classmethod
    def inspected(cls, engine: Engine) -> "Runner":
        blocks = (Block((i,), Advances.inspect) for i in range(tuning.INSPECTED_PATHS))
        found = [*engine.map(blocks)]
        if not any(each.drew for each in found):
            raise identical_clones()
        seconds = statistics.median(each.seconds for each in found)
        return cls(0, max(seconds, 1e-7), int(min(each.cloning for each in found)))

    @property
    def cheap(self) -> bool:
        return self.seconds is None

    def whole(self, steps: float, widest: int) -> int:
        """How many populations a block should run; 0 if each is to spread over many blocks."""
        if self.seconds is None:
            return min(_BLOCK_STEPS // int(steps) + 1, _CHUNKS * self.rows // widest)
        seconds = self.seconds * steps
        if seconds > _LONGEST_POPULATION or self.cloning == Cloning.COPY:
            return 0
        return math.ceil(_BLOCK_SECONDS / seconds)

    def scope(self, engine: Engine, *key: int, sending: bool = False) -> Engine:
        view = partial(replace, cloning=Cloning(self.cloning), sending=sending)
        return engine.scope(*key, view=None if self.cheap else view)

    def here(
        self, dynamics: Dynamics, context: Context, legs: list[Leg], starts: Starts
    ) -> Outcome:
        """Run a leg inside a block."""
        parts = _parts(starts, self.rows or len(starts) + 1)
        return Outcome.joined([dynamics.run(legs, part, context) for part in parts])

    def spread(self, engine: Engine, legs: list[Leg], starts: Starts) -> Outcome:
        """Run a leg on the workers."""
        size = self.rows
        if self.seconds is not None:
            size = math.ceil(_BLOCK_SECONDS / self.seconds / max(legs[-1].pace, 10))
        parts = _parts(starts, size)
        tasks = (partial(_leg, legs, part) for part in parts)
        blocks = (Block((i,), task, saved=not self.cheap) for i, task in enumerate(tasks))
        # A cheap simulator's states are replayed in less time than it takes to pack them.
        sending = (self.seconds or 0) * legs[-1].pace > _PACKING_SECONDS
        return Outcome.joined([*self.scope(engine, len(legs), sending=sending).map(blocks)])


def _parts(starts: Starts, size: int) -> Iterator[Starts]:
    return (starts[i : i + size] for i in range(0, len(starts) or 1, size))


def _leg(legs: list[Leg], starts: Starts, dynamics: Dynamics, context: Context) -> Any:
    outcome = dynamics.run(legs, starts, context)
    if getattr(dynamics, "sending", False):
        return outcome
    return replace(outcome, survivors=replace(outcome.survivors, objects=None))
