"""Wide calls that showed little are made once more, in a form that can show something.

One that failed is cut nearer to the usual inputs. One that a sum of many inputs made a hit has
those inputs drawn as usual, so that they mask no other part. A noisy one is repeated, to see
whether the noise is alike everywhere. And an input that explains much of the wide calls is tried
alone, since they do not tell how soon its effect sets in.
"""

import numpy as np

from distrare import tuning
from distrare.algorithms.reduction import keys_of
from distrare.arrays import Array, Floats
from distrare.methods.surrogate.data import Data, Planned, Purpose
from distrare.methods.surrogate.fit import Fit
from distrare.methods.surrogate.reducing import is_usual
from distrare.methods.surrogate.subject import is_large
from distrare.model.target import Target


def second_look(fit: Fit, data: Data, target: Target, rng: np.random.Generator) -> list[Planned]:
    size, calls = target.model.dimension, data[_wide(data, target)]
    z, t = calls.rows[:, :size], calls.rows[:, size : size + len(fit.t)]
    failed, hits = np.isnan(calls.margins).any(axis=1), calls.scores >= fit.level
    again: list[tuple[Floats, Floats]] = []
    if failed.sum() > tuning.MASKED * len(z):
        reach = tuning.AROUND_SHRINK * fit.depth
        again += zip(t[failed], z[failed].clip(-reach, reach), strict=True)
    elif is_large(target) and hits.sum() > tuning.MASKED * len(z):
        pairs = zip(t[hits], _unmasked(fit, calls.rows[hits], size, rng), strict=True)
        again += (pair for pair in pairs if not is_usual(pair[1][None])[0])
    if target.model.noisy:
        again += [*zip(t[~failed], z[~failed], strict=True)][-2 * tuning.ROUND :]
    alone = _alone(fit, target, rng) if is_large(target) else z[:0]
    return [Planned(*pair, Purpose.WIDE) for pair in again] + [
        Planned(fit.t, z, Purpose.STEERED) for z in alone
    ]


def mostly_failed(data: Data, target: Target) -> bool:
    """Whether that holds for the latest wide calls."""
    failed = np.isnan(data.margins[_wide(data, target)][-2 * tuning.ROUND :]).any(axis=1)
    return bool(failed.sum() > tuning.MASKED * failed.size)


def has_uneven_noise(data: Data, level: float) -> bool:
    """Whether some repeated calls differ by much, and by far more than the others."""
    data = data[data.wide & np.isfinite(data.scores)]
    if not data:
        return False
    keys, gaps = keys_of(data.rows), data.scores - level
    heights = np.arcsinh(gaps / (np.median(np.abs(gaps[: tuning.ROUND])) or 1.0))
    order = keys.argsort(kind="stable")
    steps = np.abs(np.diff(heights[order]))[np.diff(keys[order]) == 0]
    return bool(
        len(steps) and steps.max() > max(tuning.UNEVEN_NOISE * np.median(steps), tuning.FORESEEN)
    )


def _wide(data: Data, target: Target) -> Array:
    return np.asarray(data.wide & ~is_usual(data.rows[:, : target.model.dimension]))


def _alone(fit: Fit, target: Target, rng: np.random.Generator) -> Floats:
    """Usual points, each with one input as far out as matters: those of the largest effects."""
    size, reduction = target.model.dimension, fit.emulator.reduction
    ends, effects = np.outer([-fit.depth, fit.depth], np.ones(size)), np.zeros((2, size))
    if reduction and reduction.additive:
        x = target.inputs.from_normal(tuning.WIDE_REACH * ends)
        for view in (view for view in reduction.views if len(view.entries) == 1):
            shares = reduction.additive.shares(
                np.hstack([tuning.WIDE_REACH * ends, x]), view.entries[0]
            )
            effects = np.maximum(effects, shares / view.usual)
    order = np.argsort(-effects.ravel(), kind="stable")[: tuning.FEWEST_CALLS]
    sides, columns = np.divmod(order[effects.ravel()[order] > tuning.FORESEEN], size)
    z = rng.standard_normal((len(columns), size))
    z[np.arange(len(z)), columns] = ends[sides, columns]
    return z


def _unmasked(fit: Fit, rows: Floats, size: int, rng: np.random.Generator) -> Floats:
    """The inputs that add most are drawn anew, until the additive model is clear of the event.

    Where they cannot clear it, all are.
    """
    reduction, z = fit.emulator.reduction, rows[:, :size]
    if not (reduction and reduction.additive):
        return rng.standard_normal(z.shape)
    causes, values = np.zeros(z.shape, bool), reduction.additive(rows)
    for view in (view for view in reduction.views if len(view.entries) == 1):
        shares, value = reduction.additive.shares(rows, view.entries[0]), values[:, view.entries[0]]
        order = np.argsort(-shares, axis=1, kind="stable")
        sorted_shares = np.take_along_axis(shares, order, axis=1)
        before = value[:, None] - np.cumsum(sorted_shares, axis=1) + sorted_shares
        due = (before > view.level - view.usual) & (sorted_shares > 0)
        due &= value[:, None] - (due * sorted_shares).sum(axis=1, keepdims=True) < view.level
        causes |= np.take_along_axis(due, order.argsort(axis=1), axis=1)
    return np.where(causes | ~causes.any(axis=1, keepdims=True), rng.standard_normal(z.shape), z)
