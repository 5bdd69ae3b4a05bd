"""A table of points or distances, to tour or to cluster. A column's meaning needs evidence."""

import re
from collections.abc import Sequence

import numpy as np

from distrare.arrays import Floats
from distrare.formats.degrees import ANGLE, SIDES, degrees, great_circles
from distrare.formats.roads import from_pairs, is_matrix, labelled_matrix
from distrare.formats.source import Source
from distrare.formats.table import Table, split
from distrare.model.search import SearchModel
from distrare.problems.clustering import MAX_POINTS, clustering
from distrare.problems.tours import MAX_CITIES, travelling_salesman

Columns = Sequence[str | int]

_LABEL = re.compile(r"(.*[ _])?id|#|n[or]\.?|number|index|row|node|point|class|cluster|unnamed: 0")
_CLUSTERS = re.compile(r"(?:clusters\s*[=:]\s*)?(\d{1,9})(?:\s*clusters?)?", re.I | re.ASCII)
_WORDS = re.compile(r"[A-Z]?[^\W\dA-Z_]+|[A-Z]+(?![a-z])|\d+")
_ROLES = {
    "latitude": "lat|latitude|lattitude|latitud|latitudine|breite|breitengrad",
    "longitude": "lon|lng|long|longitude|longtitude|longitud|longitudine|länge|längengrad",
    "x": "x|xcoord|xcoordinate|xpos|east|easting",
    "y": "y|ycoord|ycoordinate|ypos|north|northing",
    "z": "z|zcoord|zcoordinate|zpos|up",
    "from": "from|origin|source|src|start",
    "to": "to|destination|dest|dst|target|end",
}
_SIDE_TITLE = re.compile(r"(.*[ _])?(n\W?s|e\W?w|hem|hemi\w*)|.*(lat|lon).*(dir|ref|side).*")
_HEIGHT = re.compile(r".*(height|alt|elev|depth).*")
_SETTLE = "Say which with columns=, by names or by places from 1."


def read_points(source: Source, problem: str | None, columns: Columns | None = None) -> SearchModel:
    clusters = _CLUSTERS.fullmatch(problem or "")
    if not clusters and (problem or "tour").lower() != "tour":
        raise source.error(f"problem must be 'tour' or a number of clusters, not {problem!r}.")
    delimiter, rows = split(source)
    if columns is None and (matrix := labelled_matrix(source, delimiter, rows)) is not None:
        if clusters:
            raise source.error("it is a matrix of distances, but clustering needs points.")
        return _by_road(matrix, "a matrix of distances")
    named = None if columns is None else [each for each in columns if isinstance(each, str)]
    table = Table.of(source, delimiter, rows, named)
    chosen = None if columns is None else [_place(table, each) for each in columns]
    if chosen and len(set(chosen)) < len(chosen):
        raise table.error(f"columns names one twice: {columns!r:.80}.")
    if not clusters and (pairs := _pairs(table, chosen)):
        return _by_road(from_pairs(table, *pairs), f"the pairs in {_listed(table, pairs)}")
    if len(table.rows) > (most := MAX_POINTS if clusters else MAX_CITIES):
        cause = f"there are {len(table.rows):,} points, past the limit of {most:,}."
        raise source.error(cause, table.rows[most][0])
    if not clusters:
        return _tour(table, chosen)
    used = chosen or _unlabelled(table)
    model = clustering(table.numbers(used), int(clusters[1]))
    return _described(model, f"{len(table.rows):,} points, from {_listed(table, used)}")


