"""What all optimisers share: the loop, the handling of noise, and the result."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np

from distrare.arrays import Array
from distrare.inputs.finite import log_size
from distrare.methods.optimisation.audit import audit, refine
from distrare.methods.optimisation.record import Record
from distrare.methods.protocol import Engine, Goal, Progress
from distrare.model.context import Usage
from distrare.model.target import Target
from distrare.moves.searching import search_of
from distrare.results.base import Status
from distrare.results.optimum import OptimumResult

_RESERVE = 0.1  # the share of a budget that is kept for the last audit of a noisy score


class Recorded(Protocol):
    record: Record


State = TypeVar("State", bound=Recorded)


@dataclass(frozen=True)
class Optimiser(ABC, Generic[State]):
    """A `Method` that seeks a target's highest score."""

    target: Target

    version = 1
    name: ClassVar[str]

    @abstractmethod
    def start(self) -> State: ...

    @abstractmethod
    def iterate(self, state: State, engine: Engine, allowance: float) -> bool:
        """Do one iteration within `allowance` evaluations. False if none can be done."""

    @abstractmethod
    def _settings(self) -> dict[str, Any]: ...

    def _details(self, state: State) -> dict[str, Any]:
        return {"restarts": state.record.restarts, "agreeing": state.record.agreeing}

    def identity(self) -> dict[str, Any]:
        return {"verb": "maximize" if self.target.above else "minimize"} | self._settings()

    def run(self, state: State, engine: Engine) -> Iterator[None]:
        record, goal, noisy = state.record, engine.goal, self.target.model.noisy
        # A budget asks for more restarts, for as long as it lasts.
        to_stall = goal.rel_error is not None or not (goal.max_evaluations or goal.max_time)
        reserve = max(math.ceil(_RESERVE * (goal.max_evaluations or 0)), 3) if noisy else 0
        while not (record.stalled and to_stall) and (allowance := engine.remaining - reserve) > 0:
            if record.audit_due and record.candidates is not None and allowance > reserve:
                audit(record, self.target, engine.scope(1, record.iterations), allowance)
            elif self.iterate(state, engine.scope(0, record.iterations), allowance):
                record.iterations += 1
                # Audits at doubling intervals leave a recent answer whenever time runs out.
                record.audit_due |= record.iterations.bit_count() == 1
            else:
                break
            yield
        if record.candidates is not None:
            audit(record, self.target, engine.scope(1, record.iterations), engine.remaining)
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
        status, warnings = self._verdict(record, score, goal, usage)
        return OptimumResult(
            x=self._shown(x),
            fun=self.target.sign * score + 0.0,
            fun_error=record.error,
            sense="maximum" if self.target.above else "minimum",
            picture=getattr(model, "picture", None),
            points=getattr(model, "points", None),
            status=status,
            method=self.name,
            history=record.table(self.target.sign),
            warnings=warnings + self._misgivings(usage),
            details=self._details(state),
            names=self.target.inputs.names,
        )

    def _verdict(
        self, record: Record, score: float, goal: Goal, usage: Usage
    ) -> tuple[Status, list[str]]:
        more = "Allow more evaluations or time."
        if math.isnan(score):
            status = Status.UNRELIABLE if usage.failures else Status.OUT_OF_BUDGET
            return status, [f"The run ended before any point had a score. {more}"]
        feasible = getattr(self.target.model, "feasible", None)
        if score == -math.inf or (feasible and not feasible.holds(self.target.sign * score)):
            return Status.INFEASIBLE, [
                "No feasible point was found. Check that there is one, and let the score of an "
                f"infeasible point show how far off it is. {more}"
            ]
        size = log_size(self.target.inputs)
        covered = size is not None and size < math.log(max(usage.evaluations, 1) / 10)
        if record.stalled and record.lowest == score and not covered:
            return Status.UNRELIABLE, [
                f"Every sample had the score {self.target.sign * score:g}, so there was nothing "
                "to follow. Use a score that measures how near a point is to a better one."
            ]
        if record.doubt:
            return Status.UNRELIABLE, [record.doubt]
        if not record.stalled:
            return Status.OUT_OF_BUDGET, []
        if goal.rel_error is not None and record.error > goal.rel_error * abs(score):
            return Status.OUT_OF_BUDGET, [
                f"After {record.repeats:,} evaluations of the best point, its score has a standard "
                f"error of {record.error:.3g}, short of rel_error. Ask for less."
            ]
        return Status.CONVERGED, []

    def _misgivings(self, usage: Usage) -> list[str]:
        warnings = []
        if usage.failures > usage.evaluations / 2:
            warnings.append(
                f"{usage.failures:,} of {usage.evaluations:,} evaluations failed and counted as "
                "the worst score. Run with on_error='raise' to see why they fail."
            )
        if getattr(self.target.model, "search", None) and not search_of(self.target):
            other = "minimize" if self.target.above else "maximize"
            warnings.append(f"This model's own search serves {other} only. Was that meant?")
        return warnings

    def _shown(self, x: Array | None) -> Array | dict[str, Any]:
        inputs = self.target.inputs
        if x is None:
            x = np.full(inputs.dimension, np.nan)
            named = {each.name: np.full(each.shape, np.nan) for each in inputs.arguments}
        else:
            named = {name: rows[0] for name, rows in inputs.by_name(x[None]).items()}
        return {name: v if v.ndim else v.item() for name, v in named.items()} or x.copy()
