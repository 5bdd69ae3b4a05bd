"""Multilevel cross-entropy importance sampling (Rubinstein and Kroese, section 8.2).

A small splitting run goes first, and for a quantile says which level to aim at. Its samples from
the event, and those of a larger run, validate the proposal that the levels end with.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms import cross_entropy as ce
from distrare.algorithms.importance import Draws, FittedSampler, Sampler, Tilts, sampler_for
from distrare.arrays import Array, Floats, log_sum
from distrare.diagnostics.codes import diagnostic
from distrare.errors import InputError
from distrare.families.checked import Checked
from distrare.families.mixture import Mixture
from distrare.families.points import Points
from distrare.methods.estimation.estimator import Finder, TailSource
from distrare.methods.estimation.importance import ImportanceSampler, SamplingState
from distrare.methods.estimation.questions import Findings, Row
from distrare.methods.estimation.splitting import SplittingEstimator
from distrare.methods.estimation.splitting_state import SplittingState
from distrare.methods.held import Held
from distrare.methods.protocol import Engine, spread
from distrare.methods.settings import CrossEntropy
from distrare.model.target import Target
from distrare.stats.resampling import systematic


@dataclass
class CrossEntropyState(ce.Multilevel):
    """`free` tells which statistics screening has left to be tilted.

    The elite's share has been cut `narrowings` times, each after a level that hardly rose. The
    runs of `check` from the place `validation` on were made only to validate the proposal.
    """

    check: SplittingState = field(default_factory=SplittingState)
    free: Array | None = None
    screenings: int = 0
    narrowings: int = 0
    validation: int | None = None
    importance: SamplingState | None = None

    @property
    def target(self) -> float:
        return self.check.best.levels[-1].threshold

    @property
    def stalled(self) -> bool:
        most = 20 + 3 * len(self.check.best.levels)
        return self.setbacks >= tuning.SETBACKS or self.iterations > most


@dataclass(frozen=True)
class CrossEntropyEstimator(Finder[CrossEntropyState]):
    settings: CrossEntropy = field(default_factory=CrossEntropy)
    sampler: FittedSampler = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "sampler", _sampler(self.target, self.settings))

    def _settings(self) -> dict[str, Any]:
        return self.settings._identity()

    @property
    def splitting(self) -> SplittingEstimator:
        return SplittingEstimator(_black_box(self.target), self.question, cools=False)

    @property
    def sampling(self) -> ImportanceSampler:
        return ImportanceSampler(self.target, self.sampler)

    @property
    def family(self) -> Checked | None:
        return self.sampler.family if isinstance(self.sampler, Tilts) else None

    def start(self) -> CrossEntropyState:
        if self.family:
            nominal = self.family.nominal
            return CrossEntropyState(parameters=nominal, free=np.ones(len(nominal), bool))
        return CrossEntropyState(parameters=Mixture.nominal(self.target.model.dimension))

    def learn(self, state: CrossEntropyState, engine: Engine) -> Iterator[None]:
        check, splitting = state.check, engine.scope(0, view=_black_box)
        if state.importance:
            return
        yield from self.splitting.pilot(check, splitting)
        if not check.pilot.reached:
            return
        while self.settings.screening and state.screenings < tuning.SCREENINGS:
            if not self._screen(state, engine.scope(1, state.screenings)):
                return
            yield
        if self.settings.single_level and not state.arrivals:
            yield from self._single_level(state, splitting)
        yield from self._levels(state, engine)
        if state.arrivals and (state.arrivals == 2 or state.stalled):
            yield from self._validate(state, splitting)

    def source(self, state: CrossEntropyState, engine: Engine) -> TailSource[Any] | None:
        drawn, history = state.importance, state.check.history
        return self.sampling.source(drawn, engine.scope(3), history) if drawn else None

    def search_of(self, state: CrossEntropyState) -> SplittingState:
        return state.check

    def findings(self, state: CrossEntropyState) -> Findings:
        found = self.sampling.complete(self.splitting.findings(state.check), state.importance)
        if found.reached and found.method == "splitting":
            stalled = state.importance or state.stalled
            cause = "could not reach the event" if stalled else "ran out of budget"
            found.diagnostics.append(diagnostic("no-proposal", cause=cause))
        if self.family:
            found.details["means"] = state.parameters.tolist()
            if state.screenings == tuning.SCREENINGS:
                owners = self.family.owners
                found.details["bottlenecks"] = np.unique(owners[state.free]).tolist()
        return found

    def _levels(self, state: CrossEntropyState, engine: Engine) -> Iterator[None]:
        """Algorithm 8.2.1."""
        pilot, floor = state.check.best.curve(), state.level

        def draw(proposal: Any) -> _Elite | None:
            ahead = (pilot.level > state.level).sum() / 2 + 3
            return self._draw(state, engine.scope(2, state.iterations), ahead)

        for elite, level in ce.multilevel(state, draw, _Elite.level, _Elite.refit, state.target):
            engine.release()
            # The levels settle where the family's best member passes them no more often than the
            # elite's share. So where the tail has not even halved, take a smaller share.
            before, after = np.interp([floor, level], pilot.level, pilot.log_probability, left=0.0)
            if level < state.target and before - after < math.log(2) and not self.settings.rarity:
                state.narrowings = min(state.narrowings + 1, tuning.MOST_NARROWINGS)
            estimate = (elite.count, level, elite.log_weight - math.log(elite.count), math.nan)
            state.check.history.append(Row("cross-entropy", engine.evaluations, *estimate))
            floor = state.level
            yield

    def _draw(self, state: CrossEntropyState, engine: Engine, ahead: float) -> "_Elite | None":
        """An iteration that leaves room for `ahead` more, and as much for the estimate itself."""
        target, growth, share = self.target, tuning.NARROWING**state.narrowings, tuning.ELITE_SHARE
        usual = min(max(2000, 100 * target.model.dimension), 50_000) // (1 if target.cheap else 4)
        wanted, budget = min(growth * usual, tuning.MOST_DRAWS), engine.budget
        count = self.settings.population or budget.affordable(wanted, 2 * ahead, least=100)
        if state.stalled or not budget.affords(count):
            return None
        narrow = max(share / growth, tuning.FEWEST_ELITE / count)
        rarity = self.settings.rarity or min(narrow, share)
        blocks = spread(partial(self.sampler.draw, state.parameters), count, target.batch)
        return _Elite(self, state, count, Held(engine, math.ceil(rarity * count)).draw(blocks))

    def _screen(self, state: CrossEntropyState, engine: Engine) -> bool:
        """Algorithm 8.2.4: drop the inputs that the first level hardly changes."""
        if not (elite := self._draw(state, engine, 2 * tuning.SCREENINGS)):
            return False
        sums = elite.sums(-math.inf), elite.sums(min(elite.level(), state.target))
        engine.release()
        assert self.family
        assert state.free is not None
        changed = ce.screened(*sums, state.parameters, self.settings.screening or 0.0)
        owners = self.family.owners
        state.free = np.where(np.isin(owners, owners[changed]), state.free, False)
        state.screenings += 1
        return True

    def _single_level(self, state: CrossEntropyState, engine: Engine) -> Iterator[None]:
        """Algorithm 8.2.5: fit to a second splitting run, which the first then checks."""
        check = state.check
        if len(check.runs) == 1:
            cost = (self.settings.population or 5 * check.best.size) * check.best.unit_cost
            check.add_run(engine.budget.portion(cost, tuning.SINGLE_LEVEL_SHARE))
        yield from self.splitting.finish_run(check, engine)
        fitted, free = self.sampler.fit(self.sampling.own(check.check(check.best))), state.free
        state.parameters = fitted if free is None else np.where(free, fitted, state.parameters)
        state.arrivals = 2

    def _validate(self, state: CrossEntropyState, engine: Engine) -> Iterator[None]:
        """Start importance sampling, with samples that can show what the proposal misses."""
        check, splitting, sampling = state.check, self.splitting, self.sampling
        if state.validation is None:
            state.validation = len(check.runs)
            check.add_run(splitting.validation_cost(check, engine))
        yield from splitting.finish_run(check, engine)
        importance = splitting.sampling(check)
        count = engine.budget.allot(tuning.AFIELD, self.target.cheap)
        fresh = [check.check(run) for run in check.runs[state.validation :] if run.reached]
        points = sum(fresh, check.check(check.pilot))
        if count > 1 and self.family:
            # Splitting may find a part and give it far too few samples. A mixture weighs it truly.
            mixtures = replace(sampling, sampler=sampler_for(self.target, "mixture"))
            trial = replace(importance, phases=[])
            phase = mixtures.fitted(trial, check.pool(), points)
            drawn = mixtures.trial(trial, phase, count, engine.scope(5), [])
            if kept := int(len(points) * math.exp(min(phase.tally.log_mean[0] - trial.rough, 0))):
                points += drawn[systematic(drawn.weights, kept, engine.rng(5))]
        importance.phases.append(
            sampling.phase(importance, state.parameters, sampling.own(points).z)
        )
        state.importance = importance


@dataclass
class _Elite:
    """An iteration's draws. The workers send sufficient statistics, or for a mixture the elite."""

    method: CrossEntropyEstimator
    state: CrossEntropyState
    count: int
    held: Held
    log_weight: float = -math.inf  # of the elite that was fitted to

    def level(self) -> float:
        return self.held.top.above(self.state.level, self.held.rank)

    def refit(self, level: float) -> Any:
        old, free, settings = self.state.parameters, self.state.free, self.method.settings
        if free is None:
            return self.method.sampler.fit(self._points(level))
        sums = self.sums(level)
        if (log_weight := sums.log_weight) == -math.inf:
            return old
        self.log_weight, means = log_weight, np.where(free, sums.means, old)
        if settings.objective == "variance":
            means = ce.least_variance(partial(self.sums, level), means, free)
        return ce.smoothed(old, means, settings.smoothing or 1.0)

    def sums(self, level: float, candidate: Floats | None = None) -> ce.Sums:
        """Over the draws that reach a level. A `candidate`'s ratio multiplies their weights."""
        summarise = partial(_sums, self.method.sampler, self.state.parameters, level, candidate)
        return sum(self.held.again(summarise, level), ce.Sums())

    def _points(self, level: float) -> Points:
        stride = math.ceil(self.held.top.passing(level) / tuning.MOST_ELITE)
        summarise = partial(_elite, self.method.sampler, self.state.parameters, level, stride)
        z, scores, logs = map(np.concatenate, zip(*self.held.again(summarise, level), strict=True))
        self.log_weight = log_sum(logs) + math.log(stride)
        # Cutting the few largest weights down keeps one draw from deciding the fit.
        return Points.independent(z, scores, np.minimum(logs, np.sort(logs)[-math.isqrt(len(z))]))


