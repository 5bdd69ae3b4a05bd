"""What splitting needs from a move."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from distrare.arrays import Array, Floats
from distrare.compiled import kernel
from distrare.model.context import Context
from distrare.model.target import Target


@dataclass(frozen=True)
class Walker(ABC):
    """Draws states and moves them above a level. By default the states are the inputs."""

    target: Target
    moves: ClassVar[int] = 1  # steps between the states that a chain keeps, unless told

    @abstractmethod
    def step(
        self, states: Array, scores: Floats, level: float, size: float, context: Context
    ) -> int:
        """Move each state in place at one evaluation each. Returns how many moves were accepted."""

    def draw(self, count: int, context: Context) -> tuple[Array, Floats]:
        """Independent states and their scores."""
        x = self.target.draw(count, context)
        return x, self.target.score(x, context)

    def tuned(self, size: float, acceptance: float) -> float:
        """The step size for the next level, given how this one fared. Sizes start at 1."""
        return size

    def inputs(self, states: Array) -> Array:
        """The inputs that the states stand for."""
        return states


@kernel
def accept(states: Array, scores: Floats, proposals: Array, proposed: Floats, level: float) -> int:
    """Take, in place, the proposals that reach the level. Returns how many did."""
    accepted = 0
    for i in range(len(states)):
        if proposed[i] >= level:
            accepted += 1
            scores[i] = proposed[i]
            for j in range(states.shape[1]):
                states[i, j] = proposals[i, j]
    return accepted
