"""How the logarithm of the inputs' density changes with each one's mean and standard deviation.

    dP / dt = P * E[d log f(X) / dt | event]

That holds only while the support stays where it is. A law on the whole line is shifted and
stretched. One that starts at its location keeps that start, and changes its shape and scale.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from distrare.arrays import Array, Floats
from distrare.inputs.columns import Inputs
from distrare.inputs.dependence import GaussianCopula
from distrare.inputs.laws import Law
from distrare.inputs.moments import SHAPED, from_moments, nan_where_impossible

_STEP = 1e-4  # of a standard deviation
_NODES = np.linspace(-6, 6, 97)  # standard normals, for a mean under an input's own law
_UNBALANCED = 0.1  # per standard deviation; a density that jumps to 0 gives about 1


class ScoreFunctions(NamedTuple):
    """Of a `parameter` of some `columns`: its `values`, and the derivatives at each sample."""

    parameter: str
    columns: Array
    values: Floats
    scores: Floats


def score_functions(inputs: Inputs, x: Array) -> Iterator[ScoreFunctions]:
    """For faults, and continuous inputs with a law of their own. NaN where the identity fails."""
    (pulls, normals), families = _pulls(inputs, x), dict[Any, list[int]]()
    terms = {j for field in inputs.fields for j in range(field.columns.start, field.columns.stop)}
    for j, marginal in enumerate(inputs.marginals):
        if marginal and (law := marginal.law) and j not in terms:
            families.setdefault(law.name or law, []).append(j)
    nodes = inputs._filled(np.outer(_NODES, np.ones(inputs.dimension)), whole=False)
    for columns in map(np.array, families.values()):
        marginals: list[Any] = [inputs.marginals[j] for j in columns]
        law, shapes = marginals[0].law, np.array([own.law.shapes for own in marginals]).T
        loc, scale = np.array([(own.loc, own.scale) for own in marginals]).T
        u, usual = ((own[:, columns] - loc) / scale for own in (x, nodes))
        if law.name == "bernoulli":
            scores = (u - (p := shapes[0])) / np.maximum(p * (1 - p), 1e-300)
            yield ScoreFunctions("p", columns, p, np.where(pulls[:, columns], np.nan, scores))
        elif not law.discrete:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                copula = pulls[:, columns], normals[:, columns]
                mean, std, scores = _of_moments(law, shapes, u, usual, *copula)
            yield ScoreFunctions("mean", columns, loc + scale * mean, scores[0] / scale)
            yield ScoreFunctions("std", columns, scale * std, scores[1] / scale)


def moments_of(law: Law, shapes: Any) -> tuple[Floats, Floats]:
    """The mean and the standard deviation, for shapes that may be arrays."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        if law.classic:
            mean, variance = law.source.stats(*shapes)
        else:
            mean, variance = np.array([law.source.mean(), law.source.variance()])
            mean, variance = mean[law.entry], variance[law.entry]
    return np.asarray(mean, float), np.sqrt(np.asarray(variance, float))


def _of_moments(
    law: Law, shapes: Floats, u: Floats, usual: Floats, pulls: Floats, normals: Floats
) -> tuple[Floats, Floats, Floats]:
    """The moments and both score functions at `u`. The `usual` values are those of the nodes."""
    if law.name == "norm":
        return np.zeros(1), np.ones(1), np.array([u - pulls, u * (u - pulls) - 1])
    unknown = np.full(1, np.nan), np.full(1, np.nan), np.full((2, *u.shape), np.nan)
    unbounded = law.support == (-np.inf, np.inf) and law.defines("_pdf", "_logpdf")
    # With no formula for its moments, SciPy would integrate the quantile function for minutes.
    if not ((unbounded and law.defines("_stats", "_munp")) or law.name in SHAPED):
        return unknown
    mean, std = moments_of(law, shapes)
    if not np.isfinite(std).any():
        return unknown

    def changes(function: Callable[[Floats, Floats], Floats]) -> Floats:
        step = _STEP * std
        ways = ((step, 0), (0, step))
        rises = [function(mean + m, std + s) - function(mean - m, std - s) for m, s in ways]
        return np.asarray(np.where(np.isfinite(rises), rises, np.nan) / (2 * step))

    if not unbounded:
        return mean, std, changes(partial(_refitted, law, u, pulls))

    def stretched(at: Floats, m: Floats, s: Floats) -> Floats:
        at = mean + (at - m) * std / s
        logs = law.source.logpdf(at, *shapes) if law.classic else law.call("logpdf", at)
        return np.asarray(logs + np.log(std / s))

    found = changes(partial(stretched, u))
    if pulls.any():  # the input's normal moves by its density over the normal's
        rates = np.exp(stretched(u, mean, std) + normals**2 / 2) * math.sqrt(2 * math.pi)
        found -= pulls * rates * np.array([np.ones(u.shape), (u - mean) / std])
    # Under its own law a score function's mean is 0, unless the density ends where the law does not
    # say so.
    means = special.softmax(-(_NODES**2) / 2) @ changes(partial(stretched, usual))
    return mean, std, np.where(np.abs(means).max(axis=0) * std < _UNBALANCED, found, np.nan)


def _refitted(law: Law, u: Floats, pulls: Floats, mean: Floats, std: Floats) -> Floats:
    """The log-density of the family's law with these moments, and the copula's part of it."""
    with nan_where_impossible():
        moved = from_moments(law.source, mean=mean, std=std)
    if not pulls.any():
        return np.asarray(moved.logpdf(u))
    below, above = moved.cdf(u), moved.sf(u)
    normals = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    return np.asarray(moved.logpdf(u) + pulls * normals)


def _pulls(inputs: Inputs, x: Array) -> tuple[Floats, Floats]:
    """The derivative of the copula's log-density in each input's own normal, and that normal."""
    zeros = np.broadcast_to(0.0, x.shape)
    if not (coupling := inputs.coupling):
        return zeros, zeros
    z = inputs.to_normal(x, bits=24) if isinstance(inputs.copula, GaussianCopula) else None
    if z is None or (back := coupling.backward(np.eye(inputs.dimension))) is None:
        return zeros + np.nan, zeros
    apart = np.isclose(back, np.eye(len(back)), atol=1e-12)
    coupled = ~(apart.all(axis=0) & apart.all(axis=1))
    # A discrete input's value does not say where its normal was, and inputs that are functions of
    # each other have no joint density.
    if (coupled & inputs.discrete).any() or np.linalg.matrix_rank(back) < len(back):
        return zeros + np.where(coupled, np.nan, 0.0), zeros
    normals = coupling.forward(z)
    return np.where(coupled, normals - z @ back.T, 0.0), normals
