"""Families on finite spaces. Each is a matrix whose rows are probabilities of values.

For independent entries row `i` is the law of entry `i`: Bernoulli or categorical (de Boer et al.,
equations 36 and 39). For subsets, partitions and assignments the entries are drawn in random
order, each among the values that are not used up (Rubinstein and Kroese, section 8.5). For tours
row `i` is the law of the city after city `i` (de Boer et al., algorithm 3.1).
"""

from dataclasses import dataclass

import numpy as np

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import below, kernel, seed_from, uniform
from distrare.errors import InputError
from distrare.inputs.spaces import FiniteSpace, Tours

MAX_PARAMETERS = 25_000_000
SMOOTHING = 0.7
_DEGENERATE = 1e-4
_TRIES = 3


@dataclass(frozen=True)
class Table:
    """The family of a finite space."""

    space: FiniteSpace

    def __post_init__(self) -> None:
        if self.size > MAX_PARAMETERS:
            raise InputError(
                f"Cross-entropy on {self.space!r:.80} needs {self.size:,} parameters, past the "
                f"limit of {MAX_PARAMETERS:,}. Use method='splitting'."
            )

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return self.space.n * (self.space._values - 1)

    def start(self, rng: np.random.Generator | None) -> Floats:
        sizes = self.space._sizes
        shares = np.ones(self.space._values) if sizes is None else sizes
        return np.tile(shares / shares.sum(), (self.space.n, 1))

    def sample(self, table: Floats, count: int, rng: np.random.Generator) -> Array:
        sizes = self.space._sizes
        room = np.full(self.space._values, self.space.n) if sizes is None else sizes
        return _sample(seed_from(rng), table, room, isinstance(self.space, Tours), count)

    def update(
        self, table: Floats, elite: Array, weights: Floats | None, smoothing: float | None
    ) -> Floats:
        n, values = table.shape
        elite = elite.astype(np.int64)
        rows = np.roll(elite, 1, axis=1) if isinstance(self.space, Tours) else np.arange(n)
        weights = np.full(len(elite), 1 / len(elite)) if weights is None else weights
        shares = np.bincount((rows * values + elite).ravel(), weights.repeat(n), table.size)
        smoothing = smoothing or SMOOTHING
        return np.asarray(smoothing * shares.reshape(n, values) + (1 - smoothing) * table)

    def centre(self, table: Floats, best: Array) -> Array:
        return table.argmax(axis=1) if self.space._sizes is None else best

    def degenerate(self, table: Floats) -> bool:
        return bool(table.max(axis=1).min() > 1 - _DEGENERATE)


@kernel
def _sample(state: np.uint64, table: Floats, sizes: Integers, tour: bool, count: int) -> Integers:
    """Quadratic time at worst: a few draws from a whole row, then one among the open values."""
    n, values = table.shape
    totals, guide = _guide(table)
    x = np.empty((count, n), np.int64)
    order, room = np.arange(n), sizes.copy()
    unused, place = np.arange(values), np.arange(values)
    for sample in range(count):
        left = 0
        for value in range(values):
            room[value] = sizes[value]
            if sizes[value]:
                unused[left], place[value] = value, left
                left += 1
        state, row = below(state, n)
        for step in range(n):
            if not tour:
                state, pick = below(state, n - step)
                row = order[step + pick]
                order[step + pick], order[step] = order[step], row
            value = row if tour and not step else -1
            for _ in range(_TRIES if value < 0 else 0):
                state, u = uniform(state)
                drawn = guide[row, int(u * values)]
                while totals[row, drawn] <= u:
                    drawn += 1
                if room[drawn]:
                    value = drawn
                    break
            if value < 0:
                state, u = uniform(state)
                total = 0.0
                for k in range(left):
                    total += table[row, unused[k]] + 1e-300
                total *= u
                for k in range(left):
                    value = unused[k]
                    total -= table[row, value] + 1e-300
                    if total < 0:
                        break
            room[value] -= 1
            if not room[value]:
                left -= 1
                last = unused[left]
                unused[place[value]], place[last] = last, place[value]
            if tour:
                order[step] = row = value
            else:
                x[sample, row] = value
        if tour:
            first = np.argmin(order)
            for step in range(n):
                x[sample, step] = order[first + step - (n if first + step >= n else 0)]
    return x


@kernel
def _guide(table: Floats) -> tuple[Floats, Integers]:
    """Running totals of each row, and where to start looking in them for a uniform draw."""
    n, values = table.shape
    totals, guide = np.empty((n, values)), np.empty((n, values), np.int64)
    for row in range(n):
        total = 0.0
        for value in range(values):
            total += table[row, value]
            totals[row, value] = total
        totals[row, values - 1] = 2.0
        value = 0
        for slot in range(values):
            while totals[row, value] <= slot / values:
                value += 1
            guide[row, slot] = value
    return totals, guide
