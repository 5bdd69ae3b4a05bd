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
from distrare.arrays import Array, Floats

_FURTHEST = 37.0  # deviations, within which every law has its values
_FAR = 1e3  # deviations


class Surface(Protocol):
    """A margin that rises into the event. It is NaN where the score fails."""

    def values(self, z: Floats) -> Floats: ...

    def gradient(self, z: Floats) -> Floats: ...


@dataclass(frozen=True)
class DesignPoint:
    """It lies at `index` times the unit vector `alphas`, where the margin rises by the `slope`.

    The `angle` is that between the point and the gradient, where a search did not converge. The
    `curvatures` are positive where the surface bends into the event along their `axes`.
    """

    index: float
    alphas: Floats
    slope: float
    angle: float = 0.0
    curvatures: Floats | None = None
    axes: Floats | None = field(default=None, repr=False)

    @property
    def z(self) -> Floats:
        return self.index * self.alphas

    @property
    def is_rough(self) -> bool:
        return self.angle > tuning.ROUGH_ANGLE

    @property
    def log_tail(self) -> float:
        """That of the half-space beyond it, as seen from the origin."""
        return float(special.log_ndtr(-abs(self.index)))

    @property
    def second_order(self) -> float:
        """The probability by Breitung's formula. NaN where the surface bends in too far for it."""
        factors = None if self.curvatures is None else 1 + self.index * self.curvatures
        if factors is None or (factors <= 0).any():
            return math.nan
        rarer = math.exp(self.log_tail - np.log(factors).sum() / 2)
        return math.nan if rarer > 1 else rarer if self.index >= 0 else 1 - rarer

    @property
    def is_saddle(self) -> bool:
        return len(self.ways_down()) > 0

    def ways_down(self) -> Floats:
        """At a saddle of the distance, a start on either side of it."""
        if self.curvatures is None or self.axes is None or not len(self.curvatures):
            return np.empty((0, len(self.alphas)))
        k = int((factors := 1 + self.index * self.curvatures).argmin())
        sides = [1, -1] if factors[k] < -tuning.FORM_ANGLE else []
        return np.asarray(self.z + np.outer(sides, self.axes[k]))

    def accounts_for(self, z: Floats) -> Array:
        """Which points lie about beyond its plane or its paraboloid, as seen from the origin."""
        heights = (side := math.copysign(1, self.index)) * (z @ self.alphas - self.index)
        if self.curvatures is not None and self.axes is not None:
            heights += (z @ self.axes.T) ** 2 @ np.maximum(-side * self.curvatures, 0) / 2
        return np.asarray(heights > -tuning.FURTHER)

    def is_near(self, z: Floats) -> bool:
        return bool(np.linalg.norm(z - self.z) < tuning.SAME_DESIGN_POINT)


class _Ended(Exception):
    """A search is over, with the point that it found, if any."""


def design_point(
    surface: Surface, start: Floats, known: Sequence[DesignPoint], side: float
) -> DesignPoint | None:
    """By SciPy's SLSQP, whose first step is that of Hasofer, Lind, Rackwitz and Fiessler.

    The `side` is the index's sign. A search that comes near a `known` point gives that. One that
    does not converge, as at a kink, gives the nearest point that it met on the surface, or None.
    """
    unit, met = float(np.linalg.norm(surface.gradient(start))), list[DesignPoint]()

    def value(z: Floats) -> float:
        for point in known:
            if point.is_near(z):
                raise _Ended(point)
        # A failed call looks far from the surface, so that the line search steps back.
        margin = surface.values(z[None])[0] / unit
        return float(np.nan_to_num(margin, nan=_FAR, posinf=_FAR, neginf=-_FAR))

    def gradient(z: Floats) -> Floats:
        slopes, margin = surface.gradient(z), surface.values(z[None])[0]
        if not 0 < (slope := float(np.linalg.norm(slopes))) < math.inf:
            raise _Ended
        if abs(gap := float(margin / slope)) <= tuning.FORM_ANGLE:
            along = float(z @ (alphas := slopes / slope))
            # At the far edge of a bounded event, the gradient points the other way.
            angle = float(np.linalg.norm(z - side * abs(along) * alphas)) / max(abs(along), 1)
            if angle <= tuning.FORM_ANGLE:
                raise _Ended(DesignPoint(along - gap, alphas, slope))
            if abs(margin) <= tuning.FORM_ANGLE * unit:  # a jump, too, makes the gap seem small
                index = side * float(np.linalg.norm(edge := z - gap * alphas))
                met.append(DesignPoint(index, edge / index, slope, angle))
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
                options={"maxiter": tuning.FORM_STEPS, "ftol": tuning.FORM_ANGLE**2},
            )
    except _Ended as ending:
        met = [*ending.args] or met
    return min(met, key=lambda point: abs(point.index), default=None)


def curvature_calls(dimension: int) -> int:
    return 3 + dimension * (dimension - 1)


def curved(
    point: DesignPoint, surface: Surface, gradients: Callable[[Floats], Floats] | None
) -> DesignPoint:
    """With its principal curvatures, by central differences of values, or else of `gradients`."""
    tangents, step = linalg.null_space(point.alphas[None]).T, tuning.CURVATURE_STEP
    if gradients:
        above, below = np.split(gradients(point.z + step * np.vstack([tangents, -tangents])), 2)
        hessian = (above - below) @ tangents.T / (2 * step * point.slope)
    else:
        pairs = np.array([*itertools.combinations(range(len(tangents)), 2)], int).reshape(-1, 2).T
        moves = step * np.vstack([tangents, tangents[pairs[0]] + tangents[pairs[1]]])
        across = tuning.FORM_STEP * np.outer([0, 1, -1], point.alphas)
        values = surface.values(point.z + np.vstack([across, moves, -moves]))
        with np.errstate(all="ignore"):
            heights = (values[3:] - values[0]) * 2 * tuning.FORM_STEP / (values[1] - values[2])
        bends = np.add(*np.split(heights, 2)) / step**2
        hessian = np.diag(own := bends[: len(tangents)])
        mixed = (bends[len(tangents) :] - own[pairs[0]] - own[pairs[1]]) / 2
        hessian[pairs[0], pairs[1]] = hessian[pairs[1], pairs[0]] = mixed
    if not np.isfinite(hessian).all():
        return replace(point, curvatures=np.full(len(tangents), np.nan))
    curvatures, axes = np.linalg.eigh(-(hessian + hessian.T) / 2)
    return replace(point, curvatures=curvatures, axes=axes.T @ tangents)
