"""The move on the inputs' spread, whose score is the last of its normals."""

import numpy as np
from scipy import special

from distrare.arrays import Array, Floats
from distrare.compiled import seed_from
from distrare.model.context import Context
from distrare.moves.crank_nicolson import CrankNicolson, turned
from distrare.moves.walker import accept


class Stretching(CrankNicolson):
    """Every third chain draws its stretch afresh above the level, and the rest turn the inputs.

    Turning both at once mixes several times more slowly. Only the turns count as accepted, since
    their angle is tuned by that.
    """

    moves = 4

    def step(
        self, states: Array, scores: Floats, level: float, size: float, context: Context
    ) -> int:
        rng, count = context.rng, len(states)
        proposals, redrawn = turned(seed_from(rng), states, size), rng.random(count) < 1 / 3
        proposals[:, -1], proposals[redrawn] = states[:, -1], states[redrawn]
        tails = special.log_ndtr(-level) - rng.exponential(size=redrawn.sum())
        proposals[redrawn, -1] = -special.ndtri_exp(tails)
        proposed = self.target.score(proposals, context)
        accept(states, scores, proposals, proposed, level)
        return round(count * np.mean(proposed[~redrawn] >= level)) if not redrawn.all() else 0
