"""Calls that are already paid for: those of an earlier run, and those of this one so far."""

from dataclasses import dataclass, replace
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
from distrare.model.call_table import INPUT, LABEL, OUTPUT, Column, arrays_in, columns_of, marked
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
class Reused:
    """Calls from elsewhere. They count as the model's `own` once two have been made again.

    Any others are old runs, which only train: no check of the fit rests on them.
    """

    calls: pa.Table
    own: bool

    def __len__(self) -> int:
        return len(self.calls)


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
        names = target.inputs.names
        columns = columns_of(marked(table, {subject.measure or "": names}))
        for name in (name for name in names if (INPUT, name) not in columns):
            raise Foreign.since(f"they have no column {name!r}")
        outputs = [_counted(columns, limit, own) for limit in target.limits or [None]]
        t, kept = np.zeros((len(table), len(subject.units))), np.array(outputs[0].is_valid())
        if subject.measure and (LABEL, "measure") in columns:
            kept &= columns[LABEL, "measure"].to_numpy() == subject.measure
        for name in (name for name in subject.base if (LABEL, f"at.{name}") in columns):
            apart = columns[LABEL, f"at.{name}"].to_numpy() - subject.base[name]
            if name in subject.units:
                t[:, [*subject.units].index(name)] = apart / subject.units[name]
            kept &= (apart == 0) | (name in subject.units)
        x = np.array([columns[INPUT, name] for name in names], float).T
        names = [*target.outputs, *map(key_of_gradient, target.outputs)]
        arrays = {n: arrays_in(columns[OUTPUT, n]) for n in names if (OUTPUT, n) in columns}
        records = np.array(
            [{n: each[i] for n, each in arrays.items()} for i in range(len(x))], object
        )
        return cls(t, x, np.array(outputs, float).T, records)[kept]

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

    def gap(self, slack: float, subject: Subject, problem: Any, context: Context) -> float:
        """How far the score's outputs have moved beyond its tolerance, for a single call."""
        target = subject.target(problem, self.t[0])
        scales = np.array([limit.scale for limit in target.limits] or [1.0])
        now, then = target.margins(self.x, context, strict=False), target.oriented(self.outputs)
        with np.errstate(invalid="ignore"):
            gaps = scales * np.abs(now - then)
        return float(gaps[gaps > 1e-6 * np.abs(self.outputs) + slack + target.slack].max(initial=0))


def _counted(columns: dict[Column, Any], limit: Limit | None, own: bool) -> Any:
    """An output, or an array's entry that counts. One that was recorded may be another level's."""
    if limit and (OUTPUT, limit.key) in columns and (own or not limit.levels):
        return columns[OUTPUT, limit.key]
    if (column := columns.get((OUTPUT, name := limit.output if limit else SCORE))) is None:
        raise Foreign.since(f"they have no column {name!r}")
    if not pa.types.is_large_list(column.type):
        return column
    if not limit:
        raise Foreign.since(f"their {name!r} is an array")
    entries = [None if each is None else limit.counted(each[None])[0] for each in arrays_in(column)]
    return pa.array(entries, pa.float64())


def inherited(
    subject: Subject,
    target: Target,
    level: float | None,
    reuse: Reused | None,
    engine: Engine,
    check: bool = True,
) -> Data | None:
    """What a surrogate starts from. Two calls of an earlier run are made again, as a `check`."""
    tables = [Paid.of(reuse.calls, subject, target)] if reuse else []
    if reuse and reuse.own and check:
        _check(tables[0], subject, engine)
    tables += [Paid.of(calls, subject, target, own=True)] if (calls := engine.calls) else []
    blocks = (Block((1, k), partial(each.data, subject, level)) for k, each in enumerate(tables))
    parts = [*engine.map(blocks)]
    if reuse and not reuse.own and parts[0]:
        parts[0] = replace(parts[0], old=np.ones((len(parts[0]), 1)))
    return Data.joined(parts) if (parts := [*filter(None, parts)]) else None


def _check(paid: Paid, subject: Subject, engine: Engine) -> None:
    if not (good := paid[np.flatnonzero(np.isfinite(paid.outputs).all(axis=1))]):
        return
    first, slack = good.outputs[:, 0], 1e-9 * float(np.median(np.abs(good.outputs)))
    ends = [good[i : i + 1] for i in (first.argmax(), first.argmin())]
    blocks = (Block((0, k), partial(end.gap, slack, subject)) for k, end in enumerate(ends))
    if gap := max([*engine.map(blocks)]):
        where = ", at the start that is given" * bool(subject.units)
        raise Foreign.since(
            f"the score no longer gives the values in its calls{where}; an output is off by "
            f"{gap:.2g} (a solver that jitters needs tolerance= in its Model)"
        )