def _elite(
    sampler: Sampler, proposal: Any, level: float, stride: int, target: Target, draws: Draws
) -> tuple[Any, Floats, Floats]:
    hits, log_weights = sampler.weighed(proposal, draws, level)
    return hits.points[::stride], hits.scores[::stride], log_weights[::stride]


def _sums(
    sampler: Any, means: Floats, level: float, other: Floats | None, target: Target, draws: Draws
) -> ce.Sums:
    hits, log_weights = sampler.weighed(means, draws, level)
    if not np.isfinite(log_weights).any():
        return ce.Sums()
    if other is not None:
        log_weights = log_weights + sampler.log_ratio(other, hits.points)
    return ce.Sums.of(sampler.family.statistics(hits.points), log_weights)


def _sampler(target: Target, settings: CrossEntropy) -> FittedSampler:
    needs_means = settings.screening or settings.smoothing or settings.objective == "variance"
    if settings.single_level and (settings.smoothing or settings.objective == "variance"):
        raise InputError("single_level fits once by cross-entropy; leave smoothing and objective.")
    if needs_means and settings.family is None and target.model.family is None:
        try:
            return sampler_for(target, "natural")
        except InputError:
            return sampler_for(target, "normal")
    sampler = sampler_for(target, settings.family)
    if needs_means and not isinstance(sampler, Tilts):
        raise InputError(
            "The mixture family cannot serve screening, smoothing or objective='variance'. "
            "Use family='natural', 'transform' or 'normal'."
        )
    return sampler


def _black_box(target: Target) -> Target:
    """The target as the black-box move sees it, whose states every family can read."""
    return replace(target, black_box=True)
