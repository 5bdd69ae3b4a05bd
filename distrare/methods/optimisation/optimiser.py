"""What all optimisers share: the loop, the handling of noise, and the result."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from distrare import tuning
from distrare.arrays import Array
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.diagnostics.verdict import failures, verdict
from distrare.inputs.finite import log_size
from distrare.methods.budget import Goal
from distrare.methods.optimisation.record import Record, audit, refine
from distrare.methods.protocol import Engine, Progress
from distrare.methods.settings import BaseSettings
from distrare.model.context import Usage
from distrare.model.target import Target
from distrare.moves.searching import search_of
from distrare.results.base import Status
from distrare.results.optimum import OptimumResult


@dataclass(kw_only=True)
class Recorded:
    record: Record = field(default_factory=Record)


State = TypeVar("State", bound=Recorded)


@dataclass(frozen=True)
class Optimiser(ABC, Generic[State]):
    """With `start`, a `Method` that seeks a target's highest score."""

    target: Target
    settings: BaseSettings

    version = 1
    name: ClassVar[str]

    @abstractmethod
    def iterate(self, state: State, engine: Engine) -> bool:
        """Do one iteration within the engine's budget. False if none can be done."""

    def _settings(self) -> dict[str, Any]:
        return self.settings._identity()

    def _details(self, state: State) -> dict[str, Any]:
        return {"restarts": state.record.restarts, "agreeing": state.record.agreeing}

    def identity(self) -> dict[str, Any]:
        return {"verb": "maximize" if self.target.above else "minimize"} | self._settings()

    def run(self, state: State, engine: Engine) -> Iterator[None]:
        record, goal = state.record, engine.goal
        # A budget asks for more restarts, for as long as it lasts.
        to_stall = goal.rel_error is not None or not goal.limited
        last_audit = max(math.ceil(tuning.AUDIT_SHARE * (goal.max_evaluations or 0)), 3)
        search = engine.scope(goal=goal.less(reserve := last_audit * self.target.model.noisy))
        while not (record.stalled and to_stall) and search.budget.affords(1):
            due = record.audit_due and record.candidates is not None
            if due and search.budget.affords(reserve + 1):
                audit(record, self.target, search.scope(1, record.iterations))
            elif self.iterate(state, search.scope(0, record.iterations)):
                record.iterations += 1
                # Audits at doubling intervals leave a recent answer whenever time runs out.
                record.audit_due |= record.iterations.bit_count() == 1
            else:
                break
            yield
        if record.candidates is not None:
            audit(record, self.target, engine.scope(1, record.iterations))
            yield
        while refine(record, self.target, engine.scope(2, record.iterations)):
            yield

    def progress(self, state: State, goal: Goal) -> Progress:
        record = state.record
        best = "" if record.x is None else f", best {self.target.sign * record.score:.8g}"
        return Progress(f"{self.name}, restart {record.restarts + 1}{best}")

    def result(self, state: State, goal: Goal, usage: Usage) -> OptimumResult:
        record, model = state.record, self.target.model
        x, score = record.x, record.score
        # An iteration that was cut short may have met a better point.
        if (witness := usage.witnesses.get(None)) and witness.score > score:
            x, score = witness.x, witness.score
        if x is None or usage.failures == usage.evaluations:
            x, score = None, math.nan
        notes = self._diagnostics(record, score, goal, usage)
        met = record.stalled and all(note.code != "noisy-optimum" for note in notes)
        return OptimumResult(
            x=self._shown(x),
            fun=self.target.sign * score + 0.0,
            fun_error=record.error,
            sense="maximum" if self.target.above else "minimum",
            picture=getattr(model, "picture", None),
            points=getattr(model, "points", None),
            **verdict(notes + self._misgivings(usage), met),
            method=self.name,
            history=record.table(self.target.sign),
            details=self._details(state),
            names=self.target.inputs.names,
        )

    def _diagnostics(
        self, record: Record, score: float, goal: Goal, usage: Usage
    ) -> list[Diagnostic]:
        if math.isnan(score):
            none = diagnostic("no-score")
            return [none.giving(Status.UNRELIABLE) if usage.failures else none]
        feasible, own = getattr(self.target.model, "feasible", None), self.target.sign * score
        if score == -math.inf or (feasible and not feasible.holds(own)):
            return [diagnostic("no-feasible-point")]
        size = log_size(self.target.inputs)
        covered = size is not None and size < math.log(max(usage.evaluations, 1) / 10)
        if record.stalled and record.lowest == score and not covered:
            return [diagnostic("constant-score", score=own)]
        if record.doubt:
            return [record.doubt]
        if record.stalled and goal.rel_error and record.error > goal.rel_error * abs(score):
            return [diagnostic("noisy-optimum", size=record.repeats, error=record.error)]
        return []

    def _misgivings(self, usage: Usage) -> list[Diagnostic]:
        notes = failures(usage, " and counted as the worst score")
        if getattr(self.target.model, "search", None) and not search_of(self.target):
            verb = "minimize" if self.target.above else "maximize"
            notes.append(diagnostic("unused-search", verb=verb))
        return notes

    def _shown(self, x: Array | None) -> Array | dict[str, Any]:
        inputs = self.target.inputs
        if x is None:
            x = np.full(inputs.width, np.nan)
            named = {each.name: np.full(each.shape, np.nan) for each in inputs.arguments}
        else:
            named = {name: rows[0] for name, rows in inputs.by_name(x[None]).items()}
            x = inputs.values(x[None])[0]
        return {name: v if v.ndim else v.item() for name, v in named.items()} or x
