"""The audit of a surrogate: real calls that measure its error, and take it out of the estimate.

    P = E[surrogate in the event] + E[simulator in the event - surrogate in the event]

The first term costs no calls. The second is estimated from calls at draws whose chance falls with
the probability that lies between them and the surrogate's edge. That is unbiased whatever the
surrogate, and takes from it only an order of the draws, never how sure it is of them.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from distrare import tuning
from distrare.arrays import Array, Floats, Integers
from distrare.stats.resampling import systematic
from distrare.stats.tails import Curve, Tally


@dataclass(frozen=True)
class Draws:
    """The surrogate's `scores` at draws `z`, and how `sure` it is that they are in the event.

    Their weights add up to probabilities in units of ``exp(shift)``. Where it allows for noise, it
    expects to misclassify the share `roughness` of the event.
    """

    z: Floats
    weights: Floats
    shift: float
    scores: Floats
    sure: Floats
    deciding: Integers
    roughness: float = 0.0

    @property
    def mass(self) -> float:
        return float(self.weights @ (self.sure >= 0))

    @property
    def effective(self) -> float:
        """How many equal draws those in the event count for."""
        weights = self.weights[self.sure >= 0]
        return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))

    @property
    def misclassified(self) -> Floats:
        """The probability on which the surrogate expects to be wrong, draw by draw."""
        return np.asarray(self.weights * special.ndtr(-np.abs(self.sure)))

    def distances(self) -> Floats:
        """The probability between each draw and the edge, over the event's."""
        order, between = np.argsort(-self.sure, kind="stable"), np.empty(len(self.z))
        between[order] = np.cumsum(self.weights[order]) - self.weights[order] / 2
        return np.asarray(np.abs(between / max(self.mass, 1e-100) - 1))

    def attention(self, band: float) -> Floats:
        """Even within a `band` of the edge, and then alike for each doubling of the distance.

        A rough surrogate's mistakes reach further out, so for it that falls more slowly outside.
        """
        distances, flatter = self.distances(), min(self.roughness / tuning.ROUGHNESS, 1) / 2
        return np.asarray(
            1 / (distances + band) / (1 + distances * (self.sure < 0)) ** (1 - flatter)
        )

    def cost(self, band: float) -> float:
        """The calls of an audit times its squared error, if the surrogate knows its doubt."""
        attention, wrong = self.attention(band), self.misclassified
        real = self.mass + float(wrong @ np.where(self.sure < 0, 1, -1))
        return float((self.weights @ attention) * (wrong / attention).sum() / real**2)

    def audited(self, count: int, band: float, rng: np.random.Generator) -> tuple[Integers, Floats]:
        """Rows to call, and the probability that each stands for, times their `count`."""
        attention = self.attention(band)
        order, chances = np.argsort(-self.sure, kind="stable"), self.weights * attention
        rows = order[systematic(chances[order], count, rng)]
        return rows, chances.sum() / attention[rows]


