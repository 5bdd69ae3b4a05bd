"""Spreading blocks over the pool, and giving their summaries back in order.

Everything here depends on the clock and the cluster, and none of it can change an answer: a block
gives the same summary wherever and however often it runs. A block in which calls failed is the
exception, since the node may be at fault. It is redone on another, and counts only once that has
been seen to work afterwards.
"""

import heapq
import itertools
import logging
import math
import pickle
import statistics
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from distrare.diagnostics.codes import Diagnostic
from distrare.errors import RunError, ScoreError
from distrare.methods.protocol import Block
from distrare.methods.worker import Poll
from distrare.model.calls import Answer, Call, Key, answers
from distrare.model.context import Usage
from distrare.model.pickling import dumps
from distrare.runtime.cluster.actors import Member
from distrare.runtime.cluster.batches import Reply
from distrare.runtime.cluster.pool import Pool
from distrare.runtime.cluster.vetting import Node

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
_HUNG = (60.0, 20)  # seconds, and times the longest block; a slow call is dear, and lengths vary
_WORTH_SENDING = 1e-3  # seconds; a quicker call costs less than telling every worker of it

log = logging.getLogger("distrare")


@dataclass(order=True)
class _Slot:
    """A block that has been read, and what became of it.

    Its calls `failed_on` a node first, so many times, with the `first` outcome. Its outcome is
    `unproved` until the node that gave it has worked since the given time. No attempt needs to
    repeat the `good` calls of an earlier one.
    """

    index: int
    block: Block = field(compare=False)
    outcome: tuple[Any, Usage] | Exception | None = field(default=None, compare=False)
    good: list[Call] = field(default_factory=list, compare=False)
    size: int = field(default=0, compare=False)
    running: int = field(default=0, compare=False)
    suspect: bool = field(default=False, compare=False)
    deaths: int = field(default=0, compare=False)
    failed_on: tuple[Node, float] | None = field(default=None, compare=False)
    first: tuple[Any, Member, float] | None = field(default=None, compare=False)
    unproved: tuple[Node, float] | None = field(default=None, compare=False)


@dataclass(eq=False)
class _Batch:
    slots: list[_Slot]
    member: Member
    ticket: int
    sent: float
    heard: float
    late: bool = False


