"""One probability near one point of its parameters, from audits on either side of that point.

The steps are wide, so that the audits' errors hardly disturb a difference. That suits a rare
probability, whose logarithm is nearly quadratic.
"""

import itertools
import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms.gradients.estimators import differences
from distrare.algorithms.gradients.stencil import Expansion, Range
from distrare.arrays import Floats, Point
from distrare.diagnostics.codes import Diagnostic
from distrare.methods.budget import Goal
from distrare.methods.estimation.questions import AtLevel
from distrare.methods.fallback import Handed
from distrare.methods.protocol import Engine, Progress
from distrare.methods.surrogate.audits import Audit, audit_size
from distrare.methods.surrogate.fit import Fit
from distrare.methods.surrogate.fits import Fitter
from distrare.methods.surrogate.learner import Learner
from distrare.methods.surrogate.reuse import Reused, inherited
from distrare.methods.surrogate.subject import Subject
from distrare.methods.surrogate.training import Stop, Training
from distrare.model.context import Context
from distrare.model.systems import Measures

_STEP_TRIES = 5


@dataclass
class LocalState:
    """`audits` are at the point, and then at each of the two `steps` of each parameter.

    `crossed` has the emulator's mixed derivatives.
    """

    training: Training = field(default_factory=Training)
    at: Point = field(default_factory=dict)
    steps: Point = field(default_factory=dict)
    crossed: Floats | None = None
    audits: list[Audit] = field(default_factory=list)


