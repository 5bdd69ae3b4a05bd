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

from distrare import tuning
from distrare.arrays import Array, Floats, Integers, Rows, log_sum
from distrare.errors import InputError, ScoreError
from distrare.families.arrangements import WIDEST, fit_arrangements
from distrare.families.checked import Checked
from distrare.families.clusters import covering, fit_mixture
from distrare.families.cut_sets import CutSetMixture
from distrare.families.faults import fit_faults
from distrare.families.mixture import Mixture
from distrare.families.natural import Natural
from distrare.families.points import Points
from distrare.families.standard import Shifted, Transform
from distrare.inputs.spaces import FiniteSpace, Tours
from distrare.model.context import Context
from distrare.model.protocols import Family
from distrare.model.target import Target
from distrare.stats.tails import Curve, Tally


@dataclass(frozen=True)
class Draws(Rows):
    """Samples in the sampler's own space, their scores, and any values that were measured."""

    points: Array
    scores: Floats
    values: Floats

    @classmethod
    def of(cls, points: Array, scores: Floats) -> "Draws":
        return cls(points, scores, np.empty((len(scores), 0)))


@dataclass(frozen=True)
class Weighted:
    """What `count` independent units hold of an event, for any functional to sum.

    Each point has its `unit`, a weight, and the values that the target measures there. A unit's sum
    of weights times a value is an unbiased estimate of that value's integral over the event.
    """

    count: int
    unit: Integers
    log_weights: Floats
    values: Floats


@dataclass(frozen=True)
class Sampler:
    """A kind of proposal. Its points are standard normals if `standard`, or else the inputs."""

    standard = True

    def sample(self, proposal: Any, count: int, rng: np.random.Generator) -> Any:
        return proposal.sample(count, rng)

    def log_ratio(self, proposal: Any, points: Array) -> Any:
        return proposal.log_ratio(points)

    def is_remote(self, proposal: Any, points: Array) -> Array:
        """Which draws are so wide that a score may fail there unnoticed."""
        return np.zeros(len(points), bool)

    def inputs(self, points: Array, target: Target) -> Array:
        return target.inputs.from_normal(points) if self.standard else points

    def own(self, points: Points, target: Target) -> Points:
        """Splitting's samples, in this sampler's space."""
        return points if self.standard else replace(points, z=target.inputs.from_normal(points.z))

    def draw(
        self, proposal: Any, count: int, target: Target, context: Context, measured: bool = False
    ) -> Draws:
        points = self.sample(proposal, count, context.rng)
        x = self.inputs(points, target)
        if measured:
            return Draws(points, *target.measured(x, self.is_remote(proposal, points), context))
        # Setting the widest draws apart would double a vectorised score's calls, so that is first
        # tried on them all.
        try:
            if target.model.vectorized:
                return Draws.of(points, target.score(x, context))
        except ScoreError:
            if not self.is_remote(proposal, points).any():
                raise
        return Draws.of(points, target.mixed_score(x, self.is_remote(proposal, points), context))

    def weighed(self, proposal: Any, draws: Draws, level: float) -> tuple[Draws, Floats]:
        """The draws that reach a level, and the logarithms of their weights."""
        hits = draws[np.flatnonzero(draws.scores >= level)]
        return hits, self.log_ratio(proposal, hits.points) if len(hits) else np.empty(0)


@dataclass(frozen=True)
class FittedSampler(Sampler, ABC):
    """One whose proposals are fitted to samples from the event."""

    @abstractmethod
    def fit(self, points: Points) -> Any:
        """The proposal of most likelihood."""


@dataclass(frozen=True)
class Mixtures(FittedSampler):
    """Of normals, whose components may have sharp `edges`, and stop short if the score is noisy."""

    noisy: bool = False
    edges: bool = True

    def fit(self, points: Points) -> Any:
        return fit_mixture(points).with_shortfalls() if self.noisy else covering(points, self.edges)

    def is_remote(self, proposal: Any, points: Array) -> Array:
        return np.asarray(proposal.is_remote(points))


