"""Fitting a mixture: find the modes of the points, and keep as many as they can support."""

import math
from dataclasses import replace

import numpy as np

from distrare.arrays import Floats, Integers
from distrare.families.component import fit_component
from distrare.families.mixture import Mixture
from distrare.families.points import Points

_SIZES = (1, 2, 4, 8, 16, 32, 64)
_WORTHWHILE = 0.03  # in log-likelihood for each point
_EVEN = 0.15  # the share spread evenly over components, since small modes are badly measured
_LEFT_OUT = 30  # times the usual weight; a broad twin keeps its own part below that
_SKETCH = 1000  # points; a mode of one in a hundred keeps ten
_MOST_ADDED = 16
_HEAVIEST = 0.02  # of the weight; likelihood does not give up a heavier part
_LIGHTEST = 3e-4  # a part that no trial has visited weighs little beside the trials' draws


def fit_mixture(points: Points, most: int = _SIZES[-1], edges: bool = True) -> Mixture:
    """The mixture that Akaike's criterion prefers, among growing numbers of components."""
    sketch = _sketch(points)
    inside = sketch.inside
    weights = inside.weights / inside.weights.sum()
    centres = best_centres = (weights @ inside.z)[None]
    best, best_merit, misses = None, -math.inf, 0
    for size in (size for size in _SIZES if size <= min(most, len(inside))):
        centres = _settled(inside.z, weights, _extended(inside.z, centres, size))
        mixture, chance = _fitted(sketch, centres, edges)
        merit = -float(weights @ mixture.log_ratio(inside.z)) - chance
        if best is None or merit > best_merit + _WORTHWHILE * (1 + size / 16):
            best, best_centres, best_merit, misses = mixture, centres, merit, 0
        elif (misses := misses + 1 + (size > 4)) >= 2:
            break
    assert best is not None
    return best if sketch is points else _fitted(points, best_centres, edges)[0]


def _sketch(points: Points) -> Points:
    """Enough of the points to count modes by: the heavy ones, and light ones in proportion."""
    if len(points) <= 2 * _SKETCH:
        return points
    return points.resampled(_SKETCH, _SKETCH / 2 / len(points))


def covering(points: Points, edges: bool = True) -> Mixture:
    """The same, with further components for the points that it leaves out.

    Likelihood gives up a light part for a small gain, though its weights then make the variance.
    """
    mixture, inside = fit_mixture(points, edges=edges), points.inside
    ratios = mixture.log_ratio(inside.z)
    usual, high = np.quantile(
        ratios, [0.5, 1 - _HEAVIEST], weights=inside.weights, method="inverted_cdf"
    )
    out = inside[ratios > max(usual + math.log(_LEFT_OUT), high)]
    share = float(out.weights.sum() / inside.weights.sum())
    if len(out) < 5 or share < _LIGHTEST:
        return mixture
    more = fit_mixture(replace(out, weights=np.ones(len(out))), _MOST_ADDED, edges)
    return blended(mixture, more, 2 * math.sqrt(share))


def blended(mixture: Mixture, more: Mixture, share: float) -> Mixture:
    shares = np.concatenate([(1 - share) * mixture.shares, share * more.shares])
    return Mixture(mixture.components + more.components, shares, mixture.radius, rank=mixture.rank)


def _closeness(z: Floats, centres: Floats) -> Floats:
    """Minus half the squared distance, without the part that is the same for every centre."""
    return np.asarray(z @ centres.T - (centres**2).sum(axis=1) / 2)


def _nearest(z: Floats, centres: Floats) -> Integers:
    return np.asarray(_closeness(z, centres).argmax(axis=1))


def _extended(z: Floats, centres: Floats, size: int) -> Floats:
    """Put new centres where the present ones explain the points worst."""
    explained = _closeness(z, centres).max(axis=1)
    for _ in range(size - len(centres)):
        worst = z[explained.argsort()[: len(z) // 20 + 3]]
        # In many dimensions one point is mostly noise, so average it with similar ones.
        likeness = worst @ worst[0]
        top = np.sort(likeness)[int(0.9 * (len(worst) - 1) + 0.5)]
        centre = worst[likeness >= min(likeness[0] / 2, top)].mean(axis=0)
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


def _fitted(points: Points, centres: Floats, edges: bool) -> tuple[Mixture, float]:
    labels = _nearest(points.z, centres)
    shares = np.bincount(labels, points.weights) / points.weights.sum()
    used = np.flatnonzero(shares)
    components, chances = zip(
        *(fit_component(points[labels == k], edges) for k in used), strict=True
    )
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
