"""The value, gradient and Hessian of one measure."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from distrare import tuning
from distrare.algorithms.gradients.stencil import Expansion, Range, nudged
from distrare.arrays import Point, total
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.diagnostics.inputs import system_checks
from distrare.diagnostics.parametric import gradient_precision, zero_derivatives
from distrare.diagnostics.verdict import verdict
from distrare.errors import ResultWarning
from distrare.methods.budget import Goal
from distrare.methods.parametric.pilot import Request
from distrare.methods.parametric.plan import Plan, Sample, Work
from distrare.methods.parametric.study import Study, fineness
from distrare.methods.protocol import Engine, Progress
from distrare.methods.rounds import Source, Standing
from distrare.model.context import Usage
from distrare.model.systems import Measures
from distrare.results.sensitivity import SensitivityResult
from distrare.stats.moments import Moments

NAME = "the measure"
_EDGE = 1e-13  # of a parameter's scale
_HISTORY = pa.schema({"evaluations": "i8", "samples": "i8", "value": "f8", "relative_error": "f8"})


@dataclass
class SensitivityState:
    study: Study
    history: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class Gradient:
    """The `Functional` of a stencil of derivatives."""

    problem: Measures
    state: SensitivityState
    summing = None

    def standing(self, source: Source[Study]) -> Standing:
        study, engine = source.state, source.engine
        if study.may_narrow(engine):
            return Standing(math.inf, final=True)
        error = study.expansion(self.problem).gradient_error if study.sound else math.inf
        persist = study.sound and (engine.goal.limited or error < tuning.VAGUE_GRADIENT)
        return study.standing(self.problem, error, persist or engine.goal.is_met(error))

    def record(self, source: Source[Study]) -> None:
        if (study := source.state).count > 1:
            found = study.expansion(self.problem)
            value = found.natural(study.reference.complement).value
            row = (source.engine.evaluations, study.count, value, found.gradient_error)
            self.state.history.append(dict(zip(_HISTORY.names, row, strict=True)))


@dataclass(frozen=True)
class Sensitivity:
    """Draws until the gradient's norm is known to the relative error that is asked for."""

    problem: Measures
    estimator: str

    version = 1

    def identity(self) -> dict[str, Any]:
        return {"verb": "sensitivity", "at": self.problem.start, "method": self.estimator}

    def start(self) -> SensitivityState:
        study = Study(name=NAME, at=self.problem.start, key=(0,), ranges=self.ranges(), kept=[])
        return SensitivityState(study)

    def ranges(self) -> dict[str, Range]:
        """At the edge of where the system exists, a derivative is from the other side."""
        at, exists = self.problem.start, partial(self.problem.exists, NAME)
        ranges = dict.fromkeys(at, Range())
        if all(exists(nudged(at, ranges, side * _EDGE)) for side in (-1, 1)):
            return ranges
        for name, value in at.items():
            step = _EDGE * Range().scale(value)
            below, above = (exists(at | {name: value + offset}) for offset in (-step, step))
            if below != above:
                ranges[name] = Range(high=value) if below else Range(low=value)
        return ranges

    def run(self, state: SensitivityState, engine: Engine) -> Iterator[None]:
        study, room = state.study, engine.budget.remaining
        if study.cautions and room > tuning.SEARCH_AGAIN * study.reference.room:
            study = state.study = replace(self.start().study, key=(study.key[0] + 1,))
        request = Request(study.ranges, self.estimator, fineness=fineness(engine.goal))
        while True:
            yield from study.run(self.problem, request, Gradient(self.problem, state), engine)
            if not study.narrow(engine):
                return
            yield

    def progress(self, state: SensitivityState, goal: Goal) -> Progress:
        study = state.study
        if not (study.plan and study.count):
            return Progress("learning a reference")
        return Progress.at(study.expansion(self.problem).gradient_error, study.plan.estimator, goal)

    def result(self, state: SensitivityState, goal: Goal, usage: Usage) -> SensitivityResult:
        study, at = state.study, self.problem.start
        found, complement, surface = study.expansion(self.problem), study.reference.complement, None
        if study.count < 2 or not math.isfinite(found.value):
            found = unknown(at, found.log)
        elif study.plan and study.kept:
            surface = partial(_surface, self.problem, study.plan, study.kept, found.value)
        log_value = found.value
        if complement:
            log_value = math.log1p(-math.exp(found.value)) if found.value < 0 else -math.inf
        return sensitivity_result(
            self.problem,
            goal,
            state.history,
            found,
            self._diagnostics(study, found, goal),
            complement,
            method=study.plan.estimator if study.plan and study.count else self.estimator,
            details={"log_value": log_value} if found.log and surface else {},
            _degrees_of_freedom=study.effective,
            _surface=surface,
        )

    def _diagnostics(self, study: Study, found: Expansion, goal: Goal) -> list[Diagnostic]:
        if study.obstacle:
            return [study.obstacle.worded(after=" There is no estimate.")]
        if study.count < 2 or not study.plan:
            return [diagnostic("no-estimate", what="there was an estimate")]
        if doubts := study.doubts(self.problem):
            return doubts + study.cautions
        notes = zero_derivatives(study.stencil, found) * (study.plan.estimator == "differences")
        return notes + study.cautions + gradient_precision(found.gradient_error, goal.rel_error)


