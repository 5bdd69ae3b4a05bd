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
from distrare.methods.estimation.auto import Automatic, AutoState
from distrare.methods.estimation.estimator import Estimator, EstimatorState
from distrare.methods.estimation.questions import Findings, Row
from distrare.methods.protocol import Engine
from distrare.methods.settings import Surrogate
from distrare.methods.surrogate.learner import (
    Audit,
    Knowledge,
    Learner,
    audit_size,
    tolerated_doubt,
)
from distrare.methods.surrogate.lessons import Teacher
from distrare.methods.surrogate.reuse import inherited
from distrare.methods.surrogate.subject import Subject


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
            found.diagnostics.append(diagnostic("too-few-calls", least=self.learner.least + 3))
        return found

    def _audited(self, state: SurrogateState) -> Findings:
        found, audit = Findings("surrogate", state.history), state.audit
        if not (audit and audit.count and state.knowledge):
            if state.misfit:
                found.obstacle = diagnostic("no-surrogate", cause=state.misfit)
            return found
        found.curve, found.samples, found.reached = audit.curve(), audit.reservoir.rows, True
        found.diagnostics = self.learner.doubts(state.knowledge, audit)
        found.details["audited calls"] = audit.count
        return found

    def _emulate(self, state: SurrogateState, engine: Engine) -> Iterator[None]:
        learner, budget = self.learner, engine.budget
        if state.knowledge is None:
            data = inherited(
                Subject(), self.target, self.question.ceiling, self.reuse, engine.scope(0)
            )
            own = Knowledge(data, rounds=tuning.FEWEST_LESSONS * (len(data or ()) > learner.first))
            if own.rounds:
                own = learner.learn(own, [], np.empty(0), engine.scope(1))
            state.knowledge = own
            state.until = own.count + budget.portion(
                tuning.FIRST_LEARNING + 3 * learner.first, tuning.LEARNING_SHARE
            )
            yield
        while budget.affords(1) and not self._gives_way(state, engine):
            before = engine.evaluations
            stage = (
                self._learn(state, engine)
                if state.until is not None
                else self._audit(state, engine)
            )
            if not stage:
                return
            state.spent += engine.evaluations - before
            if engine.evaluations > before:
                state.history.append(
                    self._row(state, stage, engine.evaluations, engine.evaluations - before)
                )
            yield

    def _learn(self, state: SurrogateState, engine: Engine) -> str | None:
        """One round; or, where that would teach little, the start of an audit."""
        learner, known, budget = self.learner, state.knowledge, engine.budget
        assert known is not None and state.until is not None  # noqa: PT018
        wanted, lesson = self._wanted(engine), known.lesson
        calls = min(max(audit_size(wanted), state.spent / 2), budget.remaining)
        blind, spare = not (lesson and lesson.proposal), budget.remaining - tuning.ROUND
        room = (
            spare
            if blind or (lesson and lesson.unvisited > tuning.UNVISITED)
            else min(state.until - known.count, spare)
        )
        if blind and known.rounds >= tuning.BLIND_LESSONS + math.ceil(
            learner.first / learner.rounded(learner.first, math.inf)
        ):
            state.misfit = "the surrogate found no way to the event"
            return "learning" if self._gives_way(state, engine) else None
        if room >= tuning.ROUND / 2 and not learner.is_taught(
            known, tolerated_doubt(wanted, calls)
        ):
            plan = learner.plan(
                known,
                min(max(room, learner.batch or tuning.ROUND), spare),
                _in_place,
                engine.scope(2),
            )
            state.knowledge = learner.learn(known, plan, np.empty(0), engine.scope(1))
            return "learning"
        if blind:
            return None
        if (traced := learner.trace(known, engine.scope(3))) is not known:
            state.knowledge = learner.study(traced, np.empty(0), engine.scope(6))
            return "learning"
        assert lesson is not None
        state.misfit = (
            "the surrogate cannot explain some calls in the event" if lesson.unexplained else None
        )
        if self._gives_way(state, engine):
            return "learning"
        audit = learner.freeze(lesson, engine.scope(4, known.steps))
        count = max(
            audit_size(wanted), tuning.DOUBT_COST / 3 * (min(lesson.doubt, 1) / wanted) ** 2
        )
        count = learner.rounded(
            min(count, max(state.spent / 2, audit_size(max(wanted, tuning.MEASURE_ERROR)))),
            budget.remaining,
        )
        state.knowledge, audit = learner.audit(known, audit, count, engine.scope(5))
        if not state.audit or self._cost(audit) < tuning.WORSE_AUDIT * self._cost(state.audit):
            state.audit = audit
        state.until = None
        return "audit"

    def _audit(self, state: SurrogateState, engine: Engine) -> str | None:
        """More calls for the audit; or back to learning, if that is the shorter way."""
        learner, known, audit, budget = self.learner, state.knowledge, state.audit, engine.budget
        assert known is not None and audit is not None  # noqa: PT018
        error, wanted = self.question.error(audit.curve()), self._wanted(engine)
        unseen = audit.lesson.unvisited > tuning.UNVISITED and budget.affords(4 * tuning.ROUND)
        if (
            engine.goal.is_met(error) and error <= tuning.UNSOUND_AUDIT and not unseen
        ) or budget.remaining < audit.count / 25:
            return None
        clean = error * audit.count < tuning.AUDIT_MARGIN * tuning.UNMET_MISTAKE
        more = (
            audit.count * (error / wanted - 1) * tuning.OVERSHOOT
            if clean
            else shortfall(audit.count, error, wanted)
        )
        more = max(more, 1) if engine.goal.rel_error else min(budget.remaining, 3 * state.spent)
        teachable = known.count < tuning.MOST_LEARNING and not clean
        if unseen or (teachable and min(more, budget.remaining) > tuning.RELEARN * state.spent):
            state.knowledge = learner.learn(known, [], np.empty(0), engine.scope(1))
            state.until = known.count + budget.portion(
                min(known.count, tuning.MOST_LEARNING - known.count), 1 / 3
            )
            return "learning"
        if self._cost(audit) > tuning.POOR_AUDIT and more > audit.count:
            state.misfit = state.misfit or "the audit found that the surrogate does not fit"
            if self._gives_way(state, engine):
                return "audit"
            if not engine.goal.limited and state.spent > tuning.AUDIT_PATIENCE:
                return None
        count = learner.rounded(min(more, 2 * audit.count), budget.remaining)
        state.knowledge, state.audit = learner.audit(known, audit, count, engine.scope(5))
        return "audit"

    def _cost(self, audit: Audit) -> float:
        sound = audit.lesson.unvisited <= tuning.UNVISITED and not audit.lesson.unexplained
        return (
            self.question.error(audit.curve()) ** 2
            * audit.count
            * (1 if sound else tuning.WORSE_AUDIT)
        )

    def _wanted(self, engine: Engine) -> float:
        """The error to plan for, which on a budget alone is that of a clean audit."""
        calls = engine.goal.max_evaluations
        return (
            min(engine.goal.rel_error, tuning.UNSOUND_AUDIT / 2)
            if engine.goal.rel_error
            else (tuning.UNMET_MISTAKE * 3 / calls if calls else tuning.MEASURE_ERROR)
        )

    def _gives_way(self, state: SurrogateState, engine: Engine) -> bool:
        """Whether sampling takes over. It needs a budget that takes it to the event."""
        if self.settings or not state.misfit:
            return False
        blind = not (state.knowledge and state.knowledge.lesson and state.knowledge.lesson.proposal)
        return bool(blind or state.sampling or engine.budget.affords(tuning.LEAST_SAMPLING))

    def _taught(self, state: SurrogateState) -> AutoState:
        """The audit's hits join the first fit, and the others start the second route's chains."""
        sampling = self.automatic.start()
        lesson = state.knowledge and state.knowledge.lesson
        if (
            lesson
            and state.knowledge
            and state.knowledge.data
            and self.question.ceiling is not None
        ):
            data = state.knowledge.data
            hits = lesson.unexplained or data[data.scores >= lesson.level]
            z = hits.rows[:, : self.target.model.dimension].copy()
            sampling.splitting.widening.waiting = Chains.at(
                z, hits.scores, np.sqrt((z**2).mean(axis=1))
            )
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


def _in_place(count: int, rng: np.random.Generator) -> Any:
    return np.empty((count, 0))
