"""Whether failed calls decide the answer of a model that tolerates them.

Counting them in the event and counting them as safe differ by exactly the probability of a failed
call. That is a rare event whose score says yes or no, so the automatic method estimates it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from distrare import tuning
from distrare.arrays import Point
from distrare.diagnostics.codes import doubts
from distrare.diagnostics.estimates import failed_calls
from distrare.diagnostics.verdict import amended, has_answer
from distrare.methods.budget import Goal
from distrare.methods.estimation.auto import Automatic
from distrare.methods.estimation.choice import AutoState
from distrare.methods.estimation.questions import AtLevel
from distrare.methods.protocol import Engine
from distrare.model.context import Usage
from distrare.model.systems import Measures, is_offline, models_of
from distrare.model.target import Failures, Target


@dataclass
class FailingState:
    """For a system, the estimate is `at` the parameters of the first rough answer."""

    auto: AutoState = field(default_factory=AutoState)
    at: Point | None = None


@dataclass(frozen=True)
class Failing:
    """A `Side` of a target, or of one of a system's measures."""

    problem: Target | Measures
    measure: str

    label = "measuring the failed calls"
    renewed = True

    @classmethod
    def of(cls, problem: Target | Measures) -> list["Failing"]:
        models = models_of(problem).items()
        return [cls(problem, name) for name, model in models if model.on_error != "raise"]

    def reserve(self, goal: Goal) -> float:
        return tuning.FAILING_SHARE / len(self.of(self.problem))

    def effort(self, own: int) -> float:
        return max(own, tuning.FAILING_EFFORT.usual(models_of(self.problem)[self.measure]._cheap))

    def start(self) -> FailingState:
        return FailingState()

    def run(self, state: FailingState, answer: Callable[[], Any], engine: Engine) -> Iterator[None]:
        if engine.failures and not is_offline(self.problem) and has_answer(result := answer()):
            state.at = state.at or result._parameters
            goal = replace(engine.goal, rel_error=tuning.FAILING_ERROR)
            view = partial(_failures, self.measure, state.at)
            automatic = Automatic(view(self.problem), AtLevel(1.0))
            yield from automatic.run(state.auto, engine.scope(goal=goal, view=view))

    def amend(self, state: FailingState, result: Any, usage: Usage) -> Any:
        if not (usage.failures and has_answer(result)):
            return result
        target = _target(self.measure, state.at or result._parameters, self.problem)
        seen = Automatic(Failures.of(target), AtLevel(1.0)).findings(state.auto)
        size, error = seen.curve.at(1.0) if seen.reached else (math.nan, math.nan)
        failed = size, max(error, 1.0) if doubts(seen.diagnostics) else error
        return amended(
            result, failed_calls(target, result._tail(self.measure), failed, usage.failures)
        )


def _target(measure: str, at: Point | None, problem: Any) -> Target:
    target: Target = problem.view(measure, at) if measure else problem
    return target


def _failures(measure: str, at: Point | None, problem: Any) -> Target:
    return Failures.of(_target(measure, at, problem))
