"""The table that a result gives of a slow score's calls, and the way back from it.

A column's title may have given way to another's, so its metadata has its role and its own name.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from distrare.arrays import Floats
from distrare.model.calls import OF, Call, Key, Recorded, key_of

Column = tuple[str, str]  # a role and a name

ROLES = OWN, LABEL, OUTPUT, INPUT, CALL = "own", "label", "output", "input", "call"
_LAST = [(CALL, "folder"), (OWN, "error"), (OWN, "seconds")]
_ARRAY = pa.large_list(pa.float64())


def titles(columns: Iterable[Column]) -> dict[Column, str]:
    """Where names clash, the one whose role is listed later gets that role in front."""
    columns, found, taken = [*columns], dict[Column, str](), set[str]()
    for role in ROLES:
        names = [name for own, name in columns if own == role]
        for name in sorted(names, key=taken.__contains__):
            title = name
            while title in taken:
                title = f"{role}.{title}"
            found[role, name] = title
            taken.add(title)
    return {column: found[column] for column in columns}


def label_title(name: str) -> str:
    return f"at.{name}" if name else "measure"


def columns_of(table: pa.Table) -> dict[Column, pa.ChunkedArray]:
    marks = (field.metadata for field in table.schema)
    roles = ((mark[b"role"].decode(), mark[b"name"].decode()) for mark in marks)
    return dict(zip(roles, table.columns, strict=True))


def from_columns(columns: Mapping[Column, Any]) -> pa.Table:
    plain = pa.table([*columns.values()], names=[*titles(columns).values()])
    pairs = zip(plain.schema, columns, strict=True)
    fields = [field.with_metadata({"role": role, "name": name}) for field, (role, name) in pairs]
    return pa.table(plain.columns, schema=pa.schema(fields))


def marked(table: pa.Table, inputs: Mapping[str, list[str]]) -> pa.Table:
    """Format 2 has only titles. `inputs` has their names by measure, and under "" for a model."""
    if table.schema[0].metadata:
        return table
    names = {name for own in inputs.values() for name in own}
    found = {f"output.{name}": (OUTPUT, name) for _, name in _LAST[1:]}
    found |= {name: (role, name) for role, name in _LAST[1:]}
    for name in names:
        moved = f"input.{name}" in {*table.column_names} - names
        found[f"input.{name}" if moved else name] = INPUT, name
    for field in (field for field in table.schema if field.name not in found):
        label = field.type == pa.string() or (field.name.startswith("at.") and "" not in inputs)
        found[field.name] = LABEL if label else OUTPUT, field.name
    return from_columns({found[name]: table[name] for name in table.column_names})


def table_of(calls: Sequence[Call]) -> pa.Table:
    """A column for each parameter, input and output, and then ``error`` and ``seconds``."""
    rows = _merged(calls) if any(call.of for call in calls) else calls
    runs = itertools.groupby(rows, lambda call: (call.names, call.labels and [*dict(call.labels)]))
    return _stacked([_columns([*run]) for _, run in runs])


def joined(tables: Sequence[pa.Table]) -> pa.Table:
    return tables[0] if len(tables) == 1 else _stacked([*map(columns_of, tables)])


def calls_of(table: pa.Table, inputs: Mapping[str, list[str]], with_of: bool) -> list[list[Call]]:
    """The calls in each row. `inputs` is as for `marked`."""
    columns = columns_of(table)
    points = {
        measure: np.column_stack([columns[INPUT, name].to_numpy() for name in names])
        for measure, names in inputs.items()
        if all((INPUT, name) in columns for name in names)
    }
    values: dict[Column, list[Any]] = {
        column: arrays_in(own) if own.type == _ARRAY else own.to_pylist()
        for column, own in columns.items()
        if column[0] != INPUT
    }
    labels = {n.partition(".")[2]: own for (role, n), own in values.items() if role == LABEL}
    outputs = {name: own for (role, name), own in values.items() if role == OUTPUT}
    folders, errors, seconds = (values.get(column, [None] * len(table)) for column in _LAST)
    found = []
    for i in range(len(table)):
        at = tuple((name, own[i]) for name, own in labels.items())
        measure = labels[""][i] if "" in labels else next(iter(inputs))
        parts: dict[bool, Recorded] = {}
        for name in (name for name in outputs if outputs[name][i] is not None):
            of = with_of and name.partition(".")[0] == OF
            parts.setdefault(of, {})[name] = outputs[name][i]
        point, spent = (inputs[measure], at, points[measure][i]), (errors[i], seconds[i])
        found.append(
            [Call(*point, own, *spent, of, folder=folders[i]) for of, own in parts.items()]
        )
    return found


def arrays_in(column: pa.ChunkedArray) -> list[Floats | None]:
    """Those of an output; None where a call has none, or it is a number."""
    if column.type != _ARRAY:
        return [None] * len(column)
    return [own.values.to_numpy() if own.is_valid else None for own in column]


def output_array(values: list[Any]) -> pa.Array:
    """Among arrays, a number is the NaN of a failed call."""
    if not any(isinstance(value, np.ndarray) for value in values):
        return pa.array(values, pa.float64())
    return pa.array([own if isinstance(own, np.ndarray) else None for own in values], _ARRAY)


def _stacked(parts: list[dict[Column, Any]]) -> pa.Table:
    """Calls that all failed do not show that an output is an array."""
    every = dict.fromkeys(column for part in parts for column in part)
    order = [*(own for own in every if own not in _LAST), *(own for own in _LAST if own in every)]
    arrays = {column for part in parts for column, own in part.items() if own.type == _ARRAY}
    numbers = {column: str(k) for k, column in enumerate(order)}
    tables = [
        pa.table(
            {numbers[c]: own for c, own in part.items() if own.type == _ARRAY or c not in arrays}
        )
        for part in parts
    ]
    table = pa.concat_tables(tables, promote_options="permissive")
    return from_columns({column: table[number] for column, number in numbers.items()})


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


def _columns(calls: list[Call]) -> dict[Column, pa.Array]:
    found = {
        (LABEL, label_title(name)): pa.array([call.labels[k][1] for call in calls])
        for k, (name, _) in enumerate(calls[0].labels)
    }
    for name, values in zip(calls[0].names, np.array([call.x for call in calls]).T, strict=True):
        found[INPUT, name] = pa.array(values)
    for name in dict.fromkeys(name for call in calls for name in call.outputs):
        found[OUTPUT, name] = output_array([call.outputs.get(name) for call in calls])
    if any(call.folder for call in calls):
        found[CALL, "folder"] = pa.array([call.folder for call in calls], pa.string())
    found[OWN, "error"] = pa.array([call.error for call in calls], pa.string())
    return found | {(OWN, "seconds"): pa.array([call.seconds for call in calls], pa.float64())}
