"""An event of several named outputs: one margin for them all, and then each of them alone."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any, cast

import numpy as np
import pyarrow as pa

from distrare import tuning
from distrare.arrays import Floats
from distrare.diagnostics.estimates import smaller_than_part
from distrare.diagnostics.verdict import amended
from distrare.methods.budget import Goal
from distrare.methods.estimation.questions import part_row
from distrare.methods.protocol import Engine, Method, Progress, adopted, spread
from distrare.model.context import Context, Usage
from distrare.model.systems import Measures
from distrare.model.target import Target
from distrare.results.base import Result, Status
from distrare.results.probability import ProbabilityResult

Scales = dict[str, list[float]]  # by measure, and under an empty name for a target
First = Callable[[Target, Engine], Floats | None]


@dataclass
class ScaledState:
    inner: Any
    scales: Scales | None = None


@dataclass(frozen=True)
class Scaled:
    """A `Method`. It measures the margins' scales, and then runs the one that `make` gives.

    A surrogate's `first` calls, where it can make them, give the margins in the place of draws.
    """

    problem: Target | Measures
    make: Callable[[Any], Method[Any]]
    first: First | None = None
    parts: bool = True

    @property
    def version(self) -> int:
        return self._inner(None).version

    def identity(self) -> dict[str, Any]:
        if isinstance(target := self.problem, Measures):
            return self._inner(None).identity()
        limits = [[limit.output, limit.sign, limit.level] for limit in target.limits]
        when = "all" if target.every else "any"
        parts = {} if self.parts else {"parts": False}
        return self._inner(None).identity() | {"limits": limits, "when": when} | parts

    def start(self) -> ScaledState:
        return ScaledState(self._inner(None).start())

    def adopt(self, state: ScaledState) -> ScaledState:
        return replace(state, inner=adopted(self._inner(state.scales), state.inner))

    def run(self, state: ScaledState, engine: Engine) -> Iterator[None]:
        if state.scales is None:
            scales = {}
            for k, (name, target) in enumerate(_several(self.problem).items()):
                if not (draws := engine.budget.allot(tuning.SCALING_DRAWS, target.cheap)):
                    return

                blocks = spread(partial(_usual, name), draws, target.model.block_size, 0, k)
                margins = self.first(target, engine.scope(2)) if self.first and not name else None
                scales[name] = _scales(
                    np.vstack([*engine.map(blocks)]) if margins is None else margins
                )
            state.scales = scales
            yield
        scope = engine.scope(1, view=partial(_scaled, state.scales))
        yield from self._inner(state.scales).run(state.inner, scope)

    def progress(self, state: ScaledState, goal: Goal) -> Progress:
        return self._inner(state.scales).progress(state.inner, goal)

    def result(self, state: ScaledState, goal: Goal, usage: Usage) -> Result:
        return self._inner(state.scales).result(state.inner, goal, usage)

    def _inner(self, scales: Scales | None) -> Method[Any]:
        return self.make(_scaled(scales, self.problem) if scales else self.problem)


def scaled(
    problem: Target | Measures,
    make: Callable[[Any], Method[Any]],
    first: First | None = None,
    parts: bool = True,
) -> Method[Any]:
    return Scaled(problem, make, first, parts) if _several(problem) else make(problem)


@dataclass(frozen=True)
class Part:
    """A `Side`: the probability that output number `k` alone passes its level."""

    target: Target
    make: Callable[[Target], Method[Any]]
    k: int

    renewed = False

    @property
    def label(self) -> str:
        return f"measuring the part {self.target.limits[self.k]}"

    def reserve(self, goal: Goal) -> float:
        return tuning.PARTS_SHARE / len(self.target.limits)

    def effort(self, own: int) -> float:
        return max(2 * own, tuning.PART_EFFORT.usual(self.target.cheap))

    def start(self) -> Any:
        return self._method.start()

    def run(self, state: Any, answer: Callable[[], Any], engine: Engine) -> Iterator[None]:
        error = max(engine.goal.wanted, tuning.PART_ERROR * (not self.target.cheap))
        goal = replace(engine.goal, rel_error=error)
        return self._method.run(state, engine.scope(goal=goal, view=methodcaller("alone", self.k)))

    def amend(self, state: Any, result: ProbabilityResult, usage: Usage) -> Result:
        return with_part(result, self.target, self.k, *self.tail(state))

    def tail(self, state: Any) -> tuple[float, float]:
        """Its log-probability, and the error of that."""
        part = cast(ProbabilityResult, self._method.result(state, Goal(), Usage()))
        size, error = part._tail()
        return size, max(error, 1.0) if part.status == Status.UNRELIABLE else error

    @property
    def _method(self) -> Method[Any]:
        return self.make(self.target.alone(self.k))


def with_part(
    result: ProbabilityResult, target: Target, k: int, size: float, error: float
) -> ProbabilityResult:
    limit = target.limits[k]
    row = part_row(limit, size, math.inf if math.isnan(size) else error)
    notes = [] if target.every else smaller_than_part(limit, result._tail(), (size, error))
    parts = pa.concat_tables([result.parts, row]) if k else row
    return amended(replace(result, parts=parts), notes)


def _several(problem: Target | Measures) -> dict[str, Target]:
    """The targets whose events name several outputs."""
    targets = {"": problem}
    if isinstance(problem, Measures):
        targets = {name: problem.view(name, problem.start) for name in problem.measures}
    return {n: t for n, t in targets.items() if isinstance(t, Target) and len(t.limits) > 1}


def _scaled(scales: Scales, problem: Target | Measures) -> Target | Measures:
    if isinstance(problem, Measures):
        return replace(problem, scales=scales)
    return problem.scaled(scales[""])


def _usual(name: str, count: int, problem: Target | Measures, context: Context) -> Floats:
    x = (target := _several(problem)[name]).draw(count, context)
    margins = target.margins(x, context, target.model.on_error == "raise")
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
