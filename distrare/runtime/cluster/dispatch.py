"""Spreading blocks over the pool, and giving their summaries back in order.

Everything here depends on the clock and the cluster, and none of it can change an answer: a block
gives the same summary wherever and however often it runs.
"""

import heapq
import math
import pickle
import statistics
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from distrare.errors import RunError
from distrare.methods.protocol import Block
from distrare.methods.worker import Poll
from distrare.model.calls import Call
from distrare.model.context import Usage
from distrare.model.pickling import dumps
from distrare.runtime.cluster.batches import Reply
from distrare.runtime.cluster.pool import Member, Pool

_TICK_SECONDS = 0.1
_SHORTEST_BATCH = 0.005  # below this, a call costs more than the work in it
_USUAL_BATCH = 1.0
_OVERTIME = 0.05  # a worker that is later than this hands back the rest of its batch
CALLS_A_SECOND = 100  # batches lengthen with the pool, so that it makes no more than these
_MOST_IN_BATCH = 1024
_BATCHES_AHEAD = 8
_MOST_BLOCKS_HELD = 2**17
_MOST_BYTES_HELD = 2**28
_DEATHS = 4


@dataclass(order=True)
class _Slot:
    """A block that has been read, and what became of it."""

    index: int
    block: Block = field(compare=False)
    outcome: tuple[Any, Usage] | Exception | None = field(default=None, compare=False)
    size: int = field(default=0, compare=False)
    running: int = field(default=0, compare=False)
    suspect: bool = field(default=False, compare=False)
    deaths: int = field(default=0, compare=False)


@dataclass(eq=False)
class _Batch:
    slots: list[_Slot]
    sent: float
    late: bool = False


class Dispatcher:
    """An `Executor` over worker actors."""

    def __init__(self, pool: Pool, entropy: int) -> None:
        self.pool, self.entropy = pool, entropy
        self.holders: dict[tuple[int, ...], Member] = {}
        self.paid: dict[tuple[int, ...], list[Call]] = {}
        self.releases = 0
        self.block_seconds = math.inf  # lately; it carries over as the next round's first guess
        self.longest = 0.0

    @property
    def compile_seconds(self) -> float:
        return self.pool.compile_seconds

    def start(self, poll: Poll) -> None:
        while not self.pool.idle:
            poll()
            self.pool.attend(_TICK_SECONDS)

    def map(self, blocks: Iterable[Block], poll: Poll) -> Iterator[tuple[Any, Usage]]:
        return _Round(self, iter(blocks)).outcomes(poll)

    def release(self) -> None:
        # Workers see the new count with their next batch.
        self.releases += 1
        self.holders.clear()


