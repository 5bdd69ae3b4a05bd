"""A method with side studies, which run once it has a rough answer and amend its result."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

from distrare import tuning
from distrare.methods.budget import Goal
from distrare.methods.protocol import Engine, Method, Progress, adopted
from distrare.model.context import Usage
from distrare.results.base import Result


class Side(Protocol):
    """One that is `renewed` runs again after the final answer. The `label` shows its progress."""

    @property
    def label(self) -> str: ...

    @property
    def renewed(self) -> bool: ...

    def reserve(self, goal: Goal) -> float:
        """The share of a budget that is held back for it, and returned if it takes less."""

    def effort(self, own: int) -> float:
        """Its most evaluations in all, where the answer itself has taken so many."""

    def start(self) -> Any: ...

    def run(self, state: Any, answer: Callable[[], Any], engine: Engine) -> Iterator[None]: ...

    def amend(self, state: Any, result: Any, usage: Usage) -> Result: ...


@dataclass
class SidesState:
    """The `goal` has had so many `steps`. A side study goes on `until` so many evaluations.

    `spent` has each one's evaluations, and `failures` the failed ones of them all.
    """

    main: Any
    sides: list[Any]
    spent: list[int] = field(default_factory=list)
    failures: int = 0
    goal: Goal | None = None
    steps: int = 0
    until: float | None = None


@dataclass(frozen=True)
class WithSides:
    """A `Method`."""

    main: Method[Any]
    sides: Sequence[Side]

    @property
    def version(self) -> int:
        return self.main.version

    def identity(self) -> dict[str, Any]:
        return self.main.identity()

    def start(self) -> SidesState:
        return SidesState(self.main.start(), [s.start() for s in self.sides], [0] * len(self.sides))

    def adopt(self, state: Any) -> SidesState:
        if isinstance(state, SidesState):
            return state
        return replace(self.start(), main=adopted(self.main, state))

    @property
    def _steps(self) -> list[int | None]:
        """The side studies by their numbers, and None for the method itself."""
        numbers = range(len(self.sides))
        return [None, *numbers, None, *(k for k in numbers if self.sides[k].renewed)]

    def run(self, state: SidesState, engine: Engine) -> Iterator[None]:
        goal = engine.goal
        if state.goal != goal:
            state.goal, state.steps, state.until = goal, 0, None
        rough = goal.part(1 - sum(side.reserve(goal) for side in self.sides))
        rough = replace(rough, rel_error=max(goal.rel_error or 0.0, tuning.MEASURE_ERROR))
        for k in self._steps[state.steps :]:
            if k is None:
                yield from self.main.run(
                    state.main, engine.scope(goal=goal if state.steps else rough)
                )
            else:
                yield from self._aside(state, k, engine)
            state.steps, state.until = state.steps + 1, None
            yield

    def _aside(self, state: SidesState, k: int, engine: Engine) -> Iterator[None]:
        side, goal, usage = self.sides[k], engine.goal, Usage(engine.evaluations, engine.failures)
        if state.until is None:
            effort = side.effort(engine.evaluations - sum(state.spent))
            effort = max(effort, side.reserve(goal) * (goal.max_evaluations or 0)) - state.spent[k]
            later = sum(other.reserve(goal) for other in self.sides[k + 1 :])
            share = 1 - later / (later + side.reserve(goal)) if later else 1.0
            state.until = engine.evaluations + engine.budget.portion(max(effort, 0), share or 1.0)
        answer = partial(self.main.result, state.main, goal, Usage())
        for _ in side.run(
            state.sides[k], answer, engine.scope(10, k, goal=goal.until(state.until))
        ):
            state.spent[k] += engine.evaluations - usage.evaluations
            state.failures += engine.failures - usage.failures
            usage = Usage(engine.evaluations, engine.failures)
            yield

    def progress(self, state: SidesState, goal: Goal) -> Progress:
        if state.until is not None and (k := self._steps[state.steps]) is not None:
            return Progress(self.sides[k].label)
        return self.main.progress(state.main, goal)

    def result(self, state: SidesState, goal: Goal, usage: Usage) -> Result:
        own = Usage(usage.evaluations - sum(state.spent), usage.failures - state.failures)
        result = self.main.result(state.main, goal, replace(own, steps=usage.steps))
        for side, its in zip(self.sides, state.sides, strict=True):
            result = side.amend(its, result, usage)
        return result


def with_sides(main: Method[Any], sides: Sequence[Side]) -> Method[Any]:
    return WithSides(main, sides) if sides else main
