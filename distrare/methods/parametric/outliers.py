"""Whether the variance of an estimate, or of its changes, rests on a few units.

An occasional jump in the score may hardly show in a mean and still be much of its derivative. The
error is to be believed only once enough units have met the jump.
"""

import math

import numpy as np

from distrare.arrays import Floats
from distrare.compiled import normals
from distrare.methods.parametric.plan import Plan, Rows, Sample, scored
from distrare.methods.parametric.problem import Measures, Point
from distrare.methods.regenerative.problem import seed_of
from distrare.model.context import Context
from distrare.stats.moments import Moments

FEWEST_OUTLIERS = 16
_FORESEEN = 10  # outliers to expect in a sample, so that it is all but sure to have one
_NEGLIGIBLE = 1e-3  # of the mean change
_ROUNDING = 1e-12
_FURTHEST = 4.5  # normal deviates; a long run would meet these, and a score may fail beyond them


def carriers(moments: Moments, values: bool) -> float:
    """About how many units carry the variance of the changes, and with `values` of the estimate.

    Of the `moments`, the first row is the plain estimate and the second the centre of a stencil.
    """
    size, count = len(moments.mass), moments.count
    second = np.diag(moments.scatter)[:size] / count
    level = math.sqrt(moments.energy[0] / count)
    return count / _rarity(moments.mean[:size], second, moments.fourth / count, level, values)


def units_needed(
    plan: Plan, points: list[Point], count: int, problem: Measures, context: Context
) -> int:
    """The units that a model's mean needs to meet its outliers, validated from a wider sample."""
    target, seed = plan.view(plan.at, problem), seed_of(context)
    spreads = np.full(target.model.dimension, math.sqrt(1 + 8 / target.model.dimension))
    spreads[[j for j, _ in plan.outcomes]] = 0.0  # those are drawn often anyway
    z = normals(context.rng, count, len(spreads))
    logs = (z * z) @ np.where(spreads > 0, 1 - spreads**2, 0.0) / 2
    z *= spreads
    within = np.abs(z).max(axis=1) <= _FURTHEST
    if within.sum() < 2:
        return 0
    z, weights = z[within], np.exp(logs[within] - logs[within].max())
    x = target.inputs.from_normal(z)
    rows = Rows(z, x, scored(target, x, seed, context), np.zeros(len(x)))
    values = plan.terms(Sample(len(x), seed, rows), points, problem, context).top
    if not np.isfinite(values).all():
        return 0
    weights /= weights.sum()
    level = math.sqrt(values[0] ** 2 @ weights)
    values[1:] -= values[0]
    mean = values @ weights
    squares = (values - mean[:, None]) ** 2
    return int(_FORESEEN * _rarity(mean, squares @ weights, squares**2 @ weights, level, True))


def _rarity(mean: Floats, second: Floats, fourth: Floats, level: float, values: bool) -> float:
    """The kurtosis, which for a rare jump is one over its probability; 1 where it cannot matter."""
    found = [1.0]
    for rows, slack in ((slice(values), 0.0), (slice(2, None), _NEGLIGIBLE)):
        variance, tail = float(second[rows].sum()), float(fourth[rows].sum())
        if 0 < tail < math.inf and variance > (_ROUNDING * level) ** 2:
            effect = variance * math.sqrt(variance / tail)  # a jump's size times its probability
            if effect > slack * np.abs(mean[rows]).sum():
                found.append(tail / variance / variance)
    return max(found)
