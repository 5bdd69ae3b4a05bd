"""A kernel density estimate as an input: a mixture of normals, inverted column by column."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from distrare.arrays import Array, Floats
from distrare.compiled import kernel, log_tail
from distrare.errors import InputError
from distrare.inputs.joint import JointLaw
from distrare.inputs.laws import Law
from distrare.inputs.tables import mapped

_MOST_KERNELS = 20_000  # in several dimensions, where a draw visits each
_BINS = 256  # to a bandwidth, for more kernels in one; the deviation then errs by under 1e-6


@dataclass(frozen=True, eq=False)
class Mixture:
    """Normals of unit variance, as the source of a `Law`."""

    centres: Floats
    log_weights: Floats

    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def quantile_at(self, z: Floats) -> Floats:
        return _quantiles(z, self.centres, self.log_weights)


class KernelDensity(JointLaw):
    """Its kernels are standard normals at the `centres`, before the `factor` maps them."""

    def __init__(self, estimate: Any, label: str) -> None:
        self.factor = np.linalg.cholesky(estimate.covariance)
        kept = estimate.weights > 0
        centres, weights = (
            np.linalg.solve(self.factor, estimate.dataset).T[kept],
            estimate.weights[kept],
        )
        self._shape = (estimate.d,) * (estimate.d > 1)
        if len(centres) > _MOST_KERNELS:
            if self._shape:
                raise InputError(
                    f"{label} has {len(centres):,} kernels, past the limit of {_MOST_KERNELS:,} "
                    "for several columns. Fit it to fewer rows, or use a copula."
                )
            bins = np.unique(np.round(centres[:, 0] * _BINS), return_inverse=True)[1]
            sums, weights = np.bincount(bins, weights * centres[:, 0]), np.bincount(bins, weights)
            centres = (sums / weights)[:, None]
        self.centres, self.log_weights = np.ascontiguousarray(centres.T), np.log(weights)
        self.first = Law(Mixture(self.centres[0], self.log_weights))

    def _from_normal(self, z: Floats) -> Array:
        y = np.array(z, order="C")
        y[:, 0] = mapped(self.first, z[:, 0])
        if self._shape:
            _conditionally(y, self.centres, self.log_weights)
        return np.asarray(y @ self.factor.T)

    def _to_normal(self, x: Floats) -> Floats:
        y = np.ascontiguousarray(np.linalg.solve(self.factor, x.T).T)
        return _ranks(y, self.centres, self.log_weights)


@kernel
def _beyond(y: float, side: float, centres: Floats, logs: Floats) -> tuple[float, float]:
    """The logarithms of a mixture's tail on one side of y, and of its density there."""
    top = -math.inf
    for k in range(len(centres)):
        top = max(top, logs[k] - max(side * (y - centres[k]), 0.0) ** 2 / 2)
    tail = density = 0.0
    for k in range(len(centres)):
        gap = side * (y - centres[k])
        if logs[k] - max(gap, 0.0) ** 2 / 2 > top - 36:
            tail += math.exp(logs[k] + log_tail(gap) - top)
            density += math.exp(logs[k] - gap**2 / 2 - top)
    return top + math.log(tail), top + math.log(max(density, 1e-300) / math.sqrt(2 * math.pi))


@kernel
def _quantile(z: float, centres: Floats, logs: Floats) -> float:
    """By Newton's steps on the logarithm of the nearer tail, kept within a bracket."""
    side, wanted = math.copysign(1.0, z), log_tail(abs(z))
    low, high, y = centres.min() + z, centres.max() + z, (np.exp(logs) * centres).sum() + z
    for _ in range(200):
        tail, density = _beyond(y, side, centres, logs)
        step = side * (tail - wanted) * math.exp(min(tail - density, 300.0))
        low, high = (y, high) if step > 0 else (low, y)
        if abs(step) < 1e-7 or high - low < 1e-12 * (1 + abs(y)):
            return float(y + step if abs(step) < 1e-7 else y)
        y = y + step if low < y + step < high else (low + high) / 2
    return float(y)


@kernel
def _quantiles(z: Floats, centres: Floats, logs: Floats) -> Floats:
    return np.array([_quantile(each, centres, logs) for each in z])


@kernel
def _given(y: float, centres: Floats, logs: Floats) -> Floats:
    """The kernels' log weights, once a column's value is known."""
    logs = logs - (y - centres) ** 2 / 2
    logs -= logs.max()
    return logs - math.log(np.exp(logs).sum())


@kernel
def _conditionally(y: Floats, centres: Floats, log_weights: Floats) -> None:
    """Turn each normal after the first column into its value, given those before it."""
    for i in range(len(y)):
        logs = log_weights
        for j in range(1, y.shape[1]):
            logs = _given(y[i, j - 1], centres[j - 1], logs)
            y[i, j] = _quantile(y[i, j], centres[j], logs)


def _ranks(y: Floats, centres: Floats, log_weights: Floats) -> Floats:
    z = np.empty_like(y)
    for i, row in enumerate(y):
        logs = log_weights
        for j, value in enumerate(row):
            lower, upper = (_beyond(value, side, centres[j], logs)[0] for side in (-1.0, 1.0))
            z[i, j] = np.sign(upper - lower) * special.ndtri_exp(min(lower, upper))
            logs = _given(value, centres[j], logs)
    return z
