"""Reaching a cluster. A connection that the user made is used as it is, and left open."""

import contextlib
import logging
import socket
import threading
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

import ray

from distrare.errors import InputError, RunError
from distrare.runtime.cluster.embedded import UV_UPLOAD, embedded, switched_off
from distrare.runtime.placement import CONNECTED, EMBEDDED, borrowed, is_client

_CLIENT_TRIES = 3
_CLIENT_PORT = 10001

# A process has one connection to Ray, so runs that make their own take turns.
_turn = threading.RLock()


@contextlib.contextmanager
def connection(address: str, workers: int | None, cpus: float) -> Iterator[dict[str, str | None]]:
    """Ray for the length of a run. Gives the variables to set in its actors."""
    with contextlib.ExitStack() as stack:
        with _turn:
            environment: dict[str, str | None] = {}
            if not _is_open(address):
                stack.enter_context(_turn)
                borrowed.set()
                stack.callback(borrowed.clear)
                if address == EMBEDDED:
                    environment = stack.enter_context(embedded(workers, cpus))
                else:
                    _connect(address)
                    stack.callback(ray.shutdown)
        yield environment


def stay_connected(address: str) -> None:
    """Connect unless that is done, and leave the connection open."""
    with _turn:
        if not _is_open(address):
            _connect(address)


def _is_open(address: str) -> bool:
    if not ray.is_initialized():
        return False
    if address in (CONNECTED, "auto"):
        return True
    if is_client(CONNECTED):
        client: Any = ray.util.client.ray
        # Ray does not say where a client is connected, so a later one may leave this unchecked.
        worker = getattr(client.get_context(), "client_worker", None)
        current = f"ray://{getattr(worker, '_conn_str', address.removeprefix('ray://'))}"
    else:
        current = ray.get_runtime_context().gcs_address
    if address == EMBEDDED or _resolved(address) != _resolved(current):
        raise InputError(
            f"address={address!r} was asked for, but Ray is connected to {current}. Leave address "
            "out to use that cluster, or call ray.shutdown() first."
        )
    return True


def _endpoint(address: str) -> tuple[str, int]:
    parts = urlsplit(address if "://" in address else f"//{address}")
    try:
        return parts.hostname or "", parts.port or _CLIENT_PORT
    except ValueError as error:
        raise InputError(f"address={address!r} is not a host and a port: {error}.") from None


def _resolved(address: str) -> tuple[str, int]:
    """As Ray does, take this machine's loopback and its own address for the same host."""
    host, port = _endpoint(address)
    with contextlib.suppress(OSError):
        host = socket.gethostbyname(host)
    if host == "127.0.0.1" and not is_client(CONNECTED):
        host = ray.util.get_node_ip_address()  # type: ignore[no-untyped-call]
    return host, port


def _connect(address: str) -> None:
    address = "auto" if address == CONNECTED else address
    if address != "auto":
        # Ray itself would try a dead address for minutes.
        try:
            socket.create_connection(_endpoint(address), timeout=10).close()
        except OSError as error:
            raise RunError(
                f"Nothing answers at {address}: {error}. Check the address, and that the cluster "
                "is running."
            ) from None
    # The server that Ray Client starts for each connection sometimes dies at birth.
    for tries_left in reversed(range(_CLIENT_TRIES if is_client(address) else 1)):
        try:
            with switched_off(UV_UPLOAD):
                ray.init(address, logging_level=logging.ERROR)
            return
        except Exception as error:
            ray.shutdown()
            if not tries_left or not isinstance(error, ConnectionAbortedError):
                raise RunError(
                    f"Cannot connect to the Ray cluster at {address!r}: {error}\nCheck that it is "
                    "running, that RAY_AUTH_TOKEN holds its token, and that it has the same "
                    "versions of Ray and Python: to the patch, or for ray:// to the minor version."
                ) from None