def unknown(at: Point, log: bool) -> Expansion:
    whole = np.full((len(at) + 1, len(at) + 1), np.nan)
    square = whole[1:, 1:]
    return Expansion(at, [*at], log, math.nan, square[0], square, whole, square)


def sensitivity_result(
    problem: Measures,
    goal: Goal,
    history: list[dict[str, Any]],
    found: Expansion,
    notes: list[Diagnostic],
    complement: bool = False,
    **more: Any,
) -> SensitivityResult:
    own, at = found.natural(complement), found.at
    [name] = problem.measures
    notes = notes + system_checks(problem, name, at, own.value, float(own.errors[0]))
    return SensitivityResult(
        **verdict(notes, goal.is_met(found.gradient_error)),
        history=pa.Table.from_pylist(history, _HISTORY),
        names=list(at),
        at=at,
        value=own.value,
        value_error=float(own.errors[0]),
        gradient=dict(zip(at, own.gradient.tolist(), strict=True)),
        gradient_error=dict(zip(at, own.errors[1:].tolist(), strict=True)),
        hessian=own.hessian,
        hessian_error=own.hessian_error,
        relative_error=found.gradient_error,
        ranking=_ranking(own, found if found.log and not complement else None),
        **more,
    )


def _surface(
    problem: Measures, plan: Plan, samples: list[Sample], value: float, given: Point
) -> tuple[float, Warning | None]:
    """The measure at other parameters, from kept samples that are made to agree with `value`."""
    at, work = plan.at | given, Work(plan, problem)
    moments = total(Moments.of(work.terms(sample, [plan.at, at])) for sample in samples)
    log = problem.event(plan.name) is not None
    _, here, there = moments.estimates(log)[0].tolist()
    inside, value = plan.trusted(moments, 2, tuning.SURFACE_TRUST), value + there - here
    if plan.reference.schedule and plan.rescoring:  # it has no samples from below its floor
        inside &= all(abs(at[n] - plan.at[n]) <= 3 * h for n, h in (plan.steps or {}).items())
    if log:
        value = -math.expm1(min(value, 0)) if plan.reference.complement else math.exp(min(value, 0))
    note = diagnostic("outside-trust-region", given=given, at=plan.at, value=value)
    return value, None if inside else ResultWarning(note.text, note.code)


def _ranking(own: Expansion, log: Expansion | None) -> pa.Table:
    """A rare probability's elasticities come from its `log`, since it may underflow itself."""
    at, source = np.array([*own.at.values()]), log or own
    with np.errstate(all="ignore"):
        unit = at if log else at / own.value
        elasticity, error = unit * source.gradient, np.abs(unit) * source.errors[1:]
    columns = [own.names, at, own.gradient, own.errors[1:], elasticity, error]
    names = ["parameter", "at", "gradient", "gradient_error", "elasticity", "elasticity_error"]
    return pa.table(columns, names).take(np.argsort(-np.abs(at * source.gradient), kind="stable"))
