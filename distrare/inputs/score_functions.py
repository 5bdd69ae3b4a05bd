"""How the logarithm of the inputs' density changes with each one's mean and standard deviation.

    dP / dt = P * E[d log f(X) / dt | event]

That holds only while the support stays where it is. A law on the whole line is shifted and
stretched. One that starts at its location keeps that start, and changes its shape and scale.
"""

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

Moved = Callable[[str, Floats, Floats, Floats], Floats]


class ScoreFunctions(NamedTuple):
    """Of one `parameter` of some `columns`: its `values`, and a row of derivatives for each sample."""

    parameter: str
    columns: Array
    values: Floats
    scores: Floats


def score_functions(inputs: Inputs, x: Array) -> Iterator[ScoreFunctions]:
    """For the faults, and the continuous inputs that have a law of their own. NaN where none holds."""
    pulls, families = _pulls(inputs, x), dict[Any, list[int]]()
    terms = {j for field in inputs.fields for j in range(field.columns.start, field.columns.stop)}
    for j, marginal in enumerate(inputs.marginals):
        if marginal and (law := marginal.law) and j not in terms:
            families.setdefault(law.name or law, []).append(j)
    for columns in map(np.array, families.values()):
        marginals: list[Any] = [inputs.marginals[j] for j in columns]
        law, shapes = marginals[0].law, np.array([own.law.shapes for own in marginals]).T
        loc, scale = np.array([(own.loc, own.scale) for own in marginals]).T
        u = (x[:, columns] - loc) / scale
        if law.name == "bernoulli":
            scores = (u - shapes[0]) / np.maximum(shapes[0] * (1 - shapes[0]), 1e-300)
            yield ScoreFunctions(
                "p", columns, shapes[0], np.where(pulls[:, columns], np.nan, scores)
            )
        elif not law.discrete:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                mean, std, scores = _of_moments(law, shapes, u, pulls[:, columns])
            yield ScoreFunctions("mean", columns, loc + scale * mean, scores[0] / scale)
            yield ScoreFunctions("std", columns, scale * std, scores[1] / scale)


def moments_of(law: Law, shapes: Any) -> tuple[Floats, Floats]:
    """The mean and the standard deviation, for shapes that may be arrays."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        if law.classic:
            mean, variance = law.source.stats(*shapes)
        else:
            mean, variance = (
                np.asarray(own)[law.entry] for own in (law.source.mean(), law.source.variance())
            )
    return np.asarray(mean, float), np.sqrt(np.asarray(variance, float))


def _of_moments(
    law: Law, shapes: Floats, u: Floats, pulls: Floats
) -> tuple[Floats, Floats, Floats]:
    unbounded = law.support == (-np.inf, np.inf) and law.defines("_pdf", "_logpdf")
    if not (unbounded or law.name in SHAPED):
        return *np.full((2, u.shape[1]), np.nan), np.full((2, *u.shape), np.nan)
    mean, std = (np.broadcast_to(own, u.shape[1]) for own in moments_of(law, shapes))
    if not np.isfinite(std).any():
        return mean, std, np.full((2, *u.shape), np.nan)
    if law.name == "norm":
        return mean, std, np.array([u - pulls, u * (u - pulls) - 1])
    moved = partial(_stretched, law, shapes, mean, std) if unbounded else partial(_refitted, law)

    def changes(m: Floats, s: Floats) -> Floats:
        logs = moved("logpdf", m, s, u)
        if pulls.any():  # the copula's density moves with the input's normal
            below, above = (moved(method, m, s, u) for method in ("logcdf", "logsf"))
            logs = logs + pulls * np.where(
                below < above, special.ndtri_exp(below), -special.ndtri_exp(above)
            )
        return logs

    step = _STEP * std
    ways = (
        (changes(mean + m, std + s) - changes(mean - m, std - s)) for m, s in ((step, 0), (0, step))
    )
    return mean, std, np.array([*ways]) / (2 * step)


def _stretched(
    law: Law,
    shapes: Floats,
    mean: Floats,
    std: Floats,
    method: str,
    m: Floats,
    s: Floats,
    u: Floats,
) -> Floats:
    at = mean + (u - m) * std / s
    logs = getattr(law.source, method)(at, *shapes) if law.classic else law.call(method, at)
    return np.asarray(logs + np.log(std / s) * (method == "logpdf"))


def _refitted(law: Law, method: str, m: Floats, s: Floats, u: Floats) -> Floats:
    with nan_where_impossible():
        return np.asarray(getattr(from_moments(law.source, mean=m, std=s), method)(u))


def _pulls(inputs: Inputs, x: Array) -> Floats:
    """The derivative of the copula's log-density in each input's own normal."""
    if not (coupling := inputs.coupling):
        return np.broadcast_to(0.0, x.shape)
    z = inputs.to_normal(x, bits=24) if isinstance(inputs.copula, GaussianCopula) else None
    if z is None:
        return np.broadcast_to(np.nan, x.shape)
    back = coupling.backward(np.eye(inputs.dimension))
    coupled = (back != np.eye(len(back))).any(axis=0) | (back != np.eye(len(back))).any(axis=1)
    # A discrete input's value does not say where its normal was.
    pulls = np.nan if (coupled & inputs.discrete).any() else coupling.forward(z) - z @ back.T
    return np.where(coupled, pulls, 0.0) + np.zeros(x.shape)
