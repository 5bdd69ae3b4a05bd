"""Clustering, or vector quantisation."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from distrare.arrays import Array, Floats, Integers
from distrare.checks import whole_number
from distrare.compiled import below, inline, kernel, seed_from, uniform
from distrare.inputs.spaces import Choices
from distrare.model.protocols import Bound
from distrare.model.search import SearchModel
from distrare.problems.instance_data import numbers, rows, stamped, within

MAX_POINTS = 100_000
MAX_CLUSTERS = 1000
_PASSES = 30


def clustering(points: ArrayLike, clusters: int) -> SearchModel:
    """The sum of squared distances from points to their clusters' means, to minimise.

    ``x[i]`` is the cluster of point `i`, from 0 (de Boer et al. 2005, section 5.1).

    Parameters
    ----------
    points : array_like, shape (n, d)
        At most 100,000.
    clusters : int
        At most 1,000, and no more than there are points.
    """
    within("The number of points", points, MAX_POINTS)
    data = numbers("points", points, 2)
    k = whole_number("clusters", clusters, 1, min(len(data), MAX_CLUSTERS))
    own = _Clusters(data - data.mean(axis=0), k)
    labels = Choices(len(data), k)
    model = SearchModel(labels, own.loss, search=own, picture="clusters", points=data)
    return stamped(model, data, k)


@dataclass(frozen=True)
class _Clusters:
    """Its search moves one centre to a badly served point, then moves points while that helps."""

    points: Floats
    k: int

    tails = ("lower",)

    def loss(self, x: Array) -> Floats:
        return _losses(self.points, rows(x, len(self.points), self.k), self.k)

    def __call__(self, x: Array, bound: Bound, rng: np.random.Generator) -> Array:
        labellings = rows(x, len(self.points), self.k)
        fresh = bound.level == np.inf
        for labels in labellings:
            _relocate(seed_from(rng), self.points, labels, self.k, fresh)
            _settle(self.points, labels, self.k)
        return labellings


@inline
def _distance(points: Floats, i: int, centres: Floats, j: int) -> float:
    total = 0.0
    for axis in range(points.shape[1]):
        total += (points[i, axis] - centres[j, axis]) ** 2
    return total


@kernel
def _centres(points: Floats, labels: Integers, k: int) -> tuple[Floats, Floats]:
    centres, sizes = np.zeros((k, points.shape[1])), np.zeros(k)
    for i in range(len(points)):
        sizes[labels[i]] += 1
        for axis in range(points.shape[1]):
            centres[labels[i], axis] += points[i, axis]
    for j in range(k):
        for axis in range(points.shape[1]):
            centres[j, axis] /= max(sizes[j], 1.0)
    return centres, sizes


@kernel
def _losses(points: Floats, x: Integers, k: int) -> Floats:
    losses = np.zeros(len(x))
    for row in range(len(x)):
        centres, _ = _centres(points, x[row], k)
        for i in range(len(points)):
            losses[row] += _distance(points, i, centres, x[row, i])
    return losses


@kernel
def _relocate(state: np.uint64, points: Floats, labels: Integers, k: int, fresh: bool) -> None:
    """Place one centre anew, or all if `fresh`, at a point drawn by its squared distance."""
    n = len(points)
    centres, _ = _centres(points, labels, k)
    gaps, spare, missed = np.full(n, np.inf), np.full(n, np.inf), np.zeros(k)
    seconds, moved = labels.copy(), 0
    if not fresh:
        for i in range(n):
            gaps[i] = _distance(points, i, centres, labels[i])
            for j in range(k):
                gap = _distance(points, i, centres, j)
                if j != labels[i] and gap < spare[i]:
                    spare[i], seconds[i] = gap, j
            missed[labels[i]] += spare[i] - gaps[i]
        # Of a few centres picked at random, the one that would be missed least.
        state, moved = below(state, k)
        state, rivals = below(state, k)
        for _ in range(rivals):
            state, rival = below(state, k)
            moved = rival if missed[rival] < missed[moved] else moved
        for i in range(n):
            if labels[i] == moved:
                labels[i], gaps[i] = seconds[i], spare[i]
    for j in range(moved, k if fresh else moved + 1):
        state, chosen = below(state, n)
        total = gaps.sum()
        if total < np.inf:
            state, u = uniform(state)
            chosen, total = 0, u * total - gaps[0]
            while total > 0 and chosen < n - 1:
                chosen += 1
                total -= gaps[chosen]
        for i in range(n):
            gap = _distance(points, i, points, chosen)
            if gap < gaps[i]:
                labels[i], gaps[i] = j, gap


@kernel
def _settle(points: Floats, labels: Integers, k: int) -> None:
    """Move single points wherever the loss falls, allowing for the shift of both means."""
    centres, sizes = _centres(points, labels, k)
    shares = sizes / (sizes + 1)
    changed = np.zeros(k, np.int64)  # the last pass in which each cluster changed
    for turn in range(_PASSES):
        for i in range(len(points)):
            old = new = labels[i]
            if sizes[old] < 2:
                continue
            least = _distance(points, i, centres, old) * sizes[old] / (sizes[old] - 1) * (1 - 1e-12)
            stirred = changed[old] >= turn
            for j in range(k):
                if j != old and (stirred or changed[j] >= turn):
                    cost = _distance(points, i, centres, j) * shares[j]
                    if cost < least:
                        new, least = j, cost
            if new != old:
                labels[i] = new
                for j, sign in ((old, -1.0), (new, 1.0)):
                    sizes[j] += sign
                    shares[j], changed[j] = sizes[j] / (sizes[j] + 1), turn + 1
                    for axis in range(points.shape[1]):
                        centres[j, axis] += sign * (points[i, axis] - centres[j, axis]) / sizes[j]
        if changed.max() <= turn:
            break
