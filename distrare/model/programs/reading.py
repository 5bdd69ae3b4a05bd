"""Reading a number from what a program has written."""

import os
import re
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from distrare.errors import InputError
from distrare.model.calling import Failed
from distrare.model.programs.deck import UNTOUCHED

STREAMS = {"stdout": "stdout.txt", "stderr": "stderr.txt"}

# Fortran also writes its exponent with a D or a Q, and with no letter if it has three digits.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{3})(?![\d.]))?|[+-]?(?:inf(?:inity)?|nan)",
    re.I | re.ASCII,
)
_BARE, _EXPONENT = re.compile(r"[+-]?[\d.]+"), re.compile(r"[edq][+-]?\d+", re.I)
_TAIL_BYTES, _TAIL_LINES = 600, 8


def number(word: str) -> float | None:
    """None if the word is no number."""
    if not (found := _NUMBER.fullmatch(word)) or (found[3] and "." not in found[1]):
        return None
    return float(f"{found[1]}e{found[2] or found[3] or 0}" if found[1] else word)


@dataclass(frozen=True)
class Pattern:
    """The number of an `output` is the last match in a `file`."""

    output: str
    file: str
    pattern: re.Pattern[str]

    @classmethod
    def of(cls, output: str, given: Any) -> "Pattern":
        file, pattern = given if isinstance(given, tuple | list) and len(given) == 2 else (0, 0)
        if not (isinstance(file, str | os.PathLike) and isinstance(pattern, str | re.Pattern)):
            raise InputError(
                f"The output {output!r} must be a pair of a file and a pattern, such as "
                rf"('stdout', r'stress = (\S+)'), or a function of the folder; not {given!r:.80}."
            )
        if PurePath(file).is_absolute() or ".." in PurePath(file).parts:
            raise InputError(
                f"The output {output!r} is read from {file}, which calls would share. Name a file "
                "within the call's own folder."
            )
        try:
            compiled = re.compile(pattern, re.M) if isinstance(pattern, str) else pattern
        except re.error as error:
            raise InputError(f"The pattern of {output!r} is not valid: {error}.") from None
        if compiled.groups > 1:
            raise InputError(
                f"The pattern of {output!r} has {compiled.groups} groups. Leave one around the "
                "number, and write the others as (?:...)."
            )
        return cls(output, STREAMS.get(str(file)) or PurePath(file).as_posix(), compiled)

    def __call__(self, folder: Path) -> float:
        text = contents(folder, self.file)
        if not (matches := [*self.pattern.finditer(text)]):
            what = f"wrote nothing that matches {self.pattern.pattern!r} in {self.file}"
            raise Failed(f"{what}, for the output {self.output!r}", tail(folder, self.file))
        last = matches[-1]
        word = (last[self.pattern.groups] or "").strip().rstrip(",;")
        # A pattern that knows no D stops short of the exponent.
        rest = _EXPONENT.match(text, last.end(self.pattern.groups))
        if (found := number(word + (rest[0] if rest and _BARE.fullmatch(word) else ""))) is None:
            what = f"wrote {word!r:.60} in {self.file} for the output {self.output!r}"
            raise Failed(f"{what}, which is no number", tail(folder, self.file))
        return found


def contents(folder: Path, file: str) -> str:
    """A result that an earlier run has left among the files must not pass for this call's."""
    try:
        if (folder / file).stat().st_mtime == UNTOUCHED:
            raise Failed(f"left {file} as it came with the files")
        return (folder / file).read_text("utf-8-sig", errors="replace")
    except OSError:
        raise Failed(f"wrote no file {file}") from None


def tail(folder: Path, file: str) -> str:
    """The end of a file, under a heading; nothing if it has no text."""
    try:
        with (folder / file).open("rb") as opened:
            opened.seek(max(opened.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
            lines = opened.read().decode(errors="replace").splitlines()
    except OSError:
        return ""
    lines = ["".join(c if c.isprintable() else " " for c in line) for line in lines if line.strip()]
    return "".join(
        [f"The end of {file}:\n", *(f"    {own}\n" for own in lines[-_TAIL_LINES:])]
    ) * bool(lines)
