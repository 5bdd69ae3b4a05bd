"""Learning a change of measure for a process, by multilevel cross-entropy on its cycles."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import cast

import numpy as np

from distrare import tuning
from distrare.algorithms.cross_entropy import Multilevel, multilevel
from distrare.algorithms.regenerative import Passage, passage
from distrare.arrays import Floats
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.methods.estimation.questions import Row
from distrare.methods.protocol import Engine
from distrare.model.paths import MOST_STEPS

_BLOCK_STEPS = 2**17


@dataclass
class Tilting(Multilevel):
    """The parameters are a tilt. `steps` is a cycle's mean length, and `scores` those seen last."""

    lowest: float = math.inf
    log_probability: float = 0.0
    steps: float = 1.0
    size: int = tuning.FIRST_CYCLES
    stalled: bool = False
    scores: Floats = field(default_factory=lambda: np.empty(0))
    history: list[Row] = field(default_factory=list)

    @property
    def block_size(self) -> int:
        return int(min(max(_BLOCK_STEPS / self.steps, 16), 8192))

    def obstacle(self, sign: float) -> Diagnostic | None:
        return diagnostic("no-change-of-measure", level=sign * self.level) if self.stalled else None

    def run(
        self, engine: Engine, goal: float, log_floor: float = -math.inf, most: float = math.inf
    ) -> Iterator[None]:
        """Until the level `goal`, a passage as rare as the floor, or the `most` iterations."""
        size = 0

        def draw(tilt: Floats | None) -> Passage | None:
            nonlocal size
            size = engine.budget.affordable(self.size, share=tuning.TILT_SHARE)
            ended = self.stalled or self.log_probability <= log_floor or self.iterations >= most
            if ended or size < tuning.ELITE_CYCLES:
                return None
            # A tilt may give the process an upward drift, so cycles need somewhere to stop.
            ceiling = 3 * self.level - 2 * self.lowest if self.level > self.lowest else math.inf
            task = partial(passage, size, tilt, self.level, min(goal, ceiling), goal)
            return cast(Passage, engine.one(task, self.iterations))

        target = goal if goal < math.inf else None
        for found, level in multilevel(self, draw, lambda s: s.level, lambda s, _: s.tilt, target):
            self.steps, self.lowest = max(self.steps, found.steps), min(self.lowest, found.lowest)
            room, failed = max(MOST_STEPS / 4 / self.steps, tuning.FIRST_CYCLES), found.failed
            largest = int(min(room, tuning.MOST_CYCLES))
            spent = self.size >= largest if failed else self.iterations >= tuning.MOST_TILTS
            self.stalled = spent and not self.arrivals
            wanted = self.size * (tuning.RETRY_GROWTH if failed else 1)
            self.size = min(max(wanted, tuning.USUAL_CYCLES), largest)
            if not failed:
                self.scores, self.log_probability = found.scores, found.log_probability
                estimate = (level, found.log_probability, found.relative_error)
                self.history.append(Row("levels", engine.evaluations, size, *estimate))
            yield