class _Round:
    """One call of `Dispatcher.map`."""

    def __init__(self, dispatcher: Dispatcher, blocks: Iterator[Block]) -> None:
        self.dispatcher, self.pool = dispatcher, dispatcher.pool
        self.source: Iterator[tuple[int, Block]] | None = enumerate(blocks)
        self.window: deque[_Slot] = deque()
        self.waiting: list[_Slot] = []  # a heap, so that what was lost goes first
        self.reserved: dict[Member, list[_Slot]] = defaultdict(list)
        self.batches: set[_Batch] = set()
        self.times: deque[float] = deque(maxlen=31)
        self.held = 0
        self.workers = max(self.pool.size, 1)
        self.reviewed = time.monotonic()

    def outcomes(self, poll: Poll) -> Iterator[tuple[Any, Usage]]:
        while self.source or self.window:
            poll()
            self._hand_out()
            if self.window and (outcome := self.window[0].outcome) is not None:
                self.held -= self.window.popleft().size
                if isinstance(outcome, Exception):
                    raise outcome
                yield outcome
                self.pool.attend(0)
            elif self.window:
                self.pool.attend(_TICK_SECONDS)

    @property
    def batch_seconds(self) -> float:
        return max(_USUAL_BATCH, self.workers / CALLS_A_SECOND)

    def _fitting(self, seconds: float) -> int:
        return int(min(max(seconds / self.dispatcher.block_seconds, 1), _MOST_IN_BATCH))

    def _hand_out(self) -> None:
        if time.monotonic() > self.reviewed + _TICK_SECONDS:
            self._review()
        idle = self.pool.idle
        if self.window and not idle:
            return
        size = self._fitting(self.batch_seconds)
        self._read(size)
        if self.reserved:
            for member in [member for member in idle if member in self.reserved]:
                self._send(member, self.reserved.pop(member))
        # The end of a round is shared evenly, so that a short round takes one call a worker.
        fair = math.ceil(len(self.waiting) / self.workers)
        share = min(size, max(fair, self._fitting(_SHORTEST_BATCH)))
        while idle and self.waiting:
            if slots := self._take(share):
                self._send(idle[-1], slots)
            self._read(size)

    def _read(self, size: int) -> None:
        """Look ahead far enough to feed every worker, and no further than memory allows."""
        most = min(_BATCHES_AHEAD * self.workers * max(size, 4), _MOST_BLOCKS_HELD)
        while self.source and len(self.waiting) < 2 * self.workers * size:
            if self.window and (len(self.window) >= most or self.held > _MOST_BYTES_HELD):
                return
            if (item := next(self.source, None)) is None:
                self.source = None
                return
            slot = _Slot(*item)
            self.window.append(slot)
            holder = self.dispatcher.holders.get(slot.block.key) if slot.block.repeat else None
            if holder and holder.ready:
                self.reserved[holder].append(slot)
            else:
                heapq.heappush(self.waiting, slot)

    def _take(self, count: int) -> list[_Slot]:
        """The next blocks. One that was on a worker that died goes alone, to show if it kills."""
        slots: list[_Slot] = []
        while self.waiting and len(slots) < count:
            if slots and (slots[0].suspect or self.waiting[0].suspect):
                break
            if (slot := heapq.heappop(self.waiting)).outcome is None:
                slots.append(slot)
        return slots

    def _send(self, member: Member, slots: list[_Slot]) -> None:
        batch, dispatcher = _Batch(slots, time.monotonic()), self.dispatcher
        self.batches.add(batch)
        for slot in slots:
            slot.running += 1
        blocks = dumps([slot.block for slot in slots])
        seconds = min(len(slots) * dispatcher.block_seconds, self.batch_seconds) + _OVERTIME
        arguments = (blocks, dispatcher.entropy, dispatcher.releases, seconds)
        self.pool.call(
            member, arguments, partial(self._receive, member, batch, dispatcher.releases)
        )

    def _receive(self, member: Member, batch: _Batch, releases: int, answer: Any) -> None:
        self.batches.remove(batch)
        if isinstance(answer, bytes):
            reply: Reply = pickle.loads(answer)
            self._time(batch, reply)
            outcomes: list[Any] = [*reply.outcomes, reply.error]
            for slot, outcome in zip(batch.slots, outcomes, strict=False):
                if slot.outcome is None and outcome is not None:
                    slot.outcome, slot.size = outcome, len(answer) // max(len(reply.outcomes), 1)
                    self.held += slot.size
                    if isinstance(outcome, tuple) and outcome[1].calls:
                        self.dispatcher.paid[slot.block.key] = outcome[1].calls
                    if slot.block.summarise and releases == self.dispatcher.releases:
                        self.dispatcher.holders[slot.block.key] = member
        else:
            self._blame(batch, answer)
        for slot in batch.slots:
            slot.running -= 1
            if slot.outcome is None and not batch.late:
                heapq.heappush(self.waiting, slot)

    def _time(self, batch: _Batch, reply: Reply) -> None:
        if reply.outcomes and not batch.slots[0].block.repeat:
            self.times.append(max(reply.seconds / len(reply.outcomes), 1e-6))
            self.dispatcher.block_seconds = statistics.median_low(self.times)
            self.dispatcher.longest = max(self.dispatcher.longest, self.dispatcher.block_seconds)

    def _blame(self, batch: _Batch, error: BaseException) -> None:
        for slot in batch.slots:
            slot.suspect = True
            slot.deaths += len(batch.slots) == 1
            if slot.deaths >= _DEATHS and slot.outcome is None:
                slot.outcome = RunError(
                    f"Block {slot.block.key} killed its worker {slot.deaths} times in a row. The "
                    "score probably crashes, or runs out of memory, on one of its samples. Give "
                    "the model more memory in resources, or a time_limit, under which a crash "
                    f"counts as on_error says. Ray says: {error}"
                )

    def _review(self) -> None:
        """Offer to other workers what a slow or dead one is holding up."""
        now = self.reviewed = time.monotonic()
        self.workers = max(self.pool.size, 1)
        self.pool.short_handed = bool(self.waiting) and not self.pool.idle
        if not self.pool.idle:
            return
        dispatcher = self.dispatcher
        if self.times or (self.window and self.window[0].block.repeat):
            patience = 1 + 4 * max(dispatcher.block_seconds, self.batch_seconds)
        else:  # these blocks may be far longer than any so far
            patience = 30 + 10 * dispatcher.longest
        for batch in self.batches:
            copies = max(slot.running for slot in batch.slots)
            if not batch.late and now > batch.sent + patience * 4 ** (copies - 1):
                batch.late = True
                self._offer(batch.slots)
        for member in list(self.reserved):
            stuck = now > member.called + patience and member not in self.pool.idle
            if stuck or not member.ready:
                self._offer(self.reserved.pop(member))

    def _offer(self, slots: list[_Slot]) -> None:
        for slot in slots:
            if slot.outcome is None:
                heapq.heappush(self.waiting, slot)
