"""Noisy scores. The best draw is mostly luck, so candidates are evaluated again.

One set of evaluations picks the winner, and another gives its score, free of that choice.
"""

import math
from functools import partial

import numpy as np

from distrare import tuning
from distrare.arrays import Array, Floats
from distrare.methods.optimisation.record import Record
from distrare.methods.protocol import Engine, spread
from distrare.model.context import Context
from distrare.model.target import Target

_MOST_REPEATS = 10**6


def audit(record: Record, target: Target, engine: Engine) -> None:
    """Settle between the candidates and the holder, at a share of the cost of the run so far."""
    assert record.candidates is not None
    points = record.candidates[: tuning.CANDIDATES]
    if record.x is not None:
        points = np.vstack([points, record.x])
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    cost = engine.budget.affordable(min(max(tuning.AUDIT_SHARE * engine.evaluations, 40), 50_000))
    repeats = 3 * cost // (4 * len(points)) if len(points) > 1 else 0
    winner = points[0]
    if repeats:
        winner = points[_repeated(points, repeats, target, engine, 0).mean(axis=1).argmax()]
    if fresh := cost - repeats * len(points):
        _measure(record, winner, fresh, target, engine)
    record.candidates, record.audit_due = None, False


def refine(record: Record, target: Target, engine: Engine) -> bool:
    """Evaluate the best point often enough for the goal's error. False if no more can be done."""
    goal = engine.goal.rel_error
    if goal is None or record.x is None or not record.error > goal * abs(record.score):
        return False
    shortfall = min(record.error / max(goal * abs(record.score), 1e-300), 1e3)
    wanted = max(1.3 * shortfall**2, 2) * record.repeats
    most = _MOST_REPEATS // (1 if target.model.vectorized else 100)
    count = engine.budget.affordable(min(wanted, most))
    if count <= record.repeats:
        return False
    _measure(record, record.x, count, target, engine)
    return True


def _measure(record: Record, x: Array, count: int, target: Target, engine: Engine) -> None:
    scores = _repeated(x[None], count, target, engine, 1)[0]
    known = count > 1 and np.isfinite(scores).all()
    record.x, record.score, record.repeats = x.copy(), float(scores.mean()), count
    record.error = float(scores.std(ddof=1)) / math.sqrt(count) if known else math.inf


def _repeated(points: Array, repeats: int, target: Target, engine: Engine, use: int) -> Floats:
    blocks = (
        block
        for i, point in enumerate(points)
        for block in spread(
            partial(_scores, point), repeats, target.model.block_size, use, repeats, i
        )
    )
    return np.concatenate([*engine.map(blocks)]).reshape(len(points), repeats)


def _scores(point: Array, count: int, target: Target, context: Context) -> Floats:
    return target.score(np.tile(point, (count, 1)), context)