@dataclass
class LocalsState:
    """The state of a surrogate for each of a system's measures."""

    measures: dict[str, LocalState] = field(default_factory=dict)
    misfit: str | None = None
    history: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class Local:
    """Each method takes a state to the next, and leaves the given one as it is."""

    problem: Measures
    subject: Subject
    ranges: dict[str, Range]
    batch: int | None

    @property
    def learner(self) -> Learner:
        name, base = str(self.subject.measure), self.subject.base
        fitter = Fitter(self.subject, AtLevel(self.problem.level(name, base)))
        return Learner(fitter, self.problem, self.batch)

    @property
    def least(self) -> int:
        return self.learner.least + 2 * tuning.ROUND * len(self.ranges)

    def start(self, reuse: Reused | None, engine: Engine) -> LocalState:
        data = inherited(self.subject, self.learner.target, None, reuse, engine.scope(9))
        return LocalState(self.learner.started(data, engine), self.subject.base)

    def exists(self, at: Point) -> bool:
        return self.problem.exists(str(self.subject.measure), at)

    def points(self, state: LocalState) -> list[Point]:
        """The point, and those beside it."""
        beside = (
            state.at | {name: state.at[name] + offset}
            for name, step in state.steps.items()
            for offset in self.ranges[name].offsets(state.at[name], step)
        )
        return [state.at, *beside]

    def learn(
        self, state: LocalState, reach: Point, stop: Stop, engine: Engine
    ) -> LocalState | None:
        """A step of learning, if one is due, at parameters somewhat beyond the `reach`."""
        placing = partial(self._placed, state.at, reach)
        training = self.learner.step(state.training, stop, engine.scope(0), placing)
        return replace(state, training=training, audits=[]) if training else None

    def study(self, state: LocalState, at: Point, engine: Engine) -> LocalState:
        """Move to a point, and find steps that suit the emulator's event there."""
        known = state.training
        if known.fit:
            known = self.learner.study(known, self.subject.offsets(at), engine.scope(2))
        state = replace(state, training=known, at=at, audits=[])
        if not (known.fit and known.has_event):
            return replace(state, steps={name: self.widest(name, at) / 4 for name in self.ranges})
        bias = tuning.STEP_BIAS * max(engine.goal.wanted, 0.02)
        task = partial(_stepped, self.subject, self.ranges, known.fit, at, state.steps, bias)
        steps, crossed = self.learner.work(task, engine, 3, known.steps)
        return replace(state, steps=steps, crossed=crossed)

    def trace(self, state: LocalState, engine: Engine) -> LocalState:
        return replace(state, training=self.learner.trace(state.training, engine.scope(4)))

    def audit(self, state: LocalState, at: Point, count: float, engine: Engine) -> LocalState:
        """Add an audit at a point."""
        known, learner = state.training, self.learner
        assert known.fit is not None
        fit = replace(known.fit, t=self.subject.offsets(at))
        fresh = learner.freeze(fit, engine.scope(5, known.steps))
        return self.extend(replace(state, audits=[*state.audits, fresh]), -1, count, engine)

    def extend(self, state: LocalState, k: int, count: float, engine: Engine) -> LocalState:
        """Give one of the audits more calls."""
        audits, count = [*state.audits], engine.budget.affordable(count)
        known, audits[k] = self.learner.audit(state.training, audits[k], count, engine.scope(6))
        return replace(state, training=known, audits=audits)

    def first_audit(self, error: float, points: int, engine: Engine) -> int:
        """Calls for each of so many points that are still to be audited."""
        return self.learner.rounded(audit_size(error), max(engine.budget.remaining / points, 1))

    def expansion(self, state: LocalState) -> Expansion:
        """Of the logarithm. With the first audit alone, it is flat."""
        logs, errors = np.transpose([each.reported().at(each.fit.level) for each in state.audits])
        if state.crossed is None or len(logs) < 1 + 2 * len(state.steps):
            return replace(
                Expansion.flat(state.at, True, logs[0]), covariance=errors[:1, None] ** 2
            )
        first, second = np.zeros((2, len(state.steps), len(logs)))
        for i, (name, step) in enumerate(state.steps.items()):
            places = [0, 1 + 2 * i, 2 + 2 * i]
            first[i, places], second[i, places] = differences(
                *self.ranges[name].offsets(state.at[name], step)
            )
        weights, bends = np.vstack([np.eye(1, len(logs)), first]), np.sqrt(second**2 @ errors**2)
        # The audits show how far the emulator's curvature may be off, also across parameters.
        hessian = np.where(np.eye(len(first), dtype=bool), second @ logs, state.crossed)
        spreads = (weights * errors**2) @ weights.T, np.sqrt(np.outer(bends, bends))
        return Expansion(
            state.at, [*state.steps], True, float(logs[0]), first @ logs, hessian, *spreads
        )

    def doubts(self, state: LocalState) -> list[Diagnostic]:
        return self.learner.doubts(state.training, state.audits[0]) if state.audits else []

    def misfit(self, state: LocalState, idle: bool = False) -> str | None:
        """Why sampling should take over. A rough fit will do for a measure that is `idle`."""
        known = state.training
        if (why := self.learner.misfit(known, rough=idle)) or not known.fit:
            return why
        if known.fit.log_probability > math.log(tuning.LIKELIEST):
            return "the event is not rare"
        poor = not idle and any(audit.cost > tuning.POOR_AUDIT for audit in state.audits)
        return "the audit found that the surrogate does not fit" if poor else None

    def widest(self, name: str, at: Point) -> float:
        ends = self.ranges[name]
        quarter = (ends.high - ends.low) / 4 if ends.high - ends.low < math.inf else 0.0
        return tuning.WIDEST_AUDITED_STEP * max(ends.scale(at[name]), quarter)

    def _placed(self, at: Point, reach: Point, count: int, rng: np.random.Generator) -> Floats:
        """A slow score that is vectorised gets its calls at a few points, each in one block."""
        target, total = self.learner.target, count
        if target.call_size > 1 and not target.cheap:
            count = min(count, tuning.FEWEST_STEPS * (1 + len(self.ranges)))
        offsets = np.empty((count, len(self.ranges)))
        strata = (
            rng.permuted(np.tile(np.arange(count) + 0.5, (len(self.ranges), 1)), axis=1) / count
        )
        for i, shares in enumerate(strata.T):
            point = dict(at)
            for (name, ends), share in zip(self.ranges.items(), shares, strict=True):
                low = max(at[name] - tuning.CALL_REACH * reach[name], ends.low)
                high = min(at[name] + tuning.CALL_REACH * reach[name], ends.high)
                point[name] = float(low + share * (high - low))
            offsets[i] = self.subject.offsets(point if self.exists(point) else at)
        return np.asarray(offsets[np.arange(total) % max(count, 1)])


