"""Where blocks run, and how a process is made ready for them."""

import functools
import sys
from collections.abc import Iterable, Iterator
from typing import Any, Protocol

import threadpoolctl

from distrare.diagnostics.codes import Diagnostic
from distrare.methods.protocol import Block, Key, stream
from distrare.methods.worker import Poll
from distrare.model.calls import Call
from distrare.model.context import Usage


class Executor(Protocol):
    """Somewhere to run blocks. Those `under_way` show a slow score's calls as they are known."""

    under_way: dict[Key, list[Call]]

    @property
    def compile_seconds(self) -> float:
        """How long other processes have held the run up by compiling."""

    @property
    def workers(self) -> int:
        """How many blocks it expects to run at once."""

    def start(self, poll: Poll) -> None:
        """Wait until a block could run."""

    def remember(self, calls: list[Call]) -> None:
        """No block needs to make these calls again."""

    def map(self, blocks: Iterable[Block], poll: Poll) -> Iterator[tuple[Any, Usage]]:
        """Give each block's summary and usage, in order, calling `poll` while it waits."""

    def finish(self, poll: Poll) -> list[Diagnostic]:
        """What a result should say of where it was worked out."""

    def release(self) -> None:
        """Forget the values that blocks have kept."""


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
