"""One iteration of the cross-entropy method: draw, find the elite, and fit to them.

The draws stay on the workers. They send their top scores, and then the elite's sufficient
statistics. A mixture has none, so for it they send a bounded sample of the elite instead.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distrare.algorithms.importance import Draws, ExponentialFamily, Sampler
from distrare.arrays import Floats
from distrare.families.points import Points
from distrare.methods.protocol import Block, Engine, pieces
from distrare.model.target import Target
from distrare.stats.quantiles import Top

_MOST_POINTS = 5000
_VARIANCE_STEPS = 12


@dataclass(frozen=True)
class Sums:
    """The logarithm of a total weight, and the weighted means of statistics and their squares."""

    log_weight: float
    means: Any = 0.0
    squares: Any = 0.0

    def __add__(self, other: "Sums") -> "Sums":
        total = float(np.logaddexp(self.log_weight, other.log_weight))
        share = math.exp(other.log_weight - total) if total > -math.inf else 0.0
        return Sums(
            total,
            self.means + share * (other.means - self.means),
            self.squares + share * (other.squares - self.squares),
        )


class Iteration:
    """`count` draws from a proposal, and the level that a share of them reaches."""

    def __init__(
        self,
        sampler: Sampler,
        proposal: Any,
        count: int,
        rarity: float,
        target: Target,
        engine: Engine,
    ) -> None:
        self.sampler, self.proposal, self.count, self.engine = sampler, proposal, count, engine
        self.rank = math.ceil(rarity * count)
        self.blocks = [
            Block((i,), partial(sampler.draw, proposal, size), partial(_top, self.rank))
            for i, size in enumerate(pieces(count, target.batch))
        ]
        self.top = Top.merged(engine.map(self.blocks), self.rank)

    def level(self, floor: float, last: float) -> float:
        """The elite's level: above `floor` if any draw is, and at most `last`."""
        level = self.top.nearest(self.rank)
        higher = self.top.scores[self.top.scores > floor]
        if level <= floor and len(higher):
            level = float(higher[-1])
        return min(level, last)

    def sums(self, level: float, candidate: Floats | None = None) -> Sums:
        """Over the draws that reach a level. A `candidate`'s ratio multiplies their weights."""
        assert isinstance(self.sampler, ExponentialFamily)
        summarise = partial(_sums, self.sampler, self.proposal, level, candidate)
        return sum(
            self.engine.map(block.again(summarise) for block in self.blocks), Sums(-math.inf)
        )

    def least_variance(self, level: float, start: Floats, free: Floats) -> Floats:
        """The means that minimise the estimate's variance, changing only those that are `free`.

        There the means equal their own average under squared weights. The variance is convex in
        the natural parameters, and half steps toward that average converge.
        """
        means = start
        for _ in range(_VARIANCE_STEPS):
            means = np.where(free, (means + self.sums(level, means).means) / 2, means)
        return means

    def points(self, level: float) -> tuple[Points, float]:
        """The elite, and the logarithm of their total weight."""
        stride = math.ceil(self.top.passing(level) / _MOST_POINTS)
        summarise = partial(_elite, self.sampler, self.proposal, level, stride)
        parts = self.engine.map(block.again(summarise) for block in self.blocks)
        z, scores, log_weights = map(np.concatenate, zip(*parts, strict=True))
        log_weight = float(np.logaddexp.reduce(log_weights)) + math.log(stride)
        # Cutting the few largest weights down keeps one draw from deciding the fit.
        cut = np.sort(log_weights)[-math.isqrt(len(z))]
        return Points.independent(z, scores, np.minimum(log_weights, cut)), log_weight


def _top(rank: int, target: Target, draws: Draws) -> Top:
    return Top.of(draws.scores, rank)


def _elite(
    sampler: Sampler, proposal: Any, level: float, stride: int, target: Target, draws: Draws
) -> tuple[Any, Floats, Floats]:
    hits, log_weights = sampler.weighed(proposal, draws, level)
    hits = replace(hits, points=hits.points[::stride], scores=hits.scores[::stride])
    return hits.points, hits.scores, log_weights[::stride]


def _sums(
    sampler: ExponentialFamily,
    proposal: Floats,
    level: float,
    candidate: Floats | None,
    target: Target,
    draws: Draws,
) -> Sums:
    hits, log_weights = sampler.weighed(proposal, draws, level)
    if not np.isfinite(log_weights).any():
        return Sums(-math.inf)
    if candidate is not None:
        log_weights = log_weights + sampler.log_ratio(candidate, hits.points)
    total = float(np.logaddexp.reduce(log_weights))
    weights, statistics = np.exp(log_weights - total), sampler.family.statistics(hits.points)
    return Sums(total, weights @ statistics, weights @ statistics**2)
