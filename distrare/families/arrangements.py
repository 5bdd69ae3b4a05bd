"""Proposals on a finite space, for a score that is near a sum of products ``a[i] * b[x[i]]``.

Weighted counts, rank sums and the statistics of permutation tests are of that kind. Regression
finds the two factors, and the uniform law is tilted exponentially along their sum. Where a point
holds each value a fixed number of times, its entries are drawn in turn from the values that are
left (Chen, Diaconis, Holmes and Liu 2005), so that the proposal's density is known exactly.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import kernel, seed_from, uniform
from distrare.families.points import Points

WIDEST = 600  # entries or values; a regression then still fits in a trial's draws
_PLAIN = 0.02  # of the draws are uniform, which bounds the weights
_LEAST_SIDE = 0.1  # of the draws, for each side of the event that has any points
_ALTERNATIONS, _BALANCINGS = 6, 60
_AMPLE = 6  # points for each number that is fitted
_EXPLAINED = 0.5  # of the scores' variance, for a regression to replace the event's own mean
_STEEPEST = 6.0  # a tilt, for factors with a deviation of 1


@dataclass(frozen=True)
class Arrangements:
    """A mixture whose part `k` gives entry `i` the value `v` with about ``chances[k, i, v]``.

    The entries are drawn in this `order`. `sizes` counts each value in a point, or is None.
    """

    chances: Floats
    shares: Floats
    order: Integers
    sizes: Integers | None

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        counts = rng.multinomial(count, [*self.shares, _PLAIN])
        x = np.empty((count, len(self.order)), np.int64)
        for rows, odds in zip(np.split(x, counts.cumsum()[:-1]), self._odds, strict=True):
            _draw(seed_from(rng), rows, odds, self.order, *self._stock)
        return x

    def log_ratio(self, x: Array) -> Floats:
        """The logarithm of the uniform law over this one."""
        x = np.ascontiguousarray(x, np.int64)
        logs = [_log_chances(x, odds, self.order, *self._stock) for odds in self._odds[:-1]]
        size, values = len(self.order), self.chances.shape[2]
        plain = -size * math.log(values)
        if self.sizes is not None:
            plain = special.gammaln(self.sizes + 1).sum() - math.lgamma(size + 1)
        tilted = special.logsumexp(np.array(logs) - plain, axis=0, b=self.shares[:, None])
        return np.asarray(-np.logaddexp(tilted, math.log(_PLAIN)))

    @property
    def _stock(self) -> tuple[Floats, float]:
        """How many of each value there are at first, and how many a draw uses up."""
        values = self.chances.shape[2]
        return (np.ones(values), 0.0) if self.sizes is None else (self.sizes.astype(float), 1.0)

    @functools.cached_property
    def _odds(self) -> Floats:
        """In order, and for each value that is left. The last part is the uniform law."""
        odds = self.chances[:, self.order]
        if self.sizes is not None:
            odds = odds / odds[:, ::-1].cumsum(axis=1)[:, ::-1]
        return np.ascontiguousarray(np.concatenate([odds, np.ones_like(odds[:1])]))


def fit_arrangements(points: Points, values: int, sizes: Integers | None) -> Arrangements:
    """With the mean of the sum that the event has, on each side of the uniform law's."""
    x, usual = points.z.astype(np.int64), np.ones(values) if sizes is None else sizes
    usual = usual / usual.sum()
    a, b = _factors(points, x, usual, sizes is not None)
    sums, parts, shares = b[x] @ a, [], []
    for side in (1, -1):
        if mass := (weights := points.weights * (side * sums >= 0)).sum():
            parts.append(_tilted(side * np.outer(a, b), side * sums @ weights / mass, usual, sizes))
            shares.append(max(mass / points.weights.sum(), _LEAST_SIDE))
    order = np.argsort(-np.abs(a), kind="stable")  # the entries that are nearly settled come first
    return Arrangements(
        np.array(parts), np.array(shares) * (1 - _PLAIN) / sum(shares), order, sizes
    )


