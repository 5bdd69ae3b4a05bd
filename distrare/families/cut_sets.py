"""A proposal for a system: its known cut sets, and faults that are independent but likelier."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from distrare.arrays import Array, Floats, quiet_log
from distrare.compiled import kernel
from distrare.families.points import Points
from distrare.inputs.cut_sets import CutSets
from distrare.inputs.parts import Parts, listed

_SUREST = 0.98  # so that no weight is endless


@dataclass(frozen=True)
class CutSetMixture:
    """The first of the `shares` is for the `known` sets, and the others for rows of `hazards`.

    Draws that weigh less than ``exp(remote)`` are negligible. A point is a row of bits.
    """

    parts: Parts
    known: CutSets
    hazards: Floats
    shares: Floats
    remote: float

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        first, *others = rng.multinomial(count, self.shares)
        own = (self.parts.draw(n, rng, row) for n, row in zip(others, self.hazards, strict=True))
        return np.concatenate([self.known.draw(first, self.parts, rng), *own])

    def log_ratio(self, bits: Array) -> Floats:
        """The logarithm of the inputs' own law over this one."""
        own, known = self.parts.hazards, quiet_log(self.known.held(bits, self.parts))
        with np.errstate(invalid="ignore"):  # a fault that cannot occur is never drawn
            gains = quiet_log(np.expm1(self.hazards)) - quiet_log(np.expm1(own))
        logs = _sums(bits, np.ascontiguousarray(gains.T)) - (self.hazards - own).sum(axis=1)
        known -= self.known.log_total(self.parts) if len(self.known) else 0.0
        logs = np.column_stack([known, logs]) + quiet_log(self.shares)
        return np.asarray(-np.logaddexp.reduce(logs, axis=1))

    def is_remote(self, bits: Array) -> Array:
        return self.log_ratio(bits) < self.remote


@dataclass(frozen=True)
class InNormals:
    """The same proposal for the normals behind the parts, which serves systems nearby as well."""

    mixture: CutSetMixture

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return self.mixture.parts.normals(self.mixture.sample(count, rng), rng)

    def log_ratio(self, z: Floats) -> Floats:
        parts = self.mixture.parts
        low, high = parts.spans[len(parts.usual) :].T
        own = z[:, parts.columns]
        return self.mixture.log_ratio(parts.packed((low < own) & (own <= high)))


def fitted_hazards(points: Points, parts: Parts) -> Floats:
    """All odds times one factor; and then each as it was seen, where that is more than noise."""
    worth, logs = float(points.weights.sum()), special.logit(parts.chances)
    seen = np.minimum(points.weights @ parts.unpacked(points.z) / worth, _SUREST)

    def excess(shift: float) -> float:
        return float(special.expit(logs + shift).sum() - seen.sum())

    shift = optimize.brentq(excess, 0, 800) if excess(0) < 0 else 0.0
    common = special.expit(logs + shift)
    chances = np.maximum(shrunk(seen, common, worth), np.maximum(parts.chances, common / 4))
    return np.asarray(-np.log1p(-np.minimum(chances, _SUREST)))


def shrunk(seen: Floats, expected: Floats | float, worth: float) -> Floats:
    """Shares of so many samples, drawn toward what was expected by James and Stein's rule."""
    noise = float(np.sum(seen * (1 - seen))) / worth
    kept = max(1 - noise / max(float(np.sum((seen - expected) ** 2)), 1e-300), 0.0)
    return expected + kept * (seen - expected)


@kernel
def _sums(bits: Array, terms: Floats) -> Floats:
    """For each state, the sum of its faults' rows."""
    sums, faults = np.zeros((len(bits), terms.shape[1])), np.empty(len(terms), np.int64)
    for i in range(len(bits)):
        for n in range(listed(bits[i], (len(terms) + 63) >> 6, faults)):
            for k in range(terms.shape[1]):
                sums[i, k] += terms[faults[n], k]
    return sums
