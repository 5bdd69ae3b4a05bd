"""The calls of a slow score, which outlive any state of its method."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from distrare.arrays import Array
from distrare.methods.protocol import Key
from distrare.model.call_table import calls_of, joined, marked, table_of
from distrare.model.calls import Call, bulk
from distrare.model.systems import models_of
from distrare.runtime.recognition import Samples

_PACKED = 1024  # calls; so many go into one table
_MOST_BYTES = 2**28
_MOST_RECALLED = 2**18  # rows; a score that can be called more often is not worth their loading

UnderWay = dict[Key, list[Call]]  # by block


class Ledger:
    """The calls that the state holds, and the `earlier` ones of a state that was set aside.

    `spare` has, by point, those that no state holds yet. A resumed block takes them back. All are
    offered to any `samples`.
    """

    def __init__(
        self, problem: Any, held: Array | None, earlier: Array | None, spare: Iterable[Call]
    ) -> None:
        self._problem = problem
        self._tables, self._earlier = self._opened(held), self._opened(earlier)
        self.samples: Samples | None = None
        self._bytes = sum(table.nbytes for table in self._tables)
        self._held: list[Call] = []
        self._bulk = 0
        self._counted: list[tuple[Key, list[Call]]] = []
        self.spare = {call.key: call for call in spare}

    def start_again(self) -> Array | None:
        """Set every call aside for a new state, and give them as they are stored."""
        self._earlier = [table] if (table := self.so_far()) else []
        self._tables, self._bytes = [], 0
        return _stream(table)

    def paid(self) -> list[Call]:
        """Those that need not be made again."""
        tables = [table[-_MOST_RECALLED:] for table in (*self._earlier, *self._tables)]
        stored = (call for table in tables for row in self._rows(table) for call in row)
        return [*stored, *self.spare.values()]

    def count(self, key: Key, calls: list[Call]) -> None:
        if calls:
            self._counted.append((key, calls))
            if self.samples:
                self.samples.see(calls)

    def commit(self, under_way: UnderWay) -> None:
        """The state now holds the calls that were counted."""
        for key, calls in self._counted:
            self._held += calls
            self._bulk += sum(bulk(call.outputs) for call in calls)
            under_way.pop(key, None)
            for call in calls if self.spare else ():
                self.spare.pop(call.key, None)
        self._counted = []
        if self._bulk >= _PACKED:
            self._pack()

    def note(self, under_way: UnderWay) -> bool:
        """Whether blocks have paid for more. A call that failed may have met the kill itself."""
        before = len(self.spare)
        for calls in under_way.values():
            good = [call for call in calls if call.error is None]
            self.spare |= {call.key: call for call in good}
            if good and self.samples:
                self.samples.see(good)
        return len(self.spare) > before

    def table(self, counted: bool = False) -> pa.Table | None:
        """The earlier calls and those that the state holds; on request, those `counted` since."""
        return self._with([call for _, calls in self._counted * counted for call in calls])

    def so_far(self) -> pa.Table | None:
        """Every call that is known to have been made."""
        return self._with([*self.spare.values()])

    def stored(self) -> Array | None:
        self._pack()
        self._tables = [joined(self._tables).combine_chunks()] if self._tables else []
        return _stream(self._tables[0] if self._tables else None)

    def _with(self, later: list[Call]) -> pa.Table | None:
        self._pack()
        tables = self._tables + ([table_of(later)] if later else [])
        if self._earlier:  # one that the new state has taken back is still one call
            taken = {call.key for table in tables for row in self._rows(table) for call in row}
            [earlier] = self._earlier
            left = [not (row and row[0].key in taken) for row in self._rows(earlier)]
            tables = [earlier.filter(left), *tables]
        return joined(tables).combine_chunks() if tables else None

    @property
    def _inputs(self) -> dict[str, list[str]]:
        return {name: model._inputs.names for name, model in models_of(self._problem).items()}

    def _rows(self, table: pa.Table) -> list[list[Call]]:
        return calls_of(table, self._inputs, bool(getattr(self._problem, "of", None)))

    def _opened(self, stream: Array | None) -> list[pa.Table]:
        if stream is None:
            return []
        return [marked(pa.ipc.open_stream(stream.tobytes()).read_all(), self._inputs)]

    def _pack(self) -> None:
        if self._held and self._bytes < _MOST_BYTES:
            self._tables.append(table_of(self._held))
            self._bytes += self._tables[-1].nbytes
        self._held, self._bulk = [], 0


def _stream(table: pa.Table | None) -> Array | None:
    if table is None:
        return None
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)
