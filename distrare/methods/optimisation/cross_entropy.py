"""Cross-entropy optimisation (de Boer et al., algorithms 2.3 and 4.1).

Each iteration draws from a member of a family and moves the member toward the elite. A restart
ends when its level stalls or its family degenerates; the next has twice the population.
"""

import functools
import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np

from distrare.arrays import Array, Floats
from distrare.families.search import JointFamily, OwnFamily, family_for
from distrare.methods.optimisation.optimiser import Optimiser
from distrare.methods.optimisation.record import Record
from distrare.methods.optimisation.sweep import sweep, sweep_size
from distrare.methods.protocol import Block, Engine, pieces
from distrare.methods.settings import CrossEntropy
from distrare.model.context import Context
from distrare.model.protocols import Family
from distrare.model.target import Target
from distrare.stats.quantiles import Top

Batch = tuple[Array, Floats]

_LARGEST_GROWN = 4096
_MOST_RESTARTS = 10
_MOST_SWEEPS = 5
_POLISHING_SCALE = 0.005
_FEWEST_DISAGREEING = 8  # it takes a large population to see past many local optima
_ADAPTIVE_RANGE = 20
_ADAPTIVE_FAILURES = 3
_HARD = (
    "Fully adaptive cross-entropy found the problem hard: its best samples neither improved nor "
    f"settled, with up to {_ADAPTIVE_RANGE} times the population. Try a larger population, or "
    "method='splitting'."
)
_RUNAWAY = (
    "The input {} ran to the far end of its tail, so the score may have no optimum. Give it "
    "bounds with a Box."
)


@dataclass
class Restart:
    """`level` and `top` are the last iteration's; the counts are of iterations in a row."""

    member: list[Any]
    level: float = -math.inf
    top: float = -math.inf
    highest_level: float = -math.inf
    best: float = -math.inf
    same_level: int = 0
    same_top: int = 0
    idle: int = 0
    failures: int = 0
    sweeps: int = 0
    stuck_at: Array | None = None  # where it ended, while that point waits for a sweep


@dataclass
class CrossEntropyState:
    """`ends` holds the points at which the last three restarts ended."""

    record: Record = field(default_factory=Record)
    restart: Restart | None = None
    ends: list[Array] = field(default_factory=list)


