"""Derivatives of an estimate, from its values at a few points on one sample.

The estimates are smooth in the parameters and share their sample, so small steps give the
estimators' exact derivatives without asking anyone for a formula. A probability is differenced as
its logarithm, which is nearly quadratic where the probability itself spans orders of magnitude.
"""

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from distrare.algorithms.gradients.estimators import differences
from distrare.arrays import Floats, Point
from distrare.stats.moments import Moments

_MOST_CROSSED = 20  # parameters; beyond it the Hessian has its diagonal only
_SURE = -1e-12  # the logarithm of a probability that is 1 but for rounding


@dataclass(frozen=True)
class Range:
    """A parameter's bounds, which no step leaves.

    Its scale is its distance from the `anchor`, and at least the `floor`. That starts as a tenth of
    bounds that hold 0; a design zooms in where its system is far finer.
    """

    low: float = -math.inf
    high: float = math.inf
    anchor: float = 0.0
    floor: float | None = None

    def scale(self, value: float) -> float:
        """A change in the parameter that would be large."""
        width = self.high - self.low
        if width == math.inf:
            return abs(value) or 1.0
        usual = width / 10 if self.low <= 0 <= self.high else 0.0
        return min(width, max(abs(value - self.anchor), self.floor or usual))

    def size(self, value: float) -> float:
        """What a relative error in the parameter is a share of."""
        return max(self.scale(value), min(abs(value), self.high - self.low))

    def offsets(self, value: float, step: float) -> tuple[float, float]:
        step = (value + step) - value or step  # as the sum will round it
        if value + step > self.high:
            return -step, -2 * step
        return (step, 2 * step) if value - step < self.low else (step, -step)


def nudged(at: Point, ranges: dict[str, Range], share: float = 1e-4) -> Point:
    """A point up to `share` of their scales away, with no two parameters moved alike."""
    moved = dict(at)
    for k, (name, ends) in enumerate(sorted(ranges.items(), key=lambda item: item[0])):
        step = share * ends.scale(at[name]) / (1 + math.sqrt(k + 1))
        moved[name] += ends.offsets(at[name], step)[0]
    return moved


@dataclass(frozen=True)
class Expansion:
    """A measure to second order. `covariance` is of the value and gradient.

    With `log` it is a probability's logarithm, or for a design the logarithm of its odds.
    """

    at: Point
    names: list[str]
    log: bool
    value: float
    gradient: Floats
    hessian: Floats
    covariance: Floats
    hessian_error: Floats

    @classmethod
    def flat(cls, at: Point, log: bool, value: float) -> "Expansion":
        empty = np.zeros((0, 0))
        return cls(at, [], log, value, np.zeros(0), empty, np.zeros((1, 1)), empty)

    @property
    def error(self) -> float:
        return math.sqrt(self.covariance[0, 0])

    @property
    def relative_error(self) -> float:
        if self.log or not self.error:
            return self.error
        return self.error / abs(self.value) if self.value else math.inf

    @property
    def errors(self) -> Floats:
        """Of the value and the gradient."""
        return np.sqrt(np.maximum(np.diag(self.covariance), 0.0))

    @property
    def gradient_error(self) -> float:
        """The norm of the gradient's standard errors, over the gradient's norm."""
        own = self.mapped(1.0, 1.0, 1.0) if self.log else self  # the probability cancels
        noise, norm = math.hypot(*own.errors[1:]), math.hypot(*own.gradient)
        if not (math.isfinite(noise) and math.isfinite(norm)):
            return math.inf
        return noise / norm if norm else math.inf if noise else 0.0

    def mapped(self, value: float, slope: float, bend: float) -> Self:
        """The chain rule, for a function of the measure with this value and these derivatives."""
        jacobian = slope * np.eye(len(self.covariance))
        jacobian[1:, 0] = bend * self.gradient
        with np.errstate(invalid="ignore"):
            hessian = slope * self.hessian + bend * np.outer(self.gradient, self.gradient)
            errors = jacobian @ self.covariance @ jacobian.T, abs(slope) * self.hessian_error
        gradient = slope * self.gradient
        return type(self)(self.at, self.names, self.log, value, gradient, hessian, *errors)

    def natural(self, complement: bool) -> "Expansion":
        """From the logarithm of a probability, or of its complement, to the event's probability."""
        if not self.log:
            return self
        size, noise = math.exp(min(self.value, 0.0)), self.errors
        slope = -size if complement else size
        found = self.mapped(complement + slope, slope, slope)
        # The errors of the Hessian's parts are added, whatever their correlation.
        leaks = size * np.outer(np.abs(self.gradient), noise[1:])
        error = found.hessian_error + leaks + leaks.T + np.abs(found.hessian) * noise[0]
        return replace(found, log=False, hessian_error=error)

    def step(self, at: Point) -> Floats:
        return np.array([at[name] - self.at[name] for name in self.names])

    def quadratic(self, at: Point) -> float:
        step = self.step(at)
        return float(self.value + step @ (self.gradient + self.hessian @ step / 2))

    def linear(self, at: Point) -> float:
        """For log odds, linear in the reliability index, which carries much further."""
        change = float(self.gradient @ self.step(at))
        if not self.log or not change:
            return self.value + change
        here = index_of(self.value)
        both = special.log_expit(self.value) + special.log_expit(-self.value)
        there = here + change * math.exp(both + here**2 / 2) * math.sqrt(2 * math.pi)
        return float(special.log_ndtr(there) - special.log_ndtr(-there))

    def odds(self, complement: bool) -> "Expansion":
        """From the logarithm of a probability, or of its complement, to the event's log odds.

        Those are nearly quadratic at both ends, so a limit near 1 is as easy as one near 0.
        """
        sign = -1.0 if complement else 1.0
        if self.value > _SURE:
            return Expansion.flat(self.at, True, sign * math.inf)
        if not math.isfinite(self.value):
            return replace(self, value=sign * self.value)
        slope = -1 / math.expm1(self.value)
        return self.mapped(sign * odds_of(self.value), sign * slope, sign * slope * (slope - 1))


