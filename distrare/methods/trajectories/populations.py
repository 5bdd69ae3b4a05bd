"""Independent populations of paths on a fixed course.

A block runs whole batches of them where that is quick. Otherwise the coordinator runs a batch, a
leg a round, with its paths spread over many blocks.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from distrare import tuning
from distrare.algorithms.splitting import split
from distrare.algorithms.trajectories import Course, Ensemble, FixedLegs
from distrare.arrays import Floats, Integers, total
from distrare.diagnostics.paths import uneven_paths
from distrare.methods.estimation.estimator import TailSource
from distrare.methods.estimation.questions import Question
from distrare.methods.protocol import Block, lengthening
from distrare.methods.rounds import Rounds, Summing
from distrare.methods.trajectories.running import Runner
from distrare.model.context import Context
from distrare.model.legs import Dynamics
from distrare.model.rewards import Earned
from distrare.stats.moments import Moments, Terms
from distrare.stats.tails import Curve, Tally

_WIDEST_BATCH = 32
_SPREAD_PATHS = 2**21


@dataclass(frozen=True)
class Summary:
    """What is kept of an `Ensemble`. `logs` has a column for each level that the course shows."""

    logs: Floats
    times: Floats
    lost: Floats
    picks: list[Floats]
    earned: Earned | None

    @classmethod
    def of(cls, ensemble: Ensemble, course: Course) -> "Summary":
        logs = np.full((len(ensemble.seeds), len(course.shown)), -np.inf)
        known = ensemble.logs[:, : len(course.shown) - len(course.thresholds)]
        logs[:, : known.shape[1]] = known
        if ensemble.tails is not None:
            logs[:, -len(course.thresholds) :] = ensemble.tails
        picks = ensemble.picks()[: tuning.TRACED_PATHS]
        return cls(logs, ensemble.times, ensemble.lost, picks, ensemble.earned)


@dataclass
class Populations(Rounds):
    """Those run so far, in so many `steps`, and the `batch` that is under way.

    If they are `timed`, `lengths` are of the time in a cycle, and `ratios` of the tails to that.
    `lost` adds up their ensembles', and `picks` are trails to the event. The `sums` are of what
    they have earned, with weights in a `unit`.
    """

    course: Course
    timed: bool
    tally: Tally
    lengths: Tally
    ratios: Moments | None = None
    lost: Floats = field(default_factory=lambda: np.full(3, -np.inf))
    picks: list[Floats] = field(default_factory=list)
    steps: int = 0
    batch: Ensemble | None = None
    unit: float = 1.0

    @classmethod
    def on(cls, course: Course, timed: bool) -> "Populations":
        return cls(course, timed, Tally.empty(len(course.shown)), Tally.empty(1))

    @property
    def count(self) -> int:
        return self.tally.count

    def curve(self) -> Curve:
        curve = Curve.of(self.course.shown, self.tally)
        if not (self.course.steady and self.ratios):
            return curve
        logs, covariance = self.ratios.estimates(True)
        freedom = np.minimum(curve.degrees_of_freedom, self.lengths.degrees_of_freedom)
        return Curve(curve.level, logs, np.sqrt(np.diag(covariance)), freedom)

    def variance(self, place: int) -> float:
        """Of one population's estimate at a level, or of its cycle's length if that is more."""
        lengths = self.lengths.relative_variance[0] if self.timed else 0.0
        return float(max(self.tally.relative_variance[place], lengths))

    def add(self, summary: Summary, runner: Runner) -> None:
        def parts(rows: Floats) -> Floats:
            """A simulator's are added one by one, since its batches follow its speed."""
            return rows[None] if runner.cheap else rows[:, None]

        self.tally = sum(map(Tally.of, parts(summary.logs)), self.tally)
        self.lost = np.logaddexp.reduce([self.lost, *summary.lost])
        self.picks = [*self.picks, *summary.picks][: tuning.TRACED_PATHS]
        if self.sums and summary.earned:
            rows = summary.earned.sums / self.unit
            self.sums = sum(map(self.sums.of_sums, parts(rows)), self.sums)
        if self.timed:
            tails = summary.logs[:, -len(self.course.thresholds) :]
            shift = float(tails.max(initial=-1e300))
            terms = Terms(np.exp(tails - shift).T, summary.times[None], shift)
            self.ratios = total([self.ratios, Moments.of(terms)])
            self.lengths += Tally.of(np.log(np.maximum(summary.times[:, None], 1e-300)))


@dataclass(frozen=True, kw_only=True)
class Ensembles(TailSource[Populations]):
    runner: Runner
    paused: Callable[[], bool] = bool
    patience: float = tuning.POPULATION_PATIENCE

    stage = "populations"

    def draw(self, count: int, summing: Summing | None) -> Iterator[None]:
        state, course, engine = self.state, self.state.course, self.engine
        seeds = engine.rng().integers(2**62) + state.count + np.arange(count)
        width = min(self.runner.whole(course.steps, max(course.sizes)), _WIDEST_BATCH)
        spent = engine.steps - state.steps
        for _ in self._whole(seeds, width) if width else self._spread(seeds):
            state.steps = engine.steps - spent
            yield

    def is_paused(self) -> bool:
        return self.paused()

    def curve(self) -> Curve:
        return self.state.curve()

    def soundness(self, question: Question) -> tuple[bool, bool]:
        count, place = self.state.count, question.place(curve := self.curve())
        even = not uneven_paths(count, self.state.variance(place))
        steady = curve.degrees_of_freedom[place] >= min(tuning.SETTLED_POPULATIONS, count / 3)
        return steady and even, even

    def _whole(self, seeds: Integers, width: int) -> Iterator[None]:
        def blocks(start: int = 0) -> Iterator[Block]:
            for order, size in lengthening(len(seeds), width, state.blocks, runner.cheap):
                yield Block((order,), partial(task, seeds[start : (start := start + size)]))

        state, runner = self.state, self.runner
        task = partial(_batches, runner, state.course, width)
        for summaries in runner.scope(self.engine).map(blocks()):
            state.blocks += 1
            for summary in summaries:
                state.add(summary, runner)
            yield

    def _spread(self, seeds: Integers) -> Iterator[None]:
        state, course = self.state, self.state.course
        most = min(math.ceil(_SPREAD_PATHS / max(course.sizes)), _WIDEST_BATCH)
        if not (state.batch or len(seeds)):
            return
        batch = state.batch = state.batch or Ensemble.of(seeds[:most])
        if self.engine.budget.affords(len(batch.seeds) * sum(course.sizes[batch.passed :])):
            run = partial(self.runner.spread, self.engine.scope(state.count))
            for _ in split(FixedLegs(batch, course, run)):
                yield
            state.add(Summary.of(batch, course), self.runner)
        state.batch = None
        yield


def _batches(
    runner: Runner,
    course: Course,
    width: int,
    seeds: Integers,
    dynamics: Dynamics,
    context: Context,
) -> list[Summary]:
    summaries = []
    for start in range(0, len(seeds), width):
        ensemble = Ensemble.of(seeds[start : start + width])
        for _ in split(FixedLegs(ensemble, course, partial(runner.here, dynamics, context))):
            pass
        summaries.append(Summary.of(ensemble, course))
    return summaries
