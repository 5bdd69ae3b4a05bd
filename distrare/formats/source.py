"""A file as lines of text, however it was saved. Every reader gets its input from here."""

import codecs
import gzip
import math
import re
import zlib
from dataclasses import dataclass
from pathlib import Path

from distrare.errors import InputError
from distrare.formats.workbook import sheet_lines

MAX_BYTES = 2**27
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Line ends, a DOS end-of-file mark, invisible characters, and typeset spaces and minus signs.
_PLAIN = (
    ("\r\r\n", "\n"),
    ("\r\n", "\n"),
    ("\r", "\n"),
    ("\x1a", ""),
    ("\ufeff", ""),
    ("\u200b", ""),
    ("\u00a0", " "),
    ("\u202f", " "),
    ("\u2212", "-"),
)
NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)


class FileError(InputError):
    """An error that names its file already."""


@dataclass(frozen=True)
class Source:
    name: str
    lines: list[str]
    delimiter: str | None = None  # where the file is known to be a table

    @classmethod
    def open(cls, path: Path) -> "Source":
        try:
            with path.open("rb") as file:
                zipped = file.peek(2)[:2] == b"\x1f\x8b"
                data = (gzip.GzipFile(fileobj=file) if zipped else file).read(MAX_BYTES + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise FileError(f"{path}: the gzip data is cut short or damaged ({error}).") from None
        except (OSError, ValueError) as error:
            raise FileError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
        if len(data) > MAX_BYTES:
            raise FileError(f"{path}: its text is past the limit of {MAX_BYTES >> 20} MiB.")
        if data.startswith(b"PK\x03\x04") and (b"xl/" in data or path.suffix.lower() == ".xlsx"):
            try:
                return cls(str(path), sheet_lines(data, MAX_BYTES), ",")
            except InputError as error:
                raise FileError(f"{path}: {error}") from None
        text = _decoded(data, path).rstrip("\0")
        if "\0" in text:
            raise FileError(f"{path}: it is not text. Unpack it, or save it as text or .xlsx.")
        for odd, plain in _PLAIN:
            text = text.replace(odd, plain)
        text = re.sub("(?m)^```.*", "", text)  # the fences around a pasted table
        if not text.strip():
            raise FileError(f"{path}: the file is empty.")
        return cls(str(path), text.rstrip("\n").split("\n"))

    def error(self, cause: str, line: int | None = None) -> FileError:
        return FileError(f"{self.name}{f', line {line}' if line else ''}: {cause}")

    def number(self, word: str, line: int, what: str) -> float:
        if NUMBER.fullmatch(word) and math.isfinite(value := float(word)):
            return value
        hint = ""
        if re.search("[,;]", word):
            hint = (
                " A comma could mark decimals, thousands or the next number: write decimals with a"
                " point, and put spaces between numbers."
            )
        raise self.error(f"expected a number for {what}, but found {word!r:.40}.{hint}", line)

    def size(self, word: str, line: int, what: str, most: int, least: int = 1) -> int:
        """A declared size, checked before anything is allocated for it."""
        value = self.number(word, line, what)
        if value > most:
            raise self.error(f"{what} is {word:.40}, past the limit of {most:,}.", line)
        if value < least or not value.is_integer():
            cause = f"{what} must be a whole number of at least {least}, not {word:.40}."
            raise self.error(cause, line)
        return int(value)


def _decoded(data: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    even, odd = data[:200:2], data[1:200:2]
    if encoding is None and max(even.count(0), odd.count(0)) > 0.8 * len(even):
        encoding = "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise FileError(f"{path}: its {encoding} text is damaged ({error.reason}).") from None
    # Only names and comments differ between code pages, and no model depends on them.
    return data.decode("cp1252", errors="replace")
