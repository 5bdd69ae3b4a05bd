"""Observations as an input."""

import math
from typing import Any

import numpy as np
from scipy import special

from distrare.arrays import Array, Floats, Integers
from distrare.errors import InputError
from distrare.inputs.joint import JointLaw

_MOST_NUMBERS = 2 * 10**8


class Empirical(JointLaw):
    """One of the observed values, or one of the rows of a table, each as likely.

    Nothing beyond the data is ever drawn. For a rare event of one input, fit a law or a
    ``scipy.stats.gaussian_kde`` instead.

    Parameters
    ----------
    data : array_like, Series or table, shape (n,) or (n, d)
        Finite numbers. A table may be a pandas frame or an Arrow table, and its rows keep their
        dependence. A score gets them as an array with the columns in order.

    Examples
    --------
    >>> Empirical([3.1, 2.7, 4.0])
    <Empirical of 3 values>
    """

    _discrete = True

    def __init__(self, data: Any) -> None:
        rows = _numbers(data)
        self._shape, self._integer = rows.shape[1:], rows.dtype.kind != "f"
        rows = rows.reshape(len(rows), -1)
        # Each normal picks among groups of rows by its own column, so that near normals give
        # near rows. The last one that has a choice picks the row.
        self._groups = max(math.ceil(len(rows) ** (1 / rows.shape[1])), 2)
        self._depth = min(rows.shape[1], max(len(rows) - 1, 1).bit_length())
        order = places = np.arange(len(rows))
        first, size = np.zeros_like(places), np.full(len(rows), len(rows))
        for j in range(self._depth):
            order = order[np.lexsort((rows[order, j], first)) if j else np.argsort(rows[:, 0])]
            if j + 1 < self._depth:
                first, size = self._group(first, size, places - first)
        self._rows = rows[order]

    def __repr__(self) -> str:
        what = f"rows of {self._shape[0]}" if self._shape else "values"
        return f"<Empirical of {len(self._rows):,} {what}>"

    def _group(self, first: Integers, size: Integers, place: Integers) -> tuple[Array, Array]:
        """The first row and the size of the group that a place within a larger one lies in."""
        group = place * self._groups // size
        low, high = (-(-(group + k) * size // self._groups) for k in (0, 1))
        return first + low, high - low

    def _from_normal(self, z: Floats) -> Array:
        first, size = np.zeros(len(z), np.int64), np.full(len(z), len(self._rows))
        for j in range(self._depth):
            place = np.minimum((special.ndtr(z[:, j]) * size).astype(np.int64), size - 1)
            if j + 1 < self._depth:
                first, size = self._group(first, size, place)
        return np.asarray(self._rows[first + place])


def _numbers(data: Any) -> Array:
    try:
        if isinstance(data, dict):
            data = np.column_stack([*data.values()])
        if math.prod(getattr(data, "shape", ())) > _MOST_NUMBERS:
            raise InputError(f"Empirical takes at most {_MOST_NUMBERS:,} numbers.")
        rows = np.asarray(
            np.ma.filled(data.astype(float), np.nan) if np.ma.is_masked(data) else data
        )
        if rows.dtype.kind == "O" and not any(isinstance(item, str) for item in rows.flat):
            rows = rows.astype(float)
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"Empirical needs numbers, with none missing: {error}") from None
    if rows.dtype.kind not in "biuf" or rows.ndim not in (1, 2):
        raise InputError(
            f"Empirical needs a column or a table of numbers, not {data!r:.80}. Leave out any "
            "columns of text or dates."
        )
    if not rows.size:
        raise InputError("Empirical's data is empty.")
    if (bad := ~np.isfinite(rows)).any():
        place = np.argwhere(bad)[0].tolist()
        raise InputError(
            f"Empirical's data{place} is {rows[tuple(place)]}. Drop or fill what is missing."
        )
    whole = rows.dtype.kind != "f" and rows.max() < 2**63
    return rows.astype(np.int64 if whole else float, copy=False)
