"""A result as Arrow tables that need no distrare to read, and back.

``result`` has one row, with a column for each attribute. An attribute that is itself a table
becomes one, and so do samples, with a column for each input.
"""

import dataclasses
import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from distrare.errors import InputError
from distrare.results.base import Result, Status
from distrare.results.count import CountResult
from distrare.results.design import DesignResult
from distrare.results.form import FormResult
from distrare.results.mean import MeanResult
from distrare.results.optimum import OptimumResult
from distrare.results.probability import ProbabilityResult
from distrare.results.quantile import QuantileResult
from distrare.results.sensitivity import SensitivityResult

_TYPES: dict[str, type[Result]] = {
    result._kind: result
    for result in (
        ProbabilityResult,
        QuantileResult,
        MeanResult,
        CountResult,
        OptimumResult,
        SensitivityResult,
        DesignResult,
        FormResult,
    )
}
TABLES = sorted(
    {"result"}
    | {
        field.name
        for result in _TYPES.values()
        for field in dataclasses.fields(result)
        if field.type in (pa.Table, pa.Table | None) or field.name.endswith("samples")
    }
)


def to_tables(result: Result) -> dict[str, pa.Table]:
    """The tables of a result, by name. ``result`` comes last, so that it can be written last."""
    tables, row, layouts = {}, {}, {}
    for field in dataclasses.fields(result):
        name, value = field.name, getattr(result, field.name)
        if name == "_provenance" or not field.metadata.get("stored", True):
            continue
        if isinstance(value, pa.Table):
            tables[name], layouts[name] = value, "table"
        elif name.endswith("samples") and value is not None:
            tables[name], layouts[name] = pa.table(list(value.T), names=result.names), "columns"
        elif name in ("details", "settings"):
            row[name], layouts[name] = json.dumps(value), "json"
        elif name == "entropy":  # it may have more than 64 bits
            row[name], layouts[name] = str(value), "integer"
        else:
            row[name], layouts[name] = _plain(value)
    # What the result derives is stored too, for readers without distrare.
    derived = {
        name: _plain(value)[0] for name, value in result._json().items() if name not in row | tables
    }
    columns = {name: [value] for name, value in (derived | row).items()}
    metadata = {"kind": result._kind, "layouts": json.dumps(layouts)}
    if result._provenance:  # it has the date, and the columns of a repeated run must be the same
        metadata["provenance"] = json.dumps(result._provenance)
    tables["result"] = pa.table(columns, metadata=metadata)
    return tables


def from_tables(read: Callable[[str], pa.Table]) -> Result:
    """Rebuild a result from a function that gives its tables by name."""
    table = read("result")
    metadata = table.schema.metadata or {}
    if (kind := metadata[b"kind"].decode()) not in _TYPES:
        raise InputError(f"The run holds a result of the unknown kind {kind!r}. Upgrade distrare.")
    row = table.to_pylist()[0]
    values: dict[str, Any] = {}
    for name, layout in json.loads(metadata[b"layouts"]).items():
        if layout == "table":
            values[name] = read(name).replace_schema_metadata(None)
        elif layout == "columns":
            values[name] = np.column_stack([column.to_numpy() for column in read(name).columns])
        else:
            values[name] = _restored(row[name], layout)
    values["status"] = Status(values["status"])
    return _TYPES[kind](**values, _provenance=json.loads(metadata.get(b"provenance", "null")))


def to_json(result: Result) -> str:
    """One JSON object, with null for a number that is not finite."""
    return json.dumps(_finite(result._json()), allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _plain(value: Any) -> tuple[Any, Any]:
    """A value that Arrow can infer a type for, and the layout that brings the original back."""
    if isinstance(value, np.ndarray):
        return value.tolist(), {"dtype": value.dtype.name, "shape": value.shape}
    if isinstance(value, dict):
        parts = {name: _plain(item) for name, item in value.items()}
        plain = {name: part[0] for name, part in parts.items()}
        return plain or None, {"fields": {name: part[1] for name, part in parts.items()}}
    if isinstance(value, tuple):
        return list(value), "tuple"
    return str(value) if isinstance(value, str) else value, "plain"


def _restored(value: Any, layout: Any) -> Any:
    if isinstance(layout, str):
        readers: dict[str, Any] = {"json": json.loads, "integer": int, "tuple": tuple}
        return value if layout == "plain" else readers[layout](value)
    if "fields" in layout:
        return {name: _restored(value[name], part) for name, part in layout["fields"].items()}
    return np.array(value, dtype=layout["dtype"]).reshape(layout["shape"])
