"""What splitting needs from a move."""

from typing import Protocol

from distrare.arrays import Array, Floats
from distrare.model.context import Context


class Walker(Protocol):
    """Draws states, moves them above a level, and knows which inputs they stand for."""

    @property
    def moves(self) -> int:
        """How many steps to take between the states that a chain keeps, unless told."""

    def draw(self, count: int, context: Context) -> tuple[Array, Floats]:
        """Independent states and their scores."""

    def step(
        self, states: Array, scores: Floats, level: float, size: float, context: Context
    ) -> int:
        """Move each state in place at one evaluation each. Returns how many moves were accepted."""

    def tuned(self, size: float, acceptance: float) -> float:
        """The step size for the next level, given how this one fared. Sizes start at 1."""

    def inputs(self, states: Array) -> Array:
        """The inputs that the states stand for."""
