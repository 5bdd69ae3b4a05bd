"""From the state of a design to its result, with the verdict of the final check."""

import contextlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import special

from distrare.algorithms.counterpart import Optimum, output_errors, quadratic
from distrare.algorithms.gradients.stencil import Expansion
from distrare.algorithms.program import Program
from distrare.arrays import Floats
from distrare.errors import InputError
from distrare.methods.parametric.problem import Measures, Point
from distrare.methods.parametric.study import ALWAYS, Study
from distrare.results.base import Status
from distrare.results.design import DesignResult
from distrare.results.text import percent

_REFUTED = 4.0  # standard errors by which the check must miss a limit
_SURPRISE = 4.5  # and by which it must differ from what the search expected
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


def surprises(problem: Measures, state: Outcome) -> list[str]:
    """The measures whose check is not what their models foretold, on the way from the centre."""
    answer, names = state.answer, []
    for name, check in state.checks.items() if answer and answer.at != state.centre else ():
        assert answer is not None
        study, model, found = state.studies[name], answer.models[name], check.model(problem)
        if not (check.at == answer.at and check.sound and study.sound and model.names):
            continue
        step, expected = model.step(answer.at), model.quadratic(answer.at)
        weights, curved = np.append(1.0, step), np.abs(step) @ model.hessian_error @ np.abs(step)
        error = math.sqrt(weights @ model.covariance @ weights + found.error**2 + curved**2 / 4)
        steps = np.array([abs(study.stencil.offsets[n][0]) for n in model.names])
        small = steps @ (np.abs(model.gradient) + np.abs(model.hessian) @ steps) / 100
        bend = abs(step @ model.hessian @ step)  # the next term may be a fair share of this one
        slack = small + bend / 10 + (0.01 if model.log else 1e-9 * abs(expected))
        if _SURPRISE * error + slack < abs(found.value - expected) < math.inf:
            names.append(name)
    return names


def design_result(
    method: str, problem: Measures, program: Program, state: Outcome, rel_error: float
) -> DesignResult:
    at, answer = state.design, state.answer
    checked = {
        name: check.model(problem)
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
    for name, spread in spreads.items():
        slope = special.expit(values[name]) * special.expit(-values[name])
        errors[name] = float(spread * slope) if name in program.logs else spread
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
            name: [program.plain(name, end) for end in (k.low, k.high)]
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
    allowed = _REFUTED * output_errors(program, at, values, both)[1:]
    allowed += _rounding(program, at, values, answer)[1:]
    if answer:  # an average of iterates may rest a little off a limit, as its errors say
        expected = program.excess(program.outputs(at, quadratic(answer.models)(at)))
        allowed = allowed + np.maximum(expected, 0.0) if answer.feasible else 0 * allowed
    return [
        f"{name} is {_shown(measures[name])}"
        for name, beyond in zip(program.limits, program.excess(outputs) > allowed, strict=True)
        if beyond
    ]


def _rounding(program: Program, at: Point, values: Point, answer: Optimum | None) -> Floats:
    """How far each output may be off with no noise: as far as a tiny move would take it."""
    outputs = program.outputs(at, values)
    if not answer:
        return 1e-6 * np.abs(outputs)
    stand_in, slack = quadratic(answer.models), 1e-14 * np.abs(outputs)
    here = program.outputs(at, stand_in(at))
    for name, limits in program.ranges.items():
        near = at | {name: at[name] + limits.offsets(at[name], 1e-6 * limits.scale(at[name]))[0]}
        with contextlib.suppress(InputError):  # a formula may end at the design
            slack += 10 * np.abs(program.outputs(near, stand_in(near)) - here)
    return slack


def _shown(value: float) -> str:
    return f"1 - {1 - value:.4g}" if 0.999 < value < 1 else f"{value:.4g}"


def _verdict(
    problem: Measures,
    state: Outcome,
    complete: bool,
    missed: list[str],
    checked: dict[str, Expansion],
    rel_error: float,
) -> tuple[Status, list[str]]:
    misses = " and ".join(missed) or "they hold only within the noise"
    doubts = [
        f"{name}: {doubt}"
        for name, study in state.studies.items()
        if study.plan and not study.plan.reference.rough
        for doubt in study.blind_spots(problem)
    ]
    doubts += [
        f"{name}: An independent run at x does not find what the search expected there. Narrow "
        "the bounds around x, and keep them off any value at which the system degenerates."
        for name in surprises(problem, state)
    ]
    if state.answer and not state.answer.feasible and not doubts:
        return Status.INFEASIBLE, [
            f"No design was found that meets the limits: at the nearest, in details['nearest'], "
            f"{misses}. Widen the bounds or the limits, or give another start."
        ]
    own = [f"{name}: {doubt}" for name in checked for doubt in state.checks[name].doubts(problem)]
    doubts += [doubt for doubt in own if doubt not in doubts]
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
        f"{name}: {ALWAYS if check.complement else check.obstacle} "
        f"It is taken to be {check.complement:d}."
        for name, check in state.checks.items()
        if check.obstacle
    ]
    rough = [
        f"{name} at {percent(error)}"
        for name in checked
        if rel_error < (error := relative_error(found := state.checks[name].expansion(problem)))
        and (found.log or error < 0.25)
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
