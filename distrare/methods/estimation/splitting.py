"""Multilevel splitting in two stages.

A pilot finds the levels and tunes the move. Independent populations then run on those levels:
each is unbiased, so their spread gives an honest error. A budget too small for that goes to one
more run, and the error comes from the samples' genealogy.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distrare.arrays import Floats
from distrare.errors import InputError
from distrare.methods.estimation.estimator import Estimator
from distrare.methods.estimation.findings import Curve, Findings, Row
from distrare.methods.estimation.hidden_modes import HiddenMode, doubts_about, find_hidden_modes
from distrare.methods.estimation.importance import Importance
from distrare.methods.estimation.monte_carlo import MonteCarlo, MonteCarloState
from distrare.methods.estimation.obstacles import STUCK, chains_do_not_move
from distrare.methods.estimation.questions import AtLevel
from distrare.methods.estimation.replication import Replication, Schedule
from distrare.methods.estimation.scouting import MISLED, finds_a_way
from distrare.methods.estimation.splitting_run import SMALLEST, Splitter, SplittingRun
from distrare.methods.protocol import Engine
from distrare.methods.settings import HolmesDiaconisRoss, Splitting
from distrare.moves import walker_for
from distrare.moves.crank_nicolson import CrankNicolson
from distrare.stats.reservoir import capacity
from distrare.stats.tally import next_round

_RARITY = 0.2
_FIRST_ROUND = 32
_FEWEST_POPULATIONS = 12
_LARGEST = 200_000
_JUDGE_VARIANCE = 0.05  # a run misses a mode of share s with probability about exp(-2s / this)


@dataclass
class SplittingState:
    """The first of the `runs` is the pilot. With one level, `plain` sampling is all there is."""

    runs: list[SplittingRun] = field(default_factory=list)
    restarts: int = 0
    spent_budget: int | None = None  # the budget whose remainder has gone to a last run
    misled: bool | None = None  # whether the event lies off the way that a stopped pilot took
    hidden_modes: list[HiddenMode] = field(default_factory=list)
    searches: int = 0
    search_again: float = 0.0  # for hidden_modes, when more than this is left of a budget
    populations: Replication | None = None
    plain: MonteCarloState | None = None
    history: list[Row] = field(default_factory=list)

    @property
    def best(self) -> SplittingRun:
        """The largest of the runs that arrived."""
        return max((run for run in self.runs if run.reached), key=lambda c: c.cost)

    @property
    def cost(self) -> float:
        """The squared relative error of a run, times its evaluations."""
        return self.best.variance * self.best.cost


@dataclass(frozen=True)
class SplittingEstimator(Estimator[SplittingState]):
    settings: Splitting | HolmesDiaconisRoss = field(default_factory=Splitting)

    def __post_init__(self) -> None:
        self._given_levels()

    def _settings(self) -> dict[str, Any]:
        return self.settings._identity()

    @property
    def splitter(self) -> Splitter:
        moves = self.settings.moves or walker_for(self.target).moves
        return Splitter(self.target, self.question, self.settings.rarity or _RARITY, moves)

    @property
    def is_black_box(self) -> bool:
        return isinstance(walker_for(self.target), CrankNicolson)

    def start(self) -> SplittingState:
        return SplittingState()

    def run(self, state: SplittingState, engine: Engine) -> Iterator[None]:
        yield from self.pilot(state, engine)
        if not state.runs[0].reached:
            return
        if self.is_plain(state):
            yield from self._plain(state, engine)
            return
        if state.populations is None:
            yield from self.finish_run(state, engine)
            if schedule := self._schedule(state, engine):
                state.populations = Replication.on(schedule)
        if state.populations:
            yield from self._populations(state, state.populations, engine)
        elif self.error(state) > (engine.goal.rel_error or 0):
            if state.spent_budget != engine.goal.max_evaluations:
                self.add_run(state, engine.remaining)
                state.spent_budget = engine.goal.max_evaluations
            yield from self.finish_run(state, engine)

    def pilot(self, state: SplittingState, engine: Engine, least: int = 100) -> Iterator[None]:
        """Run the first run, with a population of at `least` this on any budget."""
        if not state.runs:
            usual = 1000 if self.target.cheap else 500
            size = self.settings.population or int(min(usual, max(engine.remaining / 80, least)))
            state.runs = [SplittingRun(size, self._given_levels())]
        while True:
            pilot = state.runs[0]
            yield from self.splitter.run(
                pilot, engine.scope(0, state.restarts), state.history, "pilot"
            )
            stopped = pilot.obstacle and pilot.levels and state.misled is None
            if stopped and isinstance(self.question, AtLevel):
                state.misled = finds_a_way(self.target, self.question.level, engine.scope(4))
            # A quantile's last level is only as good as the pilot's estimate.
            growth = math.ceil(pilot.variance / 0.1)
            rough = not isinstance(self.question, AtLevel) and pilot.variance > 0.25
            cheap = growth * pilot.cost < engine.remaining / 4
            gone_on = state.restarts or state.runs[1:] or state.populations
            if gone_on or not (pilot.reached and rough and cheap):
                break
            state.runs, state.restarts = [SplittingRun(min(growth * pilot.size, _LARGEST))], 1
            state.hidden_modes, state.search_again = [], 0.0
        yield from self.search(state, engine)

    def search(self, state: SplittingState, engine: Engine) -> Iterator[None]:
        """Look for hidden_modes; and again if the budget that cut the search short has grown."""
        pilot, remaining = state.runs[0], engine.remaining
        rare = pilot.reached and len(pilot.levels) > 1
        if rare and remaining > state.search_again and self.is_black_box:
            aim, scope = self.question.aim(pilot.log_probability), engine.scope(6, state.searches)
            found, cut = find_hidden_modes(self.target, pilot, aim, scope)
            state.hidden_modes, state.searches = found or state.hidden_modes, state.searches + 1
            state.search_again = 2 * remaining if cut else math.inf
            yield

    def checked(self, state: SplittingState, found: Findings) -> Findings:
        """The findings of any method that began with this pilot, checked against its hidden_modes."""
        if state.hidden_modes:
            level = state.runs[0].levels[-1].level
            error = np.clip(self.question.error(found.curve), 0.01, 1)
            tolerated = self.question.aim(found.curve.at(level)[0]) + math.log(2 * error)
            found.doubts += doubts_about(self.target, state.hidden_modes, level, tolerated, found)
        return found

    def add_run(self, state: SplittingState, cost: float) -> None:
        """Start another run on the pilot's levels that takes about `cost` evaluations."""
        pilot = state.runs[0]
        size = int(min(cost / self.unit_cost(pilot), _LARGEST))
        if size >= SMALLEST and state.runs[-1].reached:
            state.runs.append(SplittingRun(size, [level.level for level in pilot.levels]))

    def finish_run(self, state: SplittingState, engine: Engine) -> Iterator[None]:
        """Run the latest run to its end."""
        scope = engine.scope(1, len(state.runs))
        yield from self.splitter.run(state.runs[-1], scope, state.history, "climb")

    def unit_cost(self, pilot: SplittingRun) -> float:
        """Evaluations for each member of a population, with a little to spare."""
        return 1.03 * sum(level.stage.cost / level.stage.size for level in pilot.levels) + 0.1

    def validation_cost(self, state: SplittingState, engine: Engine) -> float:
        """Evaluations for a run that finds any mode that matters, as far as is affordable."""
        least = self.unit_cost(state.best) * (6000 if self.target.cheap else 1000)
        most = max(2e6, state.cost / 0.4)
        if self.target.model.dimension <= 2:
            # In a plane a proposal's defensive parts see every direction for themselves.
            most = max(2e5, state.best.cost)
        return min(max(least, state.cost / _JUDGE_VARIANCE), most, engine.remaining / 5)

    def importance(self, state: SplittingState) -> Importance:
        """The start of importance sampling at the last level, with the runs' estimate of it."""
        runs = [run for run in state.runs if run.reached]
        curve = Curve.pooled([c.curve() for c in runs], [c.cost for c in runs])
        log_probability, error = curve.rows[-1, 1:3].tolist()
        return Importance(self.thresholds(state), log_probability, error)

    def is_plain(self, state: SplittingState) -> bool:
        return len(state.runs[0].levels) == 1 and isinstance(self.question, AtLevel)

    def findings(self, state: SplittingState) -> Findings:
        return self.checked(state, self.unchecked(state))

    def unchecked(self, state: SplittingState) -> Findings:
        found = Findings("splitting", state.history)
        if not state.runs:
            return found
        pilot = state.runs[0]
        if not pilot.reached:
            found.curve, found.obstacle = pilot.curve(), pilot.obstacle
            if state.misled:
                # Only a level that independent samples could pass bounds what they did not see.
                sure = found.curve.log_probability > math.log(10 / pilot.size)
                found.curve = Curve.from_rows(found.curve.rows[sure])
                found.doubts += [] if pilot.stuck else [MISLED]
            if not pilot.levels and pilot.tried:
                found.binomial = [0, pilot.tried]
            return found
        if state.plain and state.plain.hits:
            plain = MonteCarlo(self.target, self.question).findings(state.plain)
            plain.method, plain.history = found.method, state.history + plain.history
            return plain
        found.reached, found.doubts = True, self._stuck(pilot)
        populations = state.populations
        if populations and populations.tally.count >= _FEWEST_POPULATIONS:
            found.doubts += _uneven(populations)
            if populations.died < populations.tally.count:
                found.curve = Curve.of(populations.schedule.thresholds, populations.tally)
                found.samples = populations.reservoir.rows
                return found
        runs = [run for run in state.runs if run.reached]
        thresholds = self.thresholds(state)
        found.curve = Curve.pooled([c.curve(thresholds) for c in runs], [c.cost for c in runs])
        states = state.best.states
        stride = math.ceil(len(states) / capacity(states.shape[1]))
        found.samples = walker_for(self.target).inputs(states[::stride])
        return found

    def _given_levels(self) -> list[float] | None:
        if self.settings.levels is None:
            return None
        if not isinstance(self.question, AtLevel):
            raise InputError("A quantile finds its own levels; leave Splitting's levels out.")
        levels = [self.target.sign * level for level in self.settings.levels]
        levels += [self.question.level] * (levels[-1:] != [self.question.level])
        if not (np.diff(levels) > 0).all():
            raise InputError(
                f"levels must {'rise' if self.target.above else 'fall'} strictly toward "
                f"{self.target.sign * self.question.level:g}, but are {self.settings.levels}."
            )
        return levels

    def thresholds(self, state: SplittingState) -> Floats:
        pilot = state.runs[0]
        scores = np.concatenate(
            [pilot.scores, *(part.points.scores for part in state.hidden_modes)]
        )
        return self.question.thresholds(pilot.levels[-1].level, scores)

    def _schedule(self, state: SplittingState, engine: Engine) -> Schedule | None:
        """Replication large enough for their number of levels, if enough of them are affordable."""
        best = state.best
        even = state.cost / self.unit_cost(best)  # the size with a variance of 1
        ample = max(1000 if self.target.cheap else 250, min(2 * even, _LARGEST))
        affordable = engine.remaining / self.unit_cost(best)
        size = self.settings.population or min(ample, max(affordable / _FIRST_ROUND, 2 * even, 200))
        thresholds = self.thresholds(state)
        schedule = self._shaped(
            Schedule.of(best.levels, thresholds, int(size), self.splitter.rarity)
        )
        return schedule if schedule.cost * _FEWEST_POPULATIONS <= engine.remaining else None

    def _shaped(self, schedule: Schedule) -> Schedule:
        return schedule

    def _populations(
        self, state: SplittingState, populations: Replication, engine: Engine
    ) -> Iterator[None]:
        while True:
            if populations.planned == populations.tally.count:
                self._record(state, populations, engine)
                # Fixing the whole round here keeps a resumed run on the same course.
                affordable = engine.remaining / populations.schedule.cost
                if not (more := int(min(self._next_round(state, populations, engine), affordable))):
                    return
                populations.planned += more
            yield from populations.run(self.target, engine.scope(2))
            if populations.tally.count < populations.planned:
                self._record(state, populations, engine)
                return

    def _next_round(self, state: SplittingState, populations: Replication, engine: Engine) -> int:
        count, error = populations.tally.count, self.error(state)
        if not count:
            return _FIRST_ROUND
        if count < 8 * _FIRST_ROUND and (_uneven(populations) or error == math.inf):
            return count
        hopeless = error == math.inf or (engine.goal.rel_error and _uneven(populations))
        return 0 if hopeless else next_round(count, error, engine.goal)

    def _record(self, state: SplittingState, populations: Replication, engine: Engine) -> None:
        tally, last = populations.tally, len(populations.schedule.stages) - 1
        if state.history[-1].evaluations < engine.evaluations and tally.count:
            estimate = (
                populations.schedule.thresholds[last],
                tally.log_mean[last],
                self.error(state),
            )
            state.history.append(
                Row("populations", engine.evaluations, tally.count, *map(float, estimate))
            )

    def _plain(self, state: SplittingState, engine: Engine) -> Iterator[None]:
        state.plain = state.plain or MonteCarloState()
        yield from MonteCarlo(self.target, self.question).run(state.plain, engine.scope(3))

    def _stuck(self, pilot: SplittingRun) -> list[str]:
        worst = max(pilot.levels, key=lambda level: level.stuck)
        return [chains_do_not_move(self.target, worst.stage.floor)] if worst.stuck > STUCK else []


def _uneven(populations: Replication) -> list[str]:
    """Doubts about populations that are too small for their levels."""
    tally, last = populations.tally, len(populations.schedule.stages) - 1
    if not tally.count:
        return []
    remedy = "Use larger ones, with Splitting(population=...), or more moves."
    effective = tally.count / (1 + tally.relative_variance[last])
    if populations.died > tally.count / 2:
        return [f"{populations.died:,} of {tally.count:,} populations died out. {remedy}"]
    if effective < min(tally.count / 5, 30):
        return [
            f"A few populations dominate the estimate: {tally.count:,} of them weigh as much as "
            f"{effective:.0f} equal ones. {remedy}"
        ]
    return []
