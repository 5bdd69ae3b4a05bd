"""Laws of several columns at once, each as a map from as many standard normals."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy
from scipy import special

from distrare.arrays import Array, Floats
from distrare.errors import InputError
from distrare.inputs.elliptical import square_root, stretched, unstretched
from distrare.inputs.laws import Law
from distrare.inputs.tables import mapped
from distrare.inputs.tails import normal_of


class JointLaw(ABC):
    """One with the `_shape` () is a plain input, which a copula may join to others."""

    _shape: tuple[int, ...]
    _discrete = _integer = False

    @abstractmethod
    def _from_normal(self, z: Floats) -> Array: ...

    def _to_normal(self, x: Floats) -> Floats | None:
        """For several columns: normals that give these rows, if they can be found."""
        return None


class Multivariate(JointLaw):
    """The normal law, or Student's."""

    def __init__(self, mean: Floats, covariance: Floats, df: float) -> None:
        # Factoring the correlation keeps inputs of very different magnitudes accurate.
        spread = np.array([math.sqrt(variance) or 1.0 for variance in np.diag(covariance)])
        self.factor = square_root(covariance / np.outer(spread, spread)) * spread
        self.mean, self.df, self._shape = mean, df, (len(mean),)

    def _from_normal(self, z: Floats) -> Array:
        y = z if self.df == math.inf else stretched(z, self.df)
        return np.asarray(self.mean + y @ self.factor)

    def _to_normal(self, x: Floats) -> Floats:
        y = (x - self.mean) @ np.linalg.pinv(self.factor)
        return y if self.df == math.inf else unstretched(y, self.df)


class Dirichlet(JointLaw):
    """Each share is a beta part of what the earlier ones have left, so the last normal is idle."""

    def __init__(self, alpha: Floats) -> None:
        self.pairs = np.column_stack([alpha[:-1], np.cumsum(alpha[::-1])[::-1][1:]])
        self._shape = (len(alpha),)

    def _from_normal(self, z: Floats) -> Array:
        x, left = np.empty_like(z), np.ones(len(z))
        for j, (own, rest) in enumerate(self.pairs.tolist()):
            # What is left has its own law, since 1 less a share near 1 keeps no digits.
            x[:, j] = left * mapped(Law(scipy.stats.beta, (own, rest)), z[:, j])
            left = left * mapped(Law(scipy.stats.beta, (rest, own)), -z[:, j])
        x[:, -1] = left
        return x

    def _to_normal(self, x: Floats) -> Floats:
        left, (own, rest) = np.cumsum(x[:, ::-1], axis=1)[:, ::-1], self.pairs.T
        lower = special.betainc(own, rest, x[:, :-1] / left[:, :-1])
        upper = special.betainc(rest, own, left[:, 1:] / left[:, :-1])
        return np.pad(normal_of(lower, upper), ((0, 0), (0, 1)))


def joint_law(source: Any, label: str) -> JointLaw | None:
    """For SciPy's frozen laws of several columns, whose classes it does not export."""
    kind = type(source).__name__
    if kind == "dirichlet_frozen":
        return Dirichlet(np.asarray(source.alpha, float))
    if kind == "multivariate_normal_frozen":
        law = Multivariate(source.mean, source.cov, math.inf)
    elif kind == "multivariate_t_frozen":
        law = Multivariate(source.loc, source.shape, float(source.df))
    else:
        return source if isinstance(source, JointLaw) else None
    if not np.isfinite(law.mean).all():
        raise InputError(f"{label} has invalid parameters: mean={law.mean}.")
    return law
