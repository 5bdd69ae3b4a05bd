"""The exact quantile of scores that are spread over blocks, from the top of each."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from distrare.arrays import Array, Floats, Integers


@dataclass(frozen=True)
class Top:
    """Distinct scores in falling order, and how many samples have each."""

    scores: Floats
    counts: Integers

    @classmethod
    def of(cls, scores: Floats, rank: int) -> "Top":
        """The `rank` highest scores, with everything that ties with them."""
        if len(scores) > rank:
            scores = scores[scores >= np.partition(scores, -rank)[-rank]]
        values, counts = np.unique(scores, return_counts=True)
        return cls(values[::-1], counts[::-1])

    @classmethod
    def merged(cls, tops: Iterable["Top"], rank: int) -> "Top":
        """The same as `of` on all the blocks' scores together, in memory bounded by `rank`."""
        waiting: list[Top] = []
        held = 0
        for top in tops:
            waiting.append(top)
            held += len(top.scores)
            if held > 4 * rank:
                waiting = [cls._joined(waiting, rank)]
                held = len(waiting[0].scores)
        return cls._joined(waiting, rank)

    @classmethod
    def _joined(cls, tops: list["Top"], rank: int) -> "Top":
        if len(tops) == 1:
            return tops[0]
        values, place = np.unique(np.concatenate([t.scores for t in tops]), return_inverse=True)
        counts = np.bincount(place, np.concatenate([top.counts for top in tops]))[::-1]
        end = np.searchsorted(np.cumsum(counts), rank) + 1
        return cls(values[::-1][:end], counts[:end].astype(np.int64))

    def passing(self, level: float) -> int:
        """How many of these scores are at least `level`."""
        return int(self.counts[self.scores >= level].sum())

    def nearest(self, rank: int) -> float:
        """The level that about `rank` samples pass. A tie goes to the side nearer in ratio."""
        passing = np.cumsum(self.counts[-2:]) + self.counts[:-2].sum()
        return float(self.scores[-2 if len(passing) > 1 and passing.prod() > rank**2 else -1])

    def rising(self, rank: int, size: int) -> float:
        """The same, but leaving some of `size` samples behind; NaN on a plateau."""
        level = self.nearest(rank)
        if self.passing(level) < size:
            return level
        return float(self.scores[-2]) if len(self.scores) > 1 else np.nan

    def above(self, floor: float, rank: int) -> float:
        """`nearest`, or the lowest score above `floor` where that is higher and there is one."""
        higher = self.scores[self.scores > floor]
        return max(self.nearest(rank), float(higher[-1])) if len(higher) else self.nearest(rank)


def thinned(values: Floats, most: int) -> Floats:
    """At most so many of the sorted values, with both ends, and no wide gap in rank or value."""
    if len(values) > most:
        by_value = np.searchsorted(values, np.linspace(values[0], values[-1], most // 2))
        by_rank = np.linspace(0, len(values) - 1, most // 2).astype(int)
        values = values[np.minimum(np.append(by_value, by_rank), len(values) - 1)]
    return np.unique(values)


def is_paired(levels: Floats) -> Array:
    """Which levels are followed by the next float, so that the two show a tie."""
    return np.asarray(levels[1:] == np.nextafter(levels[:-1], np.inf))


def paired(thresholds: Floats) -> Floats:
    """Each threshold and one just above it, which shows an atom as a jump and not as a slope."""
    return np.unique([thresholds, np.nextafter(thresholds, np.inf)])
