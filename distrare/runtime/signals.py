"""Ctrl-C and SIGTERM as requests to save and stop."""

import os
import signal
import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any, Self

from distrare.runtime.coordinator import Stopped

_STOPS = (signal.SIGINT, signal.SIGTERM)
_forking = threading.local()


class Signals:
    """Holds back the first signal until the block ends, then acts on it.

    A second Ctrl-C acts at once. A second SIGTERM does not: supervisors often send it twice.
    """

    def __init__(self, on_signal: Callable[[], None] = lambda: None) -> None:
        self.received: int | None = None
        self.on_signal = on_signal
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in _STOPS:
                if (handler := signal.getsignal(number)) not in (None, signal.SIG_IGN):
                    self._previous[number] = handler
        self.install()
        return self

    def install(self) -> None:
        """Take the signals, or take them back from Ray."""
        for number in self._previous:
            signal.signal(number, self._handle)

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if self.received is None or isinstance(error, KeyboardInterrupt | SystemExit):
            return
        if error is not None and str(error):
            print(error, file=sys.stderr)
        self._act(self.received)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self.received is not None and number == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = self.received or number
        self.on_signal()

    def check(self) -> None:
        if self.received:
            raise Stopped

    def _act(self, number: int) -> None:
        if number == signal.SIGINT:
            raise KeyboardInterrupt from None
        if callable(handler := self._previous[number]):
            handler(number, None)
        raise SystemExit(128 + number) from None


def _hold() -> None:
    """A signal that reached a new child before its handlers were put back would be lost."""
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)


def _let_through() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _put_back() -> None:
    """A score's forked children have no run to save, and their pool ends them with SIGTERM."""
    for number in _STOPS:
        while isinstance(owner := getattr(signal.getsignal(number), "__self__", None), Signals):
            signal.signal(number, owner._previous[number])
    _let_through()


os.register_at_fork(before=_hold, after_in_parent=_let_through, after_in_child=_put_back)
