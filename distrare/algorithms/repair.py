"""Minimal cut sets: repair a failed state's faults for as long as it stays failed."""

from collections.abc import Callable, Generator

import numpy as np

from distrare.arrays import Array, Floats, quiet_log
from distrare.inputs.cut_sets import CutSets
from distrare.inputs.parts import Parts
from distrare.model.context import Context
from distrare.model.target import Target

Faults = tuple[int, ...]
Repairing = Generator[list[int], bool, Faults]


def minimal_sets(
    parts: Parts, level: float | None, most: int, bits: Array, target: Target, context: Context
) -> list[Faults]:
    """One for each state that gets there within `most` evaluations.

    The states reach the `level`; or where that is None, the score fails on them.
    """

    def fails(scores: Floats) -> Array:
        return np.isnan(scores) if level is None else scores >= level

    runs = []
    for faulty in parts.unpacked(bits):
        # Rare faults go first, so that the set that is left is a likely one.
        faults = np.flatnonzero(faulty)
        rarity = quiet_log(parts.chances[faults]) + context.rng.gumbel(size=len(faults))
        runs.append(_repairing(faults[np.argsort(rarity)].tolist()))
    return _side_by_side(runs, most, lambda sets: fails(scores_of(parts, sets, target, context)))


def scores_of(parts: Parts, sets: list[list[int]], target: Target, context: Context) -> Floats:
    """Of the states with just these faults. They need not be likely, so a failure gives NaN."""
    scores, size = np.empty(len(sets)), max(target.batch, 1)
    for first in range(0, len(sets), size):
        x = parts.inputs(parts.of_sets(sets[first : first + size]))
        scores[first : first + size] = target.lenient_score(x, context)
    return scores


def with_few_faults(
    known: CutSets, faults: int, level: float, count: int, target: Target, context: Context
) -> Array:
    """The hits among states of at most so many faults, all equally likely, and no known cut set."""
    parts, hits = target.parts, []
    for first in range(0, count, target.batch):
        size = min(target.batch, count - first)
        bits = parts.of_sets(
            context.rng.choice(np.flatnonzero(parts.chances), (size, faults)).tolist()
        )
        bits = bits[known.held(bits, parts) == 0]
        hits.append(bits[target.lenient_score(parts.inputs(bits), context) >= level])
    return np.concatenate(hits)


def _repairing(faults: list[int]) -> Repairing:
    """Yields the faults to try, and is told whether they fail. Groups double while that holds.

    A repair may make an earlier fault needless, so passes go on until one has changed nothing.
    """
    size, needed = max(len(faults) // 8, 1), 0
    while needed < len(faults):
        size = min(size, len(faults) - needed)
        if (yield faults[size:]):
            faults, size, needed = faults[size:], 2 * size, 0
        elif size > 1:
            size //= 2
        else:
            faults, needed = faults[1:] + faults[:1], needed + 1
    return tuple(faults)


def _side_by_side(
    runs: list[Repairing], most: int, fails: Callable[[list[list[int]]], Array]
) -> list[Faults]:
    found: list[Faults] = []
    answers: list[bool | None] = [None] * len(runs)
    for left in range(most, -1, -1):
        asked = {}
        for run, answer in zip(runs, answers, strict=True):
            try:
                asked[run] = next(run) if answer is None else run.send(answer)
            except StopIteration as end:
                found.append(end.value)
        if not (asked and left):
            break
        runs, answers = [*asked], fails([*asked.values()]).tolist()
    return found
