"""Work that calls the score, in a process apart, so that no score can end the caller's.

A fork is the caller as it stands, with any values that it has set in imported modules, which is
what a probe should compare with the workers. But a library's threads do not survive a fork, so one
that waits idly for a lock gives way to a new Python.
"""

import contextlib
import os
import pickle
import sys
import threading
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any, Self

import psutil
import threadpoolctl

from distrare.errors import InputError
from distrare.model import time_limit
from distrare.model.calling import Failed
from distrare.model.pickling import dumps
from distrare.model.subprocesses import Tree

_IDLE_SECONDS = 10.0


class Isolated:
    """It begins at once, and must be made before this process starts threads of its own."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self._work, self._lock, self._ended = work, threading.Lock(), False
        self._tree, self._pipe, self._fork = Tree(), None, 0
        if sys.platform == "linux":
            for stream in filter(None, [sys.stdout, sys.stderr]):  # or the child would repeat them
                stream.flush()
            self._pipe, theirs = Pipe(duplex=False)
            with theirs, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                if not (pid := os.fork()):
                    self._serve(theirs)
            self._tree.adopt(pid)
            self._fork = pid

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._ended = True
            self._end_tree()

    def result(self) -> Any:
        """What the work returned, or its InputError. Any other ending raises `Failed`."""
        try:
            if self._pipe and self._answers(self._pipe):
                outcome = pickle.loads(self._pipe.recv_bytes())
            else:
                outcome = self._afresh()
        except (EOFError, OSError, psutil.Error):
            raise Failed("ended its process") from None
        if isinstance(outcome, Failed | InputError):
            raise outcome
        return outcome

    def _answers(self, pipe: Connection) -> bool:
        process, before = psutil.Process(self._fork), None
        threads = Path(f"/proc/{self._fork}/task")
        while not pipe.poll(_IDLE_SECONDS if before else 1.0):
            # One that sleeps, or waits for a program or a server, waits for no lock.
            locked = all("futex" in file.read_text() for file in threads.glob("*/wchan"))
            if (now := process.cpu_times()) == before and locked and not process.children():
                return False
            before = now
        return True

    def _afresh(self) -> Any:
        from distrare.runtime.cluster.shipping import pack

        with self._lock:
            self._end_tree()
            if self._ended:
                raise EOFError
            self._tree = (child := time_limit.Child()).tree
        try:
            return child.call(_unpacked, [pack(self._work)], {}, None)
        finally:
            with self._lock:
                child.kill()

    def _end_tree(self) -> None:
        self._tree.end()
        if pid := self._fork:
            self._fork = 0
            with contextlib.suppress(ChildProcessError):
                os.waitpid(pid, 0)

    def _serve(self, pipe: Connection) -> None:
        try:
            os.setsid()
            os.environ[self._tree.mark] = "1"
            threadpoolctl.threadpool_limits(1)  # OpenMP would wait for the threads of its pool
            pipe.send_bytes(dumps(_outcome(self._work)))
        finally:
            os._exit(0)


def _unpacked(work: bytes) -> Any:
    return _outcome(pickle.loads(work))


def _outcome(work: Callable[[], Any]) -> Any:
    try:
        return work()
    except InputError as error:
        return error
    except BaseException as error:
        return Failed(f"raised {error!r}")
