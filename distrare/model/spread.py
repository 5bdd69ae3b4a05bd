"""Levels for an event that the score does not lead to: those of the inputs' own spread.

One more normal, t, stretches all the others by ``max(1, 2 ** (1 - t))``. The score is t where the
stretched sample is in the event. A wide sample often is, and from t = 1 on nothing is stretched, so

    P(event) = P(score >= 1) / P(t >= 1).

The levels are nested by construction, so this needs only "in the event or not".
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy
from scipy import special

from distrare.arrays import Array, Floats
from distrare.model.context import Context
from distrare.model.model import Model
from distrare.model.target import Target

_FURTHEST = 38.0  # deviations; a tail probability underflows beyond it


@dataclass(frozen=True, kw_only=True)
class Spread(Target):
    """The event is that the `inner` target reaches its `edge`."""

    inner: Target
    edge: float
    witnessed: bool = False

    level = 1.0
    log_share = float(special.log_ndtr(-level))

    @classmethod
    def of(cls, edge: float, inner: Target) -> "Spread":
        return cls(one_more_normal(inner.model), inner=inner, edge=edge)

    def margins(self, x: Array, context: Context, strict: bool) -> Floats:
        """Most samples are far wider than the inputs' law, so no failure here ends a run."""
        z = np.maximum(2 ** (self.level - x[:, -1:]), 1) * x[:, :-1]
        inputs = self.inner.inputs.from_normal(z.clip(-_FURTHEST, _FURTHEST))
        inside = self.inner.lenient_score(inputs, context) >= self.edge
        return np.where(inside, x[:, -1], -np.inf)[:, None]

    def measured(
        self, x: Array, wide: Array, context: Context, scores: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Of survivors at the last level, which are not stretched."""
        values = self.inner.measured(self.inner.inputs.from_normal(x[:, :-1]), wide, context)[1]
        return x[:, -1], values * np.exp(-self.log_share)


def one_more_normal(model: Model) -> Model:
    """Standard normals in the place of a model's inputs, for a target that scores them itself."""
    return _normals(model.dimension + 1, model.vectorized, model.block_size, model.noisy)


@functools.lru_cache(maxsize=8)
def _normals(dimension: int, vectorized: bool, block_size: int, noisy: bool) -> Model:
    inputs = [scipy.stats.norm()] * dimension
    return Model(inputs, dict, vectorized=vectorized, block_size=block_size, noisy=noisy)
