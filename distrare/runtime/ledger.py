"""The calls of a slow score: those that a state holds, and those paid for since."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from distrare.arrays import Array
from distrare.methods.protocol import Block, Key, Task
from distrare.model.calls import Call, joined, table_of
from distrare.model.context import Context

_PACKED = 1024  # calls; so many go into one table
_MOST_BYTES = 2**28

Paid = dict[Key, list[Call]]


class Ledger:
    """`paid` has, by block, the calls that no state holds yet. A resumed block takes them back."""

    def __init__(self, stored: Array | None = None, paid: Paid | None = None) -> None:
        self._tables = [] if stored is None else [pa.ipc.open_stream(stored.tobytes()).read_all()]
        self._bytes = sum(table.nbytes for table in self._tables)
        self._held: list[Call] = []
        self._counted: list[tuple[Key, list[Call]]] = []
        self.paid = {} if paid is None else paid

    def replaying(self, block: Block) -> Block:
        return replaying(block, self.paid.get(block.key, []))

    def count(self, key: Key, calls: list[Call]) -> None:
        if calls:
            self._counted.append((key, calls))

    def commit(self, under_way: Paid) -> None:
        """The state now holds the calls that were counted."""
        for key, calls in self._counted:
            self._held += calls
            self.paid.pop(key, None)
            under_way.pop(key, None)
        self._counted = []
        if len(self._held) >= _PACKED:
            self._pack()

    def note(self, under_way: Paid) -> bool:
        """Whether blocks have paid for more. A call that failed may have met the kill itself."""
        grown = False
        for key, calls in under_way.items():
            good = [call for call in calls if call.error is None]
            if len(good) > len(self.paid.get(key, ())):
                self.paid[key], grown = good, True
        return grown

    def table(self, counted: bool = False) -> pa.Table | None:
        """The calls that the state holds, and on request those `counted` since."""
        self._pack()
        later = [call for _, calls in self._counted * counted for call in calls]
        tables = self._tables + ([table_of(later)] if later else [])
        return joined(tables).combine_chunks() if tables else None

    def so_far(self) -> pa.Table | None:
        """Every call that is known to have been made."""
        later = [call for calls in self.paid.values() for call in calls]
        tables = [table for table in (self.table(), later and table_of(later)) if table]
        return joined(tables) if tables else None

    def stored(self) -> Array | None:
        if (table := self.table()) is None:
            return None
        self._tables, sink = [table], pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        return np.frombuffer(sink.getvalue(), np.uint8)

    def _pack(self) -> None:
        if self._held and self._bytes < _MOST_BYTES:
            self._tables.append(table_of(self._held))
            self._bytes += self._tables[-1].nbytes
        self._held = []


def replaying(block: Block, calls: list[Call]) -> Block:
    """The block, with no need to make these calls again."""
    return replace(block, task=partial(_replay, calls, block.task)) if calls else block


def _replay(calls: list[Call], task: Task, problem: Any, context: Context) -> Any:
    paid = (context.paid or {}) | {call.key: call for call in calls}
    return task(problem, replace(context, paid=paid))
