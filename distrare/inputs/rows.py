"""Quantiles of a family whose shapes differ from row to row, so that no table can serve."""

from typing import Any

import numpy as np
from scipy import special

from distrare.arrays import Floats
from distrare.inputs.laws import Law

_FAR = 1e-9  # beyond this tail, an inverse that goes through 1 - tail has few digits left
# The exp-sinh rule on the half line, which suits both light and heavy tails.
_T = np.linspace(-3.2, 3.8, 57)[:, None]
_NODES = np.exp(np.pi / 2 * np.sinh(_T))
_LOG_WEIGHTS = np.log(_NODES * np.pi / 2 * np.cosh(_T) * (_T[1] - _T[0]))


def quantiles_by_row(family: Any, shapes: list[Floats], z: Floats) -> Floats:
    """SciPy's inverse, solved for again far out in a tail unless the tail's logarithm agrees."""
    z, *shapes = np.broadcast_arrays(z, *shapes)
    x, logs = np.empty(z.shape), np.maximum(special.log_ndtr(-np.abs(z)), -690)
    for side, rows in ((1, z > 0), (-1, ~(z > 0))):
        own, wanted = [shape[rows] for shape in shapes], logs[rows]
        inverse, tail = (family.isf, family.logsf) if side > 0 else (family.ppf, family.logcdf)
        found, far = np.array(inverse(np.exp(wanted), *own), float), wanted < np.log(_FAR)
        if Law(family).discrete:
            if side > 0 and far.any():
                found[far] = _counted(family, [shape[far] for shape in own], wanted[far])
        elif (far := far & np.isinf(family.support(*own)[side > 0])).any():
            misses = tail(found[far], *(shape[far] for shape in own)) - wanted[far]
            far[far] = ~(np.abs(misses) < 1e-7)
            own = [shape[far] for shape in own]
            found[far] = _integrated(family, own, side, inverse(_FAR, *own), wanted[far])
        x[rows] = found
    return x


def _counted(family: Any, shapes: list[Floats], wanted: Floats) -> Floats:
    high = family.isf(_FAR, *shapes)
    low = high - 1
    for _ in range(60):
        if not (short := family.logsf(high, *shapes) > wanted).any():
            break
        low, high = np.where(short, high, low), np.where(short, 3 * high - 2 * low, high)
    for _ in range(60):
        short = family.logsf(middle := (low + high) / 2, *shapes) > wanted
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.asarray(np.round(high))


def _integrated(family: Any, shapes: list[Floats], side: int, x: Floats, wanted: Floats) -> Floats:
    """Newton's steps on the logarithm of the density's integral, from points nearer the middle."""
    width, step = _FAR / family.pdf(x, *shapes), np.zeros(len(x))  # the tail over the density
    going = np.flatnonzero(np.isfinite(width))
    for _ in range(200):
        if not len(going):
            break
        own, at = [shape[going] for shape in shapes], x[going] + side * step[going]
        heights = np.nan_to_num(family.logpdf(at + side * width[going] * _NODES, *own), nan=-1e300)
        tail = special.logsumexp(heights + _LOG_WEIGHTS, axis=0) + np.log(width[going])
        density = family.logpdf(at, *own)
        known, miss = (tail > -1e100) & np.isfinite(density), tail - wanted[going]
        step[going[~known]] /= 2  # it has overshot to where the density underflows
        rows = going[known]
        x[rows], width[rows] = at[known], np.exp(tail - density)[known]
        step[rows] = miss[known] * width[rows]
        going = going[
            np.where(known, np.abs(miss) > 1e-8, np.abs(step[going]) > 1e-3 * width[going])
        ]
    return x
