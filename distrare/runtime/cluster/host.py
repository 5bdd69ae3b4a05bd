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
import sys
import tempfile
import zipfile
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

    def ping(self) -> None:
        """Answers once the actor has a place and is free."""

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


def _install(wanted: str, archive: bytes) -> None:
    """Import the caller's distrare: the node's own, with its cached kernels, if it is the same."""
    spec = importlib.util.find_spec("distrare")
    if not (spec and spec.origin and digest(sources(Path(spec.origin).parent)) == wanted):
        session = ray.get_runtime_context().worker.node.get_session_dir_path()
        folder = os.path.join(session, f"distrare-{wanted}")
        if not os.path.isdir(folder):
            staged = tempfile.mkdtemp(dir=session)
            zipfile.ZipFile(io.BytesIO(archive)).extractall(staged)
            try:
                os.rename(staged, folder)
            except OSError:  # another actor was quicker
                shutil.rmtree(staged)
        sys.path.insert(0, folder)
        for module in [module for module in sys.modules if module.split(".")[0] == "distrare"]:
            del sys.modules[module]
        importlib.invalidate_caches()
    importlib.import_module("distrare")


ray.cloudpickle.register_pickle_by_value(sys.modules[__name__])  # type: ignore[no-untyped-call]
