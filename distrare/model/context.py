"""What one block of work draws from and accounts to."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distrare.arrays import Array
from distrare.model.calls import Call, Calls


@dataclass
class Witness:
    """A scored sample. Scoring it again shows whether a model has changed.

    For a process, `x` has the draws of a cycle up to its peak. For a measure, `at` is the point.
    The margins of several outputs were in units of the `scales`.
    """

    x: Array
    score: float
    at: dict[str, float] | None = None
    scales: list[float] | None = None


@dataclass
class Usage:
    """Evaluations made, how many of them failed, and the highest-scoring sample among them.

    Where there are several measures, each has a witness under its name. `calls` are those of one
    block of a slow score, and `add` leaves them out. `steps` are those of paths. `faults` counts
    every call that failed, also the wide ones that are no `failures`. `approximations` are the
    evaluations of a coarse model.
    """

    evaluations: int = 0
    failures: int = 0
    witnesses: dict[str | None, Witness] = field(default_factory=dict)
    calls: list[Call] = field(default_factory=list)
    steps: int = 0
    faults: int = 0
    approximations: int = 0

    def add(self, other: "Usage") -> None:
        self.evaluations += other.evaluations
        self.failures += other.failures
        self.steps += other.steps
        self.faults += other.faults
        self.approximations += other.approximations
        for name, witness in other.witnesses.items():
            self.see(witness, name)

    def see(self, witness: Witness | None, name: str | None = None) -> None:
        if witness and (name not in self.witnesses or witness.score > self.witnesses[name].score):
            self.witnesses = self.witnesses | {name: witness}  # a checkpoint shares the old one


@dataclass
class Context:
    """A block's random stream and its usage. `poll` raises when the run should stop.

    `paid` has the answers to a slow score's earlier calls. A block that runs on the coordinator can
    `delegate` tasks to the workers. `told` gives an offline score's answer for a caller, a sample
    and any seed. A `mute` score is not called: the outputs whose tolerance is at least
    that are NaN, and the others 0.
    """

    rng: np.random.Generator
    usage: Usage = field(default_factory=Usage)
    poll: Callable[[], None] = lambda: None
    paid: Calls = field(default_factory=Calls)
    delegate: Callable[[Iterable[Any]], Iterator[Any]] | None = None
    told: Callable[[Any, Array, int | None], Any] | None = None
    mute: float | None = None

    def seed(self) -> int:
        """For draws that must be repeated, as common random numbers are."""
        return int(self.rng.integers(2**63))
