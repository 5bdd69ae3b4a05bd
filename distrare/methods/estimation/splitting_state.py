"""What splitting and the second route have found so far, which every finder builds on."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms.modes import Mode, representative
from distrare.algorithms.splitting import event_points
from distrare.arrays import Floats
from distrare.families.points import Points
from distrare.methods.estimation.monte_carlo import MonteCarloState
from distrare.methods.estimation.questions import Row
from distrare.methods.estimation.replication import Replication
from distrare.methods.estimation.splitting_run import SplittingRun
from distrare.methods.estimation.start_search import StartSearch
from distrare.methods.estimation.widening import Widening
from distrare.model.tempered import LOG_REST, Cooling
from distrare.stats.tails import Curve


@dataclass
class Tempering:
    """Once the `search` has found a start, the runs are on its `cooling`, and the `own` are aside.

    For a quantile, the event is a score above a `plateau`, which is given with its tail. That has
    been `raised` so many times. The share `rest` of the event holds no known cut set.
    """

    search: StartSearch
    cooling: Cooling | None = None
    own: list[SplittingRun] = field(default_factory=list)
    plateau: tuple[float, float] | None = None
    raised: int = 0
    rest: float = 1.0
    ended: bool = False


@dataclass
class SplittingState:
    """The first of the `runs` is the pilot. With one level, `plain` sampling is all there is.

    `tempering` is there once the inputs' own levels have been tried. `system` is the state of the
    finder that goes first for a system of parts.
    """

    runs: list[SplittingRun] = field(default_factory=list)
    restarts: int = 0
    spent_budget: int | None = None  # the budget whose remainder has gone to a last run
    widening: Widening = field(default_factory=Widening)
    hints: Points | None = None  # samples from the event that an audit or wide draws have found
    populations: Replication | None = None
    plain: MonteCarloState | None = None
    tempering: Tempering | None = None
    system: Any = None
    history: list[Row] = field(default_factory=list)

    @property
    def pilot(self) -> SplittingRun:
        return self.runs[0]

    @property
    def cooling(self) -> Cooling | None:
        """The levels that the runs are on, unless they are the score's."""
        return self.tempering.cooling if self.tempering else None

    @property
    def on_the_score(self) -> "SplittingState":
        """As it was before it turned to the inputs' own levels, if it has."""
        if not (self.tempering and self.cooling):
            return self
        return replace(self, runs=self.tempering.own, tempering=None, populations=None)

    @property
    def best(self) -> SplittingRun:
        """The largest of the runs that arrived."""
        return max((run for run in self.runs if run.reached), key=lambda run: run.cost)

    @property
    def cost(self) -> float:
        """The squared relative error of a run, times its evaluations."""
        return self.best.variance * self.best.cost

    @property
    def even_size(self) -> float:
        """The population whose relative variance is a half."""
        return 2 * self.cost / self.best.unit_cost

    @property
    def is_rare(self) -> bool:
        levels = self.pilot.levels
        return not self.pilot.reached or len(levels) > 1 or levels[0].fraction <= tuning.COMMON

    @property
    def may_hide(self) -> bool:
        """Whether the pilot's plain draws are too few to meet every part that matters."""
        return not self.pilot.reached or self.pilot.log_probability <= math.log(tuning.COMMON)

    @property
    def found(self) -> bool:
        """Whether either route has samples from the event."""
        return self.pilot.reached or bool(self.widening.modes)

    @property
    def log_probability(self) -> float:
        return float(self.curve().log_probability[-1]) if self.pilot.reached else -math.inf

    @property
    def serves(self) -> bool:
        """Whether the score's levels reach the event, and miss no more than chance would."""
        if not self.pilot.reached:
            return False
        bar = self.log_probability + math.log(tuning.NOTICEABLE)
        return all(mode.log_sure < bar for mode in self.missed(self.best))

    def is_thorough(self, cheap: bool) -> bool:
        return not self.may_hide or self.widening.is_thorough(cheap)

    def missed(self, run: SplittingRun) -> list[Mode]:
        modes = self.widening
        if not (run.reached and modes.modes):
            return modes.modes
        return modes.missed(
            self.points(run).z if self.cooling else run.states, self.log_probability
        )

    def seen(self, run: SplittingRun) -> SplittingRun:
        """A run that has arrived, with its last level and its scores in the score's own terms."""
        if not (cooling := self.cooling):
            return run
        size, scores = run.log_probabilities - LOG_REST, cooling.scores(run.states)
        last = replace(run.levels[-1], threshold=cooling.level, log_probability=float(size[0]))
        return replace(run, levels=[last], log_probabilities=size, scores=scores)

    def points(self, run: SplittingRun) -> Points:
        """Some of its survivors, as standard normals."""
        points = event_points(self.seen(run))
        if not self.cooling:
            return points
        return replace(points, z=self.cooling.normals(points.z, rng=np.random.default_rng(0)))

    def pool(self) -> Points:
        """Both routes' samples, to fit a proposal to."""
        points = self.points(self.pilot) if self.pilot.reached else None
        pool = self.widening.pooled(
            points, (self.seen(self.pilot) if points else self.pilot).log_probability
        )
        return (pool + self.hints if self.hints else pool).lightened()

    def check(self, run: SplittingRun) -> Points:
        """A run's samples, with those of the modes that it misses, to check a proposal at."""
        points = self.points(run) if run.reached else None
        return representative(points, self.log_probability, self.missed(run))

    def curve(self, thresholds: Floats | None = None) -> Curve:
        runs = [self.seen(run) for run in self.runs if run.reached]
        return Curve.pooled([run.curve(thresholds) for run in runs], [run.cost for run in runs])

    def add_run(self, cost: float) -> None:
        """Start another run on the pilot's levels that takes about `cost` evaluations."""
        size = int(min(cost / self.pilot.unit_cost, tuning.MOST_POPULATION))
        if size >= tuning.LEAST_POPULATION and self.runs[-1].reached:
            self.runs.append(SplittingRun(size, [level.threshold for level in self.pilot.levels]))
