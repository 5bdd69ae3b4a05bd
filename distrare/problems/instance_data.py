"""Checks for the data and the points of the built-in models. Kernels check no bounds."""

import hashlib
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from distrare.arrays import Floats, Integers
from distrare.errors import InputError
from distrare.model.jumps import JumpProcess
from distrare.model.model import Model

Built = TypeVar("Built", bound=Model | JumpProcess)

_FORBIDDING = 1e10  # times a usual cost
_LARGEST = 1e100  # sums of products of such numbers stay finite


def stamped(model: Built, *data: ArrayLike) -> Built:
    """The model with a digest of its data, so that a stored run notices any edit to them.

    Stored runs hold the digest: give the data as the user did, and never in another way.
    """
    digest = hashlib.sha256()
    for part in data:
        array = np.ascontiguousarray(part, "<f8")
        digest.update(repr(array.shape).encode())
        digest.update(array.ravel().data)
    model._stamp = {"data": digest.hexdigest()[:16]}
    return model


def floats(name: str, given: ArrayLike) -> Floats:
    """A copy of real data."""
    try:
        return np.array(given, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, not {given!r:.80}.") from None


def numbers(name: str, given: ArrayLike, dimensions: int, *, infinite: bool = False) -> Floats:
    """A copy of real data with this many dimensions; `infinite` allows plus infinity."""
    data = floats(name, given)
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


def finite(name: str, value: ArrayLike, *shapes: tuple[int, ...], signed: bool = False) -> Floats:
    """A new array of finite numbers with one of the shapes, if any are given."""
    array = np.atleast_1d(floats(name, value))
    if shapes and array.shape not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise InputError(f"{name} must have the shape {wanted}, not {array.shape}.")
    bad = ~np.isfinite(array) | (array < 0) & (not signed)
    if bad.any():
        rule = "finite" if signed else "finite and not negative"
        raise InputError(f"{name} must be {rule}, but has the entry {array[bad][0]:g}.")
    return array


def square(name: str, given: ArrayLike, most: int, *, infinite: bool = False) -> Floats:
    """A square matrix of at most `most` rows."""
    within(f"The number of rows of {name}", given, most)
    data = numbers(name, given, 2, infinite=infinite)
    if data.shape[0] != data.shape[1]:
        raise InputError(f"{name} must be a square matrix, not shape {data.shape}.")
    return data


def usual_size(costs: Floats, count: int) -> float:
    """The size that so many of the entries other than 0 stay within."""
    sizes = np.abs(costs[costs != 0])
    return (
        float(np.partition(sizes, k := min(count, (len(sizes) - 1) // 2))[k]) if len(sizes) else 0.0
    )


def tamed(costs: Floats) -> Floats:
    """For a search, whose sums would lose the usual costs beside one that only forbids a choice."""
    if np.abs(costs).max(initial=0.0) <= _FORBIDDING:
        return costs
    most = _FORBIDDING * max(usual_size(costs, 2 * len(costs)), 1.0)
    return costs.clip(-most, most)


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
