"""The choice between splitting and importance sampling, on the evidence of a pilot's samples.

A proposal is fitted to the pilot's samples from the event and to a trial of its own draws. An
independent splitting run validates it. If that run shows a part of the event that the proposal
misses, its samples join the fit and a fresh run validates again.

A method's cost is its squared relative error times the evaluations that it took.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

from distrare import tuning
from distrare.algorithms.importance import (
    Arranging,
    IndependentFaults,
    Mixtures,
    Phase,
    Validation,
    sampler_for,
)
from distrare.errors import InputError
from distrare.families.natural import Natural
from distrare.families.points import Points
from distrare.methods.estimation.importance import ImportanceSampler, SamplingState
from distrare.methods.estimation.mode_search import search_for_modes
from distrare.methods.estimation.splitting import SplittingEstimator
from distrare.methods.estimation.splitting_state import SplittingState
from distrare.methods.protocol import Engine
from distrare.model.protocols import Family
from distrare.model.target import Target
from distrare.stats.resampling import systematic

_TOO_SMALL = "the budget is too small to compare methods"


@dataclass
class AutoState:
    """`fitted` counts the runs that are in the `pool`, and `trials` the trials since.

    `modes` is the version of the second route's that the choice knows of. It is `adaptive` if the
    budget had no room for a validation run, or splitting has not reached the event, and `cramped`
    if the budget cut the latest one short. `room` is what was then left of it.
    """

    splitting: SplittingState = field(default_factory=SplittingState)
    importance: SamplingState | None = None
    pool: Points | None = None
    adaptive: bool = False
    cramped: bool = False
    fitted: int = 1
    trials: int = 0
    modes: int = 0
    attempts: int = 0
    pauses: int = 0
    room: float = 0.0
    phase: Literal["choosing", "sampling", "splitting"] = "choosing"
    family: str | None = None
    reason: str = "the budget ran out before methods could be compared"

    @property
    def chosen(self) -> bool:
        return self.phase != "choosing"

    @property
    def is_unchecked(self) -> bool:
        """Whether the proposal may have narrowed to one part of the event, with nothing to show it.

        A tilt has no defensive part, and needs a validation run of full size. The second route
        stands in for that run only where it found the event by itself.
        """
        if self.family == "natural":
            return self.adaptive or self.cramped
        runs = self.splitting
        return self.adaptive and (runs.pilot.reached or not runs.widening.has_met_event)

    def has_outgrown(self, remaining: float) -> bool:
        """Whether far more is left of the budget than when the choice was made."""
        return self.chosen and self.room * tuning.OUTGROWN < remaining

    def reopen(self, validate: bool = False) -> None:
        """Choose again, now that there are new modes or a larger budget."""
        self.phase, self.importance, self.pool, self.family = "choosing", None, None, None
        runs = self.splitting.runs
        self.fitted = max(len(runs) - (not validate), 1)
        self.cramped = not validate and (self.cramped or (self.adaptive and len(runs) > 1))
        self.adaptive, self.trials, self.attempts = False, 0, self.attempts + 1


@dataclass(frozen=True)
class _Candidate:
    """A proposal, the samples it was fitted to and checked on, and the variance to stay under."""

    family: str | None
    sampling: ImportanceSampler
    phase: Phase
    pool: Points
    check: Points
    bar: float


@dataclass(frozen=True)
class Chooser:
    target: Target
    splitting: SplittingEstimator

    def sampling(self, family: str | Family | None = None) -> ImportanceSampler:
        sampler = None if self.splitting.is_black_box else Arranging.of(self.target)
        return ImportanceSampler(self.target, sampler or sampler_for(self.target, family))

    def choose(self, state: AutoState, engine: Engine) -> Iterator[None]:
        """After a black box's pilot, gather evidence until a choice is made, if it arrived.

        For sampling, the proposal is that of the last phase of `state.importance`, and
        of `state.family`: a mixture where that is None and the model has no family of its own.
        """
        runs = state.splitting
        if state.chosen:
            return
        if not (self.splitting.is_black_box or self._is_worth_a_tilt(runs, engine)):
            own = "the model has a move of its own"
            state.reason = own if self.target.model.move else "the inputs are a finite space"
            state.phase = "splitting"
        elif not runs.found:
            state.reason = "the pilot did not reach the level"
            return
        elif not runs.is_rare:
            state.phase, state.reason = "splitting", "the event is not rare"
        elif runs.cooling and (
            self.splitting.has_many_parts or self.splitting.question.ceiling is None
        ):
            state.phase, state.reason = "splitting", "the score is flat"
        while not state.chosen:
            if runs.pilot.reached:
                if len(runs.runs) == state.fitted:
                    state.cramped = self.splitting.is_cramped(runs, engine)
                    state.room = engine.budget.remaining
                    runs.add_run(self.splitting.validation_cost(runs, engine))
                yield from self.splitting.finish_run(runs, engine.scope(0))
            latest = runs.runs[-1]
            validated = latest.obstacle or (runs.runs[state.fitted :] and latest.reached)
            if (validated or not runs.serves) and engine.budget.affords(200):
                self._attempt(state, engine)
            else:
                state.phase, state.reason = "splitting", "the budget is too small to try others"
            yield

    def _is_worth_a_tilt(self, runs: SplittingState, engine: Engine) -> bool:
        """Whether splitting a finite space would take so long that a proposal should be tried."""
        if not (runs.runs and runs.pilot.reached and Arranging.of(self.target)):
            return False
        work = runs.pilot.variance * runs.pilot.cost / (engine.goal.rel_error or 1e-3) ** 2
        begun = bool(runs.runs[1:])
        return begun or min(work, engine.budget.remaining) > tuning.LONG_SPLITTING

    def _rival(self, runs: SplittingState) -> float:
        """The cost of splitting, which is endless where it does not serve."""
        return runs.cost if runs.serves else math.inf

    def reconsider(self, state: AutoState, engine: Engine) -> Iterator[None]:
        """Choose again if a larger budget has brought modes or room; with no room, adaptively."""
        runs, budget = state.splitting, engine.budget
        roomy = budget.affords(tuning.LEAST_TRIALS)
        if runs.pilot.reached:
            size = self.splitting.validation_cost(runs, engine) / runs.pilot.unit_cost
            roomy = size >= tuning.LEAST_VALIDATION
        grown = state.adaptive and state.has_outgrown(budget.remaining)
        if state.modes < runs.widening.versions or (state.adaptive and roomy) or grown:
            state.reopen()
        state.modes = runs.widening.versions
        # Trials use up the room, which must not send a resumed run another way.
        begun = runs.runs[state.fitted :] or (state.pool and not state.adaptive)
        if not (roomy or state.chosen or begun):
            yield from self._adapt(state, engine.scope(3, state.attempts))

    def _so_far(self, state: AutoState) -> tuple[SamplingState, Points]:
        """The trials so far, and the samples that the next proposal is fitted to."""
        importance = state.importance or self.splitting.sampling(state.splitting)
        return importance, state.pool or self.sampling().own(state.splitting.pool())

    def _adapt(self, state: AutoState, engine: Engine) -> Iterator[None]:
        """Adaptive importance sampling: refit to its own draws, with no splitting run to check."""
        sampling, runs, budget = self.sampling(), state.splitting, engine.budget
        check, least = sampling.own(runs.check(runs.pilot)), tuning.LEAST_ADAPTIVE_TRIAL
        if not runs.widening.draws:
            # Sharp edges would hide from the trials what so few samples have missed.
            if isinstance(sampling.sampler, Mixtures):
                sampling = replace(sampling, sampler=replace(sampling.sampler, edges=False))
            informed = runs.hints or state.adaptive or state.attempts
            if runs.pilot.reached and not (informed or runs.cooling or self.target.model.noisy):
                runs.hints = search_for_modes(self.target, runs.pilot, engine.scope(9))
                state.adaptive = True
                yield
        state.adaptive, first = True, runs.pool().weights.sum()
        while True:
            importance, pool = self._so_far(state)
            trials, worth = len(importance.phases), pool.weights.sum() - first
            poor = trials == tuning.EXPLORING_TRIALS and worth < tuning.AMPLE_FIT
            if poor and self._tries_product(state, pool, engine.scope(8)):
                yield
                if state.chosen:
                    return
                continue
            phase = sampling.fitted(importance, pool, check)
            ample = trials == tuning.ADAPTIVE_TRIALS or (
                trials >= tuning.EXPLORING_TRIALS and worth >= tuning.AMPLE_FIT
            )
            if ample or not budget.affords(3 * least):
                break
            count = budget.allot(tuning.ADAPTIVE_TRIAL, self.target.cheap, least=least)
            state.pool = pool + sampling.trial(importance, phase, count, engine, runs.history)
            state.importance = importance
            yield
        state.phase, state.importance, state.pool = "splitting", None, None
        state.room = budget.remaining
        # Splitting is the way out only if it covers the event, and another run is affordable.
        way_out = runs.serves and budget.affords(tuning.LEAST_POPULATION * runs.pilot.unit_cost)
        if worth >= tuning.USABLE_FIT or not way_out:
            importance.phases.append(phase)
            state.phase, state.importance = "sampling", importance
        state.reason = _TOO_SMALL
        yield

    def _tries_product(self, state: AutoState, pool: Points, engine: Engine) -> bool:
        """Whether a proposal with independent inputs promised far more than a mixture's trials.

        It then gets a trial, and is chosen if that keeps the promise.
        """
        importance, cheap = state.importance, self.target.cheap
        assert importance is not None
        count, rough = engine.budget.allot(tuning.ADAPTIVE_TRIAL, cheap), importance.log_probability
        tried = float(importance.phases[-1].tally.relative_variance[0])
        clear = min(tried / tuning.ADVANTAGE, count / tuning.USABLE_FIT)
        # Each offer has the variance that it must promise, and that its trial must keep.
        offers = [(self._natural(alike=True), tuning.HOPED_TILT, count / tuning.FEW_HITS)]
        if state.splitting.widening.has_met_event:  # or the others may narrow to one part unseen
            offers.insert(0, (self._products(), clear, clear))
        check, fits = pool[systematic(pool.weights, tuning.EVENT_POINTS, engine.rng())], []
        for samplers, promise, bar in offers:
            for name, other in samplers:
                own, seen = (other.sampler.own(points, self.target) for points in (pool, check))
                if (phase := other.fitted(importance, own, seen)).predicted(rough) < promise:
                    fits.append(_Candidate(name, other, phase, own, seen, bar))
        if not fits:
            return False
        best = min(fits, key=lambda fit: fit.phase.predicted(rough))
        drawn = best.sampling.trial(importance, best.phase, count, engine, state.splitting.history)
        if best.phase.tally.relative_variance[0] < best.bar:
            importance.phases.append(
                best.sampling.fitted(importance, best.pool + drawn, best.check)
            )
            state.phase, state.family, state.pool = "sampling", best.family, None
            state.room, state.reason = engine.budget.remaining, _TOO_SMALL
        return True

    def _attempt(self, state: AutoState, engine: Engine) -> None:
        """One step: try a proposal on a few draws, or decide on what the trials have hints."""
        sampling, runs = self.sampling(), state.splitting
        latest = runs.runs[-1] if runs.runs[-1].reached else runs.pilot
        check, (importance, pool) = sampling.own(runs.check(latest)), self._so_far(state)
        phase = sampling.fitted(importance, pool, check)
        variance = phase.predicted(importance.log_probability)
        promising = tuning.GOOD_VARIANCE < variance < 30 * self._rival(runs)
        if state.trials >= (tuning.MOST_TRIALS if importance.surprising else 1 + promising):
            self._decide(state, importance, phase, pool, check, engine)
            return
        count, scope = engine.budget.allot(tuning.TRIAL, self.target.cheap), engine.scope(1)
        drawn = sampling.trial(
            importance, phase, count, scope.scope(state.attempts, state.fitted), runs.history
        )
        if importance.surprising:  # the next trial goes where these few draws were
            drawn = drawn.worth_at_least(float(pool.weights.sum()) / 2)
        state.pool, state.importance, state.trials = pool + drawn, importance, state.trials + 1

    def _decide(
        self,
        state: AutoState,
        importance: SamplingState,
        phase: Phase,
        pool: Points,
        check: Points,
        engine: Engine,
    ) -> None:
        log_probability, cost = importance.log_probability, self._rival(state.splitting)
        bar, budget = cost / tuning.ADVANTAGE, engine.budget
        scope = engine.scope(1, state.attempts, state.fitted)
        sampling, family, history = self.sampling(), None, state.splitting.history
        draws = min(budget.remaining, bar / (engine.goal.rel_error or 0.01) ** 2)

        def predicted(candidate: Phase) -> float:
            return candidate.predicted(log_probability)

        def wins(candidate: Phase) -> bool:
            variance = predicted(candidate)
            many = min(draws, 1e4 * variance) if cost == math.inf else draws
            unseen = Validation(candidate.checks, 0.0, 0.0).unseen(log_probability, many)
            covered = unseen <= math.sqrt(variance / many) / 2
            return covered and variance < bar and budget.affords(20 * variance)

        # A prediction is only as good as the rough probability, so a poor trial also counts.
        tried = float(importance.phases[-1].tally.relative_variance[0]) / tuning.REFIT_GAIN
        if tried == math.inf:  # it never met the event, and says nothing of the refitted proposal
            tried = 0.0
        expected, both, seen = max(predicted(phase), tried), pool + check, check
        if expected > tuning.GOOD_VARIANCE:
            # A mixture has defensive parts and these have none. So they must also cover what
            # those have found.
            afield = check + pool[systematic(pool.weights, len(check), engine.rng(state.fitted))]
            parts = (pool, both, afield)
            for name, other in self._products():
                own = [other.sampler.own(points, self.target) for points in parts]
                tilted = other.fitted(importance, own[0], own[2])
                gain, faults = expected / predicted(tilted), name is None
                if gain > (tuning.ADVANTAGE if faults else 1) and wins(tilted):
                    family, sampling, phase, both, seen = name, other, tilted, own[1], own[2]
                    expected = predicted(tilted)
        reason, good = _compared(predicted(phase), cost), predicted(phase) <= tuning.GOOD_VARIANCE
        wider = phase if good and wins(phase) else sampling.fitted(importance, both, seen)
        if wins(phase) or cost == math.inf:
            phase = min(wider, phase, key=predicted)
            if max(predicted(phase), tried) > tuning.BEST_VARIANCE:
                # Splitting's samples are correlated, so independent draws improve the last fit.
                least, most = (budget.allot(size, self.target.cheap) for size in tuning.LAST_TRIAL)
                count = max(least, int(min(100 * predicted(phase), most)))
                drawn = sampling.trial(importance, phase, count, scope, history)
                refitted = sampling.fitted(importance, both + drawn, seen)
                spoilt = predicted(refitted) > tuning.REFIT_GAIN * max(predicted(phase), tried)
                phase = sampling.phase(importance, phase.proposal, seen.z) if spoilt else refitted
            importance.phases.append(phase)
            state.phase, state.family, state.pool = "sampling", family, None
        elif wins(wider) and state.fitted < tuning.MOST_VALIDATIONS:
            state.pool, state.importance = pool + check, None
        else:
            state.phase, state.pool, state.importance = "splitting", None, None
            if predicted(phase) < bar:
                reason = "importance sampling would not cover the event within the budget"
        state.reason, state.trials, state.fitted = reason, 0, state.fitted + 1

    def _products(self) -> Iterator[tuple[str | None, ImportanceSampler]]:
        """Proposals with independent inputs, as candidates beside the mixture."""
        if self.splitting.is_black_box and not self.target.model.family:
            for alike in (True, False):
                yield None, ImportanceSampler(self.target, IndependentFaults(alike))
        yield from self._natural(alike=False)

    def _natural(self, alike: bool) -> Iterator[tuple[str | None, ImportanceSampler]]:
        """The natural family of normal inputs is a shift, which a mixture includes."""
        inputs, plain = self.target.inputs, not self.target.model.family
        other = any(law and law.name != "norm" for law in inputs.by_law())
        if plain and other and self.splitting.is_black_box:
            with contextlib.suppress(InputError):
                yield "natural", self.sampling(Natural(inputs, alike))


def _compared(sampling: float, splitting: float) -> str:
    if splitting == math.inf:
        return "the score does not lead splitting to all of the event"
    ratio = sampling / max(splitting, 1e-300)
    times = float(f"{max(ratio, 1 / ratio):.2g}")
    shown = f"{times:,.0f}" if 10 <= times < 1e9 else f"{times:g}"
    if ratio * tuning.ADVANTAGE < 1:
        return f"importance sampling was predicted to be {shown} times cheaper than splitting"
    if ratio < tuning.ADVANTAGE:
        return "importance sampling was not predicted to be clearly cheaper"
    return f"importance sampling was predicted to cost {shown} times as much"
