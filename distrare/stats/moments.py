"""Means and covariances of several ratio estimators on the same independent units."""

import math
from dataclasses import dataclass

import numpy as np

from distrare.arrays import Floats


@dataclass(frozen=True)
class Terms:
    """Estimate `k` is ``exp(shift) * top[k].mean() / bottom[k].mean()``, with a column a unit.

    `bottom` may have a single row, which all estimates share.
    """

    top: Floats
    bottom: Floats
    shift: float = 0.0

    def first(self, rows: int) -> "Terms":
        return Terms(self.top[:rows], self.bottom[:rows], self.shift)


@dataclass(frozen=True)
class Moments:
    """Of the rows of `Terms`, each but the first as its difference from the first.

    Estimates at nearby parameters differ in their last digits, which the differences keep.
    `mass`, `energy` and `peak` are the sum of the magnitudes, the sum of the squares and the
    largest magnitude of each row of the top. `third` and `fourth` go on from `scatter` to higher
    powers, for the top alone.
    """

    count: int
    shift: float
    mean: Floats
    scatter: Floats
    mass: Floats
    energy: Floats
    peak: Floats
    third: Floats
    fourth: Floats

    @classmethod
    def of(cls, terms: Terms) -> "Moments":
        top = terms.top
        rows = np.concatenate([top, terms.bottom])
        rows[1 : len(top)] -= top[0]
        rows[len(top) + 1 :] -= terms.bottom[0]
        mean = rows.mean(axis=1)
        rows -= mean[:, None]
        size = np.abs(top)
        sums = (size.sum(axis=1), np.einsum("ij,ij->i", top, top), size.max(axis=1))
        shift = terms.shift if sums[0].any() else -math.inf
        centred = rows[: len(top)]
        squares = np.square(centred, out=size)
        higher = (np.einsum("ij,ij->i", squares, other) for other in (centred, squares))
        return cls(top.shape[1], shift, mean, rows @ rows.T, *sums, *higher)

    def __add__(self, other: "Moments") -> "Moments":
        shift, count = max(self.shift, other.shift), self.count + other.count
        a, b = self._shifted(shift), other._shifted(shift)
        gap = b.mean - a.mean
        scatter = a.scatter + b.scatter + np.outer(gap, gap) * (a.count * b.count / count)
        sizes = (a.mass + b.mass, a.energy + b.energy, np.maximum(a.peak, b.peak))
        mean = a.mean + gap * (b.count / count)
        with np.errstate(over="ignore", invalid="ignore"):  # weights far outside a trust region
            higher = a._higher_about(mean) + b._higher_about(mean)
        return Moments(count, shift, mean, scatter, *sizes, *higher)

    def _higher_about(self, centre: Floats) -> Floats:
        size = len(self.mass)
        gap, second = (self.mean - centre)[:size], np.diag(self.scatter)[:size]
        third = self.third + gap * (3 * second + self.count * gap**2)
        fourth = self.fourth + gap * (4 * self.third + gap * (6 * second + self.count * gap**2))
        return np.array([third, fourth])

    def _shifted(self, shift: float) -> "Moments":
        if shift == self.shift:
            return self
        factor = math.exp(self.shift - shift)
        scale = np.where(np.arange(len(self.mean)) < len(self.mass), factor, 1.0)
        sizes = (self.mass * factor, self.energy * factor**2, self.peak * factor)
        scatter = self.scatter * np.outer(scale, scale)
        with np.errstate(invalid="ignore"):
            higher = (self.third * factor**3, self.fourth * factor**4)
        return Moments(self.count, shift, self.mean * scale, scatter, *sizes, *higher)

    @property
    def effective(self) -> Floats:
        """For each estimate, how many equal units would weigh as much as its own."""
        return np.asarray(self.mass**2 / np.maximum(self.energy, 1e-300))

    @property
    def dominance(self) -> Floats:
        """For each estimate, the largest unit's share of the sum of squares."""
        return np.asarray(self.peak**2 / np.maximum(self.energy, 1e-300))

    def is_even(self, row: int, effective: float, dominance: float) -> bool:
        """Whether an estimate rests on enough units, none of which has too large a share."""
        return bool(self.effective[row] >= effective and self.dominance[row] <= dominance)

    def estimates(self, log: bool, combine: Floats | None = None) -> tuple[Floats, Floats]:
        """Linear combinations of the estimates or their logarithms, and their covariance.

        The covariance is by the delta method, and infinite or NaN where nothing is known.
        """
        size = len(self.mass)
        to_top, to_bottom = np.eye(size), np.eye(size, len(self.mean) - size)
        to_top[:, 0] = to_bottom[:, 0] = 1.0
        top, bottom = to_top @ self.mean[:size], to_bottom @ self.mean[size:]
        with np.errstate(all="ignore"):
            if log:
                values = np.log(np.maximum(top, 0.0) / bottom) + self.shift
                slopes = (np.where(top > 0, 1 / top, 0.0), -1 / bottom)
            else:
                scale = math.exp(self.shift) / bottom
                values, slopes = scale * top, (scale, -scale * top / bottom)
            jacobian = np.hstack([slopes[0][:, None] * to_top, slopes[1][:, None] * to_bottom])
            if combine is not None:
                # Rows that agree to many digits are combined as their changes from the first.
                rise = to_top[:, 1:] @ self.mean[1:size]
                growth = to_bottom[:, 1:] @ self.mean[size + 1 :]
                if log:
                    changes = np.log1p(np.maximum(rise / top[0], -1)) - np.log1p(growth / bottom[0])
                else:
                    changes = scale * (rise - growth * top[0] / bottom[0])
                total = combine.sum(axis=1)
                total[np.abs(total) < 1e-9 * np.abs(combine).sum(axis=1)] = 0.0
                values, jacobian = total * values[0] + combine @ changes, combine @ jacobian
            covariance = jacobian @ self.scatter @ jacobian.T / (self.count * (self.count - 1))
        covariance[np.diag_indices_from(covariance)] = np.where(
            np.isfinite(values), np.maximum(np.diag(covariance), 0.0), np.inf
        )
        return values, covariance
