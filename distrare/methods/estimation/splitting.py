"""Multilevel splitting in two stages.

A pilot finds the levels and tunes the move. Independent populations then run on those levels:
each is unbiased, so their spread gives an honest error. A budget too small for that goes to one
more run, and the error comes from the samples' genealogy. Where the score does not lead to the
event, the levels can be those of the inputs' spread instead.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms.splitting import Schedule, event_points
from distrare.arrays import Floats, log_sum
from distrare.diagnostics.codes import diagnostic
from distrare.diagnostics.estimates import hidden_modes, poor_mixing
from distrare.errors import InputError
from distrare.methods.estimation.estimator import Finder, TailSource
from distrare.methods.estimation.importance import SamplingState
from distrare.methods.estimation.monte_carlo import MonteCarlo, MonteCarloState
from distrare.methods.estimation.questions import AtLevel, Findings, Row
from distrare.methods.estimation.replication import Replicated, Replication
from distrare.methods.estimation.splitting_run import Driver, SplittingRun
from distrare.methods.estimation.splitting_state import SplittingState
from distrare.methods.estimation.widening import Route, Widening, negligible
from distrare.methods.fallback import may_give_way
from distrare.methods.protocol import Engine
from distrare.methods.settings import HolmesDiaconisRoss, Splitting
from distrare.model.spread import Spread
from distrare.moves import walker_for
from distrare.moves.crank_nicolson import CrankNicolson
from distrare.stats.resampling import capacity
from distrare.stats.tails import Curve, Tally


@dataclass(frozen=True)
class SplittingEstimator(Finder[SplittingState]):
    """It turns to the inputs' spread only if it `spreads`."""

    settings: Splitting | HolmesDiaconisRoss = field(default_factory=Splitting)
    spreads: bool = False

    def __post_init__(self) -> None:
        self._given_levels()

    def _settings(self) -> dict[str, Any]:
        return self.settings._identity()

    @property
    def rarity(self) -> float:
        return self.settings.rarity or tuning.RARITY

    @property
    def is_black_box(self) -> bool:
        return type(walker_for(self.target)) is CrankNicolson

    def start(self) -> SplittingState:
        return SplittingState()

    def learn(self, state: SplittingState, engine: Engine) -> Iterator[None]:
        yield from self.pilot(state, engine, hasty=self.spreads)
        if not (state.spread or state.serves) and self.can_spread(state) and may_give_way(engine):
            state.spread = SplittingState()
        if state.spread:
            yield from self._wider.learn(state.spread, self._widened(engine))
        elif not state.pilot.reached:
            return
        elif len(state.pilot.levels) == 1 and self.question.ceiling is not None:
            state.plain = state.plain or MonteCarloState()
        elif state.populations is None:
            yield from self.finish_run(state, engine)
            state.populations = self._replication(state, engine)
            rough = self.error(state) > (engine.goal.rel_error or 0)
            if rough and not (state.populations or self.must_draw):
                if state.spent_budget != engine.goal.max_evaluations:
                    state.add_run(engine.budget.remaining)
                    state.spent_budget = engine.goal.max_evaluations
                yield from self.finish_run(state, engine)

    def source(self, state: SplittingState, engine: Engine) -> TailSource[Any] | None:
        if state.spread:
            return self._wider.source(state.spread, self._widened(engine))
        if state.plain:
            return MonteCarlo(self.target, self.question).source(state.plain, engine.scope(3))
        if not state.populations:
            return None
        return Replicated(
            state=state.populations,
            engine=engine.scope(2),
            first=tuning.FIRST_POPULATIONS,
            patience=tuning.POPULATION_PATIENCE,
            cost=self._cost(state.populations.schedule),
            history=state.history,
            target=self.target,
        )

    def search_of(self, state: SplittingState) -> SplittingState:
        return state

    def can_spread(self, state: SplittingState) -> bool:
        """A noisy score cannot be scored again, and a quantile has no one event to widen."""
        plain = self.is_black_box and not self.target.model.noisy
        return self.spreads and plain and state.found and self.question.ceiling is not None

    @property
    def _wider(self) -> "SplittingEstimator":
        target = Spread.of(self.question.ceiling or 0.0, self.target)
        question, settings = AtLevel(Spread.level), replace(self.settings, levels=None)
        return replace(self, target=target, question=question, settings=settings, spreads=False)

    def _widened(self, engine: Engine) -> Engine:
        return engine.scope(7, view=partial(Spread.of, self.question.ceiling or 0.0))

    def _narrowed(self, found: Findings, earlier: list[Row]) -> Findings:
        """Findings on the spread, in terms of the event itself."""
        level, (_, size, *error) = self.question.ceiling or 0.0, found.curve.rows[-1]
        found.curve = Curve.from_rows([level, size - Spread.log_share, *error])
        found.history = earlier + [
            replace(row, stage=f"{row.stage}, on the spread", level=math.nan)
            for row in found.history
        ]
        if found.samples is not None:
            found.samples = self.target.inputs.from_normal(found.samples[:, :-1])
        found.binomial = None
        return found

    def pilot(self, state: SplittingState, engine: Engine, hasty: bool = False) -> Iterator[None]:
        """Find the levels, and take the second route. A `hasty` pilot need only find the event."""
        least = tuning.LEAST_POPULATION if hasty else tuning.LEAST_PILOT
        wanted = self.question.ceiling
        if not state.runs:
            usual = engine.budget.allot(tuning.PILOT, self.target.cheap, least=least)
            state.runs = [SplittingRun(self.settings.population or usual, self._given_levels())]
        while True:
            pilot, scope = state.pilot, engine.scope(0, state.restarts)
            # The second route may get past a plateau far sooner than more retries would.
            second = hasty and wanted is not None and self.is_black_box
            if second:
                yield from self._advance(state, pilot, scope, "pilot", tuning.HASTY)
                yield from self.widen(state, engine)
            if not (second and state.widening.is_complete):
                patience = tuning.WARY if second and state.widening.modes else 1.0
                yield from self._advance(state, pilot, scope, "pilot", patience)
            # A quantile's last level is only as good as the pilot's estimate.
            growth = math.ceil(pilot.variance / tuning.FINE_PILOT)
            rough = wanted is None and pilot.reached and pilot.variance > tuning.ROUGH_PILOT
            cheap = engine.budget.affords(growth * pilot.cost, tuning.SECOND_PILOT_SHARE)
            if state.restarts or state.runs[1:] or state.populations or not (rough and cheap):
                break
            state.runs = [SplittingRun(min(growth * pilot.size, tuning.MOST_POPULATION))]
            state.restarts, state.widening = 1, Widening(rounds=state.widening.rounds)
        yield from self.widen(state, engine)

    def widen(self, state: SplittingState, engine: Engine) -> Iterator[None]:
        """Take the second route; and again for a finer error, or if a budget has grown."""
        pilot, found, level = state.pilot, state.widening, self.level(state)
        stopped = pilot.obstacle or pilot.retries
        wanted = state.may_hide if pilot.reached else stopped and level is not None
        arrived = pilot.reached and found.known is None
        finer = negligible(engine.goal) < found.negligible - 1
        due = arrived or finer or engine.budget.remaining > found.again
        roomy = engine.budget.affords(tuning.LEAST_ROUTE, tuning.WIDE_SHARE) or not pilot.reached
        if level is not None and wanted and self.is_black_box and (found.until or (due and roomy)):
            aim = self.question.aim(pilot.log_probability) if pilot.reached else -math.inf
            seen = (event_points(pilot), math.sqrt(pilot.variance)) if pilot.reached else ()
            route = Route(self.target, level, aim, *seen)
            yield from route.run(found, engine.scope(6))

    def level(self, state: SplittingState) -> float | None:
        """The last level, if the question or the pilot has said which it is."""
        return state.pilot.floor if state.pilot.reached else self.question.ceiling

    def finish_run(self, state: SplittingState, engine: Engine) -> Iterator[None]:
        """Take the latest run to its end."""
        return self._advance(state, state.runs[-1], engine.scope(1, len(state.runs)), "climb")

    def validation_cost(self, state: SplittingState, engine: Engine) -> float:
        """Evaluations for a run that finds any mode that matters, as far as is affordable."""
        unit, cheap = state.best.unit_cost, self.target.cheap
        if state.widening.hits >= tuning.FEW_SURVIVORS:
            wanted = max(unit * engine.budget.usual(tuning.SECOND_OPINION, cheap), state.pilot.cost)
            return engine.budget.portion(wanted, tuning.SECOND_OPINION.share)
        least = unit * tuning.VALIDATION.usual(cheap)
        most = max(2e6, state.cost / 0.4)
        if self.target.model.dimension <= 2:
            # In two dimensions a proposal's wide draws find any mode, so a smaller run will do.
            most = max(2e5, state.best.cost)
        wanted = min(max(least, state.cost / tuning.VALIDATION_VARIANCE), most)
        return engine.budget.portion(wanted, tuning.VALIDATION.share)

    def is_cramped(self, state: SplittingState, engine: Engine) -> bool:
        """Whether the budget allows a smaller validation run than even a slow score should have."""
        hit = state.widening.hits >= tuning.FEW_SURVIVORS
        stage = tuning.SECOND_OPINION if hit else tuning.VALIDATION
        cost = state.best.unit_cost * engine.budget.usual(stage, cheap=False)
        return not engine.budget.affords(cost, stage.share)

    def sampling(self, state: SplittingState) -> SamplingState:
        """The start of importance sampling at the last level, with both routes' rough estimate."""
        rows = [state.curve().rows[-1, 1:3]] if state.pilot.reached else []
        missed = state.missed(state.best if rows else state.pilot)
        logs, errors = np.transpose(
            [*rows, *((max(mode.log_probability, mode.bound - 30), mode.error) for mode in missed)]
        )
        rough = log_sum(logs)
        error = math.hypot(*np.exp(logs - rough) * errors)
        return SamplingState(self.thresholds(state), rough, error)

    def thresholds(self, state: SplittingState) -> Floats:
        level = self.level(state)
        assert level is not None
        mixed = state.widening.modes and self.question.ceiling is None
        return self.question.thresholds(
            level, (state.check(state.pilot) if mixed else state.pilot).scores
        )

    def findings(self, state: SplittingState) -> Findings:
        found = Findings("splitting", state.history)
        if not state.runs:
            return found
        if state.spread and (wide := self._wider.findings(state.spread)).reached:
            return self._narrowed(wide, state.history)
        pilot, populations = state.pilot, state.populations
        if not pilot.reached:
            found.curve, found.obstacle = pilot.curve(), pilot.obstacle
            if state.widening.hits and pilot.obstacle:
                # The chains missed a part, so only levels that plain draws pass give a bound.
                sure = found.curve.log_probability > math.log(10 / pilot.size)
                found.curve = Curve.from_rows(found.curve.rows[sure])
                if pilot.obstacle.code != "stuck-chains":
                    found.diagnostics.append(diagnostic("misleading-score"))
            if not pilot.levels and pilot.tried:
                found.binomial = [0, pilot.tried]
            return found
        if state.plain and state.plain.hits:
            plain = MonteCarlo(self.target, self.question).findings(state.plain)
            plain.method, plain.history = found.method, state.history + plain.history
            return plain
        found.reached, found.diagnostics = True, poor_mixing(self.target, pilot.levels)
        if populations and isinstance(self.settings, HolmesDiaconisRoss):
            found.method = "holmes-diaconis-ross"
        states, found.curve = state.best.states, state.curve(self.thresholds(state))
        if unmeasured := state.best.unmeasured:
            found.curve = found.curve.measured_up_to(len(pilot.levels) - unmeasured)
        found.sums = populations.sums if populations else None
        if populations and populations.count >= tuning.FEWEST_POPULATIONS:
            found.diagnostics += populations.uneven
            if populations.died < populations.count:
                found.curve = populations.curve()
                states = (
                    states if populations.reservoir.rows is None else populations.reservoir.rows
                )
        total = found.curve.at(pilot.levels[-1].threshold)[0]
        if state.widening.modes:
            error = np.clip(self.question.error(found.curve), 0.01, 1)
            tolerated = self.question.aim(total) + math.log(2 * error)
            missed = state.widening.missed(states, total)
            found.diagnostics += hidden_modes(missed, tolerated, self.target.inputs)
        stride = math.ceil(len(states) / capacity(states.shape[1]))
        found.samples = walker_for(self.target).inputs(states[::stride])
        return found

    def _advance(
        self,
        state: SplittingState,
        run: SplittingRun,
        engine: Engine,
        name: str,
        patience: float = 1.0,
    ) -> Iterator[None]:
        moves = self.settings.moves or walker_for(self.target).moves
        driver = Driver(run, self.target, self.question, self.rarity, moves, engine, patience)
        return driver.run(state.history, name)

    def _given_levels(self) -> list[float] | None:
        wanted, sign = self.question.ceiling, self.target.sign
        if self.settings.levels is None:
            return None
        if wanted is None:
            raise InputError("A quantile finds its own levels; leave Splitting's levels out.")
        levels = [sign * level for level in self.settings.levels]
        levels += [wanted] * (levels[-1:] != [wanted])
        if not (np.diff(levels) > 0).all():
            raise InputError(
                f"levels must {'rise' if self.target.above else 'fall'} strictly toward "
                f"{sign * wanted:g}, but are {self.settings.levels}."
            )
        return levels

    def _replication(self, state: SplittingState, engine: Engine) -> Replication | None:
        """Populations large enough for their number of levels, if enough of them are affordable."""
        best, budget, even = state.best, engine.budget, state.even_size
        ample = max(tuning.POPULATION.usual(self.target.cheap), min(even, tuning.MOST_POPULATION))
        share = 1 / tuning.FIRST_POPULATIONS
        least = tuning.LEAST_POPULATION if self.must_draw else max(even, 200)
        size = self.settings.population or budget.affordable(ample, best.unit_cost, share, least)
        schedule = Schedule.of(best.levels, self.thresholds(state), size, self.rarity)
        if isinstance(self.settings, HolmesDiaconisRoss):
            schedule = schedule.single_chains()
        # A functional with no other source gets a rough answer from as few as give an error.
        fewest = 2 if self.must_draw and not self.spreads else tuning.FEWEST_POPULATIONS
        if not budget.affords(self._cost(schedule) * fewest):
            return None
        freedom = min(best.levels[-1].degrees_of_freedom, tuning.FIRST_POPULATIONS)
        empty, expected = Tally.empty(len(schedule.thresholds)), state.cost / schedule.cost
        return Replication(schedule, empty, expected=(expected, freedom))

    def _cost(self, schedule: Schedule) -> int:
        """Another functional may have to score the last survivors again."""
        return schedule.cost + self.must_draw * schedule.stages[-1].size
