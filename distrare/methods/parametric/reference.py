"""Learning the distribution that a measure's samples are drawn from."""

import contextlib
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms import means
from distrare.algorithms.cooling import known_draws
from distrare.algorithms.importance import Mixtures, Validation
from distrare.algorithms.regenerative import CycleSample
from distrare.algorithms.splitting import Schedule
from distrare.arrays import Floats, Point, total
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.families.cut_sets import InNormals
from distrare.families.mixture import Mixture
from distrare.methods.estimation.auto import Automatic
from distrare.methods.estimation.choice import AutoState
from distrare.methods.estimation.mean_search import MeanSearch, MeanState
from distrare.methods.estimation.means import Mean
from distrare.methods.estimation.questions import AtLevel
from distrare.methods.estimation.replication import Replication
from distrare.methods.estimation.splitting import SplittingEstimator
from distrare.methods.estimation.splitting_state import SplittingState
from distrare.methods.estimation.system_state import SystemState
from distrare.methods.estimation.systems import Systems, with_systems
from distrare.methods.estimation.tilting import Tilting
from distrare.methods.protocol import Engine, spread
from distrare.methods.trajectories.means import PathMean, PathMeanState
from distrare.methods.trajectories.running import Runner
from distrare.model.averaged import Averaged, Sizes, Varied
from distrare.model.context import Context
from distrare.model.paths import Overlong, Switch
from distrare.model.process import Cycles, Process
from distrare.model.rewards import Reward
from distrare.model.stepping import Steps
from distrare.model.systems import Measures
from distrare.model.target import Target, of_paths
from distrare.model.tempered import Cooling
from distrare.stats.moments import Moments
from distrare.stats.ratios import Ratios


@dataclass(frozen=True)
class Reference:
    """The inputs' own law, a `proposal` of a `family`, a `schedule` of splitting, or a `tilt`.

    A unit is what is independent: a sample, a population, a cycle, or two cycles for a steady-state
    tail. Drawing one takes `cost` evaluations, and scoring it again takes `rescoring`. A `rough`
    proposal was not validated, and only shows the way. With an `obstacle` there is none.
    `effort` is the most evaluations to spend when no budget is given and the error does not fall.
    With `complement`, the samples are of the event's complement, which is the rare side.

    The `caveats` are those of its search, which left so much `room` in the budget. A proposal's
    draws must bear out its `validation`. A mean's tilt ends at `summit`, and is for the `rare`
    share of it. A mean's splitting climbs its sizes to a `height`. Splitting is on a `cooling`
    where the score does not lead the way. Its samples are all in the event, so they serve
    `instead` of a proposal only where they need not be scored again.
    """

    block_size: int = 1
    cost: int = 1
    rescoring: int = 1
    slow: bool = False
    proposal: Any = None
    family: str | None = None
    schedule: Schedule | None = None
    tilt: Floats | None = None
    effort: float = 0.0
    rough: bool = False
    obstacle: Diagnostic | None = None
    complement: bool = False
    caveats: tuple[Diagnostic, ...] = ()
    summit: float = math.inf
    rare: float = 1.0
    room: float = math.inf
    validation: Validation | None = None
    height: float | None = None
    cooling: Cooling | None = None
    instead: "Reference | None" = None

    @property
    def nominal(self) -> bool:
        return self.proposal is None and self.schedule is None and self.tilt is None

    @property
    def first(self) -> int:
        """The units of a first round."""
        usual = tuning.FIRST_UNITS.usual(not self.slow)
        return tuning.FIRST_POPULATIONS if self.schedule else usual

    @property
    def enough(self) -> int:
        """The fewest effective units whose error can be believed."""
        usual = tuning.ENOUGH_UNITS.usual(not self.slow)
        return tuning.FEWEST_POPULATIONS if self.schedule else usual

    def climbed(self, target: Target) -> Target:
        """The target whose event the schedule ends in."""
        return target if self.height is None else _sizes(self.height, target)


