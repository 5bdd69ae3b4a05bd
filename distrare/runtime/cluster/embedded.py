"""A Ray for one run: on loopback, behind a token, silent to the outside, and gone afterwards.

It takes a few of Ray's private interfaces, each of which another version may lack.
"""

import contextlib
import importlib
import inspect
import logging
import math
import os
import secrets
import site
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ray

from distrare.diagnostics.codes import diagnostic
from distrare.errors import InputError, ResultWarning, RunError
from distrare.runtime.placement import usable_cpus

# Under ``uv run``, Ray would upload the current folder and rebuild its environment.
UV_UPLOAD = "RAY_ENABLE_UV_RUN_RUNTIME_ENV"

_CONSTANTS = "ray._private.ray_constants"
_LATEST_TRIED = (2, 61)  # a later Ray may need all its processes
_ACTOR_BYTES = 150 * 2**20
_LONGEST_FOLDER = 20  # Ray puts sockets below it, and their paths hold about 100 characters


def private_environment(home: Path) -> dict[str, str]:
    """Furnish a home for Ray's processes, and give the variables that keep them on loopback."""
    # With a cluster configuration at hand, Ray does not ask the clouds' metadata addresses.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    (home / ".ray").mkdir(mode=0o700)
    token = home / ".ray" / "auth_token"
    token.touch(mode=0o600)
    token.write_text(secrets.token_hex(32))
    return {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name: listen on 127.0.0.1 only
        "RAY_AUTH_MODE": "token",  # not the default in every version that has it
        "RAY_USAGE_STATS_ENABLED": "0",
    }


@contextlib.contextmanager
def embedded(workers: int | None, cpus: float) -> Iterator[dict[str, str | None]]:
    """Start Ray with room for the workers. Gives the variables that its actors must put back."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if workers and workers * _ACTOR_BYTES > memory:
        raise InputError(
            f"workers={workers} is more processes than this machine's memory holds, about "
            f"{memory // _ACTOR_BYTES}. Ask for fewer, or give the address of a cluster."
        )
    parent = tempfile.gettempdir() if len(tempfile.gettempdir()) <= _LONGEST_FOLDER else "/tmp"
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="dr", dir=parent, ignore_cleanup_errors=True)
        )
        private = private_environment(Path(folder))
        original = {name: os.environ.get(name) for name in private}
        stack.callback(_reread_token)
        waits = "wait_for_processes" in inspect.signature(ray.shutdown).parameters
        stack.callback(ray.shutdown, **{"wait_for_processes": True} if waits else {})
        with switched_off("ENABLE_RAY_CLUSTER", UV_UPLOAD), _environment(private), _lean():
            if not _reread_token():
                note = diagnostic("no-token", version=ray.__version__)
                warnings.warn(ResultWarning(note.text, note.code), stacklevel=1)
            try:
                ray.init(
                    "local",
                    num_cpus=math.ceil(workers * cpus) if workers else usable_cpus(),
                    include_dashboard=False,
                    logging_level=logging.ERROR,
                    _temp_dir=folder,
                    # Nobody reads them, and on a small machine they take from the workers.
                    _system_config={"enable_metrics_collection": False},
                )
            except Exception as error:  # Ray raises the bare class when its start times out
                raise RunError(
                    f"The embedded Ray did not start: {error} Try again when the machine is less "
                    "busy, or leave workers out to run in this process."
                ) from None
        yield original


@contextlib.contextmanager
def switched_off(*names: str) -> Iterator[None]:
    """Clear switches that Ray read from the environment when it was imported."""
    with contextlib.ExitStack() as stack:
        for name in names:
            if _private(_CONSTANTS, name):
                stack.callback(setattr, sys.modules[_CONSTANTS], name, True)
                setattr(sys.modules[_CONSTANTS], name, False)
        yield


@contextlib.contextmanager
def _lean() -> Iterator[None]:
    """Leave out the autoscaler's monitor and the API server, which take a third of the start."""
    node = _private("ray._private.node", "Node")
    tried = tuple(map(int, ray.__version__.split(".")[:2])) <= _LATEST_TRIED
    with contextlib.ExitStack() as stack:
        for name in ("start_monitor", "start_api_server") * tried:
            if method := getattr(node, name, None):
                stack.callback(setattr, node, name, method)
                setattr(node, name, lambda *_, **__: None)
        yield


def _reread_token() -> bool:
    """Ray remembers the first mode and token that it reads. Tells whether it now asks for one."""
    mode, loader, config = (
        _private("ray._raylet", name)
        for name in ("get_authentication_mode", "AuthenticationTokenLoader", "Config")
    )
    if not (mode and loader and config):
        return False
    config.initialize("")
    loader.instance().reset_cache()
    return bool(mode() == _private("ray._raylet", "AuthenticationMode").TOKEN)


def _private(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


@contextlib.contextmanager
def _environment(changes: dict[str, str]) -> Iterator[None]:
    """Set variables for a while, and undo those that Ray sets meanwhile."""
    before = dict(os.environ)
    os.environ.update(changes)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)
