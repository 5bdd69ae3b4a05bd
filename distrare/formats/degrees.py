"""Latitudes and longitudes as people write them, and the distances between them."""

import re

import numpy as np
from scipy.spatial import distance

from distrare.arrays import Floats
from distrare.formats.source import Source

_EARTH_RADIUS = 6371.0088  # km
_PART = r"(\d{1,3}(?:[.,]\d+)?)"
_BODY = rf"([+-])?\s*{_PART}\s*(?:[°º\ufffd]|deg)?\s*(?:{_PART}\s*['\u2032\u2019]\s*)?"
_BODY += rf"(?:{_PART}\s*(?:\"|''|\u2033|\u201d)\s*)?"
_WRITTEN = re.compile(rf"([NSEW])?\s*{_BODY}([NSEW])?", re.I)
ANGLE = re.compile(rf"(?=.*[°º]|[\d.,]+\s*[NSEW]$){_WRITTEN.pattern}", re.I)
SIDES = {"latitude": {"n": 1, "s": -1}, "longitude": {"e": 1, "w": -1}}


def degrees(source: Source, line: int, cell: str, role: str) -> float:
    """From a cell such as ``60°30'15"N``, for the `role` of a latitude or a longitude."""
    if found := _WRITTEN.fullmatch(cell):
        before, sign, *parts, after = found.groups()
        numbers = [float((part or "0").replace(",", ".")) for part in parts]
        side = (before or "") + (after or "")
        turn = SIDES[role].get(side.lower(), 0) if side else 1
        if turn and max(numbers[1:]) < 60 and not (side and sign == "-"):
            return turn * (-1 if sign == "-" else 1) * float(np.dot(numbers, [1, 1 / 60, 1 / 3600]))
    raise source.error(f"expected a {role} in degrees, but found {cell!r:.40}.", line)


def great_circles(source: Source, places: Floats) -> Floats:
    """In kilometres, from rows of a longitude and a latitude."""
    if (np.abs(places) > [360, 90]).any():
        raise source.error("latitudes and longitudes must be in degrees, up to 90 and 360.")
    longitude, latitude = np.radians(places).T
    ring = np.cos(latitude)
    unit = np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])
    return np.asarray(2 * _EARTH_RADIUS * np.arcsin(np.minimum(distance.cdist(unit, unit) / 2, 1)))
