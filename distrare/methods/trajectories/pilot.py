"""The pilot: one population that finds the levels, and measures what each leg costs and adds.

Each level takes two sets of paths. Scouts run to their end, and their highest scores place the
level. Fresh paths then run to it, so no path has to be kept, and the estimate is unbiased.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import numpy as np

from distrare import tuning
from distrare.algorithms.chains import Stage
from distrare.algorithms.splitting import Level, split
from distrare.algorithms.trajectories import (
    Course,
    Ensemble,
    FixedLegs,
    Peaks,
    Ran,
    Record,
    effective,
    variances,
)
from distrare.arrays import Floats, log_sum
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.diagnostics.estimates import receding
from distrare.errors import InputError
from distrare.methods.estimation.questions import Question, Row
from distrare.methods.protocol import Engine
from distrare.methods.settings import Splitting
from distrare.methods.trajectories.running import Runner
from distrare.model.legs import Fate, Leg
from distrare.model.paths import endless
from distrare.model.target import Target
from distrare.stats.quantiles import paired

_USUAL_PACE = 10.0  # steps, until some are measured
_GRID_DEPTH = 5.0  # in log-probability beyond the level; a quantile's margin is at most 3


@dataclass
class PilotState:
    """The `course` may be a leg ahead of the `ensemble`. `aim` is the threshold to plan for.

    Scouts are `growth` times their usual number. No leg has fewer paths than so many `plain` ones
    would bring to it. More paths may lift an obstacle that has been `tried` with so many paths
    and steps. `tries` numbers the streams. `misses` are scouts that all missed the event.
    """

    ensemble: Ensemble | None = None
    course: Course = field(default_factory=lambda: Course([], []))
    records: list[Record] = field(default_factory=list)
    levels: list[Level] = field(default_factory=list)
    aim: int = 0
    growth: int = 1
    plain: int = 0
    tries: int = 0
    misses: int = 0
    obstacle: Diagnostic | None = None
    tried: tuple[int, float] | None = None

    @property
    def reached(self) -> bool:
        return bool(self.ensemble and self.ensemble.tails is not None and not self.obstacle)

    @property
    def log_probability(self) -> float:
        return self.levels[-1].log_probability if self.levels else 0.0

    @property
    def variance(self) -> float:
        return self.levels[-1].variance if self.levels else 0.0

    @property
    def spreads(self) -> Floats:
        return variances(self.course.levels, self.records)

    def copied_ensemble(self, rng: np.random.Generator) -> Ensemble:
        """One that can advance without changing this state. The first is seeded by the stream."""
        return replace(self.ensemble or Ensemble.of(rng.integers(2**63, size=1)))


@dataclass(frozen=True)
class Pilot:
    """For a `steady` tail, the last leg measures the time in the event.

    A `lenient` pilot goes on past a level that a few large steps have passed.
    """

    target: Target
    question: Question
    settings: Splitting
    steady: bool
    runner: Runner
    lenient: bool = False

    def run(self, state: PilotState, engine: Engine, history: list[Row]) -> Iterator[None]:
        while not state.reached and (own := self._next(state, engine)):
            ensemble = own.ensemble = own.copied_ensemble(engine.rng(own.tries))
            step = self._scout if len(own.course.legs) == ensemble.passed else self._pass
            if not step(own, ensemble, engine.scope(own.tries)):
                return
            for level in own.levels[len(state.levels) :]:
                estimate = (level.threshold, level.log_probability, math.sqrt(level.variance))
                row = Row("levels", engine.evaluations, level.stage.size, *estimate, level.fraction)
                history.append(row)
            vars(state).update(vars(own))  # a step that is cut short changes nothing
            yield

    def _next(self, state: PilotState, engine: Engine) -> PilotState | None:
        """The state for one more step; with more paths after an obstacle, if there is room."""
        tries, goal = state.tries + 1, engine.goal
        if not state.obstacle:
            return replace(state, tries=tries)
        size, steps = tuning.RETRY_GROWTH * np.array(state.tried or (math.inf, math.inf))
        patient = goal.limited or steps <= tuning.PATH_EFFORT.usual(self.runner.cheap)
        if size > tuning.MOST_PATHS or not (patient and engine.budget.affords(2 * size)):
            return None
        if state.obstacle.code == "large-steps":  # only more plain paths will find others
            return PilotState(plain=int(size), tries=tries)
        growth = state.growth * tuning.RETRY_GROWTH
        return replace(state, growth=growth, tries=tries, obstacle=None, tried=None)

    def _scout(self, state: PilotState, ensemble: Ensemble, engine: Engine) -> bool:
        """Add a leg to the course, or find an obstacle. False if the budget is spent."""
        legs, ceiling, usual = state.course.legs, self.question.ceiling, self._usual(state, engine)
        goal, size = math.inf if ceiling is None else ceiling, usual * state.growth
        floor, pace = (legs[-1].level, legs[-1].pace) if legs else (-math.inf, _USUAL_PACE)
        if legs and floor == ceiling:
            thresholds, size = np.array([goal]), min(usual, 2 * tuning.AMPLE_PATHS)
            self._add(state, Leg(math.inf, pace, thresholds), size, thresholds)
            return True
        if not engine.budget.affords(size * (2 + (self.steady and ceiling is None))):
            return False
        scouts = self._run(state, Leg(goal, pace), size, engine)
        there, outcome = ensemble.scores >= goal, scouts.outcome
        logs = np.append(scouts.logs(outcome.weights), ensemble.log_weights[there])
        peaks = Peaks.of(np.append(outcome.peaks, ensemble.scores[there]), logs)
        level, steps = self._level(peaks, floor, goal, usual), float(outcome.steps.sum())
        pace, witnesses = max(steps / size, 1.0), size if level is None else peaks.at(level)[1]
        wanted = size * min(tuning.PATH_RARITY * min(usual, tuning.AMPLE_PATHS) / witnesses, 4)
        more = max(usual, engine.budget.affordable(wanted, share=tuning.SIDE_SHARE))
        if ceiling is None and (around := self._around(state, scouts, peaks, level, engine)):
            thresholds, state.aim = around
            leg = Leg(math.inf, pace, thresholds) if self.steady else Leg(thresholds[-1], pace)
            self._add(state, leg, more, thresholds)
        elif level is not None:
            last = level == ceiling and not self.steady
            self._add(state, Leg(level, pace), more, np.array([goal] * last))
        elif legs and len(peaks.scores) > 1 and not scouts.has_risen:
            self._blame_steps(state, floor)
        else:
            state.obstacle, state.tried = self._stall(peaks, size), (size, steps)
            state.misses = size * (not legs and peaks.scores[-1] < goal)
        return True

    def _blame_steps(self, state: PilotState, level: float) -> None:
        plain = max(state.plain, state.course.sizes[0])
        steps = sum(record.pace * math.exp(record.log_pool) for record in state.records)
        state.obstacle = diagnostic("large-steps", level=self.target.sign * level)
        state.tried = plain, 2 * plain * steps

    def _stall(self, peaks: Peaks, size: int) -> Diagnostic:
        level = self.target.sign * peaks.scores[0]
        if len(peaks.scores) > 1:
            return diagnostic("rare-step", level=level, size=size)
        return diagnostic("flat-score", where=f" at the level {level:.6g}", size=size)

    def _usual(self, state: PilotState, engine: Engine) -> int:
        """The paths of a leg that nothing hinders."""
        share = tuning.PILOT_PATHS.share * (engine.goal.max_evaluations or math.inf)
        size = max(min(tuning.PILOT_PATHS.usual(self.runner.cheap), share), tuning.FEWEST_SCOUTS)
        return int(max(size, state.plain * math.exp(min(state.log_probability, 0.0))))

    def _run(self, state: PilotState, leg: Leg, size: int, engine: Engine) -> Ran:
        draw = cast(Ensemble, state.ensemble).draw(leg, size, state.tries)
        return _ended(Ran(draw, self.runner.spread(engine, [*state.course.legs, leg], draw.starts)))

    def _level(self, peaks: Peaks, floor: float, goal: float, usual: int) -> float | None:
        few = min(tuning.FEW_SURVIVORS, usual / 10)
        if self.settings.levels is None:
            return peaks.next_level(self.settings.rarity or tuning.PATH_RARITY, goal, few)
        given = self.target.sign * np.array(self.settings.levels)
        level = float(given[given > floor].min(initial=goal))
        return level if peaks.at(level)[1] >= few else None

    def _around(
        self, state: PilotState, scouts: Ran, peaks: Peaks, level: float | None, engine: Engine
    ) -> tuple[Floats, int] | None:
        """Thresholds around a quantile, and the nearest one; None if it lies beyond the level."""
        size = len(scouts.draw.owner)
        share = -math.log(size) if level is None else peaks.at(level)[0]
        grid = peaks.grid(share - _GRID_DEPTH)
        thresholds = paired(grid if level is None else np.append(grid, level))
        if self.steady:
            leg = replace(scouts.draw.leg, thresholds=thresholds)
            scouts = self._run(state, leg, size, engine.scope(1))
        tails = scouts.sums(scouts.reaching(thresholds))[0]
        if self.steady:
            rest = np.exp(scouts.sums(scouts.outcome.times[:, None])[0])
            tails -= np.log(cast(Ensemble, state.ensemble).times + rest)
        if level is not None:
            beyond = tails[min(int(np.searchsorted(thresholds, level)), len(tails) - 1)]
        elif self.settings.levels is None:  # a plateau, which scouts would have passed by now
            beyond = tails[0] + math.log(tuning.PLATEAU_WITNESSES / size)
        else:
            beyond = -math.inf
        if self.question.last_share(beyond, state.variance) < 1:
            return None
        return thresholds, int(np.abs(tails - self.question.aim(0.0)).argmin())

    @staticmethod
    def _add(state: PilotState, leg: Leg, size: int, thresholds: Floats) -> None:
        state.course = Course([*state.course.legs, leg], [*state.course.sizes, size], thresholds)
        state.growth = 1

    def _pass(self, state: PilotState, ensemble: Ensemble, engine: Engine) -> bool:
        """Run the course's last leg. False if the budget is spent."""
        course, before = state.course, replace(ensemble)
        leg, size, thresholds = course.legs[-1], course.sizes[-1], course.thresholds
        if not engine.budget.affords(size):
            return False
        step = next(split(FixedLegs(ensemble, course, partial(self.runner.spread, engine))))
        ran, kept = _ended(cast(Ran, step.survivors)), leg.level == self.question.ceiling
        kept |= not len(thresholds)
        if kept and not len(ensemble.alive):
            state.ensemble, state.growth = before, tuning.RETRY_GROWTH
            state.course = Course(course.legs[:-1], course.sizes[:-1])
            return True
        if leg.thresholds is not None and not 0 < ensemble.times[0] < math.inf:
            raise InputError("A steady state needs durations that are finite, and not all 0.")
        terms = ran.reaching(thresholds)[:, state.aim] if len(thresholds) else None
        state.records = [*state.records, Record.of(ran, terms)]
        if not kept or leg.thresholds is not None:
            return True
        log_probability = ensemble.logs[0, -1]
        skipped = before.log_weights[before.scores >= leg.level]
        share = math.exp(log_sum(skipped) - log_probability)
        few = effective(skipped) < tuning.FEW_SURVIVORS
        if share > tuning.SKIPPING and few and not self.lenient:
            self._blame_steps(state, leg.level)
            return True
        fraction = math.exp(min(log_probability - state.log_probability, 0.0))
        survivors = effective(ensemble.log_weights)
        variance = state.variance + tuning.RELATED_CLONES * (1 - fraction) / survivors
        estimate = (float(log_probability), variance, tuning.FEWEST_POPULATIONS)
        stage = Stage(None, size, 1, 1, 0.0)
        state.levels = [*state.levels, Level(leg.level, stage, fraction, 0.0, *estimate)]
        if leg.level != self.question.ceiling:
            state.obstacle = receding(self.target, state.levels, self.question.ceiling)
        return True


def _ended(ran: Ran) -> Ran:
    """Paths that are cut are the process's own fault where they are common."""
    cut = ran.outcome.weights * (ran.outcome.fates == Fate.CUT)
    if ran.sums(cut[:, None])[0, 0] > math.log(tuning.ENDLESS):
        raise endless(int(ran.outcome.steps.max()))
    return ran
