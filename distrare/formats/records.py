"""A table whose columns are known by their names: in memory, or in a file however it was saved."""

import functools
import math
import numbers
import os
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from distrare.arrays import Floats
from distrare.errors import InputError
from distrare.formats.source import MAX_BYTES, NUMBER, FileError, Source
from distrare.formats.table import SUMMARY, decimal_mark, plain_number, split

_NOTHING = re.compile(r"|[+-]?nan|n/?a|<na>|null|none|[-?\u2013\u2014]|#(n/a|[\w/]+[!?])", re.I)
_INFINITY = re.compile(r"([+-]?)(inf(inity)?|\u221e)", re.I)
_TRUTHS = {"true": 1.0, "false": 0.0}
_FORTRAN = re.compile(r"(?<=[\d.,])(?:[dD](?=[+-]?\d+$)|(?=[+-]\d{3}$))")
_NEGATIVE = re.compile(r"^\((\d[\d.,]*)\)$|^(\d[\d.,]*)-$")
_SIGNS = str.maketrans("\u2212\uff0d\uff0e\u00a0\u202f", "--.  ")
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^][]*[^][\d,\s][^][]*\])$")
_HEAD = 100  # lines, among which the header is


@dataclass
class Records:
    """Cells by column, and where each row stands. A column is asked for by one of the `wanted`."""

    name: str
    titles: list[str]
    columns: list[Sequence[Any]]
    places: list[str]
    wanted: Collection[str]
    mark: str = "."
    _found: dict[str, list[int]] = field(init=False)

    def __post_init__(self) -> None:
        self._found = _matched(self.titles, self.wanted)

    def __len__(self) -> int:
        return len(self.places)

    def __contains__(self, name: str) -> bool:
        return name in self._found

    def error(self, cause: str, row: int | None = None) -> InputError:
        return FileError(f"{self.name}{'' if row is None else f', {self.places[row]}'}: {cause}")

    def lacking(self, what: str) -> InputError:
        return self.error(f"there is no column {what}. Its columns are {_listed(self.titles)}.")

    def numbers(self, name: str) -> Floats:
        """NaN where a cell is empty, or says that it has no value."""
        return np.array([self._number(cell, name, i) for i, cell in enumerate(self._cells(name))])

    def texts(self, name: str) -> list[str]:
        cells = ("" if cell is None else str(cell).strip() for cell in self._cells(name))
        return ["" if _NOTHING.fullmatch(cell) else cell for cell in cells]

    def errors(self) -> list[str]:
        """Why each row's run has failed, if a column says so. An exit status of 0 does not."""
        texts = self.texts("error") if "error" in self else [""] * len(self)
        return ["" if re.fullmatch(r"0([.,]0*)?|false", text, re.I) else text for text in texts]

    def output(self, name: str) -> list[Any]:
        """A number for each row; or an array, from a column of lists or from ``name[0]`` and on."""
        if name in self:
            return [self._entries(cell, name, i) for i, cell in enumerate(self._cells(name))]
        entry = re.compile(rf"{re.escape(_key(name))}\[(\d+(,\d+)*)\]")
        places = {
            tuple(map(int, found[1].split(","))): title
            for title in self.titles
            if (found := entry.fullmatch(_key(_UNIT.sub("", title))))
        }
        if not places:
            raise self.lacking(repr(name))
        shape = [len(set(axis)) for axis in zip(*places, strict=False)]
        if math.prod(shape) != len(places):
            raise self.error(f"the columns of {name!r} do not make a whole array.")
        own = replace(self, wanted=[*places.values()])
        entries = np.column_stack([own.numbers(places[index]) for index in sorted(places)])
        return [*entries.reshape(len(self), *shape)]

    def _cells(self, name: str) -> Sequence[Any]:
        if name not in self:
            raise self.lacking(repr(name))
        first, *others = (self.columns[j] for j in self._found[name])
        if any([*map(str, other)] != [*map(str, first)] for other in others):
            titles = _listed([self.titles[j] for j in self._found[name]])
            raise self.error(f"the columns {titles} could each be {name!r}. Leave one.")
        return first

    def _entries(self, cell: Any, name: str, row: int) -> Any:
        if not isinstance(cell, list | tuple | np.ndarray):
            return self._number(cell, name, row)
        try:
            return np.array(cell, float)
        except (TypeError, ValueError):
            raise self.error(f"{name!r} is no array of numbers: {cell!r:.40}.", row) from None

    def _number(self, cell: Any, name: str, row: int) -> float:
        if isinstance(cell, numbers.Real | Decimal | np.bool_):
            return float(cell)
        text = "" if cell is None else str(cell).strip()
        if NUMBER.fullmatch(plain := plain_number(_spelled(text), self.mark)):
            return float(plain)
        if _NOTHING.fullmatch(text):
            return math.nan
        if found := _INFINITY.fullmatch(_spelled(text)):
            return float(f"{found[1]}inf")
        if text.lower() in _TRUTHS:
            return _TRUTHS[text.lower()]
        raise self.error(
            f"expected a number for {name!r}, but found {text!r:.40}. For a run that failed, leave "
            "its outputs empty, and put any text under 'error'.",
            row,
        )


