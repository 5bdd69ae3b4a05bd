"""Probabilities and quantiles of a slow score: learn, freeze, audit, and sample if that fails."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from distrare import tuning
from distrare.algorithms.widening import Chains
from distrare.diagnostics.codes import diagnostic
from distrare.methods.budget import shortfall
from distrare.methods.estimation.auto import Automatic
from distrare.methods.estimation.choice import AutoState
from distrare.methods.estimation.estimator import Estimator, EstimatorState
from distrare.methods.estimation.questions import Findings, Row
from distrare.methods.protocol import Engine
from distrare.methods.settings import Surrogate
from distrare.methods.surrogate.learner import (
    BASE,
    Audit,
    Knowledge,
    Learner,
    audit_size,
    in_place,
    tolerated_doubt,
)
from distrare.methods.surrogate.lessons import Teacher
from distrare.methods.surrogate.reuse import inherited
from distrare.methods.surrogate.subject import Subject
from distrare.model.target import PROBE_CALLS


@dataclass
class SurrogateState(EstimatorState):
    """It learns `until` it has so many calls, and then audits. `misfit` says why it gave up.

    `spent` counts its own calls. `sampling` is the automatic method's state.
    """

    knowledge: Knowledge | None = None
    until: float | None = None
    audit: Audit | None = None
    spent: int = 0
    misfit: str | None = None
    sampling: AutoState | None = None
    history: list[Row] = field(default_factory=list)


@dataclass(frozen=True)
class SurrogateEstimator(Estimator[Any]):
    """Without `settings` it is the automatic method, which may fall back on sampling.

    An earlier release's state is the automatic method's own.
    """

    settings: Surrogate | None = None
    reuse: pa.Table | None = None

    @property
    def learner(self) -> Learner:
        batch = self.settings.batch if self.settings else None
        return Learner(Teacher(Subject(), self.question), self.target, batch)

    @property
    def automatic(self) -> Automatic:
        return Automatic(self.target, self.question)

    def _settings(self) -> dict[str, Any]:
        return self.settings._identity() if self.settings else self.automatic._settings()

    def start(self) -> SurrogateState:
        return SurrogateState()

    def run(self, state: SurrogateState | AutoState, engine: Engine) -> Iterator[None]:
        if isinstance(state, AutoState):
            yield from self.automatic.run(state, engine)
            return
        known = len(self.reuse or ()) + len(engine.calls or ()) * (not state.knowledge)
        least = max(self.learner.least - known, tuning.ROUND + 2 * bool(self.reuse))
        if state.knowledge or engine.budget.affords(least):
            yield from self._emulate(state, engine.scope(8))
        if not self.settings and (not state.knowledge or self._gives_way(state, engine)):
            if state.sampling is None:
                state.sampling = self._taught(state)
            yield from self.automatic.run(state.sampling, engine)

    def findings(self, state: SurrogateState | AutoState) -> Findings:
        if isinstance(state, AutoState):
            return self.automatic.findings(state)
        found = self._audited(state)
        if state.sampling and (state.misfit or not state.knowledge):
            sampled = self.automatic.findings(state.sampling)
            if sampled.reached or not found.reached:
                found, sampled.history = sampled, state.history + sampled.history
                if state.misfit:
                    found.details["reason"] = f"{state.misfit}; {found.details['reason']}"
        if not (found.reached or state.knowledge):
            found.diagnostics.append(
                diagnostic("too-few-calls", least=self.learner.least + PROBE_CALLS)
            )
        return found

    def _audited(self, state: SurrogateState) -> Findings:
        found, audit = Findings("surrogate", state.history), state.audit
        if not self.settings:
            found.details["reason"] = "the score is slow"
        if not (audit and audit.count and state.knowledge):
            if state.misfit:
                found.obstacle = diagnostic("no-surrogate", cause=state.misfit)
            return found
        found.curve, found.samples, found.reached = audit.reported(), audit.reservoir.rows, True
        found.diagnostics = self.learner.doubts(state.knowledge, audit)
        found.details["audited calls"] = round(audit.mistakes.calls)
        return found

    def _emulate(self, state: SurrogateState, engine: Engine) -> Iterator[None]:
        learner, budget, level = self.learner, engine.budget, self.question.ceiling
        if state.knowledge is None:
            known = Knowledge(inherited(Subject(), self.target, level, self.reuse, engine.scope(0)))
            if known.count > learner.first:
                known.rounds = tuning.FEWEST_LESSONS
                known = learner.learn(known, [], BASE, engine.scope(1))
            room = budget.portion(learner.ample, tuning.LEARNING_SHARE)
            state.knowledge, state.until = known, known.count + room
            yield
        while budget.affords(1) and not self._gives_way(state, engine):
            before, step = engine.evaluations, self._audit if state.until is None else self._learn
            if not (stage := step(state, state.knowledge, engine)):
                return
            if calls := engine.evaluations - before:
                state.spent += calls
                state.history.append(self._row(state, stage, engine.evaluations, calls))
            yield

    def _learn(self, state: SurrogateState, known: Knowledge, engine: Engine) -> str | None:
        """One round; or, where that would teach little, the start of an audit."""
        learner, budget, wanted = self.learner, engine.budget, self._wanted(engine)
        lesson = known.lesson if known.has_event else None
        if not lesson and known.rounds >= learner.first_rounds + tuning.BLIND_LESSONS:
            state.misfit = "the surrogate found no way to the event"
            return "learning" if self._gives_way(state, engine) else None
        room = spare = budget.remaining - tuning.ROUND  # the audit needs a round
        if lesson and lesson.unvisited <= tuning.UNVISITED:
            room = min((state.until or 0) - known.count, spare)
        calls = min(max(audit_size(wanted), state.spent / 2), budget.remaining)
        if room >= tuning.ROUND / 2 and not known.is_taught(tolerated_doubt(wanted, calls)):
            most = min(max(room, learner.batch or tuning.ROUND), spare)
            plan = learner.plan(known, most, in_place, engine.scope(2))
            state.knowledge = learner.learn(known, plan, BASE, engine.scope(1))
            return "learning"
        if not lesson:
            return None
        if (traced := learner.trace(known, engine.scope(3))) is not known:
            state.knowledge = learner.study(traced, BASE, engine.scope(6))
            return "learning"
        state.misfit = learner.misfit(known)
        if self._gives_way(state, engine):
            return "learning"
        # A first audit stays small, since it may show that more learning pays.
        needed = max(audit_size(wanted), tuning.DOUBT_COST / 3 * (lesson.doubt / wanted) ** 2)
        most = max(state.spent / 2, audit_size(max(wanted, tuning.MEASURE_ERROR)))
        count = learner.rounded(min(needed, most), budget.remaining)
        audit = learner.freeze(lesson, engine.scope(4, known.steps))
        state.knowledge, audit = learner.audit(known, audit, count, engine.scope(5))
        if not state.audit or self._cost(audit) < tuning.WORSE_AUDIT * self._cost(state.audit):
            state.audit = audit
        state.until = None
        return "audit"

    def _audit(self, state: SurrogateState, known: Knowledge, engine: Engine) -> str | None:
        """More calls for the audit; or back to learning, if that is the shorter way."""
        learner, audit, budget, goal = self.learner, state.audit, engine.budget, engine.goal
        assert audit is not None
        error, wanted = self.question.error(audit.curve()), self._wanted(engine)
        unseen = audit.lesson.unvisited > tuning.UNVISITED and budget.affords(4 * tuning.ROUND)
        if goal.is_met(error) and error <= tuning.UNSOUND_AUDIT and not unseen:
            return None
        more: float = shortfall(audit.count, error, wanted)
        if clean := audit.count < audit_size(error):  # its error then falls as fast as it grows
            more = audit.count * (error / wanted - 1) * tuning.OVERSHOOT
        more = max(more, 1) if goal.rel_error else min(budget.remaining, 3 * state.spent)
        clean |= audit.baseline_error > 0.7 * audit.error  # no lesson would lower that
        room = 0 if clean else min(known.count, tuning.MOST_LEARNING - known.count)
        if unseen or (room > 0 and min(more, budget.remaining) > tuning.RELEARN * state.spent):
            state.knowledge = learner.learn(known, [], BASE, engine.scope(1))
            state.until = known.count + budget.portion(room, tuning.RELEARNING_SHARE)
            return "learning"
        # Such an audit looks cheaper than it is, until it meets the mistakes far from the edge.
        mistaken = audit.mistaken > tuning.MOST_MISTAKEN and not self.settings
        outdone = mistaken and budget.affords(tuning.LEAST_TRIALS)
        if (outdone or self._cost(audit) > tuning.POOR_AUDIT) and more > audit.count:
            state.misfit = state.misfit or "the audit found that the surrogate does not fit"
            if self._gives_way(state, engine):
                return "audit"
            if not goal.limited and state.spent > tuning.AUDIT_PATIENCE:
                return None
        count = learner.rounded(min(more, 2 * audit.count), budget.remaining)
        state.knowledge, state.audit = learner.audit(known, audit, count, engine.scope(5))
        return "audit"

    def _cost(self, audit: Audit) -> float:
        """Squared error times calls; and far more for an audit that may lack a part."""
        sound = audit.lesson.unvisited <= tuning.UNVISITED and not audit.lesson.unexplained
        cost = self.question.error(audit.curve()) ** 2 * audit.count
        return cost if sound else tuning.WORSE_AUDIT * cost

    def _wanted(self, engine: Engine) -> float:
        """The error to plan for. On a budget alone, it is that of a clean audit of a third."""
        if error := engine.goal.rel_error:
            return min(error, tuning.UNSOUND_AUDIT / 2)
        calls = engine.goal.max_evaluations
        return 3 * tuning.UNMET_MISTAKE / calls if calls else tuning.MEASURE_ERROR

    def _gives_way(self, state: SurrogateState, engine: Engine) -> bool:
        """Whether sampling takes over. It needs a budget that takes it to the event."""
        if self.settings or not (state.misfit and state.knowledge):
            return False
        roomy = state.sampling or engine.budget.affords(tuning.LEAST_SAMPLING)
        return bool(roomy or not state.knowledge.has_event)

    def _taught(self, state: SurrogateState) -> AutoState:
        """The audit's hits join the first fit, and the others start the second route's chains."""
        sampling, known = self.automatic.start(), state.knowledge or Knowledge()
        if known.lesson and known.data and self.question.ceiling is not None:
            hits = known.lesson.unexplained or known.data[known.data.scores >= known.lesson.level]
            z = hits.rows[:, : self.target.model.dimension].copy()
            widths = np.sqrt((z**2).mean(axis=1))
            sampling.splitting.widening.waiting = Chains.at(z, hits.scores, widths)
            sampling.splitting.taught = state.audit.hits if state.audit else None
        return sampling

    def _row(self, state: SurrogateState, stage: str, evaluations: int, calls: int) -> Row:
        lesson = state.knowledge and state.knowledge.lesson
        level, size = (lesson.level, lesson.log_probability) if lesson else (math.nan, math.nan)
        row = Row(stage, evaluations, calls, level, size, math.nan)
        if stage == "audit" and state.audit:
            curve = state.audit.curve()
            return replace(
                row, log_probability=curve.at(level)[0], relative_error=self.question.error(curve)
            )
        return row
