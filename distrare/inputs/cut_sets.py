"""Sets of faults that are known to fail a system, and draws from the states that hold one.

Choose a set by its probability, give it its faults, and draw the other parts as usual. A state that
holds n of the sets then has the weight:

    W = the sum of the sets' probabilities / n
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from distrare.arrays import Array, Floats, Integers, log_sum, quiet_log
from distrare.compiled import below, kernel, seed_from
from distrare.inputs.parts import Parts, flip, has, listed


@dataclass(frozen=True)
class CutSets:
    """Set `i` has the faults ``faults[starts[i]:starts[i + 1]]``, the rarest first."""

    starts: Integers = field(default_factory=lambda: np.zeros(1, np.int64))
    faults: Integers = field(default_factory=lambda: np.empty(0, np.int64))

    @classmethod
    def of(cls, sets: Iterable[Sequence[int]], parts: Parts) -> "CutSets":
        """The likeliest first. Those that cannot occur are left out."""
        logs = quiet_log(parts.chances).tolist()
        distinct = {tuple(sorted(own, key=lambda k: (logs[k], k))) for own in sets if own}
        ranked = sorted((-sum(logs[k] for k in own), own) for own in distinct)
        kept = [own for depth, own in ranked if depth < np.inf]
        faults = np.array([k for own in kept for k in own], np.int64)
        return cls(np.cumsum([0, *map(len, kept)]), faults)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def sets(self) -> list[tuple[int, ...]]:
        faults, starts = self.faults.tolist(), self.starts.tolist()
        return [tuple(faults[starts[i] : starts[i + 1]]) for i in range(len(self))]

    def log_probabilities(self, parts: Parts) -> Floats:
        logs = quiet_log(parts.chances[self.faults])
        return np.add.reduceat(logs, self.starts[:-1]) if len(self) else logs

    def log_total(self, parts: Parts) -> float:
        """Of the sum of their probabilities, which is at least that of their union."""
        return log_sum(self.log_probabilities(parts))

    def draw(self, count: int, parts: Parts, rng: np.random.Generator) -> Array:
        bits = parts.draw(count, rng)
        if count:
            _force(bits, self._chosen(count, parts, rng), self.starts, self.faults)
        return bits

    def avoid(self, bits: Array, parts: Parts, rng: np.random.Generator) -> None:
        """Give half of the states most of a set. Then repair a fault of each set that is held."""
        if len(self):
            chosen = np.where(rng.random(len(bits)) < 0.5, self._chosen(len(bits), parts, rng), -1)
            _avoid(seed_from(rng), bits, chosen, self.starts, self.faults)

    def _chosen(self, count: int, parts: Parts, rng: np.random.Generator) -> Integers:
        logs = self.log_probabilities(parts)
        return rng.choice(len(self), count, p=np.exp(logs - log_sum(logs)))

    def held(self, bits: Array, parts: Parts) -> Integers:
        """How many of the sets each state holds."""
        if not len(self):
            return np.zeros(len(bits), np.int64)
        return _held(bits, parts.words, self.starts, self.faults, *self._by_rarest)

    @functools.cached_property
    def _by_rarest(self) -> tuple[Integers, Integers]:
        """A state need only be compared with the sets whose rarest fault it has."""
        rarest = self.faults[self.starts[:-1]]
        order = np.argsort(rarest, kind="stable")
        return order, np.searchsorted(rarest[order], np.arange(rarest.max() + 2))


@kernel
def _force(bits: Array, chosen: Integers, starts: Integers, faults: Integers) -> None:
    for i in range(len(bits)):
        for k in range(starts[chosen[i]], starts[chosen[i] + 1]):
            if not has(bits[i], faults[k]):
                flip(bits[i], faults[k])


@kernel
def _avoid(
    state: np.uint64, bits: Array, chosen: Integers, starts: Integers, faults: Integers
) -> None:
    given = np.empty(bits.shape[1], np.uint64)
    for i in range(len(bits)):
        row, given[:] = bits[i], 0
        if chosen[i] >= 0:
            own = faults[starts[chosen[i]] : starts[chosen[i] + 1]]
            state, absent = below(state, len(own))
            for k in range(len(own)):
                if k != absent:
                    flip(given, own[k])
            row |= given
        for first, end in zip(starts[:-1], starts[1:]):  # noqa: B905, RUF007
            k = first
            while k < end and has(row, faults[k]):
                k += 1
            if k == end:
                state, turn = below(state, end - first)
                for n in range(end - first):
                    fault = faults[first + (turn + n) % (end - first)]
                    if not has(given, fault):
                        break
                flip(row, fault)


@kernel
def _held(
    bits: Array, words: int, starts: Integers, faults: Integers, order: Integers, first: Integers
) -> Integers:
    counts, own = np.zeros(len(bits), np.int64), np.empty(64 * words, np.int64)
    for i in range(len(bits)):
        row = bits[i]
        for n in range(listed(row, words, own)):
            if own[n] + 1 < len(first):
                for place in range(first[own[n]], first[own[n] + 1]):
                    k, end = starts[order[place]] + 1, starts[order[place] + 1]
                    while k < end and has(row, faults[k]):
                        k += 1
                    counts[i] += k == end
    return counts
