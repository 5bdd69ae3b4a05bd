"""Probabilities and quantiles of paths: a pilot, and then independent populations on its levels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms.splitting import split
from distrare.algorithms.trajectories import Course, Ensemble, FixedLegs, allotted
from distrare.arrays import Floats, Integers
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.diagnostics.paths import lost_paths, off_balance, uneven_paths
from distrare.methods.estimation.estimator import Estimator
from distrare.methods.estimation.questions import Findings, Row
from distrare.methods.protocol import Block, Engine, lengthening
from distrare.methods.settings import Splitting
from distrare.methods.trajectories.pilot import Pilot, PilotState
from distrare.methods.trajectories.running import Runner
from distrare.model.advancing import unrepeatable
from distrare.model.context import Context
from distrare.model.legs import PATH, Dynamics, Leg, retraced, witness_of
from distrare.model.process import Process
from distrare.results.paths import mean_time, paths_table
from distrare.stats.moments import Moments, Terms, joined
from distrare.stats.tails import Curve, Tally

_WIDEST_BATCH = 32
_FEWEST_POPULATIONS = 4  # for an error; until then the pilot gives the estimate
_SPREAD_PATHS = 2**21
_CLONE_STEPS = 2  # what it costs to start a path


@dataclass(frozen=True)
class Summary:
    """What is kept of an `Ensemble`. `logs` has the levels below the thresholds, and then those."""

    logs: Floats
    times: Floats
    lost: Floats
    picks: list[Floats]

    @classmethod
    def of(cls, ensemble: Ensemble, course: Course) -> "Summary":
        below = len(course.shown) - len(course.thresholds)
        logs, known = (
            np.full((len(ensemble.seeds), len(course.shown)), -np.inf),
            ensemble.logs[:, :below],
        )
        logs[:, : known.shape[1]] = known
        if ensemble.tails is not None:
            logs[:, below:] = ensemble.tails
        return cls(logs, ensemble.times, ensemble.lost, ensemble.picks()[: tuning.TRACED_PATHS])


@dataclass
class Populations:
    """Those run so far on a course, in so many `steps`, and the `batch` that is under way.

    `ratios` are of the tails to the time in a cycle. `first` numbers the first one's streams.
    """

    course: Course
    tally: Tally
    first: int = 0
    ratios: Moments | None = None
    lost: Floats = field(default_factory=lambda: np.full(3, -np.inf))
    steps: int = 0
    planned: int = 0
    blocks: int = 0
    batch: Ensemble | None = None

    @property
    def count(self) -> int:
        return self.tally.count


@dataclass
class PathState:
    """`picks` are trails to the event, and `paths` their traces."""

    runner: Runner | None = None
    pilot: PilotState = field(default_factory=PilotState)
    populations: Populations | None = None
    enlargements: int = 0
    picks: list[Floats] = field(default_factory=list)
    paths: list[Floats] | None = None
    history: list[Row] = field(default_factory=list)


@dataclass(frozen=True)
class PathSplitting(Estimator[PathState]):
    """`process` is None for a simulator. Paths end `within` a time, or else with their cycle."""

    process: Process | None
    kind: str
    within: float = math.inf
    settings: Splitting = field(default_factory=Splitting)

    def _settings(self) -> dict[str, Any]:
        return self.settings._identity() | self.details

    @property
    def details(self) -> dict[str, Any]:
        return {"kind": self.kind} | ({"within": self.within} if self.within < math.inf else {})

    @property
    def steady(self) -> bool:
        return self.kind != "overflow"

    def start(self) -> PathState:
        return PathState(Runner.of(self.process) if self.process else None)

    def run(self, state: PathState, engine: Engine) -> Iterator[None]:
        yield from self.pilot(state, engine)
        if not (state.pilot.reached and (runner := state.runner)):
            return
        while True:
            own = state.populations = self._populations(state, runner, engine)
            yield from self._trace(state, runner, engine.scope(3))
            more, cost = partial(self._next_round, state, engine), own.course.cost
            for due in engine.budget.rounds(own, more, cost):
                yield from self._round(state, own, due, runner, engine.scope(2, state.enlargements))
                yield from self._trace(state, runner, engine.scope(3))
            if own.batch:  # a smaller budget left it unfinished, or it has been paid for in part
                yield from self._round(state, own, 0, runner, engine.scope(2, state.enlargements))
            if not self._is_too_small(state, engine):
                break
            course, first = own.course.scaled(tuning.RETRY_GROWTH), own.first + own.count
            state.populations = Populations(course, Tally.empty(len(course.shown)), first)
            state.enlargements += 1
            yield
        yield from self._trace(state, runner, engine.scope(3))

    def pilot(self, state: PathState, engine: Engine) -> Iterator[None]:
        if state.runner is None:
            state.runner = Runner.inspected(engine.scope(0))
            yield
        pilot = Pilot(self.target, self.question, self.settings, self.steady, state.runner)
        yield from pilot.run(state.pilot, engine.scope(1), state.history)

    def cost(self, state: PathState, in_steps: bool) -> float:
        """The squared error times the steps or evaluations that it takes; endless if unknown."""
        if not state.pilot.reached:
            return math.inf
        if (own := state.populations) and own.count >= tuning.FEWEST_POPULATIONS:
            return self.error(state) ** 2 * (own.steps if in_steps else own.count * own.course.cost)
        costs = [record.pace if in_steps else 1.0 for record in state.pilot.records]
        return 2 * float(np.sqrt(state.pilot.spreads * costs).sum()) ** 2

    def _populations(self, state: PathState, runner: Runner, engine: Engine) -> Populations:
        """As large as keeps them even, unless the budget would then pay for too few."""
        if (own := state.populations) and (own.count or own.batch or state.enlargements):
            return own
        pilot, (least, most) = state.pilot, tuning.PATH_VARIANCE
        paces, pools = np.transpose([(r.pace, r.log_pool) for r in pilot.records])
        costs = np.ones_like(paces) if engine.goal.max_evaluations else paces + _CLONE_STEPS
        sizes = allotted(pilot.spreads, costs, pools, least)
        if self.process:  # wide draws show only the tails, and must not stand in for the rest
            sizes = np.maximum(sizes, np.minimum(_for_plain_passes(pilot), tuning.MOST_FOR_PLAIN))
        rough = tuning.FEWEST_POPULATIONS * (engine.goal.rel_error or 0) ** 2 / 2
        room = engine.budget.remaining / tuning.FIRST_POPULATIONS / max(sizes.sum(), 1)
        share = max(min(least / min(max(rough, least), most / 3), room), least / most)
        if self.settings.population:
            sizes, share = np.full(len(sizes), self.settings.population), 1
        course = Course(pilot.course.legs, sizes.tolist(), pilot.course.thresholds).scaled(share)
        return Populations(course, Tally.empty(len(course.shown)))

    def _next_round(self, state: PathState, engine: Engine) -> int:
        own, goal = state.populations, engine.goal
        assert own is not None
        if not own.count:
            wanted = 2 * tuning.PATH_VARIANCE[0] / (goal.rel_error or 0.01) ** 2
            return int(np.clip(wanted, tuning.FEWEST_POPULATIONS, tuning.FIRST_POPULATIONS))
        if self._is_too_small(state, engine):
            return 0
        doubts, error = self._uneven(state), self.error(state)
        freedom = own.tally.degrees_of_freedom[self._place(state)]
        settled = not doubts and freedom >= min(tuning.SETTLED_POPULATIONS, own.count / 3)
        patience = tuning.POPULATION_PATIENCE
        return engine.budget.next_round(own.count, error, patience, settled, not doubts)

    def _is_too_small(self, state: PathState, engine: Engine) -> bool:
        """Whether populations vary so much that larger ones should take their place."""
        own = state.populations
        if not own or own.count < own.planned or own.count < tuning.FEWEST_POPULATIONS:
            return False
        larger = tuning.RETRY_GROWTH * own.course.cost
        room = engine.budget.affords(larger * max(tuning.FIRST_POPULATIONS, own.count))
        room &= state.enlargements < tuning.MOST_ENLARGEMENTS and not self.settings.population
        return room and bool(own.tally.relative_variance[self._place(state)] > tuning.UNEVEN_PATHS)

    def _round(
        self, state: PathState, own: Populations, due: int, runner: Runner, engine: Engine
    ) -> Iterator[None]:
        course, base = own.course, int(engine.rng().integers(2**62))
        width = min(runner.whole(course.steps, max(course.sizes)), _WIDEST_BATCH)
        seeds = base + own.first + own.count + np.arange(due)
        if width:
            sizes = [*lengthening(due, width, own.blocks, runner.cheap)]
            parts = np.split(seeds, np.cumsum([size for _, size in sizes])[:-1])
            task = partial(_populations, runner, course, width)
            blocks = (
                Block((i,), partial(task, s)) for (i, _), s in zip(sizes, parts, strict=False)
            )
            steps = engine.steps
            for summaries in runner.scope(engine).map(blocks):
                own.steps, own.blocks, steps = (
                    own.steps + engine.steps - steps,
                    own.blocks + 1,
                    engine.steps,
                )
                for summary in summaries:
                    self._add(state, own, summary, engine)
                yield
            return
        most = min(max(_SPREAD_PATHS // max(course.sizes), 1), _WIDEST_BATCH)
        batch = own.batch = own.batch or Ensemble.of(seeds[:most])
        if not engine.budget.affords(len(batch.seeds) * sum(course.sizes[batch.passed :])):
            own.batch = None
            return
        steps = engine.steps
        for _ in split(FixedLegs(batch, course, partial(runner.spread, engine.scope(own.count)))):
            own.steps, steps = own.steps + engine.steps - steps, engine.steps
            yield
        own.batch = None
        self._add(state, own, Summary.of(batch, course), engine)
        yield

    def _add(self, state: PathState, own: Populations, summary: Summary, engine: Engine) -> None:
        if self.process:
            own.tally += Tally.of(summary.logs)
        else:  # one by one, since a simulator's batches follow its speed
            own.tally = sum((Tally.of(row[None]) for row in summary.logs), own.tally)
        if self.steady or self._has_mean_time:
            own.ratios = joined(own.ratios, _ratios(summary, own.course))
        own.lost = np.logaddexp.reduce([own.lost, *summary.lost])
        state.picks = [*state.picks, *summary.picks][: tuning.TRACED_PATHS]
        if own.count >= own.planned or not engine.budget.affords(own.course.cost):
            found = self._curve(state).rows[self._place(state) - len(own.course.shown)]
            state.history.append(
                Row("populations", engine.evaluations, own.count, *found[:3].tolist())
            )

    def _trace(self, state: PathState, runner: Runner, engine: Engine) -> Iterator[None]:
        """Replay some paths for the result, once, at the end of a round."""
        own, ensemble = state.populations, state.pilot.ensemble
        if state.paths is not None or self.question.ceiling is None or not (own and ensemble):
            return
        due = own.count < max(own.planned, 1) and engine.budget.affords(own.course.cost)
        if due or own.batch:
            return
        legs = [leg for leg in own.course.legs if leg.thresholds is None]
        most = max(tuning.TRACED_STEPS / sum(leg.pace for leg in legs), 2)
        picks = (state.picks or ensemble.picks())[: int(most)]
        blocks = (Block((i,), partial(_traced, legs, trail)) for i, trail in enumerate(picks))
        paths = [*runner.scope(engine).map(blocks)]
        # A process with draws of its own is split correctly, though it has no paths to show.
        if not self.process and any(rows is None for rows in paths):
            raise unrepeatable()
        state.paths = [rows for rows in paths if rows is not None]
        yield

    @property
    def _has_mean_time(self) -> bool:
        cycles = self.process and self.within == math.inf
        return bool(cycles and not self.steady and self.question.ceiling is not None)

    def _place(self, state: PathState) -> int:
        """The column that the answer rests on."""
        assert state.populations is not None
        curve, shown = self._curve(state), len(state.populations.course.shown)
        if self.question.ceiling is not None:
            return shown - 1
        fallen = int((curve.log_probability <= self.question.aim(0.0)).sum())
        return max(shown - 1 - fallen, 0)

    def _curve(self, state: PathState) -> Curve:
        course, own = state.pilot.course, state.populations
        thresholds = course.thresholds
        if not (own and own.count >= _FEWEST_POPULATIONS):
            summary = Summary.of(state.pilot.ensemble, course)  # type: ignore[arg-type]
            sizes = [record.size for record in state.pilot.records]
            error = math.sqrt(2 * (state.pilot.spreads / sizes).sum())
            logs = summary.logs[0] - self.steady * math.log(summary.times[0] or 1)
            errors = np.where(logs > -np.inf, error, np.inf)
            return Curve(course.shown, logs, errors, np.full(len(logs), _FEWEST_POPULATIONS + 0.0))
        curve = Curve.of(course.shown, own.tally)
        if self.steady and own.ratios:
            logs, covariance = own.ratios.estimates(True)
            return Curve(thresholds, logs, np.sqrt(np.diag(covariance)), curve.degrees_of_freedom)
        return curve

    def _uneven(self, state: PathState) -> list[Diagnostic]:
        own = state.populations
        if not (own and own.count >= _FEWEST_POPULATIONS):
            return []
        return uneven_paths(own.tally, self._place(state))

    def findings(self, state: PathState) -> Findings:
        pilot, own = state.pilot, state.populations
        found = Findings("splitting", state.history, obstacle=pilot.obstacle, details=self.details)
        if self.within < math.inf:
            found.fields["_within"] = self.within
        if not (pilot.reached and pilot.ensemble):
            rows = [
                (x.threshold, x.log_probability, x.variance**0.5, x.degrees_of_freedom)
                for x in pilot.levels
            ]
            found.curve = Curve.from_rows([] if self.steady else rows)
            if pilot.misses and pilot.obstacle and not self.steady:
                found.binomial = [
                    0,
                    int(pilot.misses * (1 - tuning.WIDE_STEPS * bool(self.process))),
                ]
            return found
        found.curve, found.diagnostics = self._curve(state), self._uneven(state)
        found.reached = bool(
            found.curve.log_probability[-1] > -np.inf or self.question.ceiling is None
        )
        error, lost = self.question.error(found.curve), pilot.ensemble.lost[0]
        if own and own.count >= _FEWEST_POPULATIONS:
            lost = own.lost - math.log(own.count)
            if self._has_mean_time and self.process and own.ratios and found.reached:
                [ratio], [[variance]] = own.ratios.estimates(True)
                found.fields |= mean_time(-ratio, variance**0.5, self.process._first_stay())
        inside = np.append(pilot.ensemble.tails, 0)[0]  # type: ignore[arg-type]
        found.diagnostics += lost_paths(lost, pilot.log_probability, inside, error)
        slivers = self.process and self.process._has_uniform_input
        if slivers and (_for_plain_passes(pilot) > tuning.MOST_FOR_PLAIN).any():
            found.diagnostics.append(diagnostic("narrow-choice"))
        if self.steady and self.process and found.reached:
            place = int((found.curve.log_probability > self.question.aim(-np.inf)).sum()) - 1
            solved = self.process._solved_tails(found.curve.level, self.target.sign)
            found.diagnostics += off_balance(solved, found.curve, max(place, 0), self.target.sign)
        if state.paths:
            found.fields["paths"] = paths_table(state.paths)
        return found


def _for_plain_passes(pilot: PilotState) -> Floats:
    """The paths that each leg needs, so that a round has some pass it without a wide draw."""
    fractions = [level.fraction for level in pilot.levels]
    fractions += [1.0] * (len(pilot.records) - len(fractions))
    return np.asarray(tuning.PLAIN_PASSES / np.maximum(fractions, 1e-300))


def _ratios(summary: Summary, course: Course) -> Moments:
    tails = summary.logs[:, -len(course.thresholds) :]
    shift = float(tails.max(initial=-1e300))
    return Moments.of(Terms(np.exp(tails - shift).T, summary.times[None], shift))


def _populations(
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


def _traced(legs: list[Leg], trail: Floats, dynamics: Dynamics, context: Context) -> Floats | None:
    rows, score = retraced(legs, trail, dynamics, context)
    if score < legs[-1].level:
        return None
    context.usage.see(witness_of(legs, trail, score), PATH)
    return rows
