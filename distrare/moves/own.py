"""A move that the model brings, checked as it runs."""

import traceback
from dataclasses import dataclass

import numpy as np

from distrare.arrays import Array, Floats
from distrare.errors import InputError, RunError
from distrare.model.calling import FAILURES, pass_on_a_stop
from distrare.model.context import Context
from distrare.model.protocols import Move
from distrare.moves.walker import Walker


@dataclass(frozen=True)
class OwnMove(Walker):
    move: Move

    def step(
        self, states: Array, scores: Floats, level: float, size: float, context: Context
    ) -> int:
        context.poll()
        bound = self.target.bound(level)
        try:
            moved = self.move(states, bound, context.rng)
        except FAILURES as error:
            pass_on_a_stop(error)
            raise RunError(f"The model's move raised:\n{traceback.format_exc()}") from None
        x, known = moved if isinstance(moved, tuple) else (moved, None)
        if np.shape(x) != states.shape or (known is not None and np.shape(known) != scores.shape):
            raise InputError(
                f"The model's move must return an array of shape {states.shape}, alone or with "
                f"{len(states)} scores, but returned {moved!r:.80}."
            )
        if x is not states:
            states[:] = x
        if known is None:
            scores[:] = self.target.score(states, context)
        else:
            np.multiply(known, self.target.sign, out=scores)
            context.usage.evaluations += len(states)
        if not (lowest := scores.min()) >= level:
            if not np.isclose(lowest, level, rtol=1e-9, atol=1e-12):
                raise InputError(
                    f"The model's move left the set score {'>=' if bound.above else '<='} "
                    f"{bound.level:g}: it gave a sample with the score "
                    f"{self.target.sign * lowest:g}. A move must keep every sample inside its "
                    "bound; one written for a single tail declares it, as in tails = ('upper',)."
                )
            np.maximum(scores, level, out=scores)
        return len(states)
