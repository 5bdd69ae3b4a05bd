"""From the state of a design to its result, with the verdict of the final check."""

import contextlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from distrare.errors import InputError
from distrare.methods.parametric.optimum import Optimum, output_errors, quadratic
from distrare.methods.parametric.problem import Measures, Point
from distrare.methods.parametric.program import Program
from distrare.methods.parametric.stencil import Expansion
from distrare.methods.parametric.study import Study
from distrare.results.base import Status
from distrare.results.design import DesignResult
from distrare.results.text import percent

_REFUTED = 4.0  # standard errors by which the check must miss a limit
_MORE = "Allow more evaluations or time."
_SLICE_POINTS = 21


@dataclass
class Outcome:
    """`studies` are at the centre and `checks` at the design. A `lost` search never settled.

    `keys` counts the studies' streams.
    """

    centre: Point
    studies: dict[str, Study] = field(default_factory=dict)
    answer: Optimum | None = None
    checks: dict[str, Study] = field(default_factory=dict)
    keys: int = 0
    precise: bool = False
    lost: bool = False
    history: list[dict[str, Any]] = field(default_factory=list)

    @property
    def design(self) -> Point:
        return self.answer.at if self.answer else self.centre


def relative_error(found: Expansion) -> float:
    if found.log or not found.error:
        return found.error
    return found.error / abs(found.value) if found.value else math.inf


def design_result(
    method: str, problem: Measures, program: Program, state: Outcome, rel_error: float
) -> DesignResult:
    at, answer = state.design, state.answer
    checked = {
        name: check.expansion(problem)
        for name, check in state.checks.items()
        if check.at == at and (check.count > 1 or check.obstacle)
    }
    complete = len(checked) == len(problem.measures)
    found = (answer.models if answer else {}) | checked
    values = {
        name: found[name].quadratic(at) if name in found else math.nan for name in problem.measures
    }
    spreads = {name: found[name].error if name in found else math.nan for name in values}
    measures, errors = dict.fromkeys([*values, *program.formulas], math.nan), dict.fromkeys(at, 0.0)
    errors |= zip(
        program.ranges,
        answer.errors.tolist() if answer else [math.inf] * len(program.ranges),
        strict=True,
    )
    fun, fun_error, missed = math.nan, math.nan, []
    if len(found) == len(values):
        measures = {n: v for n, v in program.natural(at, values).items() if n not in at}
        fun = float(program.outputs(at, values)[0])
        fun_error = _fun_error(program, at, values, spreads, answer)
        missed = _missed(program, at, values, spreads, answer, measures)
    errors |= dict.fromkeys(program.formulas, math.nan)
    errors |= {n: e * measures[n] if n in program.logs else e for n, e in spreads.items()}
    status, warnings = _verdict(problem, state, complete, missed, checked, rel_error)
    details: dict[str, Any] = {
        "estimators": {n: s.plan.estimator for n, s in state.studies.items() if s.plan}
    }
    if status == Status.INFEASIBLE:
        details["nearest"], at, fun = at, dict.fromkeys(at, math.nan), math.nan
    return DesignResult(
        status=status,
        warnings=warnings,
        method=method,
        history=_history(state.history),
        details=details,
        names=list(at),
        x=at,
        fun=fun,
        fun_error=fun_error,
        measures=measures,
        errors=errors,
        limits={
            name: [math.exp(end) if name in program.logs else end for end in (k.low, k.high)]
            for name, k in program.limits.items()
        },
        slices=_slices(program, answer),
        _probabilities=sorted(program.logs),
    )


def _fun_error(
    program: Program, at: Point, values: Point, spreads: Point, answer: Optimum | None
) -> float:
    """The error of `fun` as the least value: from its measures, and from where the limits lie."""
    variance = output_errors(program, at, values, spreads)[0] ** 2
    return math.sqrt(variance + (answer.value_variance if answer else 0.0))


