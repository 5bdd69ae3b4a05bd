"""A mean, plain or given an event, however rare the outcomes that carry it.

The ordinary pilot and second route find the event, and then the inputs weighted by the size of what
is averaged. A mixture is fitted to both, and importance sampling gives the number.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import special

from distrare import tuning
from distrare.algorithms import means
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.diagnostics.inputs import input_checks
from distrare.families.clusters import blended, covering
from distrare.families.mixture import Mixture
from distrare.families.points import Points
from distrare.methods.estimation.averaging import Averaging, AveragingState, few_carriers
from distrare.methods.estimation.questions import AtLevel
from distrare.methods.estimation.splitting import SplittingEstimator, SplittingState
from distrare.methods.protocol import Block, Engine, lengthening, spread
from distrare.model.averaged import NOTHING, Averaged, Sizes
from distrare.model.target import Target
from distrare.stats.ratios import Ratios


@dataclass
class MeanState(AveragingState):
    """The search for `sizes` goes to the level `ceiling`, which has been `raised` so many times.

    The `sums` are in units of ``exp(shift)``. Plain draws would have this `kurtosis`.
    """

    event: SplittingState = field(default_factory=SplittingState)
    sizes: SplittingState = field(default_factory=SplittingState)
    ceiling: float | None = None
    raised: int = 0
    tried: Points | None = None
    trials: int = 0
    proposal: Mixture | None = None
    kurtosis: float = 1.0
    shift: float = 0.0
    planned: int = 0
    blocks: int = 0

    @property
    def count(self) -> int:
        return self.sums.count if self.sums else 0


@dataclass(frozen=True)
class Mean(Averaging[MeanState]):
    averaged: Averaged

    name = "cross-entropy"

    @property
    def cheap(self) -> bool:
        return self.target.cheap

    def start(self) -> MeanState:
        return MeanState()

    def learn(self, state: MeanState, engine: Engine) -> Iterator[None]:
        """Find a proposal, as far as the budget allows."""
        if state.must_search(engine):
            until = engine.evaluations + engine.budget.portion(math.inf, tuning.MEAN_SEARCH_SHARE)
            yield from self._search(state, engine.scope(0, goal=engine.goal.until(until)))
            state.searched, state.trials, state.sums = engine.budget.remaining, 0, None
            state.planned = 0
            yield
        found = self.level is None or state.event.found
        while found and state.trials < tuning.MEAN_TRIALS and engine.budget.affords(2):
            self._try(state, engine.scope(1, state.blocks, state.trials))
            yield

    def run(self, state: MeanState, engine: Engine) -> Iterator[None]:
        yield from self.learn(state, engine)
        if not (state.proposal and state.sums):
            return
        for count in engine.budget.rounds(state, partial(self._next_round, state, engine)):
            task, size = self._drawing(state)
            sizes = lengthening(count, size, state.blocks, False)
            for sums in engine.map(Block((2, i), partial(task, n)) for i, n in sizes):
                state.sums, state.blocks = state.sums + sums, state.blocks + 1
                if state.count == state.planned or not engine.budget.affords(1):
                    state.record(engine)
                yield

    def _drawing(self, state: MeanState) -> tuple[Callable[..., Ratios], int]:
        """The task of a block of draws, and the size of a first one."""
        assert state.proposal is not None
        assert state.sums is not None
        return partial(means.summed, state.proposal, state.shift, state.sums), self.target.batch

    def _search(self, state: MeanState, engine: Engine) -> Iterator[None]:
        if self.level is not None:
            yield from self._event.pilot(state.event, engine.scope(0, view=_target), hasty=True)
            if not state.event.found:
                return
        if state.ceiling is None:
            self._survey(state, engine.scope(1))
            yield
        while not state.endless and engine.budget.affords(tuning.LEAST_POPULATION):
            scope = engine.scope(2, state.raised, view=Sizes.of)
            yield from self._sizes(state).pilot(state.sizes, scope, hasty=True)
            if not state.sizes.found:
                return
            # The samples follow the sizes only where those lie well under the ceiling.
            pool, ceiling = state.sizes.pool(), state.ceiling or 0.0
            logs = pool.scores + special.log_ndtr(-pool.z[:, -1])
            near = np.average(logs > ceiling - tuning.HEADROOM / 2, weights=pool.weights)
            if near < tuning.NEAR_CEILING:
                return
            if state.raised == tuning.MOST_RAISES:
                state.endless = True
            else:
                top = max(float(logs[np.isfinite(logs)].max(initial=ceiling)), ceiling)
                state.raised, state.sizes = state.raised + 1, SplittingState()
                state.ceiling = top + tuning.HEADROOM * state.raised
            yield

    def _survey(self, state: MeanState, engine: Engine) -> None:
        """Set the ceiling above the largest size that wide draws meet."""
        count = engine.budget.allot(tuning.SURVEY, self.cheap, least=1)
        [names] = engine.map([Block((0,), Averaged.names)])
        parts = engine.map(spread(means.surveyed, count, self.target.batch, 1))
        z, logs = map(np.concatenate, zip(*parts, strict=True))
        top, endless = float(logs[np.isfinite(logs)].max(initial=NOTHING)), False
        if top > NOTHING and engine.budget.affords(means.RAY_COST):
            largest = z[np.argsort(-logs, kind="stable")[:4]]
            cost = 4 * z.shape[1]
            axes = cost <= tuning.SURVEY.usual(self.cheap) and engine.budget.affords(
                cost + means.RAY_COST, 1 / 4
            )
            [endless] = engine.map([Block((2,), partial(means.is_endless, largest, axes))])
        state.names, state.ceiling, state.endless = names, top + tuning.HEADROOM, endless

    def _try(self, state: MeanState, engine: Engine) -> None:
        """A trial of the proposal, whose draws join the next fit."""
        count = engine.budget.allot(tuning.MEAN_TRIAL, self.cheap, least=1)
        task = partial(means.drawn, self._fitted(state))
        parts = engine.map(spread(task, count, self.target.batch))
        z, logs, values = map(np.concatenate, zip(*parts, strict=True))
        state.trials += 1
        if logs.max() > -math.inf:
            points = means.sized_points((z, logs, values))
            state.tried = state.tried + points if state.tried else points
            state.shift, state.sums = means.first_sums((z, logs, values))
            state.kurtosis = means.kurtosis((z, logs, values))
        if state.trials == tuning.MEAN_TRIALS:
            state.proposal = self._fitted(state)

    def _fitted(self, state: MeanState) -> Mixture:
        """Half for the inputs' own law within the event, and half for the sizes."""
        plain = Mixture.nominal(self.averaged.model.dimension)
        if self.level is not None and state.event.is_rare:
            plain = covering(state.event.pool(), edges=False)
        parts = [state.tried] if state.tried and state.tried.weights.any() else []
        if state.sizes.runs and state.sizes.found:
            pool = state.sizes.pool()
            parts.append(replace(pool, z=pool.z[:, :-1].copy(), scores=np.zeros(len(pool))))
        if not parts or sum(part.weights.sum() for part in parts) < tuning.USABLE_FIT:
            return plain
        return blended(covering(sum(parts[1:], parts[0]), edges=False), plain, 1 / 2)

    @property
    def _event(self) -> SplittingEstimator:
        return SplittingEstimator(self.target, AtLevel(self.level or 0.0))

    def _sizes(self, state: MeanState) -> SplittingEstimator:
        return SplittingEstimator(Sizes.of(self.averaged), AtLevel(state.ceiling or 0.0))

    def _next_round(self, state: MeanState, engine: Engine) -> int:
        first = engine.budget.usual(tuning.FIRST_DRAWS, self.cheap)
        if not state.count:
            return first
        return self._more(state, engine, state.count, tuning.DRAW_PATIENCE * first)

    def _obstacle(self, state: MeanState) -> Diagnostic | None:
        if self.level is None or not state.event.runs or state.event.found:
            return None
        return state.event.pilot.obstacle or diagnostic("no-estimate", what="the event was reached")

    def _unsound(self, state: MeanState, sums: Ratios) -> list[Diagnostic]:
        draws, freedom = tuning.SETTLED_MEAN
        if sums.effective < draws:
            return [diagnostic("degenerate-weights", size=sums.count, effective=sums.effective)]
        return few_carriers(sums, freedom)

    def _is_explored(self, state: MeanState) -> bool:
        return all(
            own.runs and own.found and (not own.may_hide or own.widening.is_thorough(self.cheap))
            for own in [state.sizes, *[state.event] * (self.level is not None)]
        )

    def _flaws(self, state: MeanState, sums: Ratios) -> list[Diagnostic]:
        tail = state.shift + math.log(sums.weights[0] / sums.count)
        found = input_checks(self.averaged.model, tail, self._error(state))
        return [diagnostic("unexplored")] * (not self._is_explored(state)) + found


def _target(averaged: Averaged) -> Target:
    return averaged.target
