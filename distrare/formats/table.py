"""A table of numbers as a spreadsheet saves it: any delimiter, a title, decimal commas."""

import csv
import re
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from distrare.arrays import Floats
from distrare.formats.degrees import ANGLE
from distrare.formats.source import NUMBER, FileError, Source

Row = tuple[int, list[str]]

_NUMERIC = re.compile(r"[+-]?[.,]?\d[\d.,' \u2019]*([eE][+-]?\d+)?", re.ASCII)
_MOSTLY_DIGITS = re.compile(r"\W*\d[\d.,]*\W*")
_YEAR = re.compile(r"(19|20)\d\d")
_UNIT = re.compile(
    r"[(\[]?(-|units?|[kcm]?m|mi|ft|°|(dec\w*\W*)?deg\w*|rad\w*)?\W*[nsew]?[)\]]?", re.I
)
_QUOTED = re.compile(r'"[^"]*"')
SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average)\b:?$", re.I)


@dataclass(frozen=True)
class Table:
    """Rows of text under a `header`, which is None where there is none. All are equally wide."""

    source: Source
    delimiter: str
    header: list[str] | None
    rows: list[Row]

    @classmethod
    def of(
        cls, source: Source, delimiter: str, rows: list[Row], named: list[str] | None
    ) -> "Table":
        """A first row of numbers is a header if they are years, or some are `named` as columns."""
        start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
        if start is None:
            raise source.error("there is no row of numbers.", len(source.lines))
        width = _width(rows[start][1])
        above = [cells for _, cells in rows[:start] if _width(cells) >= min(width, 2)]
        header = above[-1] if above else None
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in (header or [])[:width])
        if above[1:] and _width(above[-2]) >= width and 2 * units >= width:
            header = [f"{a} ({b})" if b else a for a, b in zip_longest(*above[-2:], fillvalue="")]
        if header and delimiter == " " and _width(header) != width:
            header = None  # a title of several words
        if not header and rows[start + 1 :] and _is_header(source, rows[start:], named):
            header, start = rows[start][1], start + 1
        width = max(width, _width(header or []))
        for line, cells in rows[start:]:
            if _width(cells) > (_width(header) if header else width):
                raise source.error(
                    f"the row has {_width(cells)} cells, more than the first. If a comma marks "
                    "decimals, separate the cells by semicolons.",
                    line,
                )
            cells += [""] * (width - len(cells))
            if any(map(SUMMARY.match, cells)):
                raise source.error("this looks like a row of totals, not a point. Remove it.", line)
        return cls(source, delimiter, header and [*header, *[""] * width][:width], rows[start:])

    @property
    def width(self) -> int:
        return len(self.header) if self.header else _width(self.rows[0][1])

    def title(self, j: int) -> str:
        return self.header[j] if self.header and self.header[j] else f"column {j + 1}"

    def name(self, j: int) -> str:
        """The header in lower case; empty if there is none."""
        return self.header[j].lower() if self.header else ""

    def cells(self, j: int) -> list[str]:
        return [cells[j] for _, cells in self.rows]

    def holds_numbers(self, j: int) -> bool:
        """One number is enough, so that a damaged column is refused and not dropped as a label."""
        if self.name(j) in ("name", "city", "label", "note", "notes", "comment"):
            return False
        return self.name(j) in ("x", "y", "z") or any(
            _NUMERIC.fullmatch(cell) or _MOSTLY_DIGITS.fullmatch(cell) for cell in self.cells(j)
        )

    def numbers(self, columns: list[int]) -> Floats:
        cells = [(line, cells[j], j) for line, cells in self.rows for j in columns]
        return parsed(self.source, self.delimiter, cells).reshape(len(self.rows), -1)

    def error(self, cause: str) -> FileError:
        return self.source.error(cause, self.rows[0][0])


def split(source: Source) -> tuple[str, list[Row]]:
    """The delimiter, and the rows that are neither empty nor remarks."""
    delimiter = source.delimiter or _delimiter(source)
    return delimiter, _rows(source, delimiter)


def parsed(source: Source, delimiter: str, cells: list[tuple[int, str, int]]) -> Floats:
    """The numbers in cells, each with its line and column, under one decimal mark."""
    mark = decimal_mark(source, [(line, cell) for line, cell, _ in cells], delimiter)
    return np.array(
        [source.number(plain_number(c, mark), line, f"column {j + 1}") for line, c, j in cells]
    )


