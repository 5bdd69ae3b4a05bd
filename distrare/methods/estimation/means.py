"""A mean, plain or given an event, however rare the outcomes that carry it.

The ordinary pilot and second route find the event, and then the inputs weighted by the size of what
is averaged. A mixture is fitted to both, and importance sampling gives the number.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import special

from distrare import tuning
from distrare.algorithms import means
from distrare.arrays import Floats
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.diagnostics.inputs import input_checks
from distrare.diagnostics.verdict import precision, verdict
from distrare.families.clusters import blended, covering
from distrare.families.mixture import Mixture
from distrare.families.points import Points
from distrare.methods.budget import Goal
from distrare.methods.estimation.questions import AtLevel
from distrare.methods.estimation.splitting import SplittingEstimator, SplittingState
from distrare.methods.protocol import Block, Engine, Progress, lengthening, spread
from distrare.model.averaged import NOTHING, Averaged, Sizes
from distrare.model.context import Usage
from distrare.model.target import Target
from distrare.results.mean import MeanResult
from distrare.results.text import percent
from distrare.stats.ratios import Ratios

_HISTORY = pa.schema(
    [("evaluations", pa.int64()), ("samples", pa.int64())]
    + [(name, pa.float64()) for name in ("value", "error")]
)


@dataclass
class MeanState:
    """The search for `sizes` goes to the level `ceiling`, which has been `raised` so many times.

    `searched` is what was left of the budget when the searches ended. The `sums` are in units of
    ``exp(shift)``.
    """

    event: SplittingState = field(default_factory=SplittingState)
    sizes: SplittingState = field(default_factory=SplittingState)
    names: list[str] | None = None
    ceiling: float | None = None
    raised: int = 0
    endless: bool = False
    searched: float | None = None
    tried: Points | None = None
    trials: int = 0
    proposal: Mixture | None = None
    shift: float = 0.0
    sums: Ratios | None = None
    planned: int = 0
    blocks: int = 0
    history: list[dict[str, Any]] = field(default_factory=list)

    @property
    def count(self) -> int:
        return self.sums.count if self.sums else 0


@dataclass(frozen=True)
class Mean:
    averaged: Averaged

    version = 1

    @property
    def cheap(self) -> bool:
        return self.averaged.target.cheap

    def identity(self) -> dict[str, Any]:
        level = self.averaged.level
        return {"verb": "expect", "level": level and self.averaged.target.sign * level + 0.0}

    def start(self) -> MeanState:
        return MeanState()

    def run(self, state: MeanState, engine: Engine) -> Iterator[None]:
        if state.searched is None or engine.budget.remaining > tuning.SEARCH_AGAIN * state.searched:
            until = engine.evaluations + engine.budget.portion(math.inf, tuning.MEAN_SEARCH_SHARE)
            yield from self._search(state, engine.scope(0, goal=engine.goal.until(until)))
            state.searched, state.trials, state.sums = engine.budget.remaining, 0, None
            state.planned = 0
            yield
        if self.averaged.level is not None and not state.event.found:
            return
        while state.trials < tuning.MEAN_TRIALS and engine.budget.affords(2):
            self._try(state, engine.scope(1, state.blocks, state.trials))
            yield
        if not (state.proposal and state.sums):
            return
        for count in engine.budget.rounds(state, partial(self._next_round, state, engine)):
            task = partial(means.summed, state.proposal, state.shift, state.sums)
            sizes = lengthening(count, self.averaged.target.batch, state.blocks, False)
            for sums in engine.map(Block((2, i), partial(task, n)) for i, n in sizes):
                state.sums, state.blocks = state.sums + sums, state.blocks + 1
                if state.count == state.planned or not engine.budget.affords(1):
                    self._record(state, engine)
                yield

    def _search(self, state: MeanState, engine: Engine) -> Iterator[None]:
        if self.averaged.level is not None:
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
        parts = engine.map(spread(means.surveyed, count, self.averaged.target.batch, 1))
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
        parts = engine.map(spread(task, count, self.averaged.target.batch))
        z, logs, values = map(np.concatenate, zip(*parts, strict=True))
        state.trials += 1
        if logs.max() > -math.inf:
            points = means.sized_points((z, logs, values))
            state.tried = state.tried + points if state.tried else points
            state.shift, state.sums = means.first_sums((z, logs, values))
        if state.trials == tuning.MEAN_TRIALS:
            state.proposal = self._fitted(state)

    def _fitted(self, state: MeanState) -> Mixture:
        """Half for the inputs' own law within the event, and half for the sizes."""
        plain = Mixture.nominal(self.averaged.model.dimension)
        if self.averaged.level is not None and state.event.is_rare:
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
        return SplittingEstimator(self.averaged.target, AtLevel(self.averaged.level or 0.0))

    def _sizes(self, state: MeanState) -> SplittingEstimator:
        return SplittingEstimator(Sizes.of(self.averaged), AtLevel(state.ceiling or 0.0))

    def _next_round(self, state: MeanState, engine: Engine) -> int:
        first = engine.budget.usual(tuning.FIRST_DRAWS, self.cheap)
        if not state.count:
            return first
        if state.endless and engine.goal.rel_error:
            return 0
        # Terms that have not settled by then may have no variance, and the error would never fall.
        settled = not self._unsound(state, *tuning.SETTLED_MEAN)
        patience = tuning.DRAW_PATIENCE * first
        return engine.budget.next_round(state.count, self._error(state), patience, settled, settled)

    def _error(self, state: MeanState) -> float:
        """The worst column's. A mean that nearly cancels is held to a share of its values' size."""
        if not (sums := _usable(state)):
            return math.inf
        scales = np.maximum(np.abs(sums.means), sums.sizes * tuning.CANCELLED[not self.cheap])
        return float(np.nan_to_num(sums.errors / np.maximum(scales, 1e-300), nan=math.inf).max())

    def _unsound(self, state: MeanState, draws: float, freedom: float) -> list[Diagnostic]:
        if not (sums := _usable(state)):
            return [diagnostic("no-estimate", what="there was an estimate")]
        if sums.effective < draws:
            return [diagnostic("degenerate-weights", size=sums.count, effective=sums.effective)]
        varied = sums.errors > 1e-12 * sums.sizes
        return [diagnostic("heavy-tailed-weights")] * bool(
            (sums.degrees_of_freedom[varied] < freedom).any()
        )

    def _doubts(self, state: MeanState, goal: Goal) -> list[Diagnostic]:
        if self.averaged.level is not None and state.event.runs and not state.event.found:
            missed = diagnostic("no-estimate", what="the event was reached")
            return [state.event.pilot.obstacle or missed]
        found = [diagnostic("no-mean")] * state.endless
        found += self._unsound(state, *tuning.SETTLED_MEAN)
        if not (sums := _usable(state)) or state.endless:
            return found
        if not sums.sizes.all():
            return [*found, diagnostic("constant-sample", size=sums.count, value=0)]
        searches = [state.sizes, *[state.event] * (self.averaged.level is not None)]
        if not all(
            own.runs and own.found and (not own.may_hide or own.widening.is_thorough(self.cheap))
            for own in searches
        ):
            found.append(diagnostic("unexplored"))
        vague = sums.errors > (goal.rel_error or tuning.ROUGH_ERROR) * np.abs(sums.means)
        if (
            near := vague & (np.abs(sums.means) < sums.sizes * tuning.CANCELLED[not self.cheap])
        ).any():
            found.append(diagnostic("mean-near-zero", error=float(sums.errors[near].max())))
        error, tail = self._error(state), state.shift + math.log(sums.weights[0] / sums.count)
        return (
            found
            + precision(error, goal.rel_error)
            + input_checks(self.averaged.model, tail, error)
        )

    def _record(self, state: MeanState, engine: Engine) -> None:
        if sums := _usable(state):
            own = {"value": float(sums.means[0]), "error": float(sums.errors[0])}
            state.history.append({"evaluations": engine.evaluations, "samples": sums.count} | own)

    def progress(self, state: MeanState, goal: Goal) -> Progress:
        if not _usable(state):
            return Progress("finding where the mean comes from")
        error = self._error(state)
        return Progress(
            f"importance sampling, error {percent(error)}", goal.share_done(error), error
        )

    def result(self, state: MeanState, goal: Goal, usage: Usage) -> MeanResult:
        sums, target, level = _usable(state), self.averaged.target, self.averaged.level
        unknown = np.full(len(state.names or "a"), math.nan)
        value, error, freedom = (
            (sums.means, sums.errors, sums.degrees_of_freedom)
            if sums
            else (unknown, unknown, unknown)
        )
        error = np.where(state.endless or not sums, math.inf, error)

        def shaped(columns: Floats) -> Any:
            return columns if state.names or len(columns) > 1 else float(columns[0])

        return MeanResult(
            **verdict(self._doubts(state, goal), goal.is_met(self._error(state))),
            method="cross-entropy",
            history=pa.Table.from_pylist(state.history, _HISTORY),
            names=[*target.inputs.names],
            value=shaped(value),
            error=shaped(error),
            columns=state.names,
            level=None if level is None else target.sign * level,
            tail=target.tail,
            _degrees_of_freedom=shaped(np.nan_to_num(freedom, nan=1.0)),
        )


def _usable(state: MeanState) -> Ratios | None:
    return state.sums if state.sums and state.count > 1 and state.sums.weights[1] > 0 else None


def _target(averaged: Averaged) -> Target:
    return averaged.target
