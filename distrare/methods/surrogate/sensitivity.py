"""The gradient of a slow model's probability, from a surrogate in its inputs and parameters."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import pyarrow as pa

from distrare import tuning
from distrare.algorithms.gradients.stencil import Expansion
from distrare.arrays import Point
from distrare.diagnostics.codes import diagnostic
from distrare.diagnostics.parametric import gradient_precision
from distrare.errors import ResultWarning
from distrare.methods.budget import Goal
from distrare.methods.parametric.sensitivity import NAME, sensitivity_result, unknown
from distrare.methods.protocol import Engine
from distrare.methods.surrogate.attempt import Attempt, AttemptState
from distrare.methods.surrogate.learner import Knowledge, audit_size, tolerated_doubt
from distrare.methods.surrogate.local import Local, LocalState
from distrare.methods.surrogate.reuse import inherited
from distrare.methods.surrogate.subject import Subject
from distrare.results.sensitivity import SensitivityResult


@dataclass(frozen=True)
class SurrogateSensitivity(Attempt):
    reuse: pa.Table | None = None

    @cached_property
    def local(self) -> Local:
        problem, ranges = self.sampling.problem, self.sampling.ranges()
        units = {n: tuning.WIDE_STEP * ends.scale(problem.start[n]) for n, ends in ranges.items()}
        batch = self.settings.batch if self.settings else None
        return Local(problem, Subject(NAME, problem.start, units), ranges, batch)

    @property
    def least(self) -> int:
        return self.local.learner.least + 2 * tuning.ROUND * len(self.local.ranges)

    def start(self) -> AttemptState:
        return AttemptState()

    def _emulate(self, state: AttemptState, engine: Engine) -> Iterator[None]:
        local, subject = self.local, self.local.subject
        if not state.measures:
            data = inherited(subject, local.learner.target, None, self.reuse, engine.scope(9))
            state.measures[NAME] = LocalState(Knowledge(data), subject.base, dict(subject.units))
            yield
        while engine.budget.affords(1) and (own := self._step(state, state.measures[NAME], engine)):
            state.measures[NAME] = own
            if self._is_whole(own):
                found, calls = local.expansion(own), sum(audit.count for audit in own.audits)
                row = {"evaluations": engine.evaluations, "samples": calls}
                state.history.append(
                    row | {"value": math.exp(found.value), "relative_error": found.gradient_error}
                )
            yield

    def _step(self, state: AttemptState, own: LocalState, engine: Engine) -> LocalState | None:
        local, known, budget = self.local, own.knowledge, engine.budget
        points, wanted = local.points(own), engine.goal.wanted
        each = wanted * tuning.AUDITED_CHANGE * math.sqrt(2)  # the error of one audit
        if not own.audits:
            most = local.learner.ample + len(self.reuse or ())
            room = min(most - known.count, budget.remaining - tuning.ROUND * len(points))
            if room >= tuning.ROUND / 2 and not known.is_taught(
                tolerated_doubt(each, audit_size(each))
            ):
                return local.study(local.learn(own, own.steps, room, engine), own.at, engine)
            if (traced := local.trace(own, engine)).knowledge is not known:
                return local.study(traced, own.at, engine)
        state.misfit = local.misfit(own)
        blind = not known.has_event
        if blind or (state.misfit and not self.settings and budget.affords(tuning.LEAST_SAMPLING)):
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

    def _result(self, state: AttemptState, goal: Goal) -> SensitivityResult:
        own, at = state.measures.get(NAME), self.local.subject.base
        if not (own and self._is_whole(own)):
            note = diagnostic("no-estimate", what="there was an estimate")
            note = diagnostic("no-surrogate", cause=state.misfit) if state.misfit else note
            return sensitivity_result(
                self.sampling.problem,
                unknown(at, True),
                False,
                [note],
                goal,
                state.history,
                method="surrogate",
            )
        found = self.local.expansion(own)
        notes = self.local.doubts(own) + gradient_precision(found.gradient_error, goal.rel_error)
        more = {
            "details": {"log_value": found.value},
            "_surface": partial(_surface, found, own.steps),
        }
        return sensitivity_result(
            self.sampling.problem,
            found,
            False,
            notes,
            goal,
            state.history,
            method="surrogate",
            **more,
        )


def _surface(found: Expansion, steps: Point, given: Point) -> tuple[float, Warning | None]:
    value = math.exp(min(found.quadratic(found.at | given), 0.0))
    reach = sum(abs(given[name] - found.at[name]) / steps[name] for name in given)
    note = diagnostic("outside-trust-region", given=given, at=found.at, value=value)
    return value, None if reach <= tuning.AUDITED_REACH else ResultWarning(note.text, note.code)
