"""The value, gradient and Hessian of one measure."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from distrare import tuning
from distrare.algorithms.gradients.stencil import Expansion, Range, nudged
from distrare.arrays import Floats, Point
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.diagnostics.gradients import zero_derivatives
from distrare.diagnostics.verdict import precision, verdict
from distrare.errors import ResultWarning
from distrare.methods.budget import Goal
from distrare.methods.parametric.pilot import Request
from distrare.methods.parametric.plan import Plan, Sample
from distrare.methods.parametric.study import Study, fineness
from distrare.methods.protocol import Engine, Progress
from distrare.model.context import Context, Usage
from distrare.model.systems import Measures
from distrare.results.sensitivity import SensitivityResult
from distrare.results.text import percent
from distrare.stats.moments import Moments

NAME = "the measure"
_EDGE = 1e-13  # of a parameter's scale
_HISTORY = pa.schema(
    {"evaluations": pa.int64(), "samples": pa.int64(), "value": "f8", "relative_error": "f8"}
)


@dataclass
class SensitivityState:
    study: Study
    history: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class Sensitivity:
    """Draws until the gradient's norm is known to the relative error that is asked for."""

    problem: Measures
    estimator: str

    version = 1

    def identity(self) -> dict[str, Any]:
        return {"verb": "sensitivity", "at": self.problem.start, "method": self.estimator}

    def start(self) -> SensitivityState:
        return SensitivityState(Study(NAME, self.problem.start, (0,), self._ranges(), kept=[]))

    def _ranges(self) -> dict[str, Range]:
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
        study, goal = state.study, engine.goal

        def more() -> int:
            self._record(state, engine)
            if study.narrow(engine):
                return study.planned
            error = study.expansion(self.problem).gradient_error if study.sound else math.inf
            persist = goal.limited or error < tuning.VAGUE_GRADIENT
            return study.next_round(self.problem, error, goal.rel_error, persist)

        request = Request(study.ranges, self.estimator, fineness=fineness(goal))
        yield from study.prepare(self.problem, request, engine)
        if study.plan:
            yield from study.draw(engine, more)
            self._record(state, engine)

    def _record(self, state: SensitivityState, engine: Engine) -> None:
        study = state.study
        if study.count > 1 and study.count != (state.history and state.history[-1]["samples"]):
            found = study.expansion(self.problem)
            value = 1 - found.natural()[0] if study.reference.complement else found.natural()[0]
            row = (engine.evaluations, study.count, value, found.gradient_error)
            state.history.append(dict(zip(_HISTORY.names, row, strict=True)))

    def progress(self, state: SensitivityState, goal: Goal) -> Progress:
        study = state.study
        if not (study.plan and study.count):
            return Progress("learning a reference")
        error = study.expansion(self.problem).gradient_error
        return Progress(f"{study.plan.estimator}, error {percent(error)}", goal.share_done(error))

    def result(self, state: SensitivityState, goal: Goal, usage: Usage) -> SensitivityResult:
        study, at = state.study, self.problem.start
        size, surface = len(at), None
        found = study.expansion(self.problem)
        if study.count < 2 or not math.isfinite(found.value):
            unknown = np.full((size + 1, size + 1), np.nan)
            square = unknown[1:, 1:]
            found = Expansion(at, [*at], found.log, math.nan, square[0], square, unknown, square)
        elif study.plan and study.kept:
            surface = partial(_surface, self.problem, study.plan, study.kept, found.value)
        (value, gradient, errors), (hessian, spread) = found.natural(), found.natural_hessian()
        log_value, relative = found.value, 1.0
        if study.reference.complement:
            relative = -value / (1 - value) if value < 1 else math.nan
            log_value = math.log1p(-value) if value < 1 else -math.inf
            value, gradient, hessian = 1 - value, -gradient, -hessian
        return SensitivityResult(
            **verdict(self._diagnostics(study, found, goal), goal.is_met(found.gradient_error)),
            method=study.plan.estimator if study.plan and study.count else self.estimator,
            history=pa.Table.from_pylist(state.history, _HISTORY),
            names=list(at),
            at=at,
            value=value,
            value_error=float(errors[0]),
            gradient=dict(zip(at, gradient.tolist(), strict=True)),
            gradient_error=dict(zip(at, errors[1:].tolist(), strict=True)),
            hessian=hessian,
            hessian_error=spread,
            relative_error=found.gradient_error,
            ranking=_ranking(found, gradient, errors[1:], relative),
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
            return doubts
        notes = zero_derivatives(study.stencil, found) * (study.plan.estimator == "differences")
        if found.gradient_error > tuning.VAGUE_GRADIENT and not goal.is_met(found.gradient_error):
            return [*notes, diagnostic("vague-gradient")]
        return notes + precision(found.gradient_error, goal.rel_error)


def _surface(
    problem: Measures, plan: Plan, samples: list[Sample], value: float, given: Point
) -> tuple[float, Warning | None]:
    """The measure at other parameters, from kept samples that are made to agree with `value`."""
    at, context = plan.at | given, Context(np.random.default_rng(0))
    parts = [Moments.of(plan.terms(sample, [plan.at, at], problem, context)) for sample in samples]
    moments, log = sum(parts[1:], parts[0]), problem.event(plan.name) is not None
    _, here, there = moments.estimates(log)[0].tolist()
    inside, value = plan.trusted(moments, 2, tuning.SURFACE_TRUST), value + there - here
    if plan.reference.schedule and plan.rescoring:  # it has no samples from below its floor
        inside &= all(abs(at[n] - plan.at[n]) <= 3 * h for n, h in (plan.steps or {}).items())
    if log:
        value = -math.expm1(min(value, 0)) if plan.reference.complement else math.exp(min(value, 0))
    note = diagnostic("outside-trust-region", given=given, at=plan.at, value=value)
    return value, None if inside else ResultWarning(note.text, note.code)


def _ranking(found: Expansion, gradient: Floats, errors: Floats, relative: float) -> pa.Table:
    """`relative` turns a relative change in a complement into one in the probability."""
    at = np.array(list(found.at.values()))
    with np.errstate(all="ignore"):
        unit = at * relative if found.log else at / found.value
        spread = np.sqrt(np.diag(found.covariance)[1:])
        columns = {
            "parameter": found.names,
            "at": at,
            "gradient": gradient,
            "gradient_error": errors,
            "elasticity": unit * found.gradient,
            "elasticity_error": np.abs(unit) * spread,
        }
    return pa.table(columns).take(np.argsort(-np.abs(at * found.gradient), kind="stable"))
