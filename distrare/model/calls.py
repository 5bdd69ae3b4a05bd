"""The record of a slow score's calls, and the table that a result gives of them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distrare.arrays import Array

SCORE = "score"  # the output of a score that gives one number
_OWN = ("error", "seconds")

Labels = tuple[tuple[str, float | str], ...]


@dataclass(slots=True)
class Call:
    """One evaluation of the inputs with these `names`. `labels` has a system's parameters."""

    names: list[str]
    labels: Labels
    x: Array
    outputs: dict[str, float]
    error: str | None
    seconds: float

    @property
    def key(self) -> tuple[Labels, bytes]:
        return self.labels, self.x.tobytes()


def output_column(name: str) -> str:
    return f"output.{name}" if name in _OWN else name


def input_column(name: str, taken: Sequence[str]) -> str:
    """An input gives way to any other column of its name."""
    return f"input.{name}" if name in _OWN or name in taken else name


def table_of(calls: Sequence[Call]) -> pa.Table:
    """A column for each parameter, input and output, and then ``error`` and ``seconds``."""
    runs = itertools.groupby(calls, lambda call: (call.names, call.labels and [*dict(call.labels)]))
    return joined([_table([*run]) for _, run in runs])


def joined(tables: Sequence[pa.Table]) -> pa.Table:
    table = pa.concat_tables(tables, promote_options="permissive")
    return table.select([*(name for name in table.column_names if name not in _OWN), *_OWN])


def _table(calls: list[Call]) -> pa.Table:
    outputs = dict.fromkeys(name for call in calls for name in call.outputs)
    own = {
        output_column(name): pa.array([call.outputs.get(name) for call in calls], pa.float64())
        for name in outputs
    }
    labels = {
        f"at.{name}" if name else "measure": [call.labels[k][1] for call in calls]
        for k, (name, _) in enumerate(calls[0].labels)
    }
    names = [input_column(name, [*own, *labels]) for name in calls[0].names]
    inputs = dict(zip(names, np.array([call.x for call in calls]).T, strict=True))
    errors = pa.array([call.error for call in calls], pa.string())
    rest = {"error": errors, "seconds": [call.seconds for call in calls]}
    return pa.table(labels | inputs | own | rest)
