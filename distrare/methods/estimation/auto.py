"""The automatic method: splitting first, then whichever method its samples show to be cheaper."""

from collections.abc import Iterator
from typing import Any

from distrare import tuning
from distrare.diagnostics.codes import Diagnostic, diagnostic, doubts
from distrare.diagnostics.estimates import contradiction, failing_score, lucky_noise
from distrare.methods.estimation.choice import AutoState, Chooser
from distrare.methods.estimation.estimator import Finder, TailSource
from distrare.methods.estimation.questions import Findings
from distrare.methods.estimation.splitting import SplittingEstimator
from distrare.methods.estimation.splitting_state import SplittingState
from distrare.methods.fallback import may_give_way
from distrare.methods.protocol import Engine


class Automatic(Finder[AutoState]):
    name = "auto"

    @property
    def splitting(self) -> SplittingEstimator:
        return SplittingEstimator(self.target, self.question, wary=True, must_draw=self.must_draw)

    @property
    def chooser(self) -> Chooser:
        return Chooser(self.target, self.splitting)

    def start(self) -> AutoState:
        return AutoState()

    def learn(self, state: AutoState, engine: Engine) -> Iterator[None]:
        runs, splitting = state.splitting, self.splitting
        while True:
            yield from splitting.pilot(runs, engine.scope(0), hasty=splitting.is_black_box)
            if splitting.is_black_box and runs.found and runs.is_rare:
                yield from self.chooser.reconsider(state, engine)
            if not state.chosen and self.needs_check(runs, engine):
                state.reopen()
                state.fitted = 1
                yield from splitting.cool(runs, engine.scope(0))
                continue
            yield from self.chooser.choose(state, engine)
            room = engine.budget.remaining
            if not (state.phase == "sampling" and state.cramped and state.has_outgrown(room)):
                break
            state.room = room
            if runs.runs[-1].reached and (state.is_unchecked or self._failed(state)):
                state.reopen(validate=True)
        if state.phase == "splitting":
            yield from splitting.learn(runs, engine.scope(0))

    def source(self, state: AutoState, engine: Engine) -> TailSource[Any] | None:
        if state.phase == "splitting":
            return self.splitting.source(state.splitting, engine.scope(0))
        if not (state.phase == "sampling" and state.importance):
            return None
        scope, history = engine.scope(2, state.attempts), state.splitting.history
        options = {"wary": self._is_wary(state), "replaceable": self._can_split(state)}
        return self.chooser.sampling(state.family).source(
            state.importance, scope, history, **options
        )

    def revise(self, state: AutoState, engine: Engine) -> bool:
        if not (state.phase == "sampling" and (drawn := state.importance)):
            return False
        if self._is_wary(state) and len(outliers := drawn.outliers):
            # They may mark a part that both routes missed. A new part means a new sample.
            if may_give_way(engine):
                state.splitting.widening.follow(outliers[:, 2:], outliers[:, 1], engine)
            state.pauses, drawn.heaviest = state.pauses + 1, None
            return True
        if not (self._can_split(state) and may_give_way(engine) and self._failed(state)):
            return False
        state.phase = "splitting"
        state.reason = "importance sampling was tried, and its weights were unsound"
        return True

    def caveats(self, state: AutoState, tail: tuple[float, float]) -> list[Diagnostic]:
        runs, splitting = state.splitting, self.splitting
        measured = runs.cooling and runs.pilot.reached
        thorough = (measured or runs.is_thorough(self.target.cheap)) and not (
            runs.may_hide and state.is_unchecked
        )
        unexplored = splitting.is_black_box and not thorough
        failing = failing_score(self.target, runs.widening.failure, tail)
        noise = lucky_noise(state.importance, self.target)
        return [diagnostic("unexplored")] * unexplored + failing + noise

    def search_of(self, state: AutoState) -> SplittingState:
        return state.splitting

    def findings(self, state: AutoState) -> Findings:
        runs, found = state.splitting, self.splitting.findings(state.splitting)
        # Until splitting on the inputs' levels has arrived, the estimate that it replaces is best.
        cooling = runs.tempering and not runs.tempering.ended
        if state.phase == "sampling" or (state.chosen and (cooling or not found.reached)):
            found = self.chooser.sampling().complete(found, state.importance)
        if found.reached:
            size = self.question.aim(float(found.curve.log_probability[-1]))
            found.diagnostics += self.caveats(state, (size, self.question.error(found.curve)))
        tried = [row for row in found.history if row.stage in ("trial", "importance sampling")]
        split = found.reached and found.method == "splitting"
        if tried and split and not doubts(found.diagnostics):
            row = tried[-1]
            sampled, is_trial = (row.log_probability, row.relative_error), row.stage == "trial"
            found.diagnostics += contradiction(found.curve.at(row.level), sampled, is_trial)
        found.details["reason"] = state.reason
        return found

    def needs_check(self, runs: SplittingState, engine: Engine) -> bool:
        """Whether only the second route has found the event, or nothing has.

        That looks for parts and does not measure what it has missed, as the inputs' own levels do.
        """
        ample = engine.budget.affords(tuning.LEAST_COOLING.usual(self.target.cheap))
        return ample and not runs.pilot.reached and self.splitting.can_cool(runs)

    def _is_wary(self, state: AutoState) -> bool:
        standard = self.chooser.sampling(state.family).sampler.standard
        return standard and state.pauses < tuning.MOST_PAUSES

    def _can_split(self, state: AutoState) -> bool:
        return state.splitting.serves or self.splitting.can_cool(state.splitting)

    def _failed(self, state: AutoState) -> bool:
        found = self.findings(state)
        rough = self.question.error(found.curve) > tuning.ROUGH_ERROR
        return rough or bool(doubts(found.diagnostics))
