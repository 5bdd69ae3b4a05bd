"""What FORM reports, read off samples from the event in standard normal space.

For a linear margin with the direction cosines a, the samples' mean is a multiple of a. So their
parts give the design point, and the squares of the parts' means give each input's importance.
"""

import numpy as np

from distrare.arrays import Array, Floats

_MOST_PARTS = 40
_LEFT_OVER = 0.02  # of the samples
_SHIFTS = 4
_CLEAR = 3  # standard errors


def design_point_and_importance(z: Floats) -> tuple[Floats, Floats]:
    """The likeliest point of the main part, and shares that add up to 1. Rows may repeat."""
    z, counts = z[first := _distinct(z)], np.diff(np.append(first, len(z)))
    parts = _parts(z)
    squares = np.zeros(z.shape[1])
    for rows in parts:
        weights = counts[rows] / counts[rows].sum()
        mean, chance = weights @ z[rows], float(weights @ weights)
        spread = weights @ (z[rows] - mean) ** 2 / (1 - chance) if len(rows) > 2 else 1.0
        squares += counts[rows].sum() * (mean**2 - chance * spread)
    squares = np.maximum(squares, 0) if squares.max() > 0 else np.ones(len(squares))
    main = max(parts, key=lambda rows: counts[rows].sum())
    return _likeliest(z[main], counts[main]), squares / squares.sum()


def _distinct(z: Floats) -> Array:
    """Sort the rows in place, and return where each new one starts."""
    z[:] = z[np.argsort(keys := z @ np.sqrt(np.arange(2, z.shape[1] + 2)))]
    return np.flatnonzero(np.diff(np.sort(keys), prepend=-np.inf))


def _parts(z: Floats) -> list[Array]:
    """By mean shift: a part is what lies beyond the plane half way to its own mean."""
    left = np.argsort((z**2).sum(axis=1))
    parts: list[Array] = []
    while len(left) > _LEFT_OVER * len(z) and len(parts) < _MOST_PARTS:
        own = z[left]
        inside = (along := own @ own[0]) >= min(np.quantile(along, 0.9), along[0] / 2)
        inside &= along > 0
        for _ in range(_SHIFTS):
            mean = own[inside].mean(axis=0) if inside.any() else own[0]
            inside = own @ mean >= mean @ mean / 2
        parts.append(left[inside])
        left = left[~inside]
    return parts


def _likeliest(z: Floats, counts: Array) -> Floats:
    """The corner of a cut set; or else the event's edge along the mean; or a nearer sample."""
    mean = counts @ z / counts.sum()
    thin = (np.abs(mean) > 1.5) & (z.var(axis=0) < 0.35)
    corner = np.where(thin, np.sign(mean) * np.abs(z).min(axis=0), 0.0)
    axis = mean / max(float(np.linalg.norm(mean)), 1e-9)
    along = z @ axis
    across = (z**2).sum(axis=1) - along**2
    # Few samples are near the axis, so an edge that bends toward the origin is followed back to it.
    close = across <= np.quantile(across, 0.3)
    near = along[close]
    edge = axis * np.quantile(np.sqrt(near**2 + _bend(along, across) * across[close]), 0.02)
    is_corner = thin.sum() > 1 and np.linalg.norm(mean[~thin]) < 0.5
    is_corner = is_corner and corner @ axis > near.min() - 0.5
    nearest = z[(z**2).sum(axis=1).argmin()]
    best = corner if is_corner else edge
    return np.asarray(nearest if nearest @ nearest < best @ best or len(mean) == 1 else best)


def _bend(along: Floats, across: Floats) -> float:
    """How fast the squared depth falls with the squared distance from the axis, if it clearly does.

    At 1 the edge is a sphere, and beyond that its nearest point is off the axis.
    """
    x, y = across - across.mean(), along**2 - np.mean(along**2)
    if -(x @ y) <= _CLEAR * np.sqrt((x @ x) * (y @ y) / len(x)):
        return 0.0
    return min(float(-(x @ y) / (x @ x)), 1.0)
