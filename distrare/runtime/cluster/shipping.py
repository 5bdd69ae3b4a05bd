"""Sending the user's model, the package and errors between processes."""

import contextlib
import functools
import io
import os
import pickle
import site
import sys
import sysconfig
import tarfile
import threading
import traceback
from collections.abc import Iterator, Set
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

import distrare
from distrare.errors import InputError, RunError
from distrare.model.pickling import dumps
from distrare.runtime.cluster import host

_registry = threading.Lock()


def pack(run: Any, sent: Set[str] = frozenset()) -> bytes:
    """A run, with the code and the values of the user's own modules, unless those are `sent`."""
    # A module may hold something that cannot travel; the workers then have to import it.
    with contextlib.suppress(Exception), _local_modules_by_value(sent):
        return dumps(run)
    try:
        return dumps(run)
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to Ray's workers: {error}. Open files, locks and "
            "connections inside the score, or leave workers out to run in this process."
        ) from None


def unpack(payload: bytes) -> Any:
    try:
        return pickle.loads(payload)
    except Exception as error:
        raise InputError(
            f"The model cannot be loaded on the cluster: {error!r}. Install what it imports on "
            "every node, in the same versions as here, or send it with runtime_env=."
        ) from None


def portable(error: BaseException) -> Exception:
    """The package's own errors read the same everywhere; any other keeps its traceback as text."""
    if isinstance(error, InputError | RunError):
        return error
    return RunError(f"The run failed on Ray:\n{''.join(traceback.format_exception(error))}")


def setting(environment: dict[str, str | None], *, same_files: bool) -> dict[str, Any]:
    """What `Host.start` needs to make a process like this one."""
    digest, package = _package()
    paths = [os.path.abspath(path) for path in sys.path] if same_files else []
    return {
        "environment": environment,
        "digest": digest,
        "package": package,
        "paths": [path for path in paths if _is_local(path)],
        "directory": os.getcwd() if same_files else None,
    }


@functools.cache
def _package() -> tuple[str, bytes]:
    files = host.sources(Path(distrare.__file__).parent)
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, contents in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(contents)
            archive.addfile(member, io.BytesIO(contents))
    return host.digest(files), buffer.getvalue()


@contextlib.contextmanager
def _local_modules_by_value(sent: Set[str]) -> Iterator[None]:
    with _registry, contextlib.ExitStack() as stack:
        registered = cloudpickle.list_registry_pickle_by_value()
        for module in _local_modules(sent):
            if module.__name__ not in registered:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _local_modules(sent: Set[str]) -> list[ModuleType]:
    """Imported modules that are not installed, except packages with compiled parts."""
    files = {
        name: file
        for name, module in list(sys.modules.items())
        if isinstance(module, ModuleType) and vars(module).get("__name__") == name
        if isinstance(file := vars(module).get("__file__"), str) and _is_local(file)
    }
    apart = {name.split(".")[0] for name, file in files.items() if not file.endswith(".py")}
    apart |= {"distrare", "__main__", *sent}
    return [sys.modules[name] for name in files if name.split(".")[0] not in apart]


def _is_local(path: str) -> bool:
    return (
        not (path + os.sep).startswith(_libraries()) and "-packages" + os.sep not in path + os.sep
    )


@functools.cache
def _libraries() -> tuple[str, ...]:
    folders = [sysconfig.get_path("stdlib"), os.path.dirname(os.__file__), *site.getsitepackages()]
    return tuple(folder + os.sep for folder in folders if folder != sys.prefix)
