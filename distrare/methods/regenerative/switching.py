"""Probabilities and quantiles of a process: in the steady state, or within a cycle."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from distrare.algorithms.regenerative import CycleSample
from distrare.arrays import Floats
from distrare.errors import InputError
from distrare.methods.estimation.estimator import Estimator
from distrare.methods.estimation.findings import Curve, Findings, Row
from distrare.methods.estimation.questions import AtLevel, AtProbability, Question
from distrare.methods.protocol import Block, Engine, pieces
from distrare.methods.regenerative.problem import Cycles, seed_of
from distrare.methods.regenerative.tilting import Tilting, thinned
from distrare.model.context import Context
from distrare.model.measures import checked_kind
from distrare.model.model import Model
from distrare.model.paths import Switch
from distrare.model.process import Process
from distrare.model.target import Target
from distrare.results.text import percent
from distrare.stats.moments import Moments, Terms, joined
from distrare.stats.tally import next_round

_FIRST_ROUND = 4000
_ENOUGH = 200  # effective cycles, below which an error is not believed
_MOST_UNEVEN = 10**6  # cycles to spend on reaching that many
_LONG_UNEVEN = 10**5  # cycles whose weights, if still uneven, have a heavy tail
_PROOF = 16  # how many times as many must then stay even
_MOST_MISS = 4.0  # errors between an estimate and the balance equations
_ROUNDING = 1e-9  # a relative difference that means nothing
_THRESHOLDS = 48
_METHODS = ("auto", "cross-entropy")


@dataclass
class TailState:
    """`lengths` are the moments of the denominator alone, and `solved` has tails to check by.

    `last_uneven` is the count of cycles after the latest round that left the weights uneven.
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


