"""The steps of active learning and of an audit, for one measure.

Each step is whole or not at all. One that is cut short is planned again, and gets its calls back.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from distrare import tuning
from distrare.algorithms.audit import Mistakes, wide_points
from distrare.algorithms.widening import causes
from distrare.arrays import Floats
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.diagnostics.estimates import failing_score
from distrare.families.points import Points
from distrare.methods.protocol import Block, Engine, pieces
from distrare.methods.surrogate.fits import Fit, Fitter
from distrare.methods.surrogate.subject import Data, Purpose, evaluate
from distrare.model.target import Target
from distrare.results.base import Status
from distrare.stats.resampling import Reservoir
from distrare.stats.tails import Curve, Tally

Plan = list[tuple[Floats, Floats, Purpose]]  # for each call its offsets, normals and purpose
Placing = Callable[[int, np.random.Generator], Floats]  # offsets for so many calls

BASE = np.empty(0)  # the offsets of a model, which has no parameters


@dataclass
class Training:
    """The calls so far, and the latest fit from them. `steps` numbers the streams.

    Failed wide calls are `traced` toward the usual inputs once. They are `sporadic` if a call
    just beyond one succeeds.
    """

    data: Data | None = None
    fit: Fit | None = None
    steps: int = 0
    rounds: int = 0
    traced: bool = False
    sporadic: bool = False

    @property
    def count(self) -> int:
        return len(self.data or ())

    @property
    def has_event(self) -> bool:
        return bool(self.fit and self.fit.proposal)

    def is_ready(self, tolerance: float) -> bool:
        """Whether the fit misclassifies no more than this share, and wide calls have checked it."""
        if not (self.fit and self.has_event and self.rounds >= tuning.FEWEST_FITS):
            return False
        fit = self.fit
        return (
            fit.misclassified <= tolerance
            and fit.unvisited <= tuning.UNVISITED
            and not fit.mispredicted
        )


@dataclass
class Audit:
    """Of a frozen `fit`. `hits` are its real calls in the event, with their weights."""

    fit: Fit
    thresholds: Floats
    baseline: Tally
    mistakes: Mistakes
    blocks: int = 0
    reservoir: Reservoir = field(default_factory=Reservoir)
    hits: Points | None = None

    @property
    def count(self) -> int:
        return self.mistakes.count

    @property
    def error(self) -> float:
        return self.curve().at(self.fit.level)[1]

    @property
    def cost(self) -> float:
        return self.error**2 * self.mistakes.calls

    @property
    def mistaken(self) -> float:
        """The probability on which the emulator is wrong, over the event's."""
        row = min(int(np.searchsorted(self.thresholds, self.fit.level)), len(self.thresholds) - 1)
        size = math.exp(min(self.fit.log_probability - self.curve().log_probability[row], 100))
        return float(self.mistakes.sums[1, row] / self.count * size)

    @property
    def is_poor(self) -> bool:
        """Whether mistakes may lie where no audit goes. Its own estimate can only add to that.

        A large error comes from a few far from the edge. And an emulator that was sure where it
        is wrong has the wrong shape.
        """
        mistaken, expected = self.mistaken, self.fit.misclassified
        refuted = mistaken > max(tuning.REFUTING_MISTAKES, tuning.OVERCONFIDENCE * expected)
        rough = self.error > tuning.UNSOUND_AUDIT or max(mistaken, expected) > tuning.MOST_MISTAKEN
        return refuted or rough or bool(self.fit.mispredicted)

    @property
    def baseline_error(self) -> float:
        return Curve.of(self.thresholds, self.baseline).at(self.fit.level)[1]

    @property
    def draws_due(self) -> float:
        """On the emulator, so that the baseline has only a small share of the variance."""
        if not (drawn := self.baseline.count):
            return 1
        own, most = self.baseline_error, tuning.SPARE_DRAWS + tuning.DRAWS_FOR_A_CALL * self.count
        if own == math.inf:
            return max(most - drawn, 0)
        most = max(most, int(min(drawn * (own / tuning.BASELINE_ERROR) ** 2, 4 * most)))
        rest = max(self.error**2 - own**2, (tuning.UNMET_MISTAKE / self.count) ** 2)
        return max(min(drawn * own**2 / rest / tuning.BASELINE_SHARE, most) - drawn, 0)

    def curve(self) -> Curve:
        return self.mistakes.curve(self.thresholds, self.baseline, self.fit.log_probability)

    def reported(self) -> Curve:
        """The curve, with errors that allow for a part which the emulator is known to lack."""
        curve, fit = self.curve(), self.fit
        size, error = curve.at(fit.level)
        if not fit.unexplained:
            return curve
        return curve.reaching(fit.level, np.logaddexp(size + 2 * error, fit.log_lacking))


