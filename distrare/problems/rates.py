"""Checks of the arrays that define a Markov process."""

import numpy as np
from numpy.typing import ArrayLike

from distrare.arrays import Floats
from distrare.errors import InputError


def finite(name: str, value: ArrayLike, *shapes: tuple[int, ...], signed: bool = False) -> Floats:
    """A new array of finite numbers with one of the shapes, if any are given."""
    try:
        array = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, not {value!r:.80}.") from None
    if shapes and array.shape not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise InputError(f"{name} must have the shape {wanted}, not {array.shape}.")
    bad = ~np.isfinite(array) | (array < 0) & (not signed)
    if bad.any():
        rule = "finite" if signed else "finite and not negative"
        raise InputError(f"{name} must be {rule}, but has the entry {array[bad][0]:g}.")
    return array
