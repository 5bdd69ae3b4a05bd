"""Drawing from a proposal, whichever family it is of."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from distrare.arrays import Array, Floats
from distrare.errors import InputError
from distrare.families.clusters import fit_mixture
from distrare.families.mixture import Mixture
from distrare.families.natural import Natural
from distrare.families.points import Points
from distrare.families.standard import Shifted, Transform
from distrare.model.context import Context
from distrare.model.protocols import Family
from distrare.model.target import Target

_MEMBERS = ("nominal", "statistics", "sample", "log_ratio")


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
class Members(Sampler):
    """A proposal is the means of a `Family`, whose answers are checked as they come."""

    family: Family
    dimension: int
    standard: bool = False

    @property
    def nominal(self) -> Floats:
        return np.atleast_1d(np.asarray(self.family.nominal, dtype=float))

    def sample(self, proposal: Floats, count: int, rng: np.random.Generator) -> Array:
        return self._call("sample", (count, self.dimension), proposal, count, rng)

    def log_ratio(self, proposal: Floats, points: Array) -> Floats:
        return self._call("log_ratio", (len(points),), proposal, points)

    def statistics(self, points: Array) -> Floats:
        return self._call("statistics", (len(points), len(self.nominal)), points)

    def fit(self, points: Points) -> Floats:
        return np.asarray(points.weights @ self.statistics(points.z) / points.weights.sum())

    def _call(self, name: str, shape: tuple[int, ...], *arguments: Any) -> Array:
        try:
            values = np.asarray(getattr(self.family, name)(*arguments))
        except Exception as error:
            raise InputError(f"The family's {name} raised {error!r}.") from error
        if values.shape != shape:
            raise InputError(
                f"The family cannot serve this model: its {name} returned shape {values.shape}, "
                f"not {shape}."
            )
        if np.isnan(values).any():
            raise InputError(f"The family cannot serve this model: its {name} returned NaN.")
        return values


def sampler_for(target: Target, family: str | Family | None) -> Sampler:
    """The sampler of a family or its name; by default, of the model's own or else of mixtures."""
    dimension = target.model.dimension
    family = (target.model.family or "mixture") if family is None else family
    if not isinstance(family, str):
        if missing := [name for name in _MEMBERS if not hasattr(family, name)]:
            raise InputError(f"The family {family!r:.60} has no {' or '.join(missing)}.")
        return Members(family, dimension)
    if family == "mixture":
        return Mixtures(target.model.noisy)
    if family == "natural":
        return Members(Natural(target.inputs), dimension)
    if family in ("normal", "transform"):
        return Members((Shifted if family == "normal" else Transform)(dimension), dimension, True)
    raise InputError(
        f"family must be 'mixture', 'normal', 'transform', 'natural' or a Family, not {family!r}."
    )
