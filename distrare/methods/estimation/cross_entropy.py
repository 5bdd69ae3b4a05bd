"""Multilevel cross-entropy importance sampling (Rubinstein and Kroese, section 8.2).

A small splitting run goes first, and for a quantile says which level to aim at. Its samples from
the event, and those of a larger run, check the proposal that the levels end with.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distrare.algorithms.importance import ExponentialFamily, Sampler, sampler_for
from distrare.arrays import Array
from distrare.errors import InputError
from distrare.families.mixture import Mixture
from distrare.families.points import Points
from distrare.methods.estimation.elites import Iteration
from distrare.methods.estimation.estimator import Estimator
from distrare.methods.estimation.findings import Findings, Row
from distrare.methods.estimation.importance import Importance, ImportanceSampler
from distrare.methods.estimation.splitting import SplittingEstimator, SplittingState
from distrare.methods.estimation.splitting_run import Level
from distrare.methods.protocol import Engine
from distrare.methods.settings import CrossEntropy
from distrare.model.target import Target
from distrare.stats.reservoir import systematic

_SCREENINGS = 9
_PATIENCE = 5
_RARITY = 0.1
_NARROWING, _MOST_NARROWINGS = 3, 4
_LARGEST = 200_000
_FEWEST_ELITE = 50  # that narrowing leaves
_CLIMBING = 0.7  # the broad share of a mixture on the way up, where narrow parts would stall


@dataclass
class CrossEntropyState:
    """`free` thresholds the statistics that screening has left to be tilted.

    The elite's share has been cut `narrowings` times, each after a level that hardly rose. The
    runs of `check` from the place `validation` on were run only to judge the proposal.
    """

    check: SplittingState = field(default_factory=SplittingState)
    proposal: Any = None
    free: Array | None = None
    screenings: int = 0
    level: float = -math.inf
    iterations: int = 0
    setbacks: int = 0
    narrowings: int = 0
    arrivals: int = 0
    validation: int | None = None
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
    def sampling(self) -> ImportanceSampler:
        return ImportanceSampler(self.target, self.question, self.sampler)

    def start(self) -> CrossEntropyState:
        if isinstance(self.sampler, ExponentialFamily):
            nominal = self.sampler.family.nominal
            return CrossEntropyState(proposal=nominal, free=np.ones(len(nominal), bool))
        return CrossEntropyState(proposal=Mixture.nominal(self.target.model.dimension))

    def run(self, state: CrossEntropyState, engine: Engine) -> Iterator[None]:
        check, climbing = state.check, engine.scope(0, view=_black_box)
        if state.importance is None:
            yield from self.splitting.pilot(check, climbing)
            if not check.runs[0].reached:
                return
            while self.settings.screening and state.screenings < _SCREENINGS:
                if not self._screen(state, engine.scope(1, state.screenings)):
                    return
                yield
            if self.settings.single_level and not state.arrivals:
                yield from self._single_level(state, climbing)
            while state.arrivals < 2 and not self._stalled(state):
                if not self._iterate(state, engine.scope(2, state.iterations)):
                    return
                yield
            if not state.arrivals:
                return
            state.importance = yield from self._judged(state, climbing)
        yield from self.splitting.search(check, climbing)
        yield from self.sampling.run(state.importance, engine.scope(3), check.history)

    def findings(self, state: CrossEntropyState) -> Findings:
        found = self.splitting.unchecked(state.check)
        if state.importance:
            found = self.sampling.complete(found, state.importance)
        found = self.splitting.checked(state.check, found)
        if found.reached and found.method == "splitting":
            stalled = state.importance or self._stalled(state)
            cause = "could not reach the event" if stalled else "ran out of budget"
            found.doubts.append(
                f"The cross-entropy method {cause}, so this is the estimate of the small "
                "splitting run that checks it. Use method='auto'."
            )
        if isinstance(self.sampler, ExponentialFamily) and state.free is not None:
            found.details["means"] = state.proposal.tolist()
            if state.screenings == _SCREENINGS:
                owners = self.sampler.family.owners
                found.details["bottlenecks"] = np.unique(owners[state.free]).tolist()
        return found

    def _judged(
        self, state: CrossEntropyState, engine: Engine
    ) -> Generator[None, None, Importance]:
        """The start of importance sampling, with samples that can show what the proposal misses."""
        check, splitting, sampling = state.check, self.splitting, self.sampling
        if state.validation is None:
            state.validation = len(check.runs)
            splitting.add_run(check, splitting.validation_cost(check, engine))
        yield from splitting.finish_run(check, engine)
        validation = [sampling.points(run) for run in check.runs[state.validation :] if run.reached]
        points = sum(validation, sampling.points(check.runs[0]))
        if afield := self._far_afield(check, len(points), engine.scope(5)):
            points += sampling.own(afield)
        importance = splitting.importance(check)
        importance.phases.append(sampling.phase(importance, state.proposal, points))
        return importance

    def _far_afield(self, check: SplittingState, most: int, engine: Engine) -> Points | None:
        """Samples from the event by way of a mixture, for a family that lacks its defensive parts.

        They reach parts of the event that the score does not lead a run to.
        """
        count = int(min(4000 if self.target.cheap else 500, engine.remaining / 8))
        if count < 2 or not isinstance(self.sampler, ExponentialFamily):
            return None
        mixtures = replace(self.sampling, sampler=sampler_for(self.target, "mixture"))
        known, trial = mixtures.points(check.best), self.splitting.importance(check)
        phase = mixtures.phase(trial, mixtures.sampler.fit(known), known)
        drawn = mixtures.trial(trial, phase, count, engine)
        # Draws that account for little of the probability get as little say.
        say = int(most * math.exp(min(phase.tally.log_mean[0] - trial.rough, 0)))
        return drawn[systematic(drawn.weights, say, engine.rng())] if say else None

    def _stalled(self, state: CrossEntropyState) -> bool:
        return state.setbacks >= _PATIENCE or state.iterations > 20 + 3 * len(
            state.check.best.levels
        )

    def _draw(self, state: CrossEntropyState, engine: Engine, ahead: float) -> Iteration | None:
        """An iteration that leaves room for `ahead` more, and for the estimate itself."""
        model = self.target.model
        usual = min(max(2000, 100 * model.dimension), 50_000) // (1 if self.target.cheap else 4)
        growth, affordable = _NARROWING**state.narrowings, max(engine.remaining / ahead / 2, 100)
        count = self.settings.population or int(min(growth * usual, _LARGEST, affordable))
        if count > engine.remaining:
            return None
        rarity = self.settings.rarity or min(max(_RARITY / growth, _FEWEST_ELITE / count), _RARITY)
        return Iteration(self.sampler, state.proposal, count, rarity, self.target, engine)

    def _screen(self, state: CrossEntropyState, engine: Engine) -> bool:
        """Algorithm 8.2.4: drop the inputs that the first level hardly changes."""
        if not (iteration := self._draw(state, engine, 2 * _SCREENINGS)):
            return False
        everything = iteration.sums(-math.inf)
        elite = iteration.sums(iteration.level(-math.inf, state.check.best.levels[-1].level))
        engine.release()
        # For an exponential this is the book's relative change.
        spread = np.sqrt(np.maximum(everything.squares - everything.means**2, 0))
        changed = np.abs(elite.means - state.proposal) > self.settings.screening * spread
        assert isinstance(self.sampler, ExponentialFamily)
        owners = self.sampler.family.owners
        assert state.free is not None
        state.free = np.where(np.isin(owners, owners[changed]), state.free, False)
        state.screenings += 1
        return True

    def _single_level(self, state: CrossEntropyState, engine: Engine) -> Iterator[None]:
        """Algorithm 8.2.5: fit to a second splitting run, which the first then checks."""
        check = state.check
        if len(check.runs) == 1:
            size = self.settings.population or 5 * check.best.size
            cost = min(size * self.splitting.unit_cost(check.best), engine.remaining / 3)
            self.splitting.add_run(check, cost)
        yield from self.splitting.finish_run(check, engine)
        fitted = self.sampler.fit(self.sampling.points(check.best))
        state.proposal = (
            fitted if state.free is None else np.where(state.free, fitted, state.proposal)
        )
        state.arrivals = 2

    def _iterate(self, state: CrossEntropyState, engine: Engine) -> bool:
        """Algorithm 8.2.1. A second iteration at the last level fits to a larger elite."""
        levels = state.check.best.levels
        ahead = sum(level.level > state.level for level in levels) / 2 + 3
        if not (iteration := self._draw(state, engine, ahead)):
            return False
        level = iteration.level(state.level, levels[-1].level)
        arrived = level == levels[-1].level
        state.proposal, log_weight = self._updated(state, iteration, level, arrived)
        engine.release()
        state.setbacks = 0 if level > state.level or arrived else state.setbacks + 1
        if not (arrived or self.settings.rarity) and _creeps(levels, state.level, level):
            state.narrowings = min(state.narrowings + 1, _MOST_NARROWINGS)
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


def _creeps(levels: list[Level], old: float, new: float) -> bool:
    """Whether the tail has not even halved from one level to the next, as the pilot saw it.

    The levels settle where the family's best member passes them no more often than the elite's
    share. Only a smaller share gets further.
    """
    levels, logs = [level.level for level in levels], [level.log_probability for level in levels]
    before, after = np.interp([old, new], levels, logs, left=0.0)
    return bool(before - after < math.log(2))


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
    if needs_means and not isinstance(sampler, ExponentialFamily):
        raise InputError(
            "The mixture family cannot serve screening, smoothing or objective='variance'. "
            "Use family='natural', 'transform' or 'normal'."
        )
    return sampler


def _black_box(target: Target) -> Target:
    """The target as the black-box move sees it, whose states every family can read."""
    return replace(target, black_box=True)
