"""The gradient of a slow model's probability, from a surrogate in its inputs and parameters."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

from distrare import tuning
from distrare.algorithms.gradients.stencil import Expansion
from distrare.arrays import Point
from distrare.diagnostics.codes import diagnostic
from distrare.diagnostics.parametric import gradient_precision
from distrare.errors import ResultWarning
from distrare.methods.budget import Goal
from distrare.methods.parametric.sensitivity import NAME, sensitivity_result, unknown
from distrare.methods.protocol import Engine
from distrare.methods.surrogate.audits import audit_size, tolerated_misclassification
from distrare.methods.surrogate.local import Local, LocalAttempt, LocalsState, LocalState
from distrare.methods.surrogate.subject import Subject
from distrare.methods.surrogate.training import Stop
from distrare.model.context import Usage
from distrare.results.sensitivity import SensitivityResult


class SurrogateSensitivity(LocalAttempt):
    @cached_property
    def local(self) -> Local:
        problem, ranges = self.sampling.problem, self.sampling.ranges()
        units = {n: tuning.WIDE_STEP * ends.scale(problem.start[n]) for n, ends in ranges.items()}
        return Local(problem, Subject(NAME, problem.start, units), ranges, self.batch)

    @property
    def least(self) -> int:
        return self.local.least

    def start(self) -> LocalsState:
        return LocalsState()

    def run(self, state: LocalsState, engine: Engine) -> Iterator[None]:
        local = self.local
        if not state.measures:
            steps = dict(local.subject.units)
            state.measures[NAME] = replace(local.start(self.reuse, engine), steps=steps)
            yield
        while engine.budget.affords(1) and (own := self._step(state, state.measures[NAME], engine)):
            before, state.measures[NAME] = state.measures[NAME], own
            if self._is_whole(own) and own is not before:
                found, calls = local.expansion(own), sum(audit.count for audit in own.audits)
                row = {"evaluations": engine.evaluations, "samples": calls}
                state.history.append(
                    row | {"value": math.exp(found.value), "relative_error": found.gradient_error}
                )
            yield

    def _step(self, state: LocalsState, own: LocalState, engine: Engine) -> LocalState | None:
        local, budget = self.local, engine.budget
        points, wanted = local.points(own), engine.goal.wanted
        each = wanted * tuning.AUDITED_CHANGE * math.sqrt(2)  # the error of one audit
        if not own.audits:
            tolerance = tolerated_misclassification(each, audit_size(each))
            ample = local.learner.ample + len(self.reuse or ())
            stop = Stop(tolerance, ample, budget.remaining - tuning.ROUND * len(points), each)
            if more := local.learn(own, own.steps, stop, engine):
                return local.study(more, own.at, engine)
        if state.misfit != (misfit := local.misfit(own)):
            state.misfit = misfit
            return own
        if not own.training.has_event:
            return None
        if left := points[len(own.audits) :]:
            return local.audit(own, left[0], local.first_audit(each, len(left), engine), engine)
        error, calls = local.expansion(own).gradient_error, sum(audit.count for audit in own.audits)
        hopeless = calls > tuning.AUDIT_PATIENCE and (state.misfit or error > tuning.VAGUE_GRADIENT)
        if engine.goal.is_met(error) or (hopeless and not engine.goal.limited):
            return None
        # The audit that would take most from the gradient's error for its calls.
        k = max(range(1, len(points)), key=lambda k: own.audits[k].cost / own.audits[k].count ** 2)
        return local.extend(
            own, k, local.learner.rounded(own.audits[k].count / 2, math.inf), engine
        )

    def _is_whole(self, own: LocalState) -> bool:
        return len(own.audits) == 1 + 2 * len(own.steps)

    def result(self, state: LocalsState, goal: Goal, usage: Usage) -> SensitivityResult:
        own, local = state.measures.get(NAME), self.local
        result = partial(sensitivity_result, local.problem, goal, state.history, method="surrogate")
        if not (own and self._is_whole(own)):
            note = diagnostic("no-estimate", what="there was an estimate")
            note = diagnostic("no-surrogate", cause=state.misfit) if state.misfit else note
            return result(unknown(local.subject.base, True), [note])
        found = local.expansion(own)
        notes = local.doubts(own) + gradient_precision(found.gradient_error, goal.rel_error)
        surface = partial(_surface, found, own.steps)
        return result(found, notes, details={"log_value": found.value}, _surface=surface)


def _surface(found: Expansion, steps: Point, given: Point) -> tuple[float, Warning | None]:
    value = math.exp(min(found.quadratic(found.at | given), 0.0))
    reach = sum(abs(given[name] - found.at[name]) / steps[name] for name in given)
    note = diagnostic("outside-trust-region", given=given, at=found.at, value=value)
    return value, None if reach <= tuning.AUDITED_REACH else ResultWarning(note.text, note.code)
