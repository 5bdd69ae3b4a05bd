"""Weighted samples from an event, as a mixture is fitted to them."""

from dataclasses import dataclass, replace

import numpy as np

from distrare.arrays import Array, Floats, Integers

MOST_FOR_MATRICES = 500  # dimensions
_MOST_NUMBERS, _FEWEST = 2**19, 200


@dataclass(frozen=True)
class Points:
    """Samples with their scores. Those of one `group` may be correlated.

    The weights add up to the number of independent samples that the points are worth. A point
    outside the event has weight 0, and still shows which way the score rises.
    """

    z: Array
    scores: Floats
    weights: Floats
    group: Integers

    @classmethod
    def independent(cls, z: Array, scores: Floats, log_weights: Floats) -> "Points":
        weights = np.zeros(len(z))
        if np.isfinite(log_weights).any():
            weights = np.exp(log_weights - log_weights.max())
            weights *= weights.sum() / (weights @ weights)
        return cls(z, scores, weights, np.arange(len(z)))

    @classmethod
    def related(cls, z: Array, scores: Floats, group: Integers) -> "Points":
        """Equally weighted points, worth a few for each group."""
        _, group, sizes = np.unique(group, return_inverse=True, return_counts=True)
        worth = min(4 * len(z) ** 2 / float(sizes @ sizes), len(z))
        return cls(z, scores, np.full(len(z), worth / len(z)), group)

    @property
    def inside(self) -> "Points":
        return self if self.weights.all() else self[self.weights > 0]

    def worth_at_least(self, worth: float) -> "Points":
        """The same points, weighing enough to be heard in a fit."""
        return replace(self, weights=self.weights * max(worth / float(self.weights.sum()), 1.0))

    def resampled(self, most: int, outside: float = 0.0) -> "Points":
        """About so many, by weight; and this share of those `outside` the event."""
        step = self.weights.sum() / most or 1.0
        chances = np.where(self.weights > 0, np.minimum(self.weights / step, 1), outside)
        kept = self[np.diff(np.floor(np.cumsum(chances)), prepend=0) > 0]
        return replace(kept, weights=np.maximum(kept.weights, step) * (kept.weights > 0))

    def lightened(self) -> "Points":
        """Few enough to fit in many dimensions, where no regression uses the points outside."""
        most = room_for(len(self), self.z.shape[1])
        return self if most == len(self) else self.resampled(most) or self[:1]

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, index: Array | slice) -> "Points":
        if isinstance(index, np.ndarray) and index.dtype == bool:
            index = np.flatnonzero(index)  # far quicker than a mask on rows
        z = self.z.take(index, axis=0) if isinstance(index, np.ndarray) else self.z[index]
        return Points(z, self.scores[index], self.weights[index], self.group[index])

    def __add__(self, other: "Points") -> "Points":
        groups = [self.group, other.group + self.group.max(initial=-1) + 1]
        return Points(
            np.concatenate([self.z, other.z]),
            np.concatenate([self.scores, other.scores]),
            np.concatenate([self.weights, other.weights]),
            np.concatenate(groups),
        )


def room_for(count: int, dimension: int) -> int:
    """So many points, or fewer in many dimensions, where they would take most of the memory."""
    room = max(_MOST_NUMBERS // dimension, _FEWEST)
    return count if dimension <= MOST_FOR_MATRICES else min(count, room)
