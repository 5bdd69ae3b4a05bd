"""A mixture in standard space, with defensive parts that bound its weights.

Each fitted component has a broader twin, which is nowhere narrower than the standard normal.
Further parts look for what the fit has missed, at the distance of what it has found: a wide normal
in all directions, one far out along each axis, where a single input causes the event, and one
opposite each component, for events with two sides.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import decay, dot, kernel, normals, seed_from
from distrare.families.component import Component
from distrare.families.edges import log_mass, push_beyond

_WIDER = 2.4
_SOFTER = 0.3  # over an edge's depth; a corner of five still holds a tenth of its twin's draws
_SHORT = 0.85
_WIDE = 0.03
_AXES = 0.05
_MIRRORS = 0.04
_REMOTE = math.log(1e-4)  # of the event's probability
_NEGLIGIBLE = -16.2  # a part this far below the largest changes a weight by under 1e-7
_RUN = 64  # points


@dataclass(frozen=True)
class Mixture:
    """`broad` is the share of each component's draws that its twin makes.

    One that was fitted in a subspace of some `rank` is the standard normal across that.
    """

    components: list[Component]
    shares: Floats
    radius: float
    broad: float = 0.4
    rank: int | None = None

    @classmethod
    def nominal(cls, dimension: int) -> "Mixture":
        standard = Component(np.zeros(dimension), np.empty((0, dimension)), np.empty(0))
        return cls([standard], np.ones(1), 0.0)

    @property
    def dimension(self) -> int:
        return len(self.components[0].mean)

    def lifted(self, basis: Floats) -> "Mixture":
        """The same in a larger space, of which the rows of `basis` are its axes."""

        def placed(own: Component) -> Component:
            axes, spreads = own.axes, own.spreads
            if own.edges is None:
                across = linalg.null_space(axes).T if len(axes) else np.eye(len(basis))
                axes, spreads = (
                    np.vstack([axes, across]),
                    np.append(spreads, [own.bulk] * len(across)),
                )
            return Component(own.mean @ basis, axes @ basis, spreads, 1.0, own.edges)

        return replace(self, components=[*map(placed, self.components)], rank=len(basis))

    def nearest(self, z: Floats) -> Integers:
        """The component whose mean is nearest to each point."""
        means = np.array([component.mean for component in self.components])
        return np.asarray((z @ means.T - (means**2).sum(axis=1) / 2).argmax(axis=1))

    def is_remote(self, z: Floats) -> Array:
        """Which points lie so far beyond the event that all of their like are negligible."""
        beyond = np.linalg.norm(z, axis=1) - math.hypot(self.radius, math.sqrt(self.dimension))
        return np.asarray((beyond > 3) | ((z**2).max(axis=1) > self.radius**2 - 2 * _REMOTE))

    def with_shortfalls(self) -> "Mixture":
        """With components that stop short of the event, for a score with noise of its own.

        Lucky noise carries a few draws into the event from well outside it. Their weights are
        the largest, so they make the variance, and a fit to the event underrates them.
        """
        short = [
            Component(_SHORT * c.mean, c.axes, np.maximum(c.spreads, 0.5), c.bulk)
            for c in self.components
        ]
        return Mixture(self.components + short, np.tile(self.shares / 2, 2), self.radius)

    def astride(self) -> "Mixture":
        """With about as many draws just short of each edge as just beyond, as derivatives need."""
        return replace(
            self, components=[_softened(c, 1, 1 / max(len(c.axes), 1)) for c in self.components]
        )

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent draws, grouped by the part that made them."""
        z = normals(rng, count, self.dimension)
        parts = self._parts
        shares = [*(share for share, _ in parts), _WIDE, _MIRRORS, _AXES]
        *counts, wide, mirrored, axial = rng.multinomial(count, shares)
        start = 0
        for size, (_, part) in zip(counts, parts, strict=True):
            rows, start = z[start : start + size], start + size
            if part.edges is None:
                _stretch(rows, part.mean, np.ascontiguousarray(part.axes), part.spreads, part.bulk)
            else:
                push_beyond(
                    seed_from(rng), rows, np.ascontiguousarray(part.axes), np.array(part.edges)
                )
        z[start : start + wide] *= self._width
        if mirrored:
            means = np.array([component.mean for component in self.components])
            z[start + wide : count - axial] -= means[rng.integers(len(means), size=mirrored)]
        if axial:
            columns = rng.integers(self.dimension, size=axial)
            z[np.arange(count - axial, count), columns] += rng.choice([-1, 1], axial) * self.radius
        return z

    def log_ratio(self, z: Floats) -> Floats:
        """The logarithm of the standard normal density over the mixture's."""
        z = np.ascontiguousarray(z, dtype=float)
        directions, packed = self._packed
        return _log_ratio(z, directions @ z.T, *packed, self.radius, self._width)

    @functools.cached_property
    def _packed(self) -> tuple[Floats, tuple[Floats, Integers, Floats, Floats, Floats]]:
        parts = self._parts
        # One product gives every projection: for each component its mean, and then its axes.
        directions = np.concatenate([[c.mean, *c.axes] for c in self.components])
        offsets = np.concatenate([[c.mean @ c.mean, *c.axes @ c.mean] for c in self.components])
        starts = np.cumsum([0, *(1 + len(c.axes) for c in self.components)])
        precisions = np.array(
            [np.concatenate([_scales(part) for _, part in parts[t::2]]) ** -2 for t in (0, 1)]
        )
        heights = np.array([math.log(share) - _log_volume(part) for share, part in parts])
        places = np.array(
            [np.concatenate([_places(part) for _, part in parts[t::2]]) for t in (0, 1)]
        )
        return directions, (offsets, starts, precisions, heights, places)

    @functools.cached_property
    def _width(self) -> float:
        return math.sqrt(1 + self.radius**2 / self.dimension)

    @functools.cached_property
    def _parts(self) -> list[tuple[float, Component]]:
        # A fit is often too narrow. This widening raises the variance alike in any dimension.
        wider = 1 + _WIDER / math.sqrt(self.rank or self.dimension)
        parts = []
        for share, fitted in zip(
            self.shares * (1 - _WIDE - _AXES - _MIRRORS), self.components, strict=True
        ):
            if fitted.edges is not None and len(fitted.axes) > 1:
                twin = _softened(fitted, 2, _SOFTER)
            else:
                spreads = np.maximum(wider * fitted.spreads, 1.0)
                bulk = max(fitted.bulk * (1 if self.rank else wider), 1.0)
                twin = Component(fitted.mean, fitted.axes, spreads, bulk)
            parts += [(share * (1 - self.broad), fitted), (share * self.broad, twin)]
        return parts


