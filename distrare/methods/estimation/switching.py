"""Probabilities and quantiles of a process: in the steady state, or within a cycle."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms.regenerative import CycleSample
from distrare.arrays import Floats, total
from distrare.diagnostics.codes import Diagnostic
from distrare.diagnostics.estimates import long_cycles, long_uneven, uneven_cycles
from distrare.diagnostics.paths import off_balance
from distrare.methods.estimation.estimator import Finder, TailSource
from distrare.methods.estimation.questions import Findings, Question, Row
from distrare.methods.estimation.tilting import Tilting
from distrare.methods.protocol import Block, Engine, pieces, spread
from distrare.methods.rounds import Rounds, Summing
from distrare.methods.trajectories.splitting import PathState
from distrare.model.context import Context
from distrare.model.paths import Switch
from distrare.model.process import Cycles, Process
from distrare.results.paths import mean_time, paths_table
from distrare.stats.moments import Moments, Terms
from distrare.stats.quantiles import paired, thinned
from distrare.stats.tails import Curve


@dataclass
class TailState(Rounds):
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

    def curve(self) -> Curve:
        assert self.moments is not None
        assert self.thresholds is not None
        logs, covariance = self.moments.estimates(True)
        return Curve(self.thresholds, logs, np.sqrt(np.diag(covariance)), self.moments.effective)

    def unsettled(self, question: Question) -> list[Diagnostic]:
        """The doubts that more cycles may lift."""
        if not (self.moments and self.lengths):
            return []
        k = question.place(self.curve())
        return uneven_cycles(self.moments, k) or long_cycles(self.moments, k, self.lengths)


@dataclass(frozen=True, kw_only=True)
class Switched(TailSource[TailState]):
    """Cycles under a `switch`. If `timed`, plain ones beside them give the mean time."""

    switch: Switch
    question: Question
    timed: bool

    stage = "cycles"

    def draw(self, count: int, summing: Summing | None) -> Iterator[None]:
        state, engine, place = self.state, self.engine, self.question.place
        task = partial(_tails, self.switch)

        def wants_paths() -> bool:
            return self.question.ceiling is not None and len(state.paths) < tuning.TRACED_PATHS / 2

        sizes = enumerate(pieces(count, state.tilting.block_size), state.blocks)
        blocks = (Block((1, i), partial(task, wants_paths(), self.timed, n)) for i, n in sizes)
        before, end = engine.steps - state.steps, state.count + count
        for moments, lengths, waits, paths in engine.map(blocks):
            state.moments = total([state.moments, moments])
            state.lengths = total([state.lengths, lengths])
            state.waits = total([state.waits, waits])
            state.paths = state.paths + paths * wants_paths()
            state.steps, state.blocks = engine.steps - before, state.blocks + 1
            if state.count == end and uneven_cycles(state.moments, place(self.curve())):
                state.last_uneven = state.count
            yield

    def curve(self) -> Curve:
        return self.state.curve()

    def soundness(self, question: Question) -> tuple[bool, bool]:
        return not self.state.unsettled(question), not self.state.unsettled(question)


@dataclass(frozen=True)
class Switching(Finder[TailState]):
    """Learns a tilt, then runs independent cycles that switch it off at the level."""

    process: Process
    kind: str

    def _settings(self) -> dict[str, Any]:
        return {"method": "switching", "kind": self.kind}

    def start(self) -> TailState:
        return TailState()

    def learn(self, state: TailState, engine: Engine) -> Iterator[None]:
        if (level := self.question.ceiling) is None:
            yield from self._bracket(state, engine, self.question.aim(0.0))
        elif state.thresholds is None:
            yield from state.tilting.run(engine.scope(0), level)
            state.thresholds = np.array([level]) if state.tilting.arrivals else None
        if self._steady and state.thresholds is not None and not state.count:
            state.solved = self.process._solved_tails(state.thresholds, self.target.sign)

    def source(self, state: TailState, engine: Engine) -> Switched | None:
        if state.thresholds is None:
            return None
        timed = not self._steady and self.question.ceiling is not None
        return Switched(
            state=state,
            engine=engine,
            first=tuning.CYCLE_ROUND.cheap,
            patience=tuning.CYCLE_PATIENCE,
            cost=1 + self._steady + timed * tuning.TIMED_SHARE,
            history=state.history,
            switch=self._switch(state, state.thresholds),
            question=self.question,
            timed=timed,
        )

    def findings(self, state: TailState) -> Findings:
        tilting, moments = state.tilting, state.moments
        found = Findings("switching", tilting.history + state.history, details={"kind": self.kind})
        found.obstacle = tilting.obstacle(sign := self.target.sign)
        if moments is None or state.thresholds is None or moments.count < 2 or not moments.mass[0]:
            rows = [(r.level, r.log_probability, r.relative_error, 50) for r in tilting.history]
            found.curve = Curve.from_rows([] if self._steady else rows)
            return found
        found.curve, found.reached = state.curve(), True
        k, late = self.question.place(found.curve), long_uneven(state.last_uneven, state.count)
        found.diagnostics = state.unsettled(self.question) or late
        found.diagnostics = found.diagnostics or off_balance(state.solved, found.curve, k, sign)
        if state.paths:
            found.fields["paths"] = paths_table(state.paths[: tuning.TRACED_PATHS])
        if state.waits and state.waits.count > 1:
            [wait], [[variance]] = state.waits.estimates(True)
            _, size, error, _ = found.curve.rows[k]
            error = math.hypot(error, math.sqrt(variance))
            found.fields |= mean_time(wait - size, error, self.process._first_stay())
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
            moments = total(each[0] for each in engine.map(blocks))
            logs = moments.estimates(True)[0] - log_probability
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
