"""What all estimators share: they report findings, and the question does the rest."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Generic

from distrare.methods.budget import Goal
from distrare.methods.estimation.questions import Findings, Question
from distrare.methods.protocol import Engine, Progress, State
from distrare.model.context import Usage
from distrare.model.target import Target
from distrare.results.base import Result
from distrare.results.text import from_log, percent


@dataclass(kw_only=True)
class EstimatorState:
    """`failing` is the state of the estimate of failed calls, for a model that tolerates them."""

    failing: Any = None


@dataclass(frozen=True)
class Estimator(ABC, Generic[State]):
    """A `Method` for a question about a target's tail."""

    target: Target
    question: Question

    name: ClassVar[str]  # of a method that has no settings
    version = 1

    @abstractmethod
    def start(self) -> State: ...

    @abstractmethod
    def run(self, state: State, engine: Engine) -> Iterator[None]: ...

    @abstractmethod
    def findings(self, state: State) -> Findings: ...

    def _settings(self) -> dict[str, Any]:
        return {"method": self.name}

    def identity(self) -> dict[str, Any]:
        return self.question.identity(self.target.sign) | self._settings()

    def error(self, state: State) -> float:
        found = self.findings(state)
        return self.question.error(found.curve) if found.reached else math.inf

    def progress(self, state: State, goal: Goal) -> Progress:
        found = self.findings(state)
        if found.reached:
            error = self.question.error(found.curve)
            return Progress(
                f"{found.method}, error {percent(error)}", goal.share_done(error), error
            )
        if not found.history:
            return Progress(found.method)
        row = found.history[-1]
        tail = from_log(row.log_probability, 2)
        return Progress(f"{row.stage}, level {self.target.sign * row.level:.4g} at {tail}")

    def result(self, state: State, goal: Goal, usage: Usage) -> Result:
        return self.question.result(self.target, self.findings(state), goal, usage)
