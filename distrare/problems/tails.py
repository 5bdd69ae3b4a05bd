"""A sum that can fail in either tail (Botev and Kroese, section 4.5)."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from distrare.arrays import Floats
from distrare.checks import between, whole_number
from distrare.compiled import inline, kernel, normal_beyond, seed_from, uniform
from distrare.inputs.spaces import MAX_DIMENSION
from distrare.model.model import Model
from distrare.model.protocols import Bound


def two_tailed_sum(n: int, ratio: float = 1.0) -> Model:
    """`n` standard normals with sum s and the score ``max(s, -s / ratio)``.

    The upper tail of the score, which is both tails of the sum, has a compiled Gibbs sweep.
    """
    n = whole_number("n", n, 1, MAX_DIMENSION)
    tails = _TwoTails(between("ratio", ratio, 0, math.inf))
    return Model([scipy.stats.norm()] * n, tails.score, move=tails)


@dataclass(frozen=True)
class _TwoTails:
    ratio: float
    tails = ("upper",)

    def score(self, x: Floats) -> Floats:
        total = x.sum(axis=1)
        return np.asarray(np.maximum(total, -total / self.ratio))

    def __call__(self, x: Floats, bound: Bound, rng: np.random.Generator) -> tuple[Floats, Floats]:
        return x, _sweep(seed_from(rng), x, self.ratio, max(bound.level, 0.0))


@inline
def _log_tail(z: float) -> float:
    if z < 35:
        return math.log(math.erfc(z / math.sqrt(2)) / 2)
    return -z * z / 2 - math.log(z * math.sqrt(2 * math.pi)) - 1 / (z * z)


@kernel
def _sweep(state: np.uint64, x: Floats, ratio: float, level: float) -> Floats:
    scores = np.empty(len(x))
    for i in range(len(x)):
        total = x[i].sum()
        for j in range(x.shape[1]):
            rest = total - x[i, j]
            up, down = level - rest, ratio * level + rest
            state, u = uniform(state)
            upper = u * (1 + math.exp(min(_log_tail(down) - _log_tail(up), 700.0))) < 1
            state, draw = normal_beyond(state, up if upper else down)
            x[i, j] = draw if upper else -draw
            total = rest + x[i, j]
        scores[i] = max(total, -total / ratio)
    return scores
