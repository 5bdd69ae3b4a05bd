"""The rare losses that carry a quantile's shortfall, which its own samples may never meet.

    shortfall = q + E[max(score - q, 0)] / p

The second route looks for them, from the quantile's samples and with no pilot. That mean is
estimated only if the quantile's curve does not resolve all of it. Otherwise the curve gives it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy import special

from distrare import tuning
from distrare.algorithms.modes import Mode
from distrare.arrays import Array, Floats, log_sum
from distrare.diagnostics.codes import doubts
from distrare.families.points import Points
from distrare.methods.budget import Goal
from distrare.methods.estimation.mean_search import (
    MeanSearch,
    MeanState,
    log_sizes_of,
    without_uniform,
)
from distrare.methods.estimation.means import Mean
from distrare.methods.estimation.widening import Route
from distrare.methods.protocol import Engine, slices
from distrare.model.averaged import Excess, Sizes
from distrare.model.context import Context, Usage
from distrare.model.target import Target
from distrare.results.quantile import QuantileResult
from distrare.stats.resampling import systematic

_LEAST_SEARCH = tuning.LEAST_ROUTE / tuning.WIDE_SHARE


@dataclass
class ShortfallState:
    """The excess is over the `edge`. The quantile's samples stand for so much of its mean.

    Their excess is `covered` if the curve resolves nearly all of it. The search was `thorough`.
    """

    phase: Literal["waiting", "searching", "averaging", "explained"] = "waiting"
    edge: float = 0.0
    known: Points | None = None
    log_known: float = -math.inf
    covered: bool = False
    thorough: bool = False
    mean: MeanState = field(default_factory=MeanState)


@dataclass(frozen=True)
class RareLosses:
    """A `Side` of a quantile, which takes no more evaluations than that does."""

    target: Target

    label = "searching for rare losses"
    renewed = True

    def reserve(self, goal: Goal) -> float:
        roomy = tuning.WIDE_SHARE * (goal.max_evaluations or 0) >= _LEAST_SEARCH
        return tuning.WIDE_SHARE * roomy

    def effort(self, own: int) -> float:
        return own

    def start(self) -> ShortfallState:
        return ShortfallState()

    def run(
        self, state: ShortfallState, answer: Callable[[], Any], engine: Engine
    ) -> Iterator[None]:
        if self.target.model._offline:  # the search takes hundreds of rounds
            return
        if state.phase == "waiting":
            if not (engine.budget.affords(_LEAST_SEARCH) and math.isfinite((at := answer()).value)):
                return
            vars(state).update(vars(self._begun(at, engine)))
            yield
        view, mean = partial(_excess, state.edge), state.mean
        engine = engine.scope(view=view)
        if state.phase == "searching" and (known := state.known):
            ceiling, modes = mean.ceiling or 0.0, mean.sizes.widening
            sizes, is_large = Sizes.of(view(self.target)), partial(_is_large, known)
            route = Route(sizes, ceiling, state.log_known - ceiling, known, matters=is_large)
            if modes.until or not modes.rounds:
                yield from route.run(modes, engine.scope(2, view=Sizes.of))
            self._conclude(state, known, route.log_probability, engine.goal)
            yield
        if state.phase == "averaging":
            yield from Mean(view(self.target), None).run(mean, engine.scope(3))

    def _conclude(self, state: ShortfallState, known: Points, size: float, goal: Goal) -> None:
        """Leave the shortfall to the curve, or give both kinds of samples to a mean's proposal.

        A mode counts by its bound, since a few draws may measure far too little of it.
        """
        mean, modes = state.mean, state.mean.sizes.widening
        large = [mode.bound for mode in modes.modes if _is_large(known, mode)]
        state.thorough = replace(modes, modes=[]).is_thorough(self.target.cheap)
        state.phase, state.known = "explained", None
        if not state.covered or log_sum(large) > size + math.log(goal.wanted / 2):
            mean.tried = without_uniform(modes.pooled(known, size))
            state.phase, mean.phase, mean.searched = "averaging", "mixture", math.inf

    def _begun(self, quantile: QuantileResult, engine: Engine) -> ShortfallState:
        """With the quantile's samples as ones of the event that the search is for."""
        state = ShortfallState("averaging", self.target.sign * quantile.value)
        engine, x = engine.scope(view=partial(_excess, state.edge)), quantile._examples
        MeanSearch(_excess(state.edge, self.target)).survey(state.mean, engine.scope(0))
        if x is None or not len(x) or state.mean.endless:
            return state
        x = x[:: math.ceil(len(x) / engine.budget.allot(tuning.TAIL_LOSSES, self.target.cheap))]
        parts = engine.map(slices(_excesses, x, self.target.batch, 1))
        z, sizes = map(np.concatenate, zip(*parts, strict=True))
        if np.count_nonzero(sizes) < tuning.FEW_SURVIVORS:
            return state
        rows, rng = systematic(sizes, tuning.USUAL_VALUES.cheap, engine.rng(0)), engine.rng(1)
        ceiling = max(state.mean.ceiling or 0.0, math.log(sizes.max()) + tuning.HEADROOM)
        state.mean.ceiling, scores = ceiling, ceiling + rng.exponential(size=len(rows))
        uniform = -special.ndtri_exp(np.minimum(np.log(sizes[rows]) - scores, -1e-9))
        state.known = Points.related(np.column_stack([z[rows], uniform]), scores, rows)
        state.log_known = quantile._tail()[0] + math.log(sizes[sizes > 0].mean())
        resolved = quantile._shortfall.resolved_to(np.median(sizes[sizes > 0]) / math.log(2))
        beyond = np.maximum(state.edge + sizes - resolved, 0).sum()
        state.covered = bool(beyond < sizes.sum() * engine.goal.wanted / 2)
        state.phase = "searching"
        return state

    def amend(self, state: ShortfallState, result: QuantileResult, usage: Usage) -> QuantileResult:
        mean = Mean(_excess(state.edge, self.target), None)
        if state.phase != "averaging" or not (sums := mean.usable(state.mean)):
            return replace(result, _searched=state.phase == "explained" and state.thorough)
        if not sums.sizes.all():  # the score goes no further
            return result
        thorough = state.thorough or MeanSearch(mean.target).is_thorough(state.mean)
        searched, tail = (
            thorough and not doubts(mean._doubts(state.mean, Goal())),
            result._tail()[0],
        )
        error = math.inf if state.mean.endless else sums.errors[0] / math.exp(tail)
        own = state.edge + sums.means[0] / math.exp(tail), error, sums.degrees_of_freedom[0]
        return replace(result, _searched=searched, _measured=[*map(float, own)])


def _is_large(known: Points, mode: Mode) -> bool:
    """A part with losses of the usual size is one that the quantile's own search looks for."""
    return bool(np.median(log_sizes_of(mode.points)) > log_sizes_of(known).max())


def _excess(edge: float, target: Target) -> Excess:
    return Excess.over(replace(target, witnessed=False), edge=edge)


def _excesses(x: Array, excess: Excess, context: Context) -> tuple[Floats, Floats]:
    """The samples' normals, if there is a way back to them, and their excesses."""
    if (z := excess.inputs.to_normal(x, bits=11)) is None:
        return np.empty((0, x.shape[1])), np.empty(0)
    return z, np.nan_to_num(excess.at(z, context, trusted=False)[1][:, 0])