@dataclass(frozen=True)
class IndependentFaults(FittedSampler):
    """Each input passes an edge with a chance of its own, or with one for all that are `alike`."""

    alike: bool

    def fit(self, points: Points) -> Any:
        return fit_faults(points, self.alike)


@dataclass(frozen=True)
class CutSetDraws(Sampler):
    """A `CutSetMixture`, whose points are rows of bits."""

    standard = False

    def is_remote(self, proposal: Any, points: Array) -> Array:
        return np.asarray(proposal.is_remote(points))

    def inputs(self, points: Array, target: Target) -> Array:
        return target.parts.inputs(points)


@dataclass(frozen=True)
class Tilts(FittedSampler):
    """Members of an exponential family, given by the means of its statistics."""

    family: Checked
    standard: bool = True

    def fit(self, points: Points) -> Any:
        return points.weights @ self.family.statistics(points.z) / points.weights.sum()

    def sample(self, proposal: Any, count: int, rng: np.random.Generator) -> Any:
        return self.family.sample(proposal, count, rng)

    def log_ratio(self, proposal: Any, points: Array) -> Any:
        return self.family.log_ratio(proposal, points)


@dataclass(frozen=True)
class Arranging(FittedSampler):
    """Arrangements of a finite space, whose own points splitting's states already are."""

    space: FiniteSpace

    standard = False

    @classmethod
    def of(cls, target: Target) -> "Arranging | None":
        """For a cheap score of one finite space, if that is not too large for a table."""
        model, [space, *others] = target.model, [j.source for j in target.inputs.joints] or [None]
        if others or not isinstance(space, FiniteSpace) or isinstance(space, Tours):
            return None
        fits = space.n == model.dimension and max(space.n, space._values) <= WIDEST
        plain = target.cheap and not (model.move or model.family or model.noisy)
        return cls(space) if fits and plain else None

    def fit(self, points: Points) -> Any:
        return fit_arrangements(points, self.space._values, self.space._sizes)

    def own(self, points: Points, target: Target) -> Points:
        return points


def sampler_for(target: Target, family: str | Family | None = None) -> FittedSampler:
    """For a family or its name; by default, for the model's own or else for mixtures."""
    dimension = target.model.dimension
    family = (target.model.family or "mixture") if family is None else family
    if not isinstance(family, str):
        return Tilts(Checked.of(family, dimension), False)
    if family == "mixture":
        return Mixtures(target.model.noisy)
    if family == "natural":
        return Tilts(Checked(Natural(target.inputs), dimension), False)
    if family in ("normal", "transform"):
        return Tilts(Checked((Shifted if family == "normal" else Transform)(dimension), dimension))
    names = "'mixture', 'normal', 'transform', 'natural'"
    raise InputError(f"family must be {names} or a Family, not {family!r}.")


@dataclass
class Phase:
    """The draws from one proposal. `checks` are its log-ratios at samples from the event."""

    proposal: Any
    checks: Floats
    tally: Tally

    def predicted(self, log_probability: float) -> float:
        """The relative variance of one draw: E[W | event] / P - 1."""
        log_mean = log_sum(self.checks) - math.log(len(self.checks))
        return max(math.expm1(min(log_mean - log_probability, 700)), 0.1)

    def unseen_error(self, curve: Curve) -> Floats:
        """An allowance for heavy draws that did not come, which leave a sample low and too even.

        A mixture of many parts leaves out smaller ones. In many inputs its weights have a long tail
        anyway, and the variance is taken to be up to twice what the sample shows. What a mixture
        of cut sets leaves out has been measured.
        """
        tally, proposal = self.tally, self.proposal
        if isinstance(proposal, CutSetMixture) and tally.log_mean[0] > -math.inf:
            unseen = Validation(self.checks, 0.0, 0.0).unseen(tally.log_mean[0], tally.count)
            return np.array([-math.log1p(-min(unseen, 1 - 1 / len(self.checks)))])
        if not isinstance(proposal, Mixture):
            return np.zeros(len(curve.level))
        wide = min(proposal.dimension / tuning.MANY_INPUTS, 1)
        many = min(len(proposal.components) / tuning.FEW_MODES, 1) ** 2
        lacking = wide * tuning.SETTLED_WEIGHTS[1] / curve.degrees_of_freedom
        small_parts = many * min(tuning.UNSEEN_WEIGHT / tally.count, tuning.UNSEEN_SHARE)
        long_tail = np.minimum(lacking, 1) * np.nan_to_num(curve.relative_error)
        return np.asarray(np.hypot(long_tail, small_parts))


