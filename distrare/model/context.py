"""What one block of work draws from and accounts to."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from distrare.arrays import Array


@dataclass
class Witness:
    """A scored sample. Scoring it again shows whether a model has changed."""

    x: Array
    score: float


@dataclass
class Usage:
    """Evaluations made, how many of them failed, and the highest-scoring sample among them."""

    evaluations: int = 0
    failures: int = 0
    witness: Witness | None = None

    def add(self, other: "Usage") -> None:
        self.evaluations += other.evaluations
        self.failures += other.failures
        if other.witness and (self.witness is None or other.witness.score > self.witness.score):
            self.witness = other.witness


@dataclass
class Context:
    """A block's random stream and its usage. `poll` raises when the run should stop."""

    rng: np.random.Generator
    usage: Usage = field(default_factory=Usage)
    poll: Callable[[], None] = lambda: None
