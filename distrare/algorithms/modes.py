"""Failure modes: the parts of an event that splitting knows, and those of the second route."""

import functools
import itertools
import math
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from distrare import tuning
from distrare.algorithms.widening import shortfalls, thinned
from distrare.arrays import Array, Floats, Integers, log_sum, total
from distrare.families.clusters import fit_mixture
from distrare.families.component import Component, fit_component
from distrare.families.mixture import Mixture
from distrare.families.points import Points, room_for
from distrare.stats.resampling import systematic


@dataclass(frozen=True)
class Mode:
    """A cluster of samples, and the logarithm of about the most that its probability can be.

    Importance sampling gave `log_probability`, with this relative `error`.
    """

    component: Component
    points: Points
    bound: float
    log_probability: float = -math.inf
    error: float = 1.0

    @classmethod
    def of(cls, points: Points) -> "Mode":
        """For any density g, the part's mean of log f / g is log P + KL(part, g), and no less."""
        component, _ = fit_component(points)
        alone = Mixture([component], np.ones(1), math.hypot(*component.mean))
        return cls(component, points, min(float(alone.log_ratio(points.z).mean()), 0.0))

    @property
    def centre(self) -> Floats:
        return self.component.mean

    @property
    def log_weight(self) -> float:
        """A poor proposal measures far too little, so then a fit goes by the bound."""
        unsure = self.error > tuning.MEASURED
        return max(self.log_probability, self.bound - 2) if unsure else self.log_probability

    @property
    def log_sure(self) -> float:
        """What a few draws have measured is no evidence against splitting."""
        return self.log_probability if self.error <= 2 * tuning.MEASURED else -math.inf

    @functools.cached_property
    def middle(self) -> Floats:
        """The mean of the samples, which unlike the centre keeps its noise."""
        return np.asarray(self.points.z.mean(axis=0))

    @functools.cached_property
    def faults(self) -> Integers:
        """The inputs that must each be extreme."""
        return np.flatnonzero(
            (np.abs(self.centre) > tuning.NEW_FAULT) & (self.points.z.var(axis=0) < 0.35)
        )

    def measured(self, log_terms: Floats) -> "Mode":
        size = log_sum(log_terms)
        error = math.sqrt(np.exp(2 * (log_terms - size)).sum()) if len(log_terms) else 1.0
        return replace(self, log_probability=size, error=error)


@dataclass
class Modes:
    """`known` has the centres of the parts that splitting found, and `near` samples of them.

    `stray` is the log-probability that was measured outside all of them and all the modes.
    """

    known: Floats | None = None
    near: Points | None = None
    modes: list[Mode] = field(default_factory=list)
    stray: float = -math.inf

    def centres(self, dimension: int, with_modes: bool) -> Floats:
        """One that lies around the origin, as a sphere's does, explains nothing."""
        rows = [] if self.known is None else [*self.known]
        rows += [mode.centre for mode in self.modes] * with_modes
        centres = np.reshape(rows, (-1, dimension))
        return np.asarray(centres[np.linalg.norm(centres, axis=1) > 1])

    def corners(self, centres: Floats) -> tuple[tuple[int, Integers], ...]:
        """The rows of the centres that are cut sets, and their faults. The modes come last."""
        modes = [mode for mode in self.modes if np.linalg.norm(mode.centre) > 1]
        rows = enumerate(modes, len(centres) - len(modes))
        return tuple((k, mode.faults) for k, mode in rows if len(mode.faults) > 1)

    def log_total(self, known: float) -> float:
        return log_sum([known, *(mode.log_probability for mode in self.modes)])

    @property
    def is_complete(self) -> bool:
        """Whether what was measured in the modes is most of what there are signs of."""
        signs = log_sum([self.stray, *(mode.log_weight for mode in self.modes)])
        return self.log_total(-math.inf) > signs + math.log(tuning.COMPLETE)

    def pooled(self, points: Points | None, log_probability: float) -> Points:
        """Splitting's samples and the route's, in which every mode weighs enough to be heard."""
        parts, worth = ([points], points.weights.sum()) if points else ([], tuning.AMPLE_FIT * 5)
        size = log_probability if points else log_sum([mode.log_weight for mode in self.modes])
        shares = [math.exp(min(mode.log_weight - size, 0.0)) for mode in self.modes]
        least = tuning.LEAST_SAY / max(len(self.modes) / 8, 1)
        owns = [mode.points for mode in self.modes]
        for own, share in zip([*owns, self.near], [*shares, tuning.NEAR_SAY], strict=True):
            if own := own and own[:: math.ceil(len(own) / tuning.EVENT_POINTS)]:
                weight = max(share, least) * worth / own.weights.sum()
                parts.append(replace(own, weights=own.weights * weight))
        return cast(Points, total(parts))

    def keep(self, modes: list[Mode], connected: Array) -> None:
        """Those that are `connected` count as more of what splitting has found."""
        for mode in itertools.compress(modes, connected):
            assert self.known is not None
            self.known = np.vstack([self.known, mode.centre])
            more = thinned(mode.points)
            self.near = self.near and self.near + replace(more, weights=more.weights / 10)
        self.modes = [*itertools.compress(modes, ~connected)]

    def missed(self, states: Floats, log_probability: float) -> list[Mode]:
        """The modes that splitting's states, which stand for this probability, hardly touch."""
        short = shortfalls(states, self.centres(states.shape[1], False))
        new, missed = states[(short > tuning.NEW_MODE).all(axis=1)], []
        for mode in self.modes:
            seen = (shortfalls(new, mode.centre[None]) < tuning.NEW_MODE).sum() / len(states)
            if tuning.SCARCE * seen <= math.exp(min(mode.log_probability - log_probability, 0.0)):
                missed.append(mode)
        return missed


