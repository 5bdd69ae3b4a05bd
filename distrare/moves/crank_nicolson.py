"""The black-box move: a preconditioned Crank-Nicolson step in standard normal space.

Turning a normal vector by any angle toward a fresh one keeps its law in any dimension, so the
only reason to reject a proposal is that its score falls below the level. With a noisy score the
noise is drawn afresh with the proposal, and a chain carries the score that it was accepted with.
"""

import math

import numpy as np

from distrare.arrays import Array, Floats
from distrare.compiled import below, fill_normal, kernel, normals, seed_from
from distrare.model.context import Context
from distrare.moves.walker import Walker, accept

_ACCEPTANCE = 0.4
# Each proposal takes one of several angles, since no single one suits every part of an event.
_SPREAD = np.array([0.6, 1.0, 1.6])


class CrankNicolson(Walker):
    """States are standard normals; the step size is an angle."""

    moves = 2

    def draw(self, count: int, context: Context) -> tuple[Array, Floats]:
        z = normals(context.rng, count, self.target.model.dimension)
        return z, self.target.score(self.inputs(z), context)

    def step(
        self, states: Array, scores: Floats, level: float, size: float, context: Context
    ) -> int:
        proposals = turned(seed_from(context.rng), states, size)
        proposed = self.target.score(self.inputs(proposals), context)
        return accept(states, scores, proposals, proposed, level)

    def tuned(self, size: float, acceptance: float) -> float:
        # Noise rejects even the smallest step, which must not shrink the angle to nothing.
        least = 0.1 if self.target.model.noisy else 1e-15
        return min(max(size * math.exp(2.5 * (acceptance - _ACCEPTANCE) - 0.05), least), 2.0)

    def inputs(self, states: Array) -> Array:
        return self.target.inputs.from_normal(states)


@kernel
def turned(state: np.uint64, z: Floats, angle: float) -> Floats:
    angles = np.minimum(angle * _SPREAD, math.pi / 2)
    cosines, sines = np.cos(angles), np.sin(angles)
    proposals = np.empty(z.shape)
    state = fill_normal(state, proposals.reshape(-1))
    for i in range(z.shape[0]):
        state, pick = below(state, len(angles))
        cosine, sine = cosines[pick], sines[pick]
        for j in range(z.shape[1]):
            proposals[i, j] = cosine * z[i, j] + sine * proposals[i, j]
    return proposals
