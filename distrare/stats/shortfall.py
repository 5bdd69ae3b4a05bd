"""The expected shortfall, from the curve of a tail (Rockafellar and Uryasev 2002).

    shortfall = min over t of  t + (1 / p) * integral from t of P(S > s) ds

The least is at the quantile. The formula counts just the part of an atom there that lies in the
tail, and an error in the quantile hardly moves it. Between the curve's levels, and beyond the last,
the tail is taken as a generalised Pareto one. Its error comes from a parametric bootstrap.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from distrare import tuning
from distrare.arrays import Array, Floats, Integers
from distrare.stats.intervals import critical
from distrare.stats.quantiles import is_paired
from distrare.stats.tails import Curve

_DRAWS = 4000
_ROUGHEST = 1.5  # a relative error
_SHAPES = (-1.0, 2.0)  # from a uniform law's to far beyond a Cauchy's


@dataclass(frozen=True)
class Shortfall:
    """Of the tail with this probability, which starts at the `quantile`.

    The estimates at the curve's levels are sums of the weights of so many `draws`; or with None,
    products of shares, as in splitting. That decides how their errors go together.
    """

    curve: Curve
    quantile: float
    probability: float
    draws: float | None

    @property
    def value(self) -> float:
        levels, logs, *_ = self._rows()
        if not np.isfinite(levels).all():
            return math.inf
        shapes, scales = _pareto(levels - self.quantile, logs[None], self._anchors)
        return float(self._finite(levels, logs[None], shapes, scales)[0])

    def resolved_to(self, scale: float) -> float:
        """The level up to which the curve's shape is known, where the usual excess is this large.

        That is its last level, or the start of a wide piece over which it falls far more slowly
        than usual. The way to a jump is such a piece.
        """
        levels, logs, *_ = self._rows()
        own = np.append(True, ~is_paired(levels)) & (levels >= self.quantile)
        levels, falls = levels[own], -np.diff(logs[own])
        flat = np.diff(levels) > scale * np.maximum(2 * falls, 1)
        return float(levels[np.append(flat, True).argmax()]) if len(levels) else self.quantile

    def interval(self, confidence: float) -> tuple[float, float]:
        """The upper end is infinite if the tail may have no mean, or was not seen at all."""
        levels, logs, errors, freedom = self._rows()
        if not np.isfinite(levels).all():
            return self.quantile, math.inf
        rng, anchors = np.random.default_rng(0), self._anchors
        student = critical(confidence, freedom[levels >= self.quantile][0])
        spreads = errors * student / critical(confidence, math.inf)
        drawn = logs + spreads * self._normals(logs, errors, rng)
        shapes, scales = _pareto(levels - self.quantile, drawn, anchors, rng)
        lower, upper = (f(levels, drawn, shapes, scales) for f in (self._finite, self._least))
        if len(anchors) and errors[-1] > tuning.FIRM_TAIL:
            # A few samples may well have missed what the firm part of the curve foretells.
            firm = anchors[-1] + 2
            upper = np.maximum(
                upper, self._least(levels[:firm], drawn[:, :firm], shapes, scales, math.inf)
            )
        low = np.quantile(lower, (1 - confidence) / 2, method="nearest")
        high = np.quantile(upper, (1 + confidence) / 2, method="nearest")
        bounded = np.isfinite(upper).all() and levels[-1] > self.quantile
        return float(low), float(high) if bounded else math.inf

    @functools.cached_property
    def _anchors(self) -> Array:
        levels, logs, errors, _ = self._rows()
        return _anchors(levels - self.quantile, is_paired(levels), logs, errors)

    def _rows(self) -> Floats:
        """Those with an estimate, from a little below the quantile, and with one at it."""
        rows = self.curve.rows
        rows = rows[np.isfinite(rows[:, 1]) & (rows[:, 0] > -math.inf)]
        rows[:, 2] = np.nan_to_num(rows[:, 2], nan=_ROUGHEST).clip(1e-9, _ROUGHEST)
        if self.quantile not in rows[:, 0]:
            place = int(np.searchsorted(rows[:, 0], self.quantile))
            own = [self.quantile, math.log(self.probability), *rows[max(place - 1, 0), 2:]]
            rows = np.insert(rows, place, own, axis=0)
        near = rows[:, 1] <= math.log(self.probability) + tuning.SHORTFALL_REACH
        ahead = int(np.searchsorted(rows[:, 0], self.quantile)) - 2  # ties make long strides
        first = max(min(int(near.argmax()), ahead), 0)
        return rows[first - (first > 0 and is_paired(rows[first - 1 : first + 1, 0])[0]) :].T

    def _normals(self, logs: Floats, errors: Floats, rng: np.random.Generator) -> Floats:
        """A column for each level, correlated as their errors are."""
        lower, higher = (f.outer(*[np.arange(len(logs))] * 2) for f in (np.minimum, np.maximum))
        covariance = errors[lower] ** 2
        if self.draws is not None:
            shares = np.exp(np.minimum(logs[higher] - logs[lower], 0))
            covariance = shares * errors[higher] ** 2 - (1 - shares) / self.draws
        values, vectors = np.linalg.eigh((covariance / np.outer(errors, errors)).clip(-1, 1))
        root = vectors * np.sqrt(np.maximum(values, 0))
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        return np.asarray(rng.standard_normal((_DRAWS, len(logs))) @ root.T)

    def _finite(self, levels: Floats, logs: Floats, shapes: Floats, scales: Floats) -> Floats:
        """Where the tail would go on with no mean, only the curve itself counts."""
        whole, seen = (self._least(levels, logs, shapes, scales, end) for end in (None, levels[-1]))
        return np.where(np.isfinite(whole), whole, seen)

    def _least(
        self,
        levels: Floats,
        logs: Floats,
        shapes: Floats,
        scales: Floats,
        end: float | None = None,
    ) -> Floats:
        """For each row of `logs`. The tail ends at `end`, or else where the curve found nothing."""
        if end is None:
            end = float(self.curve.level[self.curve.level > levels[-1]].min(initial=math.inf))
        shares, falls = np.exp(logs) / self.probability, -np.diff(logs).clip(-50, 50)
        shape = shapes[:, None]
        means = special.exprel((shape - 1) * falls) / special.exprel(shape * falls)
        with np.errstate(divide="ignore", invalid="ignore"):
            grown = np.maximum(scales + shapes * (levels[-1] - self.quantile), 0)
            excess = np.where(shapes < 1, grown / (1 - shapes), math.inf)
        if is_paired(levels)[-1:].any():
            excess /= special.exprel(-falls[:, -1])  # after a tie, the next value is a stride on
        widths = np.where(is_paired(ends := np.append(levels, end)), 0, np.diff(ends))
        pieces = shares * np.column_stack([widths[:-1] * means, np.minimum(excess, widths[-1])])
        return np.asarray((levels + pieces[:, ::-1].cumsum(axis=1)[:, ::-1]).min(axis=1))


def _anchors(levels: Floats, paired: Array, logs: Floats, errors: Floats) -> Integers:
    """Three rows that span the firm part of the curve, or none. The quantile is at the level 0."""
    # A large tie, such as a loss of 0, says nothing of the tail's shape beyond it.
    ties = np.flatnonzero(paired & (-np.diff(logs) > tuning.LARGE_TIE) & (levels[:-1] <= 0))
    first = int(ties.max(initial=-1)) + 1
    own = first + np.flatnonzero(np.append(True, ~paired[first:]))
    own = own[np.append(True, np.diff(np.minimum.accumulate(logs[own])) < 0)]
    firm = own[: int(np.flatnonzero(errors[own] <= tuning.FIRM_TAIL).max(initial=-1)) + 1]
    if len(own := firm if len(firm) > 2 else own) < 3:
        return np.empty(0, np.int64)
    middle = np.abs(logs[own[1:-1]] - (logs[own[0]] + logs[own[-1]]) / 2).argmin()
    return np.asarray(own[[0, middle + 1, -1]])


def _pareto(
    levels: Floats, logs: Floats, anchors: Integers, rng: np.random.Generator | None = None
) -> tuple[Floats, Floats]:
    """For each row of `logs`, the shape and the scale at the level 0, as Pickands finds them.

    With no anchors, nothing is known of the tail's shape, and it may have no mean. With an `rng`,
    the shape drifts beyond the last anchor.
    """
    if not len(anchors):
        return np.ones(len(logs)), np.ones(len(logs))
    (near, far), (first, second) = np.diff(levels[anchors]), -np.diff(logs[:, anchors]).T
    first, second = np.maximum(first, 1e-3), np.maximum(second, 1e-3)
    low, high = (np.full(len(logs), end) for end in _SHAPES)
    for _ in range(24):
        shapes = (low + high) / 2
        ratios = second * special.exprel(shapes * second) / first / special.exprel(-shapes * first)
        low, high = np.where(ratios * near < far, [shapes, high], [low, shapes])
    scales = far / second / special.exprel(-shapes * second)
    shapes += rng.normal(0, tuning.SHAPE_DRIFT, len(shapes)) if rng else 0
    return shapes, scales - shapes * levels[anchors[-1]]
