"""The value, gradient and Hessian of one measure."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from distrare.algorithms.gradients.stencil import Expansion, Range
from distrare.arrays import Floats
from distrare.methods.parametric.pilot import Request
from distrare.methods.parametric.problem import Measures
from distrare.methods.parametric.study import ALWAYS, Study, fineness
from distrare.methods.parametric.surface import Surface
from distrare.methods.protocol import Engine, Goal, Progress
from distrare.model.context import Usage
from distrare.results.base import Status
from distrare.results.sensitivity import SensitivityResult
from distrare.results.text import percent
from distrare.stats.tally import next_round, share_done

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
        at = self.problem.start
        return SensitivityState(Study(NAME, at, (0,), {n: self._range(n) for n in at}, kept=[]))

    def _range(self, name: str) -> Range:
        """At the edge of where the system exists, the derivative is from the other side."""
        at = self.problem.start
        value, step = at[name], _EDGE * Range().scale(at[name])
        below, above = (self.problem.exists(NAME, at | {name: value + s}) for s in (-step, step))
        if below == above:
            return Range()
        return Range(high=value) if below else Range(low=value)

    def run(self, state: SensitivityState, engine: Engine) -> Iterator[None]:
        study = state.study
        request = Request(study.ranges, self.estimator, fineness=fineness(engine.goal))
        yield from study.prepare(self.problem, request, engine)
        while study.plan and not study.obstacle:
            if study.planned <= study.count:
                self._record(state, engine)
                if not study.narrow(engine):
                    study.planned = study.count + self._more(study, engine.goal)
            before = study.count
            yield from study.extend(engine)
            if study.count == before:
                self._record(state, engine)
                return

    def _record(self, state: SensitivityState, engine: Engine) -> None:
        study = state.study
        if study.count > 1 and study.count != (state.history and state.history[-1]["samples"]):
            found = study.expansion(self.problem)
            value = _natural(found)[0]
            value = 1 - value if study.complement else value
            row = (engine.evaluations, study.count, value, _error(found))
            state.history.append(dict(zip(_HISTORY.names, row, strict=True)))

    def _more(self, study: Study, goal: Goal) -> int:
        assert study.plan is not None
        if not study.count:
            return study.plan.reference.first
        if study.flaws(self.problem):
            return 0
        error = _error(study.expansion(self.problem))
        more = next_round(study.count, error, goal) if study.sound else 3 * study.count
        if goal.max_evaluations or goal.max_time or (study.sound and error < 0.25):
            return more
        return max(min(more, study.affordable - study.count), 0)

    def progress(self, state: SensitivityState, goal: Goal) -> Progress:
        study = state.study
        if not (study.plan and study.count):
            return Progress("learning a reference")
        error = _error(study.expansion(self.problem))
        return Progress(f"{study.plan.estimator}, error {percent(error)}", share_done(error, goal))

    def result(self, state: SensitivityState, goal: Goal, usage: Usage) -> SensitivityResult:
        study, at = state.study, self.problem.start
        size, surface = len(at), None
        found = study.expansion(self.problem)
        if study.count < 2 or not math.isfinite(found.value):
            unknown = np.full((size + 1, size + 1), np.nan)
            square = unknown[1:, 1:]
            found = Expansion(at, [*at], found.log, math.nan, square[0], square, unknown, square)
        elif study.plan and study.kept:
            surface = Surface(self.problem, study.plan, study.kept, found.value)
        value, gradient, errors = _natural(found)
        hessian, spread = found.hessian, found.hessian_error
        if found.log:  # the errors of the parts are taken to add, whatever their correlation
            slopes, noise = found.gradient, np.sqrt(np.diag(found.covariance))
            hessian = value * (hessian + np.outer(slopes, slopes))
            leaks = np.outer(np.abs(slopes), noise[1:])
            spread = value * (spread + leaks + leaks.T) + np.abs(hessian) * noise[0]
        log_value, relative = found.value, 1.0
        if study.complement:
            relative = -value / (1 - value) if value < 1 else math.nan
            log_value = math.log1p(-value) if value < 1 else -math.inf
            value, gradient, hessian = 1 - value, -gradient, -hessian
        status, warnings = self._verdict(study, found, goal)
        return SensitivityResult(
            status=status,
            warnings=warnings,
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
            relative_error=_error(found),
            ranking=_ranking(found, gradient, errors[1:], relative),
            details={"log_value": log_value} if found.log and surface else {},
            _degrees_of_freedom=study.effective,
            _surface=surface,
        )

    def _verdict(self, study: Study, found: Expansion, goal: Goal) -> tuple[Status, list[str]]:
        more, error = "Allow more evaluations or time.", _error(found)
        if study.obstacle and study.complement:
            return Status.LEVEL_NOT_REACHED, [f"{ALWAYS} There is no estimate."]
        if study.obstacle:
            return Status.LEVEL_NOT_REACHED, [f"{study.obstacle} There is no estimate."]
        if study.count < 2 or not study.plan:
            return Status.OUT_OF_BUDGET, [
                f"The budget ran out before there was an estimate. {more}"
            ]
        if doubts := study.doubts(self.problem):
            return Status.UNRELIABLE, doubts
        rounding = 1e-14 * (1.0 if found.log else abs(found.value))
        warnings = [
            f"No sample changed with {name}, so its derivative is given as 0. If the score is a "
            "whole number, or the parameter matters only rarely, compare estimates further apart."
            for name, slope in zip(found.names, found.gradient, strict=True)
            if abs(slope * study.stencil.offsets[name][0]) <= rounding
            and study.plan.estimator == "differences"
        ]
        if goal.rel_error is not None and error <= goal.rel_error:
            return Status.CONVERGED, warnings
        if error > 0.25:
            warnings.append(f"The gradient cannot be told from 0; see gradient_error. {more}")
        elif goal.rel_error is not None:
            warnings.append(
                f"The budget ran out at a relative error of {percent(error)}, short of "
                f"{percent(goal.rel_error)}. {more}"
            )
        return Status.OUT_OF_BUDGET, warnings


def _natural(found: Expansion, scaled: bool = True) -> tuple[float, Floats, Floats]:
    """The value, the gradient and their errors, out of logarithms; or all over the value."""
    if not found.log:
        return found.value, found.gradient, np.sqrt(np.diag(found.covariance))
    value = math.exp(min(found.value, 0.0)) if scaled else 1.0
    jacobian = np.eye(len(found.covariance))
    jacobian[1:, 0] = found.gradient
    with np.errstate(invalid="ignore"):
        variances = np.maximum(np.diag(jacobian @ found.covariance @ jacobian.T), 0.0)
        return value, value * found.gradient, value * np.sqrt(variances)


def _error(found: Expansion) -> float:
    """The norm of the gradient's standard errors, over the gradient's norm."""
    _, gradient, errors = _natural(found, scaled=False)
    noise, norm = math.hypot(*errors[1:]), math.hypot(*gradient)
    if not (math.isfinite(noise) and math.isfinite(norm)):
        return math.inf
    return noise / norm if norm else math.inf if noise else 0.0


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
