"""A score that is the larger of two smooth functions, one of which is far the steeper.

That is a system's two failure modes in different units, under one minimum. The steep branch shows
only in the event, as a cliff that no one process can fit. So it gets a process of its own: exact
at the calls on the cliff, and censored at the others, which say only that it is no higher there.
"""

import math
from dataclasses import replace

import numpy as np

from distrare import tuning
from distrare.algorithms.emulator import Margin, Warp, chosen
from distrare.algorithms.gaussian_process import GaussianProcess
from distrare.arrays import Array, Floats


def split(
    rows: Floats, values: Floats, width: int, ends: tuple[float, float], last: list[Margin]
) -> list[Margin]:
    """The gentle branch and the steep one; or none, if the calls show no cliff."""
    level, outside = ends[0], values < ends[0]
    if outside.sum() < 2 * width + tuning.FEWEST_CALLS:
        return []
    gentle = Margin.fit(rows[outside], values[outside], width, ends, last[0] if last[1:] else None)
    rise = values - gentle.bound(rows, tuning.CLIFF_DEVIATIONS)
    usual = float(np.median(level - values[outside]))
    misfit = np.std(gentle.process.left_out() - gentle.process.values)
    smooth = misfit < tuning.SMOOTH_BRANCH * gentle.process.values.std()
    steep = ~outside & (rise > 0)
    # A heavy tail also has a few calls far above the fit, but most of its hits are near the level.
    if not (smooth and steep.any() and np.median(rise[steep]) > tuning.CLIFF * usual):
        return []
    process = replace(gentle.process, rows=rows[~steep], values=gentle.warp(values[~steep]))
    return [replace(gentle, process=process), _steep(rows, values, steep, width, level)]


def _steep(rows: Floats, values: Floats, exact: Array, width: int, level: float) -> Margin:
    warp = Warp("plain", level, math.sqrt(np.mean((values[exact] - level) ** 2)))
    process = GaussianProcess.nearly_linear(rows[exact], warp(values[exact]), width)
    if exact.sum() > 2 * width + tuning.FEWEST_CALLS:  # fewer cannot tell a bend from the trend
        few = chosen(process.values, 0, tuning.FITTED_CALLS)
        own = replace(process, rows=process.rows[few], values=process.values[few])
        process = own.fitted(2 * tuning.FITTING_STEPS[0])[0]
    return Margin(warp, process.censored(rows, warp(values), exact), [])
