"""What every optimiser keeps: the best point, the history, and how its restarts have fared.

With a noisy score the best draw is mostly luck, so an audit evaluates the candidates again. One set
of evaluations picks the winner, and another gives its score, free of that choice.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa

from distrare import tuning
from distrare.arrays import Array, Floats
from distrare.diagnostics.codes import Diagnostic
from distrare.methods.protocol import Engine, spread
from distrare.model.context import Context
from distrare.model.target import Target

_HISTORY = {"restart": "i8", "evaluations": "i8", "samples": "i8", "level": "f8", "best": "f8"}
_MOST_REPEATS = 10**6


@dataclass
class Record:
    """Scores are oriented: higher is better.

    With a noisy score, `score` is the mean of `repeats` fresh evaluations of `x`, and points wait
    among the `candidates` until they are evaluated again. `agreeing` restarts have ended at the
    `leading` score, and `fruitless` ones have ended since it last rose.
    """

    x: Array | None = None
    score: float = -math.inf
    error: float = 0.0
    repeats: int = 0
    candidates: Array | None = None
    audit_due: bool = False
    lowest: float = math.inf
    history: list[tuple[int, int, int, float, float]] = field(default_factory=list)
    iterations: int = 0
    restarts: int = 0
    leading: float = -math.inf
    agreeing: int = 0
    fruitless: int = 0
    stalled: bool = False
    doubt: Diagnostic | None = None

    def offer(self, x: Array, score: float) -> None:
        """Keep a point with an exact score, if it is the best so far."""
        if self.x is None or score > self.score:
            self.x, self.score = x.copy(), float(score)

    def log(self, restart: int, evaluations: int, samples: int, level: float) -> None:
        self.history.append((restart, evaluations, samples, float(level), self.score))

    def conclude(self, score: float) -> None:
        """Note the best score of a restart that has ended."""
        # Near an optimum of zero, only the range of the scores says what counts as the same.
        span = self.score - self.history[0][3]
        slack = min(1e-12 * span, 1e-9) if span > 0 else 0.0
        self.restarts += 1
        self.fruitless += 1
        self.audit_due = True
        if math.isclose(score, self.leading, rel_tol=1e-11, abs_tol=slack):
            self.agreeing += 1
        elif score > self.leading:
            self.leading, self.agreeing, self.fruitless = float(score), 1, 0

    def table(self, sign: float) -> pa.Table:
        rows = [
            (*counts, sign * level, sign * best if best > -math.inf else None)
            for *counts, level, best in self.history
        ]
        columns = [[row[j] for row in rows] for j in range(len(_HISTORY))]
        return pa.table(columns, schema=pa.schema(_HISTORY))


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
    most = _MOST_REPEATS // (1 if target.cheap else 100)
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
    size, tasks = target.model.block_size, (partial(scores_at, point) for point in points)
    blocks = chain(*(spread(task, repeats, size, use, repeats, i) for i, task in enumerate(tasks)))
    return np.concatenate([*engine.map(blocks)]).reshape(len(points), repeats)


def scores_at(point: Array, count: int, target: Target, context: Context) -> Floats:
    return target.score(np.tile(point, (count, 1)), context)
