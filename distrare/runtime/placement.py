"""Where a run goes, decided without importing Ray."""

import contextlib
import math
import os
import re
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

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
    # An http address there is meant for job submission.
    default = os.environ.get("RAY_ADDRESS", "")
    named = default if default and not default.startswith("http") else None
    if workers is None:  # a Slurm job that names a cluster has started it for this command
        return named if "SLURM_JOB_ID" in os.environ else None
    return named or EMBEDDED


def usable_cpus() -> int:
    """Those that this process's affinity and its container's limits allow."""
    affinity = getattr(os, "sched_getaffinity", None)
    count = len(affinity(0)) if affinity else os.cpu_count() or 1
    return max(math.floor(min([count, *_quotas()])), 1)


def _quotas(
    proc: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> Iterator[float]:
    """In CPUs, of this process's control groups and those above them, in either version."""
    for line in proc.read_text().splitlines() if proc.exists() else ():
        _, kinds, path = line.split(":", 2)
        if kinds and "cpu" not in kinds.split(","):
            continue
        names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if kinds else ["cpu.max"]
        for group in [own := Path(path.lstrip("/")), *own.parents]:
            with contextlib.suppress(OSError, ValueError):  # no such group here, or "max"
                files = (root / kinds / group / name for name in names)
                quota, period = map(int, " ".join(map(Path.read_text, files)).split())
                if quota > 0:
                    yield quota / period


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
    if is_client(CONNECTED):
        return False
    try:
        sys.modules["ray"].get_runtime_context().get_assigned_resources()
    except AssertionError:  # which is how Ray says that this is a driver
        return False
    return True
