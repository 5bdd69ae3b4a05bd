"""Uniform spaces. Like every input, each is the image of independent standard normals."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from distrare.arrays import Array, Floats, Integers
from distrare.checks import whole_number
from distrare.errors import InputError

MAX_DIMENSION = 1_000_000


class Space(ABC):
    """A set with the uniform law, whose points are arrays of `n` numbers."""

    n: int

    @abstractmethod
    def _from_normal(self, z: Floats) -> Array: ...


@dataclass(frozen=True)
class FiniteSpace(Space):
    """A finite space of integer arrays."""

    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", whole_number("n", self.n, 1, MAX_DIMENSION))

    @property
    @abstractmethod
    def log_size(self) -> float:
        """The logarithm of the number of points."""

    @property
    def _values(self) -> int:
        """How many values an entry can take."""
        return 2

    @property
    def _sizes(self) -> Integers | None:
        """How often each value appears in a point; None where the entries are independent."""
        return None


@dataclass(frozen=True)
class Bits(FiniteSpace):
    """Arrays of `n` zeros and ones."""

    @property
    def log_size(self) -> float:
        """The logarithm of the number of points."""
        return self.n * math.log(2)

    def _from_normal(self, z: Floats) -> Array:
        return z > 0


@dataclass(frozen=True)
class Choices(FiniteSpace):
    """Arrays of `n` integers, each from 0 to ``k - 1``."""

    k: int

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "k", whole_number("k", self.k, 1, 2**31))

    @property
    def log_size(self) -> float:
        """The logarithm of the number of points."""
        return self.n * math.log(self.k)

    @property
    def _values(self) -> int:
        return self.k

    def _from_normal(self, z: Floats) -> Array:
        return np.asarray(np.minimum(np.floor(special.ndtr(z) * self.k), self.k - 1))


@dataclass(frozen=True)
class Subsets(FiniteSpace):
    """Subsets of `m` out of `n` items, as arrays of `n` zeros and ones with exactly `m` ones."""

    m: int

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "m", whole_number("m", self.m, 0, self.n))

    @property
    def log_size(self) -> float:
        """The logarithm of the number of points."""
        return math.lgamma(self.n + 1) - math.lgamma(self.m + 1) - math.lgamma(self.n - self.m + 1)

    @property
    def _sizes(self) -> Integers:
        return np.array([self.n - self.m, self.m])

    def _from_normal(self, z: Floats) -> Array:
        return _ranks(z) >= self.n - self.m


@dataclass(frozen=True, init=False)
class Partitions(FiniteSpace):
    """Ways to deal items into numbered parts: arrays in which ``sizes[j]`` entries equal `j`."""

    sizes: tuple[int, ...]

    def __init__(self, sizes: Iterable[int]) -> None:
        if not isinstance(sizes, Iterable):
            raise InputError(f"sizes must list the size of each part, not {sizes!r}.")
        checked = tuple(whole_number("The size of a part", size, 0) for size in sizes)
        total = whole_number("The sum of the sizes", sum(checked), 1, MAX_DIMENSION)
        object.__setattr__(self, "sizes", checked)
        object.__setattr__(self, "n", total)

    @property
    def log_size(self) -> float:
        """The logarithm of the number of points."""
        return math.lgamma(self.n + 1) - sum(math.lgamma(size + 1) for size in self.sizes)

    @property
    def _values(self) -> int:
        return len(self.sizes)

    @property
    def _sizes(self) -> Integers:
        return np.array(self.sizes)

    def _from_normal(self, z: Floats) -> Array:
        return np.asarray(np.repeat(np.arange(self._values), self.sizes)[_ranks(z)])


@dataclass(frozen=True)
class Permutations(FiniteSpace):
    """Orderings of the integers from 0 to ``n - 1``."""

    @property
    def log_size(self) -> float:
        """The logarithm of the number of points."""
        return math.lgamma(self.n + 1)

    @property
    def _values(self) -> int:
        return self.n

    @property
    def _sizes(self) -> Integers:
        return np.ones(self.n, np.int64)

    def _from_normal(self, z: Floats) -> Array:
        return _ranks(z)


@dataclass(frozen=True)
class Tours(Permutations):
    """The same points as `Permutations`, for a score that depends only on what follows what.

    The last entry is followed by the first. Moves and sampling families then keep neighbours
    together, where for `Permutations` they keep entries in their places.
    """


class Box(Space):
    """Real arrays between `lower` and `upper`, which broadcast against each other."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        try:
            low, high = np.broadcast_arrays(np.asarray(lower, float), np.asarray(upper, float))
        except (TypeError, ValueError) as error:
            raise InputError(f"A box needs numeric bounds of matching shapes: {error}") from None
        self.shape = low.shape
        self.lower, self.upper = low.flatten(), high.flatten()
        self.n = whole_number("The number of a box's bounds", low.size, 1, MAX_DIMENSION)
        bad = ~(np.isfinite(self.lower) & np.isfinite(self.upper) & (self.lower <= self.upper))
        if bad.any():
            i = int(bad.argmax())
            raise InputError(
                f"A box needs finite bounds with lower <= upper, but coordinate {i} has "
                f"lower={self.lower[i]:g} and upper={self.upper[i]:g}."
            )

    def __repr__(self) -> str:
        return f"Box({self.lower.tolist()}, {self.upper.tolist()})"

    def _from_normal(self, z: Floats) -> Array:
        x = self.lower + (self.upper - self.lower) * special.ndtr(z)
        return np.asarray(np.minimum(x, self.upper))


def _ranks(z: Floats) -> Array:
    return z.argsort(axis=1).argsort(axis=1)