def records(given: Any, wanted: Collection[str], label: str) -> Records:
    """Of a file, a DataFrame, an Arrow table, a dict of columns or a list of rows."""
    wanted = dict.fromkeys([*wanted, "error"])
    if not isinstance(given, str | os.PathLike):
        return _in_memory(given, wanted, label)
    if (table := _binary(path := Path(given).expanduser())) is not None:
        return _in_memory(table, wanted, str(path))
    return _of_text(Source.open(path), wanted)


def is_table(given: object) -> bool:
    kinds = ("__arrow_c_stream__", "reset_index")
    return isinstance(given, Mapping | list) or any(hasattr(given, kind) for kind in kinds)


def last_digit(value: float) -> float:
    """The size of the last digit that it shows."""
    return 10.0 ** int(Decimal(repr(float(value))).normalize().as_tuple().exponent)


def _in_memory(given: Any, wanted: Collection[str], name: str) -> Records:
    pairs: Any
    try:
        if hasattr(given, "reset_index"):  # pandas, whose columns may mix numbers and text
            named = [own for own in given.index.names if own and own not in given.columns]
            pairs = [(title, own.tolist()) for title, own in given.reset_index(named).items()]
        elif isinstance(given, Mapping):
            pairs = [(title, _as_list(own)) for title, own in given.items()]
        elif isinstance(given, list):
            titles = dict.fromkeys(title for row in given for title in row.keys())  # noqa: SIM118
            pairs = [(title, [row.get(title) for row in given]) for title in titles]
        else:
            table = pa.table(given)
            pairs = [*zip(table.column_names, map(_as_list, table.columns), strict=True)]
    except (AttributeError, TypeError, ValueError, pa.ArrowException):
        raise InputError(f"{name} must be a table or a file of one, not {given!r:.80}.") from None
    if len(lengths := {len(own) for _, own in pairs}) > 1:
        raise InputError(f"The columns of {name} differ in length: {sorted(lengths)}.")
    places = [f"row {i + 1}" for i in range(max(lengths, default=0))]
    return Records(
        name, [str(title) for title, _ in pairs], [own for _, own in pairs], places, wanted
    )


def _as_list(column: Any) -> list[Any]:
    if hasattr(column, "to_pylist"):
        return list(column.to_pylist())
    return [column] if isinstance(column, str | numbers.Number | None) else [*column]


def _binary(path: Path) -> pa.Table | None:
    """Parquet and Arrow, by their first bytes."""
    try:
        with path.open("rb") as file:
            start = file.read(6) if path.is_file() else b""
    except (OSError, ValueError):
        return None
    if not start.startswith((b"PAR1", b"ARROW1", b"\xff\xff\xff\xff")):
        return None
    from pyarrow import parquet

    try:
        if path.stat().st_size > MAX_BYTES:
            raise FileError(f"{path}: it is past the limit of {MAX_BYTES >> 20} MiB.")
        if start.startswith(b"PAR1"):
            return parquet.ParquetFile(path).read()
        opened = pa.ipc.open_file if start == b"ARROW1" else pa.ipc.open_stream
        return opened(path.read_bytes()).read_all()
    except (OSError, pa.ArrowException) as error:
        raise FileError(f"{path}: it is cut short or damaged ({error!s:.200}).") from None


