"""A mean, plain or given an event, however rare the outcomes that carry it.

A finder learns the event, as it does for its probability, and a search finds the large values. The
event's own source serves where those are like the rest. Otherwise a mixture is fitted to both; and
where that fails, splitting climbs toward the large values.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms import means
from distrare.algorithms.importance import Mixtures
from distrare.arrays import log_sum
from distrare.diagnostics.codes import Diagnostic, diagnostic, doubts
from distrare.diagnostics.inputs import input_checks
from distrare.methods.estimation.averaging import Average, Averaging, few_carriers
from distrare.methods.estimation.estimator import Finder
from distrare.methods.estimation.importance import ImportanceSampler, SamplingState
from distrare.methods.estimation.mean_search import MeanSearch, MeanState, Way
from distrare.methods.estimation.questions import AtLevel, Findings
from distrare.methods.estimation.splitting import SplittingEstimator
from distrare.methods.estimation.splitting_state import SplittingState
from distrare.methods.fallback import may_give_way
from distrare.methods.protocol import Block, Engine, slices, spread
from distrare.methods.rounds import sample
from distrare.methods.settings import Splitting
from distrare.model.averaged import Averaged, Sizes
from distrare.stats.ratios import Ratios


@dataclass(frozen=True)
class Mean(Averaging[MeanState]):
    """The `finder` is the event's. `ways` has the sources that may be used, in their order."""

    target: Averaged
    finder: Finder[Any] | None = None
    ways: tuple[Way, ...] = ("event", "mixture", "splitting")

    version = 2

    def identity(self) -> dict[str, Any]:
        own = self.finder._settings() if self.finder else {}
        return super().identity() | ({} if own.get("method") == "auto" else own)

    def start(self) -> MeanState:
        return MeanState(event=self.finder and self.finder.start())

    def learn(self, state: MeanState, engine: Engine) -> Iterator[None]:
        """Find the event and the large values, and choose a source, as far as the budget allows."""
        search = MeanSearch(self.target)
        if self.finder and self.level is not None:
            yield from self.finder.learn(state.event, engine.scope(0))
            if (runs := self._runs(state)) and not runs.found:
                return
        if state.until is not None or state.must_search(engine):
            if state.until is None:
                room = engine.budget.portion(math.inf, tuning.MEAN_SEARCH_SHARE)
                state.until, state.phase = engine.evaluations + room, "searching"
            yield from search.search(state, engine.scope(1, goal=engine.goal.until(state.until)))
            if not state.like:
                self._measure_usual(state, engine.scope(2))
            state.searched, state.until, state.trials = engine.budget.remaining, None, 0
            state.proposal = state.mixture = state.splitting = None
            state.phase = self._first_way(state, engine)
            yield
        if state.phase == "mixture" and not state.proposal:
            event = runs.pool() if (runs := self._runs(state)) and runs.is_rare else None
            yield from search.fit(state, event, engine.scope(3, len(state.history)))

    def run(self, state: MeanState, engine: Engine) -> Iterator[None]:
        yield from self.learn(state, engine)
        if state.phase == "event" and self.finder:
            yield from self.finder.run(state.event, engine.scope(0), self._average(state))
        elif state.phase == "mixture" and state.proposal:
            drawn = state.mixture = state.mixture or self._first_draws(state)
            scope, replaceable = engine.scope(4, state.raised), self._can_split(state)
            source = self._mixtures.source(drawn, scope, [], replaceable=replaceable)
            yield from sample(source, self._average(state))
        if self.usable(state) and self._can_split(state) and may_give_way(engine):
            sound = not doubts(self._doubts(state, engine.goal))
            state.phase = state.phase if sound else "splitting"
        if state.phase == "splitting":
            state.splitting = state.splitting or SplittingState()
            splitting, view = self._splitting(state)
            yield from splitting.run(
                state.splitting, engine.scope(5, view=view), self._average(state)
            )

    def _runs(self, state: MeanState) -> SplittingState | None:
        """The search for the event, once it has begun."""
        runs = self.finder.search_of(state.event) if self.finder else None
        return runs if runs and runs.runs else None

    def _measure_usual(self, state: MeanState, engine: Engine) -> None:
        """The values at some samples from the event, about which the sums are taken."""
        target, runs = self.target, self._runs(state)
        count, size = engine.budget.allot(tuning.USUAL_VALUES, self.cheap), 0.0
        blocks: Iterator[Block] = spread(means.typical, count, target.batch)
        if runs and count:
            z, size = runs.check(runs.pilot).z, runs.widening.log_total(runs.log_probability)
            x = target.inputs.from_normal(z[:: math.ceil(len(z) / count)])
            blocks = slices(means.typical, x, target.batch)
        state.like = Ratios.about(*np.zeros((2, len(state.names or "a"))))
        state.shift = size if size > -math.inf else 0.0
        if count and (draws := means.joined(engine.map(blocks)))[1].max() > -math.inf:
            state.like = means.first_sums(draws)[1]
            state.usual = float(np.abs(draws[2][draws[1] == 0]).sum(axis=1).mean())

    def _unevenness(self, state: MeanState) -> float:
        """The mean square of the size, over its squared mean."""
        logs = state.log_sizes()
        weighted = log_sum(logs) - math.log(len(logs) or 1)
        return math.exp(min(weighted - math.log(state.usual or 1e-300), 700))

    def _first_way(self, state: MeanState, engine: Engine) -> Way:
        first, *others = self.ways
        if first != "event" or not others:
            return first
        even = self._unevenness(state) <= 1 + tuning.BEST_VARIANCE and not state.tried
        given = self.finder and self.level is not None and self.finder.source(state.event, engine)
        return first if given and even else others[0]

    def _can_split(self, state: MeanState) -> bool:
        return "splitting" in self.ways and state.is_compact and not state.endless

    @property
    def _mixtures(self) -> ImportanceSampler:
        return ImportanceSampler(self.target, Mixtures())

    def _first_draws(self, state: MeanState) -> SamplingState:
        """They are checked against the event's pilot, as those for its probability would be."""
        drawn, runs = SamplingState(np.array([self.target.floor]), 0.0, 0.0), self._runs(state)
        check = np.zeros((1, self.target.model.dimension))
        if runs:
            drawn = SplittingEstimator(self.target, AtLevel(self.target.floor)).sampling(runs)
            check = runs.check(runs.pilot).z
        drawn.phases.append(self._mixtures.phase(drawn, state.proposal, check))
        return drawn

    def _splitting(self, state: MeanState) -> tuple[SplittingEstimator, Any]:
        """Within an event no size is under the usual one, so that its probability is met too."""
        least = (state.usual or 1.0) * (self.level is not None)
        height = float(np.logaddexp(state.height, math.log(least) if least else -math.inf))
        view, own = partial(Sizes.of, least=least, height=height), self.finder
        settings = own.settings if isinstance(own, SplittingEstimator) else Splitting()
        settings = replace(settings, levels=None)
        sizes, question = view(self.target), AtLevel(height)
        return SplittingEstimator(sizes, question, settings, wary=True, must_draw=True), view

    def _average(self, state: MeanState) -> Average:
        assert state.like is not None
        whole, question = state.phase == "splitting" and self.level is None, AtLevel(0.0)
        summing = partial(means.summed, state.like, state.shift * (not whole), whole)
        return Average(self, state, summing, methodcaller("soundness", question))

    def _found(self, state: MeanState) -> Findings:
        """Those of the latest source that has enough units. Their curve is of its own event."""
        found = Findings("cross-entropy", [])
        if state.mixture:
            found = self._mixtures.complete(found, state.mixture)
        elif self.finder and (state.phase == "event" or (state.splitting and self._runs(state))):
            found = self.finder.findings(state.event)
        split = state.splitting and self._splitting(state)[0].findings(state.splitting)
        return split if split and (split.sums or not found.sums) else found

    def _name(self, state: MeanState) -> str:
        return self._found(state).method

    def _sums(self, state: MeanState) -> Ratios | None:
        sums: Ratios | None = self._found(state).sums
        return sums

    def _obstacle(self, state: MeanState) -> Diagnostic | None:
        if (runs := self._runs(state)) and not runs.found:
            return runs.pilot.obstacle or diagnostic("no-estimate", what="the event was reached")
        return None if self.usable(state) else self._found(state).obstacle

    def _unsound(self, state: MeanState, sums: Ratios) -> list[Diagnostic]:
        found = self._found(state)
        if found.method in ("splitting", "holmes-diaconis-ross"):
            few = [diagnostic("uneven-populations", size=sums.count, effective=sums.effective)]
            if sums.count < tuning.FEWEST_POPULATIONS and not found.binomial:
                return few
            return few_carriers(sums, 0, min(tuning.SETTLED_POPULATIONS, sums.count / 3))
        needed = tuning.FEWEST_OUTLIERS * self._unevenness(state) * (self.ways == ("event",))
        rare = [diagnostic("rare-jumps", size=sums.count)] * (sums.effective < needed)
        return few_carriers(sums, *tuning.SETTLED_MEAN) or rare

    def _flaws(self, state: MeanState, sums: Ratios) -> list[Diagnostic]:
        tail = 0.0 if self.level is None else state.shift + math.log(sums.weights[0] / sums.count)
        found = self._found(state).diagnostics + input_checks(
            self.target.model, tail, self.error(sums)
        )
        if self.finder and self.level is not None and state.phase != "event":
            found += self.finder.caveats(state.event, (tail, self.error(sums)))
        return found + [diagnostic("unexplored")] * (not MeanSearch(self.target).is_thorough(state))