class Stop(NamedTuple):
    """Learning ends at a `tolerance` for misclassification, or once it has `ample` calls in all.

    An event that wide calls have not yet checked may take all the `spare` ones. One that has not
    been found gets so many `blind` rounds.
    """

    tolerance: float
    ample: float
    spare: float
    blind: float = tuning.BLIND_FITS


@dataclass(frozen=True)
class Learner:
    """`target` is the measure's at its base. Without a `batch`, rounds grow as is useful."""

    fitter: Fitter
    target: Target
    batch: int | None

    @property
    def first(self) -> int:
        """The calls of a first design: enough for a trend, and for a bend in some directions."""
        width = self.target.model.dimension + len(self.fitter.subject.units)
        return tuning.ROUND + width + min(width, tuning.BENDS)

    @property
    def least(self) -> int:
        """The fewest calls that can give an estimate."""
        return self.first + 2 * tuning.ROUND

    @property
    def ample(self) -> int:
        """The most calls to learn from before a first audit."""
        return tuning.FIRST_LEARNING + 3 * self.first

    @property
    def first_rounds(self) -> int:
        return math.ceil(self.first / self.rounded(self.first, math.inf))

    def rounded(self, count: float, most: float) -> int:
        """Whole rounds, unless a budget leaves fewer calls."""
        unit = self.batch or tuning.ROUND
        count = min(count, max(tuning.LONGEST_STEP_OF_CALLS, unit))
        return int(min(unit * math.ceil(count / unit), most))

    def useful(self, state: Training) -> int:
        """Rounds grow with the calls so far, so that their number grows slowly."""
        grown = max(state.count / tuning.ROUND_GROWTH - tuning.ROUND / 4, 1)
        return self.batch or self.rounded(grown, math.inf)

    def started(self, data: Data | None, engine: Engine) -> Training:
        """With calls that are paid for. Enough of those stand in for the first rounds."""
        if len(data or ()) <= self.first or self.fitter.subject.units:
            return Training(data)
        return self.learn(Training(data, rounds=tuning.FEWEST_FITS), [], BASE, engine)

    def is_blind(self, state: Training, rounds: float = tuning.BLIND_FITS) -> bool:
        return not state.has_event and state.rounds >= self.first_rounds + rounds

    def step(
        self, state: Training, stop: Stop, engine: Engine, placing: Placing | None = None
    ) -> Training | None:
        """The one step of active learning: acquire, call and fit. None if no more is due.

        The last one traces any failed calls. With a `placing`, the caller studies the new fit.
        """
        room, t = stop.spare, None if placing else BASE
        if state.fit and state.has_event and state.fit.unvisited <= tuning.UNVISITED:
            room = min(stop.ample - state.count, room)
        ended = state.is_ready(stop.tolerance) or self.is_blind(state, stop.blind)
        if room >= tuning.ROUND / 2 and not ended:
            most = min(max(room, self.batch or tuning.ROUND), stop.spare)
            plan = self.plan(state, most, placing or _in_place, engine.scope(2))
            return self.learn(state, plan, t, engine.scope(1))
        if not state.has_event or (traced := self.trace(state, engine.scope(3))) is state:
            return None
        return traced if t is None else self.study(traced, t, engine.scope(6))

    def plan(self, state: Training, most: float, placing: Placing, engine: Engine) -> Plan:
        """A first design, wider ones until there is an event, and then the fit's batch."""
        fit, rng, dimension = state.fit, engine.rng(state.steps), self.target.model.dimension
        steered = np.empty((0, dimension))
        if not (fit and fit.batch is not None):
            count = self.rounded(max(self.first - state.count, tuning.ROUND), most)
            widest = tuning.FIRST_WIDTH * (1 + state.rounds * bool(fit))
            wide = wide_points(np.geomspace(1, min(widest, tuning.WIDEST), count), dimension, rng)
        else:
            depth, count = max(fit.depth, 1.0), 0
            if fit.unvisited > tuning.UNVISITED:
                misses = math.log(tuning.UNVISITED / 2 / fit.unvisited)
                count = math.ceil(misses / special.log_ndtr(tuning.WIDE_DEPTH))
            total = self.rounded(len(fit.batch) + count * (not self.batch), most)
            count = min(count, total - min(tuning.ROUND, total // 2))
            steered = fit.batch[: total - count]
            scales = np.full(total - len(steered), depth / tuning.WIDE_DEPTH)
            wide = np.clip(wide_points(scales, dimension, rng), -1.3 * depth, 1.3 * depth)
        purposes = [Purpose.STEERED] * len(steered) + [Purpose.WIDE] * len(wide)
        offsets = placing(len(purposes), rng)
        return [*zip(offsets, np.vstack([steered, wide]), purposes, strict=True)]

    def learn(self, state: Training, plan: Plan, t: Floats | None, engine: Engine) -> Training:
        """Make the calls and fit to them all. Then study the event at the offsets, if given."""
        engine = engine.scope(state.steps)
        data = self._with(state, self._call(plan, engine))
        fit = engine.one(partial(self.fitter.fit, data, state.fit), 1)
        state = replace(state, data=data, steps=state.steps + 1)
        state = replace(state, fit=fit, rounds=state.rounds + bool(plan))
        return self.study(state, t, engine.scope(2)) if t is not None and fit else state

    def study(self, state: Training, t: Floats, engine: Engine) -> Training:
        assert state.data is not None
        assert state.fit is not None
        task = partial(self.fitter.study, state.data, state.fit, t, self.useful(state))
        return replace(state, fit=engine.one(task, state.steps), steps=state.steps + 1)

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
        plan = [(fit.t, row, Purpose.WIDE) for row in beyond]
        plan += [(fit.t, row, Purpose.STEERED) for row in z]
        calls = self._call(plan, engine.scope(state.steps))
        sporadic = sum(not np.isnan(call.margins).any() for call in calls[: len(beyond)])
        state = replace(state, data=self._with(state, calls), steps=state.steps + 1, traced=True)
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
        found += [diagnostic("unexplored")] * (fit.unvisited > tuning.UNVISITED)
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
        if state.fit.unexplained and not rough:
            return "the surrogate cannot explain some calls in the event"
        return None

    def freeze(self, fit: Fit, engine: Engine) -> Audit:
        frozen, levels = engine.one(partial(self.fitter.freeze, fit), 0)
        return Audit(frozen, levels, Tally.empty(len(levels)), Mistakes.none(levels))

    def audit(
        self, state: Training, audit: Audit, count: int, engine: Engine
    ) -> tuple[Training, Audit]:
        """So many more calls, and enough draws on the emulator that their error hardly adds."""
        engine, fit = engine.scope(state.steps), audit.fit
        assert fit.proposal is not None
        z, emulated, weights = engine.one(partial(self.fitter.audit, fit, count), 1)
        z, first, times = np.unique(z, axis=0, return_index=True, return_counts=True)
        emulated, weights = emulated[first], weights[first]
        purposes = np.where(fit.proposal.is_remote(z), Purpose.STEERED, Purpose.AUDIT)
        plan = [(fit.t, *each) for each in zip(z, map(Purpose, purposes), strict=True)]
        calls = self._call(plan, engine)
        real = np.concatenate([call.scores for call in calls])
        inside = real >= fit.level
        hits = Points.independent(
            z[inside], real[inside], np.log((times * weights)[inside] + 1e-300)
        )
        hits = (audit.hits + hits if audit.hits else hits)[: tuning.EVENT_POINTS]
        mistakes = audit.mistakes + Mistakes.of(real, emulated, weights, times, audit.thresholds)
        audit = replace(
            audit, mistakes=mistakes, hits=hits, reservoir=copy.deepcopy(audit.reservoir)
        )
        state = replace(state, data=self._with(state, calls), steps=state.steps + 1)
        return state, self._with_baseline(audit, engine.scope(2))

    def _with_baseline(self, audit: Audit, engine: Engine) -> Audit:
        for _ in range(2):  # a first block tells how many more are needed
            count = tuning.BASELINE_DRAWS * math.ceil(audit.draws_due / tuning.BASELINE_DRAWS)
            task = partial(self.fitter.baseline, audit.fit, audit.thresholds)
            sizes = enumerate(pieces(count, tuning.BASELINE_DRAWS), audit.blocks)
            for tally, offer in engine.map(Block((i,), partial(task, n, i)) for i, n in sizes):
                audit.baseline, audit.blocks = audit.baseline + tally, audit.blocks + 1
                audit.reservoir.add(offer)
        return audit

    def _call(self, plan: Plan, engine: Engine) -> list[Data]:
        """A block for each call, so that a round keeps as many workers busy."""
        task, size = partial(evaluate, self.fitter.subject), self.batch or len(plan) or 1
        blocks = [
            Block((0, i), partial(task, t, z[None], purpose))
            for i, (t, z, purpose) in enumerate(plan)
        ]
        rounds = (blocks[start : start + size] for start in range(0, len(blocks), size))
        return [call for blocks in rounds for call in engine.map(blocks)]

    @staticmethod
    def _with(state: Training, calls: list[Data]) -> Data:
        return Data.joined([*([state.data] if state.data else []), *calls])


def _in_place(count: int, rng: np.random.Generator) -> Floats:
    return np.empty((count, 0))


def audit_size(error: float) -> float:
    """The calls at which an audit that meets a mistake or two has this error."""
    return tuning.AUDIT_MARGIN * tuning.UNMET_MISTAKE / error


def tolerated_misclassification(error: float, calls: float) -> float:
    """The misclassified share at which an audit of so many calls should reach this error."""
    return error * math.sqrt(calls / tuning.MISCLASSIFIED_COST)