def _is_header(source: Source, rows: list[Row], named: list[str] | None) -> bool:
    (line, first), *others = rows
    numbers = [cell for cell in first if _NUMERIC.fullmatch(cell)]
    if len(numbers) < 2 or not all(map(str.isdecimal, numbers)):
        return False
    if all(map(_YEAR.fullmatch, numbers)) and numbers == sorted(set(numbers)):
        columns = [j for j, cell in enumerate(first) if cell in numbers]
        near = (
            re.match(r"[12]\d{3}\b", cell)
            for _, row in others
            for j, cell in enumerate(row)
            if j in columns
        )
        if not any(near):
            return True
    elif (
        numbers != [*map(str, range(len(numbers)))]
        or _counts_on(rows, first.index("0"))
        or _is_square(rows)
    ):
        return False
    if named is not None:
        return bool(named) and set(named) <= set(first)
    if numbers[0] != "0" and first[0] in numbers:
        return False  # such points lie among the others
    raise source.error(
        f"the first row is ambiguous: {', '.join(numbers)!s:.60} could be a header or a point. "
        "Name the columns; or say which with columns=, by these names or by their places from 1.",
        line,
    )


def _counts_on(rows: list[Row], j: int) -> bool:
    return len(rows) > 2 and all(cells[j : j + 1] == [str(i)] for i, (_, cells) in enumerate(rows))


def _is_square(rows: list[Row]) -> bool:
    return all(len(row) == len(rows) and row[i] == "0" for i, (_, row) in enumerate(rows))


def _delimiter(source: Source) -> str:
    """What the last rows are split by; a comma may also mark decimals, so it comes late."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', source.lines[0], re.I):
        return declared[1]
    lines = [line for line in source.lines if re.match(r"(?!#\D).*\d", line)][-20:]
    lines = [_QUOTED.sub("q", line).strip(" ") for line in lines]
    for delimiter in ";\t|,":
        if 2 * sum(delimiter in line.strip("\t") for line in lines) > len(lines):
            spaced = all(re.fullmatch(r"(-?\d+,\d+ +)+-?\d+,\d+", line) for line in lines[1:])
            return " " if delimiter == "," and spaced and lines[1:] else delimiter
    return " "


def _rows(source: Source, delimiter: str) -> list[Row]:
    reader = csv.reader(
        (line.strip().replace("\t", " ") if delimiter == " " else line for line in source.lines),
        delimiter=delimiter,
        skipinitialspace=True,
    )
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise source.error(f"it is not valid CSV: {error}.", reader.line_num) from None
    for (before, _), (line, cells) in zip([(0, []), *rows], rows, strict=False):
        if line > before + 1 and line == len(source.lines) and not _NUMERIC.fullmatch(cells[-1]):
            raise source.error("a quotation mark is never closed.", before + 1)
    # A header may start with "#" too, as NumPy writes it.
    first = next((line for line, cells in rows if _is_data(cells)), 0)
    for line, cells in rows:
        if line < first and cells and cells[0].startswith("# "):
            cells[0] = cells[0][2:] if not any(map(_NUMERIC.fullmatch, cells)) else "#"
    return [
        (line, cells) for line, cells in rows if any(cells) and not _is_remark(cells, line > first)
    ]


def _is_remark(cells: list[str], among_data: bool) -> bool:
    return (
        among_data
        and cells[0].startswith("#")
        and not re.fullmatch(r"#(\d.*|\w+|N/A|.*[!?])", cells[0])
    )


def _width(cells: list[str]) -> int:
    return max((j + 1 for j, cell in enumerate(cells) if cell), default=0)


def _is_data(cells: list[str]) -> bool:
    numbered_columns = len(cells) > 2 and cells == ["", *map(str, range(len(cells) - 1))]
    remark = bool(cells) and re.match(r"#(\s|$)", cells[0]) is not None
    numbers = any(_NUMERIC.fullmatch(cell) or ANGLE.fullmatch(cell) for cell in cells)
    return numbers and not numbered_columns and not remark


def decimal_mark(source: Source, cells: list[tuple[int, str]], delimiter: str) -> str:
    """The mark under which every cell is a number. If both fit and disagree, that is an error."""
    misfits = {
        mark: [
            (line, cell) for line, cell in cells if not NUMBER.fullmatch(plain_number(cell, mark))
        ]
        for mark in ".,"
    }
    if misfits["."] or misfits[","]:
        return min(".,", key=lambda mark: len(misfits[mark]))
    marked = [(line, cell) for line, cell in cells if "." in cell or "," in cell]
    usual = "," if delimiter == ";" else "."
    # Grouping leaves small numbers bare, where three fixed decimals mark every number.
    if marked and (usual not in marked[0][1] and (usual == "." or len(marked) < len(cells))):
        line, cell = marked[0]
        raise source.error(
            f"{cell!r} is ambiguous: its mark could be for decimals or for thousands. Save the "
            "file with decimal points, commas between cells and no thousands separators.",
            line,
        )
    return usual if not marked or usual in marked[0][1] else "."


def plain_number(cell: str, mark: str) -> str:
    """A cell as Python spells numbers, if it is one with this decimal mark; else no number."""
    other = "," if mark == "." else r"\."
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{other}' \u2019]\d{{3}})+(\{mark}\d*)?", cell):
        cell = re.sub(rf"[{other}' \u2019]", "", cell)
    elif mark == "," and "." in cell:
        return f"{cell} (among decimal commas)"
    return cell.replace(mark, ".")
