"""An event of several named outputs: one margin for them all, and then each of them alone."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np

from distrare import tuning
from distrare.arrays import Floats
from distrare.diagnostics.codes import doubts
from distrare.diagnostics.estimates import smaller_than_part
from distrare.diagnostics.verdict import amended
from distrare.methods.budget import Goal
from distrare.methods.estimation.estimator import Estimator
from distrare.methods.estimation.questions import parts_table
from distrare.methods.protocol import Engine, Method, Progress, spread
from distrare.model.context import Context, Usage
from distrare.model.target import Target
from distrare.results.probability import ProbabilityResult


@dataclass
class OutputsState:
    """`done` counts the stages that the `goal` has been through: the event, and then its parts.

    The part under way stops at the evaluation `until`. `own` is what the event itself took.
    """

    scales: list[float] | None = None
    event: Any = None
    parts: list[Any] = field(default_factory=list)
    goal: Goal | None = None
    done: int = 0
    until: float | None = None
    own: int = 0


@dataclass(frozen=True)
class Outputs:
    """A `Method`. `whole` and `part` make one for a target with some of the limits."""

    target: Target
    whole: Callable[[Target], Method[Any]]
    part: Callable[[Target], Estimator[Any]]

    version = Estimator.version

    def identity(self) -> dict[str, Any]:
        limits = [[limit.output, limit.sign, limit.level] for limit in self.target.limits]
        when = "all" if self.target.every else "any"
        return self.whole(self.target).identity() | {"limits": limits, "when": when}

    def start(self) -> OutputsState:
        return OutputsState(event=self.whole(self.target).start())

    def run(self, state: OutputsState, engine: Engine) -> Iterator[None]:
        goal, count = engine.goal, len(self.target.limits)
        if state.scales is None:
            if not (draws := engine.budget.allot(tuning.SCALING_DRAWS, self.target.cheap)):
                return
            size = self.target.model.block_size
            state.scales = _scales(np.vstack([*engine.scope(0).map(spread(_usual, draws, size))]))
            state.parts = [self.part(self._alone(state, k)).start() for k in range(count)]
            yield
        if state.goal != goal:
            state.goal, state.done, state.until = goal, 0, None
        view = partial(Target.scaled, scales=state.scales)
        whole, rough = self.whole(view(self.target)), goal.wanted
        if not state.done:
            first = replace(goal.part(tuning.EVENT_SHARE), rel_error=rough)
            yield from whole.run(state.event, engine.scope(1, goal=first, view=view))
            state.done, state.own = 1, state.own or engine.evaluations
            yield
        while (k := state.done - 1) < count:
            if state.until is None:
                effort = max(2 * state.own, tuning.PART_EFFORT.usual(self.target.cheap))
                state.until = engine.evaluations + engine.budget.portion(effort, 1 / (count - k))
            error = rough if self.target.cheap else max(rough, tuning.PART_ERROR)
            own = replace(goal.until(state.until), rel_error=error)
            scope = engine.scope(2, k, goal=own, view=partial(_alone, state.scales, k))
            yield from self.part(self._alone(state, k)).run(state.parts[k], scope)
            state.done, state.until = state.done + 1, None
            yield
        yield from whole.run(state.event, engine.scope(1, view=view))

    def progress(self, state: OutputsState, goal: Goal) -> Progress:
        if 0 < state.done <= len(state.parts):
            return Progress(f"measuring the part {self.target.limits[state.done - 1]}")
        return self._whole(state).progress(state.event, goal)

    def result(self, state: OutputsState, goal: Goal, usage: Usage) -> ProbabilityResult:
        result = cast(ProbabilityResult, self._whole(state).result(state.event, goal, usage))
        parts = [(math.nan, math.inf)] * len(self.target.limits)
        for k, part in enumerate(state.parts):
            if (found := self.part(self._alone(state, k)).findings(part)).reached:
                size, error = found.curve.at(0.0)
                parts[k] = size, max(error, 1.0) if doubts(found.diagnostics) else error
        own = result.log_probability, result.relative_error
        notes = [] if self.target.every else smaller_than_part(self.target.limits, own, parts)
        return amended(replace(result, parts=parts_table(self.target, parts)), notes)

    def _whole(self, state: OutputsState) -> Method[Any]:
        return self.whole(self.target.scaled(state.scales) if state.scales else self.target)

    def _alone(self, state: OutputsState, k: int) -> Target:
        assert state.scales is not None
        return _alone(state.scales, k, self.target)


def _alone(scales: list[float], k: int, target: Target) -> Target:
    return replace(
        target, limits=target.scaled(scales).limits[k : k + 1], every=False, witnessed=False
    )


def _usual(count: int, target: Target, context: Context) -> Floats:
    margins = target.margins(
        x := target.draw(count, context), context, target.model.on_error == "raise"
    )
    target.settled(x, margins.copy(), context)
    return margins


def _scales(margins: Floats) -> list[float]:
    """Each margin is then -1 at usual inputs, so the likeliest way to fail leads the way."""
    scales = []
    for own in margins.T:
        own = own[np.isfinite(own)]
        low, middle, high = np.quantile(own, [0.25, 0.5, 0.75]) if len(own) else np.zeros(3)
        scales.append(float(max(abs(middle), high - low)) or 1.0)
    return scales
