"""A model's inputs as columns of one array, and the map to them from standard normal space."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import exponentials, kernel, normals
from distrare.errors import InputError
from distrare.inputs.dependence import GaussianCopula, square_root
from distrare.inputs.laws import Law, Marginal, marginals_of
from distrare.inputs.spaces import MAX_DIMENSION, Box, FiniteSpace, Space
from distrare.inputs.tables import table_of

_FURTHEST = 36  # deviations


@dataclass(frozen=True)
class Argument:
    """The columns that a score takes under one keyword."""

    name: str
    columns: slice
    shape: tuple[int, ...]
    integer: bool


@dataclass(frozen=True)
class Joint:
    """Columns that are drawn together: a space or a multivariate normal."""

    source: Any
    columns: slice


class Inputs:
    """Flattens what the user gave into `dimension` columns.

    `marginals` has an entry for each column, None where the column belongs to one of the `joints`.
    `arguments` is empty unless the inputs have names.
    """

    def __init__(self, given: Any, copula: GaussianCopula | None = None) -> None:
        self.marginals: list[Marginal | None] = []
        self.joints: list[Joint] = []
        self.arguments: list[Argument] = []
        self._whole: list[bool] = []
        if isinstance(given, Mapping):
            for name, source in given.items():
                if not isinstance(name, str):
                    raise InputError(f"The names of inputs must be strings, not {name!r}.")
                start = self.dimension
                shape = self._add(source, f"Input {name!r}")
                columns = slice(start, self.dimension)
                self.arguments.append(Argument(name, columns, shape, all(self._whole[columns])))
        else:
            self._add(given, "Input" if _is_sequence(given) else "The input")
        if not self.dimension:
            raise InputError("A model needs at least one input.")
        self.integer = all(self._whole)
        self.copula = copula
        self._mixing = None if copula is None else self._checked_mixing(copula)

    @property
    def dimension(self) -> int:
        return len(self.marginals)

    @functools.cached_property
    def names(self) -> list[str]:
        """A name for each column."""
        if not self.arguments:
            return [f"x{j}" for j in range(self.dimension)]
        return [
            f"{argument.name}{list(index) if index else ''}"
            for argument in self.arguments
            for index in np.ndindex(argument.shape)
        ]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent rows of inputs."""
        if self._exponential:  # the commonest lifetimes need no detour through a normal
            return exponentials(rng, count, *self._exponential)
        return self.from_normal(normals(rng, count, self.dimension))

    def from_normal(self, z: Floats) -> Array:
        """Map rows of independent standard normals to a new array of inputs."""
        x = self._filled(z if self._mixing is None else z @ self._mixing)
        return x.astype(np.int64) if self.integer else x

    def to_normal(self, x: Array, bits: int = 52) -> Floats | None:
        """The likeliest standard normals that give rows of inputs. None for a finite space.

        Bisection needs nothing of a law but the map that the draws take, and little of its tails.
        """
        if any(isinstance(joint.source, FiniteSpace) for joint in self.joints):
            return None
        origin = self._filled(np.zeros((1, self.dimension)))
        side = np.sign(x - origin)
        low, high = np.zeros(x.shape), 3 * side
        while (short := (side * (self._filled(high) - x) < 0) & (np.abs(high) < _FURTHEST)).any():
            low, high = np.where(short, high, low), high + 3 * side * short
        for _ in range(bits):
            reached = side * (self._filled(middle := (low + high) / 2) - x) >= 0
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        for joint in (joint for joint in self.joints if not isinstance(joint.source, Space)):
            centred = x[:, joint.columns] - joint.source.mean
            high[:, joint.columns] = centred @ np.linalg.pinv(_factor(joint.source))
        return high if self._mixing is None else high @ np.linalg.pinv(self._mixing, 1e-7)

    def _filled(self, z: Floats) -> Floats:
        x = np.empty_like(z := np.ascontiguousarray(z))
        for fill in self._fillers:
            fill(z, x)
        return x

    def by_name(self, x: Array) -> dict[str, Array]:
        """Copy rows of inputs into one array for each name."""
        return {
            argument.name: x[:, argument.columns]
            .astype(np.int64 if argument.integer else np.float64)
            .reshape(len(x), *argument.shape)
            for argument in self.arguments
        }

    def by_law(self) -> dict[Law | None, tuple[Integers, Floats, Floats]]:
        """The columns, locations and scales that have each law; None has the constants."""
        groups: dict[Law | None, list[tuple[int, float, float]]] = {}
        for j, marginal in enumerate(self.marginals):
            if marginal is not None:
                scale = marginal.scale if marginal.law else 0.0
                groups.setdefault(marginal.law, []).append((j, marginal.loc, scale))
        arrays = {law: np.array(members).T.copy() for law, members in groups.items()}
        return {law: (j.astype(np.int64), loc, scale) for law, (j, loc, scale) in arrays.items()}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_fillers"}

    def _add(self, source: Any, label: str) -> tuple[int, ...]:
        start = self.dimension
        if _is_sequence(source):
            seen: dict[int, slice] = {}  # ``[dist] * 1000`` is common, and parsing is slow
            for i, item in enumerate(source):
                first = self.dimension
                known = seen.get(id(item))
                if known and None not in self.marginals[known]:
                    self._extend(self.marginals[known], self._whole[known])
                else:
                    self._add(item, f"{label} {i}" if label == "Input" else f"{label}[{i}]")
                    seen[id(item)] = slice(first, self.dimension)
            return (self.dimension - start,)
        if isinstance(source, Space) or type(source).__name__ == "multivariate_normal_frozen":
            size = source.n if isinstance(source, Space) else source.dim
            if not isinstance(source, Space) and not np.isfinite(source.mean).all():
                raise InputError(f"{label} has invalid parameters: mean={source.mean}.")
            self.joints.append(Joint(source, slice(start, start + size)))
            self._extend([None] * size, [isinstance(source, FiniteSpace)] * size)
            return source.shape if isinstance(source, Box) else (size,)
        marginals, shape = marginals_of(source, label)
        self._extend([*marginals], [marginal.integer for marginal in marginals])
        return shape

    def _extend(self, marginals: list[Marginal | None], whole: list[bool]) -> None:
        if self.dimension + len(marginals) > MAX_DIMENSION:
            raise InputError(f"A model may have at most {MAX_DIMENSION:,} inputs.")
        self.marginals += marginals
        self._whole += whole

    def _checked_mixing(self, copula: GaussianCopula) -> Floats:
        if not isinstance(copula, GaussianCopula):
            raise InputError("copula must be a GaussianCopula; wrap the matrix in one.")
        if len(copula.matrix) != self.dimension:
            size = len(copula.matrix)
            raise InputError(
                f"The copula's matrix is {size} by {size}, but the model has {self.dimension} "
                "inputs. It needs a row for each input, and for each entry of a vector."
            )
        dependent = (copula.matrix != np.eye(self.dimension)).any(axis=1)
        for joint in self.joints:
            if not isinstance(joint.source, Box) and dependent[joint.columns].any():
                raise InputError(
                    f"The copula correlates column {joint.columns.start} or its neighbours, which "
                    "have a joint law of their own. Give those inputs as separate distributions."
                )
        return square_root(copula.matrix)

    @functools.cached_property
    def _exponential(self) -> tuple[Floats, Floats] | None:
        """The locations and scales, if the inputs are all independent exponentials."""
        laws = self.by_law()
        if self.joints or self.copula or [law and law.name for law in laws] != ["expon"]:
            return None
        return laws.popitem()[1][1:]

    @functools.cached_property
    def _fillers(self) -> list[Callable[[Floats, Floats], None]]:
        fillers: list[Callable[[Floats, Floats], None]] = [_joint_filler(j) for j in self.joints]
        for law, (columns, loc, scale) in self.by_law().items():
            fill = _affine if law is None or law.name == "norm" else table_of(law).fill
            fillers.append(partial(fill, columns=columns, loc=loc, scale=scale))
        return fillers


def _is_sequence(source: Any) -> bool:
    return isinstance(source, list | tuple) or getattr(source, "dtype", None) == np.dtype(object)


def _factor(normal: Any) -> Floats:
    """Factoring the correlation keeps inputs of very different magnitudes accurate."""
    spread = np.array([math.sqrt(variance) or 1.0 for variance in np.diag(normal.cov)])
    return np.asarray(square_root(normal.cov / np.outer(spread, spread)) * spread)


def _joint_filler(joint: Joint) -> Callable[[Floats, Floats], None]:
    source, columns = joint.source, joint.columns
    if isinstance(source, Space):
        transform = source._from_normal
    else:
        factor = _factor(source)

        def transform(z: Floats) -> Array:
            return np.asarray(source.mean + z @ factor)

    def fill(z: Floats, x: Floats) -> None:
        x[:, columns] = transform(z[:, columns])

    return fill


@kernel
def _affine(z: Floats, x: Floats, columns: Integers, loc: Floats, scale: Floats) -> None:
    for i in range(len(z)):
        for place in range(len(columns)):
            j = np.uint64(columns[place])
            x[i, j] = loc[place] + scale[place] * z[i, j]