def _factors(points: Points, x: Integers, usual: Floats, fixed: bool) -> tuple[Floats, Floats]:
    """By alternating least squares where that explains the scores, or else from the event."""
    size, values = x.shape[1], len(usual)

    def standard(a: Floats, b: Floats) -> tuple[Floats, Floats]:
        a, b = a - fixed * a.mean(), b - b @ usual
        return a / (math.sqrt(np.mean(a**2)) or 1), b / (math.sqrt(b**2 @ usual) or 1)

    def leading(weights: Floats) -> tuple[Floats, Floats]:
        cells = (np.arange(size) * values + x).ravel()
        table = np.bincount(cells, np.repeat(weights, size), size * values).reshape(size, values)
        left, _, right = np.linalg.svd(table - weights.sum() * usual, full_matrices=False)
        return standard(left[:, 0], right[0])

    own, alone = leading(points.weights), 1 / np.bincount(points.group)[points.group]
    alone *= np.abs(points.scores) < 1e100
    if alone.sum() < 3 * (size + values):
        return own
    scores = np.where(alone > 0, points.scores, 0.0)
    a, b = leading(alone * (scores - np.average(scores, weights=alone)))
    some = np.argsort(-alone, kind="stable")[: _AMPLE * (size + values)]
    x, scores, alone, count = x[some], scores[some], alone[some], len(some)
    for _ in range(_ALTERNATIONS if values > 2 else 2):
        weights = alone * (b[x] @ a >= 0)  # a score with two sides is linear on each
        a, explained = _regressed(b[x], scores, weights)
        if values > 2:
            cells = (np.arange(count)[:, None] * values + x).ravel()
            held = np.bincount(cells, np.tile(a, count), count * values).reshape(count, values)
            b, explained = _regressed(held.astype(float, copy=False), scores, weights)
        a, b = standard(a, b)
    return (a, b) if explained > _EXPLAINED else own


def _regressed(features: Floats, scores: Floats, weights: Floats) -> tuple[Floats, float]:
    """The slopes, and the share of the variance that they explain."""
    rows = np.column_stack([features, scores])[weights > 0]
    if len(rows) <= 1.2 * features.shape[1] + 2:
        return np.zeros(features.shape[1]), 0.0
    weights = weights[weights > 0]
    rows = (rows - np.average(rows, axis=0, weights=weights)) * np.sqrt(weights)[:, None]
    gram = rows.T @ rows
    ridge = (1e-8 * gram[:-1, :-1].trace() / len(gram) + 1e-100) * np.eye(len(gram) - 1)
    slopes = linalg.cho_solve(linalg.cho_factor(gram[:-1, :-1] + ridge), gram[:-1, -1])
    return slopes, float(slopes @ gram[:-1, -1] / (gram[-1, -1] or 1))


def _tilted(terms: Floats, mean: float, usual: Floats, sizes: Integers | None) -> Floats:
    """The chances, balanced as by Sinkhorn, under which the terms' sum has this mean."""

    def chances(tilt: float) -> Floats:
        table = usual * np.exp(np.maximum(tilt * (terms - terms.max(axis=1, keepdims=True)), -300))
        scales = np.ones(len(usual))
        for _ in range(0 if sizes is None else _BALANCINGS):
            scales = usual * len(table) / np.maximum(1 / (table @ scales) @ table, 1e-200)
        table = table * scales
        return np.asarray(np.maximum(table / table.sum(axis=1, keepdims=True), 1e-12))

    def excess(tilt: float) -> float:
        return float(np.vdot(chances(tilt), terms)) - mean

    if not excess(0) < 0 < excess(_STEEPEST):
        return chances(_STEEPEST * (excess(0) < 0))
    return chances(optimize.brentq(excess, 0, _STEEPEST, rtol=1e-3))


@kernel
def _draw(
    state: np.uint64, x: Integers, odds: Floats, order: Integers, stock: Floats, used: float
) -> None:
    left, passed = _stocked(stock, len(x)), np.empty(len(x))
    for k, i in enumerate(order):
        aims = _totals(odds[k], left)
        for row in range(len(x)):
            state, u = uniform(state)
            aims[row], passed[row] = (1 - 1e-9) * u * aims[row], 0.0
        for v in range(len(stock)):
            own, share = left[v], odds[k, v]
            for row in range(len(x)):
                aims[row] -= share * own[row]
                passed[row] += aims[row] >= 0
        for row in range(len(x)):
            x[row, i] = value = int(passed[row])
            left[value, row] -= used


@kernel
def _log_chances(x: Integers, odds: Floats, order: Integers, stock: Floats, used: float) -> Floats:
    logs, left = np.zeros(len(x)), _stocked(stock, len(x))
    for k, i in enumerate(order):
        totals = _totals(odds[k], left)
        for row in range(len(x)):
            value = x[row, i]
            logs[row] += math.log(odds[k, value] * left[value, row] / totals[row])
            left[value, row] -= used
    return logs


@kernel
def _stocked(stock: Floats, count: int) -> Floats:
    """A column for each point. Sums over many points at once do not wait for each other."""
    left = np.empty((len(stock), count))
    for v in range(len(stock)):
        left[v] = stock[v]
    return left


@kernel
def _totals(odds: Floats, left: Floats) -> Floats:
    totals = np.zeros(left.shape[1])
    for v in range(len(odds)):
        own, share = left[v], odds[v]
        for row in range(len(totals)):
            totals[row] += share * own[row]
    return totals
