"""One family over all of a model's inputs."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from distrare.arrays import Array, Floats
from distrare.families.checked import Checked
from distrare.families.search.discrete import SMOOTHING, Table
from distrare.families.search.normal import FIRST_SCALE, Normal, folded
from distrare.inputs.columns import Inputs
from distrare.inputs.spaces import Box, FiniteSpace
from distrare.model.protocols import Family

_MOST_CATEGORIES = 1000  # more values than this are searched as ordered numbers
_FARTHEST = 37.0  # standard deviations


class JointFamily:
    """A table for each finite space, and one normal over all the other inputs.

    It draws points in its own coordinates, which `inputs` turns into the model's.
    """

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self.parts: list[tuple[Any, Any]] = []
        self._boxes = [joint for joint in inputs.joints if isinstance(joint.source, Box)]
        ordered = np.array(
            [marginal is None or bool(marginal.law) for marginal in inputs.marginals]
        )
        self._mapped = np.ones(inputs.dimension, bool)
        for joint in inputs.joints:
            space = joint.source
            if isinstance(space, FiniteSpace) and (
                space._sizes is not None or space._values <= _MOST_CATEGORIES
            ):
                self.parts.append((Table(space), joint.columns))
                ordered[joint.columns] = self._mapped[joint.columns] = False
            elif isinstance(space, Box):
                self._mapped[joint.columns] = False
        self.discrete = sum(part.size for part, _ in self.parts)
        self.continuous = int(ordered.sum())
        if self.continuous:
            self.parts.append((Normal(self.continuous), np.flatnonzero(ordered)))

    def start(self, rng: np.random.Generator | None) -> list[Any]:
        return [part.start(rng) for part, _ in self.parts]

    def sample(self, member: list[Any], count: int, rng: np.random.Generator) -> Array:
        if len(self.parts) == 1 and not self._mapped.any():
            return np.asarray(self.parts[0][0].sample(member[0], count, rng))
        points = np.zeros((count, self._inputs.dimension))
        for (part, columns), own in zip(self.parts, member, strict=True):
            points[:, columns] = part.sample(own, count, rng)
        return points

    def inputs(self, points: Array) -> Array:
        x = points.copy()
        if self._mapped.any():
            quantiles = special.ndtri(folded(points))
            z = np.where(self._bounded, quantiles, (points - 0.5) / FIRST_SCALE)
            mapped = self._inputs.from_normal(np.clip(z, -_FARTHEST, _FARTHEST))
            x[:, self._mapped] = mapped[:, self._mapped]
        for joint in self._boxes:
            box, share = joint.source, folded(points[:, joint.columns])
            x[:, joint.columns] = np.minimum(box.lower + (box.upper - box.lower) * share, box.upper)
        return x.astype(np.int64, copy=False) if self._inputs.integer else x

    def update(
        self, member: list[Any], elite: Array, weights: Floats | None, smoothing: float | None
    ) -> list[Any]:
        # Discrete choices must stay open while the continuous ones that suit them are found.
        slow = smoothing or (0.2 if self.continuous else None)
        return [
            part.update(own, elite[:, cut], weights, slow if isinstance(part, Table) else smoothing)
            for (part, cut), own in zip(self.parts, member, strict=True)
        ]

    def centre(self, member: list[Any], best: Array) -> Array:
        """The member's likeliest point, where that is easy to find; elsewhere `best`."""
        point = best.copy()
        for (part, columns), own in zip(self.parts, member, strict=True):
            point[columns] = part.centre(own, best[columns])
        return point

    def degenerate(self, member: list[Any]) -> bool:
        return all(part.degenerate(own) for (part, _), own in zip(self.parts, member, strict=True))

    def runaway(self, x: Array) -> str | None:
        """The name of an input that has gone as far into an endless tail as the family can."""
        if not self._mapped.any():
            return None
        z = np.outer([-_FARTHEST, -30.0, 0.0, 30.0, _FARTHEST], np.ones(len(x)))
        lowest, low, middle, high, highest = self._inputs.from_normal(z)
        with np.errstate(invalid="ignore"):
            gone = (x < low) & (low - lowest > 0.01 * (middle - low))
            gone |= (x > high) & (highest - high > 0.01 * (high - middle))
        return self._inputs.names[gone.argmax()] if gone.any() else None

    @functools.cached_property
    def _bounded(self) -> Array:
        """Which inputs are best searched by their quantiles: those with no tail to explore."""
        z = np.outer([-8.0, -5.0, 5.0, 8.0], np.ones(self._inputs.dimension))
        lowest, low, high, highest = self._inputs.from_normal(z)
        return np.asarray((highest - high) + (low - lowest) <= 0.01 * (high - low))


@dataclass(frozen=True)
class OwnFamily:
    """A family that the user brings. A member is the means of its statistics."""

    family: Checked
    continuous = 0

    @property
    def discrete(self) -> int:
        return len(self.family.nominal)

    def start(self, rng: np.random.Generator | None) -> list[Any]:
        return [self.family.nominal]

    def sample(self, member: list[Any], count: int, rng: np.random.Generator) -> Array:
        return self.family.sample(member[0], count, rng)

    def inputs(self, points: Array) -> Array:
        return points

    def update(
        self, member: list[Any], elite: Array, weights: Floats | None, smoothing: float | None
    ) -> list[Any]:
        statistics = self.family.statistics(elite)
        smoothing = smoothing or SMOOTHING
        return [smoothing * np.average(statistics, 0, weights) + (1 - smoothing) * member[0]]

    def centre(self, member: list[Any], best: Array) -> Array:
        return best

    def degenerate(self, member: list[Any]) -> bool:
        return False

    def runaway(self, x: Array) -> str | None:
        return None


@functools.lru_cache(maxsize=1)
def _joint(inputs: Inputs) -> JointFamily:
    return JointFamily(inputs)


def family_for(inputs: Inputs, own: Family | None) -> JointFamily | OwnFamily:
    """The user's family if there is one, and otherwise the one that suits the inputs."""
    if own is None:
        return _joint(inputs)
    return OwnFamily(Checked.of(own, inputs.dimension, ratios=False))
