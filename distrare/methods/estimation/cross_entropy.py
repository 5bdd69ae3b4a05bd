"""Multilevel cross-entropy importance sampling (Rubinstein and Kroese, section 8.2).

A small splitting run goes first. Its samples from the event check the proposal that the levels
end with, and for a quantile it says which level to aim at.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distrare.arrays import Array
from distrare.errors import InputError
from distrare.families.mixture import Mixture
from distrare.methods.estimation.elites import Iteration
from distrare.methods.estimation.estimator import Estimator
from distrare.methods.estimation.findings import Findings, Row
from distrare.methods.estimation.importance import Importance, Importer
from distrare.methods.estimation.samplers import Members, Sampler, sampler_for
from distrare.methods.estimation.splitting import SplittingEstimator, SplittingState
from distrare.methods.protocol import Engine
from distrare.methods.settings import CrossEntropy
from distrare.model.target import Target

_SCREENINGS = 9
_PATIENCE = 5
_CLIMBING = 0.7  # the broad share of a mixture on the way up, where narrow parts would stall


@dataclass
class CrossEntropyState:
    """`free` marks the statistics that screening has left to be tilted."""

    check: SplittingState = field(default_factory=SplittingState)
    proposal: Any = None
    free: Array | None = None
    screenings: int = 0
    level: float = -math.inf
    iterations: int = 0
    setbacks: int = 0
    arrivals: int = 0
    importance: Importance | None = None


@dataclass(frozen=True)
class CrossEntropyEstimator(Estimator[CrossEntropyState]):
    settings: CrossEntropy = field(default_factory=CrossEntropy)
    sampler: Sampler = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "sampler", _sampler(self.target, self.settings))

    def _settings(self) -> dict[str, Any]:
        return self.settings._identity()

    @property
    def splitting(self) -> SplittingEstimator:
        return SplittingEstimator(_black_box(self.target), self.question)

    @property
    def importer(self) -> Importer:
        return Importer(self.target, self.question, self.sampler)

    def start(self) -> CrossEntropyState:
        if isinstance(self.sampler, Members):
            nominal = self.sampler.family.nominal
            return CrossEntropyState(proposal=nominal, free=np.ones(len(nominal), bool))
        return CrossEntropyState(proposal=Mixture.nominal(self.target.model.dimension))

    def run(self, state: CrossEntropyState, engine: Engine) -> Iterator[None]:
        check, climbing = state.check, engine.scope(0, view=_black_box)
        if state.importance is None:
            yield from self.splitting.pilot(check, climbing)
            if not check.climbs[0].reached:
                return
            while self.settings.screening and state.screenings < _SCREENINGS:
                if not self._screen(state, engine.scope(1, state.screenings)):
                    return
                yield
            if self.settings.single_level:
                yield from self._single_level(state, climbing)
            while state.arrivals < 2 and not self._stalled(state):
                if not self._iterate(state, engine.scope(2, state.iterations)):
                    return
                yield
            if not state.arrivals:
                return
            state.importance = self.splitting.importance(check)
            judge = self.importer.points(check.climbs[0])
            state.importance.phases.append(
                self.importer.phase(state.importance, state.proposal, judge)
            )
        yield from self.importer.run(state.importance, engine.scope(3), check.history)

    def findings(self, state: CrossEntropyState) -> Findings:
        found = self.splitting.findings(state.check)
        if state.importance:
            found = self.importer.complete(found, state.importance)
        if found.reached and found.method == "splitting":
            stalled = state.importance or self._stalled(state)
            cause = "could not reach the event" if stalled else "ran out of budget"
            found.doubts.append(
                f"The cross-entropy method {cause}, so this is the estimate of the small "
                "splitting run that checks it. Use method='auto'."
            )
        if isinstance(self.sampler, Members) and state.free is not None:
            found.details["means"] = state.proposal.tolist()
            if state.screenings == _SCREENINGS:
                owners = self.sampler.family.owners
                found.details["bottlenecks"] = np.unique(owners[state.free]).tolist()
        return found

    def _stalled(self, state: CrossEntropyState) -> bool:
        return state.setbacks >= _PATIENCE or state.iterations > 20 + 3 * len(
            state.check.best.rungs
        )

    def _draw(self, state: CrossEntropyState, engine: Engine, ahead: float) -> Iteration | None:
        """An iteration that leaves room for `ahead` more, and for the estimate itself."""
        model = self.target.model
        usual = min(max(2000, 100 * model.dimension), 50_000) // (1 if self.target.cheap else 4)
        count = self.settings.population or int(min(usual, max(engine.remaining / ahead / 2, 100)))
        if count > engine.remaining:
            return None
        rarity = self.settings.rarity or 0.1
        return Iteration(self.sampler, state.proposal, count, rarity, self.target, engine)

    def _screen(self, state: CrossEntropyState, engine: Engine) -> bool:
        """Algorithm 8.2.4: drop the inputs that the first level hardly changes."""
        if not (iteration := self._draw(state, engine, 2 * _SCREENINGS)):
            return False
        everything = iteration.sums(-math.inf)
        elite = iteration.sums(iteration.level(-math.inf, state.check.best.rungs[-1].level))
        engine.release()
        # For an exponential this is the book's relative change.
        spread = np.sqrt(np.maximum(everything.squares - everything.means**2, 0))
        changed = np.abs(elite.means - state.proposal) > self.settings.screening * spread
        assert isinstance(self.sampler, Members)
        owners = self.sampler.family.owners
        assert state.free is not None
        state.free = np.where(np.isin(owners, owners[changed]), state.free, False)
        state.screenings += 1
        return True

    def _single_level(self, state: CrossEntropyState, engine: Engine) -> Iterator[None]:
        """Algorithm 8.2.5: fit to a second splitting run, which the first then checks."""
        check = state.check
        if len(check.climbs) == 1:
            size = self.settings.population or 5 * check.best.size
            cost = min(size * self.splitting.unit_cost(check.best), engine.remaining / 3)
            self.splitting.add_climb(check, cost)
        yield from self.splitting.finish_climb(check, engine)
        fitted = self.sampler.fit(self.importer.points(check.best))
        state.proposal = (
            fitted if state.free is None else np.where(state.free, fitted, state.proposal)
        )
        state.arrivals = 2

    def _iterate(self, state: CrossEntropyState, engine: Engine) -> bool:
        """Algorithm 8.2.1. A second iteration at the last level fits to a larger elite."""
        rungs = state.check.best.rungs
        ahead = sum(rung.level > state.level for rung in rungs) / 2 + 3
        if not (iteration := self._draw(state, engine, ahead)):
            return False
        level = iteration.level(state.level, rungs[-1].level)
        arrived = level == rungs[-1].level
        state.proposal, log_weight = self._updated(state, iteration, level, arrived)
        engine.release()
        state.setbacks = 0 if level > state.level or arrived else state.setbacks + 1
        state.level = max(level, state.level)
        state.iterations, state.arrivals = state.iterations + 1, state.arrivals + arrived
        count, log_tail = iteration.count, log_weight - math.log(iteration.count)
        state.check.history.append(
            Row("cross-entropy", engine.evaluations, count, level, log_tail, math.nan)
        )
        return True

    def _updated(
        self, state: CrossEntropyState, iteration: Iteration, level: float, arrived: bool
    ) -> tuple[Any, float]:
        if state.free is None:
            points, log_weight = iteration.points(level)
            mixture = self.sampler.fit(points)
            return mixture if arrived else replace(mixture, broad=_CLIMBING), log_weight
        sums = iteration.sums(level)
        if sums.log_weight == -math.inf:
            return state.proposal, sums.log_weight
        means = np.where(state.free, sums.means, state.proposal)
        if self.settings.objective == "variance":
            means = iteration.least_variance(level, means, state.free)
        step = (self.settings.smoothing or 1.0) * (means - state.proposal)
        return state.proposal + step, sums.log_weight


def _sampler(target: Target, settings: CrossEntropy) -> Sampler:
    needs_means = settings.screening or settings.smoothing or settings.objective == "variance"
    if settings.single_level and (settings.smoothing or settings.objective == "variance"):
        raise InputError("single_level fits once by cross-entropy; leave smoothing and objective.")
    if needs_means and settings.family is None and target.model.family is None:
        try:
            return sampler_for(target, "natural")
        except InputError:
            return sampler_for(target, "normal")
    sampler = sampler_for(target, settings.family)
    if needs_means and not isinstance(sampler, Members):
        raise InputError(
            "The mixture family cannot serve screening, smoothing or objective='variance'. "
            "Use family='natural', 'transform' or 'normal'."
        )
    return sampler


def _black_box(target: Target) -> Target:
    """The target as the black-box move sees it, whose states every family can read."""
    return replace(target, black_box=True)
