"""A mean along paths: in the steady state, or at their end.

Every leg of splitting adds its weighted values, and the last runs to the end, so the sum is
unbiased on any levels. A pilot climbs until rarer paths add nothing, and its shares size the legs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms.splitting import Level, split
from distrare.algorithms.trajectories import Course, Ensemble, FixedLegs, allotted
from distrare.arrays import Floats
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.diagnostics.estimates import unbalanced
from distrare.diagnostics.paths import adds_evenly, lost_paths, uneven_paths
from distrare.methods.estimation.averaging import Average, Averaging, AveragingState, few_carriers
from distrare.methods.estimation.questions import AtProbability
from distrare.methods.protocol import Engine
from distrare.methods.rounds import sample
from distrare.methods.settings import Splitting
from distrare.methods.trajectories.pilot import Pilot, PilotState
from distrare.methods.trajectories.populations import Ensembles, Populations
from distrare.methods.trajectories.running import Runner
from distrare.model.legs import Leg
from distrare.model.process import Process
from distrare.model.rewards import Earned
from distrare.stats.ratios import Ratios

_ENDLESS = AtProbability(1e-300, "upper")  # so that the pilot climbs until it is told to stop
_NO_THRESHOLD = np.array([math.inf])


@dataclass
class PathMeanState(AveragingState):
    """The levels go `downward` for a score that cannot rise.

    `rest` is the largest share of a column beyond the pilot's last level, and `rare` that beyond
    what plain cycles reach. Little lies beyond the level numbered `summit`, if the tail is light.
    The pilot expects a population to have the relative `variance` at the last level that matters.
    """

    runner: Runner | None = None
    pilot: PilotState = field(default_factory=PilotState)
    downward: bool = False
    rest: float = 0.0
    rare: float = 0.0
    summit: int | None = None
    variance: float = 0.0
    populations: Populations | None = None


@dataclass(frozen=True)
class PathMean(Averaging[PathMeanState]):
    """`process` is None for a simulator. Only a `plain` mean is that of the balance equations."""

    process: Process | None
    within: float
    plain: bool
    settings: Splitting = field(default_factory=Splitting)

    @property
    def cheap(self) -> bool:
        return self.process is not None

    def identity(self) -> dict[str, Any]:
        own = {"within": self.within} if self.within < math.inf else {}
        settings = self.settings._identity() if self.settings.rarity else {}
        return super().identity() | own | settings

    def start(self) -> PathMeanState:
        return PathMeanState(Runner.of(self.process) if self.process else None)

    def run(self, state: PathMeanState, engine: Engine) -> Iterator[None]:
        if state.runner is None:
            state.runner = Runner.inspected(engine.scope(0))
            yield
        yield from self.search(state, state.runner, engine)
        if own := state.populations:
            source = Ensembles(
                state=own,
                engine=_facing(state, engine).scope(3),
                first=tuning.FIRST_POPULATIONS,
                cost=own.course.cost,
                history=[],
                runner=state.runner,
            )
            yield from sample(source, Average(self, state))

    def search(self, state: PathMeanState, runner: Runner, engine: Engine) -> Iterator[None]:
        """Find the levels that the mean needs, as far as half of the budget allows."""
        while state.must_search(engine):
            own = _facing(state, engine)
            yield from self._climb(state, runner, own)
            pilot, free = state.pilot, self.level is None and not state.downward
            flat = pilot.obstacle and pilot.obstacle.code == "flat-score"
            if free and flat and pilot.log_probability > tuning.FLAT_AT_ONCE:
                state.pilot, state.downward = PilotState(), True
            else:
                self._plan(state, runner, own.scope(2))
            yield

    def _climb(self, state: PathMeanState, runner: Runner, engine: Engine) -> Iterator[None]:
        pilot = Pilot(self.target, _ENDLESS, self.settings, False, runner, lenient=self.cheap)
        stage = engine.scope(1, goal=engine.goal.part(tuning.SIDE_SHARE))
        steps = pilot.run(state.pilot, stage, [])
        while not self._is_deep(state.pilot) and next(steps, False) is not False:
            yield

    def _is_deep(self, pilot: PilotState) -> bool:
        """Whether the pilot has seen enough. It tries past an obstacle if a sum is still 0."""
        sizes = _sizes(pilot.ensemble)
        if pilot.obstacle and pilot.obstacle.code == "flat-score":  # the last leg tells the rest
            top = pilot.levels[-1].threshold if pilot.levels else -math.inf
            return self.level is None or top >= self.level or bool(sizes.any())
        if not sizes.any():
            return pilot.log_probability < tuning.RAREST_GIVEN
        if pilot.obstacle:
            return pilot.obstacle.code != "large-steps" and bool(sizes.any(axis=0).all())
        first = int(sizes.any(axis=1).argmax())
        depth = pilot.log_probability - (pilot.levels[first - 1].log_probability if first else 0.0)
        if depth < tuning.ENDLESS_DEPTH or _lengthens(pilot):
            return True
        deep = depth < tuning.MEAN_DEPTH[not self.cheap] and bool(sizes.any(axis=0).all())
        return deep and _remaining(sizes)[-tuning.LAST_LEGS :][0] < tuning.NEGLIGIBLE_REST

    def omission(self, state: PathMeanState, error: float) -> Diagnostic | None:
        """Why the search may have left out more of the mean than half of this relative error."""
        obstacle = state.pilot.obstacle
        if not obstacle:
            return None if self._is_deep(state.pilot) else diagnostic("unexplored")
        if obstacle.code != "flat-score" and state.rest > error / 2:
            return obstacle
        shallow = state.pilot.log_probability > tuning.MEAN_DEPTH[not self.cheap]
        return diagnostic("unexplored") if shallow and obstacle.code == "rare-step" else None

    def _plan(self, state: PathMeanState, runner: Runner, engine: Engine) -> None:
        """Run the pilot's paths to their end, and lay a course as far up as any share matters."""
        pilot, budget = state.pilot, engine.budget
        ensemble = pilot.copied_ensemble(engine.rng())
        legs, sizes = pilot.course.legs[: ensemble.passed], pilot.course.sizes[: ensemble.passed]
        size = budget.allot(tuning.PILOT_PATHS, self.cheap, least=tuning.FEWEST_SCOUTS)
        last = Leg(math.inf, legs[-1].pace if legs else 1.0)
        if budget.affords(size):
            course = Course([*legs, last], [*sizes, size])
            next(split(FixedLegs(ensemble, course, partial(runner.spread, engine))))
        state.searched, state.populations = budget.remaining, None
        if not (each := _sizes(ensemble)).any():
            return
        shares, first = _remaining(each), ensemble.earned
        assert first is not None
        state.names, state.rest = first.names, float(shares[-1])
        gave_up = not pilot.obstacle and self._is_deep(pilot)
        state.endless = bool(gave_up and state.rest > tuning.ENDLESS_REST)
        state.endless |= adds_evenly(shares, [level.log_probability for level in pilot.levels])
        common = sum(level.log_probability > tuning.RARE_CYCLES for level in pilot.levels)
        state.rare = float(shares[common + 1 :].max(initial=0.0))
        light = not (state.downward or _lengthens(pilot)) and state.rest < tuning.WORTH_A_LEG
        needed = int((shares[1 : len(pilot.levels) + 1] > tuning.NEGLIGIBLE_REST).sum())
        state.summit = needed - 1 if light and needed else None
        worth = shares[1 : len(pilot.levels) + 1] > tuning.WORTH_A_LEG
        count = int(worth.sum()) * (not state.endless)
        course = self._course(pilot, legs[:count], shares[: count + 1], engine)
        weighty = min(count, int((shares[1:] > tuning.WEIGHTY_REST).sum()))
        gains = tuning.RELATED_CLONES * _odds(pilot.levels[:weighty]) / course.sizes[:weighty]
        state.variance = float(np.prod(1 + gains) - 1)
        state.populations = Populations.on(course, False)
        state.populations.unit, state.populations.sums = first.sums[0, 0], _about(first, each)

    def _course(self, pilot: PilotState, legs: list[Leg], shares: Floats, engine: Engine) -> Course:
        levels, paces = pilot.levels[: len(legs)], [record.pace for record in pilot.records]
        spreads = np.append(_odds(levels) * shares[1:] ** 2, 0) + np.diff(shares, append=0) ** 2
        legs = [*legs, Leg(math.inf, 2 * max(paces[: len(legs) + 1], default=1.0))]
        costs = np.array([1.0 if engine.goal.max_evaluations else leg.pace for leg in legs])
        pools = np.array([0.0, *(level.log_probability for level in levels)])
        sizes = allotted(tuning.RELATED_CLONES * spreads, costs, pools, tuning.PATH_VARIANCE[0])
        sizes[0] = max(sizes[0], tuning.PLAIN_FOR_A_MEAN.usual(self.cheap))
        room = engine.budget.remaining / tuning.FIRST_POPULATIONS / sizes.sum()
        return Course(legs, sizes.tolist(), _NO_THRESHOLD).scaled(min(room, 1))

    def _name(self, state: PathMeanState) -> str:
        return "splitting"

    def _sums(self, state: PathMeanState) -> Ratios | None:
        return state.populations.sums if state.populations else None

    def _obstacle(self, state: PathMeanState) -> Diagnostic | None:
        if state.populations or self.level is None:
            return None
        return state.pilot.obstacle or diagnostic("no-estimate", what="the event was reached")

    def _unsound(self, state: PathMeanState, sums: Ratios) -> list[Diagnostic]:
        # Thin populations may all miss a deep part, and then agree with each other.
        uneven = uneven_paths(sums.count, max(sums.count / sums.effective - 1, state.variance))
        return uneven or few_carriers(sums, 0, min(tuning.SETTLED_POPULATIONS, sums.count / 3))

    def _flaws(self, state: PathMeanState, sums: Ratios) -> list[Diagnostic]:
        pilot, own, error = state.pilot, state.populations, self.error(sums)
        found = [omitted] if (omitted := self.omission(state, error)) else []
        if not (self.process and own):
            return found
        top = pilot.levels[len(own.course.legs) - 2].log_probability if own.course.legs[1:] else 0.0
        found += lost_paths(own.lost - math.log(own.count), top, math.inf, error)
        if self.plain and (solved := self.process._solved_mean()) is not None:
            claim = f"give {solved:.4g} for the mean, far from the estimate"
            found += unbalanced([claim], sums.means - solved, sums.errors, 1e-9 * sums.sizes)
        return found


