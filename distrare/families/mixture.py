"""A mixture of normals in standard space, with defensive parts that bound its weights.

Each fitted component has a broad twin that is nowhere narrower than the standard normal. Two more
parts look for what the fit has missed, at the distance of what it has found: a wide normal in all
directions, and one far out along each axis, where a single input causes the event.
"""

import math
from dataclasses import dataclass

import numpy as np

from distrare.arrays import Floats
from distrare.compiled import normals
from distrare.families.component import Component

_WIDE = 0.04
_AXES = 0.06


@dataclass(frozen=True)
class Mixture:
    """`broad` is the share of each component's draws that its twin makes."""

    components: list[Component]
    shares: Floats
    radius: float
    broad: float = 0.3

    @classmethod
    def nominal(cls, dimension: int) -> "Mixture":
        standard = Component(np.zeros(dimension), np.empty((0, dimension)), np.empty(0))
        return cls([standard], np.ones(1), 0.0)

    @property
    def dimension(self) -> int:
        return len(self.components[0].mean)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent draws, in no particular order of importance."""
        z = normals(rng, count, self.dimension)
        parts = self._parts()
        *counts, wide, axial = rng.multinomial(count, [*(s for s, _ in parts), _WIDE, _AXES])
        start = 0
        for size, (_, part) in zip(counts, parts, strict=True):
            rows, start = z[start : start + size], start + size
            stretch = (rows @ part.axes.T) * (part.spreads - part.bulk)
            rows *= part.bulk
            rows += part.mean + stretch @ part.axes
        z[start : start + wide] *= self._width
        columns = rng.integers(self.dimension, size=axial)
        z[np.arange(start + wide, count), columns] += rng.choice([-1, 1], axial) * self.radius
        return z

    def log_ratio(self, z: Floats) -> Floats:
        """The logarithm of the standard normal density over the mixture's."""
        squares = np.einsum("ij,ij->i", z, z)
        terms = np.empty((2 * len(self.components) + 2, len(z)))
        for i, (share, part) in enumerate(self._parts()):
            if i % 2 == 0:  # twins share their mean and axes
                centred = z - part.mean
                along = (centred @ part.axes.T) ** 2
                across = np.einsum("ij,ij->i", centred, centred) - along.sum(axis=1)
            others = self.dimension - len(part.spreads)
            scale = np.log(part.spreads).sum() + others * math.log(part.bulk)
            distance = along @ part.spreads**-2 + (across / part.bulk**2 if others else 0.0)
            terms[i] = math.log(share) - scale - distance / 2
        terms[-2] = math.log(_WIDE) - self.dimension * math.log(self._width)
        terms[-2] -= squares / (2 * self._width**2)
        shifts = self.radius * np.abs(z.T)
        terms[-1] = _log_sum(shifts + np.log1p(np.exp(-2 * shifts)))
        terms[-1] += math.log(_AXES / (2 * self.dimension)) - (self.radius**2 + squares) / 2
        return np.asarray(-squares / 2 - _log_sum(terms))

    @property
    def _width(self) -> float:
        return math.sqrt(1 + self.radius**2 / self.dimension)

    def _parts(self) -> list[tuple[float, Component]]:
        parts = []
        for share, fitted in zip(self.shares * (1 - _WIDE - _AXES), self.components, strict=True):
            spreads, bulk = np.maximum(fitted.spreads, 1.0), max(fitted.bulk, 1.0)
            twin = Component(fitted.mean, fitted.axes, spreads, bulk)
            parts += [(share * (1 - self.broad), fitted), (share * self.broad, twin)]
        return parts


def _log_sum(terms: Floats) -> Floats:
    top = terms.max(axis=0)
    return np.asarray(top + np.log(np.exp(terms - top).sum(axis=0)))
