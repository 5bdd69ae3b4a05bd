"""Points in a CSV file, to tour or to cluster."""

import re

import numpy as np
from scipy.spatial import distance

from distrare.arrays import Floats
from distrare.formats.source import Source
from distrare.formats.table import Table, read_table
from distrare.model.search import SearchModel
from distrare.problems.clustering import MAX_POINTS, clustering
from distrare.problems.tours import MAX_CITIES, travelling_salesman

_LABEL = re.compile(r"(.*[ _])?id|#|n[or]\.?|number|index|row|node|point|class|cluster|unnamed: 0|")
_CLUSTERS = re.compile(r"(?:clusters\s*[=:]\s*)?(\d{1,9})(?:\s*clusters?)?", re.I | re.ASCII)
_EARTH_RADIUS = 6371.0088  # km


def read_points(source: Source, problem: str | None) -> SearchModel:
    """A row for each point. Columns of text and of identifiers are left out."""
    clusters = _CLUSTERS.fullmatch(problem or "")
    if not clusters and (problem or "tour").lower() != "tour":
        raise source.error(f"problem must be 'tour' or a number of clusters, not {problem!r}.")
    table = read_table(source, MAX_POINTS if clusters else MAX_CITIES)
    names, points = _coordinates(source, table)
    if clusters:
        return clustering(points, int(clusters[1]))
    longitude, latitude = _column(names, "lon|lng|long|longitude"), _column(names, "lat|latitude")
    if longitude and latitude:
        places = points[:, longitude + latitude]
        return travelling_salesman(_great_circles(source, places), points=places)
    if _column(names, "x") and _column(names, "y"):
        points = points[:, _column(names, "x") + _column(names, "y") + _column(names, "z")]
    if points.shape[1] not in (2, 3):
        raise source.error(
            f"a tour needs two or three coordinates, not {points.shape[1]}. Name the columns x and "
            "y; or to cluster the points, give the number of clusters as problem=.",
            table.first_line,
        )
    return travelling_salesman(points=points)


def _coordinates(source: Source, table: Table) -> tuple[list[str], Floats]:
    names, values = table.names or [], table.values
    if names:
        kept = [j for j, name in enumerate(names) if not _LABEL.fullmatch(name) or (j and not name)]
        names, values = [names[j] for j in kept], values[:, kept]
    if not values.size:
        raise source.error("no column holds coordinates.", table.first_line)
    counts = len(values) > 2 and values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all()
    if counts and values.shape[1] > 2 and not _column(names, "x"):
        raise source.error(
            "the first column of numbers is ambiguous: it could number the points or be a "
            "coordinate. Call it id or x in a header.",
            table.first_line,
        )
    return names, values


def _column(names: list[str], pattern: str) -> list[int]:
    """The place of the column with this name, perhaps followed by a unit, as a list."""
    titled = re.compile(rf"({pattern})\s*([(\[].*)?")
    return [j for j, name in enumerate(names) if titled.fullmatch(name)][:1]


def _great_circles(source: Source, places: Floats) -> Floats:
    if (np.abs(places) > [360, 90]).any():
        raise source.error("latitudes and longitudes must be in degrees, up to 90 and 360.")
    longitude, latitude = np.radians(places).T
    ring = np.cos(latitude)
    unit = np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])
    return np.asarray(2 * _EARTH_RADIUS * np.arcsin(np.minimum(distance.cdist(unit, unit) / 2, 1)))
