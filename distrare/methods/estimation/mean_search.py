"""Where a mean lies: the event that the size of what is averaged, over a uniform, is large.

The ordinary pilot and second route find it. A mixture is fitted to their samples and to its trials.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy import special

from distrare import tuning
from distrare.algorithms import means
from distrare.arrays import Floats, total
from distrare.families.clusters import blended, covering
from distrare.families.mixture import Mixture
from distrare.families.points import Points
from distrare.methods.estimation.averaging import AveragingState
from distrare.methods.estimation.importance import SamplingState
from distrare.methods.estimation.questions import AtLevel
from distrare.methods.estimation.splitting import SplittingEstimator
from distrare.methods.estimation.splitting_state import SplittingState
from distrare.methods.protocol import Engine, spread
from distrare.model.averaged import NOTHING, Averaged, Sizes
from distrare.stats.ratios import Ratios

Way = Literal["event", "mixture", "splitting"]


@dataclass
class MeanState(AveragingState):
    """The search for `sizes` goes on `until` so many evaluations, to the level `ceiling`.

    That has been `raised` so many times. The `phase` then names the source, whose state is `event`,
    `mixture` or `splitting`. Sums are `like` these, in units of ``exp(shift)``. Plain draws would
    have this `kurtosis`, and within the event values have a `usual` size.
    """

    phase: Literal["searching"] | Way = "searching"
    until: float | None = None
    sizes: SplittingState = field(default_factory=SplittingState)
    ceiling: float | None = None
    raised: int = 0
    tried: Points | None = None
    trials: int = 0
    proposal: Mixture | None = None
    kurtosis: float = 1.0
    usual: float = 0.0
    like: Ratios | None = None
    shift: float = 0.0
    event: Any = None
    mixture: SamplingState | None = None
    splitting: SplittingState | None = None

    def log_sizes(self) -> Floats:
        """Of samples from the inputs' law, weighted by the size. There are none if none was met."""
        if not (self.sizes.runs and self.sizes.found):
            return np.empty(0)
        return log_sizes_of(self.sizes.check(self.sizes.pilot))

    @property
    def height(self) -> float:
        """A level that few of the sizes that matter exceed."""
        logs = self.log_sizes()
        return float(np.quantile(logs, 1 - tuning.NEAR_CEILING)) if len(logs) else NOTHING

    @property
    def is_compact(self) -> bool:
        """Whether those sizes are alike. If not, uneven terms are no proposal's fault."""
        logs = self.log_sizes()
        return bool(len(logs)) and self.height - float(np.median(logs)) < tuning.HEADROOM / 2


@dataclass(frozen=True)
class MeanSearch:
    averaged: Averaged

    def search(self, state: MeanState, engine: Engine) -> Iterator[None]:
        if state.ceiling is None:
            self.survey(state, engine.scope(1))
            yield
        while not state.endless and engine.budget.affords(tuning.LEAST_POPULATION):
            scope, ceiling = engine.scope(2, state.raised, view=Sizes.of), state.ceiling or 0.0
            splitting = SplittingEstimator(Sizes.of(self.averaged), AtLevel(ceiling))
            yield from splitting.pilot(state.sizes, scope, hasty=True)
            if not state.sizes.found:
                return
            # The samples follow the sizes only where those lie well under the ceiling.
            logs = log_sizes_of(pool := state.sizes.pool())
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

    def survey(self, state: MeanState, engine: Engine) -> None:
        """Set the ceiling above the largest size that wide draws meet."""
        budget, cheap = engine.budget, self.averaged.cheap
        names, count = engine.one(Averaged.names, 0), budget.allot(tuning.SURVEY, cheap, least=1)
        parts = engine.map(spread(means.surveyed, count, self.averaged.batch, 1))
        z, logs = map(np.concatenate, zip(*parts, strict=True))
        top, endless = float(logs[np.isfinite(logs)].max(initial=NOTHING)), False
        if top > NOTHING and budget.affords(means.RAY_COST):
            cost = 4 * z.shape[1]
            axes = cost <= tuning.SURVEY.usual(cheap) and budget.affords(
                cost + means.RAY_COST, 1 / 4
            )
            endless = engine.one(partial(means.is_endless, z, logs, axes), 2)
        state.names, state.ceiling, state.endless = names, top + tuning.HEADROOM, endless

    def is_thorough(self, state: MeanState) -> bool:
        sizes = state.sizes
        return bool(sizes.runs and sizes.found and sizes.is_thorough(self.averaged.cheap))

    def fit(self, state: MeanState, event: Points | None, engine: Engine) -> Iterator[None]:
        """Trials of the proposal, whose draws join the next fit. `event` has samples from that."""
        plain = covering(event, edges=False) if event else Mixture.nominal(self._dimension)
        while state.trials < tuning.MEAN_TRIALS and engine.budget.affords(2):
            count = engine.budget.allot(tuning.MEAN_TRIAL, self.averaged.cheap, least=1)
            task = partial(means.drawn, self._blended(state, plain))
            draws = means.joined(engine.map(spread(task, count, self.averaged.batch, state.trials)))
            state.trials += 1
            if draws[1].max() > -math.inf:
                state.tried = total([state.tried, means.sized_points(draws)])
                state.shift, state.like = means.first_sums(draws)
                state.kurtosis = means.kurtosis(draws)
            if state.trials == tuning.MEAN_TRIALS:
                state.proposal = self._blended(state, plain)
            yield

    @property
    def _dimension(self) -> int:
        return self.averaged.model.dimension

    def _blended(self, state: MeanState, plain: Mixture) -> Mixture:
        """Half for the inputs' own law within the event, and half for the sizes."""
        parts = [state.tried] if state.tried and state.tried.weights.any() else []
        if state.sizes.runs and state.sizes.found:
            parts.append(without_uniform(state.sizes.pool()))
        if sum(part.weights.sum() for part in parts) < tuning.USABLE_FIT:
            return plain
        return blended(covering(total(parts), edges=False), plain, 1 / 2)


def log_sizes_of(points: Points) -> Floats:
    return np.asarray(points.scores + special.log_ndtr(-points.z[:, -1]))


def without_uniform(points: Points) -> Points:
    return replace(points, z=points.z[:, :-1].copy(), scores=np.zeros(len(points)))