@dataclass
class Mistakes:
    """Over `count` picks: sums of the mistakes' signed weights, sizes, squares and fourth powers.

    A heavy draw is picked several times, and is one call with all their weight. `repeats` sums the
    squares of how often each was picked.
    """

    count: int
    repeats: int
    sums: Floats

    @classmethod
    def none(cls, thresholds: Floats) -> "Mistakes":
        return cls(0, 0, np.zeros((4, len(thresholds))))

    @classmethod
    def of(
        cls, real: Floats, emulated: Floats, weights: Floats, times: Integers, thresholds: Floats
    ) -> "Mistakes":
        signs = (real[:, None] >= thresholds) * 1.0 - (emulated[:, None] >= thresholds)
        weights = times * weights
        sums = [weights @ signs, *(weights**power @ signs**2 for power in (1, 2, 4))]
        return cls(int(times.sum()), int(times @ times), np.array(sums))

    def __add__(self, other: "Mistakes") -> "Mistakes":
        count, repeats = self.count + other.count, self.repeats + other.repeats
        return Mistakes(count, repeats, self.sums + other.sums)

    @property
    def calls(self) -> float:
        """How many distinct calls of equal weight the picks are worth."""
        return self.count**2 / max(self.repeats, 1)

    def curve(self, thresholds: Floats, baseline: Tally, shift: float) -> Curve:
        """The surrogate's `baseline`, corrected. The weights are shares of ``exp(shift)``.

        The error always allows for one more mistake than was met, as Clopper and Pearson's does,
        and for a heavier one: the mistakes far from the edge are the last to be met.
        """
        count, (total, _, squares, fourths) = self.count, self.sums
        free = np.exp(baseline.log_mean - shift)
        tail, audited = np.maximum(free + total / count, free / 10), int(np.abs(free - 1).argmin())
        # Levels far from the audited one are rough, so they give way to keep the tail falling.
        tail[audited:] = np.minimum.accumulate(tail[audited:])
        tail[audited::-1] = np.maximum.accumulate(tail[audited::-1])
        unmet = tuning.UNMET_MISTAKE / self.calls * np.hypot(1, (free - 1) / tuning.UNMET_DISTANCE)
        heavy = np.sqrt(fourths / np.maximum(squares, 1e-300))  # a weight that carries the variance
        unmet = np.maximum(unmet, tuning.UNMET_GROWTH * heavy / count)
        variance = np.maximum(squares - total**2 / count, 0) / (count * max(count - 1, 1))
        with np.errstate(all="ignore"):
            variance += (tail > free + total / count + 0.5 * tail) * tail**2  # it was held up
            variance += unmet**2 + np.nan_to_num(free * baseline.relative_error) ** 2
            logs, errors = np.minimum(shift + np.log(tail), 0), np.sqrt(variance) / tail
            # A small difference of large terms may well be near 0, which is far in the logarithm.
            downward = -np.log(np.maximum(1 - 2 * errors, tuning.LEAST_REMAINDER)) / 2
            errors = np.where(tail < free / 2, np.fmax(errors, downward), errors)
            # Satterthwaite's rule: a variance that rests on one or two mistakes is itself unsure.
            freedom = np.nan_to_num(2 * (variance * count**2) ** 2 / fourths, nan=count)
        return Curve(thresholds, logs, errors, np.clip(freedom, 1, self.calls))


def unvisited(z: Floats, depth: float, rng: np.random.Generator) -> float:
    """The share of the half-spaces at this depth that hold none of the points."""
    directions = rng.standard_normal((tuning.DIRECTIONS, z.shape[1]))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return float(((z @ directions.T).max(axis=0, initial=-math.inf) < depth).mean())


def log_ceiling(z: Floats, hit: Array) -> float:
    """The most probability that an event may have, given which of these wide points are in it.

    It is taken as k half-spaces at one depth, in directions of which nothing is known. The ceiling
    is the largest probability among the pairs whose likelihood is within 2 of the best.
    """
    radii, dimension = np.linalg.norm(z, axis=1), z.shape[1]
    depths = np.linspace(0, radii[hit].min(initial=radii.max()), 200, endpoint=False)[:, None]
    sines = np.maximum(1 - (depths / np.maximum(radii, 1e-9)) ** 2, 0)
    caps = special.betainc((dimension - 1) / 2, 0.5, sines) if dimension > 1 else np.sign(sines)
    counts = np.geomspace(1, 4 * dimension, 20)[:, None]
    misses = counts[..., None] * np.log1p(-caps / 2)
    likelihoods = np.where(hit, np.log(1e-300 - np.expm1(misses)), misses).sum(axis=2)
    sizes = np.log(counts) + special.log_ndtr(-depths.T)
    return float(min(sizes[likelihoods >= likelihoods.max() - 2].max(), 0))


def wide_points(scales: Floats, dimension: int, rng: np.random.Generator) -> Floats:
    """A Latin hypercube of normals, each row at its own scale."""
    count = len(scales)
    strata = rng.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1).T
    return np.asarray(
        scales[:, None] * special.ndtri((strata + rng.uniform(0.1, 0.9, strata.shape)) / count)
    )
