"""What workers tell the coordinator in the middle of a batch.

A message is a subject and some arguments. It may come late, out of order or not at all.
"""

import contextlib
import shutil
import socket
import tempfile
import threading
from collections.abc import Callable
from typing import Any, Self

from distrare.model.pickling import dumps

COMPILING = "compiling"  # the other subjects are the tickets of batches
_PATIENCE = 1.0  # seconds; neither side may hold up the other


def tell(coordinator: Any, subject: str | int, *arguments: Any) -> None:
    """To its actor; or on the same machine, to the address of its `Mailbox`."""
    message = dumps((subject, arguments))
    if isinstance(coordinator, str):
        _post(coordinator, message)
    else:
        coordinator.call.remote("hear_worker", message)


class Mailbox:
    """For a coordinator that is no actor. Only this user can reach its folder."""

    def __enter__(self) -> Self:
        self._folder = tempfile.mkdtemp(prefix="dr", dir="/tmp")  # a socket's path must be short
        self.address = f"{self._folder}/mailbox"
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.bind(self.address)
        self._socket.listen(socket.SOMAXCONN)
        return self

    def deliver_to(self, receiver: Callable[[bytes], None]) -> None:
        def deliver() -> None:
            with self._socket:
                while (message := _received(self._socket.accept()[0])) != b"":
                    if message:
                        receiver(message)

        threading.Thread(target=deliver, daemon=True).start()

    def __exit__(self, *_: object) -> None:
        _post(self.address, b"")
        shutil.rmtree(self._folder, ignore_errors=True)


def _post(address: str, message: bytes) -> None:
    with socket.socket(socket.AF_UNIX) as sender, contextlib.suppress(OSError):
        sender.settimeout(_PATIENCE)
        sender.connect(address)
        sender.sendall(len(message).to_bytes(8) + message)


def _received(sender: socket.socket) -> bytes | None:
    """None if its sender died or froze in the middle."""
    sender.settimeout(_PATIENCE)
    with sender, sender.makefile("rb") as stream, contextlib.suppress(OSError):
        head, message = stream.read(8), stream.read()
        if head == len(message).to_bytes(8):
            return message
    return None
