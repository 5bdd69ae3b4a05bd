"""Readers of instance files."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from distrare.errors import InputError
from distrare.formats.dimacs import read_cnf
from distrare.formats.matrices import read_gset, read_qaplib
from distrare.formats.orlib import PROBLEM, read_knapsack
from distrare.formats.points import Columns, read_points
from distrare.formats.source import FileError, Source
from distrare.formats.tokens import Tokens
from distrare.formats.tsplib import read_tsplib
from distrare.model.search import SearchModel

__all__ = ["read"]

_SINGLE: dict[str, Callable[[Source], SearchModel]] = {
    "tsplib": read_tsplib,
    "qaplib": read_qaplib,
    "gset": read_gset,
    "cnf": read_cnf,
}
_SEVERAL: dict[str, Callable[[Source, str | None], SearchModel]] = {
    "knapsack": read_knapsack,
    "csv": read_points,
}
_NAMES = ", ".join(map(repr, [*_SINGLE, *_SEVERAL]))
_SUFFIXES = {
    ".tsp": "tsplib",
    ".atsp": "tsplib",
    ".cnf": "cnf",
    ".wcnf": "cnf",
    ".csv": "csv",
    ".tsv": "csv",
}
_MARKS = {
    "cnf": re.compile(r"\s*p\s+w?cnf\b", re.I),
    "tsplib": re.compile(r"\s*(DIMENSION\s*[:=\s]\s*\d|EDGE_WEIGHT_|NODE_COORD_SECTION)", re.I),
    "knapsack": PROBLEM,
}


def read(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    problem: str | int | None = None,
    columns: Columns | None = None,
) -> SearchModel:
    """The model of an instance file, which may be gzipped, or of an .xlsx workbook.

    Parameters
    ----------
    path : path
        The file.
    format : {"tsplib", "qaplib", "knapsack", "gset", "cnf", "csv"}, optional
        By default it is told from the contents and the name.
    problem : str or int, optional
        For a file of several knapsacks, the name of one or its number from 1. For CSV points,
        ``"tour"``, the default, or the number of clusters.
    columns : sequence of str or int, optional
        For a table, the columns to use: by their names, or by their places from 1.

    Raises
    ------
    InputError
        With the file's name, the line and the cause, if it is damaged, ambiguous or too large.

    Examples
    --------
    >>> tour = minimize(read("berlin52.tsp"))  # doctest: +SKIP
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {path!r:.80}.")
    if format is not None and str(format).lower() not in {*_SINGLE, *_SEVERAL}:
        raise InputError(f"format must be one of {_NAMES}; not {format!r}.")
    source = Source.open(Path(os.path.expanduser(path)))
    choice = None if problem is None else str(problem).strip()
    if columns is not None:
        if (format or "csv").lower() != "csv":
            raise InputError(f"columns is for a table, not format={format!r}.")
        return _read(source, "csv", choice, _checked(columns))
    if known := format or _marked(source):
        return _read(source, known.lower(), choice)
    models, errors = {}, []
    candidates = _candidates(source)
    for name in candidates:
        try:
            models[name] = _read(source, name, choice)
        except FileError as error:
            errors.append(error)
    if len(models) > 1:
        raise source.error(f"it is valid as {' and as '.join(models)}. Say which with format=.")
    if not set(models) - {"knapsack", "qaplib"} and (width := _even_width(source)):
        raise source.error(
            f"each line has {width} numbers, which is ambiguous. For points, give format='csv'. "
            "For the edges of a graph, put the numbers of nodes and of edges on a first line. For "
            "a knapsack or a QAPLIB problem, give format= too."
        )
    if not models:
        raise FileError(
            f"{errors[0]} (It was read as {candidates[0]}; if it is not, give format=.)"
        )
    return models.popitem()[1]


def _checked(columns: Columns) -> list[str | int]:
    given = columns.split(",") if isinstance(columns, str) else columns
    if not (hasattr(given, "__len__") and len(given)):
        raise InputError(f"columns must be a list of names or places, not {columns!r:.80}.")
    return [*given]


def _even_width(source: Source) -> int | None:
    """The numbers on every line, if that is a few."""
    lines = Tokens.of(source).lines
    widths = {len(words) for _, words in lines}
    return widths.pop() if widths in ({2}, {3}) and len(lines) > 2 else None


def _read(
    source: Source, name: str, problem: str | None, columns: Columns | None = None
) -> SearchModel:
    try:
        if columns:
            return read_points(source, problem, columns)
        if name in _SEVERAL:
            return _SEVERAL[name](source, problem)
        if problem is not None:
            raise source.error(f"a {name} file holds one problem; leave problem={problem!r} out.")
        return _SINGLE[name](source)
    except FileError:
        raise
    except InputError as error:
        raise source.error(str(error)) from None


def _marked(source: Source) -> str | None:
    """The format that the file's name or a keyword gives away."""
    suffix = Path(source.name.lower().removesuffix(".gz")).suffix
    if source.delimiter:
        return "csv"
    if suffix in _SUFFIXES:
        return _SUFFIXES[suffix]
    for line in source.lines[:1000]:
        for name, mark in _MARKS.items():
            if mark.match(line):
                return name
    last = next(line for line in reversed(source.lines) if line.strip())
    return "csv" if re.search("[,;]", last) and not re.search("#|//", last) else None


def _candidates(source: Source) -> list[str]:
    """The formats of bare numbers that the first lines allow, the likeliest first."""
    widths = [len(words) for _, words in Tokens.of(source).lines[:3]]
    if not widths:
        raise source.error(f"it is not in a format that can be read: {_NAMES}.")
    if widths[0] == 1:
        return ["knapsack", "qaplib"] if widths[1:2] == [3] else ["qaplib", "knapsack"]
    if widths[0] == 2:
        others = ["qaplib", "knapsack"]
        return ["gset", *others] if widths[1:2] in ([], [3]) else [*others, "gset"]
    return ["knapsack", "qaplib"]
