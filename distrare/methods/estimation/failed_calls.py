"""Whether failed calls decide the answer of a model that tolerates them.

Counting them in the event and counting them as safe differ by exactly the probability of a failed
call. That is a rare event whose score says yes or no, so the automatic method estimates it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from distrare import tuning
from distrare.diagnostics.codes import doubts
from distrare.diagnostics.estimates import failed_calls
from distrare.methods.budget import Goal
from distrare.methods.estimation.auto import Automatic
from distrare.methods.estimation.choice import AutoState
from distrare.methods.estimation.estimator import Estimator, EstimatorState
from distrare.methods.estimation.questions import AtLevel
from distrare.methods.protocol import Engine, Progress
from distrare.model.context import Usage
from distrare.model.target import Target
from distrare.results.base import Result


@dataclass
class Failing:
    """The estimate of failed calls, which is `under_way` or not, and its own `usage`.

    `begun` is the goal whose first, rough stage is over.
    """

    auto: AutoState = field(default_factory=AutoState)
    usage: Usage = field(default_factory=Usage)
    under_way: bool = False
    begun: Goal | None = None


@dataclass
class Tolerant:
    """A `Method`: the estimator, which pauses for an estimate of failed calls if any has failed."""

    estimator: Estimator[Any]

    version = Estimator.version

    @property
    def _automatic(self) -> Automatic:
        return Automatic(_of_failures(self.estimator.target), AtLevel(1.0))

    def identity(self) -> dict[str, Any]:
        return self.estimator.identity()

    def start(self) -> Any:
        return self.estimator.start()

    def progress(self, state: EstimatorState, goal: Goal) -> Progress:
        if state.failing and state.failing.under_way:
            return Progress("measuring the failed calls")
        return self.estimator.progress(state, goal)

    def run(self, state: EstimatorState, engine: Engine) -> Iterator[None]:
        failing = state.failing = state.failing or Failing()
        goal = engine.goal
        if failing.begun != goal:
            rough = max(goal.rel_error or 0.0, tuning.MEASURE_ERROR)
            first = replace(goal.part(1 - tuning.FAILING_SHARE), rel_error=rough)
            yield from self._stage(state, engine.scope(goal=first), engine)
            failing.begun = goal
            yield
        yield from self._stage(state, engine, engine)

    def result(self, state: EstimatorState, goal: Goal, usage: Usage) -> Result:
        estimator, failing = self.estimator, state.failing or Failing()
        found, question = estimator.findings(state), estimator.question
        if usage.failures and found.reached:
            own = question.aim(float(found.curve.log_probability[-1])), question.error(found.curve)
            seen = self._automatic.findings(failing.auto)
            size, error = seen.curve.at(1.0) if seen.reached else (math.nan, math.nan)
            failed = size, max(error, 1.0) if doubts(seen.diagnostics) else error
            found.diagnostics += failed_calls(estimator.target, own, failed, usage.failures)
        own_usage = Usage(
            usage.evaluations - failing.usage.evaluations, usage.failures - failing.usage.failures
        )
        return question.result(estimator.target, found, goal, own_usage)

    def _stage(self, state: EstimatorState, own: Engine, engine: Engine) -> Iterator[None]:
        failing = state.failing
        if not failing.under_way:
            yield from self.estimator.run(state, own)
            failing.under_way = bool(engine.failures) and self.estimator.findings(state).reached
            yield
        if not failing.under_way:
            return
        spent = engine.evaluations - failing.usage.evaluations
        failed = engine.failures - failing.usage.failures
        effort = max(spent, tuning.FAILING_EFFORT.usual(self.estimator.target.cheap))
        goal = replace(engine.goal.until(spent + effort), rel_error=tuning.FAILING_ERROR)
        for _ in self._automatic.run(failing.auto, engine.scope(7, goal=goal, view=_of_failures)):
            failing.usage = Usage(engine.evaluations - spent, engine.failures - failed)
            yield
        failing.under_way = False


def _of_failures(target: Target) -> Target:
    return replace(target, above=True, black_box=True, of_failures=True)
