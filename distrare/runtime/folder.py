"""A folder of Arrow files, on disk or in an object store, in which no file is ever half written.

One writer owns the folder at a time. It stages a file under a name of its own, checks that it is
still the owner, and moves the file into place. A new writer puts its name in ``writer`` and then
deletes what others have staged, so a move that was checked before the handover fails after it.
"""

import contextlib
import copy
import hashlib
import math
import os
import re
import time
import uuid
from collections.abc import Iterable
from urllib.parse import parse_qs, urlsplit

import pyarrow as pa
from pyarrow import fs

from distrare.errors import InputError, RunError

FORMAT_VERSION = 3
CHECKSUM = b"distrare_sha256"
_BLANK = b"distrare checksum placeholder".ljust(64, b"#")
_STAGED = ".staged-"
_ROOM = 2**16  # bytes; a full disk still takes an empty file


class TakenOver(RunError):
    """A newer writer owns the folder."""


def is_uri(out: str) -> bool:
    return "://" in out


def shown(out: str) -> str:
    """`out` without the keys that a URI may hold."""
    return re.sub(r"(?<=://).*@|\?.*", "", out) if is_uri(out) else out


class Folder:
    """Reading raises InputError. Writing raises OSError or `TakenOver`."""

    def __init__(self, out: str) -> None:
        self.name = shown(out)
        self._writer = uuid.uuid4().hex
        self._written: dict[str, float] = {}
        try:
            self._files, path = _file_system(out)
        except (OSError, ValueError, pa.ArrowException) as error:
            cause = str(error).replace(out, self.name)
            raise InputError(
                f"Cannot open {self.name}: {cause}. Give a folder or a URI like s3://bucket/run."
            ) from None
        self._path = path.rstrip("/")

    def inner(self, name: str) -> "Folder":
        """A folder within, which has no owner."""
        inner = copy.copy(self)
        inner.name, inner._path = f"{self.name.rstrip('/')}/{name}", f"{self._path}/{name}"
        return inner

    def tables(self) -> list[str]:
        """The names of all that it holds, in order."""
        try:
            found = self._files.get_file_info(fs.FileSelector(self._path, allow_not_found=True))
        except OSError as error:
            raise InputError(f"Cannot read {self.name}: {error}") from None
        names = (entry.base_name for entry in found)
        return sorted(name.removesuffix(".arrow") for name in names if name.endswith(".arrow"))

    def read(self, name: str) -> pa.Table | None:
        """A table, checked against its checksum; None if there is no such file."""
        file = f"{self.name}/{name}.arrow"
        try:
            data = self.read_bytes(f"{name}.arrow")
        except OSError as error:
            raise InputError(f"Cannot read {file}: {error}") from None
        if data is None:
            return None
        try:
            reader = pa.ipc.open_file(data)
            metadata = reader.schema.metadata or {}
            version = int(metadata[b"distrare_format"])
            intact = metadata.get(CHECKSUM) == _digest(data.replace(metadata[CHECKSUM], _BLANK))
        except KeyError:
            raise self.damaged(name, "it lacks distrare's format version or checksum") from None
        except (OSError, ValueError, pa.ArrowException):
            raise self.damaged(name, "it is not a whole Arrow file") from None
        if version > FORMAT_VERSION:
            raise InputError(
                f"{file} has the newer format version {version}, and this distrare reads up to "
                f"{FORMAT_VERSION}. Upgrade distrare to open it."
            )
        if not intact:
            raise self.damaged(name, "its contents do not match its checksum")
        return reader.read_all()

    def present(self, names: Iterable[str]) -> list[str]:
        """The files of those among these tables that exist."""
        try:
            found = self._files.get_file_info([f"{self._path}/{name}.arrow" for name in names])
        except OSError as error:
            raise InputError(f"Cannot read {self.name}: {error}") from None
        return [entry.base_name for entry in found if entry.is_file]

    def damaged(self, name: str, cause: str) -> InputError:
        remedy = "delete it and repeat the call that made it, which writes it again"
        if name == "checkpoint":
            remedy = "start again with another out"
        return InputError(
            f"{self.name}/{name}.arrow is damaged: {cause}. Restore it from a copy, or {remedy}."
        )

    def check_writable(self) -> None:
        """Raise InputError unless files can be made here. No existing file is touched."""
        try:
            if self._files.type_name == "local":
                self._files.create_dir(self._path)
            staged = self._stage(os.urandom(_ROOM))
            with contextlib.suppress(FileNotFoundError):
                self._files.delete_file(staged)
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.name}: {error}. Give an out that can be written."
            ) from None

    def claim(self) -> None:
        """Become the folder's writer."""
        try:
            self._files.move(self._stage(self._writer.encode()), f"{self._path}/writer")
        except FileNotFoundError:
            self._check_owner()
            raise
        self._check_owner()
        for entry in self._files.get_file_info(fs.FileSelector(self._path)):
            if entry.base_name.startswith(_STAGED):
                with contextlib.suppress(FileNotFoundError):
                    self._files.delete_file(entry.path)

    def write(self, name: str, table: pa.Table, **metadata: str) -> str:
        """Put a table in place, and return its checksum."""
        given = {key.encode(): value for key, value in metadata.items()}
        own = {b"distrare_format": str(FORMAT_VERSION), CHECKSUM: _BLANK}
        table = table.replace_schema_metadata((table.schema.metadata or {}) | given | own)
        sink = pa.BufferOutputStream()
        with pa.ipc.new_file(sink, table.schema) as writer:
            writer.write_table(table)
        data = sink.getvalue().to_pybytes()
        digest = _digest(data)
        staged = self._stage(data.replace(_BLANK, digest))
        try:
            self._pace(name)
            self._check_owner()
            self._files.move(staged, f"{self._path}/{name}.arrow")
        except (OSError, TakenOver):
            self._discard(staged)
            self._check_owner()
            raise
        self._written[name] = time.monotonic()
        return digest.decode()

    def write_bytes(self, file: str, data: bytes) -> str:
        """Put in place a file that is no part of the run, whoever owns it. Returns its name."""
        self._files.move(self._stage(data), f"{self._path}/{file}")
        return f"{self.name.rstrip('/')}/{file}"

    def copy(self, name: str, to: str) -> None:
        """Keep a table's file, to the byte, under another name."""
        if (data := self.read_bytes(f"{name}.arrow")) is not None:
            self.write_bytes(to, data)

    def set_aside(self, name: str, to: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._files.move(f"{self._path}/{name}.arrow", f"{self._path}/{to}")

    def remove(self, file: str) -> None:
        self._discard(f"{self._path}/{file}")

    def _pace(self, name: str) -> None:
        """Google's storage allows one write a second to a name."""
        if self._files.type_name == "gcs":
            time.sleep(max(self._written.get(name, -math.inf) + 1 - time.monotonic(), 0))

    def _check_owner(self) -> None:
        if self.read_bytes("writer") not in (None, self._writer.encode()):
            raise TakenOver(
                f"Another run has taken over {self.name}, so this one has stopped. Wait for that "
                "run's result, or give each run its own out."
            )

    def read_bytes(self, file: str) -> bytes | None:
        try:
            with self._files.open_input_stream(f"{self._path}/{file}") as stream:
                return bytes(stream.read())
        except (FileNotFoundError, NotADirectoryError):
            return None

    def _stage(self, data: bytes) -> str:
        path = f"{self._path}/{_STAGED}{uuid.uuid4().hex}"
        try:
            if self._files.type_name == "local":
                with open(path, "wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
            else:
                with self._files.open_output_stream(path) as stream:
                    stream.write(data)
        except OSError:
            self._discard(path)
            raise
        return path

    def _discard(self, path: str) -> None:
        with contextlib.suppress(OSError):
            self._files.delete_file(path)


def _file_system(out: str) -> tuple[fs.FileSystem, str]:
    if not is_uri(out):
        return fs.LocalFileSystem(), os.path.abspath(os.path.expanduser(out))
    # Without a region, Arrow asks Amazon where the bucket is.
    parts = urlsplit(out)
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    if parts.scheme == "s3" and region and "region" not in parse_qs(parts.query):
        out += f"{'&' if parts.query else '?'}region={region}"
    files, path = fs.FileSystem.from_uri(out)
    return files, path


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest().encode()
