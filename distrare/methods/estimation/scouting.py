"""A look far afield, for a way to the event that the score does not lead along."""

from functools import partial

import numpy as np

from distrare.compiled import normals
from distrare.methods.protocol import Block, Engine, pieces
from distrare.model.context import Context
from distrare.model.target import Target

MISLED = (
    "Some far-flung samples are in the event, but the score does not lead to them, so the bound is "
    "a loose one. Give each way to fail a comparable margin, or estimate them one by one."
)
_DISTANCES = (3.0, 9.0)  # in standard deviations


def finds_a_way(target: Target, level: float, engine: Engine) -> bool:
    """Whether any of some far-flung draws scores at least `level`."""
    count = int(min(4000 if target.cheap else 200, engine.remaining))
    sizes = enumerate(pieces(count, target.batch))
    return any([*engine.map(Block((i,), partial(_scout, size, level)) for i, size in sizes)])


def _scout(count: int, level: float, target: Target, context: Context) -> bool:
    """Half of the draws are wide in all directions, and half are far along one axis."""
    rng, dimension, half = context.rng, target.model.dimension, count // 2
    z, distance = normals(rng, count, dimension), rng.uniform(*_DISTANCES, count)
    z[:half] *= np.sqrt(1 + distance[:half, None] ** 2 / dimension)
    shifts = (distance * rng.choice([-1, 1], count))[half:]
    z[np.arange(half, count), rng.integers(dimension, size=count - half)] += shifts
    return bool((target.score(target.inputs.from_normal(z), context) >= level).any())
