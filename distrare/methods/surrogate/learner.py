"""The steps of active learning and of an audit, for one measure.

Each step is whole or not at all. One that is cut short is planned again, and gets its calls back.
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms.audit import Mistakes
from distrare.algorithms.slopes import whole_slope
from distrare.algorithms.widening import causes
from distrare.arrays import Floats
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.diagnostics.estimates import failing_score
from distrare.families.points import Points
from distrare.methods.hosting import hosted
from distrare.methods.protocol import Block, Engine, Task, pieces
from distrare.methods.surrogate.audits import Audit, Picks
from distrare.methods.surrogate.data import Data, Planned, Purpose, evaluated
from distrare.methods.surrogate.fit import Fit
from distrare.methods.surrogate.fits import Fitter
from distrare.methods.surrogate.fitting import fitted
from distrare.methods.surrogate.old_runs import are_misleading
from distrare.methods.surrogate.planning import Placing, Plan, Planner, in_place
from distrare.methods.surrogate.second_look import has_uneven_noise, mostly_failed, second_look
from distrare.methods.surrogate.sloping import Sloping
from distrare.methods.surrogate.subject import has_thin_value, is_large
from distrare.methods.surrogate.training import Stop, Training
from distrare.methods.surrogate.unexplained import is_finished
from distrare.model.target import Target
from distrare.results.base import Status
from distrare.stats.tails import Tally

BASE = np.empty(0)  # the offsets of a model, which has no parameters


@dataclass(frozen=True)
class Learner:
    """The `problem` is the one that blocks get. Without a `batch`, rounds grow as is useful."""

    fitter: Fitter
    problem: Any
    batch: int | None

    @property
    def target(self) -> Target:
        """The measure's, at its base."""
        return self.fitter.subject.target(self.problem, self.fitter.subject.origin)

    @property
    def planner(self) -> Planner:
        return Planner(self.target, len(self.fitter.subject.units), self.batch)

    @property
    def first(self) -> int:
        return self.planner.design + self.planner.first_steps

    @property
    def least(self) -> int:
        """The fewest calls that can give an estimate."""
        return self.first + 2 * tuning.ROUND

    @property
    def ample(self) -> int:
        """The most calls to learn from before a first audit."""
        if is_large(self.target):
            return tuning.LARGE_LEARNING + whole_slope(self.target.model.dimension)
        return tuning.FIRST_LEARNING + 3 * self.first

    @property
    def most(self) -> int:
        """And in all."""
        return 2 * self.ample if is_large(self.target) else tuning.MOST_LEARNING

    @property
    def first_rounds(self) -> int:
        return math.ceil(self.first / self.rounded(self.first, math.inf))

    def rounded(self, count: float, most: float) -> int:
        return self.planner.rounded(count, most)

    def useful(self, state: Training) -> int:
        """Rounds grow with the calls so far, so that their number grows slowly."""
        grown = max(state.fresh / tuning.ROUND_GROWTH - tuning.ROUND / 4, 1)
        if is_large(self.target):  # about half of those went into slopes
            grown = max(grown / 2, tuning.LARGE_ROUND)
        return self.batch or self.rounded(grown, math.inf)

    def started(self, data: Data | None, engine: Engine) -> Training:
        """With calls that are paid for. Enough of those stand in for the first rounds."""
        state = self.with_calls(Training(), [data] if data else [])
        if state.count < self.first or self.fitter.subject.units:
            return state
        rounds = min(state.count // self.first, tuning.FEWEST_FITS)
        return self.learn(replace(state, rounds=rounds), [], BASE, engine)

    def is_blind(self, state: Training, rounds: float = tuning.BLIND_FITS) -> bool:
        return (
            not state.has_event and state.fresh > 0 and state.rounds >= self.first_rounds + rounds
        )

    def is_ready(self, state: Training, tolerance: float, error: float) -> bool:
        """Whether no more calls are due before an audit to this error."""
        due = self._sloping(state, error, np.random.default_rng(0))
        return state.is_ready(tolerance, error) and not due

    def step(
        self, state: Training, stop: Stop, engine: Engine, placing: Placing | None = None
    ) -> Training | None:
        """The one step of active learning: acquire, call and fit. None if no more is due.

        The last one traces any failed calls. With a `placing`, the caller studies the new fit.
        """
        t, rng = None if placing else BASE, engine.scope(2).rng(state.steps)
        room, besides = self._room(state, stop), self._sloping(state, stop.error, rng)
        fit, data, looked = state.fit, state.data, state.looked
        if fit and data and fit.unvisited <= tuning.UNVISITED and not looked:
            again, looked = second_look(fit, data, self.target, rng), True
            if again:
                room = max(room, min(len(again) + tuning.ROUND, stop.spare))
            besides = again + besides
        ended = state.is_ready(stop.tolerance, stop.error) or self.is_blind(state, stop.blind)
        if room >= tuning.ROUND / 2 and (besides or self._is_puzzled(state) or not ended):
            most = min(max(room, self.batch or tuning.ROUND), stop.spare)
            plan = self._plan(state, most, placing or in_place, rng)
            plan += besides[: int(min(most - len(plan), len(besides)))]
            return self.learn(replace(state, looked=looked), plan, t, engine.scope(1))
        if not state.has_event or (traced := self.trace(state, engine.scope(3))) is state:
            return None
        return traced if t is None else self.study(traced, t, engine.scope(6))

    def _room(self, state: Training, stop: Stop) -> float:
        """The calls that learning may still take."""
        if self._is_puzzled(state) or (is_large(self.target) and not state.has_event):
            return min(self.most - state.count, stop.spare)
        if state.fit and state.has_event and state.fit.unvisited <= tuning.UNVISITED:
            return min(stop.ample - state.count, stop.spare)
        return stop.spare

    def _is_puzzled(self, state: Training) -> bool:
        """Among many inputs, sampling costs far more than any rounds that could explain a hit."""
        return bool(is_large(self.target) and state.fit and state.fit.unexplained)

    def _plan(
        self, state: Training, most: float, placing: Placing, rng: np.random.Generator
    ) -> Plan:
        fit = state.fit
        if self._awaits_slope(fit) and most >= 2 * tuning.SLOPE_CALLS:
            return []
        if fit and fit.batch is not None:
            return self.planner.steered(fit, state.rounds, most, placing, rng)
        return self.planner.blind(fit, state.fresh, state.rounds, most, placing, rng)

    def _awaits_slope(self, fit: Fit | None) -> bool:
        """Whether the first slope is still too rough to seek the event by."""
        if not (fit and fit.slopes) or fit.takes_coarse:
            return False
        rough = fit.slopes[0].error > tuning.NOVEL
        return rough and not is_finished(fit.slopes[0], self.target.model.dimension)

    def _sloping(self, state: Training, error: float, rng: np.random.Generator) -> Plan:
        """Better slopes are worth their calls while an audit would take more."""
        if not (state.fit and state.data):
            return []
        fit, more = state.fit, not state.suffices(error)
        if fit.takes_coarse and not fit.slopes:  # it gets its chance first
            more &= state.rounds > tuning.FEWEST_FITS
        return Sloping(fit, state.data, self.target).plan(more, rng)

    def learn(self, state: Training, plan: Plan, t: Floats | None, engine: Engine) -> Training:
        """Make the calls and fit to them all. Then study the event at the offsets, if given."""
        engine, subject = engine.scope(state.steps), self.fitter.subject
        state = self.with_calls(state, self._call(plan, engine))
        state = self._vetted(state, engine)
        assert state.data is not None
        task = partial(fitted, subject, self.fitter.question.ceiling, state.data, state.fit)
        fit = self.work(task, engine, 1)
        waiting = self._awaits_slope(fit) and engine.budget.affords(4 * tuning.SLOPE_CALLS)
        rounds = state.rounds + (bool(plan) and not waiting)
        state = replace(state, fit=fit, steps=state.steps + 1, rounds=rounds)
        if t is None or not fit or waiting:
            return state
        return self.study(state, t, engine.scope(2))

    def _vetted(self, state: Training, engine: Engine) -> Training:
        """Old runs stay only while they foresee the new calls, since they could hide a part."""
        if not (state.data and 0 < state.fresh < state.count):
            return state
        task = partial(
            are_misleading, self.fitter.subject, self.fitter.question.ceiling, state.data, state.fit
        )
        return state.without_old_runs() if self.work(task, engine, 3) else state

    def study(self, state: Training, t: Floats, engine: Engine) -> Training:
        assert state.data is not None
        assert state.fit is not None
        task = partial(self.fitter.study, state.data, state.fit, t, self.useful(state))
        return replace(state, fit=self.work(task, engine, state.steps), steps=state.steps + 1)

    def work(self, task: Task, engine: Engine, *key: int) -> Any:
        """One block on an emulator. A coarse model's evaluations are spread over the workers."""
        if self.target.model._coarse:
            return hosted(engine, self.problem, task, *key)
        return engine.one(task, *key)

    def trace(self, state: Training, engine: Engine) -> Training:
        """Call between the failed calls and the usual inputs, where a failure would matter."""
        fit, failed = state.fit, self.failed(state)
        count = self.rounded(tuning.ROUND, tuning.TRACING_SHARE * engine.budget.remaining)
        if state.traced or not (fit and len(failed)):
            return state
        rays, beyond = causes(failed), 1.02 * failed[: count // 4]
        sparsest = np.argsort((rays != 0).sum(axis=1), kind="stable")
        rays = rays[sparsest[: (count - len(beyond)) // 2]]
        z = np.vstack([(fit.depth + 0.2) * rays, 0.75 * fit.depth * rays])
        plan = [Planned(fit.t, row, Purpose.WIDE) for row in beyond]
        plan += [Planned(fit.t, row, Purpose.STEERED) for row in z]
        calls = self._call(plan, engine.scope(state.steps))
        sporadic = sum(not np.isnan(call.margins).any() for call in calls[: len(beyond)])
        state = replace(self.with_calls(state, calls), steps=state.steps + 1, traced=True)
        return replace(state, sporadic=sporadic > len(beyond) / 2)

    def failed(self, state: Training) -> Floats:
        """The normals of the calls that failed, the nearest first."""
        data, dimension = state.data, self.target.model.dimension
        z = data.rows[np.isnan(data.margins).any(axis=1), :dimension] if data else np.empty((0, 1))
        return np.asarray(z[np.argsort((z**2).sum(axis=1), kind="stable")])

    def doubts(self, state: Training, audit: Audit) -> list[Diagnostic]:
        poor = [diagnostic("poor-surrogate")] * audit.is_poor
        return self.caveats(state, audit.fit, audit.error) + poor

    def caveats(self, state: Training, fit: Fit, error: float) -> list[Diagnostic]:
        """What the learning leaves in doubt, for an answer with this relative error."""
        failed, unexplained = self.failed(state), len(fit.unexplained or ())
        found = [diagnostic("unexplained-calls", count=unexplained)] * bool(unexplained)
        unseen = fit.unvisited > tuning.UNVISITED or has_thin_value(self.target)
        found += state.handed.doubts + [diagnostic("unexplored")] * unseen
        if state.data:
            found += [diagnostic("failed-wide-calls")] * mostly_failed(state.data, self.target)
            found += [diagnostic("uneven-noise")] * self._is_uneven(state)
        if len(failed) and self.target.model.on_error == "raise":
            found += failing_score(self.target, failed[0], (fit.log_probability, error))
        elif state.sporadic:
            unmeasured = diagnostic("unmeasured-failures", failures=len(failed))
            found += [unmeasured.giving(Status.UNRELIABLE)] * self.target.failures_count
        return found

    def misfit(self, state: Training, rough: bool = False) -> str | None:
        """Why no audit of the latest fit could be trusted, even if a `rough` one will do."""
        if not (state.fit and state.has_event):
            return "the surrogate found no way to the event"
        if state.sporadic and self.target.failures_count:
            return "calls fail at random, and count as the event"
        if self._is_uneven(state) and not rough:
            return "the noise is far larger at some inputs"
        if state.fit.unexplained and not rough:
            return "the surrogate cannot explain some calls in the event"
        return None

    def _is_uneven(self, state: Training) -> bool:
        data, fit = state.data, state.fit
        return bool(self.target.model.noisy and data and fit and has_uneven_noise(data, fit.level))

    def freeze(self, fit: Fit, engine: Engine) -> Audit:
        frozen, levels = self.work(partial(self.fitter.freeze, fit), engine, 0)
        return Audit(frozen, levels, Tally.empty(len(levels)), Mistakes.none(levels))

    def audit(
        self, state: Training, audit: Audit, count: int, engine: Engine
    ) -> tuple[Training, Audit]:
        """So many more calls, and enough draws on the emulator that their error hardly adds."""
        engine = engine.scope(state.steps)
        if engine.goal.max_time and not audit.count:  # one that overruns gives no answer at all
            count = max(engine.budget.affordable(count, share=tuning.TIMED_AUDIT), 1)
        picks = self.picks(audit, count, engine)
        calls = self._call(picks.plan, engine)
        state = replace(self.with_calls(state, calls), steps=state.steps + 1)
        return state, self.concluded(picks, calls, engine)

    def picks(self, audit: Audit, count: int, engine: Engine) -> Picks:
        fit = audit.fit
        assert fit.proposal is not None
        z, emulated, weights = self.work(partial(self.fitter.audit, fit, count), engine, 1)
        z, first, times = np.unique(z, axis=0, return_index=True, return_counts=True)
        purposes = np.where(fit.proposal.is_remote(z), Purpose.STEERED, Purpose.AUDIT)
        plan = [Planned(fit.t, *each) for each in zip(z, map(Purpose, purposes), strict=True)]
        return Picks(audit, plan, emulated[first], weights[first], times)

    def concluded(self, picks: Picks, calls: list[Data], engine: Engine) -> Audit:
        audit, plan, emulated, weights, times = picks
        z, real = np.array([own.z for own in plan]), np.concatenate([own.scores for own in calls])
        inside = real >= audit.fit.level
        hits = Points.independent(
            z[inside], real[inside], np.log((times * weights)[inside] + 1e-300)
        )
        hits = (audit.hits + hits if audit.hits else hits)[: tuning.EVENT_POINTS]
        mistakes = audit.mistakes + Mistakes.of(real, emulated, weights, times, audit.thresholds)
        audit = replace(
            audit, mistakes=mistakes, hits=hits, reservoir=copy.deepcopy(audit.reservoir)
        )
        return self._with_baseline(audit, engine.scope(2))

    def _with_baseline(self, audit: Audit, engine: Engine) -> Audit:
        size = baseline_size(self.target)
        for _ in range(2):  # a first block tells how many more are needed
            count = size * math.ceil(audit.draws_due(size, engine.goal.wanted) / size)
            task = partial(self.fitter.baseline, audit.fit, audit.thresholds)
            sizes = enumerate(pieces(count, size), audit.blocks)
            for tally, offer in engine.map(Block((i,), partial(task, n, i)) for i, n in sizes):
                audit.baseline, audit.blocks = audit.baseline + tally, audit.blocks + 1
                audit.reservoir.add(offer)
        return audit

    def _call(self, plan: Plan, engine: Engine) -> list[Data]:
        return evaluated([(self.fitter.subject, plan)], self.target, engine)[0]

    def with_calls(self, state: Training, calls: list[Data]) -> Training:
        calls = [call.with_entries(state.entries) for call in calls]
        if not (parts := [*([state.data] if state.data else []), *calls]):
            return state
        data = Data.joined(parts)
        if state.entries is None and data.entries.size:
            state = replace(state, entries=data.deciding(self.fitter.question.ceiling))
            data = data.with_entries(state.entries)
        return replace(state, data=data)


def baseline_size(target: Target) -> int:
    """Draws on an emulator in one block."""
    return max(min(tuning.BASELINE_DRAWS, tuning.BASELINE_NUMBERS // target.model.dimension), 2)