def _of_text(source: Source, wanted: Collection[str]) -> Records:
    delimiter, rows = split(_delimited(source, wanted))
    fits = [len(_matched(cells, wanted)) for _, cells in rows[:_HEAD]]
    if not fits:
        raise source.error("there is no header.")
    (_, header), *rows = rows[int(np.argmax(fits)) :]
    used = sorted({j for own in _matched(header, wanted).values() for j in own})
    if not used:
        return Records(source.name, header, [[]] * len(header), [], wanted)
    kept, last = [], max((j for j in used if _key(header[j]) != "error"), default=0)
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise source.error(
                f"the row has {len(cells)} cells, and the header {len(header)}. If a comma marks "
                "decimals, separate the cells by semicolons.",
                line,
            )
        short = len(cells) <= last
        cells += [""] * (len(header) - len(cells))
        # Units, rules, remarks, totals, and the headers of files that were joined.
        has_numbers = any(re.match(r"[+\-.,]*\d[\d\W_eE]*$", _spelled(cells[j])) for j in used)
        total = SUMMARY.match(next(filter(None, cells)))
        if cells[: len(header)] == header or total or not has_numbers:
            continue
        if short and not source.delimiter and (line == rows[-1][0] or delimiter == " "):
            raise source.error("the row is cut short. Give it a cell for each column.", line)
        kept.append((line, cells))
    columns: list[Sequence[Any]] = [[cells[j] for _, cells in kept] for j in range(len(header))]
    cells_with_marks = [
        (line, plain)
        for j, title in enumerate(header)
        if _key(title) not in ("id", "error") and (j in used or "[" in title)
        for line, cells in kept
        if re.match(r"[+\-.,]*\d", plain := _spelled(cells[j]))
    ]
    mark = decimal_mark(source, cells_with_marks, delimiter)
    return Records(source.name, header, columns, [f"line {line}" for line, _ in kept], wanted, mark)


def _delimited(source: Source, wanted: Collection[str]) -> Source:
    """With the delimiter under which a line has most of the names."""

    def fit(delimiter: str) -> int:
        lines = (line.split(delimiter) for line in source.lines[:_HEAD])
        return max(len(_matched([cell.strip(' "') for cell in cells], wanted)) for cells in lines)

    fits = {delimiter: fit(delimiter) for delimiter in ",;\t| "}
    best = max(fits, key=fits.__getitem__)
    return replace(source, delimiter=source.delimiter or (best if fits[best] else None))


def _matched(titles: list[str], wanted: Collection[str]) -> dict[str, list[int]]:
    """By the title itself; then in any case and spacing; then without a unit in brackets."""
    found, free = dict[str, list[int]](), [*range(len(titles))]
    for form in (str, _key, lambda title: _key(_UNIT.sub("", title))):
        if not free:
            break
        names: dict[str, list[str]] = {}
        for name in (name for name in wanted if name not in found):
            names.setdefault(name if form is str else _key(name), []).append(name)
        for j in free:
            if len(own := names.get(form(titles[j]), [])) == 1:
                found.setdefault(own[0], []).append(j)
        free = sorted(set(free).difference(*found.values()))
    return found


def _spelled(cell: str) -> str:
    """With the usual digits, sign and exponent, where Fortran or a spreadsheet has other ones."""
    if NUMBER.fullmatch(cell):
        return cell
    cell = "".join(str(unicodedata.decimal(c, c)) for c in cell.removeprefix("'"))
    cell = _NEGATIVE.sub(r"-\1\2", cell.translate(_SIGNS))
    return _FORTRAN.sub("e", cell)


@functools.lru_cache(maxsize=2**16)
def _key(title: str) -> str:
    return re.sub(r"^[#%]|[\s_'*`]", "", unicodedata.normalize("NFKC", title).casefold())


def _listed(titles: list[str]) -> str:
    return f"{', '.join(map(repr, titles)) or 'none':.300}"
