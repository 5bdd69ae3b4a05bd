"""The permutation count of Botev and Kroese (2008, section 2.2)."""

import numpy as np

from distrare.arrays import Array, Floats, Integers
from distrare.checks import whole_number
from distrare.compiled import below, kernel, seed_from
from distrare.inputs.spaces import Permutations
from distrare.model.model import Model
from distrare.model.protocols import Bound

MAX_LENGTH = 100_000


def permutation_sum(n: int) -> Model:
    """The sum of ``j * y[j]`` for `j` from 1 to `n`, where `y` is a permutation of 1 to `n`.

    Points are numbered from 0, so `y` is ``x + 1``. The identity alone has the highest score.
    """
    return Model(Permutations(whole_number("n", n, 1, MAX_LENGTH)), _score, move=_move)


def _score(x: Array) -> Floats:
    return np.asarray((x + 1) @ np.arange(1, np.shape(x)[-1] + 1), dtype=float)


def _move(x: Array, bound: Bound, rng: np.random.Generator) -> tuple[Array, Floats]:
    scores = _score(x)
    _swap(seed_from(rng), x, scores, float(bound.level), 1.0 if bound.above else -1.0)
    return x, scores


@kernel
def _swap(state: np.uint64, x: Integers, scores: Floats, level: float, sign: float) -> None:
    """Offer each place a swap. Half are with near places: far ones fail close to the extremes."""
    n = x.shape[1]
    for row in range(len(x)):
        score = scores[row]
        for i in range(n):
            state, near = below(state, 2)
            state, step = below(state, 3 if near else n)
            j = (i + step) % n
            swapped = score + (i - j) * (x[row, j] - x[row, i])
            if sign * (swapped - level) >= 0:
                x[row, i], x[row, j], score = x[row, j], x[row, i], swapped
        scores[row] = score
