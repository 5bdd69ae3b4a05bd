"""The normal family for continuous variables, on coordinates in which the box is the unit cube.

Fitting a normal to the elite shrinks it before it has arrived, on any slope or in any curved
valley. So the elite's spread is measured about the old mean, and the scale follows the path that
the mean has taken. The formulas and rates are those of covariance matrix adaptation.
"""

import math
from dataclasses import dataclass

import numpy as np

from distrare.arrays import Array, Floats
from distrare.compiled import normals

FIRST_SCALE = 0.3
_MOST_CORRELATED = 100
_MARGIN = 0.05


@dataclass(frozen=True)
class Shape:
    """A member. With many variables `covariance` is only the diagonal, and `axes` is None.

    `path` is the evolution path of the mean, and `whitened_path` that of the scale.
    """

    mean: Floats
    scale: float
    covariance: Floats
    axes: Floats | None
    lengths: Floats
    path: Floats
    whitened_path: Floats


@dataclass(frozen=True)
class Normal:
    """The family of `size` variables."""

    size: int

    def start(self, rng: np.random.Generator | None) -> Shape:
        """Centred in the cube, or anywhere in it if there is a generator."""
        d = self.size
        mean = np.full(d, 0.5) if rng is None else rng.uniform(0.1, 0.9, d)
        axes = np.eye(d) if d <= _MOST_CORRELATED else None
        covariance = np.ones(d) if axes is None else axes
        return Shape(mean, FIRST_SCALE, covariance, axes, np.ones(d), np.zeros(d), np.zeros(d))

    def sample(self, shape: Shape, count: int, rng: np.random.Generator) -> Array:
        steps = normals(rng, count, self.size) * (shape.scale * shape.lengths)
        return shape.mean + (steps if shape.axes is None else steps @ shape.axes.T)

    def update(
        self, shape: Shape, elite: Array, weights: Floats | None, smoothing: float | None
    ) -> Shape:
        """`elite` is sorted, best first. Unless weights are given, they fall with the rank."""
        d, smoothing = self.size, smoothing or 1.0
        if weights is None:
            weights = math.log(len(elite) + 0.5) - np.log(np.arange(1, len(elite) + 1))
            weights /= weights.sum()
        effective = 1 / float(weights @ weights)
        steps = (elite - shape.mean) / shape.scale
        step = weights @ steps

        axes, lengths = shape.axes, shape.lengths
        whitened = step / lengths if axes is None else axes @ (step @ axes / lengths)
        rate = (effective + 2) / (d + effective + 5)
        whitened_path = _faded(shape.whitened_path, whitened, rate, effective)
        excess = math.sqrt(whitened_path @ whitened_path / d) / (1 - 1 / (4 * d) + 1 / (21 * d**2))
        damping = 1 + rate + 2 * max(math.sqrt(max(effective - 1, 0) / (d + 1)) - 1, 0)
        scale = shape.scale * math.exp(min(rate / damping * (excess - 1), 1.0))

        # While the scale is growing fast, the mean's steps say little about the shape.
        steady = excess < 1.4 + 2 / (d + 1)
        rate = (4 + effective / d) / (d + 4 + 2 * effective / d)
        path = _faded(shape.path, step * steady, rate, effective)
        speed = smoothing * ((d + 2) / 3 if axes is None else 1)
        of_path = speed * 2 / ((d + 1.3) ** 2 + effective)
        of_elite = speed * 2 * (effective - 1.75 + 1 / effective) / ((d + 2) ** 2 + effective)
        of_elite = min(of_elite, 0.9 - of_path)
        covariance = (1 - of_path - of_elite) * shape.covariance
        if axes is None:
            variances = covariance = covariance + of_path * path**2 + of_elite * weights @ steps**2
        else:
            covariance += of_path * np.outer(path, path) + of_elite * (steps.T * weights) @ steps
            variances, axes = np.linalg.eigh(covariance)
        lengths = np.sqrt(np.maximum(variances, 1e-20 * variances.max()))
        mean = shape.mean + smoothing * shape.scale * step
        scale = min(scale, 1 / float(lengths.max()))
        return Shape(mean, scale, covariance, axes, lengths, path, whitened_path)

    def centre(self, shape: Shape, best: Array) -> Array:
        return shape.mean

    def degenerate(self, shape: Shape) -> bool:
        return bool(shape.scale * shape.lengths.max() < 1e-16)


def folded(u: Floats) -> Floats:
    """Reflect coordinates into [0, 1], with rounded corners so that a bound is a smooth optimum."""
    period = 2 + 4 * _MARGIN
    u = u - period * np.floor((u + _MARGIN) / period)
    u = np.minimum(u, period - 2 * _MARGIN - u)
    low, high = np.maximum(_MARGIN - u, 0), np.maximum(u - 1 + _MARGIN, 0)
    return np.asarray(np.clip(u + (low**2 - high**2) / (4 * _MARGIN), 0, 1))


def _faded(path: Floats, step: Floats, rate: float, effective: float) -> Floats:
    return (1 - rate) * path + math.sqrt(rate * (2 - rate) * effective) * step
