"""Bayesian linear regression on far more columns than there are rows.

A weight's prior variance is a sum of given shapes, each times a factor, by MacKay's (1992) updates.
A column that stands out from its shapes more than chance explains has a variance of its own too
(Tipping and Faul 2003). So few choices rest on any one row, and left-out rows show the real error.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from distrare import tuning
from distrare.arrays import Floats

_LEAST_NOISE = 1e-9  # of the values' variance, so that rounding cannot break the factorisation
_MOST_CHANGE = 30  # of a variance, in one update
_MIXES = 16  # of many outputs, which stand for them all in the prior
_SETTLED = 0.2  # in log-likelihood


@dataclass(frozen=True)
class Prior:
    """The shapes' `factors`, each column's `own` variance, and that of the `noise`."""

    factors: Floats
    own: Floats
    noise: float


@dataclass(frozen=True)
class Regression:
    """`errors` has what each row's values exceed their fit by, had that row been left out."""

    weights: Floats
    errors: Floats
    prior: Prior


def regress(
    columns: Floats, shapes: Floats, values: Floats, steps: int, prior: Prior | None = None
) -> Regression:
    """`values` has a column for each output, and those share a prior. `shapes` has a row each."""
    sizes = np.sqrt((values**2).mean(axis=0)) + 1e-300
    mixed = _mixed(values / sizes)
    if prior is None or len(prior.own) != columns.shape[1]:
        spreads = shapes @ (columns**2).mean(axis=0) + 1e-300
        prior = Prior(1 / len(shapes) / spreads, np.zeros(columns.shape[1]), 0.1)
    last = -math.inf
    for step in range(steps + 1):
        variances = prior.factors @ shapes + prior.own
        root = _inverse_root(columns, variances, prior.noise)
        white = root @ mixed
        evidence = float(np.log(root.diagonal()).sum() - (white**2).sum() / white.shape[1] / 2)
        if step == steps or abs(evidence - last) < _SETTLED:
            break
        prior, last = _updated(prior, columns, shapes, root, white), evidence
    solved = root.T @ (root @ values)
    errors = solved / (root**2).sum(axis=0)[:, None]
    return Regression(variances[:, None] * (columns.T @ solved), errors, prior)


def _mixed(values: Floats) -> Floats:
    count = values.shape[1]
    if count <= _MIXES:
        return values
    return values @ np.random.default_rng(0).choice([-1.0, 1.0], (count, _MIXES)) / math.sqrt(count)


def _inverse_root(columns: Floats, variances: Floats, noise: float) -> Floats:
    """The inverse of the Cholesky factor of the values' covariance."""
    scaled = columns * np.sqrt(variances)
    covariance = scaled @ scaled.T
    np.fill_diagonal(covariance, covariance.diagonal() * (1 + 1e-11) + noise)
    factor = linalg.cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)
    return np.asarray(linalg.lapack.dtrtri(factor, lower=True)[0])


def _updated(prior: Prior, columns: Floats, shapes: Floats, root: Floats, white: Floats) -> Prior:
    seen = linalg.blas.dtrmm(1.0, root, columns.T, side=1, lower=True, trans_a=True)
    expected = np.einsum("ij,ij->i", seen, seen) + 1e-300
    found = ((seen @ white) ** 2).mean(axis=1)
    factors = prior.factors * _bounded((shapes @ found) / (shapes @ expected + 1e-300))
    residuals = ((root.T @ white) ** 2).sum() / white.shape[1]
    noise = max(prior.noise * float(_bounded(residuals / (root**2).sum())), _LEAST_NOISE)
    # What each column would show without a variance of its own.
    kept = np.maximum(1 - prior.own * expected, 1e-12)
    evidence, bar = found / expected / kept, tuning.OUTSTANDING
    outstanding = evidence > 1 + (bar - 1) / math.sqrt(white.shape[1])
    own = np.where(outstanding, (evidence - 1) * kept / expected, 0.0)
    # Alike columns all claim the same part of the values, so each gets only some of its claim.
    return Prior(factors, (prior.own + own) / 2 * (outstanding | (evidence > 2)), noise)


def _bounded(ratios: Floats) -> Floats:
    return np.asarray(np.clip(ratios, 1 / _MOST_CHANGE, _MOST_CHANGE))