@dataclass(frozen=True)
class CrossEntropyOptimiser(Optimiser[CrossEntropyState]):
    settings: CrossEntropy = field(default_factory=CrossEntropy)

    name = "cross-entropy"

    def _settings(self) -> dict[str, Any]:
        return self.settings._identity()

    def start(self) -> CrossEntropyState:
        return CrossEntropyState()

    def iterate(self, state: CrossEntropyState, engine: Engine, allowance: float) -> bool:
        record, family = state.record, self._family
        restart = state.restart or Restart(family.start(engine.rng() if record.restarts else None))
        if restart.stuck_at is not None:
            self._sweep(state, restart, restart.stuck_at, engine, allowance)
            return True
        size = self._size(0 if restart.sweeps else record.restarts)
        elite, scores, drawn, lowest = self._elite(restart, size, engine, allowance)
        level, top = float(scores[-1]), float(scores[0])
        if drawn >= size:
            weights = _weights(scores) if self.settings.weighted else None
            restart.member = family.update(restart.member, elite, weights, self.settings.smoothing)
            self._count(restart, level, top)
        if self.target.model.noisy:
            centre = family.centre(restart.member, elite[0])
            record.candidates = family.inputs(np.vstack([centre, elite[:3]]))
        else:
            record.offer(family.inputs(elite[:1])[0], top)
            record.lowest = min(record.lowest, lowest)
        record.log(record.restarts, engine.evaluations, drawn, level)
        state.restart = restart
        if self._ended(restart, record, size):
            if self._worth_a_sweep(restart, record):
                restart.stuck_at = elite[0]
            else:
                self._conclude(state, restart, elite[0], self._hard(restart, size))
        return True

    def _conclude(self, state: CrossEntropyState, restart: Restart, end: Array, hard: bool) -> None:
        record, family = state.record, self._family
        state.restart = None
        state.ends = [*state.ends[-2:], family.inputs(end[None])[0]]
        record.conclude(restart.best)
        hard = hard and record.agreeing < 2
        if hard or restart.best >= record.leading:
            runaway = family.runaway(state.ends[-1])
            record.doubt = _HARD if hard else runaway and _RUNAWAY.format(runaway)
        record.stalled |= self._enough(record, state.ends)

    def _worth_a_sweep(self, restart: Restart, record: Record) -> bool:
        """Whether this restart leads, after an earlier one has ended at a local optimum."""
        plain = not (self.settings.population or self.settings.adaptive or self.target.model.noisy)
        continuous = self._family.continuous == self.target.model.dimension
        lead = restart.best - record.leading
        leads = record.restarts > 0 and lead > 1e-9 * max(abs(restart.best), 1)
        return plain and continuous and leads and restart.sweeps < _MOST_SWEEPS

    def _sweep(
        self, state: CrossEntropyState, old: Restart, point: Array, engine: Engine, allowance: float
    ) -> None:
        affordable = allowance > 2 * sweep_size(self.target)
        better = sweep(point, old.best, self.target, engine) if affordable else None
        if better is None:
            self._conclude(state, old, point, hard=False)
        else:
            member = [replace(self._family.start(None)[0], mean=better, scale=_POLISHING_SCALE)]
            state.restart = Restart(member, best=old.best, sweeps=old.sweeps + 1)

    @property
    def _own(self) -> Family | None:
        return cast(Family | None, self.settings.family) or self.target.model.family

    @functools.cached_property
    def _family(self) -> JointFamily | OwnFamily:
        return family_for(self.target.inputs, self._own)

    def _size(self, restarts: int) -> int:
        if self.settings.population:
            return self.settings.population
        family, model = self._family, self.target.model
        size = 8 + int(5 * math.log(max(family.continuous, 1)))
        if family.discrete or not family.continuous:
            size = min(max(5 * family.discrete, 100 if model.vectorized else 50), 20_000)
        size *= 2 if model.noisy else 1
        return int(min(size * 2 ** min(restarts, _MOST_RESTARTS), max(size, _LARGEST_GROWN)))

    def _rarity(self, size: int) -> float:
        if self._family.continuous:
            return 0.25 if self._family.discrete else 0.5
        return 0.2 if self.target.model.noisy else min(max(200 / size, 0.02), 0.1)

    def _elite(
        self, restart: Restart, size: int, engine: Engine, allowance: float
    ) -> tuple[Array, Floats, int, float]:
        """The elite and their scores, best first; the number of samples; and the lowest score."""
        rank = math.ceil((self.settings.rarity or self._rarity(size)) * min(size, allowance))
        most = min(size * (_ADAPTIVE_RANGE if self.settings.adaptive else 1), allowance)
        blocks: list[Block] = []
        summaries: list[tuple[Top, float]] = []
        drawn = 0
        while drawn < most:
            count = int(min(size, most - drawn))
            more = [
                Block((i,), partial(_draw, self._own, restart.member, n), partial(_top, rank))
                for i, n in enumerate(pieces(count, self.target.model.block_size), len(blocks))
            ]
            summaries += engine.map(more)
            blocks, drawn = blocks + more, drawn + count
            top = Top.merged((summary[0] for summary in summaries), rank)
            if top.scores[0] >= restart.top or top.scores[-1] > restart.level:
                break
        level = top.scores[-1]
        passing = (
            block.again(partial(_above, level, rank))
            for block, (own, _) in zip(blocks, summaries, strict=True)
            if own.scores[0] >= level
        )
        points, scores = map(np.concatenate, zip(*engine.map(passing), strict=True))
        engine.release()
        order = np.argsort(-scores, kind="stable")[:rank]
        return points[order], scores[order], drawn, min(summary[1] for summary in summaries)

    def _count(self, restart: Restart, level: float, top: float) -> None:
        failed = self.settings.adaptive and top < restart.top and level <= restart.level
        restart.failures = restart.failures + 1 if failed else 0
        restart.same_level = restart.same_level + 1 if _same(level, restart.level) else 0
        restart.same_top = restart.same_top + 1 if _same(top, restart.top) else 0
        restart.idle = 0 if level > restart.highest_level else restart.idle + 1
        restart.level, restart.highest_level = level, max(level, restart.highest_level)
        restart.top, restart.best = top, max(top, restart.best)

    def _patience(self, size: int) -> int:
        continuous = self._family.continuous
        return self.settings.patience or (10 + 10 * continuous // size if continuous else 5)

    def _hard(self, restart: Restart, size: int) -> bool:
        wandering = self.settings.adaptive and restart.idle >= 5 * self._patience(size)
        return wandering or restart.failures >= _ADAPTIVE_FAILURES

    def _ended(self, restart: Restart, record: Record, size: int) -> bool:
        continuous, patience = self._family.continuous, self._patience(size)
        if self.settings.adaptive:
            if self._hard(restart, size) or restart.same_top >= patience:
                return True
        elif continuous and 0 < 1e4 * (restart.top - restart.level) < record.leading - restart.best:
            return True  # it is only polishing an optimum worse than one already known
        stalled = restart.same_level >= patience or restart.idle >= 5 * patience
        return stalled or self._family.degenerate(restart.member)

    def _enough(self, record: Record, ends: list[Array]) -> bool:
        if self.settings.population or self.settings.adaptive:
            return True
        if self.target.model.noisy:
            return record.restarts >= (4 if self._family.continuous else 2)
        if not self._family.continuous:
            enough = record.agreeing >= 2 or record.fruitless >= 2
        elif record.restarts < _FEWEST_DISAGREEING:
            # Equal scores at different points are typical of local optima.
            needed = 3 if np.allclose(ends, ends[0], rtol=1e-4, atol=1e-5) else 5
            enough = record.agreeing >= needed and 2 * record.agreeing > record.restarts
        else:
            enough = record.agreeing >= 2 or record.fruitless >= 3
        return enough or record.restarts >= _MOST_RESTARTS


def _same(score: float, other: float) -> bool:
    return math.isclose(score, other, rel_tol=1e-15)


def _weights(scores: Floats) -> Floats | None:
    """Weights that rise with the score: the score itself where it is positive (equation 52)."""
    if not np.isfinite(scores).all() or scores[0] == scores[-1]:
        return None
    if scores[-1] > 0:
        weights = scores
    elif scores[0] < 0:
        weights = -1 / scores
    else:
        weights = scores - scores[-1] + (scores[0] - scores[-1]) / len(scores)
    return np.asarray(weights / weights.sum())


def _draw(
    own: Family | None, member: list[Any], count: int, target: Target, context: Context
) -> Batch:
    family = family_for(target.inputs, own)
    points = family.sample(member, count, context.rng)
    return points, target.score(family.inputs(points), context)


def _top(rank: int, target: Target, batch: Batch) -> tuple[Top, float]:
    return Top.of(batch[1], rank), float(batch[1].min())


def _above(level: float, rank: int, target: Target, batch: Batch) -> Batch:
    points, scores = batch
    passed = np.flatnonzero(scores >= level)
    passed = passed[np.argsort(-scores[passed], kind="stable")[:rank]]
    return points[passed], scores[passed]
