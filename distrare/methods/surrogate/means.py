"""A mean of a slow score: search on a surrogate, and then correct it with real calls.

The probability's own learner finds any event. Wide calls and rounds from the proposal teach what is
averaged. If the surrogate fails to foresee them, the search is made on the score itself.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter
from typing import Any, Literal

import numpy as np

from distrare import tuning
from distrare.algorithms import means
from distrare.algorithms.audit import wide_points
from distrare.algorithms.emulator import Emulator, usable
from distrare.algorithms.widening import causes
from distrare.arrays import Floats, total
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.diagnostics.inputs import input_checks
from distrare.families.mixture import Mixture
from distrare.methods.budget import Goal
from distrare.methods.estimation.averaging import Average, Averaging, AveragingState, few_carriers
from distrare.methods.estimation.means import Mean
from distrare.methods.estimation.questions import AtLevel
from distrare.methods.estimation.splitting import SplittingEstimator
from distrare.methods.fallback import Handed, may_give_way
from distrare.methods.protocol import Engine, slices, spread
from distrare.methods.rounds import Rounds, Source, Summing, sample
from distrare.methods.surrogate.control import Control, Draw, first_sums
from distrare.methods.surrogate.data import Data
from distrare.methods.surrogate.fits import Fitter
from distrare.methods.surrogate.learner import Learner, baseline_size
from distrare.methods.surrogate.reuse import Reused, inherited
from distrare.methods.surrogate.subject import Subject
from distrare.methods.surrogate.training import Stop, Training
from distrare.methods.worker import nested
from distrare.model.averaged import Averaged, log_sizes
from distrare.model.context import Context
from distrare.model.target import PROBE_CALLS
from distrare.model.values import stacked
from distrare.stats.ratios import Ratios


@dataclass
class EmulatedMeanState(AveragingState, Rounds):
    """The event is learnt `until` so many evaluations, and the values over so many `fits`.

    `calls` has the normals and then the values of those in the event. The first ones are `wide`.
    """

    phase: Literal["starting", "event", "values", "drawing"] = "starting"
    training: Training = field(default_factory=Training)
    until: float = 0.0
    calls: Floats | None = None
    wide: int = 0
    thorough: bool = False
    fits: int = 0
    draw: Draw | None = None
    misfit: str | None = None

    @property
    def count(self) -> int:
        return self.sums.count if self.sums else 0


@dataclass(frozen=True, kw_only=True)
class Corrected(Source[EmulatedMeanState]):
    """Draws, each with its control variate. One call of the score takes so many, its `size`."""

    size: int

    def draw(self, count: int, summing: Summing | None) -> Iterator[None]:
        state, first = self.state, self.state.blocks
        assert state.draw is not None
        for sums in self.engine.map(spread(state.draw, count, self.size, first=first)):
            state.add_sums(sums)
            yield


@dataclass(frozen=True)
class EmulatedMean(Averaging[EmulatedMeanState]):
    """An `Attempt`."""

    target: Averaged
    batch: int | None = None
    reuse: Reused | None = None

    @property
    def learner(self) -> Learner:
        return Learner(Fitter(Subject(), AtLevel(self.level or 0.0)), self.target, self.batch)

    @property
    def least(self) -> int:
        return self.learner.least * (1 + (self.level is not None))

    def start(self) -> EmulatedMeanState:
        return EmulatedMeanState()

    def can_answer(self, state: EmulatedMeanState) -> bool:
        return state.draw is not None

    def handed(self, state: EmulatedMeanState) -> Handed:
        if self.level is not None:
            return state.training.handed
        return Handed(state.draw.control.doubts if state.draw else [], -1.0)

    def hand_over(self, state: EmulatedMeanState, then: Any) -> None:
        """The search is made afresh, on the score itself."""

    def run(self, state: EmulatedMeanState, engine: Engine) -> Iterator[None]:
        again = state.phase == "drawing" and not state.thorough and state.must_search(engine)
        if state.phase == "starting" or again:
            self._start(state, engine.scope(3))
            yield
        while state.phase != "drawing":
            step = self._learn_event if state.phase == "event" else self._learn_values
            step(state, engine.scope(state.phase == "event"))
            yield
        if state.draw:
            first, patience = self._rounded(tuning.SETTLED_CONTROL[0]), tuning.CONTROL_PATIENCE
            # The allowance for a mistake falls as fast as the calls grow, so rounds stay small.
            source = Corrected(
                state=state,
                engine=engine.scope(2),
                first=first,
                patience=patience,
                growth=1,
                size=self.target.call_size,
                unit=self.batch or 1,
            )
            for _ in sample(source, Average(self, state)):
                if state.planned <= state.count >= patience and self._unsound(state, state.sums):
                    state.misfit = state.misfit or "the surrogate makes a few large mistakes"
                yield

    def _rounded(self, count: int, most: float = math.inf) -> int:
        """Up to whole batches, as far as the `most` allows."""
        return max(self.learner.rounded(count, most), count) if self.batch else count

    def _start(self, state: EmulatedMeanState, engine: Engine) -> None:
        """From the calls that are paid for. A larger budget looks again, and keeps what it has."""
        target, view = self.target, attrgetter("with_output")
        names = engine.one(Averaged.names, 2) if state.phase == "starting" else state.names
        if state.phase == "starting" and (self.level is not None or not target.of):
            scope = engine.scope(0, view=view)
            if data := inherited(Subject(), view(target), self.level, self.reuse, scope):
                own = _of_the_event(data, target)
                rows = np.hstack([own.rows[:, : target.model.dimension], data.margins[:, -1:]])
                rows[:, -1] *= target.sign
                state.calls = None if target.of else _usable([rows[own.scores >= target.floor]])
                if self.level is not None:
                    state.training = self.learner.started(own, engine.scope(1))
        state.until = engine.evaluations + engine.budget.portion(math.inf, tuning.EVENT_LEARNING)
        state.phase, state.planned, state.names = "event", 0, names
        state.misfit = state.draw = state.sums = None

    def _learn_event(self, state: EmulatedMeanState, engine: Engine) -> None:
        learner, spare = self.learner, state.until - engine.evaluations
        if self.level is not None:
            stop = Stop(
                tuning.EVENT_MISCLASSIFIED,
                learner.ample + len(self.reuse or ()),
                spare,
                engine.goal.wanted,
            )
            if more := learner.step(state.training, stop, engine.scope(0)):
                state.training = more
                return
            if cause := learner.misfit(state.training, rough=not may_give_way(engine)):
                state.phase, state.misfit = "drawing", cause
                return
        self._look(state, engine.scope(1, state.fits))

    def _look(self, state: EmulatedMeanState, engine: Engine) -> None:
        """Wide calls, which show any large rare value; and a round of usual ones."""
        budget, fit, rng = engine.budget, state.training.fit, engine.rng()
        dimension, count = self.target.model.dimension, budget.allot(tuning.WIDE_VALUES, False)
        known, size = [] if state.calls is None else [state.calls], self.target.call_size
        left = budget.remaining - count
        usual = min(tuning.VALUE_ROUND.slow, tuning.VALUE_ROUND.share * left) - sum(map(len, known))
        usual = max(int(usual), 0)
        usual = self._rounded(count + usual, count + tuning.VALUE_ROUND.share * left) - count
        z = wide_points(np.geomspace(*tuning.VALUE_SCALES, count), dimension, rng)
        z = z.clip(-tuning.SURVEY_REACH, tuning.SURVEY_REACH)
        drawn = ((fit and fit.proposal) or Mixture.nominal(dimension)).sample(usual, rng)
        # With no event, these are the run's first calls, so a broken score should raise.
        trusted = np.arange(usual + count) < min(PROBE_CALLS, usual) * (not fit)
        points = np.column_stack([trusted, np.vstack([drawn, z])])
        made = [call for own in engine.map(slices(_calls, points, size, 0)) for call in own]
        wide, misfit = made[usual:], None
        if (failed := np.isnan([np.sum(call) for call in wide])).any():
            # A failure that reaches so near is an error, as it is among plain draws.
            rays = causes(z[failed])[: budget.affordable(tuning.ROUND, share=tuning.TRACING_SHARE)]
            points = np.column_stack([np.ones(len(rays)), tuning.NEAR_FAILURE * rays])
            deque(engine.map(slices(_calls, points, size, 4)), 0)
        calls = _usable([*wide, *known, *made[:usual]])
        if len(calls) < tuning.FEWEST_CALLS:
            misfit = "too few calls gave a value"
        elif calls.shape[1] - dimension > tuning.MOST_EMULATED_COLUMNS:
            misfit = f"there are more than {tuning.MOST_EMULATED_COLUMNS} columns"
        elif self._is_boundless(calls[:, :dimension], calls[:, dimension:], engine.scope(3)):
            misfit = "wide calls gave ever larger values"
        unvisited = fit.unvisited if fit else 0.0
        state.thorough = count == tuning.WIDE_VALUES.slow and unvisited <= tuning.UNVISITED
        state.calls, state.wide = calls, state.wide + len(_usable(wide))
        state.phase, state.misfit = "drawing" if misfit else "values", misfit

    def _is_boundless(self, z: Floats, values: Floats, engine: Engine) -> bool:
        """Whether the values are too large to fit, or may have no mean."""
        logs = log_sizes(values)
        if logs.max() < np.median(logs) + tuning.HEADROOM:
            return False
        if not usable(values).all() or not engine.budget.affords(means.RAY_COST, 1 / 2):
            return True
        return bool(engine.one(partial(means.is_endless, z, logs, False), 0))

    def _learn_values(self, state: EmulatedMeanState, engine: Engine) -> None:
        """Fit, search the fit, and try what that finds on a round of calls."""
        assert state.calls is not None
        fit, engine = state.training.fit, engine.scope(state.fits)
        z, values = np.hsplit(state.calls, [self.target.model.dimension])
        event = fit.emulator if fit else None
        if not (draw := self.learner.work(partial(_controlled, z, values, event), engine, 0)):
            state.phase, state.misfit = "drawing", "the surrogate found no mean"
            return
        count, like = engine.budget.allot(tuning.VALUE_ROUND, False), draw.like
        count = self._rounded(count, tuning.VALUE_ROUND.share * engine.budget.remaining)
        tried = [*engine.map(spread(partial(_tried, draw), count, self.target.call_size, 1))]
        sums = total([replace(like, sums=0 * like.sums), *(own for own, _ in tried)])
        cost, unmet = self.error(sums) ** 2 * count, self.error(sums + like) * count
        wide = z[: state.wide], values[: state.wide], like.units
        surprises = engine.one(partial(_surprises, draw.control, *wide), 2)
        state.fits += 1
        last = state.fits >= tuning.VALUE_FITS or not engine.budget.affords(4 * count)
        if not last and not cost <= tuning.CONTROL_COST[0] and not surprises:
            state.calls = _usable([state.calls, *(own for _, own in tried)])
            return
        if surprises:
            state.misfit = "the surrogate did not foresee some large values"
        elif not (cost <= tuning.CONTROL_COST[1] and unmet <= tuning.LARGEST_MISTAKE):
            state.misfit = "the surrogate does not fit"
        state.phase, state.draw, state.sums = "drawing", draw, like
        state.searched = engine.budget.remaining

    def _name(self, state: EmulatedMeanState) -> str:
        return "surrogate"

    def _sums(self, state: EmulatedMeanState) -> Any:
        return state.sums

    def _obstacle(self, state: EmulatedMeanState) -> Diagnostic | None:
        stopped = state.misfit and not state.draw
        return diagnostic("no-surrogate", cause=state.misfit) if stopped else None

    def _unsound(self, state: EmulatedMeanState, sums: Ratios) -> list[Diagnostic]:
        calls, freedom = tuning.SETTLED_CONTROL
        return few_carriers(sums, calls / 2, freedom)

    def _flaws(self, state: EmulatedMeanState, sums: Ratios) -> list[Diagnostic]:
        training, fit = state.training, state.training.fit
        size = fit.log_probability if fit else 0.0
        found = input_checks(self.target.model, size, self.error(sums))
        found += (
            self.learner.caveats(training, fit, self.error(sums))
            if fit
            else self.handed(state).doubts
        )
        return found + [diagnostic("unexplored")] * bool(state.misfit or not state.thorough)


def _of_the_event(data: Data, averaged: Averaged) -> Data:
    """Without the output that is only averaged."""
    count, size = len(averaged.outputs), averaged.model.dimension
    margins, gradients = data.margins[:, :count], data.gradients[:, : count * size]
    rows = np.hstack([data.rows[:, :-size][:, : size + count], data.rows[:, -size:]])
    own = replace(
        data, rows=rows, margins=margins, gradients=gradients, sizes=data.sizes[:, :count]
    )
    return replace(own, scores=averaged.combined(margins))


def _usable(calls: list[Floats]) -> Floats:
    """Those in the event that did not fail."""
    return stacked([own for call in calls if len(own := call[~np.isnan(call).any(axis=1)])])


def _calls(points: Floats, averaged: Averaged, context: Context) -> list[Floats]:
    """A point has whether it is trusted, and then its normals.

    Each gives a row of the normals and the values, or no row outside the event.
    """
    scores, values = averaged.at(z := points[:, 1:], context, points[:, 0] > 0)
    rows, inside = np.hstack([z, values]), ~(scores < averaged.floor)
    return [row[None][: int(own)] for row, own in zip(rows, inside, strict=True)]


def _controlled(
    z: Floats, values: Floats, event: Emulator | None, averaged: Averaged, context: Context
) -> Draw | None:
    """A surrogate, and the proposal that the ordinary search finds on it."""
    kept = usable(averaged.inputs.from_normal(z)) & usable(values)
    if not (fit := Control.fit(z[kept], values[kept], event, averaged, context)):
        return None
    stand_in = fit.stand_in(averaged, context)
    finder = SplittingEstimator(stand_in, AtLevel(stand_in.floor), cools=False, must_draw=True)
    state = (mean := Mean(stand_in, stand_in.level, finder, ("mixture",))).start()
    deque(mean.learn(state, nested(stand_in, context, Goal(None, 2 * tuning.FIT_EFFORT))), 0)
    if not state.proposal or state.endless:
        return None
    draws = fit.drawn(state.proposal, baseline_size(averaged), averaged, context)
    found = draws[1].max() > -math.inf
    return Draw(fit, state.proposal, *first_sums(fit, draws)) if found else None


def _tried(draw: Draw, count: int, averaged: Averaged, context: Context) -> tuple[Ratios, Floats]:
    z, logs, values = real = means.drawn(draw.proposal, count, averaged, context)
    return draw.terms(real, averaged, context), np.hstack([z, values])[logs > -math.inf]


def _surprises(
    fit: Control, z: Floats, values: Floats, usual: Floats, averaged: Averaged, context: Context
) -> int:
    return fit.surprises(z, values, usual, averaged, context) if len(z) else 0
