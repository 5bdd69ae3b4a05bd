"""Independent inputs with a few values each, as faults that are either there or not.

A part is sound at its likeliest value. Each other value is a fault with a chance of its own, and
where a part has several, the rarest one counts. So all faults are independent, and a state is a row
of bits, which is drawn and moved in time that goes with its faults and not with its parts.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from scipy import special

from distrare.arrays import FURTHEST, Array, Floats, Integers
from distrare.compiled import exponential, inline, kernel, seed_from
from distrare.inputs.laws import Law
from distrare.inputs.tables import DiscreteTable, bernoulli_steps

_MOST_VALUES = 64
ONE = np.uint64(1)


@dataclass(frozen=True)
class Parts:
    """Fault `k` has the chance `chances[k]`, and gives input `columns[k]` the value `values[k]`.

    `usual` has each input's value without a fault. The `others` are random inputs that are no
    parts. `spans` has the range of normals behind each usual value, and then behind each fault.
    """

    columns: Integers
    chances: Floats
    values: Array
    usual: Array
    others: Integers
    spans: Floats

    @classmethod
    def of(cls, marginals: list[Any], dtype: type) -> "Parts":
        """An input whose marginal is None is no part, whatever its law."""
        usual, spans = np.zeros(len(marginals)), np.tile([-np.inf, np.inf], (len(marginals), 1))
        faults, others = [], []
        for j, own in enumerate(marginals):
            if own and not own.law:
                usual[j] = own.loc
            elif own and (outcomes := _outcomes(own.law)):
                (value, _, *spans[j]), *rarer = outcomes
                usual[j] = own.loc + own.scale * value
                faults += [(j, own.loc + own.scale * value, *rest) for value, *rest in rarer]
            else:
                others.append(j)
        table = np.reshape(faults, (-1, 5))
        return cls(
            table[:, 0].astype(np.int64),
            table[:, 2].copy(),
            table[:, 1].astype(dtype),
            usual.astype(dtype),
            np.array(others, np.int64),
            np.vstack([spans, table[:, 3:]]),
        )

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def words(self) -> int:
        """The width of a row of bits."""
        return -(-len(self) // 64)

    @property
    def hazards(self) -> Floats:
        """A fault is there if a Poisson count with this mean is not 0."""
        return np.asarray(-np.log1p(-self.chances))

    @property
    def are_binary(self) -> bool:
        """Whether every random input is a part with two values."""
        return len(self) > 0 and not len(self.others) and bool(np.diff(self.columns).all())

    def with_normal(self) -> "Parts":
        """The same with one more input, which is no part."""
        last = len(self.usual)
        spans = np.insert(self.spans, last, [-np.inf, np.inf], axis=0)
        usual, others = np.append(self.usual, 0), np.append(self.others, last)
        return replace(self, usual=usual, others=others, spans=spans)

    def draw(self, count: int, rng: np.random.Generator, hazards: Floats | None = None) -> Array:
        """Independent rows of bits."""
        bits = np.zeros((count, self.words), np.uint64)
        _draw(seed_from(rng), bits, np.cumsum(self.hazards if hazards is None else hazards))
        return bits

    def inputs(self, bits: Array) -> Array:
        """The rows of inputs, where there are no others."""
        return _filled(bits, self.usual, self.columns, self.values)

    def bits(self, x: Array) -> Array:
        """The way back."""
        return self.packed(x[:, self.columns] == self.values)

    def of_sets(self, sets: Sequence[Sequence[int]]) -> Array:
        """The states that have just these faults."""
        rows = np.repeat(np.arange(len(sets)), [*map(len, sets)])
        faults, bits = (
            np.fromiter(chain(*sets), np.int64),
            np.zeros((len(sets), self.words), np.uint64),
        )
        np.bitwise_or.at(bits, (rows, faults >> 6), ONE << (faults & 63).astype(np.uint64))
        return bits

    def edges(self, sets: Sequence[Sequence[int]]) -> Floats:
        """The likeliest normals that give just these faults."""
        low, high = self.spans.T
        nearest = np.clip(0.0, np.nextafter(low, high), high)
        size = len(self.usual)
        return _filled(self.of_sets(sets), nearest[:size], self.columns, nearest[size:])

    def packed(self, faulty: Array) -> Array:
        """From a boolean for each fault."""
        padded = np.zeros((len(faulty), 64 * self.words), bool)
        padded[:, : len(self)] = faulty
        return np.packbits(padded, axis=1, bitorder="little").view(np.uint64)

    def unpacked(self, bits: Array) -> Array:
        rows = np.ascontiguousarray(bits[:, : self.words]).view(np.uint8)
        return np.unpackbits(rows, axis=1, count=len(self), bitorder="little").view(bool)

    def normals(self, bits: Array, rng: np.random.Generator | None = None) -> Floats:
        """Standard normals that give these values: drawn from their law, or else its medians."""
        size = len(self.usual)
        if rng is None:
            return _filled(bits, self._medians[:size], self.columns, self._medians[size:])
        spans = _filled(bits, np.arange(size), self.columns, size + np.arange(len(self)))
        return self._within(spans, rng.random(spans.shape))

    @functools.cached_property
    def _medians(self) -> Floats:
        return self._within(np.arange(len(self.spans)), 0.5)

    def _within(self, spans: Integers, shares: Floats | float) -> Floats:
        """Each span is measured from the nearer end of the line, which keeps its digits."""
        signs = np.where(self.spans[:, 0] > -self.spans[:, 1], -1.0, 1.0)
        low, high = special.ndtr(signs[:, None] * self.spans).T
        z = special.ndtri(low[spans] + shares * (high - low)[spans])
        return np.asarray(signs[spans] * z.clip(-FURTHEST, FURTHEST))


@functools.lru_cache(maxsize=256)
def _outcomes(law: Law) -> list[tuple[float, float, float, float]]:
    """The likeliest first: a value, its chance if no rarer one counts, and its span of normals."""
    if law.name == "bernoulli":  # a system may have thousands of them, all different
        [p], values = law.shapes, np.array([0.0, 1.0])
        masses, steps = np.array([1 - p, p]), [float(bernoulli_steps(p))]
    elif law.discrete and _count_of_values(law) <= _MOST_VALUES:
        table = DiscreteTable(law)
        assert table.values is not None
        values, masses, steps = table.values, np.exp(law.log_density(table.values)), [*table.steps]
    else:
        return []
    order, edges = np.argsort(-masses, kind="stable"), [-np.inf, *steps, np.inf]
    chances = masses[order] / np.cumsum(masses[order])
    return [(values[k], p, edges[k], edges[k + 1]) for k, p in zip(order, chances, strict=True)]


def _count_of_values(law: Law) -> float:
    return len(law.source.xk) if hasattr(law.source, "xk") else law.support[1] - law.support[0] + 1


@inline
def has(row: Array, fault: int) -> bool:
    return bool((row[fault >> 6] >> np.uint64(fault & 63)) & ONE)


@inline
def flip(row: Array, fault: int) -> None:
    row[fault >> 6] ^= ONE << np.uint64(fault & 63)


@inline
def listed(row: Array, words: int, faults: Integers) -> int:
    """Write a row's faults, in their order, to the start of `faults`. Returns how many they are."""
    count = 0
    for w in range(words):
        word = row[w]
        while word:
            faults[count] = 64 * w + np.int64(trailing_zeros(word))
            word &= word - ONE
            count += 1
    return count


@inline
def located(totals: Floats, place: float) -> int:
    """The first of the running totals that is beyond a place."""
    first, size = 0, len(totals)
    while size > 1:
        half = size >> 1
        first += half * (totals[first + half - 1] <= place)
        size -= half
    return first


@kernel
def _draw(state: np.uint64, bits: Array, totals: Floats) -> None:
    """The points of a Poisson process along all the hazards, laid end to end."""
    for i in range(len(bits) * (len(totals) > 0)):
        state, place = exponential(state)
        while place < totals[-1]:
            fault = located(totals, place)
            flip(bits[i], fault)
            state, gap = exponential(state)
            place = totals[fault] + gap


@kernel
def _filled(bits: Array, usual: Array, columns: Integers, values: Array) -> Array:
    x, faults = np.empty((len(bits), len(usual)), usual.dtype), np.empty(len(columns), np.int64)
    for i in range(len(bits)):
        row = x[i]
        for j in range(len(usual)):
            row[j] = usual[j]
        for k in range(listed(bits[i], (len(columns) + 63) >> 6, faults)):
            row[columns[faults[k]]] = values[faults[k]]
    return x