def _missed(
    program: Program,
    at: Point,
    values: Point,
    spreads: Point,
    answer: Optimum | None,
    measures: Point,
) -> list[str]:
    """The limits that the values miss by more than the errors of the search and the check."""
    both = {
        name: math.hypot(spread, answer.models[name].error if answer else 0.0)
        for name, spread in spreads.items()
    }
    outputs = program.outputs(at, values)
    allowed = (
        _REFUTED * output_errors(program, at, values, both)[1:] + 1e-6 * np.abs(outputs[1:]) + 1e-12
    )
    if answer:  # an average of iterates may rest a little off a limit, as its errors say
        expected = program.excess(program.outputs(at, quadratic(answer.models)(at)))
        allowed = allowed + np.maximum(expected, 0.0) if answer.feasible else 0 * allowed
    return [
        f"{name} is {measures[name]:.4g}"
        for name, beyond in zip(program.limits, program.excess(outputs) > allowed, strict=True)
        if beyond
    ]


def _verdict(
    problem: Measures,
    state: Outcome,
    complete: bool,
    missed: list[str],
    checked: dict[str, Expansion],
    rel_error: float,
) -> tuple[Status, list[str]]:
    misses = " and ".join(missed) or "they hold only within the noise"
    if state.answer and not state.answer.feasible:
        return Status.INFEASIBLE, [
            f"No design was found that meets the limits: at the nearest, in details['nearest'], "
            f"{misses}. Widen the bounds or the limits, or give another start."
        ]
    doubts = [
        f"{name}: {doubt}"
        for name in checked
        for doubt in dict.fromkeys(state.checks[name].doubts(problem))
    ]
    if missed:
        doubts.append(
            f"The design does not meet its limits: an independent run finds that {misses}."
        )
    if state.lost:
        doubts.append(
            "The search did not settle. A measure may be a staircase in the parameters, or the "
            "optimum not unique. For a whole-number level, use quantile."
        )
    warnings = [
        f"{name}: {check.obstacle} It is taken to be 0."
        for name, check in state.checks.items()
        if check.obstacle
    ]
    rough = [
        f"{name} at {percent(error)}"
        for name, found in checked.items()
        if rel_error < (error := relative_error(found)) and (found.log or error < 0.25)
    ]
    short = not (state.precise and complete) or bool(rough)
    if not state.answer and not state.lost:
        warnings.append(f"The budget ran out during the search, so x is not an optimum. {_MORE}")
    elif not complete:
        warnings.append(f"The budget ran out before the limits were checked at x. {_MORE}")
    elif short and not state.lost:
        errors = f", with the error of {' and '.join(rough)}" if rough else ""
        warnings.append(f"The budget ran out short of the precision wanted{errors}. {_MORE}")
    if doubts and (state.answer or state.lost):
        return Status.UNRELIABLE, doubts + warnings
    return Status.OUT_OF_BUDGET if short else Status.CONVERGED, warnings + doubts


def _history(rows: list[dict[str, Any]]) -> pa.Table:
    flat = [
        {name: value for name, value in row.items() if not isinstance(value, dict)}
        | {f"x.{name}": value for name, value in row["x"].items()}
        | {f"measures.{name}": value for name, value in row["measures"].items()}
        for row in rows
    ]
    empty = pa.schema({"stage": pa.string(), "evaluations": "i8", "samples": "i8", "fun": "f8"})
    return pa.Table.from_pylist(flat, None if flat else empty)


def _slices(program: Program, answer: Optimum | None) -> pa.Table:
    """The quadratic models along each parameter, as far as a probability changes 20-fold."""
    rows = []
    for name, limits in program.ranges.items() if answer else ():
        assert answer is not None
        centre, reach = answer.at[name], 0.2 * limits.scale(answer.at[name])
        for model in answer.models.values():
            if model.log and name in model.names:
                reach = min(reach, 3 / (abs(model.gradient[model.names.index(name)]) or 1e-300))
        low, high = max(centre - reach, limits.low), min(centre + reach, limits.high)
        for value in np.linspace(low, high, _SLICE_POINTS).tolist():
            at = answer.at | {name: value}
            with contextlib.suppress(InputError):  # a model may leave the domain of a formula
                values = quadratic(answer.models)(at)
                measures = {n: v for n, v in program.natural(at, values).items() if n not in at}
                row = {"parameter": name, "at": value, "fun": program.outputs(at, values)[0]}
                rows.append(row | {f"measures.{n}": v for n, v in measures.items()})
    empty = pa.schema({"parameter": pa.string(), "at": "f8", "fun": "f8"})
    return pa.Table.from_pylist(rows, None if rows else empty)
