"""What an operator sees of a run on Ray: its log and its metrics."""

import logging
import math
import sys
import time
from collections import deque

from ray.util import metrics

from distrare.results.text import printable

Line = tuple[int, str]  # a level and a message

_MOST_LINES = 1000
_FOLLOWED_SECONDS = 5.0

log = logging.getLogger("distrare")


class Logbook(logging.Handler):
    """Keeps the coordinator's lines for the caller's own `logging`.

    If `aloud`, those that nobody is waiting for go to the actor's log on the cluster instead.
    """

    def __init__(self, aloud: bool) -> None:
        super().__init__()
        self._lines: deque[Line] = deque(maxlen=_MOST_LINES)
        self._aloud, self._taken = aloud, -math.inf
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s distrare: %(message)s"))
        log.addHandler(self)
        log.setLevel(logging.INFO)
        log.propagate = False

    def emit(self, record: logging.LogRecord) -> None:
        if self._aloud and time.monotonic() > self._taken + _FOLLOWED_SECONDS:
            print(printable(self.format(record)), file=sys.stderr, flush=True)
        else:
            self._lines.append((record.levelno, printable(record.getMessage())))

    def take(self) -> tuple[Line, ...]:
        with self.lock:  # type: ignore[union-attr]
            lines, self._taken = tuple(self._lines), time.monotonic()
            self._lines.clear()
        return lines


def relay(lines: tuple[Line, ...]) -> None:
    for level, message in lines:
        log.log(level, "%s", message)


class Metrics:
    """Ray adds the prefix ``ray_`` to their names."""

    def __init__(self, run: str) -> None:
        self._tags = {"run": run}
        self._gauges = [
            metrics.Gauge(f"distrare_{name}", description, ("run",))
            for name, description in {
                "evaluations": "Evaluations of the score so far.",
                "workers": "Workers at work.",
                "relative_error": "The answer's present relative standard error.",
            }.items()
        ]

    def publish(self, evaluations: int, workers: int, error: float | None) -> None:
        for gauge, value in zip(self._gauges, (evaluations, workers, error), strict=True):
            if value is not None and math.isfinite(value):
                gauge.set(float(value), self._tags)