def _tour(table: Table, chosen: list[int] | None) -> SearchModel:
    among, count = chosen or [*range(table.width)], f"{len(table.rows):,}"
    roles = ("latitude", "longitude")
    globe = [j for role in roles for j in _with_role(table, role, among)]
    if len(globe) == 2:
        places = np.column_stack(
            [_angles(table, *each, bool(chosen)) for each in zip(globe, roles, strict=True)]
        )
        places = places[:, ::-1].copy()
        model = travelling_salesman(great_circles(table.source, places), points=places)
        return _described(model, f"{count} places on the globe, from {_listed(table, globe)}")
    plain = None if chosen else _axes(table)
    used = chosen or plain or _unlabelled(table)
    points = table.numbers(used)
    if not (chosen or plain):
        if is_matrix(points) and len(used) > 3:
            return _by_road(points, "a matrix of distances")
        if readings := _other_readings(table, used, points, bool(globe)):
            raise table.error(f"the table is ambiguous: {readings}. {_SETTLE}")
    if len(used) not in (2, 3):
        raise table.error(
            f"a tour needs two or three coordinates, not {len(used)}: {_listed(table, used)}. "
            f"{_SETTLE} To cluster the points, give the number of clusters as problem=."
        )
    where = "in the plane" if len(used) == 2 else "in space"
    model = travelling_salesman(points=points)
    return _described(model, f"{count} points {where}, from {_listed(table, used)}")


def _axes(table: Table) -> list[int] | None:
    """The columns x, y and perhaps z. A title such as z_score counts only beside ones like it."""
    every = [*range(table.width)]
    x, y, z = (_with_role(table, role, every) for role in "xyz")
    if not (x and y):
        return None
    if _is_titled(table, "x", x[0]):
        return x + y + [j for j in z if _is_titled(table, "z", j)]
    unit = _WORDS.findall(table.name(x[0]))[-1]
    heights = [
        j for j in every if _HEIGHT.fullmatch(name := table.name(j)) and name.endswith(f"_{unit}")
    ]
    if heights and not z:
        raise table.error(
            f"{table.title(heights[0])} could be a third coordinate or not. {_SETTLE}"
        )
    return x + y + z


def _is_titled(table: Table, role: str, j: int) -> bool:
    """Whether the title is the role's word alone, or with a unit in brackets."""
    return bool(re.fullmatch(rf"({_ROLES[role]})\s*([(\[].*)?", table.name(j)))


def _other_readings(table: Table, used: list[int], points: Floats, angular: bool) -> str | None:
    """What columns with no known names could be, besides coordinates."""
    if angular:
        return f"{_listed(table, used)} could be flat coordinates, or degrees on the globe"
    if len(used) != 3:
        return None
    if is_matrix(points):
        return "it could be three points in space, or a matrix of distances that lacks its labels"
    if table.header and len({re.sub(r"\d", "", table.name(j)) for j in used}) > 1:
        return (
            f"{_listed(table, used)} could be points in space, or two of them points in the plane"
        )
    ends = np.sort(points[:, :2], axis=1)
    cities = np.unique(ends)
    counted = (
        cities[0] in (0, 1) and (np.diff(cities) == 1).all() and (ends[:, 0] < ends[:, 1]).all()
    )
    if counted and len(np.unique(ends, axis=0)) >= len(cities) > 2:
        return (
            "it could be points in space, or pairs with distances that lack the titles from and to"
        )
    return None


def _unlabelled(table: Table) -> list[int]:
    """The columns of numbers that are not identifiers."""
    numeric = [j for j in range(table.width) if table.holds_numbers(j)]
    used = [j for j in numeric if not _LABEL.fullmatch(table.name(j))]
    used = (
        used[1:]
        if table.header and used[:1] == numeric[:1] and used and not table.name(used[0])
        else used
    )
    if not used:
        raise table.error("no column holds coordinates.")
    first = table.numbers(used[:1])[:, 0] if len(used) > 2 and len(table.rows) > 2 else [np.nan]
    counts = first[0] in (0, 1) and (np.diff(first) == 1).all()
    if counts and not _with_role(table, "x", used) and not is_matrix(table.numbers(used)):
        raise table.error(
            "the first column of numbers is ambiguous: it could number the points or be a "
            f"coordinate. Call it id or x in a header. Or: {_SETTLE}"
        )
    return used


