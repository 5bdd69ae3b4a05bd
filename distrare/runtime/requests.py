"""The calls of an offline score that a run has asked for, and what it has been told of them.

Only the run writes ``asked.arrow``. Each telling is a file of its own under ``told``, so that any
number may come at once, and while the run is at work. A later one only mends a call.
"""

import json
import time
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from distrare.arrays import Floats
from distrare.errors import InputError
from distrare.runtime.folder import Folder


@dataclass(frozen=True)
class Layout:
    """The columns of one measure's calls: each one's title, whether it is whole, and its spread.

    `outputs` has each output's title by its name, which is empty for one plain score. Two runs of
    a call may differ by its `tolerance`.
    """

    titles: list[str]
    whole: list[bool]
    spreads: list[float]
    outputs: dict[str, str]
    tolerances: dict[str, float]


@dataclass
class Request:
    """The `point` has a number for each column. It is kept while untold, or its round is `open`."""

    id: int
    measure: str
    digest: bytes
    point: Floats | None
    open: bool = True


@dataclass(frozen=True)
class Told:
    """A number or a nested list for each output."""

    outputs: dict[str, Any]
    error: str | None

    @property
    def failed(self) -> bool:
        return bool(self.error) or all(np.isnan(own).all() for own in self.outputs.values())

    def lacks(self, wanted: Sequence[str] = ()) -> bool:
        """Whether the call has failed to give these outputs; by default, all of them."""
        outputs = (self.outputs.get(name, 0.0) for name in wanted or self.outputs)
        return bool(self.error) or any(np.isnan(own).any() for own in outputs)


class Requests:
    """`listed` is the digest of the file that last listed the pending ones."""

    def __init__(self, folder: Folder) -> None:
        self.folder, table = folder, folder.read("asked")
        metadata = json.loads(table.schema.metadata[b"requests"]) if table else {}
        self.layouts = {name: Layout(**own) for name, own in metadata.get("layouts", {}).items()}
        self.listed: str = metadata.get("listed", "")
        self.asked = {
            row["id"]: Request(**row | {"point": row["point"] and np.array(row["point"])})
            for row in (table.to_pylist() if table else ())
        }
        self.told: dict[int, Told] = {}
        for name in (inner := folder.inner("told")).tables():
            for row in (inner.read(name) or pa.table({})).to_pylist():
                self.told[row["id"]] = Told(json.loads(row["outputs"]), row["error"])

    @property
    def pending(self) -> list[Request]:
        return [own for own in self.asked.values() if own.open and own.id not in self.told]

    def save(self) -> None:
        requests = [*self.asked.values()]
        points = [own.point if own.open or own.id not in self.told else None for own in requests]
        table = pa.table(
            {
                name: [getattr(own, name) for own in requests]
                for name in ("id", "measure", "digest", "open")
            }
            | {"point": pa.array(points, pa.large_list(pa.float64()))}
        )
        layouts = {name: asdict(layout) for name, layout in self.layouts.items()}
        self.folder.write(
            "asked", table, requests=json.dumps({"layouts": layouts, "listed": self.listed})
        )

    def add(self, answers: Mapping[int, Told]) -> None:
        """All of them or none."""
        rows = [(own, json.dumps(told.outputs), told.error) for own, told in answers.items()]
        types = {"id": pa.int64(), "outputs": pa.string(), "error": pa.string()}
        table = pa.table([*zip(*rows, strict=True)], schema=pa.schema(types))
        (inner := self.folder.inner("told")).check_writable()
        try:
            inner.write(f"{time.time_ns()}-{uuid.uuid4().hex[:8]}", table)
        except OSError as error:
            raise InputError(f"Cannot write to {inner.name}: {error}. Nothing was told.") from None
        self.told |= answers
