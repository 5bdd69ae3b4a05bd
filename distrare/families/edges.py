"""The standard normal beyond a soft edge, which is the shape of an event along its causes.

Its density is the standard normal's beyond the edge a, and falls away before it:

    g(t) = phi(t) exp(-max(a - t, 0)^2 / 2 s^2) / mass(a, s)

So its weights are constant in a half-space, and in the corner of a cut set. A normal fitted to a
corner of five faults gives weights that differ a thousandfold.
"""

import math

import numpy as np

from distrare.arrays import Floats
from distrare.compiled import dot, kernel, log_tail, normal_beyond, uniform

_PLACES = np.array([0, 0.1, 0.25, 0.45, 0.7, 1, 1.4])  # from the least point to the mean
_SOFTNESS = 1.8 ** np.arange(8)
_INFLATION = 1.15  # too hard an edge costs far more than too soft a one


@kernel
def fit_edge(along: Floats, weights: Floats, effective: float) -> tuple[float, float, float]:
    """For projections on one axis: a, s, and the log-likelihood gained over the nominal law."""
    least, mean = math.inf, 0.0
    for i in range(len(along)):
        least, mean = min(least, along[i]), mean + weights[i] * along[i]
    # The true edge lies about 1 / (effective * mean) before the least point.
    hardest, best = (0.02 + 2 / effective) / max(mean, 1.0), (0.0, 1.0, -math.inf)
    for place in least + (mean - least) * _PLACES:
        shortfall = 0.0
        for i in range(len(along)):
            shortfall += weights[i] * max(place - along[i], 0.0) ** 2
        for soft in hardest * _SOFTNESS:
            gain = -shortfall / (2 * soft**2) - log_mass(place, soft)
            if gain > best[2]:
                best = (place, _INFLATION * soft, gain)
    return best


@kernel
def log_mass(place: float, soft: float) -> float:
    spread, beyond = soft / math.hypot(1.0, soft), log_tail(place)
    before = math.log(spread) - place**2 * (1 - spread**2) / 2 + log_tail(-place * spread)
    return max(before, beyond) + math.log1p(math.exp(-abs(before - beyond)))


@kernel
def push_beyond(state: np.uint64, z: Floats, axes: Floats, edges: Floats) -> None:
    """Turn standard normals, in place, into draws beyond an edge along each orthonormal axis."""
    for a in range(len(axes)):
        place, soft = edges[a, 0], edges[a, 1]
        spread = soft / math.hypot(1.0, soft)
        beyond = math.exp(log_tail(place) - log_mass(place, soft))
        for i in range(len(z)):
            state, u = uniform(state)
            if u < beyond:
                state, shift = normal_beyond(state, place)
            else:
                state, back = normal_beyond(state, -place * spread)
                shift = place * (1 - spread**2) - spread * back
            shift -= dot(z[i], axes[a])
            for j in range(z.shape[1]):
                z[i, j] += shift * axes[a, j]
