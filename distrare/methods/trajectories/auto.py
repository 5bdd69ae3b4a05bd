"""The automatic method for a process: a change of measure where it is safe and cheaper.

One tilt for every step cannot follow a way to the level that depends on the state, and its own
cycles do not show what it misses. So splitting comes first, and a tilt is on trial until it has
even weights, agrees with splitting and costs less. A built-in process that is known to suit a tilt
needs no check, and is split only if the tilt fails.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from distrare import tuning
from distrare.diagnostics.codes import diagnostic, doubts
from distrare.diagnostics.paths import apart, below_splitting
from distrare.methods.estimation.estimator import Estimator
from distrare.methods.estimation.questions import AtProbability, Findings
from distrare.methods.estimation.switching import Switching, TailState
from distrare.methods.protocol import Engine
from distrare.methods.trajectories.splitting import PathSplitting, PathState
from distrare.model.paths import Overlong
from distrare.model.process import Process


@dataclass(frozen=True)
class AutomaticPaths(Estimator[TailState]):
    """If the tilt is `forced`, splitting only checks it."""

    process: Process
    kind: str
    forced: bool

    @property
    def switching(self) -> Switching:
        return Switching(self.target, self.question, self.process, self.kind)

    @property
    def splitting(self) -> PathSplitting:
        return PathSplitting(self.target, self.question, self.process, self.kind)

    def _settings(self) -> dict[str, Any]:
        return self.switching._settings()

    def start(self) -> TailState:
        return TailState()

    def run(self, state: TailState, engine: Engine) -> Iterator[None]:
        split, scope = state.splitting or self.splitting.start(), engine.scope(3)
        state.splitting = split
        unfinished = state.began is None or not split.pilot.reached
        if self._is_checked and unfinished and not state.rejected:
            yield from self._check(state, split, scope)
        if state.began is None:
            state.began = engine.steps
        if self.forced or not state.rejected:
            yield from self._tilt(state, split, engine)
        if state.rejected and not self.forced:
            yield from self.splitting.run(split, scope)

    def findings(self, state: TailState) -> Findings:
        found, split = self.switching.findings(state), state.splitting
        if not (split and (self._is_checked or state.rejected)):
            return found
        other = self.splitting.findings(split)
        history = sorted(found.history + other.history, key=lambda row: row.evaluations)
        checks = other.reached and found.reached
        alone = found.reached and not (other.reached or (found.obstacle and self._is_checked))
        if self.forced or state.accepted or alone:
            if checks:
                found.diagnostics += below_splitting(found.curve, other.curve, self._level(other))
            elif found.reached and self._is_checked:
                found.diagnostics.append(diagnostic("unchecked-tilt"))
            if checks and not self.forced:
                found.details["reason"] = "it agrees with splitting, and is cheaper"
        elif other.reached or self._is_checked:
            found, unproved = other, "the run ended before a tilt had proved itself"
            found.details["reason"] = state.rejected or unproved
        found.history = history
        return found

    @property
    def _is_checked(self) -> bool:
        return not self.process._suits_a_tilt

    def _check(self, state: TailState, split: PathState, engine: Engine) -> Iterator[None]:
        """Split as far as a check needs; or to the end, if that is soon."""
        goal, splitting = engine.goal, self.splitting
        yield from splitting.pilot(split, engine.scope(goal=goal.part(tuning.SIDE_SHARE)))
        free = not (self.forced or goal.max_evaluations)
        if free and self._left(split, engine) < tuning.TILT_STEPS:
            state.rejected = "it needs too few steps for a change of measure to pay"
            return
        wanted = min(3 * (goal.rel_error or 0.01), tuning.CHECK_ERROR)
        error = math.sqrt(self._pilot_cost(split) / tuning.CHECK_STEPS)
        if error < tuning.CHECK_ERROR:
            check = replace(goal, rel_error=max(wanted, error)).part(tuning.SIDE_SHARE)
            yield from splitting.run(split, engine.scope(goal=check))

    def _left(self, split: PathState, engine: Engine) -> float:
        """The steps that splitting would take to the goal, as its pilot has them."""
        error = engine.goal.rel_error or 1e-3
        return self._pilot_cost(split) / error**2

    def _pilot_cost(self, split: PathState) -> float:
        """Splitting's cost by its pilot alone, whatever populations have run since."""
        return self.splitting.cost(replace(split, populations=None), True)

    def _tilt(self, state: TailState, split: PathState, engine: Engine) -> Iterator[None]:
        steps = self.switching.run(state, engine)
        try:
            while self.forced or not self._judge(state, split, engine):
                if next(steps, False) is False:
                    break
                yield
        except Overlong:
            if self.forced:
                raise
            state.accepted, state.rejected = False, "a change of measure made cycles too long"
        if not (self.forced or state.rejected or state.accepted):
            found = self.switching.findings(state)
            if not found.reached or engine.budget.affords(engine.evaluations):
                state.rejected = "no change of measure gave even weights"
        yield

    def _judge(self, state: TailState, split: PathState, engine: Engine) -> bool:
        """Pass judgement at the end of a round, or when the trial is over. True if rejected."""
        if state.count and (state.count >= state.planned or not engine.budget.affords(2)):
            state.accepted, state.rejected = self._verdict(state, split, engine)
        if self._is_checked and not (state.accepted or state.rejected):
            spent = tuning.TILTED_STEP * (engine.steps - (state.began or 0))
            patience = min(self._left(split, engine) / 4, 10 * tuning.TILT_STEPS)
            short = split.pilot.reached and engine.budget.remaining < engine.evaluations / 2
            if spent > max(patience, tuning.TILT_STEPS / 4) or short:
                state.rejected = "no change of measure was soon found to be cheaper"
        return bool(state.rejected)

    def _verdict(
        self, state: TailState, split: PathState, engine: Engine
    ) -> tuple[bool, str | None]:
        found, other = self.switching.findings(state), self.splitting.findings(split)
        blocked = found.obstacle and self._is_checked
        even = found.reached and not (doubts(found.diagnostics) or blocked)
        if not (found.reached and other.reached):
            return even, None
        in_steps, error = not engine.goal.max_evaluations, self.question.error(found.curve)
        cost = error**2 * (tuning.TILTED_STEP * state.steps if in_steps else 2 * state.count)
        if cost > self.splitting.cost(split, in_steps):
            return False, "a change of measure would cost more"
        if even and abs(apart(found.curve, other.curve, self._level(other))) > tuning.AGREEMENT:
            return False, "a change of measure did not agree with it"
        return even, None

    def _level(self, found: Findings) -> float:
        if isinstance(self.question, AtProbability):
            return self.question.value(found.curve)
        return float(found.curve.level[-1])
