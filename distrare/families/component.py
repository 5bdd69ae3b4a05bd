"""One part of a mixture, fitted to points, leaving what is only noise at its nominal value.

In d dimensions, noise in a fitted mean multiplies the variance of importance sampling by about
``exp(d / effective samples)``. So a direction departs from the standard normal only where the
points show clearly that it should.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from distrare.arrays import Floats, Integers
from distrare.compiled import kernel
from distrare.families.edges import fit_edge
from distrare.families.points import MOST_FOR_MATRICES, Points

_MOST_AXES = 12
_SPARE_POINTS = 40  # beyond the dimension; a regression on fewer seldom beats their mean
_EDGE_FAVOUR = 0.1  # in log-likelihood for each edge, since it bounds the weights
_WITNESSES = 6  # effective points that a wide axis must rest on
_INFLATION = 1.12  # too narrow a proposal costs far more than too wide a one


@dataclass(frozen=True)
class Component:
    """A normal with the deviations `spreads` along orthonormal `axes`, and `bulk` across them.

    With `edges`, it is the standard normal beyond an edge along each axis, and has those moments.
    """

    mean: Floats
    axes: Floats
    spreads: Floats
    bulk: float = 1.0
    edges: Floats | None = None


def fit_component(points: Points, edges: bool = True) -> tuple[Component, float]:
    """The component, and the log-likelihood for each point that fitting it gains by chance."""
    inside = points.inside
    weights = inside.weights / inside.weights.sum()
    mean = weights @ inside.z
    centred = inside.z - mean
    effective = _effective_size(inside, weights, centred)
    noise = min(float((weights @ centred**2).sum()) / len(mean), 1.0) if effective > 5 else 1.0
    mean, fitted = _shrunk_mean(points, mean, noise / effective)
    if effective < 6:
        return Component(mean, np.empty((0, len(mean))), np.empty(0)), fitted / effective
    centred = inside.z - mean
    causes = _causes(mean, weights @ centred**2)
    normal, gain, more = _with_spreads(mean, causes, centred, weights, effective)
    gain += float(weights @ (inside.z**2).sum(axis=1)) / 2 - more / effective
    if edges and len(causes):
        edged, its_gain = _with_edges(mean, causes, inside.z, weights, effective)
        if its_gain + _EDGE_FAVOUR * len(edged.axes) > gain:
            return edged, (fitted + 2 * len(edged.axes)) / effective
    return normal, (fitted + more) / effective


def _effective_size(points: Points, weights: Floats, centred: Floats) -> float:
    """From how much the groups' means differ, which shows what their members have in common."""
    concentration, spread, between = _grouped(
        points.group.argsort(), points.group, weights, centred
    )
    if concentration > 0.9 or not spread:
        return 1 / concentration
    measured = spread * (1 - concentration) / max(between, 1e-300)
    return max(min(measured, 1 / float(weights @ weights), 10 / concentration), 1.0)


@kernel
def _grouped(
    order: Integers, group: Integers, weights: Floats, centred: Floats
) -> tuple[float, float, float]:
    """Sums of squares: of the groups' weights, of the points, and of the groups' sums."""
    concentration = spread = between = share = 0.0
    total = np.zeros(centred.shape[1])
    for k, i in enumerate(order):
        share += weights[i]
        for j in range(len(total)):
            total[j] += weights[i] * centred[i, j]
            spread += weights[i] * centred[i, j] ** 2
        if k + 1 == len(order) or group[order[k + 1]] != group[i]:
            concentration, share = concentration + share**2, 0.0
            for j in range(len(total)):
                between, total[j] = between + total[j] ** 2, 0.0
    return concentration, spread, between


def _shrunk_mean(points: Points, mean: Floats, noise: float) -> tuple[Floats, float]:
    """The mean without its noise, and the number of parameters left in it."""
    dimension = len(mean)
    if dimension * noise < 0.1 or dimension <= 3:
        return mean, dimension
    sure, fitted = np.zeros(dimension), 0.0
    slope, error = _slope(points)
    if slope is not None and error * (mean @ mean) < dimension * noise / 4:
        sure, fitted = slope * (slope @ mean), 1 + error * float(mean @ mean) / noise
        if error * (mean @ mean) < noise / 100 and _is_the_edge(points, slope):
            return sure, fitted  # all that a plane leaves is noise
    rest = mean - sure
    clear = rest**2 > (2 * math.log(dimension) + 4) * noise
    faint = np.where(clear, 0.0, rest)
    # James and Stein's factor, on the cautious side.
    chance = (dimension + 2 * math.sqrt(2 * dimension)) * noise if dimension > 4 else 0.0
    factor = max(1 - chance / max(float(faint @ faint), 1e-300), 0.0)
    return sure + rest - (1 - factor) * faint, fitted + clear.sum() + factor * dimension


def _is_the_edge(points: Points, slope: Floats) -> bool:
    """Whether a plane across `slope` parts the points in the event from many outside it."""
    along, outside = points.z @ slope, points.weights == 0
    return bool(outside.mean() > 0.25 and along[outside].max() < along[~outside].min())


