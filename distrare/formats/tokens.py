"""Numbers that may wrap anywhere, each with its line."""

import re
from dataclasses import dataclass

import numpy as np

from distrare.arrays import Floats
from distrare.formats.source import Source

_REMARK = re.compile(r"#|//|%")
_NUMERIC = re.compile(r"[+-]?\.?\d")
_TITLE = re.compile(r"[^\W\d_]{2}")


@dataclass
class Tokens:
    """`lines` holds each line's number and words. `end` is the line that follows the data."""

    source: Source
    lines: list[tuple[int, list[str]]]
    end: int
    row: int = 0
    column: int = 0

    @classmethod
    def of(cls, source: Source, start: int = 0, stop: int | None = None) -> "Tokens":
        """The words of some lines, without remarks and without any title above the numbers."""
        lines: list[tuple[int, list[str]]] = []
        for number, line in enumerate(source.lines[start:stop], start + 1):
            text = _REMARK.split(line, maxsplit=1)[0]
            words = text.split()
            if words and (lines or (_NUMERIC.match(words[0]) and not _TITLE.search(text))):
                lines.append((number, words))
        return cls(source, lines, lines[-1][0] if lines else stop or len(source.lines))

    def size(self, what: str, most: int, least: int = 1) -> int:
        self._need(1, what)
        line, words = self._take(1)
        return self.source.size(words[0], line, what, most, least)

    def numbers(self, count: int, what: str, *, signed: bool = True) -> Floats:
        self._need(count, what)
        values: list[float] = []
        while len(values) < count:
            line, words = self._take(count - len(values))
            more = [self.source.number(word, line, what) for word in words]
            if not signed and min(more) < 0:
                raise self.source.error(f"{what} must not be negative: {min(more):g}.", line)
            values += more
        return np.array(values)

    def finish(self, what: str) -> None:
        if self.row < len(self.lines):
            line, words = self.lines[self.row]
            raise self.source.error(
                f"{words[self.column]!r:.40} follows the end of {what}. Check the declared size.",
                line,
            )

    def _need(self, count: int, what: str) -> None:
        found, row = -self.column, self.row
        while found < count and row < len(self.lines):
            found, row = found + len(self.lines[row][1]), row + 1
        if found < count:
            raise self.source.error(
                f"the data ends after {found:,} of the {count:,} numbers for {what}. The file is "
                "cut short, or its declared size is wrong.",
                self.end,
            )

    def _take(self, most: int) -> tuple[int, list[str]]:
        line, words = self.lines[self.row]
        taken = words[self.column : self.column + most]
        self.column += len(taken)
        if self.column == len(words):
            self.row, self.column = self.row + 1, 0
        return line, taken
