"""The travelling salesman."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import distance

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import seed_from
from distrare.errors import InputError
from distrare.inputs.spaces import Tours
from distrare.model.protocols import Bound
from distrare.model.search import SearchModel
from distrare.problems.instance_data import numbers, rows, square, stamped, tamed, within
from distrare.problems.three_opt import improve_tours

MAX_CITIES = 5000
_NEIGHBOURS = 12


def travelling_salesman(
    distances: ArrayLike | None = None, *, points: ArrayLike | None = None
) -> SearchModel:
    """The length of a closed tour through every city, to minimise.

    A point lists the cities, numbered from 0, in the order of the visits.

    Parameters
    ----------
    distances : array_like, shape (n, n), optional
        ``distances[i, j]`` leads from `i` to `j`. It need not be symmetric, the diagonal is
        ignored, and a missing road is infinite. At most 5,000 cities.
    points : array_like, shape (n, d), optional
        The cities' coordinates. They give Euclidean distances where no others are given.
    """
    if points is not None:
        within("The number of cities", points, MAX_CITIES)
        points = numbers("points", points, 2)
    if distances is not None:
        matrix = square(
            "distances (give coordinates as points=)", distances, MAX_CITIES, infinite=True
        )
    elif points is not None:
        matrix = distance.cdist(points, points)
    else:
        raise InputError("A travelling salesman needs distances or points.")
    if points is not None and len(points) != len(matrix):
        raise InputError(f"There are {len(points)} points, but distances for {len(matrix)} cities.")
    np.fill_diagonal(matrix, 0.0)
    model = SearchModel(
        Tours(len(matrix)),
        partial(_length, matrix),
        search=_TourSearch.on(matrix),
        picture=None if points is None else "tour",
        points=points,
    )
    return stamped(model, matrix if points is None or distances is not None else points)


def _length(distances: Floats, x: Array) -> Floats:
    tours = rows(x, len(distances), len(distances))
    legs = distances.take(tours * len(distances) + np.roll(tours, -1, axis=1))
    return np.asarray(legs.sum(axis=1))


@dataclass(frozen=True)
class _TourSearch:
    distances: Floats
    nearest: Integers
    symmetric: bool
    tolerance: float

    tails = ("lower",)

    @classmethod
    def on(cls, distances: Floats) -> "_TourSearch":
        n, missing = len(distances), np.isinf(distances)
        if missing.any():
            dearer_than_any_tour = 2 * n * np.abs(distances[~missing]).max() or 1.0
            distances = np.where(missing, dearer_than_any_tour, distances)
        distances = tamed(distances)
        nearest = np.empty((n, min(_NEIGHBOURS, n - 1)), np.int64)
        for city, row in enumerate(distances):
            # Ties go to the next cities in turn, so that not every list names the same few.
            others = np.roll(np.arange(n), -city)[1:]
            nearest[city] = others[np.argsort(row[others], kind="stable")[:_NEIGHBOURS]]
        tolerance = 1e-14 * max(distances.max(), -distances.min())
        return cls(distances, nearest, np.array_equal(distances, distances.T), tolerance)

    def __call__(self, x: Array, bound: Bound, rng: np.random.Generator) -> Array:
        tours = rows(x, len(self.distances), len(self.distances))
        if tours.shape[1] < 5:  # too few cities to kick
            return rng.permuted(tours, axis=1)
        arguments = self.distances, self.nearest, self.symmetric, self.tolerance
        improve_tours(seed_from(rng), tours, *arguments)
        return tours
