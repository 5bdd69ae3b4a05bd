"""What has been learnt about a system of parts."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from distrare import tuning
from distrare.algorithms.splitting import event_points
from distrare.arrays import Floats, quiet_log
from distrare.families.points import Points
from distrare.inputs.cut_sets import CutSets
from distrare.methods.estimation.importance import SamplingState
from distrare.methods.estimation.monte_carlo import MonteCarloState
from distrare.methods.estimation.splitting_run import SplittingRun
from distrare.methods.estimation.splitting_state import SplittingState
from distrare.methods.estimation.start_search import StartSearch

Learning = Literal["surveying", "repairing", "checking", "measuring", "choosing"]


@dataclass
class SystemState:
    """The `known` cut sets are from so many `rounds`, at the starts that a `search` found.

    The last round added the share `gain` to their probability. The event with one of them has the
    probability ``exp(log_known)``. Splitting's `runs` are on the rest alone while it is `checking`
    that this is negligible, and on the whole event from `measuring` on.

    So much `room` was left of the budget at the choice. A run has had `attempts` on smaller ones.
    The share `common` of plain draws failed. The score breaks at the normals `failure`.
    """

    phase: Learning | Literal["plain", "sampling", "splitting", "unsuited"] = "surveying"
    search: StartSearch | None = None
    known: CutSets = field(default_factory=CutSets)
    rounds: int = 0
    gain: float = math.inf
    log_known: float = -math.inf
    runs: SplittingState = field(default_factory=SplittingState)
    importance: SamplingState | None = None
    plain: MonteCarloState = field(default_factory=MonteCarloState)
    room: float = math.inf
    attempts: int = 0
    tried_singles: bool = False
    unmeasured: bool = False  # too few draws of the known sets were in the event
    common: float = 0.0
    always: bool = False
    failure: Floats | None = None
    reason: str = "the budget ran out before methods could be compared"

    @property
    def has_arrived(self) -> bool:
        return bool(self.runs.cooling and self.runs.pilot.reached)

    @property
    def is_whole(self) -> bool:
        """Whether splitting has measured the whole event."""
        return bool(self.runs.cooling and self.has_arrived and not self.runs.cooling.excludes)

    @property
    def has_rest(self) -> bool:
        """Whether the rest was measured, or could not be met."""
        own = self.runs.tempering
        return self.has_arrived or bool(own and own.search.is_done and not own.search.hits)

    @property
    def is_thorough(self) -> bool:
        return self.tried_singles and self.has_rest and not self.unmeasured

    def is_outgrown(self, remaining: float) -> bool:
        """Whether a budget cut the study short, and far more is left of it now."""
        chosen = self.phase in ("choosing", "sampling", "splitting")
        return chosen and self.room * tuning.OUTGROWN < remaining and not self.is_thorough

    @property
    def latest(self) -> SplittingRun:
        return [run for run in self.runs.runs if run.reached][-1]

    def rest(self, run: SplittingRun) -> tuple[Points, float]:
        """A run's states that hold no known cut set, and their share of its states."""
        points, cooling = event_points(run), self.runs.cooling
        assert cooling is not None
        outside = self.known.held(points.z, cooling.parts) == 0
        return points[outside], float(outside.mean())

    @property
    def log_rest(self) -> float:
        if not self.has_arrived:
            return -math.inf
        return float(self.runs.log_probability + quiet_log(self.rest(self.latest)[1]))

    @property
    def log_probability(self) -> float:
        return float(np.logaddexp(self.log_known, self.log_rest))
