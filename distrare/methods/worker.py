"""Running blocks in this process."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa

from distrare.diagnostics.codes import Diagnostic
from distrare.inputs.integrated import POLL
from distrare.methods.budget import Goal
from distrare.methods.protocol import Block, Engine, Key, stream
from distrare.model.calls import Call, Calls, answers
from distrare.model.context import Context, Usage

Poll = Callable[[], None]


class Worker:
    """Keeps the values that will be summarised again, and the calls that have been `paid` for."""

    compile_seconds, workers = 0.0, 1
    told: Any = None

    def __init__(self, problem: Any, entropy: int) -> None:
        self.problem, self.entropy = problem, entropy
        self.kept: dict[Key, Any] = {}
        self.paid = Calls()
        self.under_way: dict[Key, list[Call]] = {}

    def start(self, poll: Poll) -> None:
        poll()

    def remember(self, calls: list[Call]) -> None:
        for key, answer in answers(calls):
            self.paid.put(key, answer)

    def map(self, blocks: Iterable[Block], poll: Poll) -> Iterator[tuple[Any, Usage]]:
        for block in blocks:
            poll()
            yield self.run(block, poll)

    def run(self, block: Block, poll: Poll) -> tuple[Any, Usage]:
        usage = Usage()
        if block.repeat and block.key in self.kept:
            value = self.kept[block.key]
        else:
            self.under_way[block.key] = usage.calls
            context = Context(
                stream(self.entropy, block.key), usage, poll, self.paid, told=self.told
            )
            token = POLL.set(poll)
            try:
                value = block.task(self.problem, context)
            finally:
                POLL.reset(token)
            if block.repeat or not usage.calls:
                del self.under_way[block.key]
        if block.summarise is not None:
            self.kept[block.key] = value
            value = block.summarise(self.problem, value)
        return value, Usage(faults=usage.faults) if block.repeat else usage

    def finish(self, poll: Poll) -> list[Diagnostic]:
        return []

    def release(self) -> None:
        self.kept.clear()


class NestedRun:
    """A `Runner` for a whole method inside one block, on a stand-in whose calls cost nothing."""

    def __init__(self, problem: Any, context: Context) -> None:
        self.entropy, self.usage = context.seed(), Usage()
        self._worker, self._poll = Worker(problem, self.entropy), context.poll

    def map(self, blocks: Iterable[Block]) -> Iterator[Any]:
        for summary, usage in self._worker.map(blocks, self._poll):
            self.usage.add(usage)
            yield summary

    def release(self) -> None:
        self._worker.release()

    def calls(self) -> pa.Table | None:
        return None


def nested(problem: Any, context: Context, goal: Goal) -> Engine:
    return Engine(NestedRun(problem, context), goal)
