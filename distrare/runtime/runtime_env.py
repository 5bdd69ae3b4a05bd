"""The keyword ``runtime_env``: variables, files and packages for a run's workers.

Ray uploads local folders only for a whole connection, which may be the user's own. So those travel
with the run, as the package does, and Ray gets the rest.
"""

import difflib
import importlib.util
import io
import os
import sys
import tarfile
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import pathspec

from distrare.errors import InputError

_MOST_BYTES = 500 * 2**20
_NEVER_SENT = (".git", ".venv", "venv", "__pycache__")
_KNOWN = ("env_vars", "working_dir", "py_modules", "excludes", "pip", "uv", "conda")


@dataclass(frozen=True)
class RuntimeEnv:
    for_ray: dict[str, Any] = field(default_factory=dict)
    working_dir: Path | None = None
    py_modules: tuple[Path, ...] = ()
    excludes: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: object) -> "RuntimeEnv":
        if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
            raise InputError(f"runtime_env must be a dict, as in Ray, not {given!r:.80}.")
        rest = {name: value for name, value in given.items() if value is not None}
        for name in rest.keys() - _KNOWN:  # Ray takes any other key for a plug-in's
            if meant := difflib.get_close_matches(
                name, _KNOWN, 1, 0.6 if name != "py_executable" else 1
            ):
                raise InputError(f"runtime_env has no key {name!r}. Was {meant[0]!r} meant?")
        variables = rest.get("env_vars", {})
        if not isinstance(variables, Mapping) or not all(
            isinstance(text, str) for pair in variables.items() for text in pair
        ):
            raise InputError("runtime_env's env_vars must be a dict of strings.")
        for name in ("py_modules", "excludes"):
            if not isinstance(rest.get(name, []), list | tuple):
                raise InputError(f"runtime_env's {name} must be a list, not {rest[name]!r:.80}.")
        folder = None if _is_uri(rest.get("working_dir", "://")) else _path(rest.pop("working_dir"))
        if folder and not (folder.is_dir() or zipfile.is_zipfile(folder)):
            raise InputError(f"runtime_env's working_dir must be a folder or a zip file: {folder}.")
        modules = rest.pop("py_modules", [])
        if remote := [*filter(_is_uri, modules)]:
            rest["py_modules"] = remote
        local = tuple(_path(module) for module in modules if not _is_uri(module))
        return cls(rest, folder, local, tuple(map(str, rest.pop("excludes", ()))))

    @property
    def is_met(self) -> bool:
        """Whether this process has the same variables, folder and modules to score with."""
        variables = self.for_ray.get("env_vars", {})
        here = (
            self.working_dir in (None, Path.cwd().resolve()) and "working_dir" not in self.for_ray
        )
        here &= all(
            _is_importable(path.stem) for path in self.py_modules if path.stem.isidentifier()
        )
        return here and all(os.environ.get(name) == value for name, value in variables.items())

    def modules(self) -> set[str]:
        """The names of the packages that travel as files, with their data."""
        inside = (
            [file.parent for file in self.working_dir.glob("*/__init__.py")]
            if self.working_dir
            else []
        )
        return {path.name for path in [*self.py_modules, *inside] if path.is_dir()}

    def archives(self) -> list[tuple[bytes, bool]]:
        """A tar file for each folder to import from, and whether it is the working one."""
        roots = [(path, False) for path in self.py_modules]
        roots += [(self.working_dir, True)] if self.working_dir else []
        listed: list[list[tuple[Path, Path]]] = []
        size = 0
        for root, working in roots:
            listed.append(files := [])
            for file in self._files(root):
                files.append((file, file.relative_to(root if working else root.parent)))
                if (size := size + file.stat().st_size) > _MOST_BYTES:
                    raise InputError(
                        f"The files of runtime_env pass the limit of {_MOST_BYTES >> 20} MiB in "
                        f"{root}. Leave some out with excludes, or put them on shared storage."
                    )
        try:
            return [
                (_tar(files, root), working)
                for files, (root, working) in zip(listed, roots, strict=True)
            ]
        except OSError as error:
            raise InputError(f"A file of runtime_env cannot be read: {error}") from None

    def _files(self, root: Path) -> Iterator[Path]:
        if root.is_file():
            yield root
            return
        ignored = root / ".gitignore"
        lines = ignored.read_text(errors="replace").splitlines() if ignored.is_file() else []
        left_out = pathspec.GitIgnoreSpec.from_lines([*_NEVER_SENT, *lines, *self.excludes])
        for folder, folders, names in os.walk(root, followlinks=True):
            inside = Path(folder).relative_to(root)
            folders[:] = sorted(n for n in folders if not left_out.match_file(f"{inside / n}/"))
            files = (Path(folder, n) for n in sorted(names) if not left_out.match_file(inside / n))
            yield from (file for file in files if file.is_file())
            yield from (Path(folder, name) for name in folders)  # an empty one may be for output


def _is_importable(name: str) -> bool:
    return name in sys.modules or importlib.util.find_spec(name) is not None


def _is_uri(given: object) -> bool:
    return isinstance(given, str) and "://" in given


def _path(given: Any) -> Path:
    if isinstance(given, ModuleType):
        given = next(iter(getattr(given, "__path__", [])), getattr(given, "__file__", given))
    if not (isinstance(given, str | os.PathLike) and os.path.exists(os.path.expanduser(given))):
        raise InputError(f"runtime_env names {given!r:.200}, which is no file or folder here.")
    return Path(given).expanduser().resolve()


def _tar(files: list[tuple[Path, Path]], root: Path) -> bytes:
    """Unlike a zip file, it keeps a solver's permission to run."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", dereference=True) as archive:
        if root.is_file() and zipfile.is_zipfile(root):
            with zipfile.ZipFile(root) as packed:
                if sum(entry.file_size for entry in packed.infolist()) > _MOST_BYTES:
                    raise InputError(f"Unpacked, {root} is past {_MOST_BYTES >> 20} MiB.")
                for entry in (entry for entry in packed.infolist() if not entry.is_dir()):
                    member = tarfile.TarInfo(entry.filename)
                    member.size, member.mode = entry.file_size, entry.external_attr >> 16 or 0o644
                    archive.addfile(member, packed.open(entry))
        else:
            for file, name in files:
                archive.add(file, name.as_posix(), recursive=False)
    return buffer.getvalue()
