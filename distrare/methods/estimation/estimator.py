"""A method for a tail. Most are finders: they learn where the event lies, and give a source.

The same finder serves any functional, so every verb meets the same search, the same caveats and
the same ways out.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic

from distrare.diagnostics.codes import Diagnostic
from distrare.methods.budget import Goal
from distrare.methods.estimation.questions import Findings, Question, Row
from distrare.methods.protocol import Engine, Progress, State
from distrare.methods.rounds import Functional, R, Source, Standing, sample
from distrare.model.context import Usage
from distrare.model.target import Target
from distrare.results.base import Result
from distrare.results.text import from_log
from distrare.stats.tails import Curve


@dataclass(frozen=True, kw_only=True)
class TailSource(Source[R]):
    """One that tallies the tail itself, so that it can be judged whatever else is estimated."""

    history: list[Row]

    stage: ClassVar[str]  # its name in the history

    @abstractmethod
    def curve(self) -> Curve: ...

    @abstractmethod
    def soundness(self, question: Question) -> tuple[bool, bool]:
        """Whether its units have settled, and whether they can be trusted."""


@dataclass(frozen=True)
class Tail:
    """The `Functional` of a probability or a quantile."""

    question: Question
    summing = None

    def standing(self, source: TailSource[Any]) -> Standing:
        return Standing(self.question.error(source.curve()), *source.soundness(self.question))

    def record(self, source: TailSource[Any]) -> None:
        curve, spent = source.curve(), source.engine.evaluations
        level, size = curve.rows[self.question.place(curve), :2].tolist()
        row = Row(source.stage, spent, source.state.count, level, size, self.question.error(curve))
        source.history.append(row)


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
            return Progress.at(self.question.error(found.curve), found.method, goal)
        if not found.history:
            return Progress(found.method)
        row = found.history[-1]
        tail = from_log(row.log_probability, 2)
        level = "" if math.isnan(row.level) else f" level {self.target.sign * row.level:.4g}"
        return Progress(f"{row.stage},{level} at {tail}")

    def result(self, state: State, goal: Goal, usage: Usage) -> Result:
        return self.question.result(self.target, self.findings(state), goal, usage)


@dataclass(frozen=True)
class Finder(Estimator[State]):
    """One that `must_draw` gives a source even where the budget would be better spent without."""

    must_draw: bool = field(default=False, kw_only=True)

    @abstractmethod
    def learn(self, state: State, engine: Engine) -> Iterator[None]:
        """Until there is a source, an obstacle, or no budget. It may be called again at no cost."""

    @abstractmethod
    def source(self, state: State, engine: Engine) -> TailSource[Any] | None: ...

    def revise(self, state: State, engine: Engine) -> bool:
        """Once the rounds have ended: whether they have shown that there is more to learn."""
        return False

    def caveats(self, state: State, tail: tuple[float, float]) -> list[Diagnostic]:
        """What the search leaves in doubt for any sample, given a log-probability and its error."""
        return []

    def search_of(self, state: State) -> Any:
        """The state of its pilot and second route, if it has those."""

    def run(
        self, state: State, engine: Engine, functional: Functional | None = None
    ) -> Iterator[None]:
        while True:
            yield from self.learn(state, engine)
            if source := self.source(state, engine):
                yield from sample(source, functional or Tail(self.question))
            if not self.revise(state, engine):
                return
            yield
