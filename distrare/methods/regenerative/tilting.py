"""Learning a change of measure for a process, level by level (Rubinstein 1997, algorithm 2.2).

Each round runs cycles under the latest tilt, takes the highest level that enough of them passed,
and fits the next tilt to their steps up to that passage, by cross-entropy. "Enough" counts by
likelihood ratio, so a tilt that overshoots is corrected at a level where its weights still hold.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from distrare.arrays import Floats
from distrare.methods.estimation.findings import Row
from distrare.methods.protocol import Block, Engine
from distrare.methods.regenerative.problem import Cycles, seed_of
from distrare.model.context import Context
from distrare.model.paths import MOST_STEPS, Switch

_FIRST, _USUAL, _LARGEST = 200, 2000, 128_000
_FEWEST = 100
_MOST_ROUNDS = 300
_BLOCK_STEPS = 2**17
_CANDIDATES = 24


@dataclass(frozen=True)
class Passage:
    """What a round found. `level` is None where too few cycles rose above the last one."""

    steps: float
    lowest: float
    level: float | None = None
    tilt: Floats | None = None
    log_probability: float = 0.0
    relative_error: float = 0.0
    scores: Floats = field(default_factory=lambda: np.empty(0))


@dataclass
class Tilting:
    """`steps` is the mean length of a cycle so far; `scores` a grid of those seen last."""

    tilt: Floats | None = None
    level: float = -math.inf
    lowest: float = math.inf
    log_probability: float = 0.0
    steps: float = 1.0
    size: int = _FIRST
    rounds: int = 0
    arrivals: int = 0
    stalled: bool = False
    scores: Floats = field(default_factory=lambda: np.empty(0))
    history: list[Row] = field(default_factory=list)

    @property
    def reached(self) -> bool:
        return self.arrivals > 0

    @property
    def block_size(self) -> int:
        return int(min(max(_BLOCK_STEPS / self.steps, 16), 8192))

    def obstacle(self, sign: float) -> str:
        return (
            f"No change of measure was found that takes enough cycles past {sign * self.level:g}. "
            "The score may be bounded there, or give no sign of the way to the level."
        )

    def run(
        self, engine: Engine, goal: float, log_floor: float = -math.inf, rounds: float = math.inf
    ) -> Iterator[None]:
        """SplittingRun to the level `goal`, or until passage within a cycle is as rare as the floor."""
        while self.arrivals < 2 and not self.stalled and self.log_probability > log_floor:
            size = int(min(self.size, engine.remaining / 6))
            if size < _FEWEST or self.rounds >= rounds:
                return
            # A tilt may give the process an upward drift, so cycles need somewhere to stop.
            reach = 3 * self.level - 2 * self.lowest if self.level > self.lowest else math.inf
            task = partial(_round, size, self.tilt, self.level, min(goal, reach), goal)
            (passage,) = engine.map([Block((self.rounds,), task)])
            self._settle(passage, goal, engine.evaluations, size)
            yield

    def _settle(self, passage: Passage, goal: float, evaluations: int, size: int) -> None:
        self.rounds += 1
        self.steps, self.lowest = max(self.steps, passage.steps), min(self.lowest, passage.lowest)
        most = int(min(_LARGEST, max(MOST_STEPS / 4 / self.steps, _FIRST)))
        if passage.level is None:
            self.arrivals += self.reached
            self.stalled = not self.reached and self.size >= most
            self.size = min(max(4 * self.size, _USUAL), most)
            return
        self.level, self.tilt, self.scores = passage.level, passage.tilt, passage.scores
        self.log_probability = passage.log_probability
        self.size = min(max(self.size, _USUAL), most)
        self.arrivals += passage.level >= goal
        self.stalled = self.rounds >= _MOST_ROUNDS and not self.reached
        estimate = (passage.level, passage.log_probability, passage.relative_error)
        self.history.append(Row("levels", evaluations, size, *estimate))


def _round(
    size: int,
    tilt: Floats | None,
    floor: float,
    ceiling: float,
    goal: float,
    cycles: Cycles,
    context: Context,
) -> Passage:
    process, sign = cycles.process, cycles.sign
    switch = Switch(tilt, ceiling, sign, False)
    if tilt is not None and floor < goal and process._tilts_by_state():
        switch = Switch(tilt, floor, sign)  # or cycles would be trapped just below the floor
    paths = process._simulate(size, switch, seed_of(context), context)
    scores, earlier = sign * paths.scores, paths.earlier_peaks(sign)
    records = np.flatnonzero(scores > earlier)
    log_weights = paths.log_weights()[records]
    peaks = np.sort(np.minimum(np.maximum.reduceat(scores, paths.ends[:-1]), ceiling))
    enough = min(size / 10, _FEWEST)
    top = peaks[-int(enough)]
    candidates = np.unique(peaks[(peaks > floor) & (peaks <= top) | (peaks == goal)])
    places = np.linspace(len(candidates) - 1, 0, min(_CANDIDATES, len(candidates))).astype(int)
    steps, lowest = len(scores) / size, float(scores.min())
    for level in candidates[places].tolist():
        first = (earlier[records] < level) & (level <= scores[records])
        shift = log_weights[first].max(initial=-math.inf)
        weights = np.exp(log_weights[first] - shift)
        effective = weights.sum() ** 2 / max(weights @ weights, 1.0)
        if effective < 0.7 * enough:
            continue
        by_cycle, owners = np.zeros(size), paths.cycles
        by_cycle[owners[records[first]]] = weights * effective / weights.sum()
        shape, by_step = process._tilt_shape(), by_cycle[owners] * (earlier < level)
        counts = sum(np.bincount(cells, by_step, math.prod(shape)) for cells in paths.cells.T)
        seen = np.unique(scores[scores <= level])
        return Passage(
            steps,
            lowest,
            level,
            process._fitted(np.reshape(counts, shape)),
            float(shift + math.log(weights.sum() / size)),
            math.sqrt(max(1 / effective - 1 / size, 0.0)),
            thinned(np.append(seen, level), 4096),
        )
    if solved := process._solved_tilt(goal, sign):  # the next step is too rare to be seen
        return Passage(steps, lowest, goal, *solved)
    return Passage(steps, lowest)


def thinned(values: Floats, most: int) -> Floats:
    """At most so many of the sorted values, with both ends, and no wide gap in rank or value."""
    if len(values) > most:
        by_value = np.searchsorted(values, np.linspace(values[0], values[-1], most // 2))
        by_rank = np.linspace(0, len(values) - 1, most // 2).astype(int)
        values = values[np.minimum(np.append(by_value, by_rank), len(values) - 1)]
    return np.unique(values)
