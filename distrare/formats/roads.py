"""Distances in a table: as a matrix, or as a list of pairs."""

import re
from decimal import Decimal

import numpy as np

from distrare.arrays import Floats
from distrare.formats.source import NUMBER, Source
from distrare.formats.table import Row, Table, parsed
from distrare.problems.tours import MAX_CITIES

_BLANK = ("", "-", "\u2013", "\u2014")
_SHORT_NUMBER = re.compile(r"\d{1,20}(\.\d{0,6})?([eE][+-]?\d\d?)?", re.ASCII)
_NO_ROAD = ("inf", "infinity", "\u221e")


def labelled_matrix(source: Source, delimiter: str, rows: list[Row]) -> Floats | None:
    """If a row names the rows below it, in any order. A blank takes the opposite direction's."""
    # A title may come first, and the header's corner may hold a word.
    i = next((i for i, (_, cells) in enumerate(rows) if len([*filter(None, cells)]) > 1), 0)
    names, body = [*filter(None, rows[i][1] if rows else ())], rows[i + 1 :]
    names = names[1:] if len(names) > len(body) and not NUMBER.fullmatch(names[0]) else names
    if not (len(set(names)) == len(names) == len(body) > 1 and {*names} == {c[0] for _, c in body}):
        return None
    diagonal = {"".join(cells[1 + names.index(cells[0]) :][:1]) for _, cells in body}
    if len(diagonal) > 1 and any(map(str.isdecimal, names)):  # numbered points, as pandas has them
        return None
    _check_size(source, size := len(body), body[0][0])
    places = {name: k for k, name in enumerate(names)}
    matrix, numbers, filled = np.full((size, size), np.nan), [], []
    for line, (label, *cells) in body:
        if any(cells[size:]):
            raise source.error(f"the row has more than the matrix's {size} distances.", line)
        for j, cell in enumerate(cells[:size]):
            if cell.lower() in _NO_ROAD:
                matrix[places[label], j] = np.inf
            elif cell not in _BLANK and j != places[label]:
                numbers.append((line, cell, j + 1))
                filled.append(places[label] * size + j)
    matrix.flat[filled] = parsed(source, delimiter, numbers)
    for half in (np.triu_indices(size, 1), np.tril_indices(size, -1)):
        if size > 2 and not matrix[half].any() and np.isfinite(matrix.T[half]).any():
            matrix[half] = np.nan  # a triangle that is padded with zeros
    return _completed(matrix)


def is_matrix(values: Floats) -> bool:
    """Whether bare numbers look like distances."""
    square = values.shape[0] == values.shape[1] > 2
    return square and not values.diagonal().any() and bool((values + np.eye(len(values)) > 0).all())


def from_pairs(table: Table, first: int, second: int, length: int) -> Floats:
    """Cities are in the order of their numbers, or else as they first appear."""
    pairs = [*zip(*(map(_name, table.cells(j)) for j in (first, second)), strict=True)]
    names = [*dict.fromkeys(name for pair in pairs for name in pair)]
    names = sorted(names, key=int) if all(map(str.isdecimal, names)) else names
    _check_size(table.source, len(names), table.rows[0][0])
    places, matrix = {name: k for k, name in enumerate(names)}, np.full((len(names),) * 2, np.nan)
    for (line, _), (a, b), [value] in zip(table.rows, pairs, table.numbers([length]), strict=True):
        if not (a and b):
            raise table.source.error("a pair needs both of its ends.", line)
        if matrix[places[a], places[b]] != value and not np.isnan(matrix[places[a], places[b]]):
            raise table.source.error(f"{a!r:.40} to {b!r:.40} has another distance above.", line)
        matrix[places[a], places[b]] = value
    matrix = _completed(matrix)
    roads = (np.isfinite(matrix) & ~np.eye(len(names), dtype=bool)).sum(axis=1)
    if len(names) > 2 and roads.min() < 2:
        lone = names[roads.argmin()]
        raise table.error(
            f"{lone!r:.40} has fewer than the two roads of a tour. Check its spelling."
        )
    return matrix


def _name(cell: str) -> str:
    """A number names the same city however it is written."""
    return f"{Decimal(cell).normalize():f}" if _SHORT_NUMBER.fullmatch(cell) else cell


def _completed(matrix: Floats) -> Floats:
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    return np.where(np.isnan(matrix), np.inf, matrix)


def _check_size(source: Source, size: int, line: int) -> None:
    if size > MAX_CITIES:
        raise source.error(f"there are {size:,} cities, past the limit of {MAX_CITIES:,}.", line)