def _facing(state: PathMeanState, engine: Engine) -> Engine:
    return engine.scope(4, view=partial(replace, sign=-1.0)) if state.downward else engine


def _odds(levels: list[Level]) -> Floats:
    """Against a path's passing each level."""
    return np.array([1 / max(level.fraction, 1e-3) - 1 for level in levels])


def _lengthens(pilot: PilotState) -> bool:
    """Whether paths grow longer by a factor a level. Under heavy tails, a climb would never end."""
    paces, (depth, growth) = [record.pace for record in pilot.records], tuning.LENGTHENING
    long = pilot.log_probability < depth and paces[-1] > tuning.LONG_PACE
    return long and paces[-1] > growth * paces[-1 - tuning.LAST_LEGS :][0]


def _sizes(ensemble: Ensemble | None) -> Floats:
    """For each leg of a single population, the sums of its paths' absolute values."""
    return ensemble.sizes.sums if ensemble and ensemble.sizes else np.zeros((0, 1))


def _remaining(sizes: Floats) -> Floats:
    """For each leg, the largest share of a column that it and the later ones hold."""
    later = sizes[::-1].cumsum(axis=0)[::-1]
    return np.asarray((later / np.maximum(later[0], 1e-300)).max(axis=1))


def _about(first: Earned, sizes: Floats) -> Ratios:
    """Empty sums about the pilot's own means."""
    weight, *totals = first.sums[0]
    units = sizes.sum(axis=0)[1:] / weight
    return Ratios.about(np.array(totals) / weight, units)
