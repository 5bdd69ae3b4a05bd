"""One stage of splitting: run a Markov chain from each seed and keep every state that passes.

The number and length of the chains are fixed before the survivors are known, and seeds are
resampled to fit. That makes a population's estimate exactly unbiased (Dau and Chopin 2022) and
its cost known in advance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distrare import tuning
from distrare.arrays import Array, Floats, Integers
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.moves import walker_for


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
        length = tuning.FIRST_CHAIN if floor is None else max(round(size / seeds), 2)
        length = min(length, tuning.LONGEST_CHAIN, size)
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


class Survivors(NamedTuple):
    """The states that passed, and their chains. `stuck` counts the chains that never moved."""

    states: Array
    scores: Floats
    chain: Integers
    accepted: int = 0
    stuck: int = 0

    @classmethod
    def joined(cls, parts: list["Survivors"]) -> "Survivors":
        states, scores, chain, accepted, stuck = zip(*parts, strict=True)
        arrays = np.concatenate(states), np.concatenate(scores), np.concatenate(chain)
        return cls(*arrays, sum(accepted), sum(stuck))

    def above(self, level: Floats | float) -> "Survivors":
        passed = self.scores >= level
        return self if passed.all() else self._taken(passed)

    def by_chain(self) -> "Survivors":
        return self._taken(self.chain.argsort(kind="stable"))

    def _taken(self, rows: Array) -> "Survivors":
        return Survivors(self.states[rows], self.scores[rows], self.chain[rows], *self[3:])


def run_chains(
    stage: Stage, seeds: Seeds | None, chains: range, bar: float, target: Target, context: Context
) -> Survivors:
    """Run the chains with these numbers, and keep the states that score at least `bar`."""
    walker = walker_for(target)
    if seeds is None:
        states, scores = walker.draw(len(chains), context)
    else:
        states, scores = seeds.states.take(seeds.parents, axis=0), seeds.scores[seeds.parents]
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
