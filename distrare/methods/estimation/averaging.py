"""What all methods for a mean share: its error, its doubts and its result, from weighted sums."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
import pyarrow as pa

from distrare import tuning
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.diagnostics.verdict import precision, verdict
from distrare.methods.budget import Goal
from distrare.methods.estimation.questions import limits_shown
from distrare.methods.protocol import Engine, Progress
from distrare.methods.rounds import Source, Standing, Summing
from distrare.model.context import Usage
from distrare.model.target import Target
from distrare.results.mean import MeanResult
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
    history: list[dict[str, Any]] = field(default_factory=list)

    def must_search(self, engine: Engine) -> bool:
        room = engine.budget.remaining
        return self.searched is None or room > tuning.SEARCH_AGAIN * self.searched


@dataclass(frozen=True)
class Average:
    """The `Functional` of a mean. The source's own tallies are judged by their `soundness`."""

    method: "Averaging[Any]"
    state: AveragingState
    summing: Summing | None = None
    soundness: Callable[[Any], tuple[bool, bool]] | None = None

    def standing(self, source: Source[Any]) -> Standing:
        """Terms that have not settled by the source's patience may have no variance."""
        method, state, sums = self.method, self.state, self.method.usable(self.state)
        if state.endless:
            return Standing(0.0, final=bool(source.engine.goal.rel_error))
        sound = bool(sums and not method._unsound(state, sums))
        settled, trusted = self.soundness(source) if sound and self.soundness else (sound, sound)
        return Standing(method.error(sums), settled, trusted)

    def record(self, source: Source[Any]) -> None:
        if sums := self.method.usable(self.state):
            row = (source.engine.evaluations, sums.count, sums.means[0], sums.errors[0])
            self.state.history.append(dict(zip(_HISTORY.names, row, strict=True)))


State = TypeVar("State", bound=AveragingState)


@dataclass(frozen=True)
class Averaging(ABC, Generic[State]):
    """A `Method` for a mean, given the target's event at an oriented `level` if there is one."""

    target: Target
    level: float | None

    version = 1

    @property
    def cheap(self) -> bool:
        return self.target.cheap

    @abstractmethod
    def _name(self, state: State) -> str: ...

    @abstractmethod
    def _sums(self, state: State) -> Ratios | None: ...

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

    def usable(self, state: State) -> Ratios | None:
        sums = self._sums(state)
        return sums if sums and sums.count > 1 and (sums.weights > 0).all() else None

    def error(self, sums: Ratios | None) -> float:
        """The worst column's. A mean that nearly cancels is held to a share of its values' size."""
        if not sums:
            return math.inf
        scales = np.maximum(np.abs(sums.means), sums.sizes * tuning.CANCELLED[not self.cheap])
        return float(np.nan_to_num(sums.errors / np.maximum(scales, 1e-300), nan=math.inf).max())

    def _doubts(self, state: State, goal: Goal) -> list[Diagnostic]:
        if obstacle := self._obstacle(state):
            return [obstacle]
        found = [diagnostic("no-mean")] * state.endless
        if not (sums := self.usable(state)):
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
        return found + precision(self.error(sums), goal.rel_error)

    def progress(self, state: State, goal: Goal) -> Progress:
        if not (sums := self.usable(state)):
            return Progress("finding where the mean comes from")
        return Progress.at(self.error(sums), self._name(state), goal)

    def result(self, state: State, goal: Goal, usage: Usage) -> MeanResult:
        sums, target = self.usable(state), self.target
        unknown = np.full(len(state.names or "a"), math.nan)
        value, error, freedom = (
            (sums.means, sums.errors, sums.degrees_of_freedom) if sums else [unknown] * 3
        )
        error = np.where(state.endless or not sums or sums.effective < 1.5, math.inf, error)

        def shaped(columns: Any) -> Any:
            return columns if state.names or len(columns) > 1 else float(columns[0])

        return MeanResult(
            **verdict(self._doubts(state, goal), goal.is_met(self.error(sums))),
            method=self._name(state),
            history=pa.Table.from_pylist(state.history, _HISTORY),
            details={"steps": usage.steps} if usage.steps else {},
            names=[*target.inputs.names],
            value=shaped(value),
            error=shaped(error),
            columns=state.names,
            level=None if self.level is None else target.sign * self.level,
            tail=target.tail,
            _limits=limits_shown(target, self.level) if self.level is not None else None,
            _every=target.every,
            _one_sign=shaped(np.isclose(np.abs(value), sums.sizes if sums else 0, 1e-9, 0) * 1.0),
            _degrees_of_freedom=shaped(np.nan_to_num(freedom, nan=1.0)),
        )


def few_carriers(sums: Ratios, effective: float, freedom: float) -> list[Diagnostic]:
    """Whether there are fewer effective units, or degrees of freedom, than these."""
    if sums.effective < effective:
        return [diagnostic("degenerate-weights", size=sums.count, effective=sums.effective)]
    varied = sums.errors > 1e-12 * sums.sizes
    few = (sums.degrees_of_freedom[varied] < freedom).any()
    return [diagnostic("heavy-tailed-weights")] * bool(few)