def odds_of(log_probability: float) -> float:
    """The logarithm of the odds, for an estimate that may have strayed past 1."""
    log_probability = min(log_probability, _SURE)
    return log_probability - math.log(-math.expm1(log_probability))


def index_of(log_odds: float) -> float:
    """The normal quantile of a probability."""
    return math.copysign(special.ndtri_exp(special.log_expit(-abs(log_odds))), log_odds)


@dataclass(frozen=True)
class Stencil:
    """The centre, two points along each parameter, and two for each pair of parameters."""

    at: Point
    offsets: dict[str, tuple[float, float]]

    @classmethod
    def around(cls, at: Point, steps: Point, ranges: dict[str, Range]) -> "Stencil":
        return cls(at, {name: ranges[name].offsets(at[name], h) for name, h in steps.items()})

    @functools.cached_property
    def pairs(self) -> list[tuple[int, int]]:
        size = len(self.offsets)
        return list(itertools.combinations(range(size), 2)) if size <= _MOST_CROSSED else []

    def points(self, crossed: bool) -> list[Point]:
        names = list(self.offsets)
        groups = [(i,) for i in range(len(names))] + [*self.pairs] * crossed
        return [self.at] + [
            self.at | {names[i]: self.at[names[i]] + self.offsets[names[i]][side] for i in group}
            for group in groups
            for side in (0, 1)
        ]

    def slopes(self) -> Floats:
        """The gradient's weights on the centre and the points along the parameters."""
        return self._weights[0][:, 1 : 2 + 2 * len(self.offsets)]

    def expansion(self, log: bool, axes: Moments, crossed: Moments | None) -> Expansion:
        """From moments whose rows are the plain estimate and then the points."""
        size = len(self.offsets)
        first, second, mixed = self._weights
        width = 2 + 2 * size
        own, covariance = axes.estimates(log, np.vstack([np.eye(1, width), first[:, :width]]))
        hessian, error = np.full((2, size, size), np.nan)
        diagonal, spread = axes.estimates(log, second[:, :width])
        np.fill_diagonal(hessian, diagonal)
        np.fill_diagonal(error, np.sqrt(np.diag(spread)))
        if crossed and self.pairs:
            values, spread = crossed.estimates(log, mixed)
            i, j = np.transpose(self.pairs)
            hessian[i, j] = hessian[j, i] = values
            error[i, j] = error[j, i] = np.sqrt(np.diag(spread))
        # Rounding errors may be common to all units, so the sample's variance lacks them.
        steps = np.array([abs(offsets[0]) for offsets in self.offsets.values()])
        error += np.finfo(float).eps * (1.0 if log else abs(own[0])) / np.outer(steps, steps)
        names = list(self.offsets)
        return Expansion(self.at, names, log, float(own[0]), own[1:], hessian, covariance, error)

    @functools.cached_property
    def _weights(self) -> tuple[Floats, Floats, Floats]:
        size, offsets = len(self.offsets), list(self.offsets.values())
        width = 2 + 2 * size + 2 * len(self.pairs)
        first, second = np.zeros((2, size, width))
        for i, (a, b) in enumerate(offsets):
            places = [1, 2 + 2 * i, 3 + 2 * i]
            first[i, places], second[i, places] = differences(a, b)
        mixed = np.zeros((len(self.pairs), width))
        for k, (i, j) in enumerate(self.pairs):
            for side in (0, 1):
                places = [1, 2 + 2 * i + side, 2 + 2 * j + side, 2 + 2 * (size + k) + side]
                area = 2 * offsets[i][side] * offsets[j][side]
                mixed[k, places] += np.array([1, -1, -1, 1]) / area
        return first, second, mixed
