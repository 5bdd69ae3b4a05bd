"""A region of the event whose calls the margins cannot fit.

A run that diverges returns infinity, a fixed number or a huge one. A way to fail in far larger
units shows only as a cliff. No process can fit such calls with the others, so they get a classifier
of their own: a process that is only known to be positive at them, and negative elsewhere.
"""

import numpy as np

from distrare import tuning
from distrare.algorithms.emulator import Margin, Warp, usable
from distrare.algorithms.gaussian_process import GaussianProcess
from distrare.arrays import Array, Floats


def diverged(scores: Floats, keys: Floats, level: float) -> Array:
    """The hits that are boundless, or share a value although the misses do not.

    Calls with the same key are one point.
    """
    hits, distinct = scores >= level, scores[np.unique(keys, return_index=True)[1]]
    misses, (values, counts) = distinct[distinct < level], np.unique(distinct, return_counts=True)
    varied = len(np.unique(misses)) >= max(tuning.DISTINCT * len(misses), tuning.FEWEST_CALLS)
    return np.asarray(
        hits & (~usable(scores[:, None]) | (np.isin(scores, values[counts > 1]) & varied))
    )


def cliff(rows: Floats, values: Floats, width: int, ends: tuple[float, float]) -> Array:
    """The hits that lie far above a good fit to the misses, if most of those above it do."""
    level, outside = ends[0], values < ends[0]
    if outside.sum() < 2 * width + tuning.FEWEST_CALLS or outside.all():
        return np.zeros(len(values), bool)
    gentle = Margin.fit(rows[outside], values[outside], width, ends, None)
    rise = values - gentle.bound(rows, tuning.CLIFF_DEVIATIONS)
    usual = float(np.median(level - values[outside]))
    misfit = np.std(gentle.process.left_out() - gentle.process.values)
    smooth = misfit < tuning.SMOOTH_BRANCH * gentle.process.values.std()
    steep = ~outside & (rise > 0)
    # A heavy tail also has a few calls far above the fit, but most of its hits are near the level.
    return np.asarray(
        steep & (smooth and steep.any() and np.median(rise[steep]) > tuning.CLIFF * usual)
    )


def region(
    rows: Floats, heights: Floats, inside: Array, width: int, level: float, usual: float
) -> Margin:
    """It passes the level within the region, and is the `usual` margin short far outside.

    A cliff also has `heights` above the level, which are NaN elsewhere. They are used unless the
    signs alone misclassify under half as many of the calls, when each is left out.
    """
    prior = GaussianProcess.nearly_linear(rows, np.ones(len(rows)), width)
    sides, exact = np.where(inside, -1.0, 1.0), np.isfinite(heights)
    tries = [prior.censored(rows, np.zeros(len(rows)), sides)]
    if exact.any():
        values = np.where(exact, heights, 0.0) / np.sqrt(np.mean(heights[exact] ** 2))
        prior = GaussianProcess.nearly_linear(rows[exact], values[exact], width)
        if exact.sum() > 2 * width + tuning.FEWEST_CALLS:  # fewer cannot tell a bend from the trend
            prior = prior.fitted(2 * tuning.FITTING_STEPS[0])[0]
        tries.insert(0, prior.censored(rows, values, sides * ~exact))
    wrong = [((own.left_out() >= 0) != inside).sum() for own in tries]
    process = tries[-1 if 2 * wrong[-1] < wrong[0] else 0]
    depth = float(np.quantile(np.abs(process.mean(rows)), 0.75))
    return Margin(Warp("plain", level, usual / max(depth, 1e-9)), process, [])