def _softened(part: Component, times: float, more: float) -> Component:
    if part.edges is None:
        return part
    soft = times * part.edges[:, 1] + more / np.maximum(part.axes @ part.mean, 1)
    return replace(part, edges=np.column_stack([part.edges[:, 0], soft]))


def _scales(part: Component) -> list[float]:
    return [part.bulk, *(part.spreads if part.edges is None else part.edges[:, 1])]


def _places(part: Component) -> list[float]:
    return [math.nan] * (1 + len(part.axes)) if part.edges is None else [0, *part.edges[:, 0]]


def _log_volume(part: Component) -> float:
    if part.edges is not None:
        return sum(log_mass(*edge) for edge in part.edges)
    others = len(part.mean) - len(part.spreads)
    return float(np.log(part.spreads).sum()) + others * math.log(part.bulk)


@kernel
def _stretch(z: Floats, mean: Floats, axes: Floats, spreads: Floats, bulk: float) -> None:
    along = np.empty(len(axes))
    for i in range(len(z)):
        for a in range(len(axes)):
            along[a] = dot(z[i], axes[a]) * (spreads[a] - bulk)
        for j in range(len(mean)):
            z[i, j] = mean[j] + bulk * z[i, j]
        for a in range(len(axes)):
            for j in range(len(mean)):
                z[i, j] += along[a] * axes[a, j]


@kernel
def _log_ratio(
    z: Floats,
    projections: Floats,
    offsets: Floats,
    starts: Integers,
    precisions: Floats,
    heights: Floats,
    places: Floats,
    radius: float,
    width: float,
) -> Floats:
    """Each inner loop runs over points, so that the processor takes several at once."""
    dimension, count = z.shape[1], len(starts) - 1
    wide, mirror = math.log(_WIDE) - dimension * math.log(width), math.log(_MIRRORS / count)
    axial = math.log(_AXES / (2 * dimension)) - radius**2 / 2
    ratios, terms = np.empty(len(z)), np.empty((3 * count + 1, _RUN))
    widest, shift, squares, tops = (
        np.empty(dimension),
        np.empty(_RUN),
        np.empty(_RUN),
        np.empty(_RUN),
    )
    for start in range(0, len(z), _RUN):
        rows, totals = z[start : start + _RUN], ratios[start : start + _RUN]
        n, widest[:] = len(rows), 0.0
        for i in range(n):
            squares[i], tops[i], totals[i] = dot(rows[i], rows[i]), -math.inf, 0.0
            for j in range(dimension):
                widest[j] = max(widest[j], abs(rows[i, j]))
        # Each term is the logarithm of a part's density over the standard normal's.
        for i in range(n):
            terms[3 * count, i] = wide + squares[i] * ((1 - 1 / width**2) / 2)
        for k in range(count):
            first = starts[k]
            toward, opposite = projections[first, start:], terms[2 * count + k]
            for i in range(n):
                opposite[i] = mirror - toward[i] - offsets[first] / 2
            for t in range(2):
                term, height, bulk = terms[2 * k + t], heights[2 * k + t], precisions[t, first]
                edged, offset = not math.isnan(places[t, first]), offsets[first]
                for i in range(n):
                    across = (squares[i] - 2 * toward[i] + offset) * bulk - squares[i]
                    term[i] = height if edged else height - across / 2
                for a in range(first + 1, starts[k + 1]):
                    along, middle = projections[a, start:], places[t, a] if edged else offsets[a]
                    least = 0.0 if edged else -math.inf
                    precision = (precisions[t, a] - (0.0 if edged else bulk)) / 2
                    for i in range(n):
                        term[i] -= max(middle - along[i], least) ** 2 * precision
        for term in terms:
            for i in range(n):
                tops[i] = max(tops[i], term[i])
        far = np.flatnonzero(axial + radius * widest > tops[:n].min() + _NEGLIGIBLE)
        for column in far:
            for i in range(n):
                tops[i] = max(tops[i], axial + radius * abs(rows[i, column]))
        for term in terms:
            for i in range(n):
                totals[i] += decay(tops[i] - term[i])
        for column in far:
            for i in range(n):
                shift[i] = radius * abs(rows[i, column])
            for i in range(n):
                gap = tops[i] - axial
                totals[i] += decay(gap - shift[i]) + decay(gap + shift[i])
        for i in range(n):
            totals[i] = -tops[i] - math.log(totals[i])
    return ratios
