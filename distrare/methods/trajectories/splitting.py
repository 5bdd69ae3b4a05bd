"""Probabilities and quantiles of paths: a pilot, and then independent populations on its levels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms.splitting import Lineage
from distrare.algorithms.trajectories import Course, allotted
from distrare.arrays import Floats
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.diagnostics.paths import coarse_durations, lost_paths, off_balance, uneven_paths
from distrare.methods.estimation.estimator import Finder
from distrare.methods.estimation.questions import Findings, Row
from distrare.methods.protocol import Block, Engine
from distrare.methods.settings import Splitting
from distrare.methods.trajectories.pilot import Pilot, PilotState
from distrare.methods.trajectories.populations import Ensembles, Populations, Summary
from distrare.methods.trajectories.running import Runner
from distrare.model.advancing import unrepeatable
from distrare.model.context import Context
from distrare.model.legs import PATH, Dynamics, Leg, retraced, witness_of
from distrare.model.process import Process
from distrare.results.paths import mean_time, paths_table
from distrare.stats.tails import Curve

_LEAST_COUNT = 4  # populations for an error; until then the pilot gives the estimate
_CLONE_STEPS = 2  # what it costs to start a path


@dataclass
class PathState:
    """`paths` are the traces of some that reached the event."""

    runner: Runner | None = None
    pilot: PilotState = field(default_factory=PilotState)
    populations: Populations | None = None
    enlargements: int = 0
    paths: list[Floats] | None = None
    history: list[Row] = field(default_factory=list)

    @property
    def sample(self) -> Populations | None:
        """The populations, once they give the estimate."""
        own = self.populations
        return own if own and own.count >= _LEAST_COUNT else None


@dataclass(frozen=True)
class PathSplitting(Finder[PathState]):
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

    def learn(self, state: PathState, engine: Engine) -> Iterator[None]:
        yield from self.pilot(state, engine)
        if state.pilot.reached and state.runner:
            state.populations = self._populations(state, engine)
            if self._is_due_a_trace(state, engine):
                self._trace(state, state.populations, state.runner, engine)
                yield

    def source(self, state: PathState, engine: Engine) -> Ensembles | None:
        if not (state.populations and state.runner):
            return None
        error = engine.goal.rel_error or 0.01
        wanted = tuning.RELATED_CLONES * tuning.PATH_VARIANCE[0] / error**2
        return Ensembles(
            state=state.populations,
            engine=engine.scope(2, state.enlargements),
            first=int(np.clip(wanted, tuning.FEWEST_POPULATIONS, tuning.FIRST_POPULATIONS)),
            cost=state.populations.course.cost,
            history=state.history,
            runner=state.runner,
            paused=lambda: self._is_due_a_trace(state, engine) or self._is_too_small(state, engine),
        )

    def revise(self, state: PathState, engine: Engine) -> bool:
        if self._is_due_a_trace(state, engine):
            return True
        if not ((own := state.populations) and self._is_too_small(state, engine)):
            return False
        state.populations = Populations.on(own.course.scaled(tuning.RETRY_GROWTH), own.timed)
        state.enlargements += 1
        return True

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
        return tuning.RELATED_CLONES * float(np.sqrt(state.pilot.spreads * costs).sum()) ** 2

    def _populations(self, state: PathState, engine: Engine) -> Populations:
        """As large as keeps them even, unless a rough goal or a budget would leave too few."""
        if (own := state.populations) and (own.count or own.batch or state.enlargements):
            return own
        pilot, (least, most) = state.pilot, tuning.PATH_VARIANCE
        paces, pools = np.transpose([(r.pace, r.log_pool) for r in pilot.records])
        costs = np.ones_like(paces) if engine.goal.max_evaluations else paces + _CLONE_STEPS
        sizes = allotted(pilot.spreads, costs, pools, least)
        if self.process:  # wide draws show only the tails, and must not stand in for the rest
            sizes = np.maximum(sizes, np.minimum(_for_plain_passes(pilot), tuning.MOST_FOR_PLAIN))
        error = engine.goal.rel_error or 0
        rough = tuning.FEWEST_POPULATIONS * error**2 / tuning.RELATED_CLONES
        room = engine.budget.remaining / tuning.FIRST_POPULATIONS / max(sizes.sum(), 1)
        share = max(min(least / np.clip(rough, least, most / 3), room), least / most)
        if self.settings.population:
            sizes, share = np.full(len(sizes), self.settings.population), 1
        course = Course(pilot.course.legs, sizes.tolist(), pilot.course.thresholds).scaled(share)
        return Populations.on(course, self.steady or self._has_mean_time(pilot))

    def _is_too_small(self, state: PathState, engine: Engine) -> bool:
        """Whether populations vary so much that larger ones should take their place."""
        if not (own := state.sample) or own.count < max(own.planned, tuning.FEWEST_POPULATIONS):
            return False
        larger = tuning.RETRY_GROWTH * own.course.cost
        room = engine.budget.affords(larger * max(tuning.FIRST_POPULATIONS, own.count))
        room &= state.enlargements < tuning.MOST_ENLARGEMENTS and not self.settings.population
        return room and own.variance(self.question.place(own.curve())) > tuning.UNEVEN_PATHS

    def _is_due_a_trace(self, state: PathState, engine: Engine) -> bool:
        """Once, at the end of the first round."""
        if not (own := state.populations) or state.paths is not None or own.batch:
            return False
        drawing = own.count < max(own.planned, 1) and engine.budget.affords(own.course.cost)
        return self.question.ceiling is not None and not drawing

    def _trace(self, state: PathState, own: Populations, runner: Runner, engine: Engine) -> None:
        """Replay some paths for the result."""
        legs = [leg for leg in own.course.legs if leg.thresholds is None]
        most = max(tuning.TRACED_STEPS / sum(leg.pace for leg in legs), 2)
        picks = (own.picks or self._first(state.pilot).picks)[: int(most)]
        blocks = (Block((i,), partial(_traced, legs, trail)) for i, trail in enumerate(picks))
        paths = [*runner.scope(engine, 3).map(blocks)]
        # A process with draws of its own is split correctly, though it has no paths to show.
        if not self.process and any(rows is None for rows in paths):
            raise unrepeatable()
        state.paths = [rows for rows in paths if rows is not None]

    def _has_mean_time(self, pilot: PilotState) -> bool:
        cycles = self.process and self.within == math.inf and self._first(pilot).times[0] < math.inf
        return bool(cycles and not self.steady and self.question.ceiling is not None)

    @staticmethod
    def _first(pilot: PilotState) -> Summary:
        assert pilot.ensemble is not None
        return Summary.of(pilot.ensemble, pilot.course)

    def _curve(self, state: PathState) -> Curve:
        if state.sample:
            return state.sample.curve()
        pilot, first = state.pilot, self._first(state.pilot)
        logs = first.logs[0] - self.steady * math.log(first.times[0] or 1)
        variance = (pilot.spreads / [record.size for record in pilot.records]).sum()
        errors = np.where(logs > -np.inf, math.sqrt(tuning.RELATED_CLONES * variance), np.inf)
        return Curve(pilot.course.shown, logs, errors, np.full(len(logs), float(_LEAST_COUNT)))

    def findings(self, state: PathState) -> Findings:
        pilot, own, process = state.pilot, state.sample, self.process
        found = Findings("splitting", state.history, obstacle=pilot.obstacle, details=self.details)
        found.fields = {"_within": self.within} if self.within < math.inf else {}
        if process and process._has_own_durations:
            found.diagnostics = coarse_durations(process._first_stay(), self.within, state.paths)
        if not pilot.reached:
            if not self.steady:  # the levels on the way, or the scouts that missed, give a bound
                found.curve = Lineage(levels=pilot.levels).curve()
                plain = int(pilot.misses * (1 - tuning.WIDE_STEPS * bool(process)))
                found.binomial = [0, plain] if plain and pilot.obstacle else None
            return found
        curve = found.curve = self._curve(state)
        found.reached = bool(curve.log_probability[self.question.place(curve)] > -np.inf)
        found.diagnostics += self._doubts(state, curve)
        if state.paths:
            found.fields["paths"] = paths_table(state.paths)
        if process and own and own.ratios and found.reached and not self.steady:
            [ratio], [[variance]] = own.ratios.estimates(True)
            found.fields |= mean_time(-ratio, math.sqrt(variance), process._first_stay())
        return found

    def _doubts(self, state: PathState, curve: Curve) -> list[Diagnostic]:
        pilot, own = state.pilot, state.sample
        first, place = self._first(pilot), self.question.place(curve)
        found = uneven_paths(own.count, own.variance(place)) if own else []
        if not (process := self.process):
            return found
        lost = own.lost - math.log(own.count) if own else first.lost[0]
        error = self.question.error(curve)
        found += lost_paths(lost, pilot.log_probability, first.logs[0, 0], error)
        if process._has_uniform_input and (_for_plain_passes(pilot) > tuning.MOST_FOR_PLAIN).any():
            found.append(diagnostic("narrow-choice"))
        solved = process._solved_tails(curve.level, self.target.sign) if self.steady else None
        return found + off_balance(solved, curve, place, self.target.sign)


def _for_plain_passes(pilot: PilotState) -> Floats:
    """The paths that each leg needs, so that a round has some pass it without a wide draw."""
    fractions = [level.fraction for level in pilot.levels]
    fractions += [1.0] * (len(pilot.records) - len(fractions))
    return np.asarray(tuning.PLAIN_PASSES / np.maximum(fractions, 1e-300))


def _traced(legs: list[Leg], trail: Floats, dynamics: Dynamics, context: Context) -> Floats | None:
    rows, score = retraced(legs, trail, dynamics, context)
    if score < legs[-1].level:
        return None
    context.usage.see(witness_of(legs, trail, score), PATH)
    return rows
