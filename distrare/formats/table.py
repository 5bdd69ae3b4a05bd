"""A table of numbers as a spreadsheet saves it: any delimiter, a title, decimal commas."""

import csv
import re
from dataclasses import dataclass

import numpy as np

from distrare.arrays import Floats
from distrare.formats.source import NUMBER, Source

Row = tuple[int, list[str]]

_NUMERIC = re.compile(r"[+-]?[.,]?\d[\d.,' \u2019]*([eE][+-]?\d+)?", re.ASCII)
_QUOTED = re.compile(r'"[^"]*"')
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average)\b:?$", re.I)


@dataclass(frozen=True)
class Table:
    """The columns that hold numbers. `names` are lower case, and None without a header."""

    names: list[str] | None
    values: Floats
    first_line: int


def read_table(source: Source, most: int) -> Table:
    delimiter = _delimiter(source)
    rows = _rows(source, delimiter)
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise source.error("there is no row of numbers.", len(source.lines))
    data = rows[start:]
    if len(data) > most:
        raise source.error(
            f"there are {len(data):,} points, past the limit of {most:,}.", data[most][0]
        )
    width = _width(data[0][1])
    header = next((row for row in rows[:start][::-1] if _width(row[1]) >= min(width, 2)), None)
    if header and delimiter == " " and _width(header[1]) != width:
        header = None  # a title of several words
    width = max(width, _width(header[1])) if header else width
    for line, cells in data:
        if _width(cells) > width or (header and _width(cells) > _width(header[1])):
            raise source.error(
                f"the row has {_width(cells)} cells, more than the first. If a comma marks "
                "decimals, separate the cells by semicolons.",
                line,
            )
        cells += [""] * (width - len(cells))
        if any(map(_SUMMARY.match, cells)):
            raise source.error("this looks like a row of totals, not a point. Remove it.", line)
    titles = [cell.lower() for cell in [*header[1], *[""] * width]] if header else None
    columns = [j for j in range(width) if _holds_numbers(data, j, titles)]
    mark = _decimal_mark(
        source, [(line, cells[j]) for line, cells in data for j in columns], delimiter
    )
    values = [
        [source.number(_plain(cells[j], mark), line, f"column {j + 1}") for j in columns]
        for line, cells in data
    ]
    names = titles and [titles[j] for j in columns]
    return Table(names, np.array(values), data[0][0])


def _delimiter(source: Source) -> str:
    """What the last rows are split by; a comma may also mark decimals, so it comes late."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', source.lines[0], re.I):
        return declared[1]
    lines = [line for line in source.lines if re.search(r"\d", line) and line[0] != "#"][-20:]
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
        among_data and cells[0].startswith("#") and not re.fullmatch(r"#(\w+|N/A|.*[!?])", cells[0])
    )


def _width(cells: list[str]) -> int:
    return max((j + 1 for j, cell in enumerate(cells) if cell), default=0)


def _is_data(cells: list[str]) -> bool:
    numbered_columns = len(cells) > 2 and cells == ["", *map(str, range(len(cells) - 1))]
    remark = bool(cells) and re.match(r"#(\s|$)", cells[0]) is not None
    return any(map(_NUMERIC.fullmatch, cells)) and not numbered_columns and not remark


def _holds_numbers(data: list[Row], j: int, titles: list[str] | None) -> bool:
    """One number is enough, so that a damaged column is refused and not dropped as a label."""
    if titles and titles[j] in ("name", "city", "label", "note", "notes", "comment"):
        return False
    named_coordinate = titles is not None and titles[j] in ("x", "y", "z")
    mostly_digits = re.compile(r"\W*\d[\d.,]*\W*")
    return named_coordinate or any(
        _NUMERIC.fullmatch(cells[j]) or mostly_digits.fullmatch(cells[j]) for _, cells in data
    )


def _decimal_mark(source: Source, cells: list[tuple[int, str]], delimiter: str) -> str:
    """The mark under which every cell is a number. If both fit and disagree, that is an error."""
    misfits = {
        mark: [(line, cell) for line, cell in cells if not NUMBER.fullmatch(_plain(cell, mark))]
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


def _plain(cell: str, mark: str) -> str:
    """A cell as Python spells numbers, if it is one with this decimal mark; else no number."""
    other = "," if mark == "." else r"\."
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{other}' \u2019]\d{{3}})+(\{mark}\d*)?", cell):
        cell = re.sub(rf"[{other}' \u2019]", "", cell)
    elif mark == "," and "." in cell:
        return f"{cell} (among decimal commas)"
    return cell.replace(mark, ".")
