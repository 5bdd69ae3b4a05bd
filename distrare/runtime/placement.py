"""Where a run goes, decided without importing Ray."""

import os
import re
import sys
import threading

from distrare.errors import InputError

EMBEDDED = "local"
CONNECTED = "connected"

# Set while a run has a connection of its own, which other threads must not take for the user's.
borrowed = threading.Event()


def where(workers: int | None, address: str | None) -> str | None:
    """A cluster's address, `CONNECTED`, `EMBEDDED`, or None for this process."""
    if address is not None:
        if not re.fullmatch(r"auto|local|ray://[^/\s]+|[^/\s]+:\d+", str(address)):
            raise InputError(
                f"address must be 'auto', 'host:port' or 'ray://host:port', not {address!r}."
            )
        return address
    if _is_connected() and not borrowed.is_set():
        # Inside a task, the caller is the one who spreads the work.
        return None if workers is None and _in_task() else CONNECTED
    if in_job():
        return "auto"
    if workers is None:
        return None
    # An http address there is meant for job submission.
    default = os.environ.get("RAY_ADDRESS", "")
    return default if default and not default.startswith("http") else EMBEDDED


def in_job() -> bool:
    return "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ


def is_client(address: str | None) -> bool:
    """Whether the cluster is reached through Ray Client, and so shares no files with the caller."""
    if address in (CONNECTED, "auto") and _is_connected():
        return bool(sys.modules["ray"].util.client.ray.is_connected())
    if address == "auto":
        address = os.environ.get("RAY_ADDRESS")
    return address is not None and address.startswith("ray://")


def _is_connected() -> bool:
    return bool(getattr(sys.modules.get("ray"), "is_initialized", bool)())


def _in_task() -> bool:
    ray = sys.modules["ray"]
    return not is_client(CONNECTED) and ray.get_runtime_context().worker.mode == ray.WORKER_MODE
