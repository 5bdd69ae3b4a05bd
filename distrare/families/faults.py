"""Independent inputs, each of which is pushed beyond an edge of its own with some chance.

Any k faults out of n make more cut sets than a mixture can hold, but are close to such a product.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import normals, seed_from
from distrare.families.edges import log_mass, push_beyond
from distrare.families.points import Points
from distrare.stats.resampling import systematic

_SAMPLES = 500
_SHALLOWEST = 1.0  # deviations; a nearer edge is no fault
_SOFT = 0.15  # over an edge's depth, so that the event can move a little
_EVIDENCE = 5.0  # in log-likelihood, for an input to differ from the rest
_SUREST = 0.95  # so that no weight is endless


@dataclass(frozen=True)
class Faults:
    """Input `columns[k]` lies beyond `edges[k]`, on the side `signs[k]`, with `chances[k]`."""

    dimension: int
    columns: Integers
    signs: Floats
    edges: Floats
    chances: Floats

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        z = normals(rng, count, self.dimension)
        for k, j in enumerate(self.columns):
            rows = np.flatnonzero(rng.random(count) < self.chances[k])
            beyond = np.zeros((len(rows), 1))
            push_beyond(seed_from(rng), beyond, np.ones((1, 1)), self.edges[k : k + 1].copy())
            z[rows, j] = self.signs[k] * beyond[:, 0]
        return z

    def log_ratio(self, z: Floats) -> Floats:
        """The logarithm of the standard normal density over this one."""
        place, soft = self.edges.T
        heights = np.log(self.chances) - np.array([log_mass(*edge) for edge in self.edges])
        short = np.maximum(place - z[:, self.columns] * self.signs, 0) / soft
        terms = np.logaddexp(np.log1p(-self.chances), heights - short**2 / 2)
        return np.asarray(-terms.sum(axis=1))

    def is_remote(self, z: Floats) -> Array:
        return np.zeros(len(z), bool)


def fit_faults(points: Points, alike: bool) -> Faults:
    """An input takes the edge and chance of all the inputs together, unless it clearly differs.

    If they are taken to be `alike`, a few related points are enough for a fit.
    """
    worth = min(float(points.weights.sum()), _SAMPLES)
    z = points.z[systematic(points.weights, _SAMPLES, np.random.default_rng(0))]
    dimension = z.shape[1]
    common = max((_likeliest(sign * z.ravel(), sign) for sign in (1, -1)), key=lambda fit: fit[0])
    rows = []
    for j in range(dimension):
        own = (
            common
            if alike
            else max((_likeliest(sign * z[:, j], sign) for sign in (1, -1)), key=lambda fit: fit[0])
        )
        _, sign, place, share = common
        shared = _gain(float(np.mean(sign * z[:, j] >= place)), share, place)
        differs = not alike and (own[0] - shared) * worth > _EVIDENCE + math.log(dimension)
        gain, sign, place, share = own if differs else common
        count = worth * share * (1 if differs else dimension)
        if gain * worth * (1 if differs else dimension) > _EVIDENCE:
            chance = 1 - (1 - share) / special.ndtr(place)
            rows.append((j, sign, place, (_SOFT + 2 / count) / place, min(chance, _SUREST)))
    table = np.reshape(rows, (-1, 5))
    return Faults(dimension, table[:, 0].astype(int), table[:, 1], table[:, 2:4], table[:, 4])


def _likeliest(values: Floats, sign: int) -> tuple[float, int, float, float]:
    """The gain in log-likelihood of the best edge, the sign, the edge, and the share beyond it."""
    places = np.sort(np.append(values[values > _SHALLOWEST], _SHALLOWEST))[::-1]
    shares = np.arange(1, len(places) + 1) / (len(values) + 2)
    gains = _gain(shares, shares, places) * (shares > special.ndtr(-places))
    best = int(gains.argmax())
    return float(gains[best]), sign, float(places[best]), float(shares[best])


def _gain(seen: Floats | float, share: Floats | float, place: Floats | float) -> Floats:
    """Over the nominal law, of putting a `share` beyond an edge, where so much was `seen`."""
    beyond = np.log(share) - special.log_ndtr(-place)
    return np.asarray(seen * beyond + (1 - seen) * (np.log1p(-share) - special.log_ndtr(place)))
