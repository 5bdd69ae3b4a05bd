"""Child processes that can be ended with all that they have started, and never outlive this one."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

from distrare.model import reaper

_lock = threading.Lock()
_lifeline: int | None = None  # the reaper's input, which ends when this process does


class Tree:
    """A process that leads a session, and whatever it starts. They inherit the variable `mark`."""

    def __init__(self) -> None:
        self.mark, self.leader = f"DISTRARE_TREE_{uuid.uuid4().hex}", 0
        _tell(self.mark)  # so that the reaper is there before the leader is

    def start(
        self, command: Sequence[str], variables: Mapping[str, str] | None = None, **how: Any
    ) -> "subprocess.Popen[bytes]":
        """Should this process die, a `cwd` is removed too."""
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            env={**os.environ, **(variables or {}), self.mark: "1"},
            start_new_session=True,
            **how,
        )
        self.adopt(process.pid, str(how.get("cwd", "")))
        return process

    def adopt(self, leader: int, folder: str = "") -> None:
        self.leader = leader
        _tell(f"{self.mark} {leader} {'' if chr(10) in folder else folder}")

    def end(self) -> None:
        if leader := self.leader:
            reaper.end_tree(leader, self.mark)
        self.release()

    def release(self) -> None:
        """Leave alone whatever of it still runs."""
        self.leader = 0
        _tell(self.mark)


def ending(status: int) -> str:
    """How a process has ended, in words."""
    if status >= 0:
        return f"exit status {status}"
    return signal.strsignal(-status) or f"signal {-status}"


def _tell(line: str) -> None:
    global _lifeline
    with _lock:
        if _lifeline is None:
            theirs, _lifeline = os.pipe()
            command = [sys.executable, "-IS", reaper.__file__, *map(os.path.abspath, sys.path)]
            quiet: dict[str, Any] = dict.fromkeys(["stdout", "stderr"], subprocess.DEVNULL)
            subprocess.run(command, stdin=theirs, cwd=os.sep, start_new_session=True, **quiet)
            os.close(theirs)
        with contextlib.suppress(BrokenPipeError):
            os.write(_lifeline, os.fsencode(line) + b"\n")


def _let_go() -> None:
    """A forked child would keep the reaper waiting."""
    global _lifeline, _lock
    if _lifeline is not None:
        os.close(_lifeline)
    _lifeline, _lock = None, threading.Lock()


os.register_at_fork(after_in_child=_let_go)
