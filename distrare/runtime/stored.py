"""A finished run's tables: writing them as one set, and reading them back."""

import json
import os
from typing import Any

import pyarrow as pa

from distrare.errors import InputError
from distrare.results.base import Result
from distrare.results.tables import from_tables, to_tables
from distrare.runtime.folder import CHECKSUM, Folder


def load(out: str | os.PathLike[str]) -> Any:
    """The result stored in a run folder.

    Parameters
    ----------
    out : path or URI
        The `out` of a run that has finished.

    Returns
    -------
    Result
        Of the same type as the verb returned.

    Raises
    ------
    InputError
        If the folder holds no finished run, a damaged file, or a newer format.

    Examples
    --------
    >>> load("runs/bridge-grid").interval()  # doctest: +SKIP
    """
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise InputError(f"out must be a folder or a URI, not {out!r}.")
    return read_result(Folder(os.fspath(out)))


def read_result(folder: Folder) -> Result:
    again = "Repeat the call that started it, with the same out, to finish it."
    result = folder.read("result")
    if result is None:
        if folder.read("checkpoint") is None:
            raise InputError(f"There is no run in {folder.name}. Give the out of an earlier run.")
        raise InputError(f"The run in {folder.name} has not finished. {again}")
    tables = _companions(folder, result)
    for name in (name for name, table in tables.items() if table is None):
        raise InputError(
            f"In the run in {folder.name}, {name}.arrow is missing or belongs to another result. "
            + again
        )
    return from_tables((tables | {"result": result}).__getitem__)


def publish(folder: Folder, result: Result, checkpoint: str) -> None:
    """Write a result's tables. ``result`` goes last, with the checksums of the others."""
    tables = to_tables(result)
    last = tables.pop("result")
    checksums = {name: folder.write(name, table) for name, table in tables.items()}
    folder.write("result", last, tables=json.dumps(checksums), checkpoint=checkpoint)


def published(folder: Folder) -> tuple[Result, str] | None:
    """The result, if it is there in full, and its checkpoint's checksum. Raises for damage."""
    result = folder.read("result")
    if result is None:
        return None
    tables = _companions(folder, result) | {"result": result}
    if any(table is None for table in tables.values()):
        return None
    return from_tables(tables.__getitem__), result.schema.metadata[b"checkpoint"].decode()


def _companions(folder: Folder, result: pa.Table) -> dict[str, pa.Table | None]:
    tables = {}
    for name, checksum in json.loads(result.schema.metadata[b"tables"]).items():
        table = folder.read(name) if name.isidentifier() else None
        belongs = table is not None and table.schema.metadata[CHECKSUM].decode() == checksum
        tables[name] = table if belongs else None
    return tables
