"""What every optimiser keeps: the best point, the history, and how its restarts have fared."""

import math
from dataclasses import dataclass, field

import pyarrow as pa

from distrare.arrays import Array
from distrare.diagnostics.codes import Diagnostic

_SCHEMA = [
    *((name, pa.int64()) for name in ("restart", "evaluations", "samples")),
    *((name, pa.float64()) for name in ("level", "best")),
]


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
        columns = [[row[j] for row in rows] for j in range(len(_SCHEMA))]
        return pa.table(columns, schema=pa.schema(_SCHEMA))
