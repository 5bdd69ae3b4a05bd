"""The class of every actor. It travels by value, so a cluster needs no distrare of its own.

Nothing here may import from distrare: this code runs before the package can be found.
"""

import gc
import hashlib
import importlib
import importlib.util
import io
import os
import shutil
import socket
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

import ray
import ray.cloudpickle


def sources(root: Path) -> dict[str, bytes]:
    """The files of the package at `root`, by their names in an archive."""
    files = (path for path in sorted(root.rglob("*")) if path.is_file())
    return {
        path.relative_to(root.parent).as_posix(): path.read_bytes()
        for path in files
        if "__pycache__" not in path.parts
    }


def digest(files: dict[str, bytes]) -> str:
    return hashlib.sha256(repr(files).encode()).hexdigest()[:24]


class Host:
    """Makes its process like the caller's, then holds one object and forwards calls to it."""

    def ping(self) -> tuple[str, str]:
        """Answers once the actor has a place and is free, with its node's id and name."""
        node = ray.get_runtime_context().get_node_id()
        return node, f"{socket.gethostname()} ({ray.util.get_node_ip_address()}, Ray's id {node})"  # type: ignore[no-untyped-call]

    def start(self, setting: dict[str, Any], module: str, name: str) -> None:
        for variable, value in setting["environment"].items():
            if value is None:
                os.environ.pop(variable, None)
            else:
                os.environ[variable] = value
        # Numba would otherwise start a thread for each of the node's cores in every actor.
        os.environ.setdefault("NUMBA_NUM_THREADS", os.environ.get("OMP_NUM_THREADS", "1"))
        sys.path += [path for path in setting["paths"] if path not in sys.path]
        _install(setting["digest"], setting["package"])
        if setting["directory"] and os.path.isdir(setting["directory"]):
            os.chdir(setting["directory"])
        for archive, working in setting["folders"]:
            sys.path.insert(
                0, folder := _unpacked(hashlib.sha256(archive).hexdigest()[:24], archive)
            )
            os.environ["PYTHONPATH"] = os.pathsep.join(
                [folder, *filter(None, [os.getenv("PYTHONPATH")])]
            )
            if working:
                os.chdir(folder)
        # What the imports make lives as long as the process; collecting among it stalls rounds.
        gc.disable()
        try:
            self.guest = getattr(importlib.import_module(module), name)(setting)
        finally:
            gc.freeze()
            gc.enable()

    def call(self, method: str, *arguments: Any) -> Any:
        return getattr(self.guest, method)(*arguments)


class DistrareWorker(Host):
    """Named for Ray's dashboard and the process list."""


class DistrareCoordinator(Host):
    """Named for Ray's dashboard and the process list."""


class DistrareRegistry:
    """Keeps how each submitted run has ended. None stands for one that has begun."""

    def __init__(self) -> None:
        self.runs: dict[str, Any] = {}

    def put(self, name: str, ending: Any) -> None:
        self.runs[name] = ending

    def get(self, name: str) -> Any:
        return self.runs.get(name)

    def remove(self, name: str) -> None:
        self.runs.pop(name, None)

    def briefs(self) -> dict[str, Any]:
        return {name: ending and ending[0] for name, ending in self.runs.items()}


def _unpacked(name: str, archive: bytes) -> str:
    """A folder with the files of a tar archive, which the user's actors on a node share."""
    home = os.path.join(tempfile.gettempdir(), f"distrare-{os.getuid()}")
    os.makedirs(home, 0o700, exist_ok=True)
    if (found := os.lstat(home)).st_uid != os.getuid() or found.st_mode & 0o077:
        home = tempfile.mkdtemp(prefix="distrare-")  # code must not come from another user
    if not os.path.isdir(folder := os.path.join(home, name)):
        staged = tempfile.mkdtemp(dir=home)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)
            files.extractall(staged)
        try:
            os.rename(staged, folder)
        except OSError:  # another actor was quicker
            shutil.rmtree(staged)
    return folder


def _install(wanted: str, archive: bytes) -> None:
    """Import the caller's distrare: the node's own, with its cached kernels, if it is the same."""
    spec = importlib.util.find_spec("distrare")
    if not (spec and spec.origin and digest(sources(Path(spec.origin).parent)) == wanted):
        sys.path.insert(0, _unpacked(wanted, archive))
        for module in [module for module in sys.modules if module.split(".")[0] == "distrare"]:
            del sys.modules[module]
        importlib.invalidate_caches()
    importlib.import_module("distrare")


ray.cloudpickle.register_pickle_by_value(sys.modules[__name__])  # type: ignore[no-untyped-call]
