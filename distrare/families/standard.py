"""Families over the standard normals behind the inputs, which therefore serve any model."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from distrare.arrays import Floats
from distrare.compiled import normals
from distrare.inputs.tails import exponential_at


@dataclass(frozen=True)
class Shifted:
    """Normals of unit variance with any mean."""

    dimension: int

    @property
    def nominal(self) -> Floats:
        return np.zeros(self.dimension)

    def statistics(self, z: Floats) -> Floats:
        return z

    def sample(self, means: Floats, n: int, rng: np.random.Generator) -> Floats:
        return normals(rng, n, self.dimension) + means

    def log_ratio(self, means: Floats, z: Floats) -> Floats:
        return np.asarray(means @ means / 2 - z @ means)


@dataclass(frozen=True)
class Transform:
    """The transform likelihood ratio: each input is a rising function of an exponential.

    Changing that exponential's mean reaches a heavy tail as easily as a light one.
    """

    dimension: int

    @property
    def nominal(self) -> Floats:
        return np.ones(self.dimension)

    def statistics(self, z: Floats) -> Floats:
        return exponential_at(z)

    def sample(self, means: Floats, n: int, rng: np.random.Generator) -> Floats:
        exponentials = rng.standard_exponential((n, self.dimension)) * means
        return np.asarray(-special.ndtri_exp(-np.maximum(exponentials, 1e-300)))

    def log_ratio(self, means: Floats, z: Floats) -> Floats:
        return np.asarray(np.log(means).sum() - exponential_at(z) @ (1 - 1 / means))
