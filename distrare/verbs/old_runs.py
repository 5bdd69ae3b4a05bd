"""A table of old runs, as the calls of a model."""

import logging
import math
from typing import Any

import numpy as np
import pyarrow as pa

from distrare.arrays import Floats
from distrare.errors import InputError
from distrare.formats.records import Records, last_digit, records
from distrare.inputs.columns import Inputs
from distrare.model.call_table import (
    INPUT,
    LABEL,
    OUTPUT,
    Column,
    from_columns,
    joined,
    output_array,
)
from distrare.model.calls import SCORE
from distrare.model.systems import Measures
from distrare.model.target import Target

_FURTHEST = 12  # deviations; a run further out teaches nothing of any event
_LEAST_DIGITS = 3  # that a number is taken to have, however few it shows

log = logging.getLogger("distrare")


def old_calls(given: Any, problem: Target | Measures, targets: dict[str, Target]) -> pa.Table:
    """Those that succeeded. They need only be of one of the `targets`, which are by measure."""
    parameters = [*problem.start] if isinstance(problem, Measures) else []
    wanted = ["measure", *(title for name in parameters for title in (name, f"at.{name}"))]
    for target in targets.values():
        inputs = {*target.inputs.names, *target.inputs.value_names}
        wanted += [title for name in inputs for title in (name, f"input.{name}")]
        wanted += [title for name in _outputs(target) for title in (name, f"output.{name}")]
    rows, tables, refusals = records(given, wanted, "reuse"), [], []
    for measure, target in targets.items():
        try:
            tables.append(_of(rows, problem, measure, target, len(targets) > 1))
        except InputError as refusal:
            refusals.append(refusal)
    if not tables:
        raise refusals[0]
    return joined(tables)


def _outputs(target: Target) -> list[str]:
    names = getattr(target.model.score, "_names", None) or []
    return [*target.outputs, *names * (len(names) == 1 and not target.limits)]


def _of(rows: Records, problem: Any, measure: str, target: Target, labelled: bool) -> pa.Table:
    inputs, used = target.inputs, np.array([not error for error in rows.errors()], bool)
    if labelled and "measure" in rows:
        used &= np.array(rows.texts("measure"), str) == measure
    outputs = {}
    for name in target.outputs:
        others = _outputs(target)[1:] if name == SCORE and not target.limits else []
        title = next((own for own in (f"output.{name}", name, *others) if own in rows), name)
        outputs[name] = rows.output(title)
        used &= np.array([not np.isnan(own).any() for own in outputs[name]], bool)
    columns: dict[Column, Any] = (
        {(LABEL, "measure"): np.full(len(rows), measure)} if labelled else {}
    )
    for name in problem.start if isinstance(problem, Measures) else ():
        if title := next((own for own in (f"at.{name}", name) if own in rows), ""):
            columns[LABEL, f"at.{name}"] = _filled(rows, title, used)
    x = _inputs(rows, inputs, target.outputs, used)
    if not used.any():
        raise rows.error("no row has a run that succeeded.")
    # At other parameters the inputs may have other laws. A run outside those is left out later.
    varied = ((title[3:], own[used]) for (_, title), own in columns.items() if title != "measure")
    if all((values == problem.start[name]).all() for name, values in varied):
        x = _within_support(rows, inputs, x, used)
    table = {column: pa.array(values) for column, values in columns.items()}
    table |= {(INPUT, name): pa.array(own) for name, own in zip(inputs.names, x.T, strict=True)}
    for name, values in outputs.items():
        flat = [own.ravel() if np.size(own) > 1 else np.ravel(own)[0] for own in values]
        table[OUTPUT, name] = output_array(
            [a if ok else None for a, ok in zip(flat, used, strict=True)]
        )
    return from_columns(table).filter(used)


def _inputs(rows: Records, inputs: Inputs, outputs: list[str], used: Any) -> Floats:
    """A constant needs no column, and a field may be given by its terms or by its values."""

    def column(name: str, constant: float | None = None) -> Floats:
        moved = f"input.{name}" in rows and f"input.{name}" not in inputs.names
        title = f"input.{name}" if moved or name in outputs else name
        if constant is not None and title not in rows:
            return np.full(len(rows), constant)
        return _filled(rows, title, used)

    x, done = np.zeros((len(rows), inputs.dimension)), np.zeros(inputs.dimension, bool)
    for field in (own for own in inputs.fields if inputs.names[own.columns.start] not in rows):
        start, source = inputs.place(field.columns.start), field.source
        names = inputs.value_names[start : start + len(source._points)]
        values = np.column_stack([column(name) for name in names])[used]
        x[used, field.columns], done[field.columns] = source._nearest_terms(values), True
    for j in np.flatnonzero(~done):
        marginal = inputs.marginals[j]
        x[:, j] = column(inputs.names[j], marginal.loc if marginal and not marginal.law else None)
    return x


def _filled(rows: Records, title: str, used: Any) -> Floats:
    """A run that lacks the number is no longer `used`."""
    values = rows.numbers(title)
    for i in np.flatnonzero(used & np.isinf(values)).tolist():
        raise rows.error(f"{title}={values[i]} is outside the support of any input.", i)
    if (lacking := used & np.isnan(values)).any():
        cause = rows.error(f"there is no number for {title!r}.", int(lacking.argmax()))
        if not (used & ~lacking).any():
            raise cause
        log.warning("%s Such runs are left out: %d.", cause, lacking.sum())
    used &= ~lacking
    return values


def _within_support(rows: Records, inputs: Inputs, x: Floats, used: Any) -> Floats:
    """Rounding may have put a value just beyond an end, or beside a discrete one."""
    places = np.flatnonzero(used)
    with np.errstate(all="ignore"):
        z = inputs.to_normal(own := x[places])
        if z is None:
            raise rows.error("old runs cannot serve inputs of this kind, such as permutations.")
        back = inputs.from_normal(np.nan_to_num(z).clip(-3 * _FURTHEST, 3 * _FURTHEST))
    far = ~(np.abs(z) <= _FURTHEST)
    for i, j in zip(
        *np.nonzero(np.abs(back - own) > 1e-6 * (np.abs(own) + back.std(axis=0))), strict=True
    ):
        value, nearest = float(own[i, j]), float(back[i, j])
        size = (
            10.0 ** (math.floor(math.log10(abs(value))) + 1 - _LEAST_DIGITS) if value else math.inf
        )
        if not abs(nearest - value) <= min(last_digit(value), size) / 2 * (1 + 1e-9):
            raise rows.error(
                f"{inputs.names[j]}={value!r} is outside the support of that input, whose nearest "
                f"value is about {nearest:.4g}. Check its units, or leave the run out.",
                places[i],
            )
    if 2 * (lost := far.any(axis=1)).sum() > len(own):
        j = int(far.sum(axis=0).argmax())
        raise rows.error(
            f"most runs are far outside the law of {inputs.names[j]}, as is "
            f"{float(own[far[:, j].argmax(), j])!r}. Check its units."
        )
    x[places], used[places[lost]] = back, False
    return x