def _stepped(
    subject: Subject,
    ranges: dict[str, Range],
    fit: Fit,
    at: Point,
    last: Point,
    bias: float,
    problem: Any,
    context: Context,
) -> tuple[Point, Floats]:
    """Steps that change the emulator's probability enough, and its mixed derivatives."""
    local, seed, steps = Local(problem, subject, ranges, None), context.seed(), {}

    def logs(points: list[Point]) -> Floats:
        offsets = np.reshape([subject.offsets(point) for point in points], (len(points), -1))
        own = replace(context, rng=np.random.default_rng(seed))
        return local.learner.fitter.log_tails(fit, offsets, problem, own)

    def changes(name: str, step: float) -> tuple[float, float]:
        """Over a step: the mean size of the change, and the change that its slope gives."""
        offsets = ranges[name].offsets(at[name], step)
        points = [at | {name: at[name] + offset} for offset in offsets]
        if not all(map(local.exists, points)):
            return math.inf, math.nan
        here, *beside = found = logs([at, *points])
        return float(np.abs(beside - here).mean()), step * float(differences(*offsets)[0] @ found)

    for name in ranges:
        # The emulator knows nothing of a parameter beyond the reach of its calls.
        widest = min(local.widest(name, at), tuning.CALL_REACH * last.get(name, math.inf))
        step = min(last.get(name, widest / 4), widest)
        for _ in range(_STEP_TRIES):
            size, rise = changes(name, step)
            ratio = min(max(tuning.AUDITED_CHANGE / max(size, 1e-9), 1 / 8), 2, widest / step)
            if 0.8 < ratio < 1.25:
                break
            step *= ratio
        else:
            step /= max(ratio, 1)
            rise = changes(name, step)[1]
        # Richardson's estimate of a difference's bias, which no audit would show.
        for halvings in range(_STEP_TRIES):
            half = changes(name, step / 2)[1]
            if abs(rise - 2 * half) * 4 / 3 <= bias * max(
                abs(rise), tuning.FAINT_CHANGE / 2**halvings
            ):
                break
            step, rise = step / 2, half
        steps[name] = step
    crossed = np.zeros((len(steps), len(steps)))
    for (i, a), (j, b) in itertools.combinations(enumerate(steps), 2):
        sides = [[at[n] + h / 2 for h in ranges[n].offsets(at[n], steps[n])] for n in (a, b)]
        corners = logs([at | {a: u, b: v} for u, v in itertools.product(*sides)])
        area = math.prod(first - second for first, second in sides)
        crossed[i, j] = crossed[j, i] = corners @ [1, -1, -1, 1] / area
    return steps, crossed


@dataclass(frozen=True)
class LocalAttempt:
    """What the `Attempt` of a gradient and that of a design share."""

    sampling: Any
    batch: int | None = None
    reuse: Reused | None = None

    def progress(self, state: LocalsState, goal: Goal) -> Progress:
        auditing = any(own.audits for own in state.measures.values())
        return Progress(f"surrogate, {'auditing' if auditing else 'learning'}")

    def can_answer(self, state: LocalsState) -> bool:
        return all(own.training.has_event for own in state.measures.values())

    def handed(self, state: LocalsState) -> Handed:
        each = [own.training.handed for own in state.measures.values()]
        least = min((own.log_probability for own in each), default=-math.inf)
        return Handed([doubt for own in each for doubt in own.doubts], least)

    def hand_over(self, state: LocalsState, then: Any) -> None:
        """Sampling learns its references afresh."""
