"""Each output's own probability, where a surrogate has given that of them all.

Every call has given every output, so each part's emulator starts from all the calls so far. The
parts then share one round of learning, if any needs it, and one of audits.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from distrare import tuning
from distrare.diagnostics.codes import doubts
from distrare.diagnostics.verdict import codes_of
from distrare.methods.budget import Goal
from distrare.methods.estimation.outputs import Part, with_part
from distrare.methods.estimation.questions import AtLevel
from distrare.methods.protocol import Engine
from distrare.methods.surrogate.audits import audit_size, tolerated_misclassification
from distrare.methods.surrogate.data import Planned, Purpose, evaluated
from distrare.methods.surrogate.fits import Fitter
from distrare.methods.surrogate.learner import BASE, Learner
from distrare.methods.surrogate.reuse import Reused, inherited
from distrare.methods.surrogate.subject import Subject
from distrare.methods.surrogate.training import Training
from distrare.model.context import Usage
from distrare.model.target import Target
from distrare.results.base import Result
from distrare.results.probability import ProbabilityResult


@dataclass
class PartsState:
    """They `began` after so many evaluations. `tails` has each log-probability and its error.

    Where they are sampled, each has a state `alone`, and goes on `until` so many evaluations.
    """

    alone: list[Any]
    phase: Literal["waiting", "learning", "auditing", "done", "sampling"] = "waiting"
    began: int = 0
    trainings: list[Training] = field(default_factory=list)
    tails: list[tuple[float, float]] = field(default_factory=list)
    until: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class SharedParts:
    """A `Side`. Where sampling has given the answer, the `parts` are measured one by one."""

    target: Target
    parts: list[Part]
    batch: int | None
    reuse: Reused | None

    label = "measuring the parts"
    renewed = False

    def reserve(self, goal: Goal) -> float:
        return tuning.PARTS_SHARE

    def effort(self, own: int) -> float:
        return sum(part.effort(own) for part in self.parts)

    def start(self) -> PartsState:
        return PartsState([part.start() for part in self.parts])

    def run(self, state: PartsState, answer: Callable[[], Any], engine: Engine) -> Iterator[None]:
        if state.phase == "waiting":
            if "needs-sampling" in codes_of(result := answer()):  # an offline run has stopped
                return
            if result.method != "surrogate":
                state.phase = "sampling"
        if state.phase == "sampling":
            yield from self._one_by_one(state, answer, engine.scope(0))
            return
        error = max(engine.goal.wanted, tuning.PART_ERROR)
        engine = engine.scope(1, goal=replace(engine.goal, rel_error=error))
        if state.phase == "waiting" and engine.budget.affords(tuning.LEAST_PART_AUDIT):
            reuse = self.reuse if self.reuse and self.reuse.own else None
            state.trainings = [
                own.started(
                    inherited(own.fitter.subject, own.target, 0.0, reuse, scope, False), scope
                )
                for own, scope in self._each(engine.scope(0))
            ]
            state.phase, state.began = "learning", engine.evaluations
            yield
        if state.phase == "learning":
            state.trainings, state.phase = self._learnt(state, engine.scope(1)), "auditing"
            yield
        if state.phase == "auditing":
            state.tails, state.trainings, state.phase = (
                self._audited(state, engine.scope(2)),
                [],
                "done",
            )
            yield

    def amend(self, state: PartsState, result: ProbabilityResult, usage: Usage) -> Result:
        for part, own in zip(self.parts, state.alone, strict=True):
            tail = state.tails[part.k] if state.tails else part.tail(own)
            result = with_part(result, self.target, part.k, *tail)
        return result

    def _each(self, engine: Engine) -> Iterator[tuple[Learner, Engine]]:
        for k in range(len(self.parts)):
            yield Learner(Fitter(Subject(part=k), AtLevel(0.0)), self.target, None), engine.scope(k)

    def _one_by_one(
        self, state: PartsState, answer: Callable[[], Any], engine: Engine
    ) -> Iterator[None]:
        for k in range(max(len(state.until) - 1, 0), len(self.parts)):
            if k == len(state.until):
                share = engine.budget.remaining / (len(self.parts) - k)
                state.until.append(engine.evaluations + share)
            scope = engine.scope(k, goal=engine.goal.until(state.until[k]))
            yield from self.parts[k].run(state.alone[k], answer, scope)

    def _allowed(self, state: PartsState, engine: Engine, share: float = 1.0) -> int:
        """The calls of a round, which may take this share of what the parts have left."""
        least, growth = tuning.SHARED_PARTS
        left = state.began + max(least, growth * state.began) - engine.evaluations
        return engine.budget.affordable(self.batch or share * left, share=share)

    def _learnt(self, state: PartsState, engine: Engine) -> list[Training]:
        each, error = [*self._each(engine)], engine.goal.wanted
        tolerated = tolerated_misclassification(error, audit_size(error))
        fits = {k: own.fit for k, own in enumerate(state.trainings) if own.fit and own.has_event}
        unsure = {
            k: fit.batch
            for k, fit in fits.items()
            if fit.misclassified > tolerated and fit.batch is not None
        }
        share = self._allowed(state, engine, 1 / 2) / max(len(unsure), 1)
        plans = {
            k: [Planned(BASE, z, Purpose.STEERED) for z in batch[: int(share)]]
            for k, batch in unsure.items()
            if share >= tuning.LEAST_PART_AUDIT
        }
        made = evaluated(
            [(each[k][0].fitter.subject, plan) for k, plan in plans.items()], self.target, engine
        )
        trainings = [*state.trainings]
        for k, calls in zip(plans, made, strict=True):
            learner, scope = each[k]
            trainings[k] = learner.learn(learner.with_calls(trainings[k], calls), [], BASE, scope)
        return trainings

    def _audited(self, state: PartsState, engine: Engine) -> list[tuple[float, float]]:
        """Where the calls do not go round, the likeliest parts get them."""
        each, allowed = [*self._each(engine)], self._allowed(state, engine)
        fits = {k: own.fit for k, own in enumerate(state.trainings) if own.fit and own.has_event}
        tails = [
            (fits[k].log_probability if k in fits else math.nan, math.inf) for k in range(len(each))
        ]
        chosen = sorted(fits, key=lambda k: -tails[k][0])[: allowed // tuning.LEAST_PART_AUDIT]
        count = allowed // max(len(chosen), 1)
        count = count if self.batch else min(count, math.ceil(audit_size(engine.goal.wanted)))
        picks = {
            k: each[k][0].picks(each[k][0].freeze(fits[k], each[k][1].scope(0)), count, each[k][1])
            for k in chosen
        }
        made = evaluated(
            [(each[k][0].fitter.subject, own.plan) for k, own in picks.items()], self.target, engine
        )
        for (k, own), calls in zip(picks.items(), made, strict=True):
            learner, scope = each[k]
            audit = learner.concluded(own, calls, scope)
            size, error = audit.reported().at(0.0)
            unsound = bool(doubts(learner.caveats(state.trainings[k], audit.fit, error)))
            # An audit of a few calls has a large error even where it has met no mistake.
            unsound |= (
                audit.is_poor
                and max(audit.mistaken, audit.fit.misclassified) > tuning.REFUTING_MISTAKES
            )
            tails[k] = float(size), float(np.maximum(error, 1.0 if unsound else 0.0))
        return tails