def clustered(
    modes: list[Mode], points: Points, held: Floats, known: float, negligible: float
) -> list[Mode]:
    """The modes that may matter, among earlier ones and new samples that `held` some inputs."""
    likeliest = max(known, held[held < 0].max(initial=-np.inf) - 2)
    points = points[held > likeliest + 2 * negligible]
    if not len(points):
        return modes
    points = sum((mode.points for mode in modes), points)
    chains = points.z.reshape(-1, tuning.EXPLORING_STEPS, points.z.shape[1]).mean(axis=1)
    mixture = fit_mixture(thinned(points, tuning.CLUSTERED))
    labels = mixture.nearest(chains).repeat(tuning.EXPLORING_STEPS)
    found = _distinct([Mode.of(points[labels == k]) for k in np.unique(labels)])
    return [mode for mode in found if mode.bound > known + negligible]


def _distinct(clusters: list[Mode]) -> list[Mode]:
    """Related samples form clusters by chance, so join those in each other's half-spaces."""
    modes: list[Mode] = []
    for new in clusters:
        centres = np.reshape([mode.centre for mode in modes], (-1, len(new.centre)))
        middles = np.reshape([mode.middle for mode in modes], centres.shape)
        theirs = shortfalls(middles, new.centre[None])[:, 0]
        gaps = np.maximum(shortfalls(new.middle, centres), theirs)
        if gaps.min(initial=math.inf) > tuning.SAME_MODE:
            modes.append(new)
        else:
            modes.append(Mode.of(modes.pop(int(np.argmin(gaps))).points + new.points))
    return modes


def proposal_for(modes: list[Mode]) -> Mixture:
    radius = float(np.median([math.hypot(*mode.centre) for mode in modes]))
    return Mixture([mode.component for mode in modes], np.full(len(modes), 1 / len(modes)), radius)


def representative(points: Points | None, log_probability: float, modes: list[Mode]) -> Points:
    """Samples to check a proposal at, in which each part appears as often as it is likely."""
    if points and not modes:
        return points
    parts = [*([points] if points else []), *(mode.points for mode in modes)]
    logs = np.array([log_probability] * bool(points) + [mode.log_probability for mode in modes])
    logs = logs.clip(min=-1e9)
    sizes = [len(part) for part in parts]
    weights = np.repeat(np.exp(logs - logs.max()) / sizes, sizes)
    count = room_for(tuning.EVENT_POINTS, parts[0].z.shape[1])
    chosen = total(parts)[systematic(weights, count, np.random.default_rng(0))]
    return Points.related(chosen.z, chosen.scores, chosen.group)