@dataclass(frozen=True)
class Switching(Estimator[TailState]):
    """Learns a tilt, then runs independent cycles that switch it off at the level."""

    kind: str

    def _settings(self) -> dict[str, Any]:
        return {"method": "switching", "kind": self.kind}

    def start(self) -> TailState:
        return TailState()

    def run(self, state: TailState, engine: Engine) -> Iterator[None]:
        if isinstance(self.question, AtProbability):
            yield from self._bracket(state, engine, self.question.log_probability)
        elif isinstance(self.question, AtLevel) and state.thresholds is None:
            yield from state.tilting.run(engine.scope(0), self.question.level)
            state.thresholds = np.array([self.question.level]) if state.tilting.reached else None
        while state.thresholds is not None and (count := self._plan(state, engine)):
            blocks = self._blocks(state, state.thresholds, count, 1, state.blocks)
            for moments, lengths, solved in engine.map(blocks):
                state.lengths, state.solved = joined(state.lengths, lengths), solved
                state.moments, state.blocks = joined(state.moments, moments), state.blocks + 1
                if state.moments.count == state.planned or engine.remaining < self._cost:
                    state.history.append(self._row(state, state.moments, engine))
                    if self._uneven(state.moments):
                        state.last_uneven = state.moments.count
                yield

    @property
    def _cost(self) -> int:
        return 1 if self.kind == "overflow" else 2

    def _blocks(
        self, state: TailState, thresholds: Floats, count: int, *key: int
    ) -> Iterator[Block]:
        steady = self.kind != "overflow"
        switch = Switch(
            state.tilting.tilt, float(thresholds[-1]), self.target.sign, steady, thresholds
        )
        for i, size in enumerate(pieces(count, state.tilting.block_size), key[-1]):
            yield Block((*key[:-1], i), partial(_tails, size, switch, thresholds))

    def _bracket(self, state: TailState, engine: Engine, log_probability: float) -> Iterator[None]:
        """SplittingRun past the quantile, and lay the thresholds around it."""
        tilting = state.tilting
        while state.thresholds is None:
            floor = log_probability - 2 + state.log_floor
            yield from tilting.run(engine.scope(0), math.inf, floor)
            count = int(min(_FIRST_ROUND, engine.remaining / 3 / self._cost))
            if not len(tilting.scores) or count < 100:
                return
            grid = thinned(tilting.scores, 2 * _THRESHOLDS)
            blocks = self._blocks(state, grid, count, 2, state.surveys, 0)
            parts = [moments for moments, _, _ in engine.map(blocks)]
            logs = sum(parts[1:], parts[0]).estimates(True)[0] - log_probability
            state.surveys += 1
            if logs[-1] < -1 or tilting.stalled:
                low = grid[logs > 1.5].max(initial=grid[0])
                high = grid[(logs < -1.5) & (grid > low)].min(initial=grid[-1])
                thresholds = thinned(
                    tilting.scores[(tilting.scores >= low) & (tilting.scores <= high)], _THRESHOLDS
                )
                # A threshold just above each one shows an atom as a jump, not a slope.
                state.thresholds = np.unique([thresholds, np.nextafter(thresholds, np.inf)])
            elif tilting.log_probability > floor:
                return
            else:
                state.log_floor = tilting.log_probability - log_probability - max(logs[-1], 0)
            yield

    def _plan(self, state: TailState, engine: Engine) -> int:
        done = state.moments.count if state.moments else 0
        if state.planned <= done:
            error, more = self.error(state), _FIRST_ROUND
            if state.moments and (
                error == math.inf or self._uneven(state.moments) or self._lopsided(state)
            ):
                more = done if done < _MOST_UNEVEN else 0
            elif done:
                more = next_round(done, error, engine.goal)
            state.planned = done + more
        return int(min(state.planned - done, engine.remaining / self._cost))

    def _place(self, moments: Moments) -> int:
        """The threshold that the answer rests on."""
        if not isinstance(self.question, AtProbability):
            return 0
        return max(int((moments.estimates(True)[0] > self.question.log_probability).sum()) - 1, 0)

    def _uneven(self, moments: Moments) -> bool:
        k = self._place(moments)
        return bool(moments.effective[k] < _ENOUGH or moments.dominance[k] > 0.25)

    def _lopsided(self, state: TailState) -> bool:
        """Whether the mean length rests on few cycles, or one makes half of all the variance."""
        if state.moments is None or state.lengths is None:
            return False
        lengths, k = state.lengths, self._place(state.moments)
        # Time above the level is in both parts of the ratio, so its variance may cancel.
        variance = max(state.moments.estimates(True)[1][k, k], lengths.estimates(True)[1][0, 0])
        excess = lengths.peak[0] / max(lengths.mass[0], 1e-300) - 1 / lengths.count
        few = lengths.effective[0] < min(_ENOUGH, lengths.count / 2)
        return bool(few or excess**2 > variance / 2 + _ROUNDING**2)

    def _row(self, state: TailState, moments: Moments, engine: Engine) -> Row:
        assert state.thresholds is not None
        k = self._place(moments)
        estimate = (
            float(state.thresholds[k]),
            float(moments.estimates(True)[0][k]),
            self.error(state),
        )
        return Row("cycles", engine.evaluations, moments.count, *estimate)

    def findings(self, state: TailState) -> Findings:
        tilting, moments = state.tilting, state.moments
        found = Findings("switching", tilting.history + state.history, details={"kind": self.kind})
        if tilting.stalled:
            found.obstacle = tilting.obstacle(self.target.sign)
        if moments is None or state.thresholds is None or moments.count < 2 or not moments.mass[0]:
            if self.kind == "overflow":
                rows = [(r.level, r.log_probability, r.relative_error, 50) for r in tilting.history]
                found.curve = Curve.from_rows(rows)
            return found
        logs, covariance = moments.estimates(True)
        found.curve = Curve(state.thresholds, logs, np.sqrt(np.diag(covariance)), moments.effective)
        found.reached = True
        found.doubts.extend(self._doubts(state, moments, found.curve))
        return found

    def _doubts(self, state: TailState, moments: Moments, curve: Curve) -> Iterator[str]:
        k = self._place(moments)
        if self._uneven(moments):
            yield (
                f"A few cycles dominate the estimate: {moments.count:,} of them weigh as much as "
                f"{moments.effective[k]:.0f} equal ones. Heavy-tailed inputs and several routes "
                "to the level do that. Allow more evaluations, and compare seeds."
            )
        elif state.last_uneven >= max(_LONG_UNEVEN, moments.count / _PROOF):
            # Drawing until the weights look even favours samples that lack the largest.
            yield (
                f"A few cycles still dominated the first {state.last_uneven:,}, so larger weights "
                "may be unseen and the estimate too low. Heavy-tailed inputs and several routes to "
                "the level do that. Ask for a smaller rel_error, and compare seeds."
            )
        elif state.lengths and self._lopsided(state):
            yield (
                f"A few long cycles dominate the mean length of a cycle: one of {moments.count:,} "
                f"takes {percent(state.lengths.peak[0] / state.lengths.mass[0])} of the time. Rare "
                "long stays and loads near 1 do that. Allow more evaluations, and compare seeds."
            )
        elif state.solved is not None and state.solved[k] > 1e-290:
            solved = state.solved[k]
            miss = abs(curve.log_probability[k] - math.log(solved))
            if miss > _MOST_MISS * curve.relative_error[k] + _ROUNDING:
                yield (
                    f"The balance equations give {solved:.4g} for the tail at "
                    f"{self.target.sign * curve.level[k]:g}, far from the estimate. The cycles "
                    "have missed a state that is seldom entered and slowly left. Take that "
                    "value, or ask for a much smaller rel_error."
                )


def process_run(
    process: Process, above: bool, question: Question, kind: str | None, method: object
) -> tuple[Cycles, Switching]:
    """The problem and the method for a question about a process's oriented score."""
    if not isinstance(method, str) or method not in _METHODS:
        raise InputError(
            f"For a process, method must be 'auto' or 'cross-entropy', not {method!r}."
        )
    # A question words its answer from a target, which a score of no inputs stands in for.
    target = Target(Model({"score": 0.0}, dict), above)
    return Cycles(process, target.sign), Switching(target, question, checked_kind(kind))


def _tails(
    size: int, switch: Switch, thresholds: Floats, cycles: Cycles, context: Context
) -> tuple[Moments, Moments, Floats | None]:
    process = cycles.process
    sample = CycleSample.draw(process, size, switch, seed_of(context), context)
    context.usage.see(process._witness(sample.paths, cycles.sign))
    terms = sample.tails(process, thresholds)
    lengths = Terms(terms.bottom, np.ones_like(terms.bottom))
    solved = process._solved_tails(thresholds, cycles.sign) if switch.finish else None
    return Moments.of(terms), Moments.of(lengths), solved
