"""Calls that are already paid for: those of an earlier run, and those of this one so far."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from distrare import tuning
from distrare.algorithms.emulator import chosen
from distrare.arrays import Floats
from distrare.errors import InputError
from distrare.methods.protocol import Block, Engine
from distrare.methods.surrogate.subject import Data, Subject
from distrare.model.call_table import input_columns, output_column
from distrare.model.calls import SCORE
from distrare.model.context import Context
from distrare.model.target import Target


@dataclass(frozen=True)
class Paid:
    """Inputs, and a column for each output that the target asks for."""

    x: Floats
    outputs: Floats

    @classmethod
    def of(cls, table: pa.Table, target: Target) -> "Paid":
        """Raises KeyError with the name of a column that the table lacks."""
        present, wanted = table.column_names, [limit.output for limit in target.limits] or [SCORE]
        inputs = input_columns(table, target.inputs.names)
        names = [*inputs, *map(output_column, wanted)]
        for name in (name for name in names if name not in present):
            raise KeyError(name)
        values = np.column_stack([table[name].to_numpy() for name in names]).astype(float)
        return cls(values[:, : len(inputs)], values[:, len(inputs) :])

    def data(self, subject: Subject, level: float | None, problem: Any, _: Context) -> Data:
        """The most useful ones, at the base. Those that the inputs' law cannot give are not."""
        target = subject.target(problem, subject.origin)
        scores = target.combined(margins := target.oriented(self.outputs))
        near = float(np.nanmax(scores, initial=-np.inf)) if level is None else level
        kept = chosen(np.nan_to_num(scores), np.nan_to_num(near), 4 * tuning.KEPT_CALLS)
        if (z := target.inputs.to_normal(x := self.x[kept])) is None:
            z = np.zeros_like(x)  # a copula with no way back, whose calls are all left out below
        rows = subject.rows(problem, subject.origin, z)
        slack = 1e-6 * x.std(axis=0) + 1e-9 * np.abs(x)
        return Data(rows, margins[kept], scores[kept], np.zeros(len(rows), bool))[
            (np.abs(rows[:, -x.shape[1] :] - x) <= slack).all(axis=1)
        ]


def inherited(
    subject: Subject, target: Target, level: float | None, reuse: pa.Table | None, engine: Engine
) -> Data | None:
    """What a surrogate starts from. Two reused calls are made again, to see that they are ours."""
    tables = [Paid.of(table, target) for table in (engine.calls,) if table and not subject.units]
    if reuse:
        tables.insert(0, paid := Paid.of(reuse, target))
        good = np.flatnonzero(np.isfinite(paid.outputs).all(axis=1))
        ends = (
            [good[paid.outputs[good, 0].argmax()], good[paid.outputs[good, 0].argmin()]]
            if len(good)
            else []
        )
        blocks = (Block((0, k), partial(_again, subject, paid.x[i])) for k, i in enumerate(ends))
        slack = 1e-9 * float(np.median(np.abs(paid.outputs[good]))) if len(good) else math.nan
        for i, now in zip(ends, [*engine.map(blocks)], strict=True):
            then = target.oriented(paid.outputs[i : i + 1])
            if (np.abs(now - then) > 1e-6 * np.abs(then) + slack).any():
                raise InputError(
                    "reuse holds the calls of a different model: the score no longer gives the "
                    f"value in row {i} of its calls. Leave reuse out."
                )
    blocks = (Block((1, k), partial(each.data, subject, level)) for k, each in enumerate(tables))
    parts = [*engine.map(blocks)]
    return Data.joined(parts) if parts else None


def _again(subject: Subject, x: Floats, problem: Any, context: Context) -> Floats:
    return subject.target(problem, subject.origin).margins(x[None], context, strict=False)