@dataclass(frozen=True)
class Interest:
    """Below these logarithms, a probability and its complement need only a rough reference.

    Without `near_one`, it does not matter how near to 1 the probability is.
    """

    least: float = -math.inf
    least_complement: float = -math.inf
    near_one: bool = True


@dataclass
class Learning:
    """Until it is `done`, which the budget may not allow, `reference` only has the side.

    The search for where a `mean` comes from has a `gain`, and goes on `until` so many evaluations.
    """

    auto: AutoState = field(default_factory=AutoState)
    tilting: Tilting = field(default_factory=Tilting)
    mean: MeanState = field(default_factory=MeanState)
    paths: PathMeanState = field(default_factory=PathMeanState)
    gain: float | None = None
    until: float | None = None
    reference: Reference = field(default_factory=Reference)
    done: bool = False

    def run(
        self,
        problem: Measures,
        name: str,
        at: Point,
        beside: Point,
        engine: Engine,
        interest: Interest,
    ) -> Iterator[None]:
        """Start on the event, and start again on its complement if that is the rare side."""
        for complement in (False, True):
            if self.done or self.reference.complement != complement:
                continue
            if complement:
                engine = engine.scope(9)
                interest = Interest(interest.least_complement, near_one=False)
            view, event = problem.view(name, at, complement), problem.event(name)
            level = problem.level(name, at, complement)
            own = engine.scope(view=methodcaller("view", name, at, complement))
            if isinstance(view, Cycles) and event:
                yield from self._tilt(view, level, event._kind != "overflow", own, interest)
            elif isinstance(view, Cycles):
                # The length of a cycle comes first, to size the blocks by.
                yield from self.tilting.run(own, math.inf, most=1)
                if self.tilting.iterations:
                    yield from self._path_mean(view, problem, name, beside, own)
            elif event:
                yield from self._proposal(view, level, own, interest)
            else:
                yield from self._mean(problem, name, at, beside, engine)

    def split(
        self, failed: Reference, target: Target, level: float, engine: Engine
    ) -> Iterator[None]:
        """Populations in the place of a proposal, if splitting serves. It is `done` either way."""
        runs, sizes = self.auto.splitting, failed.height is not None
        if failed.height is not None:
            view, level = partial(_sizes, failed.height), failed.height
            target, engine = view(target), engine.scope(view=view)
        splitting = SplittingEstimator(target, AtLevel(level), wary=True, must_draw=True)
        yield from splitting.learn(runs, engine)
        source, found = splitting.source(runs, engine), failed
        if source and isinstance(own := source.state, Replication):
            if runs.cooling or sizes:
                found = _within(target, own.schedule, runs.cooling)
            else:
                found = _populations(target, runs, engine)
            caveats = (*failed.caveats, *splitting.findings(runs).diagnostics)
            found = replace(found, caveats=caveats, height=failed.height)
        self._end(found, engine)

    def _end(self, found: Reference | None, engine: Engine) -> None:
        """With a reference; or with None, to turn to the complement."""
        complement, room = self.reference.complement or not found, engine.budget.remaining
        self.reference = replace(found or Reference(), complement=complement, room=room)
        self.auto, self.tilting, self.done = AutoState(), Tilting(), found is not None
        self.mean, self.paths = MeanState(), PathMeanState()

    def _searching(self, engine: Engine) -> Engine:
        if self.until is None:
            self.until = engine.evaluations + engine.budget.portion(math.inf, tuning.MEAN_SHARE)
        return engine.scope(7, goal=engine.goal.until(self.until))

    def _path_mean(
        self, view: Cycles, problem: Measures, name: str, beside: Point, engine: Engine
    ) -> Iterator[None]:
        """Plain cycles; and tilted ones too if splitting shows that rare ones carry the mean."""
        state, own = self.paths, self._searching(engine).scope(view=_rewarded)
        method = PathMean(of_paths(True), None, view.process, math.inf, True)
        state.runner = state.runner or Runner.of(view.process)
        yield from method.search(state, state.runner, own)
        rare, size = state.rare > tuning.RARE_CYCLES_SHARE, self.tilting.block_size
        found = [diagnostic("no-mean")] * state.endless or [diagnostic("rare-cycles")] * rare
        tilted = None
        if rare and not state.endless and state.summit is not None:
            other = problem.view(name, beside) if problem.exists(name, beside) else view
            summit = state.pilot.levels[state.summit].threshold
            with contextlib.suppress(Overlong):
                tilted = yield from self._tilted(method, summit, other.process, own, engine)
        if not found and method.omission(state, 2 * tuning.RARE_CYCLES_SHARE):
            found = [diagnostic("unexplored")]
        self._end(tilted or replace(_cycles(size, 1), caveats=(*found,)), engine)

    def _tilted(
        self, method: PathMean, summit: float, other: Process, own: Engine, engine: Engine
    ) -> Generator[None, None, Reference | None]:
        """Cycles that are tilted up to the summit, if splitting on its `own` engine agrees."""
        tilting = self.tilting
        yield from tilting.run(engine.scope(6), summit)
        if not tilting.arrivals:
            return None
        goal = replace(own.goal, rel_error=max(engine.goal.wanted, tuning.CHECKED_MEAN))
        yield from method.run(self.paths, own.scope(goal=goal))
        switch = Switch(tilting.parameters, summit, is_mean=True)
        if not self._agrees(method.usable(self.paths), switch, other, engine.scope(5)):
            return None
        cycles = _cycles(tilting.block_size, 2)
        return replace(cycles, tilt=switch.tilt, summit=summit, rare=self.paths.rare)

    def _agrees(self, sums: Ratios | None, switch: Switch, other: Process, engine: Engine) -> bool:
        """Whether a tilt gives splitting's mean. It may have followed one of several ways up."""
        count = engine.budget.allot(tuning.CYCLE_ROUND, True, 2)
        if not (sums and count >= tuning.ENOUGH_CYCLES):
            return False
        task, size = partial(_tilted_mean, switch, other), self.tilting.block_size
        parts = [*engine.map(spread(task, count, size))]
        if not (all(parts) and (moments := total(parts))):
            return False
        [value], [[variance]] = moments.estimates(False)
        error = math.sqrt(variance + sums.errors[0] ** 2)
        precise = error < tuning.CHECK_ERROR * max(abs(value), sums.sizes[0])
        return bool(precise and abs(value - sums.means[0]) < tuning.AGREEMENT * error)

    def _mean(
        self, problem: Measures, name: str, at: Point, beside: Point, engine: Engine
    ) -> Iterator[None]:
        """The inputs' own law, unless rare outcomes carry the variance of a mean or its change."""
        target, state = problem.view(name, at), self.mean
        own = self._searching(engine)
        if state.ceiling is not None or own.budget.affords(tuning.LEAST_MEAN_SEARCH):
            view = partial(_averaged, name, at, beside)
            if self.gain is None and isinstance(view(1.0, problem), Varied):
                task = partial(means.gain, tuning.SURVEY.usual(target.cheap) // 8)
                self.gain = own.scope(0, view=partial(view, 1.0)).one(task, 0)
                yield
            view = partial(view, self.gain or 1.0)
            mean = Mean(view(problem), None, ways=("mixture",))
            yield from mean.learn(state, own.scope(1, view=view))
        found, searched = _nominal(target), MeanSearch(Averaged.over(target)).is_thorough(state)
        if state.proposal and state.kurtosis > tuning.PLAIN_KURTOSIS and not state.endless:
            height = state.height if state.is_compact else None
            found = replace(found, proposal=state.proposal, family="mixture", height=height)
        flat = state.sizes.runs and state.sizes.pilot.obstacle and not state.sizes.found
        short = [diagnostic("unexplored")] * (not (searched or flat))
        self._end(
            replace(found, caveats=(*([diagnostic("no-mean")] * state.endless or short),)), engine
        )

    def _tilt(
        self, view: Cycles, level: float, steady: bool, engine: Engine, interest: Interest
    ) -> Iterator[None]:
        tilting = self.tilting
        yield from tilting.run(engine, level)
        if tilting.arrivals:
            count = min(engine.budget.allot(tuning.PLAIN_CYCLES, True), tilting.block_size)
            share, common = 0.0, tilting.log_probability > math.log(tuning.COMMON)
            if steady and interest.near_one and count and common:
                share = engine.one(partial(_share_of_time, count, level), 8, 0)
            found = replace(_cycles(tilting.block_size, 1 + steady), tilt=tilting.parameters)
            self._end(None if share > tuning.NEARLY_SURE else found, engine)
            yield
        elif tilting.stalled:
            self._end(Reference(obstacle=tilting.obstacle(view.sign)), engine)

    def _proposal(
        self, target: Target, level: float, engine: Engine, interest: Interest
    ) -> Iterator[None]:
        """The source that `estimate` would draw from, with its caveats."""
        automatic, state = Automatic(target, AtLevel(level), must_draw=True), self.auto
        runs, found = state.splitting, _nominal(target)
        if isinstance(systems := with_systems(automatic), Systems) and not runs.runs:
            runs.system = runs.system or SystemState()
            yield from systems.learn_system(runs.system, engine)
            if runs.system.phase == "sampling" and runs.system.is_whole and runs.system.known:
                runs.system.phase = "splitting"  # a gradient's error allows for nothing unseen
                yield from systems.learn_system(runs.system, engine)
            if runs.system.phase != "unsuited":
                self._of_system(systems, runs.system, engine, interest)
                return
        yield from automatic.splitting.pilot(runs, engine.scope(0), hasty=True)
        if automatic.needs_check(runs, engine):
            yield from automatic.splitting.cool(runs, engine.scope(0))
        size = runs.widening.log_total(runs.log_probability)
        if not runs.found:
            if runs.pilot.obstacle:
                self._end(replace(found, obstacle=runs.pilot.obstacle), engine)
            return
        if size > math.log(tuning.COMMON):
            sure = interest.near_one and runs.log_probability > math.log(tuning.NEARLY_SURE)
            self._end(None if sure else found, engine)
            return
        if size > interest.least:
            yield from automatic.learn(state, engine)
        caveats = automatic.caveats(state, (size, engine.goal.wanted))
        if state.phase == "sampling" and (drawn := state.importance):
            proposal = drawn.phases[-1].proposal
            proposal = proposal.astride() if isinstance(proposal, Mixture) else proposal
            found = replace(
                found, proposal=proposal, family=state.family, validation=drawn.validation
            )
        elif state.chosen and (own := runs.on_the_score).pilot.reached:
            # These populations follow the score, so they miss what the inputs' own levels find.
            found = _populations(target, own, engine)
            caveats = automatic.findings(replace(state, splitting=own)).diagnostics
        elif state.chosen and runs.pilot.reached:
            mixture = Mixtures(target.model.noisy).fit(runs.pool())
            checks = mixture.log_ratio(runs.check(runs.best).z)
            validation = Validation(checks, *runs.curve().rows[-1, 1:3])
            instead = _instead(target, runs)
            found = replace(
                found,
                proposal=mixture.astride(),
                family="mixture",
                validation=validation,
                instead=instead,
            )
        else:
            mixture, caveats = Mixtures(target.model.noisy).fit(runs.pool()).astride(), []
            found = replace(found, proposal=mixture, family="mixture", rough=True)
        self._end(replace(found, caveats=(*caveats,)), engine)

    def _of_system(
        self, systems: Systems, state: SystemState, engine: Engine, interest: Interest
    ) -> None:
        target, found = systems.target, _nominal(systems.target)
        if state.phase == "plain":
            self._end(
                None if interest.near_one and state.common > tuning.NEARLY_SURE else found, engine
            )
        elif drawn := state.importance:
            caveats = systems.caveats(self.auto, (drawn.rough, engine.goal.wanted))
            proposal, instead = InNormals(drawn.phases[-1].proposal), _instead(target, state.runs)
            validation = replace(drawn.validation, allowed=False)
            found = replace(found, proposal=proposal, family="mixture", validation=validation)
            self._end(replace(found, caveats=(*caveats,), instead=instead), engine)


def _tilted_mean(
    switch: Switch, other: Process, count: int, cycles: Cycles, context: Context
) -> Moments | None:
    """None if a system nearby takes other steps or scores, since it may never end the tilt."""
    base = cycles.process
    sample = CycleSample.draw(base, count, switch, context.seed(), context)
    if witness := base._witness(sample.paths, 1.0):
        same = other._replay(witness.x) == witness.score
    else:
        same = base._differs_in_law_only(other, switch, count, context)
    return Moments.of(sample.terms(base, [base])) if same else None


def _rewarded(cycles: Cycles) -> Steps:
    return Steps(cycles.process, reward=Reward(None, -math.inf))


def _averaged(name: str, at: Point, beside: Point, gain: float, problem: Measures) -> Averaged:
    target = problem.view(name, at)
    other = problem.view(name, beside) if beside != at and problem.exists(name, beside) else None
    if isinstance(other, Target) and other.model.dimension == target.model.dimension:
        return Varied.over(target, beside=other, gain=gain)
    return Averaged.over(target)


def _sizes(height: float, target: Target) -> Sizes:
    return Sizes.of(Averaged.over(target), height=height)


def _share_of_time(count: int, level: float, cycles: Cycles, context: Context) -> float:
    paths = cycles.process._simulate(count, Switch(), context.seed(), context)
    inside = paths.durations @ (cycles.sign * paths.scores >= level)
    return float(inside / (paths.durations.sum() or 1.0))


def _cycles(size: int, cost: int) -> Reference:
    return Reference(size, cost, cost, effort=tuning.CYCLE_EFFORT * size * cost)


def _nominal(target: Target) -> Reference:
    size = target.model.block_size
    effort = max(tuning.SAMPLE_EFFORT * size * target.cheap, tuning.LEAST_EFFORT)
    return Reference(size, slow=not target.cheap, effort=effort)


def _populations(target: Target, state: SplittingState, engine: Engine) -> Reference:
    """Populations that stop short of the event, so that they cover it when it moves a little."""
    best, nominal, stage = state.best, _nominal(target), tuning.GRADIENT_POPULATION
    floor = best.log_probability + tuning.FLOOR_MARGIN
    if not (floors := sum(level.log_probability > floor for level in best.levels)):
        return nominal
    ample = max(stage.usual(not nominal.slow), min(state.even_size, 100_000))
    size = engine.budget.affordable(ample, best.unit_cost, stage.share, least=200)
    schedule = Schedule.of(best.levels[: floors + 1], np.empty(0), size, tuning.RARITY)
    return _scheduled(target, schedule, schedule.stages[-1].size * target.model.noisy)


def _instead(target: Target, runs: SplittingState) -> Reference | None:
    return _within(target, runs.populations.schedule, runs.cooling) if runs.populations else None


def _within(target: Target, schedule: Schedule, cooling: Cooling | None) -> Reference:
    """Populations that have samples only from within the event."""
    known = known_draws(schedule, cooling) if cooling else 0
    found = _scheduled(target, schedule, schedule.stages[-1].size + 2 * known)
    return replace(found, cooling=cooling)


def _scheduled(target: Target, schedule: Schedule, rescored: int) -> Reference:
    """So many of a population's samples are scored again where they were drawn."""
    effort = max(_nominal(target).effort, tuning.POPULATION_PATIENCE * schedule.cost)
    cost, last = schedule.cost + rescored, schedule.stages[-1].size
    return Reference(1, cost, last, not target.cheap, schedule=schedule, effort=effort)
