"""Importance sampling, and what samples from the event say of a proposal.

    P(S >= level) = E_g[I{S(X) >= level} W(X)],    W = f / g    (de Boer et al., equation 23)

A proposal that misses part of the event gives a wrong answer with a narrow interval, and its own
draws cannot show it. Independent samples from the event can, by their likelihood ratios.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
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
from distrare.stats.curve import Curve
from distrare.stats.tally import Tally


@dataclass(frozen=True)
class Draws:
    """Samples in the sampler's own space, and their scores."""

    points: Array
    scores: Floats

    @classmethod
    def joined(cls, parts: list["Draws"]) -> "Draws":
        points, scores = zip(*((part.points, part.scores) for part in parts), strict=True)
        return cls(np.concatenate(points), np.concatenate(scores))


class Sampler(ABC):
    """A family of proposals. Its points are standard normals if `standard`, else the inputs."""

    standard: bool

    @abstractmethod
    def sample(self, proposal: Any, count: int, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def log_ratio(self, proposal: Any, points: Array) -> Floats: ...

    @abstractmethod
    def fit(self, points: Points, broad: float | None = None) -> Any:
        """The proposal of most likelihood. `broad` is the share of a mixture's broad parts."""

    def inputs(self, points: Array, target: Target) -> Array:
        return target.inputs.from_normal(points) if self.standard else points

    def own(self, points: Points, target: Target) -> Points:
        """Points of standard normal space, in this sampler's."""
        return points if self.standard else replace(points, z=target.inputs.from_normal(points.z))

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

    def fit(self, points: Points, broad: float | None = None) -> Mixture:
        mixture = fit_mixture(points)
        mixture = mixture.with_shortfalls() if self.noisy else mixture
        return replace(mixture, broad=broad or mixture.broad)


@dataclass
class ExponentialFamily(Sampler):
    """A proposal is the means of a family's statistics."""

    family: Checked
    standard: bool = False

    def sample(self, proposal: Floats, count: int, rng: np.random.Generator) -> Array:
        return self.family.sample(proposal, count, rng)

    def log_ratio(self, proposal: Floats, points: Array) -> Floats:
        return self.family.log_ratio(proposal, points)

    def fit(self, points: Points, broad: float | None = None) -> Floats:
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


@dataclass
class Phase:
    """The draws from one proposal. `checks` are its log-ratios at samples from the event."""

    proposal: Any
    checks: Floats
    tally: Tally

    def predicted(self, log_probability: float) -> float:
        """The relative variance of one draw: E[W | event] / P - 1."""
        log_mean = np.logaddexp.reduce(self.checks) - math.log(len(self.checks))
        return max(math.expm1(min(log_mean - log_probability, 700)), 0.1)

    def unseen(self, log_probability: float, draws: float) -> float:
        """The share of the event that this many draws would hardly ever touch."""
        return float((self.checks > log_probability + math.log(max(draws, 1) / 3)).mean())


@dataclass
class Importance:
    """`rough` is splitting's logarithm of the probability at the first threshold, with its `error`.

    The proposal is `validated` if it was checked against a run that it was not fitted to.
    """

    thresholds: Floats
    rough: float
    error: float
    phases: list[Phase] = field(default_factory=list)
    validated: bool = True

    @property
    def drawn(self) -> list[Phase]:
        return [phase for phase in self.phases if phase.tally.count > 1]

    def curve(self) -> Curve:
        """From the latest draws alone. Earlier ones shaped the proposal, and would bias it low."""
        return Curve.of(self.thresholds, self.drawn[-1].tally)

    @property
    def surprising(self) -> bool:
        """Whether the latest draws hint at far more than splitting found, but do not measure it."""
        if not self.drawn:
            return False
        log_probability, error = self.curve().at(self.thresholds[0])
        return log_probability - self.rough > 1 + 2 * self.error and error > 0.2

    @property
    def far_below(self) -> bool:
        """Whether the latest draws give far less than splitting found."""
        return bool(self.rough - self.curve().log_probability[0] > 1 + 3 * self.error)

    @property
    def log_probability(self) -> float:
        """The better of the two estimates at the first threshold."""
        if self.drawn and (curve := self.curve()).relative_error[0] < min(self.error, 0.2):
            return float(curve.log_probability[0])
        return self.rough
