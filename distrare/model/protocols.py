"""What a model may bring of its own: a Markov move and a sampling family."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from distrare.arrays import Array, Floats


@dataclass(frozen=True)
class Bound:
    """The set that a move must stay in: ``score >= level`` if `above`, else ``score <= level``."""

    level: float
    above: bool

    def holds(self, scores: Floats) -> Array:
        """Which of the scores lie in the set."""
        return scores >= self.level if self.above else scores <= self.level


class Move(Protocol):
    """One step of a Markov chain that keeps the inputs' law, given the bound.

    A call counts as one evaluation for each row. A move that serves one tail only says so with
    the attribute ``tails = ("upper",)`` or ``("lower",)``; the other gets the black-box move.
    """

    def __call__(
        self, x: Array, bound: Bound, rng: np.random.Generator, /
    ) -> Array | tuple[Array, Floats]:
        """Move each row of the ``(n, d)`` array `x`, in place or not.

        Return the new rows, or the rows and their scores where the move knows them anyway.
        """


class Family(Protocol):
    """Sampling distributions that are identified by the means of their sufficient statistics.

    In an exponential family the cross-entropy update is the weighted mean of those statistics
    (Rubinstein and Kroese, equation 8.9), so the family needs no fitting code.
    """

    @property
    def nominal(self) -> Floats:
        """The `k` means under the inputs' own law."""

    def statistics(self, x: Array, /) -> Floats:
        """The ``(n, k)`` sufficient statistics of ``(n, d)`` inputs."""

    def sample(self, means: Floats, n: int, rng: np.random.Generator, /) -> Array:
        """Draw ``(n, d)`` inputs from the member with these means."""

    def log_ratio(self, means: Floats, x: Array, /) -> Floats:
        """For each row, the logarithm of the inputs' own density over that member's."""
