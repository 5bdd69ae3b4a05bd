"""What all methods for a mean share: its error, its doubts and its result, from weighted sums."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import pyarrow as pa

from distrare import tuning
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.diagnostics.verdict import precision, verdict
from distrare.methods.budget import Goal
from distrare.methods.protocol import Engine, Progress
from distrare.model.context import Usage
from distrare.model.target import Target
from distrare.results.mean import MeanResult
from distrare.results.text import percent
from distrare.stats.ratios import Ratios

_HISTORY = pa.schema(
    [("evaluations", pa.int64()), ("samples", pa.int64())]
    + [(name, pa.float64()) for name in ("value", "error")]
)


@dataclass(kw_only=True)
class AveragingState:
    """`searched` is what was left of the budget when the search for where the mean lies ended.

    The mean is `endless` if ever rarer outcomes add as much to it.
    """

    names: list[str] | None = None
    endless: bool = False
    searched: float | None = None
    sums: Ratios | None = None
    history: list[dict[str, Any]] = field(default_factory=list)

    @property
    def usable(self) -> Ratios | None:
        sums = self.sums
        return sums if sums and sums.count > 1 and (sums.weights > 0).all() else None

    def must_search(self, engine: Engine) -> bool:
        room = engine.budget.remaining
        return self.searched is None or room > tuning.SEARCH_AGAIN * self.searched

    def record(self, engine: Engine) -> None:
        if sums := self.usable:
            own = {"value": float(sums.means[0]), "error": float(sums.errors[0])}
            self.history.append({"evaluations": engine.evaluations, "samples": sums.count} | own)


State = TypeVar("State", bound=AveragingState)


@dataclass(frozen=True)
class Averaging(ABC, Generic[State]):
    """A `Method` for a mean, given the target's event at an oriented `level` if there is one."""

    target: Target
    level: float | None

    name: ClassVar[str]
    version = 1

    @property
    @abstractmethod
    def cheap(self) -> bool: ...

    @abstractmethod
    def _obstacle(self, state: State) -> Diagnostic | None:
        """Why the event was not reached, if it was not."""

    @abstractmethod
    def _unsound(self, state: State, sums: Ratios) -> list[Diagnostic]:
        """The doubts that more draws may lift."""

    @abstractmethod
    def _flaws(self, state: State, sums: Ratios) -> list[Diagnostic]:
        """And those that they would not."""

    def identity(self) -> dict[str, Any]:
        return {"verb": "expect", "level": self.level and self.target.sign * self.level + 0.0}

    def _error(self, state: State) -> float:
        """The worst column's. A mean that nearly cancels is held to a share of its values' size."""
        if not (sums := state.usable):
            return math.inf
        scales = np.maximum(np.abs(sums.means), sums.sizes * tuning.CANCELLED[not self.cheap])
        return float(np.nan_to_num(sums.errors / np.maximum(scales, 1e-300), nan=math.inf).max())

    def _more(self, state: State, engine: Engine, count: int, patience: float) -> int:
        """Terms that have not settled by the `patience` may have no variance, and never will."""
        if state.endless and engine.goal.rel_error:
            return 0
        settled = bool(state.usable and not self._unsound(state, state.usable))
        return engine.budget.next_round(count, self._error(state), patience, settled, settled)

    def _doubts(self, state: State, goal: Goal) -> list[Diagnostic]:
        if obstacle := self._obstacle(state):
            return [obstacle]
        found = [diagnostic("no-mean")] * state.endless
        if not (sums := state.usable):
            return [*found, diagnostic("no-estimate", what="there was an estimate")]
        found += self._unsound(state, sums)
        if state.endless:
            return found
        if not sums.sizes.all():
            return [*found, diagnostic("constant-sample", size=sums.count, value=0)]
        near = sums.errors > (goal.rel_error or tuning.ROUGH_ERROR) * np.abs(sums.means)
        near &= np.abs(sums.means) < sums.sizes * tuning.CANCELLED[not self.cheap]
        found += self._flaws(state, sums)
        if near.any():
            found.append(diagnostic("mean-near-zero", error=float(sums.errors[near].max())))
        return found + precision(self._error(state), goal.rel_error)

    def progress(self, state: State, goal: Goal) -> Progress:
        if not state.usable:
            return Progress("finding where the mean comes from")
        error = self._error(state)
        return Progress(f"{self.name}, error {percent(error)}", goal.share_done(error), error)

    def result(self, state: State, goal: Goal, usage: Usage) -> MeanResult:
        sums, target = state.usable, self.target
        unknown = np.full(len(state.names or "a"), math.nan)
        value, error, freedom = (
            (sums.means, sums.errors, sums.degrees_of_freedom) if sums else [unknown] * 3
        )
        error = np.where(state.endless or not sums, math.inf, error)

        def shaped(columns: Any) -> Any:
            return columns if state.names or len(columns) > 1 else float(columns[0])

        return MeanResult(
            **verdict(self._doubts(state, goal), goal.is_met(self._error(state))),
            method=self.name,
            history=pa.Table.from_pylist(state.history, _HISTORY),
            details={"steps": usage.steps} if usage.steps else {},
            names=[*target.inputs.names],
            value=shaped(value),
            error=shaped(error),
            columns=state.names,
            level=None if self.level is None else target.sign * self.level,
            tail=target.tail,
            _degrees_of_freedom=shaped(np.nan_to_num(freedom, nan=1.0)),
        )


def few_carriers(sums: Ratios, freedom: float) -> list[Diagnostic]:
    varied = sums.errors > 1e-12 * sums.sizes
    few = (sums.degrees_of_freedom[varied] < freedom).any()
    return [diagnostic("heavy-tailed-weights")] * bool(few)