def _with_role(table: Table, role: str, among: list[int]) -> list[int]:
    """The one column, if any, whose title is the role's word; or else has it among its words."""
    pattern = _ROLES[role]
    if found := [j for j in among if _is_titled(table, role, j)]:
        return found[:1]
    for j in among:
        words = _WORDS.findall(table.header[j]) if table.header else []
        titled = any(re.fullmatch(pattern, word.lower()) for word in words)
        first = table.rows[0][1][j]
        angle = ANGLE.fullmatch(first)
        marked = (
            angle
            and (not table.name(j) or "°" in first)
            and {first[0].lower(), first[-1].lower()} & {*SIDES.get(role, ())}
        )
        if marked or (titled and (role in ("from", "to") or angle or table.holds_numbers(j))):
            found.append(j)
    if len(found) > 1 and role not in ("from", "to"):
        raise table.error(f"{_listed(table, found)} could each be the {role}. {_SETTLE}")
    return found[:1] * (len(found) == 1)


def _angles(table: Table, j: int, role: str, chosen: bool) -> Floats:
    """A column in degrees, with the sign that a column of hemispheres gives it."""
    if any(map(ANGLE.fullmatch, cells := table.cells(j))):
        lines = (line for line, _ in table.rows)
        values = np.array(
            [degrees(table.source, *each, role) for each in zip(lines, cells, strict=True)]
        )
    else:
        values = table.numbers([j])[:, 0]
    if {"rad", "radians"} & {*_WORDS.findall(table.name(j))}:
        values = np.degrees(values)
    for k in range(table.width):
        sides = [
            re.sub("^(n)orth$|^(s)outh$|^(e)ast$|^(w)est$", r"\1\2\3\4", c.lower())
            for c in table.cells(k)
        ]
        signs = np.array([SIDES[role].get(side, 0) for side in sides])
        if not (signs < 0).any() or np.count_nonzero(signs) < len(signs) / 2:
            continue
        titled = _SIDE_TITLE.fullmatch(table.name(k)) or (k == j + 1 and not table.name(k))
        if titled and not signs.all():
            cause = f"{table.title(k)} needs a hemisphere in every row."
            raise table.source.error(cause, table.rows[int(np.argmin(signs != 0))][0])
        if titled and (values >= 0).all():
            return np.asarray(values * signs)
        if (titled or (k == j + 1 and not chosen and (values >= 0).all())) and (
            values * signs < 0
        ).any():
            raise table.error(
                f"{table.title(k)} is ambiguous: it could give the hemisphere of {table.title(j)}, "
                "or mean something else. Call it hemisphere, or leave it out with columns=."
            )
    return values


def _pairs(table: Table, chosen: list[int] | None) -> list[int] | None:
    """The columns of two ends and a distance, if the titles or ends of text show them."""
    among = chosen or [*range(table.width)]
    if chosen and len(chosen) == 3 and not any(map(table.holds_numbers, chosen[:2])):
        return chosen
    ends = [j for role in ("from", "to") for j in _with_role(table, role, among)]
    places = (
        re.search(rf"\b({_ROLES[role]})\b", table.name(j).replace("_", " "))
        for j in among
        for role in ("x", "latitude")
    )
    if len(set(ends)) < 2 or any(places):
        return None
    rest = [j for j in among if j not in ends and table.holds_numbers(j)]
    rest = [j for j in rest if chosen or (table.name(j) and not _LABEL.fullmatch(table.name(j)))]
    if len(rest) != 1:
        found = f"{_listed(table, rest)} could each be" if rest else "no column is"
        raise table.error(f"it lists pairs, but {found} their distance. {_SETTLE}")
    return ends + rest


def _place(table: Table, column: str | int) -> int:
    names = [table.name(j) for j in range(table.width)]
    if isinstance(column, str) and names.count(wanted := column.strip().lower()) == 1:
        return names.index(wanted)
    if str(column).strip().isdecimal() and 1 <= int(column) <= table.width:
        return int(column) - 1
    every = _listed(table, [*range(table.width)])
    raise table.error(f"{column!r:.40} in columns does not pick one of {every}.")


def _listed(table: Table, columns: list[int]) -> str:
    *first, last = [table.title(j)[:40] for j in columns[:8]] + [f"{len(columns) - 8} more"] * (
        len(columns) > 8
    )
    return " and ".join(filter(None, [", ".join(first), last]))


def _by_road(matrix: Floats, origin: str) -> SearchModel:
    return _described(travelling_salesman(matrix), f"{len(matrix):,} cities, from {origin}")


def _described(model: SearchModel, reading: str) -> SearchModel:
    model._reading = reading
    return model
