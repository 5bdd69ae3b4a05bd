"""TSPLIB's symmetric and asymmetric travelling salesman problems."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import distance

from distrare.arrays import Floats
from distrare.formats.source import Source
from distrare.formats.tokens import Tokens
from distrare.model.search import SearchModel
from distrare.problems.instance_data import numbers
from distrare.problems.tours import MAX_CITIES, travelling_salesman

_KEYWORD = re.compile(r"\s*([A-Za-z_]+)\s*[:=]?\s*(.*)")
_KEYS = ("TYPE", "DIMENSION", "EDGE_WEIGHT_TYPE", "EDGE_WEIGHT_FORMAT")
_REMARKS = ("NAME", "COMMENT", "DISPLAY_DATA_TYPE", "NODE_COORD_TYPE", "CAPACITY")
_SECTIONS = ("NODE_COORD_SECTION", "EDGE_WEIGHT_SECTION", "DISPLAY_DATA_SECTION")
# Whether a layout fills the upper triangle by rows, and whether it skips the diagonal. A triangle
# by columns is the other one by rows.
_TRIANGLES = {
    f"{half}_{diagonal}{order}": ((half == "UPPER") == (order == "ROW"), not diagonal)
    for half in ("UPPER", "LOWER")
    for diagonal in ("", "DIAG_")
    for order in ("ROW", "COL")
}


def _rounded(metric: str) -> Callable[[Floats], Floats]:
    return lambda points: np.floor(distance.cdist(points, points, metric) + 0.5)


def _degrees(points: Floats) -> Floats:
    """GEO coordinates are degrees, with minutes after the point."""
    whole = np.trunc(points)
    return np.asarray(whole + 5 * (points - whole) / 3)


def _geographical(points: Floats) -> Floats:
    latitude, longitude = (3.141592 * _degrees(points) / 180).T
    across = np.cos(longitude[:, None] - longitude)
    apart, together = np.cos(latitude[:, None] - latitude), np.cos(latitude[:, None] + latitude)
    cosine = np.clip(((1 + across) * apart - (1 - across) * together) / 2, -1, 1)
    return np.asarray(np.floor(6378.388 * np.arccos(cosine) + 1))


_METRICS: dict[str, Callable[[Floats], Floats]] = {
    "EUC_2D": _rounded("euclidean"),
    "EUC_3D": _rounded("euclidean"),
    "MAN_2D": _rounded("cityblock"),
    "MAX_2D": _rounded("chebyshev"),
    "CEIL_2D": lambda points: np.ceil(distance.cdist(points, points)),
    "ATT": lambda points: np.ceil(np.sqrt(distance.cdist(points, points, "sqeuclidean") / 10)),
    "GEO": _geographical,
}


@dataclass
class _File:
    """Each keyword's first word and line, and each section's numbers."""

    source: Source
    keys: dict[str, tuple[str, int]] = field(default_factory=dict)
    sections: dict[str, Tokens] = field(default_factory=dict)

    def key(self, name: str, allowed: list[str] | None = None) -> str:
        if name not in self.keys:
            raise self.source.error(f"the file ends without {name}.", len(self.source.lines))
        value, line = self.keys[name]
        if allowed and value not in allowed:
            cause = f"{name} {value!r:.40} cannot be read; it must be one of {', '.join(allowed)}."
            raise self.source.error(cause, line)
        return value

    def section(self, name: str) -> Tokens:
        if name not in self.sections:
            raise self.source.error(f"the file ends without {name}.", len(self.source.lines))
        return self.sections[name]


def read_tsplib(source: Source) -> SearchModel:
    file = _parsed(source)
    kind = file.key("TYPE", ["TSP", "ATSP"]) if "TYPE" in file.keys else None
    n = source.size(file.key("DIMENSION"), file.keys["DIMENSION"][1], "DIMENSION", MAX_CITIES)
    metric = file.key("EDGE_WEIGHT_TYPE", ["EXPLICIT", *_METRICS])
    if metric == "EXPLICIT":
        drawn = file.sections.get("DISPLAY_DATA_SECTION") or file.sections.get("NODE_COORD_SECTION")
        matrix = _matrix(file, n, symmetric=kind == "TSP")
        return travelling_salesman(matrix, points=_points(drawn, n, 2) if drawn else None)
    if "EDGE_WEIGHT_SECTION" in file.sections:
        cause = f"EDGE_WEIGHT_TYPE is {metric}, but there is an EDGE_WEIGHT_SECTION. Keep one."
        raise source.error(cause, file.keys["EDGE_WEIGHT_TYPE"][1])
    points = _points(file.section("NODE_COORD_SECTION"), n, 3 if metric == "EUC_3D" else 2)
    shown = _degrees(points)[:, ::-1] if metric == "GEO" else points
    return travelling_salesman(_METRICS[metric](points), points=shown)


def _parsed(source: Source) -> _File:
    file, section = _File(source), None
    for line, text in enumerate(source.lines, 1):
        match = _KEYWORD.match(text)
        name, rest = (match[1].upper(), match[2].split()) if match else ("", [])
        if name == "EOF":
            break
        if name in _KEYS:
            value, section = "".join(rest[:1]).upper(), None
            if file.keys.setdefault(name, (value, line))[0] != value:
                raise source.error(f"{name} differs from line {file.keys[name][1]}.", line)
        elif name.endswith("_SECTION"):
            if name not in _SECTIONS or name in file.sections:
                cause = "appears twice" if name in _SECTIONS else "is not supported"
                raise source.error(f"{name:.40} {cause}.", line)
            section = file.sections[name] = Tokens(source, [(line, rest)] if rest else [], line)
        elif name in _REMARKS:
            section = None
        elif section and (words := text.partition("#")[0].split()):
            section.lines.append((line, words))
            section.end = line
    return file


def _points(tokens: Tokens, n: int, dimensions: int) -> Floats:
    source = tokens.source
    points = np.full((n, dimensions), np.nan)
    first = 0 if any(words[0] == "0" for _, words in tokens.lines) else 1
    for line, words in tokens.lines:
        if len(words) != dimensions + 1:
            cause = (
                f"expected a node's number and {dimensions} coordinates: {' '.join(words)!r:.60}."
            )
            raise source.error(cause, line)
        node = source.size(words[0], line, "a node's number", n - 1 + first, first) - first
        if not np.isnan(points[node, 0]):
            raise source.error(f"node {node + first} is listed twice.", line)
        points[node] = [source.number(word, line, "a coordinate") for word in words[1:]]
    if len(tokens.lines) < n:
        raise source.error(
            f"the coordinates end after {len(tokens.lines):,} of {n:,} nodes. The file is cut "
            "short, or DIMENSION is wrong.",
            tokens.end,
        )
    return numbers("The coordinates", points, 2)


def _matrix(file: _File, n: int, symmetric: bool) -> Floats:
    layout = file.key("EDGE_WEIGHT_FORMAT", ["FULL_MATRIX", *_TRIANGLES])
    tokens, what = file.section("EDGE_WEIGHT_SECTION"), f"the {layout} of {n:,} nodes"
    if layout == "FULL_MATRIX":
        matrix = tokens.numbers(n * n, what).reshape(n, n)
    else:
        upper, skip = _TRIANGLES[layout]
        values = tokens.numbers(n * (n + 1) // 2 - n * skip, what)
        i, j = np.triu_indices(n, int(skip)) if upper else np.tril_indices(n, -int(skip))
        matrix = np.zeros((n, n))
        matrix[i, j] = matrix[j, i] = values
    tokens.finish(what)
    if symmetric and (matrix != matrix.T).any():
        i, j = np.argwhere(matrix != matrix.T)[0] + 1
        raise file.source.error(
            f"TYPE is TSP, but the distances from {i} to {j} and back differ. Correct them, or "
            "make it ATSP.",
            file.keys["TYPE"][1],
        )
    return matrix