class Dispatcher:
    """An `Executor` over worker actors. Each has been `told` of so many of the calls `paid` for."""

    def __init__(self, pool: Pool, entropy: int) -> None:
        self.pool, self.entropy = pool, entropy
        self.holders: dict[tuple[int, ...], Member] = {}
        self.under_way: dict[tuple[int, ...], list[Call]] = {}
        self.paid: list[tuple[Key, Answer]] = []
        self.told: dict[Member, int] = defaultdict(int)
        self.releases = 0
        self.tickets = itertools.count()
        self.block_seconds = math.inf  # lately; it carries over as the next round's first guess
        self.longest = 0.0  # of any round's usual block; for a slow score, of any block

    @property
    def compile_seconds(self) -> float:
        return self.pool.actors.compile_seconds

    @property
    def workers(self) -> int:
        """Those that are still starting count too."""
        return max(self.pool.working, sum(bool(member.node) for member in self.pool.members), 1)

    def start(self, poll: Poll) -> None:
        while not self.pool.idle:
            poll()
            self.pool.attend(_TICK_SECONDS)

    def remember(self, calls: list[Call]) -> None:
        self.paid += answers(calls)

    def map(self, blocks: Iterable[Block], poll: Poll) -> Iterator[tuple[Any, Usage]]:
        return _Round(self, iter(blocks)).outcomes(poll)

    def finish(self, poll: Poll) -> list[Diagnostic]:
        return self.pool.finish(poll)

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
        self.elsewhere: list[_Slot] = []  # for any node but the one that they failed on
        self.batches: set[_Batch] = set()
        self.times: deque[float] = deque(maxlen=31)
        self.held = 0
        self.workers = max(self.pool.working, 1)
        self.reviewed = time.monotonic()

    def outcomes(self, poll: Poll) -> Iterator[tuple[Any, Usage]]:
        while self.source or self.window:
            poll()
            self._hand_out()
            if (
                self.window
                and (outcome := self.window[0].outcome) is not None
                and self._is_proved(self.window[0])
            ):
                self.held -= self.window.popleft().size
                if isinstance(outcome, Exception):
                    raise outcome
                yield outcome
                self.pool.attend(0)
            elif self.window:
                self.pool.attend(_TICK_SECONDS)

    def _is_proved(self, slot: _Slot) -> bool:
        if not slot.unproved:
            return True
        node, since = slot.unproved
        if node.cleared > since and self.pool.is_judged(node):
            return True
        if self.pool.has_worker_on(node):
            if not self.batches:  # one probe then serves all the round's failures
                self.pool.recheck(node)
        else:
            self.held -= slot.size
            slot.outcome, slot.unproved, slot.first, slot.size = None, None, None, 0
            heapq.heappush(self.waiting, slot)
        return False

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
        if self.elsewhere:
            self._second_opinions(size)
        # The end of a round is shared evenly, so that a short round takes one call a worker.
        fair = math.ceil(len(self.waiting) / self.workers)
        share = min(size, max(fair, self._fitting(_SHORTEST_BATCH)))
        while idle and self.waiting:
            if slots := self._take(share):
                self._send(idle[-1], slots)
            self._read(size)

    def _second_opinions(self, size: int) -> None:
        self.elsewhere = [slot for slot in self.elsewhere if slot.outcome is None]
        for member in [*self.pool.idle]:
            slots = [
                slot
                for slot in self.elsewhere
                if slot.failed_on
                if slot.failed_on[0] is not member.node
                or not self.pool.has_node_besides(slot.failed_on[0])
            ]
            slots = slots[: 1 if any(slot.suspect for slot in slots) else size]
            if slots:
                self.elsewhere = [slot for slot in self.elsewhere if slot not in slots]
                self._send(member, slots)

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
        now, dispatcher = time.monotonic(), self.dispatcher
        self.batches.add(batch := _Batch(slots, member, next(dispatcher.tickets), now, now))
        self.pool.actors.listeners[batch.ticket] = partial(self._note_calls, member, batch)
        for slot in slots:
            slot.running += 1
        paid = dispatcher.paid[dispatcher.told[member] :]
        paid += answers(call for slot in slots for call in slot.good)
        dispatcher.told[member] = len(dispatcher.paid)
        payload = dumps([slot.block for slot in slots]), pickle.dumps(paid)
        seconds = min(len(slots) * dispatcher.block_seconds, self.batch_seconds) + _OVERTIME
        arguments = (*payload, batch.ticket, dispatcher.entropy, dispatcher.releases, seconds)
        self.pool.call(
            member, arguments, partial(self._receive, member, batch, dispatcher.releases)
        )

    def _note_calls(self, member: Member, batch: _Batch, index: int, calls: list[Call]) -> None:
        """Those that one of a batch's blocks has made so far."""
        slot, batch.heard = batch.slots[index], time.monotonic()
        good = [call for call in calls if call.error is None]
        trusted = member.node and not (member.node.cause or member.early)
        if trusted and slot.outcome is None and len(good) > len(slot.good):
            fresh, slot.good = good[len(slot.good) :], good
            self.dispatcher.remember([*filter(_may_recur, fresh)])
            if not slot.block.repeat:
                self.dispatcher.under_way[slot.block.key] = good

    def _receive(self, member: Member, batch: _Batch, releases: int, answer: Any) -> None:
        self.batches.remove(batch)
        del self.pool.actors.listeners[batch.ticket]
        unanswered = batch.slots
        if isinstance(answer, bytes):
            reply: Reply = pickle.loads(answer)
            self._time(batch, reply)
            made = [usage.calls for _, usage in reply.outcomes]
            for index, calls in enumerate([*made, reply.paid]):
                if calls:
                    self._note_calls(member, batch, index, calls)
            outcomes: list[Any] = [*reply.outcomes, *filter(None, [reply.error])]
            unanswered, size = batch.slots[len(outcomes) :], len(answer) // max(len(outcomes), 1)
            for slot, outcome in zip(batch.slots, outcomes, strict=False):
                if slot.outcome is None and (
                    taken := self._taken(slot, outcome, member, batch.sent)
                ):
                    slot.outcome, slot.size = taken[0], size
                    self.held += size
                    if slot.block.summarise and releases == self.dispatcher.releases:
                        self.dispatcher.holders[slot.block.key] = taken[1]
        elif answer is not None and any(slot.outcome is None for slot in batch.slots):
            self._blame(batch, answer)
            log.info("Redoing %d blocks of a worker that is gone.", len(batch.slots))
            if len(unanswered) == 1 and member.node and self.pool.has_node_besides(member.node):
                [slot], unanswered = unanswered, []  # the node may be what kills
                slot.failed_on, slot.first = (member.node, 0), None
                self.elsewhere += [slot] * (not batch.late)
        for slot in batch.slots:
            slot.running -= 1
        self._offer(unanswered * (not batch.late))
        for other in self.batches if self.pool.slow else ():
            if all(slot.outcome is not None for slot in other.slots):  # a copy that has lost
                self.pool.dismiss(other.member)

    def _taken(
        self, slot: _Slot, outcome: Any, member: Member, sent: float
    ) -> tuple[Any, Member] | None:
        """The outcome that stands, and whose it is. With none, the block has been queued again."""
        usage = outcome[1] if isinstance(outcome, tuple) else Usage()
        faults = math.inf if isinstance(outcome, ScoreError) else usage.faults
        node, pool, first = member.node, self.pool, slot.first and slot.failed_on
        assert node is not None
        if node.cause:
            self._offer([slot])
            return None
        node.blocks += 1
        if usage.evaluations and not faults:
            node.cleared = max(node.cleared, sent)
        if first and faults < first[1] and first[0] is not node:
            pool.strike(first[0])
        if (
            first
            and slot.first
            and faults > first[1]
            and first[0] is not node
            and not first[0].cause
        ):
            pool.strike(node)
            slot.unproved = first[0], slot.first[2]
            return slot.first[:2]
        if faults and (not first or first[0] is node) and pool.has_node_besides(node):
            log.info("Redoing block %s elsewhere: calls failed on %s.", slot.block.key, node.name)
            slot.failed_on, slot.first = (node, faults), (outcome, member, time.monotonic())
            self.elsewhere.append(slot)
            return None
        # An error on the only node ends the run anyway, and says more than a probe would.
        if faults and (first or faults < math.inf):
            slot.unproved = node, time.monotonic()
        return outcome, member

    def _time(self, batch: _Batch, reply: Reply) -> None:
        if reply.outcomes and not batch.slots[0].block.repeat:
            # Calls that were taken back count as made, or the others' blocks would seem late.
            paid = sum(call.seconds for _, usage in reply.outcomes for call in usage.calls)
            self.times.append(max(max(reply.seconds, paid) / len(reply.outcomes), 1e-6))
            self.dispatcher.block_seconds = statistics.median_low(self.times)
            seconds = reply.seconds if self.pool.slow else self.dispatcher.block_seconds
            self.dispatcher.longest = max(self.dispatcher.longest, seconds)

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
        self.workers = max(self.pool.working, 1)
        self.pool.demand.short_handed = bool(self.waiting) and not self.pool.idle
        if not (self.pool.idle and self.pool.jury.settled):
            return
        dispatcher, probe = self.dispatcher, self.pool.probe_seconds or 0.0
        timed = bool(self.times or (self.window and self.window[0].block.repeat))
        if self.pool.slow:
            longest, timed = max(dispatcher.longest, probe) or math.inf, False
            patience = _HUNG[0] + max(_HUNG[1] * longest, self.pool.limit)
        elif timed:
            patience = 1 + 4 * max(dispatcher.block_seconds, self.batch_seconds, probe)
        else:  # these blocks may be far longer than any so far
            patience = 30 + 10 * max(dispatcher.longest, probe)
        for batch in self.batches:
            copies = max(slot.running for slot in batch.slots)
            since = batch.sent if timed else batch.heard
            if not batch.late and now > since + patience * 4 ** (copies - 1):
                batch.late = True
                log.info("Offering %d late blocks to other workers.", len(batch.slots))
                self._offer(batch.slots)
        for member in list(self.reserved):
            stuck = now > member.called + patience and member not in self.pool.idle
            if stuck or not member.ready:
                self._offer(self.reserved.pop(member))

    def _offer(self, slots: list[_Slot]) -> None:
        for slot in slots:
            if slot.outcome is None:
                heapq.heappush(self.waiting, slot)


def _may_recur(call: Call) -> bool:
    """Whether to tell the workers of it. States of whole numbers come up again and again."""
    return call.seconds > _WORTH_SENDING or call.x.dtype.kind == "i"
