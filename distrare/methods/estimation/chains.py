"""One level of splitting: run a chain from each seed and keep every state that passes.

The number and length of the chains are fixed before the survivors are known, and seeds are
resampled to fit. That makes a population's estimate exactly unbiased (Dau and Chopin 2022) and
its cost known in advance.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from distrare.arrays import Array, Floats, Integers
from distrare.methods.protocol import Block
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.moves import walker_for

_FIRST_LENGTH = 5
_LONGEST = 20
_CHAINS_IN_BLOCK = 1024


@dataclass(frozen=True)
class Stage:
    """`chains` chains of `length` states above `floor`; independent draws where that is None."""

    floor: float | None
    chains: int
    length: int
    moves: int
    step: float

    @classmethod
    def of(cls, size: int, seeds: float, floor: float | None, moves: int, step: float) -> "Stage":
        """At most `size` states, in about one chain for each of `seeds` survivors."""
        length = _FIRST_LENGTH if floor is None else min(max(round(size / seeds), 2), _LONGEST)
        length = min(length, size)
        return cls(floor, size // length, length, moves, step)

    @property
    def size(self) -> int:
        return self.chains * self.length

    @property
    def cost(self) -> int:
        # A seed is its chain's first state, and is scored already.
        return self.size if self.floor is None else (self.size - self.chains) * self.moves


@dataclass(frozen=True)
class Seeds:
    """Chain `i` starts from the survivor ``parents[i]``."""

    states: Array
    scores: Floats
    parents: Integers

    def part(self, chains: slice) -> "Seeds":
        """Only what these chains need, so that no more travels with their block."""
        own = self.parents[chains]
        return Seeds(self.states[own], self.scores[own], np.arange(len(own)))


@dataclass(frozen=True)
class Survivors:
    """The states that passed, and their chains. `stuck` counts those that ended as they began."""

    states: Array
    scores: Floats
    chain: Integers
    accepted: int
    stuck: int

    @classmethod
    def joined(cls, parts: list["Survivors"]) -> "Survivors":
        return cls(
            np.concatenate([passed.states for passed in parts]),
            np.concatenate([passed.scores for passed in parts]),
            np.concatenate([passed.chain for passed in parts]),
            sum(passed.accepted for passed in parts),
            sum(passed.stuck for passed in parts),
        )

    def above(self, level: float) -> "Survivors":
        return self._taken(self.scores >= level)

    def by_chain(self) -> "Survivors":
        return self._taken(self.chain.argsort(kind="stable"))

    def _taken(self, rows: Array) -> "Survivors":
        return Survivors(
            self.states[rows], self.scores[rows], self.chain[rows], self.accepted, self.stuck
        )


def grow(
    stage: Stage, seeds: Seeds | None, chains: range, bar: float, target: Target, context: Context
) -> Survivors:
    """Run the chains with these numbers, and keep the states that score at least `bar`."""
    walker = walker_for(target)
    if seeds is None:
        states, scores = walker.draw(len(chains), context)
    else:
        states, scores = seeds.states[seeds.parents], seeds.scores[seeds.parents]
    # Copying states costs as much as a compiled move, so each that passes is copied only once.
    kept = np.empty((len(chains) * stage.length, states.shape[1]), states.dtype)
    parts, count, accepted, stuck = [], 0, 0, 0
    for position in range(stage.length):
        if position:
            if stage.floor is None:
                states, scores = walker.draw(len(chains), context)
            else:
                for _ in range(stage.moves):
                    accepted += walker.step(states, scores, stage.floor, stage.step, context)
        passed = (scores >= bar).nonzero()[0]
        states.take(passed, axis=0, out=kept[count : count + len(passed)], mode="clip")
        count += len(passed)
        parts.append((scores[passed], passed))
    if seeds is not None:
        same = np.flatnonzero(scores == seeds.scores[seeds.parents])
        stuck = int((states[same] == seeds.states[seeds.parents[same]]).all(axis=1).sum())
    scores, chain = map(np.concatenate, zip(*parts, strict=True))
    return Survivors(kept[:count], scores, chain + chains.start, accepted, stuck)


def chain_blocks(
    target: Target, key: tuple[int, ...], stage: Stage, seeds: Seeds | None, count: int, bar: float
) -> Iterator[Block]:
    """Spread `count` chains over blocks."""
    width = min(target.model.block_size, _CHAINS_IN_BLOCK)
    for start in range(0, count, width):
        part = slice(start, min(start + width, count))
        own = None if seeds is None else seeds.part(part)
        yield Block((*key, start), partial(grow, stage, own, range(part.start, part.stop), bar))


def resample(counts: Integers, chains: int, rng: np.random.Generator) -> Integers:
    """Systematically pick `chains` seeds from each run of survivors with these lengths."""
    places = (rng.random((len(counts), 1)) + np.arange(chains)) * (counts[:, None] / chains)
    places = np.minimum(places.astype(np.int64), counts[:, None] - 1)
    return np.asarray(places + (np.cumsum(counts) - counts)[:, None]).ravel()