@dataclass(frozen=True)
class Validation:
    """A proposal's log-ratios at samples from the event, and splitting's `rough` estimate of it.

    What its draws do not touch may be `allowed` for in their error.
    """

    checks: Floats
    rough: float
    error: float
    allowed: bool = False

    def unseen(self, log_probability: float, draws: float) -> float:
        """The share of the event that this many draws would hardly ever touch."""
        return float((self.checks > log_probability + math.log(max(draws, 1) / 3)).mean())


@dataclass
class Importance:
    """`rough` is splitting's log-probability at the first threshold, with its `error`."""

    thresholds: Floats
    rough: float
    error: float
    phases: list[Phase] = field(default_factory=list)

    @property
    def drawn(self) -> list[Phase]:
        return [phase for phase in self.phases if phase.tally.count > 1]

    @property
    def validation(self) -> Validation:
        last = self.phases[-1]
        return Validation(
            last.checks, self.rough, self.error, isinstance(last.proposal, CutSetMixture)
        )

    @property
    def latest(self) -> Phase:
        return (self.drawn or self.phases)[-1]

    def curve(self) -> Curve:
        """From the latest draws alone. Earlier ones shaped the proposal, and would bias it low."""
        phase = self.latest
        curve = Curve.of(self.thresholds, phase.tally)
        error, freedom = (
            np.hypot(curve.relative_error, phase.unseen_error(curve)),
            curve.degrees_of_freedom,
        )
        if isinstance(phase.proposal, CutSetMixture) and 0 < curve.relative_error[0] < math.inf:
            # Its allowance was measured apart, so a few heavy draws do not make that uncertain.
            freedom = freedom * (error / curve.relative_error) ** 4
        return replace(curve, relative_error=error, degrees_of_freedom=freedom)

    def reported(self, log_bound: float = -math.inf) -> Curve:
        """A few effective draws cannot measure their own error, or rule out what splitting allows.

        So the fewer they are, the nearer the interval reaches to splitting's upper limit, or to
        the bound of a pilot that has not arrived.
        """
        curve, doubt = self.curve(), 1 - self.effective / tuning.TRUSTED_WEIGHTS[0]
        own = curve.log_probability[0] + 2 * curve.relative_error[0]
        beyond = max(self.rough + 2 * self.error, log_bound) - own
        if doubt <= 0 or not math.isfinite(beyond):
            return curve
        return curve.reaching(self.thresholds[0], own + doubt * beyond)

    @property
    def effective(self) -> float:
        """How many equal draws the latest ones count for."""
        return 1 / float(self.curve().relative_error[0] ** 2 + 1 / self.latest.tally.count)

    @property
    def surprising(self) -> bool:
        """Whether the latest draws hint at far more than splitting found, but do not measure it."""
        if not self.drawn:
            return False
        log_probability, error = self.curve().at(self.thresholds[0])
        return log_probability - self.rough > 1 + 2 * self.error and error > 0.2

    @property
    def log_probability(self) -> float:
        """The better of the two estimates at the first threshold."""
        if self.drawn and (curve := self.curve()).relative_error[0] < min(self.error, 0.2):
            return float(curve.log_probability[0])
        return self.rough
