"""A model's inputs as columns of one array, and the map to them from standard normal space."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import exponentials, normals, pinned_exponentials, pinned_normals
from distrare.errors import InputError
from distrare.inputs import correlation
from distrare.inputs.conditional import USUAL_ROWS, Conditional
from distrare.inputs.dependence import Coupling, GaussianCopula, coupling
from distrare.inputs.expanded import Expanded
from distrare.inputs.joint import JointLaw, joint_law
from distrare.inputs.kde import KernelDensity
from distrare.inputs.laws import Law, Marginal, is_family, marginals_of
from distrare.inputs.parts import Parts
from distrare.inputs.spaces import MAX_DIMENSION, Box, FiniteSpace, Space
from distrare.inputs.tables import affine, bernoulli_steps, selected, stepped, table_of

_FURTHEST = 36  # deviations


@dataclass(frozen=True)
class Argument:
    """The columns that a score takes under one keyword, and where they stand among the values."""

    name: str
    columns: slice
    values: slice
    shape: tuple[int, ...]
    integer: bool


@dataclass(frozen=True)
class Joint:
    """Columns that are drawn together: a space, a `JointLaw`, or a `Conditional`."""

    source: Any
    columns: slice


class Inputs:
    """Flattens what the user gave into `dimension` columns.

    `marginals` has an entry for each column, None where the column belongs to one of the `joints`.
    `arguments` is empty unless the inputs have names. The columns of the `fields` hold their terms.
    """

    def __init__(self, given: Any, copula: Any = None) -> None:
        self.marginals: list[Marginal | None] = []
        self.joints: list[Joint] = []
        self.fields: list[Joint] = []
        self.arguments: list[Argument] = []
        self._whole: list[bool] = []
        if isinstance(given, Mapping):
            for name, source in given.items():
                if not isinstance(name, str):
                    raise InputError(f"The names of inputs must be strings, not {name!r}.")
                start = self.dimension
                if _is_function(source):
                    shape = self._add_conditional(source, name, [*given][len(self.arguments) :])
                else:
                    shape = self._add(source, f"Input {name!r}")
                columns = slice(start, self.dimension)
                values, whole = slice(self.place(start), self.width), all(self._whole[columns])
                self.arguments.append(Argument(name, columns, values, shape, whole))
        else:
            self._add(given, "Input" if _is_sequence(given) else "The input")
        if not self.dimension:
            raise InputError("A model needs at least one input.")
        self.integer = all(self._whole)
        self.copula = copula
        self.coupling = None if copula is None else self._checked_coupling(copula)

    @property
    def dimension(self) -> int:
        return len(self.marginals)

    @property
    def width(self) -> int:
        """The number of values that the score gets."""
        return self.place(self.dimension)

    def place(self, column: int) -> int:
        """Where a column's value, or the first of its field's, stands among the values."""
        before = (each.source for each in self.fields if each.columns.stop <= column)
        return column + int(sum(len(field._points) - field._terms for field in before))

    @functools.cached_property
    def names(self) -> list[str]:
        """A name for each column."""
        names = self.value_names
        for field in self.fields:
            start, source = field.columns.start, field.source
            stem = names[start].removesuffix("[0]")
            terms = [f"{stem}.term[{k}]" for k in range(source._terms)]
            names = [*names[:start], *terms, *names[start + len(source._points) :]]
        return names

    @functools.cached_property
    def value_names(self) -> list[str]:
        """A name for each value."""
        if not self.arguments:
            return [f"x{j}" for j in range(self.width)]
        return [
            f"{argument.name}{list(index) if index else ''}"
            for argument in self.arguments
            for index in np.ndindex(argument.shape)
        ]

    @functools.cached_property
    def discrete(self) -> Array:
        """Which columns take separate values."""
        marks = np.array([bool(m and m.law and m.law.discrete) for m in self.marginals])
        for joint in self.joints:
            marks[joint.columns] = isinstance(joint.source, FiniteSpace) or any(
                getattr(joint.source, name, False) for name in ("discrete", "_discrete")
            )
        return marks

    @functools.cached_property
    def continuous(self) -> Array:
        """Which columns are neither discrete nor constant."""
        return np.asarray(~self.discrete & [not own or bool(own.law) for own in self.marginals])

    @property
    def coupled(self) -> bool:
        """Whether an input's law may depend on any other."""
        return bool(self.coupling) or any(isinstance(j.source, Conditional) for j in self.joints)

    @functools.cached_property
    def parts(self) -> Parts:
        """Where inputs depend on each other, all of them come from their normals."""
        marginals = [None] * self.dimension if self.coupled else self.marginals
        return Parts.of(marginals, np.int64 if self.integer else np.float64)

    @property
    def is_constant(self) -> bool:
        return all(marginal and not marginal.law for marginal in self.marginals)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent rows of inputs."""
        if len(parts := self.parts) and not len(parts.others):
            return parts.inputs(parts.draw(count, rng))
        if self.integer:  # bulk draws would save little, so a seed keeps its search of a space
            return self.pinned(count, rng)
        if self._exponential:  # the commonest lifetimes need no detour through a normal
            return exponentials(rng, count, *self._exponential)
        return self.from_normal(normals(rng, count, self.dimension))

    def pinned(self, count: int, rng: np.random.Generator) -> Array:
        """The same by draws that no release may change, since a stored run holds some."""
        if self._exponential:
            return pinned_exponentials(rng, count, *self._exponential)
        return self.from_normal(pinned_normals(rng, count, self.dimension))

    def from_normal(self, z: Floats) -> Array:
        """Map rows of independent standard normals to a new array of inputs."""
        x = self._filled(self.coupling.forward(z) if self.coupling else z)
        return x.astype(np.int64) if self.integer else x

    def to_normal(self, x: Array, bits: int = 52) -> Floats | None:
        """The likeliest standard normals that give rows of inputs; None if there is no way back.

        Bisection needs nothing of a law but the map that the draws take, and little of its tails.
        """
        if any(isinstance(joint.source, FiniteSpace) for joint in self.joints):
            return None
        origin = self._filled(np.zeros((1, self.dimension)), whole=False)
        side = np.where(self.is_marginal, np.sign(x - origin), 0.0)
        low, high = np.zeros(x.shape), 3 * side

        def short(z: Floats) -> Array:
            return np.asarray(side * (self._filled(z, whole=False) - x) < 0)

        while (further := short(high) & (np.abs(high) < _FURTHEST)).any():
            low, high = np.where(further, high, low), high + 3 * side * further
        for _ in range(bits):
            further = short(middle := (low + high) / 2)
            low, high = np.where(further, middle, low), np.where(further, high, middle)
        for joint in self.joints:
            source, own = joint.source, x[:, joint.columns].astype(float)
            if isinstance(source, Conditional):
                high[:, joint.columns] = source.normals(self.by_name(x), own[:, 0])[:, None]
            elif not _is_marginal(source):
                if (z := source._to_normal(own)) is None:
                    return None
                high[:, joint.columns] = z
        return self.coupling.backward(high) if self.coupling else high

    def _filled(self, z: Floats, whole: bool = True) -> Floats:
        """Unless `whole`, only the columns that follow from their own normal; the others are 0."""
        z = np.ascontiguousarray(z)
        x = np.zeros_like(z) if self.joints else np.empty_like(z)
        for fill in self._fillers:
            fill(z, x)
        for joint in self.joints:
            source, columns = joint.source, joint.columns
            if isinstance(source, Conditional):
                if whole:
                    x[:, columns.start] = source.values(self.by_name(x), z[:, columns], z)
            elif whole or _is_marginal(source):
                x[:, columns] = source._from_normal(z[:, columns])
        return x

    def by_name(self, x: Array) -> dict[str, Array]:
        """Copy rows of inputs into one array for each name."""
        values = self.values(x) if self.fields and self.arguments else x
        return {
            argument.name: values[:, argument.values]
            .astype(np.int64 if argument.integer else np.float64)
            .reshape(len(x), *argument.shape)
            for argument in self.arguments
        }

    def values(self, x: Array) -> Array:
        """A copy of rows of inputs, with each field's values in place of its terms."""
        parts, start = [], 0
        for field in self.fields:
            parts += [x[:, start : field.columns.start], field.source._values(x[:, field.columns])]
            start = field.columns.stop
        return np.hstack([*parts, x[:, start:]]) if parts else x.copy()

    def pulled_back(self, x: Array, slopes: Floats) -> Floats:
        """From rows of derivatives by the values, those by the columns."""
        for field in self.fields:
            start, source = field.columns.start, field.source
            before, own, after = np.hsplit(slopes, [start, start + len(source._points)])
            slopes = np.hstack([before, source._pulled_back(x[:, field.columns], own), after])
        return slopes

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
                first, fields = self.dimension, len(self.fields)
                known = seen.get(id(item))
                if known and None not in self.marginals[known]:
                    self._extend(self.marginals[known], self._whole[known])
                else:
                    self._add(item, f"{label} {i}" if label == "Input" else f"{label}[{i}]")
                    if len(self.fields) == fields:
                        seen[id(item)] = slice(first, self.dimension)
            return (self.width - self.place(start),)
        if isinstance(source, Expanded):
            self._add([scipy.stats.norm()] * source._terms, label)
            self.fields.append(Joint(source, slice(start, self.dimension)))
            return (len(source._points),)
        if type(source).__name__ == "gaussian_kde":
            source = KernelDensity(source, label)
        if isinstance(source, Space):
            self._join(source, source.n, isinstance(source, FiniteSpace))
            return source.shape if isinstance(source, Box) else (source.n,)
        if law := joint_law(source, label):
            self._join(law, math.prod(law._shape), law._integer)
            return law._shape
        marginals, shape = marginals_of(source, label)
        self._extend([*marginals], [marginal.integer for marginal in marginals])
        return shape

    def _add_conditional(self, function: Any, name: str, later: list[str]) -> tuple[int, ...]:
        usual = self.by_name(self._filled(np.zeros((USUAL_ROWS, self.dimension))))
        vars(self).pop("_fillers")  # they know only the columns so far
        source = Conditional(function, name, usual, later)
        self._join(source, 1, source.integer)
        return ()

    def _join(self, source: Any, size: int, whole: bool) -> None:
        self.joints.append(Joint(source, slice(self.dimension, self.dimension + size)))
        self._extend([None] * size, [whole] * size)

    def _extend(self, marginals: list[Marginal | None], whole: list[bool]) -> None:
        if self.dimension + len(marginals) > MAX_DIMENSION:
            raise InputError(f"A model may have at most {MAX_DIMENSION:,} inputs.")
        self.marginals += marginals
        self._whole += whole

    @property
    def is_marginal(self) -> Array:
        """Which columns rise with their own normal, and follow no other."""
        marks = np.ones(self.dimension, bool)
        for joint in self.joints:
            marks[joint.columns] = _is_marginal(joint.source)
        return marks

    def _checked_coupling(self, copula: Any) -> Coupling:
        if self.fields and not (isinstance(copula, GaussianCopula) and copula._labels):
            raise InputError(
                "Beside a RandomField, the copula must be a GaussianCopula of a labelled matrix, "
                "which leaves the field out. Any other would change the field's law."
            )

        def check(dependent: Array) -> None:
            if (own := dependent & ~self.is_marginal).any():
                raise InputError(
                    f"The copula correlates the input {self.names[own.argmax()]}, which has a "
                    "joint law of its own. Give those inputs as separate distributions."
                )

        def values(columns: Array) -> Floats:
            check(columns)
            z = np.where(columns, correlation.GRID[:, None], 0.0)
            return self._filled(z, whole=False)[:, columns]

        found, dependent = coupling(copula, self.names, bool(self.arguments), self.discrete, values)
        check(dependent)
        return found

    @functools.cached_property
    def _exponential(self) -> tuple[Floats, Floats] | None:
        """The locations and scales, if the inputs are all independent exponentials."""
        laws = self.by_law()
        if self.joints or self.coupling or [law and law.name for law in laws] != ["expon"]:
            return None
        return laws.popitem()[1][1:]

    @functools.cached_property
    def _fillers(self) -> list[Callable[[Floats, Floats], None]]:
        fillers: list[Callable[[Floats, Floats], None]] = []
        coins = []
        for law, (columns, loc, scale) in self.by_law().items():
            if law and law.name == "bernoulli":
                coins.append((columns, loc, np.full(len(loc), law.shapes[0])))
                continue
            fill = _affine if law is None or law.name == "norm" else table_of(law).fill
            fillers.append(partial(fill, columns=columns, loc=loc, scale=scale))
        if coins:
            columns, loc, chances = map(np.concatenate, zip(*coins, strict=True))
            fillers.append(partial(stepped, columns, loc, bernoulli_steps(chances)))
        return fillers


def _is_sequence(source: Any) -> bool:
    return isinstance(source, list | tuple) or getattr(source, "dtype", None) == np.dtype(object)


def _is_function(source: Any) -> bool:
    other = is_family(source) or Law(source).classic or type(source).__name__ == "gaussian_kde"
    return callable(source) and not (other or hasattr(source, "iccdf"))


def _is_marginal(source: Any) -> bool:
    return isinstance(source, Box) or (isinstance(source, JointLaw) and not source._shape)


def _affine(z: Floats, x: Floats, columns: Integers, loc: Floats, scale: Floats) -> None:
    affine(selected(z, columns), x, columns, loc, scale)
