"""Multilevel splitting in two stages.

A pilot finds the levels and tunes the move. Independent populations then run on those levels:
each is unbiased, so their spread gives an honest error. A budget too small for that goes to one
more run, and the error comes from the samples' genealogy. Where the score does not lead to the
event, the levels can be those of the inputs' own law instead.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms.cooling import known_draws
from distrare.algorithms.splitting import Schedule
from distrare.arrays import Floats, log_sum
from distrare.diagnostics.codes import diagnostic
from distrare.diagnostics.estimates import hidden_modes, poor_mixing
from distrare.errors import InputError
from distrare.methods.estimation.cooled_populations import CooledPopulations, CooledReplication
from distrare.methods.estimation.estimator import Finder, TailSource
from distrare.methods.estimation.importance import SamplingState
from distrare.methods.estimation.monte_carlo import MonteCarlo, MonteCarloState
from distrare.methods.estimation.questions import AtLevel, Findings
from distrare.methods.estimation.replication import Replicated, Replication
from distrare.methods.estimation.splitting_run import Driver, SplittingRun
from distrare.methods.estimation.splitting_state import SplittingState
from distrare.methods.estimation.tempering import CooledPilot
from distrare.methods.estimation.widening import Route, Widening, negligible
from distrare.methods.fallback import may_give_way
from distrare.methods.protocol import Engine
from distrare.methods.settings import HolmesDiaconisRoss, Splitting
from distrare.model.target import Target
from distrare.model.tempered import Tempered
from distrare.moves import walker_for
from distrare.moves.crank_nicolson import CrankNicolson
from distrare.stats.resampling import capacity
from distrare.stats.tails import Curve, Tally


@dataclass(frozen=True)
class SplittingEstimator(Finder[SplittingState]):
    """Where the score is flat, it turns to the inputs' own levels if it `cools`.

    If it is `wary`, it takes the second route first, and also turns where that shows a missed part.
    """

    settings: Splitting | HolmesDiaconisRoss = field(default_factory=Splitting)
    cools: bool = True
    wary: bool = False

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

    @property
    def has_many_parts(self) -> bool:
        return len(self.target.parts) > tuning.MANY_INPUTS

    def start(self) -> SplittingState:
        return SplittingState()

    def learn(self, state: SplittingState, engine: Engine) -> Iterator[None]:
        yield from self.pilot(state, engine, hasty=self.wary)
        if self.wary and not state.serves and self.can_cool(state) and may_give_way(engine):
            yield from self.cool(state, engine)
        if not state.pilot.reached:
            return
        if len(state.pilot.levels) == 1 and self.question.ceiling is not None and not state.cooling:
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
        if state.plain:
            return MonteCarlo(self.target, self.question).source(state.plain, engine.scope(3))
        if not state.populations:
            return None
        kind: Callable[..., Replicated] = Replicated
        if state.cooling and state.tempering:
            plateau = state.tempering.plateau
            kind = partial(CooledPopulations, cooling=state.cooling, plateau=plateau)
        return kind(
            state=state.populations,
            engine=engine.scope(2),
            first=tuning.FIRST_POPULATIONS,
            patience=tuning.POPULATION_PATIENCE,
            growth=tuning.POPULATION_GROWTH if self.target.cheap else math.inf,
            cost=self._cost(state, state.populations.schedule),
            history=state.history,
            target=self.target,
        )

    def search_of(self, state: SplittingState) -> SplittingState:
        return state

    def can_cool(self, state: SplittingState) -> bool:
        """Once, for levels that are not given. A quantile needs a plateau to go on from."""
        free = self.settings.levels is None and isinstance(self.settings, Splitting)
        stuck = state.pilot.obstacle and state.pilot.obstacle.code == "flat-score"
        aimed = self.question.ceiling is not None or (stuck and math.isfinite(state.pilot.plateau))
        return bool(self.cools and free and aimed and self.is_black_box and not state.tempering)

    def cool(self, state: SplittingState, engine: Engine) -> Iterator[None]:
        pilot = CooledPilot(self.target, self.question, partial(self._advance, name="pilot"))
        return pilot.run(state, engine)

    def pilot(self, state: SplittingState, engine: Engine, hasty: bool = False) -> Iterator[None]:
        """Find the levels, and take the second route. A `hasty` pilot need only find the event."""
        least = tuning.LEAST_POPULATION if hasty else tuning.LEAST_PILOT
        wanted = self.question.ceiling
        if not state.runs:
            usual = engine.budget.allot(tuning.PILOT, self.target.cheap, least=least)
            state.runs = [SplittingRun(self.settings.population or usual, self._given_levels())]
        while True:
            if state.tempering:
                yield from self.cool(state, engine)
                if state.cooling or not state.tempering.ended:
                    break
            pilot, scope = state.pilot, engine.scope(0, state.restarts)
            # The second route, or the inputs' own levels, may get past a plateau far sooner than
            # more retries would. The route draws a normal for every part.
            second = hasty and wanted is not None and self.is_black_box
            direct = not hasty or self.has_many_parts
            if second or (wanted is not None and self.can_cool(state)):
                yield from self._advance(state, pilot, scope, "pilot", tuning.HASTY)
                if direct and pilot.is_flat and self.can_cool(state):
                    yield from self.cool(state, engine)
                    continue
            if second:
                yield from self.widen(state, engine)
            if not (second and state.widening.is_complete):
                patience = tuning.WARY if second and state.widening.modes else 1.0
                yield from self._advance(state, pilot, scope, "pilot", patience)
            if wanted is None and self.can_cool(state):
                yield from self.cool(state, engine)
                continue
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
        # After the inputs' own levels it is taken only if it has not been, and for few parts. A
        # system, which never ran on the score's levels, has its cut sets in its place.
        if state.cooling and state.tempering and not found.until:
            needless = found.draws or self.has_many_parts or not state.tempering.own
            if needless or not pilot.reached:
                return
        stopped = pilot.obstacle or pilot.retries
        wanted = state.may_hide if pilot.reached else stopped and level is not None
        arrived = pilot.reached and found.known is None
        finer = negligible(engine.goal) < found.negligible - 1
        due = arrived or finer or engine.budget.remaining > found.again
        roomy = engine.budget.affords(tuning.LEAST_ROUTE, tuning.WIDE_SHARE) or not pilot.reached
        if level is not None and wanted and self.is_black_box and (found.until or (due and roomy)):
            size = state.seen(pilot).log_probability if pilot.reached else None
            aim = -math.inf if size is None else self.question.aim(size)
            seen = (state.points(pilot), math.sqrt(pilot.variance)) if pilot.reached else ()
            route = Route(self.target, level, aim, *seen)
            yield from route.run(found, engine.scope(6))

    def level(self, state: SplittingState) -> float | None:
        """The last level, if the question or the pilot has said which it is."""
        return state.seen(state.pilot).floor if state.pilot.reached else self.question.ceiling

    def finish_run(self, state: SplittingState, engine: Engine) -> Iterator[None]:
        """Take the latest run to its end."""
        scope = engine.scope(8 if state.cooling else 1, len(state.runs))
        return self._advance(state, state.runs[-1], scope, "climb")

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
            level, (state.check(state.pilot) if mixed else state.seen(state.pilot)).scores
        )

    def findings(self, state: SplittingState) -> Findings:
        found = Findings("splitting", state.history)
        if not state.runs:
            return found
        if (own := state.tempering) and own.cooling and not state.pilot.reached:
            return self.findings(state.on_the_score)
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
        cooling, found.reached = state.cooling, True
        found.diagnostics = poor_mixing(self.target, pilot.levels) if not cooling else []
        if populations and isinstance(self.settings, HolmesDiaconisRoss):
            found.method = "holmes-diaconis-ross"
        states, found.curve = state.best.states, state.curve(self.thresholds(state))
        if unmeasured := state.best.unmeasured:
            levels = state.best.curve() if cooling else found.curve
            levels = levels.measured_up_to(len(pilot.levels) - unmeasured)
            errors = np.fmax(found.curve.relative_error, levels.relative_error[-1])
            found.curve = replace(found.curve, relative_error=errors) if cooling else levels
        found.sums = populations.sums if populations else None
        if populations and populations.count >= tuning.FEWEST_POPULATIONS:
            found.diagnostics += populations.uneven
            if populations.died < populations.count:
                found.curve = populations.curve()
                states = (
                    states if populations.reservoir.rows is None else populations.reservoir.rows
                )
        total = found.curve.at(state.seen(pilot).levels[-1].threshold)[0]
        if own and cooling:
            found.curve = found.curve.from_plateau(own.plateau)
        if state.widening.modes:
            error = np.clip(self.question.error(found.curve), 0.01, 1)
            tolerated = self.question.aim(total) + math.log(2 * error)
            z = cooling.normals(states, rng=np.random.default_rng(0)) if cooling else states
            missed = state.widening.missed(z, total)
            found.diagnostics += hidden_modes(missed, tolerated, self.target.inputs)
        stride = math.ceil(len(states) / capacity(self.target.model.dimension))
        found.samples = walker_for(self._climbed(state)).inputs(states[::stride])
        return found

    def _advance(
        self,
        state: SplittingState,
        run: SplittingRun,
        engine: Engine,
        name: str,
        patience: float = 1.0,
    ) -> Iterator[None]:
        target, question = self._climbed(state), self.question
        if state.cooling:
            name += ", on the inputs' levels"
            question, engine = AtLevel(1.0), engine.scope(view=partial(Tempered.of, state.cooling))
        moves = self.settings.moves or walker_for(target).moves
        driver = Driver(run, target, question, self.rarity, moves, engine, patience)
        return driver.run(state.history, name)

    def _climbed(self, state: SplittingState) -> Target:
        return Tempered.of(state.cooling, self.target) if state.cooling else self.target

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
        thresholds = self.thresholds(state)
        schedule = Schedule.of(
            best.levels, thresholds[: 0 if state.cooling else None], size, self.rarity
        )
        if isinstance(self.settings, HolmesDiaconisRoss):
            schedule = schedule.single_chains()
        # A functional with no other source gets a rough answer from as few as give an error.
        fewest = 2 if self.must_draw and not self.wary else tuning.FEWEST_POPULATIONS
        if not budget.affords(self._cost(state, schedule) * fewest):
            return None
        freedom = min(best.levels[-1].degrees_of_freedom, tuning.FIRST_POPULATIONS)
        empty, expected = Tally.empty(len(schedule.thresholds)), state.cost / schedule.cost
        if state.cooling and state.tempering:
            empty, prior = Tally.empty(len(thresholds)), (expected * state.tempering.rest, freedom)
            return CooledReplication(schedule, empty, expected=prior, thresholds=thresholds)
        return Replication(schedule, empty, expected=(expected, freedom))

    def _cost(self, state: SplittingState, schedule: Schedule) -> int:
        """Another functional may have to score the last survivors again."""
        known = known_draws(schedule, state.cooling) if state.cooling else 0
        return schedule.cost + known + self.must_draw * (schedule.stages[-1].size + known)
