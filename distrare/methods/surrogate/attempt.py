"""A sensitivity or a design that tries a surrogate first, and samples if that does not fit."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, cast

from distrare import tuning
from distrare.diagnostics.codes import diagnostic
from distrare.diagnostics.verdict import warned
from distrare.methods.budget import Goal
from distrare.methods.protocol import Engine, Progress
from distrare.methods.settings import Surrogate
from distrare.methods.surrogate.local import LocalState
from distrare.model.context import Usage
from distrare.model.target import PROBE_CALLS
from distrare.results.base import Result


@dataclass
class AttemptState:
    """`measures` is empty until a budget has had room. `misfit` says why the surrogate gave up."""

    measures: dict[str, LocalState] = field(default_factory=dict)
    misfit: str | None = None
    sampling: Any = None
    history: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class Attempt(ABC):
    """A `Method`. Without `settings` it is the automatic one, and may turn to `sampling`.

    An earlier release's state is that of `sampling` itself.
    """

    sampling: Any
    settings: Surrogate | None

    version = 1

    @property
    @abstractmethod
    def least(self) -> int:
        """The fewest calls that can give an answer."""

    @abstractmethod
    def start(self) -> AttemptState: ...

    @abstractmethod
    def _emulate(self, state: Any, engine: Engine) -> Iterator[None]:
        """Until the goal, the end of the budget, or a misfit."""

    @abstractmethod
    def _result(self, state: Any, goal: Goal) -> Result: ...

    def identity(self) -> dict[str, Any]:
        return dict(self.sampling.identity()) | (self.settings._identity() if self.settings else {})

    def run(self, state: Any, engine: Engine) -> Iterator[None]:
        if isinstance(state, AttemptState):
            if not state.sampling and (
                state.measures or self.settings or engine.budget.affords(self.least)
            ):
                yield from self._emulate(state, engine.scope(8))
            roomy = state.misfit and engine.budget.affords(tuning.LEAST_SAMPLING)
            if self.settings or not (state.sampling or roomy or not state.measures):
                return
            state.sampling = state.sampling or self.sampling.start()
        yield from self.sampling.run(_sampled(state), engine)

    def progress(self, state: Any, goal: Goal) -> Progress:
        if sampled := _sampled(state):
            return cast(Progress, self.sampling.progress(sampled, goal))
        auditing = any(own.audits for own in state.measures.values())
        return Progress(f"surrogate, {'auditing' if auditing else 'learning'}")

    def result(self, state: Any, goal: Goal, usage: Usage) -> Result:
        if not (sampled := _sampled(state)):
            return self._result(state, goal)
        result: Result = self.sampling.result(sampled, goal, usage)
        misfit = getattr(state, "misfit", None)
        if isinstance(state, AttemptState) and not state.measures and result.warnings:
            result = warned(
                result,
                diagnostic(
                    "too-few-calls",
                    least=self.least + PROBE_CALLS * len(self.sampling.problem.measures),
                ),
            )
        return replace(result, details=result.details | {"reason": misfit}) if misfit else result


def _sampled(state: Any) -> Any:
    return state.sampling if isinstance(state, AttemptState) else state
