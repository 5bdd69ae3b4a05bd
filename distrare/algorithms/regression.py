"""Bayesian linear regression on far more columns than there are rows.

A weight's prior variance is a sum of given shapes, times factors that maximise the evidence.
The prior has Student's tails, so a few weights may be far larger than their shapes say. But no
weight has a free variance, so left-out rows still show about the real error.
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
_SETTLED = 0.05  # in log-likelihood
_REVIVED = 1e-4  # of a first factor; a shape that earlier rows had no use for may be needed now


@dataclass(frozen=True)
class Prior:
    """The shapes' `factors`, the columns' own `scales` on those, and the `noise`'s variance."""

    factors: Floats
    scales: Floats
    noise: float


@dataclass(frozen=True)
class Regression:
    """`errors` has what each row's values exceed their fit by, had that row been left out."""

    weights: Floats
    errors: Floats
    prior: Prior


def regress(
    columns: Floats, shapes: Floats, values: Floats, last: Prior | None = None
) -> Regression:
    """`values` has a column for each output, and those share a prior. `shapes` has a row each.

    Where updates are dear there are few of them, and they go on from the `last` prior.
    """
    (count, width), sizes = columns.shape, np.sqrt((values**2).mean(axis=0)) + 1e-300
    mixed, (fewest, most) = _mixed(values / sizes), tuning.PRIOR_UPDATES
    steps = int(np.clip(tuning.PRIOR_EFFORT / (count**2 * (width + count)), fewest, most))
    spreads = shapes @ np.einsum("ij,ij->j", columns, columns) / count
    factors = np.divide(1 / len(shapes), spreads, out=0 * spreads, where=spreads > 0)
    prior = Prior(factors, np.ones(width), 0.1)
    if last and steps < most / 2 and (len(last.factors), len(last.scales)) == shapes.shape:
        prior = Prior(
            np.maximum(last.factors, _REVIVED * factors), last.scales, max(last.noise, _REVIVED)
        )
    before = -math.inf
    for step in range(steps + 1):
        variances = prior.factors @ shapes * prior.scales
        root = _inverse_root(columns, variances, prior.noise)
        white = root @ mixed
        evidence = float(np.log(root.diagonal()).sum() - (white**2).sum() / white.shape[1] / 2)
        if step == steps or abs(evidence - before) < _SETTLED:
            break
        prior, before = _updated(prior, columns, shapes, root, white), evidence
    solved = root.T @ (root @ values)
    errors = solved / (root**2).sum(axis=0)[:, None]
    return Regression(variances[:, None] * (columns.T @ solved), errors, prior)


def _mixed(values: Floats) -> Floats:
    count = values.shape[1]
    if count <= _MIXES:
        return values
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, _MIXES))
    return np.asarray(values @ signs / math.sqrt(count))


def _inverse_root(columns: Floats, variances: Floats, noise: float) -> Floats:
    """The inverse of the Cholesky factor of the values' covariance."""
    scaled = columns * np.sqrt(variances)
    covariance = scaled @ scaled.T
    np.fill_diagonal(covariance, covariance.diagonal() * (1 + 1e-11) + noise)
    factor = linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
    return np.asarray(linalg.lapack.dtrtri(factor, lower=True)[0])


def _updated(prior: Prior, columns: Floats, shapes: Floats, root: Floats, white: Floats) -> Prior:
    """Each variance grows by how much more its columns explain than they were expected to."""
    seen = linalg.blas.dtrmm(1.0, root, columns.T, side=1, lower=True, trans_a=True)
    expected = prior.scales * np.einsum("ij,ij->i", seen, seen)
    found = prior.scales * ((seen @ white) ** 2).mean(axis=1)
    shaped, freedom = prior.factors @ shapes, tuning.PRIOR_TAILS
    scales = (prior.scales * shaped * found + freedom) / (shaped * expected + freedom)
    factors = prior.factors * _bounded((shapes @ found) / (shapes @ expected + 1e-300))
    residuals = ((root.T @ white) ** 2).sum() / white.shape[1]
    noise = prior.noise * float(_bounded(residuals / (root**2).sum()))
    return Prior(factors, scales, max(noise, _LEAST_NOISE))


def _bounded(ratios: Floats) -> Floats:
    return np.asarray(np.clip(ratios, 1 / _MOST_CHANGE, _MOST_CHANGE))
