"""The table that a result gives of a slow score's calls, and the way back from it."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from distrare.arrays import Floats
from distrare.model.calls import OF, Call, Key, Recorded, key_of

_OWN = ("error", "seconds")
_ARRAY = pa.large_list(pa.float64())


def output_column(name: str) -> str:
    return f"output.{name}" if name in _OWN else name


def input_column(name: str, taken: Sequence[str]) -> str:
    """An input gives way to any other column of its name."""
    return f"input.{name}" if name in _OWN or name in taken else name


def input_columns(table: pa.Table, names: Sequence[str]) -> list[str]:
    """Where a table has these inputs, if it has them."""
    present = set(table.column_names) - set(names)
    return [own if (own := f"input.{name}") in present else name for name in names]


def table_of(calls: Sequence[Call]) -> pa.Table:
    """A column for each parameter, input and output, and then ``error`` and ``seconds``."""
    rows = _merged(calls) if any(call.of for call in calls) else calls
    runs = itertools.groupby(rows, lambda call: (call.names, call.labels and [*dict(call.labels)]))
    return joined([_table([*run]) for _, run in runs])


def joined(tables: Sequence[pa.Table]) -> pa.Table:
    arrays = {own.name for table in tables for own in table.schema if own.type == _ARRAY}
    tables = [_with_arrays(table, arrays) for table in tables] if arrays else tables
    table = pa.concat_tables(tables, promote_options="permissive")
    return table.select([*(name for name in table.column_names if name not in _OWN), *_OWN])


def calls_of(table: pa.Table, inputs: Mapping[str, list[str]], with_of: bool) -> list[list[Call]]:
    """The calls in each row. `inputs` has their names by measure, and under "" for a model."""
    columns = {measure: input_columns(table, names) for measure, names in inputs.items()}
    taken = {*_OWN, *itertools.chain(*columns.values())}
    labels = {
        "" if name == "measure" else name.removeprefix("at."): name
        for name in table.column_names
        if "" not in inputs and name not in taken
        if name.startswith("at.") or (name == "measure" and len(inputs) > 1)
    }
    outputs = [name for name in table.column_names if name not in {*taken, *labels.values()}]
    points = {
        measure: np.column_stack([table[name].to_numpy() for name in own])
        for measure, own in columns.items()
        if set(own) <= set(table.column_names)
    }
    renamed, found = {output_column(name): name for name in _OWN}, []
    arrays = {name: arrays_in(table[name]) for name in outputs if table[name].type == _ARRAY}
    plain = [name for name in [*labels.values(), *outputs, *_OWN] if name not in arrays]
    for i, row in enumerate(table.select(plain).to_pylist()):
        row |= {name: own[i] for name, own in arrays.items()}
        at = tuple((label, row[name]) for label, name in labels.items())
        measure = row["measure"] if "" in labels else next(iter(inputs))
        parts: dict[bool, Recorded] = {}
        for name in (name for name in outputs if row[name] is not None):
            of = with_of and name.partition(".")[0] == OF
            parts.setdefault(of, {})[renamed.get(name, name)] = row[name]
        point, spent = (inputs[measure], at, points[measure][i]), (row["error"], row["seconds"])
        found.append([Call(*point, own, *spent, of) for of, own in parts.items()])
    return found


def arrays_in(column: pa.ChunkedArray) -> list[Floats | None]:
    """Those of an output; None where a call has none, or it is a number."""
    if column.type != _ARRAY:
        return [None] * len(column)
    return [own.values.to_numpy() if own.is_valid else None for own in column]


def _column(values: list[Any]) -> pa.Array:
    """Among arrays, a number is the NaN of a failed call."""
    if not any(isinstance(value, np.ndarray) for value in values):
        return pa.array(values, pa.float64())
    return pa.array([own if isinstance(own, np.ndarray) else None for own in values], _ARRAY)


def _with_arrays(table: pa.Table, names: set[str]) -> pa.Table:
    """Calls that all failed do not show that an output is an array."""
    return table.drop_columns(
        [own.name for own in table.schema if own.name in names and own.type != _ARRAY]
    )


def _merged(calls: Sequence[Call]) -> list[Call]:
    """A call of `of` shares the row of the score's call at its point, if there was one."""
    rows: list[Call] = []
    places: dict[Key, list[int]] = {}
    for call in calls:
        point = key_of(call.labels, call.x)
        if not call.of:
            places.setdefault(point, []).append(len(rows))
        if call.of and places.get(point):
            row = rows[place := places[point].pop()]
            outputs, seconds = row.outputs | call.outputs, row.seconds + call.seconds
            rows[place] = replace(row, outputs=outputs, error=call.error, seconds=seconds)
        else:
            rows.append(call)
    return rows


def _table(calls: list[Call]) -> pa.Table:
    outputs = dict.fromkeys(name for call in calls for name in call.outputs)
    own = {
        output_column(name): _column([call.outputs.get(name) for call in calls]) for name in outputs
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
