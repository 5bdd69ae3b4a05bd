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

from distrare import tuning
from distrare.algorithms.cross_entropy import Multilevel, multilevel, score_weights
from distrare.algorithms.importance import Draws
from distrare.arrays import Array
from distrare.diagnostics.codes import diagnostic
from distrare.families.search import JointFamily, OwnFamily, family_for
from distrare.methods.held import Held
from distrare.methods.optimisation.optimiser import Optimiser, Recorded
from distrare.methods.optimisation.record import Record
from distrare.methods.optimisation.sweep import sweep, sweep_size
from distrare.methods.protocol import Engine, spread
from distrare.methods.settings import CrossEntropy
from distrare.model.context import Context
from distrare.model.protocols import Family
from distrare.model.target import Target

Elite = tuple[Draws, int, float]  # best first; how many were drawn, and their lowest score


@dataclass
class Restart(Multilevel):
    """`latest` and `top` are the last iteration's level and best score. Counts are in a row."""

    latest: float = -math.inf
    top: float = -math.inf
    best: float = -math.inf
    same_level: int = 0
    same_top: int = 0
    failures: int = 0
    sweeps: int = 0
    stuck_at: Array | None = None  # where it ended, while that point waits for a sweep


@dataclass
class CrossEntropyState(Recorded):
    """`ends` holds the points at which the last three restarts ended."""

    restart: Restart | None = None
    ends: list[Array] = field(default_factory=list)


