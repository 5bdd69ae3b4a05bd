"""How the logarithm of the inputs' density changes with each one's mean and standard deviation.

    dP / dt = P * E[d log f(X) / dt | event]

That holds only while the support stays where it is. A law on the whole line is shifted and
stretched. One that starts at its location keeps that start, and changes its shape and scale.
"""

import warnings
from collections.abc import Iterator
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
    pulls, families = _pulls(inputs, x), dict[Any, list[int]]()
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
                mean, std, scores = _of_moments(law, shapes, u, usual, pulls[:, columns])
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
    law: Law, shapes: Floats, u: Floats, usual: Floats, pulls: Floats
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

    def logs(method: str, m: Floats, s: Floats, u: Floats) -> Floats:
        """Of the law that has these moments instead."""
        if not unbounded:
            with nan_where_impossible():
                return np.asarray(getattr(from_moments(law.source, mean=m, std=s), method)(u))
        at = mean + (u - m) * std / s
        found = getattr(law.source, method)(at, *shapes) if law.classic else law.call(method, at)
        return np.asarray(found + np.log(std / s) * (method == "logpdf"))

    def joint(m: Floats, s: Floats, u: Floats, pulls: Floats) -> Floats:
        if not pulls.any():
            return logs("logpdf", m, s, u)
        # The copula's density moves with the input's normal.
        below, above = logs("logcdf", m, s, u), logs("logsf", m, s, u)
        normals = np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above))
        return np.asarray(logs("logpdf", m, s, u) + pulls * normals)

    def scores(u: Floats, pulls: Floats) -> Floats:
        step = _STEP * std
        rises = [
            joint(mean + m, std + s, u, pulls) - joint(mean - m, std - s, u, pulls)
            for m, s in ((step, 0), (0, step))
        ]
        return np.asarray(np.where(np.isfinite(rises), rises, np.nan) / (2 * step))

    found = scores(u, pulls)
    if unbounded:
        # Under its own law a score function's mean is 0, unless the density ends where the law
        # does not say so.
        weights = special.softmax(-(_NODES**2) / 2)
        means = np.abs(weights @ scores(usual, np.zeros(1))).max(axis=0)
        found = np.where(means * std < _UNBALANCED, found, np.nan)
    return mean, std, found


def _pulls(inputs: Inputs, x: Array) -> Floats:
    """The derivative of the copula's log-density in each input's own normal."""
    if not (coupling := inputs.coupling):
        return np.broadcast_to(0.0, x.shape)
    z = inputs.to_normal(x, bits=24) if isinstance(inputs.copula, GaussianCopula) else None
    if z is None or (back := coupling.backward(np.eye(inputs.dimension))) is None:
        return np.broadcast_to(np.nan, x.shape)
    apart = np.isclose(back, np.eye(len(back)), atol=1e-12)
    coupled = ~(apart.all(axis=0) & apart.all(axis=1))
    # A discrete input's value does not say where its normal was, and inputs that are functions of
    # each other have no joint density.
    if (coupled & inputs.discrete).any() or np.linalg.matrix_rank(back) < len(back):
        return np.broadcast_to(np.where(coupled, np.nan, 0.0), x.shape)
    return np.where(coupled, coupling.forward(z) - z @ back.T, 0.0)
