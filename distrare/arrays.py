"""Types of numbers and of tables, and a little arithmetic, that the whole package shares."""

from collections.abc import Iterable, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Point: TypeAlias = dict[str, float]  # parameters, or measures, by name

FURTHEST = 38.0  # deviations; a tail probability underflows beyond it


class Rows:
    """A base for a dataclass whose fields are all arrays, with a row for each item."""

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, index: Array | slice) -> Self:
        """A copy. Taking numbered rows is far quicker than a mask."""
        rows = np.arange(len(self))[index]
        return type(self)(*(values.take(rows, axis=0) for values in vars(self).values()))


def quiet_log(values: ArrayLike) -> Any:
    """The logarithm, with no warning where it is -inf."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def log_sum(logs: ArrayLike) -> float:
    """The logarithm of a sum of terms that are given by theirs; -inf if there are none."""
    return float(np.logaddexp.reduce(logs, initial=-np.inf))


def total(parts: Iterable[Any]) -> Any:
    """The sum of things that add up but have no zero. None stands for nothing."""
    given = [part for part in parts if part is not None]
    return sum(given[1:], given[0]) if given else None