@dataclass(frozen=True)
class CrossEntropyOptimiser(Optimiser[CrossEntropyState]):
    settings: CrossEntropy = field(default_factory=CrossEntropy)

    name = "cross-entropy"

    def start(self) -> CrossEntropyState:
        return CrossEntropyState()

    def iterate(self, state: CrossEntropyState, engine: Engine) -> bool:
        record, family = state.record, self._family
        if (restart := state.restart) is None:
            restart = Restart(parameters=family.start(engine.rng() if record.restarts else None))
        if restart.stuck_at is not None:
            self._sweep(state, restart, restart.stuck_at, engine)
            return True
        size = self._size(0 if restart.sweeps else record.restarts)
        draw = partial(self._elite, restart, size, engine)
        refit = partial(self._refit, restart, size)
        loop = multilevel(restart, draw, lambda sample: sample[0].scores[-1], refit)
        (elite, drawn, lowest), level = next(loop)
        best, top = elite.points[0], float(elite.scores[0])
        if drawn >= size:
            self._count(restart, level, top)
        if self.target.model.noisy:
            centre = family.centre(restart.parameters, best)
            record.candidates = family.inputs(np.vstack([centre, elite.points[:3]]))
        else:
            record.offer(family.inputs(best[None])[0], top)
            record.lowest = min(record.lowest, lowest)
        record.log(record.restarts, engine.evaluations, drawn, level)
        state.restart = restart
        if self._ended(restart, record, size):
            if self._worth_a_sweep(restart, record):
                restart.stuck_at = best
            else:
                self._conclude(state, restart, best, self._hard(restart, size))
        return True

    def _conclude(self, state: CrossEntropyState, restart: Restart, end: Array, hard: bool) -> None:
        record, family = state.record, self._family
        state.restart = None
        state.ends = [*state.ends[-2:], family.inputs(end[None])[0]]
        record.conclude(restart.best)
        hard = hard and record.agreeing < 2
        if hard or restart.best >= record.leading:
            runaway = family.runaway(state.ends[-1])
            record.doubt = diagnostic("runaway-input", name=runaway) if runaway else None
            if hard:
                record.doubt = diagnostic("hard-problem", times=tuning.ADAPTIVE_RANGE)
        record.stalled |= self._enough(record, state.ends)

    def _worth_a_sweep(self, restart: Restart, record: Record) -> bool:
        """Whether this restart leads, after an earlier one has ended at a local optimum."""
        plain = not (self.settings.population or self.settings.adaptive or self.target.model.noisy)
        continuous = self._family.continuous == self.target.model.dimension
        lead = restart.best - record.leading
        leads = record.restarts > 0 and lead > 1e-9 * max(abs(restart.best), 1)
        return plain and continuous and leads and restart.sweeps < tuning.MOST_SWEEPS

    def _sweep(self, state: CrossEntropyState, old: Restart, point: Array, engine: Engine) -> None:
        affordable = engine.budget.affords(sweep_size(self.target), tuning.SIDE_SHARE)
        better = sweep(point, old.best, self.target, engine) if affordable else None
        if better is None:
            self._conclude(state, old, point, hard=False)
        else:
            shape = replace(self._family.start(None)[0], mean=better, scale=tuning.POLISHING_SCALE)
            state.restart = Restart(parameters=[shape], best=old.best, sweeps=old.sweeps + 1)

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
            size = min(max(5 * family.discrete, 100 if self.target.cheap else 50), 20_000)
        size *= 2 if model.noisy else 1
        return min(size << restarts, max(size, tuning.MOST_GROWN))

    def _rarity(self, size: int) -> float:
        if self._family.continuous:
            return tuning.MIXED_ELITE if self._family.discrete else tuning.CONTINUOUS_ELITE
        return tuning.RARITY if self.target.model.noisy else min(max(200 / size, 0.02), 0.1)

    def _elite(self, restart: Restart, size: int, engine: Engine, member: list[Any]) -> Elite:
        """The fully adaptive variant draws again until the level or the best score has risen."""
        settings, drawn = self.settings, 0
        most = engine.budget.affordable(size * (tuning.ADAPTIVE_RANGE if settings.adaptive else 1))
        held = Held(engine, math.ceil((settings.rarity or self._rarity(size)) * min(size, most)))
        while drawn < most:
            count, task = min(size, most - drawn), partial(_draw, self._own, member)
            held.draw(spread(task, count, self.target.model.block_size, first=len(held.blocks)))
            scores, drawn = held.top.scores, drawn + count
            if scores[0] >= restart.top or scores[-1] > restart.latest:
                break
        best = partial(_best, scores[-1], held.rank)
        elite = best(self.target, Draws.joined(held.again(best, scores[-1])))
        engine.release()
        return elite, drawn, held.lowest

    def _refit(self, restart: Restart, size: int, sample: Elite, level: float) -> Any:
        (elite, drawn, _), settings = sample, self.settings
        if drawn < size:  # the end of the budget has left too few to fit to
            return restart.parameters
        weights = score_weights(elite.scores) if settings.weighted else None
        return self._family.update(restart.parameters, elite.points, weights, settings.smoothing)

    def _count(self, restart: Restart, level: float, top: float) -> None:
        failed = self.settings.adaptive and top < restart.top and level <= restart.latest
        restart.failures = restart.failures + 1 if failed else 0
        restart.same_level = restart.same_level + 1 if _same(level, restart.latest) else 0
        restart.same_top = restart.same_top + 1 if _same(top, restart.top) else 0
        restart.latest, restart.top, restart.best = level, top, max(top, restart.best)

    def _patience(self, size: int) -> int:
        continuous = self._family.continuous
        return self.settings.patience or (10 + 10 * continuous // size if continuous else 5)

    def _hard(self, restart: Restart, size: int) -> bool:
        wandering = self.settings.adaptive and restart.setbacks >= 5 * self._patience(size)
        return wandering or restart.failures >= tuning.ADAPTIVE_FAILURES

    def _ended(self, restart: Restart, record: Record, size: int) -> bool:
        continuous, patience = self._family.continuous, self._patience(size)
        behind = record.leading - restart.best
        if self.settings.adaptive:
            if self._hard(restart, size) or restart.same_top >= patience:
                return True
        elif continuous and 0 < tuning.HOPELESS * (restart.top - restart.latest) < behind:
            return True  # it is only polishing an optimum worse than one already known
        stalled = restart.same_level >= patience or restart.setbacks >= 5 * patience
        return stalled or self._family.degenerate(restart.parameters)

    def _enough(self, record: Record, ends: list[Array]) -> bool:
        if self.settings.population or self.settings.adaptive:
            return True
        if self.target.model.noisy:
            return record.restarts >= (4 if self._family.continuous else 2)
        if not self._family.continuous:
            enough = record.agreeing >= 2 or record.fruitless >= 2
        elif record.restarts < tuning.FEWEST_DISAGREEING:
            # Equal scores at different points are typical of local optima.
            needed = 3 if np.allclose(ends, ends[0], rtol=1e-4, atol=1e-5) else 5
            enough = record.agreeing >= needed and 2 * record.agreeing > record.restarts
        else:
            enough = record.agreeing >= 2 or record.fruitless >= 3
        return enough or record.restarts >= tuning.MOST_RESTARTS


def _same(score: float, other: float) -> bool:
    return math.isclose(score, other, rel_tol=1e-15)


def _draw(
    own: Family | None, member: list[Any], count: int, target: Target, context: Context
) -> Draws:
    family = family_for(target.inputs, own)
    points = family.sample(member, count, context.rng)
    return Draws.of(points, target.score(family.inputs(points), context))


def _best(level: float, rank: int, target: Target, draws: Draws) -> Draws:
    passed = np.flatnonzero(draws.scores >= level)
    return draws[passed[np.argsort(-draws.scores[passed], kind="stable")[:rank]]]
