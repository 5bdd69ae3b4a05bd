"""The gradient estimators of l(v) = E_v H(X; v), for a sample that was drawn at u with weights W.

Each carries the sample to other parameters v, and gives its scores and log weights there. Their
mean is smooth in v, so `differences` at a small step give the derivative in each formula below,
and nobody is asked for the derivative of a density or a score. Equations are those of Rubinstein
and Kroese.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distrare.arrays import Array, Floats
from distrare.inputs.columns import Inputs
from distrare.inputs.densities import Ratios

Score = Callable[[Array], Floats]


@dataclass(frozen=True)
class Rows:
    """Samples of a model, with oriented scores. `z` is None where they were drawn as inputs."""

    z: Floats | None
    x: Array
    scores: Floats
    log_weights: Floats

    def __getitem__(self, index: slice) -> "Rows":
        z = None if self.z is None else self.z[index]
        return Rows(z, self.x[index], self.scores[index], self.log_weights[index])

    def moved(self, inputs: Inputs, held: Array | None = None) -> Array:
        """The inputs that the same normals give under another law, but for those `held`."""
        if self.z is None or (held is not None and held.all()):
            return self.x
        x = inputs.from_normal(self.z)
        if held is not None:
            x[:, held] = self.x[:, held]
        return x


def score_function(rows: Rows, ratios: Ratios, inputs: Inputs) -> tuple[Floats, Floats]:
    """Keep the inputs and their scores, and change the weights: (7.15) and (7.16).

    l(v) = E[H(X) W f(X; v) / f(X; u)],    grad l(u) = E[H(X) W grad log f(X; u)]
    """
    return rows.scores, rows.log_weights + ratios.log(inputs)


def pathwise(rows: Rows, inputs: Inputs, score: Score) -> tuple[Floats, Floats]:
    """Keep the normals Z behind the inputs X = T(Z; v), and score again: (7.35).

    l(v) = E[H(T(Z; v); v) W],    grad l(u) = E[W grad H(T(Z; u); u)]
    """
    return score(rows.moved(inputs)), rows.log_weights


def hybrid(
    rows: Rows, ratios: Ratios, inputs: Inputs, score: Score, held: Array
) -> tuple[Floats, Floats]:
    """Reweight the inputs X1 that are `held`, and move the others (Spall, equation 15.4).

    grad l(u) = E[W (H grad log f(X1; u) + grad H(X1, T(Z2; u); u))]
    """
    return score(rows.moved(inputs, held)), rows.log_weights + ratios.log(inputs, held)


def push_out(scores: Floats, level: float, bandwidth: float) -> Array:
    """An event's indicator, with the level given a narrow density k of order 4: compare (7.36).

    The parameters then enter through that density, so that the estimate is smooth in them:

    H = integral of k up to (S - level) / h,    k(t) = (15 / 32) (3 - 10 t^2 + 7 t^4)
    grad l(u) = E[W k((S - level) / h) grad (S - level)] / h, with any held inputs as in `hybrid`
    """
    if not bandwidth:
        return scores >= level
    t = np.clip((scores - level) / bandwidth, -1, 1)
    square = t * t
    return np.asarray(0.5 + t * (45 - square * (50 - 21 * square)) / 32)


def differences(a: float, b: float) -> Floats:
    """The weights on l(u), l(u + a) and l(u + b) that give l'(u), and those that give l''(u).

    With b = -a and common random numbers it is algorithm 7.3.1, which holds where H jumps:

    l'(u) = (l(u + a) - l(u - a)) / 2a
    """
    first = -(a + b) / (a * b), b / (a * (b - a)), a / (b * (a - b))
    return np.array([first, (2 / (a * b), 2 / (a * (a - b)), 2 / (b * (b - a)))])