def _slope(points: Points) -> tuple[Floats | None, float]:
    """The direction in which the score rises, and its squared error.

    By Stein's identity an event's mean points along the score's average gradient. Where the score
    is close to linear, regression finds that from far fewer samples than averaging does.
    """
    dimension = points.z.shape[1]
    if dimension > MOST_FOR_MATRICES or len(points) < dimension + _SPARE_POINTS:
        return None, math.inf
    scores, first = np.unique(points.scores, return_index=True)
    usable = np.abs(scores) < 1e100
    kept = np.flatnonzero(usable)[:: max(len(scores) // (5 * dimension + 200), 1)]
    z, scores, count = points.z[first[kept]], scores[kept], len(kept)
    if count < dimension + _SPARE_POINTS:
        return None, math.inf
    z, scores = z - z.mean(axis=0), scores - scores.mean()
    factor, singular = lapack.dpotrf(z.T @ z + 1e-9 * np.eye(dimension))
    if singular:
        return None, math.inf
    root = lapack.dtrtri(factor)[0]  # of the inverse
    slope = root @ (scores @ z @ root)
    residuals = scores - z @ slope
    if not (length := float(slope @ slope)):
        return None, math.inf
    variance = 2 * (residuals @ residuals) / (count - dimension - 1)  # doubled for correlation
    return slope / math.sqrt(length), float(variance * np.vdot(root.T, root.T) / length)


def _causes(mean: Floats, squares: Floats) -> Floats:
    """An event is thin along each input that must be extreme, as in a cut set, and its mean."""
    thin = np.flatnonzero((np.abs(mean) > 1.5) & (squares < 0.35))[:_MOST_AXES]
    axes, rest = np.zeros((len(thin), len(mean))), mean.copy()
    axes[np.arange(len(thin)), thin], rest[thin] = np.sign(mean[thin]), 0.0
    length = math.sqrt(rest @ rest)
    return np.vstack([axes, rest / length]) if length > 0.5 else axes


def _with_edges(
    mean: Floats, causes: Floats, z: Floats, weights: Floats, effective: float
) -> tuple[Component, float]:
    """A corner of the causes, or else a half-space; and its log-likelihood over the nominal law."""
    axes = np.vstack([mean / math.sqrt(mean @ mean), causes])
    along = axes @ z.T
    fits = np.array([fit_edge(row, weights, effective) for row in along])
    edges, gains = fits[:, :2].copy(), fits[:, 2]
    kept = slice(1, None) if gains[1:].sum() > gains[0] else slice(1)
    axes, along = axes[kept], along[kept]
    spreads = np.sqrt((along - (axes @ mean)[:, None]) ** 2 @ weights)
    return Component(mean, axes, spreads, 1.0, edges[kept]), float(gains[kept].sum())


def _with_spreads(
    mean: Floats, axes: Floats, centred: Floats, weights: Floats, effective: float
) -> tuple[Component, float, float]:
    """The normal, the mean of its log-density without the constant, and its parameters."""
    dimension, fitted = len(mean), float(len(axes))
    if dimension <= MOST_FOR_MATRICES:
        if dimension <= _MOST_AXES and effective > 10 * dimension:
            axes = np.linalg.eigh((centred.T * weights) @ centred)[1].T
            fitted = dimension * (dimension + 1) / 2
        elif dimension > len(axes):
            wide = _wide_axes((centred - centred @ axes.T @ axes).T * np.sqrt(weights), effective)
            axes, fitted = np.concatenate([axes, wide]), fitted + dimension * len(wide)
    variances = weights @ (centred @ axes.T) ** 2
    bulk, across = 1.0, float((weights @ centred**2).sum() - variances.sum())
    if others := dimension - len(axes):
        variance = max(across / others, 1e-10)
        if abs(math.log(variance)) > 3 * math.sqrt(2 / (others * effective)) + 1 / effective:
            bulk = math.sqrt(variance) * _INFLATION ** (1 / math.sqrt(others))
            bulk *= 1 + 1 / effective
    spreads = np.sqrt(np.maximum(variances, 1e-24)) * (_INFLATION + 2 / effective)
    exponent = float((variances / spreads**2).sum()) + across / bulk**2
    log_volume = float(np.log(spreads).sum()) + others * math.log(bulk)
    return Component(mean, axes, spreads, bulk), -exponent / 2 - log_volume, fitted + 1


def _wide_axes(root: Floats, effective: float) -> Floats:
    """The eigenvectors of the covariance ``root @ root.T`` that are wider than chance explains."""
    dimension, count = root.shape
    gram = root.T @ root if count < dimension else root @ root.T  # they share their eigenvalues
    # Chance alone spreads eigenvalues this far (Marchenko and Pastur).
    edge = max(gram.trace() / dimension, 1.0) * (1 + math.sqrt((dimension + 4) / effective)) ** 2
    if not lapack.dpotrf(1.2 * edge * np.eye(len(gram)) - gram)[1]:  # ten times quicker than eigh
        return np.empty((0, dimension))
    values, vectors = np.linalg.eigh(gram)
    values, vectors = values[wide := values > 1.2 * edge], vectors[:, wide]
    axes = (root @ vectors / np.sqrt(values) if count < dimension else vectors).T
    # In many dimensions one heavy point makes an axis of its own.
    witnesses = values**2 / ((axes @ root) ** 4).sum(axis=1)
    return np.asarray(axes[witnesses > _WITNESSES][-_MOST_AXES:])
