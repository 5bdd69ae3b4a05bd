"""Types of numbers, and a sum of logarithms, that the whole package shares."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Point: TypeAlias = dict[str, float]  # parameters, or measures, by name


def log_sum(logs: ArrayLike) -> float:
    """The logarithm of a sum of terms that are given by theirs; -inf if there are none."""
    return float(np.logaddexp.reduce(logs, initial=-np.inf))
