"""From the state of a design to its result, with the verdict of the final check."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import special

from distrare import tuning
from distrare.algorithms.counterpart import Models, Optimum, output_errors, quadratic
from distrare.algorithms.program import Program
from distrare.arrays import Point
from distrare.diagnostics.codes import CAUTION, Diagnostic, diagnostic
from distrare.diagnostics.inputs import system_checks
from distrare.diagnostics.parametric import is_surprise, missed_limits
from distrare.diagnostics.verdict import verdict
from distrare.errors import InputError
from distrare.methods.parametric.study import Study
from distrare.model.systems import Measures
from distrare.results.base import Status
from distrare.results.design import DesignResult
from distrare.results.text import percent

_SLICE_POINTS = 21
_NO_SLICES = pa.schema({"parameter": pa.string(), "at": "f8", "fun": "f8"})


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


def surprises(problem: Measures, state: Outcome) -> list[str]:
    """The measures whose check is not what their models foretold, on the way from the centre."""
    if not (answer := state.answer) or answer.at == state.centre:
        return []
    return [
        name
        for name, check in state.checks.items()
        if check.at == answer.at and check.sound and state.studies[name].sound
        if answer.models[name].names
        if is_surprise(answer.models[name], state.studies[name].stencil, check.model(problem))
    ]


def design_result(
    method: str,
    problem: Measures,
    program: Program,
    state: Outcome,
    rel_error: float,
    notes: Sequence[Diagnostic] = (),
    idle: Sequence[str] = (),
) -> DesignResult:
    """The `idle` measures are so far inside their limits that they need no precision."""
    at, answer = state.design, state.answer
    checked = {
        name: check.model(problem)
        for name, check in state.checks.items()
        if check.at == at and (check.count > 1 or check.obstacle)
    }
    found = (answer.models if answer else {}) | checked
    unknown = dict.fromkeys(problem.measures, math.nan)
    values = unknown | quadratic(found)(at)
    spreads = unknown | {name: model.error for name, model in found.items()}
    measures, errors = dict.fromkeys([*values, *program.formulas], math.nan), dict.fromkeys(at, 0.0)
    free = answer.errors.tolist() if answer else [math.inf] * len(program.ranges)
    errors |= zip(program.ranges, free, strict=True)
    fun, fun_error, missed = math.nan, math.nan, []
    if len(found) == len(values):
        measures, fun = program.measures(at, values), float(program.outputs(at, values)[0])
        # The least value is uncertain through its measures, and through where the limits lie.
        variance = output_errors(program, at, values, spreads)[0] ** 2
        fun_error = math.sqrt(variance + (answer.value_variance if answer else 0.0))
        missed = missed_limits(program, at, values, spreads, answer)
    errors |= dict.fromkeys(program.formulas, math.nan)
    for name, spread in spreads.items():
        slope = special.expit(values[name]) * special.expit(-values[name])
        errors[name] = float(spread * slope) if name in program.logs else spread
    short = _shortfall(problem, state, [*checked], rel_error, idle)
    for name in [name for name in checked if name not in idle]:
        notes = [*notes, *system_checks(problem, name, at, measures[name], errors[name])]
    ending = verdict([*notes, *_diagnostics(problem, state, missed, [*checked]), *short], not short)
    plans = {name: study.plan.estimator for name, study in state.studies.items() if study.plan}
    details: dict[str, Any] = {"estimators": plans}
    if ending["status"] == Status.INFEASIBLE:
        details["nearest"], at, fun = at, dict.fromkeys(at, math.nan), math.nan
    return DesignResult(
        **ending,
        method=method,
        history=_history(state.history),
        details=details,
        names=list(at),
        x=at,
        fun=fun,
        fun_error=fun_error,
        measures=measures,
        errors=errors,
        limits={n: [program.plain(n, end) for end in ends] for n, ends in program.limits.items()},
        slices=_slices(program, answer) if answer else _NO_SLICES.empty_table(),
        _probabilities=sorted(program.logs),
    )


def _diagnostics(
    problem: Measures, state: Outcome, missed: list[str], checked: list[str]
) -> list[Diagnostic]:
    misses = " and ".join(missed) or "they hold only within the noise"
    searched = (study for study in state.studies.values() if not study.reference.rough)
    found = [(study.name, doubt) for study in searched for doubt in study.blind_spots(problem)]
    found += [(name, diagnostic("unexpected-check")) for name in surprises(problem, state)]
    if state.answer and not state.answer.feasible and not found:
        return [diagnostic("no-feasible-design", misses=misses)]
    found += [(name, doubt) for name in checked for doubt in state.checks[name].doubts(problem)]
    for name, study in [*state.studies.items(), *state.checks.items()]:
        found += [(name, caution) for caution in study.cautions]
    for name, check in state.checks.items():
        if check.obstacle:
            taken = f" It is taken to be {check.reference.complement:d}."
            found.append((name, check.obstacle.worded(after=taken).giving(CAUTION)))
    notes = [note.worded(before=f"{name}: ") for name, note in found]
    notes += [diagnostic("limits-missed", misses=misses)] * bool(missed)
    return notes + [diagnostic("unsettled-search")] * state.lost


def _shortfall(
    problem: Measures, state: Outcome, checked: list[str], wanted: float, idle: Sequence[str]
) -> list[Diagnostic]:
    """Where the budget ran out, if it did."""
    if not (state.answer or state.lost):
        return [diagnostic("unfinished-search")]
    if len(checked) < len(problem.measures):
        return [diagnostic("unchecked-limits")]
    found = {name: state.checks[name].expansion(problem) for name in checked if name not in idle}
    rough = [
        f"{name} at {percent(each.relative_error)}"
        for name, each in found.items()
        if wanted < each.relative_error
        and (each.log or each.relative_error < tuning.VAGUE_GRADIENT)
    ]
    errors = f", with the error of {' and '.join(rough)}" if rough else ""
    short = diagnostic("short-of-goal", where=f"short of the precision wanted{errors}")
    return [] if state.precise and not rough else [short]


def _history(rows: list[dict[str, Any]]) -> pa.Table:
    flat = [
        {name: value for name, value in row.items() if not isinstance(value, dict)}
        | {f"x.{name}": value for name, value in row["x"].items()}
        | {f"measures.{name}": value for name, value in row["measures"].items()}
        for row in rows
    ]
    empty = pa.schema({"stage": pa.string(), "evaluations": "i8", "samples": "i8", "fun": "f8"})
    return pa.Table.from_pylist(flat, None if flat else empty)


def _slices(program: Program, answer: Optimum) -> pa.Table:
    """The quadratic models along each parameter, as far as a probability changes 20-fold."""
    rows = []
    for name, limits in program.ranges.items():
        centre, reach = answer.at[name], 0.2 * limits.scale(answer.at[name])
        for model in answer.models.values():
            if model.log and name in model.names:
                reach = min(reach, 3 / (abs(model.gradient[model.names.index(name)]) or 1e-300))
        low, high = max(centre - reach, limits.low), min(centre + reach, limits.high)
        for value in np.linspace(low, high, _SLICE_POINTS).tolist():
            at = answer.at | {name: value}
            with contextlib.suppress(InputError):  # a model may leave the domain of a formula
                values = quadratic(answer.models)(at)
                measures = program.measures(at, values)
                row = {"parameter": name, "at": value, "fun": program.outputs(at, values)[0]}
                rows.append(row | {f"measures.{n}": v for n, v in measures.items()})
    return pa.Table.from_pylist(rows, None if rows else _NO_SLICES)


def history_row(
    program: Program, at: Point, models: Models, stage: str, evaluations: int, samples: int
) -> dict[str, Any]:
    values = quadratic(models)(at)
    fun = float(program.outputs(at, values)[0])
    row = {"stage": stage, "evaluations": evaluations, "samples": samples, "fun": fun}
    return row | {"x": at, "measures": program.measures(at, values)}
