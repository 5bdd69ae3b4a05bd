"""Wide calls that showed little are made once more, in a form that can show something.

One that failed is cut nearer to the usual inputs. One that a sum of many inputs made a hit has
those inputs drawn as usual, so that they mask no other part. A noisy one is repeated, to see
whether the noise is alike everywhere.
"""

import numpy as np

from distrare import tuning
from distrare.algorithms.reduction import keys_of
from distrare.arrays import Array, Floats
from distrare.methods.surrogate.fit import Fit
from distrare.methods.surrogate.reducing import is_usual
from distrare.methods.surrogate.subject import Data, Planned, Purpose, is_large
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
    return [Planned(*pair, Purpose.WIDE) for pair in again]


def mostly_failed(data: Data, target: Target) -> bool:
    """Whether that holds for the latest wide calls."""
    failed = np.isnan(data.margins[_wide(data, target)][-2 * tuning.ROUND :]).any(axis=1)
    return bool(failed.sum() > tuning.MASKED * len(failed))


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


def _unmasked(fit: Fit, rows: Floats, size: int, rng: np.random.Generator) -> Floats:
    """The inputs that add most are drawn anew, until the additive model is clear of the event."""
    reduction, z = fit.emulator.reduction, rows[:, :size]
    if not (reduction and reduction.additive):
        return rng.standard_normal(z.shape)
    causes = np.zeros(z.shape, bool)
    for view in (view for view in reduction.views if len(view.entries) == 1):
        shares, value = reduction.additive.shares(rows, view.entries[0])
        order = np.argsort(-shares, axis=1, kind="stable")
        sorted_shares = np.take_along_axis(shares, order, axis=1)
        before = value[:, None] - np.cumsum(sorted_shares, axis=1) + sorted_shares
        due = (before > view.level - view.usual) & (sorted_shares > tuning.FINE_SLOPE * view.usual)
        causes |= np.take_along_axis(due, order.argsort(axis=1), axis=1)
    return np.where(causes | ~causes.any(axis=1, keepdims=True), rng.standard_normal(z.shape), z)
