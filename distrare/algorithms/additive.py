"""A sum of one curve for each input: a rough stand-in that needs no small subspace.

It serves a sum of very many small effects, any of which may grow large, and the entries of an
array that are each nearly linear. Each kind of curve also has a weight that all inputs share, so
that alike parts are learnt together.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from distrare.algorithms.regression import Prior, regress
from distrare.arrays import Array, Floats, Integers

_KINDS = range(5)
_MEANS = (0, 0, 1, math.exp(1 / 2), math.exp(1 / 2))
_FURTHEST, _LARGEST = 9.0, 1e4  # a normal, and an input over its spread
_NEGLIGIBLE = 1e-3  # of the values' spread


@dataclass(frozen=True)
class Curves:
    """Of rows that begin with the normals and end with the inputs.

    An input is taken from its `middle`, times `shrinks`. That is 0 where it is just its normal. The
    `offsets` are further columns, and so are the `coarse` ones, which are held between two `ends`.
    """

    middle: Floats
    shrinks: Floats
    continuous: Array
    offsets: list[int]
    coarse: list[int]
    ends: tuple[float, float]

    @property
    def kinds(self) -> list[int]:
        return [kind for kind in _KINDS if (self.continuous if kind else self.shrinks).any()]

    def plain(self, rows: Floats) -> Floats:
        coarse = np.nan_to_num(rows[:, self.coarse], nan=sum(self.ends) / 2).clip(*self.ends)
        return np.hstack([rows[:, self.offsets], coarse, np.ones((len(rows), 1))])

    def of(self, rows: Floats, kinds: Sequence[int]) -> Iterator[Floats]:
        """The input itself; its normal; and that normal's square, exponential and reciprocal."""
        size = len(self.middle)
        z = rows[:, :size] if self.continuous.all() else rows[:, :size] * self.continuous
        growth = np.exp(z.clip(-_FURTHEST, _FURTHEST)) if max(kinds, default=0) > 2 else z
        for kind in kinds:
            if kind == 0:
                yield ((rows[:, -size:] - self.middle) * self.shrinks).clip(-_LARGEST, _LARGEST)
            else:
                yield z if kind == 1 else z**2 if kind == 2 else growth if kind == 3 else 1 / growth


@dataclass(frozen=True)
class Additive:
    """`weights` has a matrix for each of the `kinds` that matter, with a column for each value."""

    curves: Curves
    kinds: list[int]
    weights: list[Floats]
    plain: Floats
    prior: Prior

    @classmethod
    def fit(
        cls,
        curves: Curves,
        rows: Floats,
        values: Floats,
        weights: Floats,
        groups: Integers,
        last: "Additive | None",
    ) -> tuple["Additive", Floats]:
        """And the values, had each row been left out.

        A row with no group, -1, counts as it is. In a group, only its step from the first counts.
        """
        kinds, size = curves.kinds, len(curves.middle)
        blocks = [*curves.of(rows, kinds)]
        shared = [block.sum(axis=1, keepdims=True) / math.sqrt(size) for block in blocks]
        columns = np.hstack([*blocks, *shared, curves.plain(rows)])
        del blocks
        usual = weights * (groups < 0) / (weights * (groups < 0)).sum()
        columns[:, :-1] -= usual @ columns[:, :-1]
        # With the values centred too, the other rows would give away the one that is left out.
        level = usual @ values - usual @ np.abs(values - usual @ values)
        rises, used = values - level, np.ones(len(rows), bool)
        for group in np.unique(groups[groups >= 0]):
            first, *others = np.flatnonzero(groups == group)
            columns[others] -= columns[first]
            rises[others] -= rises[first]
            used[first] = False
        columns, rises = (weights[used, None] * own[used] for own in (columns, rises))
        singles = np.eye(columns.shape[1] - size * len(kinds))
        shapes = linalg.block_diag(*np.ones((len(kinds), 1, size)), singles)
        found = regress(columns, shapes, rises, last.prior if last else None)
        own, common, plain = np.split(found.weights, len(kinds) * np.array([size, size + 1]))
        each = own.reshape(len(kinds), size, -1) + common[:, None] / math.sqrt(size)
        parts = (columns[:, k * size :][:, :size] @ own for k, own in enumerate(each))
        spreads = np.abs(rises).mean(axis=0)
        kept = [k for k, part in enumerate(parts) if (np.abs(part) > _NEGLIGIBLE * spreads).any()]
        fit = cls(curves, [kinds[k] for k in kept], [each[k] for k in kept], plain, found.prior)
        left_out = values.copy()
        left_out[used] -= found.errors / weights[used, None]
        # The constant takes in the centring, and the mean of any curves that were dropped.
        plain = plain.copy()
        plain[-1] += level + found.weights[-1] - usual @ fit(rows)
        return replace(fit, plain=plain), left_out

    @property
    def slopes(self) -> Floats:
        """About those of each value, at the usual inputs."""
        signs = {0: 1, 1: 1, 2: 0, 3: 1, 4: -1}
        zero = np.zeros((len(self.curves.middle), self.plain.shape[1]))
        return sum(
            (signs[k] * own for k, own in zip(self.kinds, self.weights, strict=True)), zero
        ).T

    def shares(self, rows: Floats, column: int) -> Floats:
        """What each input adds to one of the values, beyond what it usually does."""
        shares = np.zeros((len(rows), len(self.curves.middle)))
        curves = self.curves.of(rows, self.kinds)
        for kind, curve, weights in zip(self.kinds, curves, self.weights, strict=True):
            shares += (curve - _MEANS[kind]) * weights[:, column]
        return shares

    def __call__(self, rows: Floats) -> Floats:
        values = self.curves.plain(rows) @ self.plain
        for curve, weights in zip(self.curves.of(rows, self.kinds), self.weights, strict=True):
            values += curve @ weights
        return values
