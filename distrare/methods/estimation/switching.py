"""Probabilities and quantiles of a process: in the steady state, or within a cycle."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms.regenerative import CycleSample
from distrare.arrays import Floats
from distrare.diagnostics.codes import Diagnostic
from distrare.diagnostics.estimates import long_cycles, long_uneven, uneven_cycles
from distrare.diagnostics.paths import off_balance
from distrare.methods.estimation.estimator import Estimator
from distrare.methods.estimation.questions import AtProbability, Findings, Row
from distrare.methods.estimation.tilting import Tilting
from distrare.methods.protocol import Block, Engine, pieces, spread
from distrare.methods.trajectories.splitting import PathState
from distrare.model.context import Context
from distrare.model.paths import Switch
from distrare.model.process import Cycles, Process
from distrare.results.paths import mean_time, paths_table
from distrare.stats.moments import Moments, Terms, joined
from distrare.stats.quantiles import paired, thinned
from distrare.stats.tails import Curve


@dataclass
class TailState:
    """`lengths` are the moments of the denominator alone, and `solved` has tails to check by.

    `last_uneven` is the count of cycles after the latest round that left the weights uneven.
    `waits` are of a cycle's time short of the level, and `paths` are traces of some that got there.

    The rest is the automatic method's. It has split paths before it `began` to tilt, at so many
    steps, and the cycles have taken so many `steps`. The tilt is `accepted`, or `rejected` for a
    reason, or on trial.
    """

    tilting: Tilting = field(default_factory=Tilting)
    log_floor: float = 0.0
    surveys: int = 0
    thresholds: Floats | None = None
    moments: Moments | None = None
    lengths: Moments | None = None
    solved: Floats | None = None
    last_uneven: int = 0
    planned: int = 0
    blocks: int = 0
    history: list[Row] = field(default_factory=list)
    waits: Moments | None = None
    paths: list[Floats] = field(default_factory=list)
    splitting: PathState | None = None
    began: int | None = None
    steps: int = 0
    accepted: bool = False
    rejected: str | None = None

    @property
    def count(self) -> int:
        return self.moments.count if self.moments else 0


@dataclass(frozen=True)
class Switching(Estimator[TailState]):
    """Learns a tilt, then runs independent cycles that switch it off at the level."""

    process: Process
    kind: str

    def _settings(self) -> dict[str, Any]:
        return {"method": "switching", "kind": self.kind}

    def start(self) -> TailState:
        return TailState()

    def run(self, state: TailState, engine: Engine) -> Iterator[None]:
        if (level := self.question.ceiling) is None:
            yield from self._bracket(state, engine, self.question.aim(0.0))
        elif state.thresholds is None:
            yield from state.tilting.run(engine.scope(0), level)
            state.thresholds = np.array([level]) if state.tilting.arrivals else None
        if (thresholds := state.thresholds) is None:
            return
        if self._steady and not state.count:
            state.solved = self.process._solved_tails(thresholds, self.target.sign)
        task, budget = partial(_tails, self._switch(state, thresholds)), engine.budget
        timed = not self._steady and level is not None
        cost = 1 + self._steady + timed * tuning.TIMED_SHARE

        def block(order: int, size: int) -> Block:
            traced = level is not None and len(state.paths) < tuning.TRACED_PATHS / 2
            return Block((1, order), partial(task, traced, timed, size))

        for count in budget.rounds(state, partial(self._next_round, state, engine), cost):
            sizes, steps = (
                enumerate(pieces(count, state.tilting.block_size), state.blocks),
                engine.steps,
            )
            for moments, lengths, waits, paths in engine.map(block(*each) for each in sizes):
                state.waits, state.steps = (
                    joined(state.waits, waits),
                    state.steps + engine.steps - steps,
                )
                state.paths, steps = (
                    state.paths + paths * (len(state.paths) < tuning.TRACED_PATHS / 2),
                    engine.steps,
                )
                state.moments = joined(state.moments, moments)
                state.lengths, state.blocks = joined(state.lengths, lengths), state.blocks + 1
                if state.moments and (state.count == state.planned or not budget.affords(cost)):
                    k = self._place(state.moments)
                    row = float(thresholds[k]), float(state.moments.estimates(True)[0][k])
                    spent = engine.evaluations
                    state.history.append(Row("cycles", spent, state.count, *row, self.error(state)))
                    if uneven_cycles(state.moments, k):
                        state.last_uneven = state.count
                yield

    def findings(self, state: TailState) -> Findings:
        tilting, moments = state.tilting, state.moments
        found = Findings("switching", tilting.history + state.history, details={"kind": self.kind})
        found.obstacle = tilting.obstacle(sign := self.target.sign)
        if moments is None or state.thresholds is None or moments.count < 2 or not moments.mass[0]:
            rows = [(r.level, r.log_probability, r.relative_error, 50) for r in tilting.history]
            found.curve = Curve.from_rows([] if self._steady else rows)
            return found
        (logs, covariance), k = moments.estimates(True), self._place(moments)
        errors, found.reached = np.sqrt(np.diag(covariance)), True
        found.curve = Curve(state.thresholds, logs, errors, moments.effective)
        found.diagnostics = self._unsettled(state) or long_uneven(state.last_uneven, state.count)
        found.diagnostics = found.diagnostics or off_balance(state.solved, found.curve, k, sign)
        if state.paths:
            found.fields["paths"] = paths_table(state.paths[: tuning.TRACED_PATHS])
        if state.waits and state.waits.count > 1:
            [wait], [[variance]] = state.waits.estimates(True)
            error = math.hypot(errors[k], math.sqrt(variance))
            found.fields |= mean_time(wait - logs[k], error, self.process._first_stay())
        return found

    @property
    def _steady(self) -> bool:
        """A steady-state tail takes a plain cycle beside each switched one."""
        return self.kind != "overflow"

    def _switch(self, state: TailState, thresholds: Floats) -> Switch:
        tilt, sign = state.tilting.parameters, self.target.sign
        return Switch(tilt, float(thresholds[-1]), sign, self._steady, thresholds)

    def _bracket(self, state: TailState, engine: Engine, log_probability: float) -> Iterator[None]:
        """Tilt past the quantile, and lay the thresholds around it."""
        tilting = state.tilting
        while state.thresholds is None:
            floor = log_probability - 2 + state.log_floor
            yield from tilting.run(engine.scope(0), math.inf, floor)
            count = engine.budget.allot(tuning.CYCLE_ROUND, True, 1 + self._steady)
            if not len(scores := tilting.scores) or count < tuning.ELITE_CYCLES:
                return
            grid = thinned(scores, tuning.THRESHOLDS)
            task = partial(_tails, self._switch(state, grid), False, False)
            blocks = spread(task, count, tilting.block_size, 2, state.surveys)
            parts = [summary[0] for summary in engine.map(blocks)]
            logs = sum(parts[1:], parts[0]).estimates(True)[0] - log_probability
            state.surveys += 1
            if logs[-1] < -1 or tilting.stalled:
                low = grid[logs > 1.5].max(initial=grid[0])
                high = grid[(logs < -1.5) & (grid > low)].min(initial=grid[-1])
                between = scores[(scores >= low) & (scores <= high)]
                state.thresholds = paired(thinned(between, tuning.THRESHOLDS // 2))
            elif tilting.log_probability > floor:
                return
            else:
                state.log_floor = tilting.log_probability - log_probability - max(logs[-1], 0)
            yield

    def _next_round(self, state: TailState, engine: Engine) -> int:
        settled, error = not self._unsettled(state), self.error(state)
        more = engine.budget.next_round(state.count, error, tuning.CYCLE_PATIENCE, settled, settled)
        return more if state.count else tuning.CYCLE_ROUND.cheap

    def _unsettled(self, state: TailState) -> list[Diagnostic]:
        """The doubts that more cycles may lift."""
        if not (state.moments and state.lengths):
            return []
        k = self._place(state.moments)
        return uneven_cycles(state.moments, k) or long_cycles(state.moments, k, state.lengths)

    def _place(self, moments: Moments) -> int:
        """The threshold that the answer rests on."""
        if not isinstance(self.question, AtProbability):
            return 0
        return max(int((moments.estimates(True)[0] > self.question.log_probability).sum()) - 1, 0)


def _tails(
    switch: Switch, traced: bool, timed: bool, size: int, cycles: Cycles, context: Context
) -> tuple[Moments, Moments, Moments | None, list[Floats]]:
    process = cycles.process
    sample = CycleSample.draw(process, size, switch, context.seed(), context)
    context.usage.see(process._witness(sample.paths, cycles.sign))
    terms, waits = sample.tails(process), None
    if timed and (count := int(size * tuning.TIMED_SHARE)):
        waits = Moments.of(sample.waits(process, count, context.seed(), context))
    paths = sample.traces(process, tuning.TRACED_PATHS, context.rng) if traced else []
    lengths = Moments.of(Terms(terms.bottom, np.ones_like(terms.bottom)))
    return Moments.of(terms), lengths, waits, paths
