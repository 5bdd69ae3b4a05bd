"""How workers tell the coordinator that they are compiling, which is not charged to max_time."""

import contextlib
import json
import shutil
import socket
import tempfile
import threading
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, Self

from distrare.compiled.jit import WATCHERS


def report_to(coordinator: Any) -> None:
    """To its actor; or on the same machine, to the address of its `Mailbox`."""
    worker = uuid.uuid4().hex
    if isinstance(coordinator, str):
        WATCHERS.append(partial(_post, coordinator, worker))
    else:
        WATCHERS.append(partial(coordinator.call.remote, "compiling", worker))


class Mailbox:
    """For a coordinator that is no actor."""

    def __enter__(self) -> Self:
        self._folder = tempfile.mkdtemp(prefix="dr", dir="/tmp")  # a socket's path must be short
        self.address = f"{self._folder}/compiling"
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.bind(self.address)
        return self

    def deliver_to(self, receiver: Callable[..., None]) -> None:
        def deliver() -> None:
            with self._socket:
                while message := json.loads(self._socket.recv(1024)):
                    receiver(*message)

        threading.Thread(target=deliver, daemon=True).start()

    def __exit__(self, *_: object) -> None:
        _post(self.address)
        shutil.rmtree(self._folder, ignore_errors=True)


def _post(address: str, *message: Any) -> None:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender, contextlib.suppress(OSError):
        sender.sendto(json.dumps(message).encode(), address)
