"""Checks for the data and the points of the combinatorial models. Kernels check no bounds."""

import numpy as np
from numpy.typing import ArrayLike

from distrare.arrays import Floats, Integers
from distrare.errors import InputError

_LARGEST = 1e100  # sums of products of such numbers stay finite


def numbers(name: str, given: ArrayLike, dimensions: int, *, infinite: bool = False) -> Floats:
    """A copy of real data with this many dimensions; `infinite` allows plus infinity."""
    try:
        data = np.array(given, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, not {given!r:.80}.") from None
    if data.ndim != dimensions or not data.size:
        raise InputError(
            f"{name} must be a {dimensions}-dimensional array with entries, not shape {data.shape}."
        )
    bad = ~(np.abs(data) <= _LARGEST) & ~(infinite & (data == np.inf))
    if bad.any():
        place = np.argwhere(bad)[0].tolist()
        raise InputError(
            f"{name}{place} is {data[tuple(place)]}, but must be a number of at most {_LARGEST:g} "
            "in size."
        )
    return data


def square(name: str, given: ArrayLike, most: int, *, infinite: bool = False) -> Floats:
    """A square matrix of at most `most` rows."""
    within(f"The number of rows of {name}", given, most)
    data = numbers(name, given, 2, infinite=infinite)
    if data.shape[0] != data.shape[1]:
        raise InputError(f"{name} must be a square matrix, not shape {data.shape}.")
    return data


def within(what: str, given: ArrayLike, most: int) -> None:
    """Refuse data with too many rows, before it is copied."""
    size = len(given) if hasattr(given, "__len__") and getattr(given, "ndim", 1) else 0  # type: ignore[arg-type]
    if size > most:
        raise InputError(f"{what} is {size:,}, past the limit of {most:,}.")


def rows(x: ArrayLike, length: int, values: int) -> Integers:
    """Points as rows of `length` integers below `values`."""
    given = np.atleast_2d(x)
    points = np.ascontiguousarray(given, dtype=np.int64)
    whole = given.dtype.kind != "f" or np.array_equal(points, given)
    inside = not points.size or (points.min() >= 0 and points.max() < values)
    if points.shape[1:] != (length,) or not whole or not inside:
        raise InputError(f"A point must be {length} integers from 0 to {values - 1}: {x!r:.80}.")
    return points
