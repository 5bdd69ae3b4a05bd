"""Calls that are already paid for: those of an earlier run, and those of this one so far."""

import functools
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from distrare import tuning
from distrare.algorithms.emulator import chosen
from distrare.arrays import Array, Floats, Rows
from distrare.errors import InputError
from distrare.methods.protocol import Block, Engine
from distrare.methods.surrogate.data import Data, detailed
from distrare.methods.surrogate.subject import Subject, is_large
from distrare.model.call_table import arrays_in, input_columns, output_column
from distrare.model.calls import SCORE
from distrare.model.context import Context
from distrare.model.gradients import key_of_gradient
from distrare.model.outputs import Limit
from distrare.model.target import Target


class Foreign(InputError):
    """The calls in `reuse` are not this model's."""

    @classmethod
    def since(cls, cause: str) -> "Foreign":
        return cls(f"reuse holds the calls of a different model: {cause}. Leave reuse out.")


@dataclass(frozen=True)
class Paid(Rows):
    """A system's offsets, the inputs, and a column for each output that the target asks for.

    `records` has each call's arrays and gradients, by name.
    """

    t: Floats
    x: Floats
    outputs: Floats
    records: Array

    @classmethod
    def of(cls, table: pa.Table, subject: Subject, target: Target, own: bool = False) -> "Paid":
        """Calls that name no parameters are at the base. A run's `own` had the same levels."""
        inputs = input_columns(table, target.inputs.names)
        table = table if own else functools.reduce(_with_entry, target.limits, table)
        outputs = [_column(table, limit) for limit in target.limits] or [SCORE]
        for name in (name for name in inputs + outputs if name not in table.column_names):
            raise Foreign.since(f"they have no column {name!r}")
        table = table.filter(table[outputs[0]].is_valid())
        if subject.measure and "measure" in set(table.column_names) - {*inputs, *outputs}:
            table = table.filter(table["measure"].to_numpy() == subject.measure)
        t, kept = np.zeros((len(table), len(subject.units))), np.ones(len(table), bool)
        for name in (name for name in subject.base if f"at.{name}" in table.column_names):
            apart = table[f"at.{name}"].to_numpy() - subject.base[name]
            if name in subject.units:
                t[:, [*subject.units].index(name)] = apart / subject.units[name]
            kept &= (apart == 0) | (name in subject.units)
        x, values = (np.array([table[n] for n in names], float).T for names in (inputs, outputs))
        names = [*target.outputs, *map(key_of_gradient, target.outputs)]
        arrays = {n: arrays_in(table[n]) for n in names if n in table.column_names}
        records = np.array(
            [{n: each[i] for n, each in arrays.items()} for i in range(len(x))], object
        )
        return cls(t, x, values, records)[kept]

    def data(
        self, subject: Subject, level: float | None, problem: Any, context: Context
    ) -> Data | None:
        """The most useful ones. Those that the inputs' law cannot give are not."""
        target = subject.target(problem, subject.origin)
        scores = target.combined(target.oriented(self.outputs))
        near = float(np.nanmax(scores, initial=-np.inf)) if level is None else level
        most = 4 * tuning.KEPT_CALLS + 2 * self.x.shape[1] * is_large(target)
        kept = self[chosen(np.nan_to_num(scores), np.nan_to_num(near), most)]
        offsets, parts = dict.fromkeys(map(tuple, kept.t)), []
        for t in (np.array(t) for t in offsets if subject.exists(problem, np.array(t))):
            own, target = kept[(kept.t == t).all(axis=1)], subject.target(problem, t)
            if (z := target.inputs.to_normal(x := own.x)) is not None:
                rows = subject.rows(problem, t, z, context)
                margins = target.oriented(own.outputs) - (rise := subject.rise(problem, t))
                slack = 1e-6 * kept.x.std(axis=0) + 1e-9 * np.abs(x)
                data = Data(rows, margins, target.combined(margins), np.zeros(len(x), bool))
                if any(array is not None for record in own.records for array in record.values()):
                    each = enumerate(own.records)
                    data = Data.joined(
                        [detailed(data[i : i + 1], target, record, rise) for i, record in each]
                    )
                parts.append(data[(np.abs(rows[:, -x.shape[1] :] - x) <= slack).all(axis=1)])
        return Data.joined(parts) if parts else None

    def differ(self, slack: float, subject: Subject, problem: Any, context: Context) -> bool:
        """Whether the score gives other values now, for a single call."""
        target = subject.target(problem, self.t[0])
        now, then = target.margins(self.x, context, strict=False), target.oriented(self.outputs)
        return bool((np.abs(now - then) > 1e-6 * np.abs(then) + slack).any())


def _column(table: pa.Table, limit: Limit) -> str:
    """That of an output, or of the entry that counts."""
    return limit.key if limit.key in table.column_names else output_column(limit.output)


def _with_entry(table: pa.Table, limit: Limit) -> pa.Table:
    """An array's entry that counts for this limit. One that was recorded may be another level's."""
    if limit.levels and limit.key in table.column_names:
        table = table.drop_columns(limit.key)
    if limit.key in table.column_names or limit.output not in table.column_names:
        return table
    if not pa.types.is_large_list(table[limit.output].type):
        return table
    arrays = arrays_in(table[limit.output])
    entries = [None if own is None else limit.counted(own[None])[0] for own in arrays]
    return table.append_column(limit.key, pa.array(entries, pa.float64()))


def inherited(
    subject: Subject, target: Target, level: float | None, reuse: pa.Table | None, engine: Engine
) -> Data | None:
    """What a surrogate starts from. Two reused calls are made again, to see that they are ours."""
    tables = [
        Paid.of(table, subject, target, table is not reuse)
        for table in (reuse, engine.calls)
        if table
    ]
    if reuse and (good := tables[0][np.flatnonzero(np.isfinite(tables[0].outputs).all(axis=1))]):
        first, slack = good.outputs[:, 0], 1e-9 * float(np.median(np.abs(good.outputs)))
        ends = [good[i : i + 1] for i in (first.argmax(), first.argmin())]
        blocks = (Block((0, k), partial(end.differ, slack, subject)) for k, end in enumerate(ends))
        if any([*engine.map(blocks)]):
            where = ", at the start that is given" * bool(subject.units)
            raise Foreign.since(f"the score no longer gives the values in its calls{where}")
    blocks = (Block((1, k), partial(each.data, subject, level)) for k, each in enumerate(tables))
    parts = [part for part in engine.map(blocks) if part]
    return Data.joined(parts) if parts else None
