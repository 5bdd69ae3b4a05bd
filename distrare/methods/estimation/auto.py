"""The automatic method: splitting first, then whichever method its samples show to be cheaper."""

from collections.abc import Iterator

from distrare import tuning
from distrare.diagnostics.codes import diagnostic, doubts
from distrare.diagnostics.estimates import contradiction
from distrare.methods.estimation.choice import AutoState, Chooser
from distrare.methods.estimation.estimator import Estimator
from distrare.methods.estimation.questions import Findings
from distrare.methods.protocol import Engine


class Automatic(Estimator[AutoState]):
    name = "auto"

    @property
    def chooser(self) -> Chooser:
        return Chooser(self.target, self.question)

    def start(self) -> AutoState:
        return AutoState()

    def run(self, state: AutoState, engine: Engine) -> Iterator[None]:
        runs, chooser = state.splitting, self.chooser
        while True:
            if chooser.splitting.is_black_box:
                yield from chooser.splitting.pilot(runs, engine.scope(0), hasty=True)
                if runs.found and runs.is_rare:
                    yield from chooser.reconsider(state, engine)
            elif not state.choice:
                yield from chooser.splitting.pilot(runs, engine.scope(0))
            yield from chooser.choose(state, engine)
            if not (state.choice == "cross-entropy" and (drawn := state.importance)):
                break
            if state.cramped and state.has_outgrown(engine.budget.remaining):
                state.room = engine.budget.remaining
                if runs.runs[-1].reached and (state.is_unchecked or self._failed(state)):
                    state.reopen(validate=True)
                    continue
            sampling, scope = chooser.sampling(state.family), engine.scope(2, state.attempts)
            wary = sampling.sampler.standard and state.pauses < tuning.MOST_PAUSES
            yield from sampling.run(drawn, scope, runs.history, wary)
            if not (wary and len(outliers := drawn.outliers)):
                break
            # They may mark a part that both routes missed. A new part means a new sample.
            if engine.budget.affords(engine.evaluations):
                runs.widening.follow(outliers[:, 2:], outliers[:, 1], engine)
            state.pauses, drawn.heaviest = state.pauses + 1, None
            yield
        may_change = state.choice == "cross-entropy" and engine.budget.affords(engine.evaluations)
        if may_change and chooser.splitting_serves(runs) and self._failed(state):
            state.choice = "splitting"
            state.reason = "importance sampling was tried, and its weights were unsound"
        if state.choice == "splitting":
            yield from chooser.splitting.run(runs, engine.scope(0))

    def findings(self, state: AutoState) -> Findings:
        chooser = self.chooser
        found = chooser.splitting.findings(state.splitting)
        if state.choice == "cross-entropy":
            found = chooser.sampling().complete(found, state.importance)
        rare = found.reached and chooser.splitting.is_black_box and state.splitting.may_hide
        thorough = state.splitting.widening.is_thorough(self.target.cheap)
        if rare and (state.is_unchecked or not thorough):
            found.diagnostics.append(diagnostic("unexplored"))
        if found.reached:
            found.diagnostics += chooser.splitting.failing(state.splitting, found.curve)
        tried = [row for row in found.history if row.stage in ("trial", "importance sampling")]
        split = found.reached and found.method == "splitting"
        if tried and split and not doubts(found.diagnostics):
            row = tried[-1]
            sampled, is_trial = (row.log_probability, row.relative_error), row.stage == "trial"
            found.diagnostics += contradiction(found.curve.at(row.level), sampled, is_trial)
        found.details["reason"] = state.reason
        return found

    def _failed(self, state: AutoState) -> bool:
        found = self.findings(state)
        rough = self.question.error(found.curve) > tuning.ROUGH_ERROR
        return rough or bool(doubts(found.diagnostics))
