"""Calling a score in a process of its own, which can be killed with all that it has started.

A signal could not interrupt compiled code, and would leave an external program running.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from typing import Any

import numpy  # noqa: F401 (its BLAS must be loaded to be limited)
import threadpoolctl

from distrare.errors import InputError
from distrare.model.calling import Failed, call
from distrare.model.pickling import dumps
from distrare.model.subprocesses import Tree, ending

_START = "import sys; sys.path[:] = sys.argv[2:]; import {0} as m; m.serve(int(sys.argv[1]))"
_EXIT_SECONDS = 1.0  # from a process's last word to its end

_local = threading.local()


def limited_call(
    score: Callable[..., Any], positional: list[Any], keywords: dict[str, Any], seconds: float
) -> Any:
    """As `call`, except that a score that overruns or crashes has `Failed` too."""
    try:
        if not hasattr(_local, "child"):
            _local.child = Child()
        outcome = _local.child.call(score, positional, keywords, seconds)
    except BaseException:
        close()
        raise
    if isinstance(outcome, Failed | InputError):
        raise outcome
    return outcome


def close() -> None:
    """End this thread's process for scores, if it has one."""
    if child := vars(_local).pop("child", None):
        child.kill()


class Child:
    """A new Python, which calls the scores that it is sent."""

    def __init__(self) -> None:
        self.pipe, theirs = Pipe()
        self.tree = Tree()
        with theirs:
            command = [sys.executable, "-uc", _START.format(__name__), str(theirs.fileno())]
            self.process = self.tree.start([*command, *sys.path], pass_fds=[theirs.fileno()])
        self.score: Callable[..., Any] | None = None

    def call(
        self, score: Callable[..., Any], positional: list[Any], keywords: Any, seconds: float | None
    ) -> Any:
        if score is not self.score:
            self._load(score)
        rng = keywords.get("rng")
        try:
            self.pipe.send((positional, keywords))
            if not self.pipe.poll(seconds):
                raise Failed(f"took longer than its time_limit of {seconds:g} s")
            outcome, drawn = self.pipe.recv()
        except (EOFError, ConnectionError):
            with contextlib.suppress(
                subprocess.TimeoutExpired
            ):  # or the status would be the kill's
                self.process.wait(_EXIT_SECONDS)
            raise Failed(f"ended its process ({ending(self.kill())})") from None
        if hasattr(rng, "bit_generator"):
            rng.bit_generator.state = drawn.bit_generator.state
        return outcome

    def _load(self, score: Callable[..., Any]) -> None:
        """Imports take time, which is not the evaluation's."""
        try:
            self.pipe.send(dumps(score))
            problem = self.pipe.recv()
        except Exception as error:
            problem = repr(error)
        if problem:
            raise InputError(
                f"With a time_limit the score runs in another process, and cannot be sent there: "
                f"{problem}. Open files, locks and connections inside the score."
            )
        self.score = score

    def kill(self) -> int:
        self.tree.end()
        self.pipe.close()
        return self.process.wait()


def serve(end: int) -> None:
    """The child's loop: load a score or call it, as each message asks."""
    os.set_inheritable(end, False)
    pipe = Connection(end)
    with contextlib.suppress(EOFError):
        while True:
            message = pipe.recv()
            if isinstance(message, bytes):
                try:
                    score = pickle.loads(message)
                    threadpoolctl.threadpool_limits(1, "blas")  # as in every other process
                    pipe.send(None)
                except Exception as error:
                    pipe.send(repr(error))
                continue
            positional, keywords = message
            try:
                outcome = call(score, positional, keywords)
            except (Failed, InputError) as failure:
                outcome = failure
            pipe.send_bytes(dumps((outcome, keywords.get("rng"))))
