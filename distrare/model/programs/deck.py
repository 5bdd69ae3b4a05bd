"""What goes into a call's folder, and into its command: templates and plain files."""

import functools
import hashlib
import os
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from distrare.errors import InputError

MOST_BYTES, MOST_FILES = 500 * 2**20, 10_000
UNTOUCHED = 10**9  # the time of a file that the program has not written
_FIELD = 20  # characters
_SUFFIX = re.compile(r"(?<=.)\.(j2|jinja2?)$")
_MARKUP = re.compile(r"\{\{.*?\}\}|\{%.*?%\}", re.S)


class Number(float):
    """It prints so that a solver which reads only a field's first characters still gets its size.

    CalculiX does that, and would take 1.234567890123456e-05 for 1.23.
    """

    def __repr__(self) -> str:
        if len(text := float.__repr__(self)) <= _FIELD or "e" not in text:
            return text
        return np.format_float_positional(float(self)) if 1e-10 < abs(self) < 1 else f"{self:.12e}"


def printed(value: Any) -> Any:
    """A value for a template, with a `Number` for each float."""
    if isinstance(value, list):
        return [*map(printed, value)]
    return Number(value) if isinstance(value, float) else value


@dataclass(frozen=True)
class File:
    """Its contents travel with it. The `name` is a relative path, and a folder's ends in /."""

    name: str
    data: bytes
    executable: bool
    digest: str
    source: Path

    def write(self, folder: Path, data: bytes | None = None) -> None:
        path = folder / self.name
        if self.name.endswith("/"):
            path.mkdir(parents=True, exist_ok=True)
            return
        if "/" in self.name:
            path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(self.data if data is None else data)
        os.utime(path, (UNTOUCHED, UNTOUCHED))
        if self.executable:
            path.chmod(0o755)


@dataclass(frozen=True)
class Template:
    """Text for Jinja's sandbox. Errors call it by the `label`."""

    label: str
    text: str

    @classmethod
    def of(cls, file: File) -> "Template":
        if b"\0" in file.data:
            raise InputError(f"The template {file.name} is not text. Save it as UTF-8.")
        return cls(f"The template {file.name}", file.data.decode(errors="surrogateescape"))

    @property
    def names(self) -> frozenset[str]:
        """The variables that it takes."""
        import jinja2

        try:
            return _compiled(self.text)[1]
        except jinja2.TemplateSyntaxError as error:
            raise InputError(
                f"{self.label}, line {error.lineno}: {error.message} Put any text that only looks "
                "like Jinja between {% raw %} and {% endraw %}."
            ) from None

    def rendered(self, values: Mapping[str, Any]) -> str:
        """An error of arithmetic is the sample's, and passes. Any other is the template's."""
        if "{" not in self.text:
            return self.text
        try:
            return str(_compiled(self.text)[0].render(values))
        except ArithmeticError:
            raise
        except Exception as error:
            raise InputError(f"{self.label} cannot be filled in: {error!s:.300}.") from None


def words(command: Any) -> list[str]:
    """The program and its arguments. Text is split as a shell would, before any value is put in."""
    found = [command] if isinstance(command, os.PathLike) else command
    if isinstance(command, str):
        markup = iter(_MARKUP.findall(command))
        try:
            found = shlex.split(_MARKUP.sub("\0", command))
            found = [re.sub("\0", lambda _: next(markup), word) for word in found]
        except (ValueError, StopIteration) as error:
            raise InputError(f"The command {command!r:.200} cannot be split: {error}.") from None
        for sign in sorted(
            filter(_SHELL.fullmatch, {*_MARKUP.sub("", command).split()} & {*found})
        ):
            raise InputError(
                f"The command has {sign!r}, but runs with no shell. Put it in a script, and give "
                "that among the files; its output can be read as 'stdout'."
            )
    if not (isinstance(found, Sequence) and found and all(isinstance(w, _WORD) for w in found)):
        raise InputError(f"command must be text or a list of arguments, not {command!r:.80}.")
    return [os.fspath(word) if isinstance(word, os.PathLike) else str(word) for word in found]


_SHELL = re.compile(r"\d?[<>].*|[|&;]{1,2}")
_WORD = (str, os.PathLike, int, float)


def files_of(label: str, paths: Any, templates: bool = False) -> list[File]:
    """Each lands under its own last name, a folder with all that it holds."""
    paths = [paths] if isinstance(paths, str | os.PathLike) else paths
    if not (isinstance(paths, Sequence) and all(isinstance(p, str | os.PathLike) for p in paths)):
        raise InputError(f"{label} must be a list of paths, not {paths!r:.80}.")
    found, size = list[tuple[Path, str, os.stat_result]](), 0
    try:
        for path, name in (each for given in paths for each in _within(Path(given).expanduser())):
            found.append((path, _SUFFIX.sub("", name) if templates else name, path.stat()))
            if (size := size + found[-1][2].st_size) > MOST_BYTES or len(found) > MOST_FILES:
                raise InputError(
                    f"{label} may hold {MOST_BYTES >> 20} MiB in {MOST_FILES:,} files, since each "
                    "call gets a copy. Let the deck name larger ones by their full paths."
                )
        return [
            _file(path.resolve(), name, own.st_mode, (own.st_size, own.st_ctime_ns))
            for path, name, own in found
        ]
    except OSError as error:
        raise InputError(f"Cannot read {error.filename}, in {label}: {error.strerror}.") from None


def placed(templates: list[File], files: list[File]) -> tuple[list[File], list[File]]:
    """A template that is also among the files, as within a folder of them, takes that place."""
    places = {file.source: _SUFFIX.sub("", file.name) for file in files}
    templates = [replace(own, name=places.get(own.source, own.name)) for own in templates]
    sources = {own.source for own in templates}
    return templates, [file for file in files if file.source not in sources]


def _within(path: Path) -> Iterator[tuple[Path, str]]:
    name = Path(os.path.abspath(path)).name
    if not path.is_dir():
        yield path, name
    for folder, folders, files in os.walk(path, followlinks=True):
        folders[:] = sorted(set(folders) - {"__pycache__"})
        inner = PurePosixPath(name, Path(folder).relative_to(path).as_posix())
        yield from ((Path(folder, file), str(inner / file)) for file in sorted(files))
        yield from [(Path(folder), f"{inner}/")] * (not files)


def _file(path: Path, name: str, mode: int, version: tuple[int, int]) -> File:
    """A system builds its model anew at each point of its parameters, and shares a large file."""
    if name.endswith("/"):
        return File(name, b"", False, "", path)
    data, digest = (_read if version[0] > 2**20 else _read.__wrapped__)(path, version)
    return File(name, data, bool(mode & 0o100), digest, path)


@functools.lru_cache(maxsize=8)
def _read(path: Path, version: tuple[int, int]) -> tuple[bytes, str]:
    data = path.read_bytes()
    return data, hashlib.sha256(data).hexdigest()[:16]


@functools.lru_cache(maxsize=256)
def _compiled(text: str) -> tuple[Any, frozenset[str]]:
    from jinja2 import StrictUndefined, meta, sandbox

    jinja = sandbox.ImmutableSandboxedEnvironment(
        undefined=StrictUndefined,
        finalize=printed,
        keep_trailing_newline=True,
        newline_sequence="\r\n" if "\r\n" in text else "\n",
    )
    tree = jinja.parse(text)
    return jinja.from_string(tree), frozenset(meta.find_undeclared_variables(tree))
