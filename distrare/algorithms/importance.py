"""Drawing from a proposal, whichever family it is of."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from distrare.arrays import Array, Floats
from distrare.errors import InputError
from distrare.families.checked import Checked
from distrare.families.clusters import fit_mixture
from distrare.families.mixture import Mixture
from distrare.families.natural import Natural
from distrare.families.points import Points
from distrare.families.standard import Shifted, Transform
from distrare.model.context import Context
from distrare.model.protocols import Family
from distrare.model.target import Target


@dataclass(frozen=True)
class Draws:
    """Samples in the sampler's own space, and their scores."""

    points: Array
    scores: Floats


class Sampler(ABC):
    """A family of proposals. Its points are standard normals if `standard`, else the inputs."""

    standard: bool

    @abstractmethod
    def sample(self, proposal: Any, count: int, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def log_ratio(self, proposal: Any, points: Array) -> Floats: ...

    @abstractmethod
    def fit(self, points: Points) -> Any: ...

    def inputs(self, points: Array, target: Target) -> Array:
        return target.inputs.from_normal(points) if self.standard else points

    def draw(self, proposal: Any, count: int, target: Target, context: Context) -> Draws:
        points = self.sample(proposal, count, context.rng)
        return Draws(points, target.score(self.inputs(points, target), context))

    def weighed(self, proposal: Any, draws: Draws, level: float) -> tuple[Draws, Floats]:
        """The draws that reach a level, and the logarithms of their weights."""
        hit = draws.scores >= level
        hits = Draws(draws.points[hit], draws.scores[hit])
        return hits, self.log_ratio(proposal, hits.points) if hit.any() else np.empty(0)


@dataclass
class Mixtures(Sampler):
    noisy: bool
    standard = True

    def sample(self, proposal: Mixture, count: int, rng: np.random.Generator) -> Array:
        return proposal.sample(count, rng)

    def log_ratio(self, proposal: Mixture, points: Array) -> Floats:
        return proposal.log_ratio(points)

    def fit(self, points: Points) -> Mixture:
        mixture = fit_mixture(points)
        return mixture.with_shortfalls() if self.noisy else mixture


@dataclass
class ExponentialFamily(Sampler):
    """A proposal is the means of a family's statistics."""

    family: Checked
    standard: bool = False

    def sample(self, proposal: Floats, count: int, rng: np.random.Generator) -> Array:
        return self.family.sample(proposal, count, rng)

    def log_ratio(self, proposal: Floats, points: Array) -> Floats:
        return self.family.log_ratio(proposal, points)

    def fit(self, points: Points) -> Floats:
        return np.asarray(points.weights @ self.family.statistics(points.z) / points.weights.sum())


def sampler_for(target: Target, family: str | Family | None) -> Sampler:
    """The sampler of a family or its name; by default, of the model's own or else of mixtures."""
    dimension = target.model.dimension
    family = (target.model.family or "mixture") if family is None else family
    if not isinstance(family, str):
        return ExponentialFamily(Checked.of(family, dimension))
    if family == "mixture":
        return Mixtures(target.model.noisy)
    if family == "natural":
        return ExponentialFamily(Checked(Natural(target.inputs), dimension))
    if family in ("normal", "transform"):
        kind = Shifted if family == "normal" else Transform
        return ExponentialFamily(Checked(kind(dimension), dimension), standard=True)
    raise InputError(
        f"family must be 'mixture', 'normal', 'transform', 'natural' or a Family, not {family!r}."
    )
