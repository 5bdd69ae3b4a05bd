"""Running blocks."""

import functools
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

import threadpoolctl

from distrare.methods.protocol import Block, Problem, stream
from distrare.model.context import Context, Usage

Poll = Callable[[], None]


class Executor(Protocol):
    """Somewhere to run blocks."""

    def start(self, poll: Poll) -> None:
        """Wait until a block could run."""

    def map(self, blocks: Iterable[Block], poll: Poll) -> Iterator[tuple[Any, Usage]]:
        """Give each block's summary and usage, in order, calling `poll` while it waits."""

    def release(self) -> None:
        """Forget the values that blocks have kept."""


class Worker:
    """Runs blocks in this process, and keeps the values that will be summarised again."""

    def __init__(self, problem: Problem, entropy: int) -> None:
        self.problem, self.entropy = problem, entropy
        self.kept: dict[tuple[int, ...], Any] = {}

    def start(self, poll: Poll) -> None:
        poll()

    def map(self, blocks: Iterable[Block], poll: Poll) -> Iterator[tuple[Any, Usage]]:
        for block in blocks:
            poll()
            yield self.run(block, poll)

    def run(self, block: Block, poll: Poll) -> tuple[Any, Usage]:
        usage = Usage()
        if block.repeat and block.key in self.kept:
            value = self.kept[block.key]
        else:
            value = block.task(self.problem, Context(stream(self.entropy, block.key), usage, poll))
        if block.summarise is not None:
            self.kept[block.key] = value
            value = block.summarise(self.problem, value)
        return value, Usage() if block.repeat else usage

    def release(self) -> None:
        self.kept.clear()


def wake_numba() -> None:
    """Numba sets itself up at its first call. In a new actor, keep that out of the rounds."""
    if compiled := sys.modules.get("distrare.compiled"):
        compiled.normals(stream(0, ()), 1, 1)


def one_blas_thread() -> Any:
    """A context in which linear algebra rounds the same way in every process."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()
