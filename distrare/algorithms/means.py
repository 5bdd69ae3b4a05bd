"""Importance sampling for a mean: the blocks that survey its sizes and draw for it."""

from collections.abc import Iterable

import numpy as np
from scipy import special

from distrare import tuning
from distrare.algorithms.importance import Weighted
from distrare.algorithms.widening import causes
from distrare.arrays import Array, Floats
from distrare.families.mixture import Mixture
from distrare.families.points import Points
from distrare.model.averaged import NOTHING, Averaged, Varied, log_sizes
from distrare.model.context import Context
from distrare.model.values import stacked
from distrare.stats.ratios import Ratios

_RADII = np.array([22.0, 30.0])  # deviations; a Cauchy input is still a float there
_ROUNDING, _LEAST_CHANGE = 1e-9, 1e-4  # of a score
RAY_COST = 20 * len(_RADII)

Draws = tuple[Floats, Floats, Floats]  # normals, log-weights (-inf outside the event), values


def surveyed(count: int, averaged: Averaged, context: Context) -> tuple[Floats, Floats]:
    """Draws from usual to wide, and the logarithms of their sizes."""
    scales = tuning.WIDEST_SURVEY ** context.rng.random((count, 1))
    z = scales * context.rng.standard_normal((count, averaged.model.dimension))
    z = z.clip(-tuning.SURVEY_REACH, tuning.SURVEY_REACH)
    return z, log_sizes(averaged.at(z, context, trusted=False)[1])


def is_endless(z: Floats, logs: Floats, axes: bool, averaged: Averaged, context: Context) -> bool:
    """Whether the size outgrows the tail's fall, along a ray through its largest or an axis."""
    largest = z[np.argsort(-logs, kind="stable")[:4]]
    along = np.eye(largest.shape[1] * axes, largest.shape[1])
    rays = np.vstack([causes(largest), along, -along])
    z = (_RADII[:, None, None] * rays).reshape(-1, rays.shape[1])
    logs = log_sizes(averaged.at(z, context, trusted=False)[1]).reshape(len(_RADII), -1)
    near, far = np.where(logs > NOTHING, logs, np.nan) + special.log_ndtr(-_RADII)[:, None]
    return bool((np.isfinite(near) & np.isfinite(far) & (far > near - tuning.ENDLESS_FALL)).any())


def drawn(proposal: Mixture, count: int, averaged: Averaged, context: Context) -> Draws:
    z = proposal.sample(count, context.rng)
    scores, values = averaged.at(z, context, trusted=~proposal.is_remote(z))
    counted = np.isfinite(values).all(axis=1)
    counted &= scores >= averaged.floor
    logs = np.where(counted, proposal.log_ratio(z), -np.inf)
    return z, logs, np.where(counted[:, None], values, 0.0)


def typical(x: Array | int, averaged: Averaged, context: Context) -> Draws:
    """Of equally likely inputs, or of so many plain draws."""
    x = averaged.draw(x, context) if isinstance(x, int) else x
    scores, values = averaged.measured(x, np.ones(len(x), bool), context)
    inside = scores >= averaged.floor
    return x, np.where(inside, 0.0, -np.inf), np.where(inside[:, None], values[:, 1:], 0.0)


def summed(like: Ratios, shift: float, whole: bool, sample: Weighted) -> Ratios:
    """With weights in units of ``exp(shift)``. If the mean is over the `whole` law, each is 1."""
    terms = np.exp(sample.log_weights - shift)[:, None] * sample.values
    rows = np.array([np.bincount(sample.unit, column, sample.count) for column in terms.T], float).T
    w = np.ones(sample.count) if whole else rows[:, 0]
    centred = (rows[:, 1:] - w[:, None] * like.centre) / like.units
    return like.of_terms(w, centred, np.abs(terms[:, 1:]).sum(axis=0))


def joined(parts: Iterable[Draws]) -> Draws:
    z, logs, values = zip(*parts, strict=True)
    return np.concatenate(z), np.concatenate(logs), stacked(values)


def first_sums(draws: Draws) -> tuple[float, Ratios]:
    """The shift of the weights, and empty sums about these draws' own means."""
    _, logs, values = draws
    shift = float(logs.max())
    w = np.exp(logs - shift)
    sizes, centre = w @ np.abs(values) / w.sum(), w @ values / w.sum()
    return shift, Ratios.about(centre, sizes)


def sized_points(draws: Draws) -> Points:
    """Weighted by their share of the worst served column, so that small columns count too."""
    z, logs, values = draws
    with np.errstate(all="ignore"):
        terms = logs[:, None] + np.log(np.abs(values))
        shares = terms - special.logsumexp(terms, axis=0)
    shares = np.nan_to_num(shares, nan=-np.inf, neginf=-np.inf)
    return Points.independent(z, np.zeros(len(z)), shares.max(axis=1))


def kurtosis(draws: Draws) -> float:
    """The largest column's, under the inputs' own law. For a rare jump, one over its chance."""
    _, logs, values = draws
    w = special.softmax(logs)
    with np.errstate(all="ignore"):
        apart = values - w @ values
        varied = w @ np.abs(apart) > _ROUNDING * (w @ np.abs(values)).max()
        squares = (apart / np.abs(apart).max(axis=0)) ** 2
        return float(np.nan_to_num(w @ squares**2 / (w @ squares) ** 2)[varied].max(initial=1.0))


def gain(count: int, varied: Varied, context: Context) -> float:
    """The gain that makes a usual change as large as a usual score."""
    z = context.rng.standard_normal((count, varied.model.dimension))
    score, change = np.nan_to_num(np.abs(varied.at(z, context, False)[1]), posinf=0).mean(axis=0)
    return float(score / max(change, _LEAST_CHANGE * score)) if score else 1.0
