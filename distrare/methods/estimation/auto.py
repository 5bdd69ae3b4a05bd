"""The automatic method: splitting first, then whichever method its samples show to be cheaper.

A proposal is fitted to the pilot's samples from the event and to a trial of its own draws. An
independent run validation it. If that run shows a part of the event that the proposal misses, its
samples join the fit and a fresh run validation again, so a judge never sees its own samples fitted.

A method's cost is its squared relative error times the evaluations that it took.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from distrare.algorithms.importance import sampler_for
from distrare.errors import InputError
from distrare.families.points import Points
from distrare.methods.estimation.adaptive import AdaptiveSampling
from distrare.methods.estimation.estimator import Estimator
from distrare.methods.estimation.findings import Findings
from distrare.methods.estimation.importance import (
    Importance,
    ImportanceSampler,
    Phase,
    heed_contradiction,
)
from distrare.methods.estimation.splitting import SplittingEstimator, SplittingState
from distrare.methods.estimation.splitting_run import SMALLEST, SplittingRun
from distrare.methods.protocol import Engine
from distrare.stats.reservoir import systematic

_MOST_JUDGES = 3
_MOST_TRIALS = 4
_SMALLEST_JUDGE = 80
_GOOD_ENOUGH = 10  # a relative variance that needs no second trial
_HARDLY_BETTER = 3  # and one that no further fit would improve
_REFIT_GAIN = 3  # the most that fitting to a trial is trusted to lower its variance
_ADVANTAGE = 3  # predicted variances run low, so importance sampling must win clearly


@dataclass
class AutoState:
    """`fitted` counts the runs that are in the `pool`, and `trials` the trials since.

    `searches` counts the searches for hidden_modes that the choice knows of.
    """

    splitting: SplittingState = field(default_factory=SplittingState)
    importance: Importance | None = None
    pool: Points | None = None
    adaptive: AdaptiveSampling | None = None
    fitted: int = 1
    trials: int = 0
    searches: int = 0
    choice: str | None = None
    family: str | None = None
    reason: str = "the budget ran out before methods could be compared"


class Automatic(Estimator[AutoState]):
    def _settings(self) -> dict[str, Any]:
        return {"method": "auto"}

    @property
    def splitting(self) -> SplittingEstimator:
        return SplittingEstimator(self.target, self.question)

    def sampling(self, family: str | None = None) -> ImportanceSampler:
        return ImportanceSampler(self.target, self.question, sampler_for(self.target, family))

    @property
    def natural(self) -> bool:
        """Whether the inputs' natural family is a second candidate beside the mixture."""
        try:
            return self.target.model.family is None and bool(self.sampling("natural"))
        except InputError:
            return False

    def start(self) -> AutoState:
        return AutoState()

    def run(self, state: AutoState, engine: Engine) -> Iterator[None]:
        if self.splitting.is_black_box:
            yield from self.splitting.pilot(state.splitting, engine.scope(0), SMALLEST)
            if state.searches < state.splitting.searches:
                state.searches = state.splitting.searches
                if state.splitting.hidden_modes and (state.choice or state.pool):
                    _reopen(state)  # a larger budget has shown parts that the choice did not know
            yield from self._choose_leanly(state, engine)
        yield from self.choose(state, engine)
        if state.choice == "cross-entropy":
            assert state.importance is not None
            sampling = self.sampling(state.family)
            yield from sampling.run(state.importance, engine.scope(2), state.splitting.history)
            if engine.remaining > engine.evaluations and self._failed(state):
                state.choice = "splitting"
                state.reason = "importance sampling was tried, and its weights were unsound"
        if state.choice == "splitting":
            yield from self.splitting.run(state.splitting, engine.scope(0))

    def choose(self, state: AutoState, engine: Engine) -> Iterator[None]:
        """After a black box's pilot, gather evidence until `state.choice` is made, if it arrived.

        For ``"cross-entropy"``, the proposal is that of the last phase of `state.importance`, and
        of `state.family`: a mixture where that is None and the model has no family of its own.
        """
        if state.choice:
            return
        if not self.splitting.is_black_box:
            own = "the model has a move of its own"
            state.reason = own if self.target.model.move else "the inputs are a finite space"
            state.choice = "splitting"
            return
        runs = state.splitting
        pilot = runs.runs[0]
        if not pilot.reached:
            state.reason = "the pilot did not reach the level"
        elif _is_common(pilot):
            state.choice, state.reason = "splitting", "the event is not rare"
        while pilot.reached and not state.choice:
            if len(runs.runs) == state.fitted:
                self.splitting.add_run(runs, self.splitting.validation_cost(runs, engine))
            yield from self.splitting.finish_run(runs, engine.scope(0))
            validated = len(runs.runs) > state.fitted and runs.runs[-1].reached
            if not validated or engine.remaining < 200:
                state.choice, state.reason = "splitting", "the budget is too small to try others"
            else:
                self._attempt(state, engine)
            yield

    def findings(self, state: AutoState) -> Findings:
        found = self.splitting.unchecked(state.splitting)
        if state.choice == "cross-entropy" and state.importance:
            found = self.sampling().complete(found, state.importance)
        found = self.splitting.checked(state.splitting, found)
        if found.method == "splitting" and found.reached and not found.doubts:
            heed_contradiction(found)
        found.details["reason"] = state.reason
        return found

    def _choose_leanly(self, state: AutoState, engine: Engine) -> Iterator[None]:
        """Choose without a judge if none is affordable; think again when a larger budget comes."""
        runs, sampling = state.splitting, self.sampling()
        pilot = runs.runs[0]
        if not pilot.reached or _is_common(pilot):
            return
        size = self.splitting.validation_cost(runs, engine) / self.splitting.unit_cost(pilot)
        if size >= _SMALLEST_JUDGE:
            if state.adaptive:
                _reopen(state)
            return
        if state.choice or len(runs.runs) > 1:
            return
        if not state.adaptive:
            check = sampling.points(pilot, runs.hidden_modes)
            state.adaptive = AdaptiveSampling(self.splitting.importance(runs), check, check)
        yield from state.adaptive.run(sampling, engine.scope(3), runs.history)
        state.importance = state.adaptive.adopt(sampling)
        state.choice = "cross-entropy" if state.importance else "splitting"
        state.reason = "the budget is too small to compare methods"
        yield

    def _failed(self, state: AutoState) -> bool:
        found = self.findings(state)
        return bool(found.doubts) or self.question.error(found.curve) > 0.5

    def _attempt(self, state: AutoState, engine: Engine) -> None:
        """One step: try a proposal on a few draws, or pass judgement on what the trials taught."""
        sampling, runs = self.sampling(), state.splitting
        check = sampling.points(runs.runs[-1])
        pool = state.pool or sampling.points(runs.runs[0], runs.hidden_modes)
        importance = state.importance or self.splitting.importance(runs)
        phase = sampling.phase(importance, sampling.sampler.fit(pool), check)
        promising = _GOOD_ENOUGH < phase.predicted(importance.log_probability) < 30 * runs.cost
        if state.trials < (_MOST_TRIALS if importance.surprising else 1 + promising):
            count = int(min(self._trial_size, engine.remaining / 8))
            drawn = sampling.trial(importance, phase, count, engine.scope(1, state.fitted))
            if importance.surprising:  # the next trial goes where these few draws were
                drawn = drawn.worth_at_least(float(pool.weights.sum()) / 2)
            state.pool = pool + drawn
            state.importance, state.trials = importance, state.trials + 1
            runs.history.append(sampling.row(importance, engine, "trial"))
        else:
            self._judge(state, importance, phase, pool, check, engine)

    def _judge(
        self,
        state: AutoState,
        importance: Importance,
        phase: Phase,
        pool: Points,
        check: Points,
        engine: Engine,
    ) -> None:
        log_probability, cost = importance.log_probability, state.splitting.cost
        draws = min(engine.remaining, cost / (engine.goal.rel_error or 0.01) ** 2 / _ADVANTAGE)

        def predicted(candidate: Phase) -> float:
            return candidate.predicted(log_probability)

        def wins(candidate: Phase) -> bool:
            error = math.sqrt(predicted(candidate) / draws)
            covered = candidate.unseen(log_probability, draws) <= error / 2
            return covered and predicted(candidate) < min(cost / _ADVANTAGE, engine.remaining / 20)

        # A prediction is only as good as the rough probability, so a poor trial also counts.
        tried = float(importance.phases[-1].tally.relative_variance[0]) / _REFIT_GAIN
        if tried == math.inf:  # it never met the event, and says nothing of the refitted proposal
            tried = 0.0
        family, expected, seen = None, max(predicted(phase), tried), check
        if self.natural and expected > _GOOD_ENOUGH:
            # A mixture has defensive parts and this family has none. So it must also cover what
            # they have found, and must win clearly.
            afield = check + pool[systematic(pool.weights, len(check), engine.rng(state.fitted))]
            tilted = self._fitted("natural", importance, pool, afield)
            if predicted(tilted) < expected / _ADVANTAGE and wins(tilted):
                family, phase, seen = "natural", tilted, afield
        wider = phase
        if predicted(phase) > _GOOD_ENOUGH or not wins(phase):
            wider = self._fitted(family, importance, pool + check, seen)
        reason = _compared(predicted(phase), cost)
        if wins(phase):
            phase = min(wider, phase, key=predicted)
            if max(predicted(phase), tried) > _HARDLY_BETTER:
                # Its draws go where the runs' related samples did not, so learn once more.
                count = self._last_trial_size(predicted(phase), engine.remaining)
                sampling, scope = self.sampling(family), engine.scope(1, state.fitted)
                drawn = sampling.trial(importance, phase, count, scope)
                state.splitting.history.append(sampling.row(importance, engine, "trial"))
                phase = self._fitted(family, importance, pool + check, seen, drawn)
            importance.phases.append(phase)
            state.choice, state.family, state.pool = "cross-entropy", family, None
        elif wins(wider) and state.fitted < _MOST_JUDGES:
            state.pool, state.importance = pool + check, None
        else:
            state.choice, state.pool, state.importance = "splitting", None, None
            if predicted(phase) * _ADVANTAGE < cost:
                reason = "importance sampling would not cover the event within the budget"
        state.reason, state.trials, state.fitted = reason, 0, state.fitted + 1

    @property
    def _trial_size(self) -> int:
        return 2000 if self.target.cheap else 500

    def _last_trial_size(self, variance: float, remaining: float) -> int:
        """Larger where its draws count for little, as far as the budget does not feel it."""
        wanted = min(100 * variance, 8 * self._trial_size, remaining / 10)
        return int(min(max(2 * self._trial_size, wanted), remaining / 4))

    def _fitted(
        self,
        family: str | None,
        importance: Importance,
        pool: Points,
        check: Points,
        drawn: Points | None = None,
    ) -> Phase:
        """`pool` and `check` are as the default family has them, and `drawn` as this one does."""
        sampling = self.sampling(family)
        if family:
            pool, check = sampling.own(pool), sampling.own(check)
        proposal = sampling.sampler.fit(pool + drawn if drawn else pool)
        return sampling.phase(importance, proposal, check)


def _reopen(state: AutoState) -> None:
    state.adaptive = state.importance = state.pool = state.choice = state.family = None
    state.fitted, state.trials = len(state.splitting.runs), 0


def _is_common(pilot: SplittingRun) -> bool:
    return len(pilot.levels) == 1 and pilot.levels[0].fraction > 0.02


def _compared(sampling: float, splitting: float) -> str:
    ratio = sampling / max(splitting, 1e-300)
    times = float(f"{max(ratio, 1 / ratio):.2g}")
    shown = f"{times:,.0f}" if 10 <= times < 1e9 else f"{times:g}"
    if ratio * _ADVANTAGE < 1:
        return f"importance sampling was predicted to be {shown} times cheaper than splitting"
    if ratio < _ADVANTAGE:
        return "importance sampling was not predicted to be clearly cheaper"
    return f"importance sampling was predicted to cost {shown} times as much"
