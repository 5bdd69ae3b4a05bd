"""Probabilities and quantiles of a slow score: learn, freeze and audit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from distrare import tuning
from distrare.algorithms.widening import Chains
from distrare.diagnostics.codes import diagnostic
from distrare.methods.budget import shortfall
from distrare.methods.estimation.choice import AutoState
from distrare.methods.estimation.estimator import Estimator
from distrare.methods.estimation.questions import Findings, Row
from distrare.methods.fallback import Handed
from distrare.methods.protocol import Engine
from distrare.methods.surrogate.audits import Audit, audit_size, tolerated_misclassification
from distrare.methods.surrogate.fits import Fitter
from distrare.methods.surrogate.learner import BASE, Learner
from distrare.methods.surrogate.reuse import Reused, inherited
from distrare.methods.surrogate.subject import Subject, is_large
from distrare.methods.surrogate.training import Stop, Training


@dataclass
class SurrogateState:
    """It learns `until` it has so many calls. `spent` counts its own."""

    phase: Literal["starting", "learning", "auditing"] = "starting"
    training: Training = field(default_factory=Training)
    until: float = 0.0
    audit: Audit | None = None
    spent: int = 0
    misfit: str | None = None
    history: list[Row] = field(default_factory=list)


@dataclass(frozen=True)
class SurrogateEstimator(Estimator[SurrogateState]):
    """An `Attempt`."""

    batch: int | None = None
    reuse: Reused | None = None

    @property
    def learner(self) -> Learner:
        return Learner(Fitter(Subject(), self.question), self.target, self.batch)

    @property
    def least(self) -> int:
        return self.learner.least

    def start(self) -> SurrogateState:
        return SurrogateState()

    def run(self, state: SurrogateState, engine: Engine) -> Iterator[None]:
        learner, budget, level = self.learner, engine.budget, self.question.ceiling
        if state.phase == "starting":
            data = inherited(Subject(), self.target, level, self.reuse, engine.scope(0))
            state.training, state.phase = learner.started(data, engine.scope(1)), "learning"
            state.until = state.training.count + budget.portion(
                learner.ample, tuning.LEARNING_SHARE
            )
            yield
        while budget.affords(1):
            before = engine.evaluations
            step = self._learn if state.phase == "learning" else self._audit
            if not (stage := step(state, state.training, engine)):
                return
            if calls := engine.evaluations - before:
                state.spent += calls
                state.history.append(self._row(state, stage, engine.evaluations, calls))
            yield

    def findings(self, state: SurrogateState) -> Findings:
        found, audit = Findings("surrogate", state.history), state.audit
        if audit and audit.count:
            found.curve, found.samples, found.reached = audit.reported(), audit.reservoir.rows, True
            found.diagnostics = self.learner.doubts(state.training, audit)
            found.details["audited calls"] = round(audit.mistakes.calls)
        elif state.misfit:
            found.obstacle = diagnostic("no-surrogate", cause=state.misfit)
        return found

    def can_answer(self, state: SurrogateState) -> bool:
        return state.training.has_event

    def handed(self, state: SurrogateState) -> Handed:
        return state.training.handed

    def hand_over(self, state: SurrogateState, then: AutoState) -> None:
        """The audit's hits join the first fit, and the others start the second route's chains."""
        fit, data = state.training.fit, state.training.data
        if fit and data and self.question.ceiling is not None:
            apart = ~np.isin(np.arange(len(data)), fit.steps)
            unexplained = np.isin(np.arange(len(data)), data.places(fit.unexplained))
            inside = data.scores >= fit.level
            hits = data[inside & unexplained] or data[inside & apart]
            z = hits.rows[:, : self.target.model.dimension].copy()
            then.splitting.widening.waiting = Chains.at(
                z, hits.scores, np.sqrt((z**2).mean(axis=1))
            )
            then.splitting.hints = state.audit.hits if state.audit else None

    def _learn(self, state: SurrogateState, known: Training, engine: Engine) -> str | None:
        """One round; or, where that would teach little, the start of an audit."""
        learner, budget, wanted = self.learner, engine.budget, self._wanted(engine)
        calls = min(max(audit_size(wanted), state.spent / 2), budget.remaining)
        spare = budget.remaining - tuning.ROUND  # the audit needs a round
        stop = Stop(tolerated_misclassification(wanted, calls), state.until, spare, wanted)
        if more := learner.step(known, stop, engine):
            state.training = more
            return "learning"
        if (known.has_event or learner.is_blind(known)) and state.misfit != learner.misfit(known):
            state.misfit = learner.misfit(known)
            return "learning"
        if not (known.fit and known.has_event):
            return None
        # A first audit stays small, since it may show that more learning pays.
        needed = tuning.MISCLASSIFIED_COST / 3 * (known.fit.misclassified / wanted) ** 2
        most = max(state.spent / 2, audit_size(max(wanted, tuning.MEASURE_ERROR)))
        if known.fit.saturated or known.suffices(wanted):  # unless it has allowed for noise
            needed = known.fit.cost / wanted**2
            most = max(most, needed)
        count = learner.rounded(min(max(audit_size(wanted), needed), most), budget.remaining)
        audit = learner.freeze(known.fit, engine.scope(4, known.steps))
        state.training, audit = learner.audit(known, audit, count, engine.scope(5))
        if not state.audit or self._cost(audit) < tuning.WORSE_AUDIT * self._cost(state.audit):
            state.audit = audit
        state.phase = "auditing"
        return "audit"

    def _audit(self, state: SurrogateState, known: Training, engine: Engine) -> str | None:
        """More calls for the audit; or back to learning, if that is the shorter way."""
        learner, audit, budget, goal = self.learner, state.audit, engine.budget, engine.goal
        assert audit is not None
        error, wanted = self.question.error(audit.curve()), self._wanted(engine)
        unseen = audit.fit.unvisited > tuning.UNVISITED and budget.affords(4 * tuning.ROUND)
        if goal.is_met(error) and error <= tuning.UNSOUND_AUDIT and not unseen:
            return None
        more: float = shortfall(audit.count, error, wanted)
        if clean := audit.count < audit_size(error):  # its error then falls as fast as it grows
            more = audit.count * (error / wanted - 1) * tuning.OVERSHOOT
        more = max(more, 1) if goal.rel_error else min(budget.remaining, 3 * state.spent)
        clean |= audit.baseline_error > 0.7 * audit.error  # no better fit would lower that
        clean |= audit.fit.saturated
        room = 0 if clean else min(known.count, learner.most - known.count)
        worth = tuning.RELEARN[bool(audit.fit.roughness)] * state.spent
        # Such an audit looks cheaper than it is, until it meets the mistakes far from the edge.
        outdone = audit.mistaken > audit.allowed and budget.affords(tuning.LEAST_TRIALS)
        poor = (outdone or self._cost(audit) > tuning.POOR_AUDIT) and more > audit.count
        if poor and is_large(self.target):  # sampling would cost far more than learning can
            worth = 0
        if audit.is_poor and known.fresh < known.count:
            known, room, worth = known.without_old_runs(), learner.ample, 0
        if unseen or (room > 0 and min(more, budget.remaining) > worth):
            state.training = learner.learn(known, [], BASE, engine.scope(1))
            state.phase = "learning"
            state.until = known.count + budget.portion(room, tuning.RELEARNING_SHARE)
            return "learning"
        if poor:
            if not state.misfit:
                state.misfit = "the audit found that the surrogate does not fit"
                return "audit"
            if not goal.limited and state.spent > tuning.AUDIT_PATIENCE:
                return None
        if audit.fit.roughness and goal.rel_error:  # its allowance for a heavy mistake falls faster
            more /= 2
        count = learner.rounded(min(more, 2 * audit.count), budget.remaining)
        state.training, state.audit = learner.audit(known, audit, count, engine.scope(5))
        return "audit"

    def _cost(self, audit: Audit) -> float:
        """Squared error times calls; and far more for an audit that may lack a part."""
        sound = audit.fit.unvisited <= tuning.UNVISITED and not audit.fit.unexplained
        cost = self.question.error(audit.curve()) ** 2 * audit.count
        return cost if sound else tuning.WORSE_AUDIT * cost

    def _wanted(self, engine: Engine) -> float:
        """The error to plan for. On a budget alone, it is that of a clean audit of a third."""
        if error := engine.goal.rel_error:
            return min(error, tuning.UNSOUND_AUDIT / 2)
        calls = engine.goal.max_evaluations
        return 3 * tuning.UNMET_MISTAKE / calls if calls else tuning.MEASURE_ERROR

    def _row(self, state: SurrogateState, stage: str, evaluations: int, calls: int) -> Row:
        fit, error = state.training.fit, math.nan
        level, size = (fit.level, fit.log_probability) if fit else (math.nan, math.nan)
        if stage == "audit" and state.audit:
            size, error = (curve := state.audit.curve()).at(level)[0], self.question.error(curve)
        return Row(stage, evaluations, calls, level, size, error)
