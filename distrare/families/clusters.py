"""Fitting a mixture: find the modes of the points, and keep as many as they can support."""

import math

import numpy as np

from distrare.arrays import Floats, Integers
from distrare.families.component import fit_component
from distrare.families.mixture import Mixture
from distrare.families.points import Points

_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_WORTHWHILE = 0.03  # in log-likelihood for each point
_EVEN = 0.15  # the share spread evenly over components, since small modes are badly measured


def fit_mixture(points: Points) -> Mixture:
    """The mixture that Akaike's criterion prefers, among growing numbers of components."""
    inside = points[points.weights > 0]
    patience = 2 + (points.z.shape[1] < 50)
    weights = inside.weights / inside.weights.sum()
    centres = (weights @ inside.z)[None]
    best, best_merit, misses = None, -math.inf, 0
    for size in _SIZES:
        centres = _settled(inside.z, weights, _extended(inside.z, centres, size))
        mixture, chance = _fitted(points, centres)
        merit = -float(weights @ mixture.log_ratio(inside.z)) - chance
        if best is None or merit > best_merit + _WORTHWHILE:
            best, best_merit, misses = mixture, merit, 0
        elif (misses := misses + 1) == patience:
            break
    assert best is not None
    return best


def _closeness(z: Floats, centres: Floats) -> Floats:
    """Minus half the squared distance, without the part that is the same for every centre."""
    return np.asarray(z @ centres.T - (centres**2).sum(axis=1) / 2)


def _nearest(z: Floats, centres: Floats) -> Integers:
    return np.asarray(_closeness(z, centres).argmax(axis=1))


def _extended(z: Floats, centres: Floats, size: int) -> Floats:
    """Put new centres where the present ones explain the points worst."""
    explained = _closeness(z, centres).max(axis=1)
    for _ in range(size - len(centres)):
        worst = z[explained.argsort(kind="stable")[: len(z) // 20 + 3]]
        # In many dimensions one point is mostly noise, so average it with similar ones.
        likeness = worst @ worst[0]
        centre = worst[likeness >= min(likeness[0] / 2, np.quantile(likeness, 0.9))].mean(axis=0)
        centres = np.concatenate([centres, centre[None]])
        explained = np.maximum(explained, _closeness(z, centre[None])[:, 0])
    return centres


def _settled(z: Floats, weights: Floats, centres: Floats) -> Floats:
    """A few of Lloyd's iterations. Flatter weights let a light mode keep its centre."""
    weights = np.sqrt(weights)
    for _ in range(3 if len(centres) > 1 else 0):
        members = (_nearest(z, centres) == np.arange(len(centres))[:, None]) * weights
        members = members[members.any(axis=1)]
        centres = members @ z / members.sum(axis=1, keepdims=True)
    return centres


def _fitted(points: Points, centres: Floats) -> tuple[Mixture, float]:
    labels = _nearest(points.z, centres)
    shares = np.bincount(labels, points.weights) / points.weights.sum()
    used = np.flatnonzero(shares)
    components, chances = zip(*(fit_component(points[labels == k]) for k in used), strict=True)
    shares = shares[used]
    # The distance of the event, less what the nominal spread explains.
    squares = [
        c.mean @ c.mean
        + np.maximum(c.spreads**2 - 1, 0).sum()
        + max(c.bulk**2 - 1, 0) * (len(c.mean) - len(c.axes))
        for c in components
    ]
    evened = (1 - _EVEN) * shares + _EVEN / len(shares)
    return Mixture(list(components), evened, math.sqrt(shares @ squares)), float(shares @ chances)
