"""The leading Karhunen-Loeve terms of a normal field at given points.

They are the eigenvectors of its correlation matrix. Among many points, that is taken at a few
thousand landmarks, and the other points follow from their nearest landmarks by kriging.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, spatial
from threadpoolctl import threadpool_limits

from distrare.arrays import Floats, Integers
from distrare.errors import InputError

Correlation = Callable[[Floats], Floats]

MOST_TERMS = 3000  # and landmarks; the eigenvectors take seconds, and their time grows as the cube
_NEIGHBOURS = 12
_CLOSE = 0.9995  # a correlation with the nearest landmark at which a point needs no nearer one
_JITTER = 1e-9
_NEGATIVE = 1e-3  # of the variance; rounding leaves far less in negative eigenvalues
_CHUNK = 8192  # points


@dataclass(frozen=True)
class Expansion:
    """`modes` has a row for each term at the landmarks, and `kriging` a row for each point.

    `held` is the share of the field's variance in the terms.
    """

    modes: Floats
    kriging: sparse.csr_array | None
    held: float

    def __call__(self, terms: Floats) -> Floats:
        """The normal field, for each row of standard normals."""
        field = terms @ self.modes
        return field if self.kriging is None else np.ascontiguousarray((self.kriging @ field.T).T)

    def pulled_back(self, slopes: Floats) -> Floats:
        """From rows of derivatives by the points, those by the terms."""
        return (slopes if self.kriging is None else slopes @ self.kriging) @ self.modes.T


def expansion(
    points: Floats, correlation: Correlation, terms: int | None, share: float
) -> Expansion:
    """Of points in units of the length. Without `terms`, as many as hold the `share` at each."""
    count, landmarks, kriging = len(points), points, None
    masses = np.ones(count)
    if count > MOST_TERMS:
        landmarks = points[_landmarks(points, correlation, max(terms or 0, _NEIGHBOURS))]
        kriging, nearest = _kriging(points, landmarks, correlation)
        masses = np.maximum(np.bincount(nearest, minlength=len(landmarks)), 1.0)
    # Unequal masses part the equal eigenvalues of a symmetric grid, and this vector fixes the
    # signs. So another machine finds the same terms.
    uneven = np.modf(np.sqrt(2) * np.arange(1, len(landmarks) + 1) ** 2)[0]
    roots = np.sqrt(masses) * (1 + 1e-4 * uneven)
    matrix = correlation(spatial.distance.cdist(landmarks, landmarks)) * np.outer(roots, roots)
    with threadpool_limits(1):
        values, vectors = linalg.eigh(matrix, overwrite_a=True, driver="evd")
    if -values[values < 0].sum() > _NEGATIVE * values.sum():
        raise InputError(
            "The kernel is no correlation function at these points: its matrix has negative "
            "eigenvalues. Use another, such as 'exponential'."
        )
    vectors *= np.sqrt(np.maximum(values, 0)) * np.where(uneven @ vectors < 0, -1, 1)
    modes = (vectors / roots[:, None]).T[::-1]
    spread = modes if kriging is None else modes @ (kriging.T @ kriging)
    held = np.cumsum((spread * modes).sum(axis=1)) / count
    # On average alone, the terms could leave the sparse parts of a graded mesh with no variance.
    least = np.minimum(held, np.cumsum(modes**2, axis=0).min(axis=1))
    kept = min(terms or int(np.searchsorted(least, share)) + 1, len(modes))
    return Expansion(np.ascontiguousarray(modes[:kept]), kriging, float(held[kept - 1]))


def _landmarks(points: Floats, correlation: Correlation, fewest: int) -> Integers:
    """Each is the point furthest from those before it."""
    columns, chosen = np.ascontiguousarray(points.T), [0]
    squares = np.full(len(points), np.inf)
    while len(chosen) < MOST_TERMS:
        np.minimum(squares, sum((own - own[chosen[-1]]) ** 2 for own in columns), out=squares)
        furthest = int(squares.argmax())
        if len(chosen) >= fewest and correlation(np.sqrt(squares[[furthest]]))[0] > _CLOSE:
            break
        chosen.append(furthest)
    return np.array(chosen)


def _kriging(
    points: Floats, landmarks: Floats, correlation: Correlation
) -> tuple[sparse.csr_array, Integers]:
    """Each point's weights on the landmarks, and its nearest one."""
    distances, nearest = spatial.KDTree(landmarks).query(points, _NEIGHBOURS)
    weights = np.empty(distances.shape)
    for start in range(0, len(points), _CHUNK):
        own = slice(start, start + _CHUNK)
        near = landmarks[nearest[own]]
        among = correlation(np.linalg.norm(near[:, None] - near[:, :, None], axis=3))
        toward = correlation(distances[own])[..., None]
        weights[own] = np.linalg.solve(among + _JITTER * np.eye(_NEIGHBOURS), toward)[..., 0]
    starts = _NEIGHBOURS * np.arange(len(points) + 1)
    shape = len(points), len(landmarks)
    return sparse.csr_array((weights.ravel(), nearest.ravel(), starts), shape), nearest[:, 0]
