"""Matern's correlation of smoothness 5/2, which is most of a surrogate's own time."""

import math

import numpy as np

from distrare.arrays import Floats
from distrare.compiled import decay, inline, kernel


def matern(a: Floats, b: Floats) -> Floats:
    """Between each row of `a` and each of `b`, in units of the lengths."""
    return _correlations(a @ b.T, _squares(a), _squares(b))


def with_slope(a: Floats) -> tuple[Floats, Floats]:
    """Among the rows of `a`; and minus twice its derivative in the squared distance."""
    return _with_slopes(a @ a.T, _squares(a))


def _squares(rows: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))


@inline
def _reach(left: float, right: float, product: float) -> float:
    return math.sqrt(5 * max(left + right - 2 * product, 0.0))


@kernel
def _correlations(products: Floats, left: Floats, right: Floats) -> Floats:
    for i in range(len(left)):
        row, own = products[i], left[i]
        for j in range(len(right)):
            r = _reach(own, right[j], row[j])
            row[j] = decay(r) * (1 + r * (1 + r * (1 / 3)))
    return products


@kernel
def _with_slopes(products: Floats, squares: Floats) -> tuple[Floats, Floats]:
    slopes = np.empty_like(products)
    for i in range(len(squares)):
        row, slope, own = products[i], slopes[i], squares[i]
        for j in range(len(squares)):
            r = _reach(own, squares[j], row[j])
            fall = decay(r)
            row[j], slope[j] = fall * (1 + r * (1 + r * (1 / 3))), fall * (1 + r) * (5 / 3)
    return products, slopes
