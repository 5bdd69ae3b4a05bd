"""A way out of a local optimum: redraw one variable at a time, over its whole range.

A normal that has closed in on an optimum no longer sees the other basins, and a fresh one must
get every variable right at once. Often only a few of them are wrong.
"""

from functools import partial

import numpy as np

from distrare.arrays import Array, Floats
from distrare.families.search import family_for
from distrare.methods.protocol import Engine, spread
from distrare.model.context import Context
from distrare.model.target import Target

_MOST_DRAWS = 30_000


def sweep_size(target: Target) -> int:
    return min((200 if target.cheap else 20) * target.model.dimension, _MOST_DRAWS)


def sweep(point: Floats, score: float, target: Target, engine: Engine) -> Floats | None:
    """The point with every change that helps on its own; None if there is none."""
    blocks = spread(partial(_redraw, point, score), sweep_size(target), target.batch)
    columns, values, scores = map(np.concatenate, zip(*engine.map(blocks), strict=True))
    if not len(scores):
        return None
    better = point.copy()
    for i in scores.argsort(kind="stable"):
        better[columns[i]] = values[i]
    return better


def _redraw(
    point: Floats, score: float, count: int, target: Target, context: Context
) -> tuple[Array, Floats, Floats]:
    columns, values = context.rng.integers(len(point), size=count), context.rng.random(count)
    points = np.tile(point, (count, 1))
    points[np.arange(count), columns] = values
    scores = target.score(family_for(target.inputs, None).inputs(points), context)
    helps = scores > score
    return columns[helps], values[helps], scores[helps]
