"""The error of a single population, from how its survivors are related.

The more of them descend from one chain, the more that chain's luck has moved the estimate (Lee
and Whiteley 2018). Far enough back all survivors share one ancestor, which says nothing, so each
level's contribution is settled a fixed number of levels later (Olsson and Douc 2019).
"""

import math
from dataclasses import dataclass, field

import numpy as np

from distrare import tuning
from distrare.arrays import Array, Integers

_LEAST_UNRELATED = 0.1  # of the pairs of survivors


@dataclass(frozen=True)
class Genealogy:
    """`lines` has a row for each survivor: its chain at each recent level, oldest first."""

    lines: Integers = field(default_factory=lambda: np.empty((0, 0), np.int64))
    chains: tuple[int, ...] = ()
    settled: float = 0.0
    levels: int = 0

    def child(self, parents: Integers | None, chain: Integers, chains: int) -> "Genealogy":
        """After a level whose chains started from `parents` and whose survivors are of `chain`."""
        older = np.empty((len(chain), 0), int) if parents is None else self.lines[parents[chain]]
        grown = Genealogy(
            np.column_stack([older, chain]), (*self.chains, chains), self.settled, self.levels + 1
        )
        if len(grown.chains) <= tuning.GENEALOGY_LAG:
            return grown
        settled = self.settled + grown._spread(0) - grown._spread(1)
        return Genealogy(grown.lines[:, 1:], grown.chains[1:], settled, grown.levels)

    def variance(self, among: Array | slice = slice(None)) -> float:
        """The variance of the logarithm of the estimate that counts these survivors."""
        return max(self.settled, 0.0) + self._spread(0, among)

    @property
    def degrees_of_freedom(self) -> float:
        families = 1 / self._concentration(0, slice(None))
        return max(families * self.levels / len(self.chains) - 1, 2.0)

    @property
    def is_one_family(self) -> bool:
        """Whether nearly all survivors are related, so that any larger error would look alike."""
        return 1 - self._concentration(0, slice(None)) < _LEAST_UNRELATED

    def _concentration(self, age: int, among: Array | slice) -> float:
        sizes = np.bincount(self.lines[among, age])
        return float(sizes @ sizes / sizes.sum() ** 2)

    def _spread(self, age: int, among: Array | slice = slice(None)) -> float:
        unrelated = 1 - self._concentration(age, among)
        chains = max(self.chains[age], 2)
        return max(-math.log(max(unrelated, _LEAST_UNRELATED) * chains / (chains - 1)), 0.0)
