"""The first- and second-order reliability methods, in standard normal space.

A design point is the nearest point of the surface on which a margin is 0. FORM puts a plane
through it, and SORM a paraboloid.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from scipy import linalg, optimize, special

from distrare import tuning
from distrare.arrays import Floats

_FURTHEST = 37.0  # deviations, within which every law has its values


class Surface(Protocol):
    """A margin that rises into the event. It is NaN where the score fails."""

    def values(self, z: Floats) -> Floats: ...

    def gradient(self, z: Floats) -> Floats: ...


@dataclass(frozen=True)
class DesignPoint:
    """It lies at `index` times the unit vector `alphas`, where the margin rises by the `slope`.

    The `curvatures` are positive where the surface bends away from the origin along their `axes`.
    """

    index: float
    alphas: Floats
    slope: float
    curvatures: Floats | None = None
    axes: Floats | None = field(default=None, repr=False)

    @property
    def z(self) -> Floats:
        return self.index * self.alphas

    @property
    def log_probability(self) -> float:
        return float(special.log_ndtr(-self.index))

    @property
    def second_order(self) -> float:
        """The probability by Breitung's formula. NaN where the surface bends in too far for it."""
        if (
            self.curvatures is None
            or (factors := 1 + self.index * self.curvatures).min(initial=1) <= 0
        ):
            return math.nan
        rarer = math.exp(special.log_ndtr(-abs(self.index)) - np.log(factors).sum() / 2)
        return math.nan if rarer > 1 else rarer if self.index >= 0 else 1 - rarer

    def ways_down(self) -> Floats:
        """At a saddle of the distance, a start on either side of it."""
        if self.curvatures is None or self.axes is None or not len(self.curvatures):
            return np.empty((0, len(self.alphas)))
        k = int((factors := 1 + self.index * self.curvatures).argmin())
        return np.asarray(self.z + np.outer([1, -1], self.axes[k]))[
            : 2 * (factors[k] < -tuning.FORM_ANGLE)
        ]

    def heights(self, z: Floats) -> Floats:
        """How far points lie beyond its paraboloid, or beyond its plane if that is further."""
        heights = z @ self.alphas - self.index
        if self.curvatures is None or self.axes is None:
            return np.asarray(heights)
        return np.asarray(heights + (z @ self.axes.T) ** 2 @ np.maximum(-self.curvatures, 0) / 2)

    def is_near(self, z: Floats) -> bool:
        return bool(np.linalg.norm(z - self.z) < tuning.SAME_DESIGN_POINT)


class _Ended(Exception):
    pass


def design_point(
    surface: Surface, start: Floats, known: Sequence[DesignPoint]
) -> DesignPoint | None:
    """By SciPy's SLSQP, whose first step is that of Hasofer, Lind, Rackwitz and Fiessler.

    None if the search does not end on the surface. One that comes near a `known` point gives that.
    """
    unit, found = float(np.linalg.norm(surface.gradient(start))), list[DesignPoint]()

    def value(z: Floats) -> float:
        found.extend(point for point in known if point.is_near(z))
        if found:
            raise _Ended
        # A failed call looks far from the surface, so that the line search steps back.
        return float(
            np.nan_to_num(surface.values(z[None])[0] / unit, nan=1e3, posinf=1e3, neginf=-1e3)
        )

    def gradient(z: Floats) -> Floats:
        slopes, margin = surface.gradient(z), surface.values(z[None])[0]
        if not 0 < (slope := float(np.linalg.norm(slopes))) < math.inf:
            raise _Ended
        along = float(z @ (alphas := slopes / slope))
        aligned = np.linalg.norm(z - along * alphas) <= tuning.FORM_ANGLE * max(abs(along), 1)
        if aligned and abs(margin / slope) <= tuning.FORM_ANGLE:
            found.append(DesignPoint(float(along - margin / slope), alphas, slope))
            raise _Ended
        return slopes / unit

    try:
        if 0 < unit < math.inf:
            optimize.minimize(
                lambda z: (z @ z / 2, z),
                start,
                jac=True,
                method="SLSQP",
                bounds=optimize.Bounds(-_FURTHEST, _FURTHEST),
                constraints={"type": "eq", "fun": value, "jac": gradient},
                options={"maxiter": tuning.FORM_STEPS, "ftol": 1e-12},
            )
    except _Ended:
        pass
    return found[0] if found else None


def curvature_calls(dimension: int) -> int:
    return 1 + dimension * (dimension - 1)


def curved(
    point: DesignPoint, surface: Surface, gradients: Callable[[Floats], Floats] | None
) -> DesignPoint:
    """With its principal curvatures, by central differences of values, or else of `gradients`."""
    tangents, step = linalg.null_space(point.alphas[None]).T, tuning.CURVATURE_STEP
    if gradients:
        above, below = np.split(gradients(point.z + step * np.vstack([tangents, -tangents])), 2)
        hessian = (above - below) @ tangents.T / (2 * step)
    else:
        pairs = np.array([*itertools.combinations(range(len(tangents)), 2)], int).reshape(-1, 2).T
        moves = step * np.vstack([tangents, tangents[pairs[0]] + tangents[pairs[1]]])
        values = surface.values(point.z + np.vstack([np.zeros(len(point.z)), moves, -moves]))
        bends = (np.add(*np.split(values[1:], 2)) - 2 * values[0]) / step**2
        hessian = np.diag(own := bends[: len(tangents)])
        mixed = (bends[len(tangents) :] - own[pairs[0]] - own[pairs[1]]) / 2
        hessian[pairs[0], pairs[1]] = hessian[pairs[1], pairs[0]] = mixed
    if not np.isfinite(hessian).all():
        return point
    curvatures, axes = np.linalg.eigh(-(hessian + hessian.T) / (2 * point.slope))
    return replace(point, curvatures=curvatures, axes=axes.T @ tangents)
