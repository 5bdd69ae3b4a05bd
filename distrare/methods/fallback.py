"""The one rule by which a method gives way to a dearer one, and a method that follows it."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Protocol

import pyarrow as pa

from distrare import tuning
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.diagnostics.verdict import amended, has_answer, warned
from distrare.methods.budget import Goal
from distrare.methods.protocol import Advice, Engine, Method, Progress, adopted
from distrare.methods.settings import LARGEST_BATCH, Surrogate
from distrare.model.context import Usage
from distrare.results.base import Result


class Handed(NamedTuple):
    """What a method that gives way has to say still, and how likely it took the event to be."""

    doubts: list[Diagnostic]
    log_probability: float = -math.inf


def may_give_way(engine: Engine) -> bool:
    """The next method costs more than the one that has failed, so as much again must be left."""
    return engine.budget.affords(max(engine.evaluations, tuning.LEAST_SAMPLING))


class Attempt(Protocol):
    """A method that may not fit. It then says why, as its state's `misfit`, and yields at once."""

    @property
    def least(self) -> int:
        """The fewest calls that can give an answer."""

    def start(self) -> Any: ...

    def run(self, state: Any, engine: Engine) -> Iterator[None]: ...

    def progress(self, state: Any, goal: Goal) -> Progress: ...

    def result(self, state: Any, goal: Goal, usage: Usage) -> Result: ...

    def can_answer(self, state: Any) -> bool:
        """Whether going on in spite of a misfit would give any answer."""

    def handed(self, state: Any) -> Handed: ...

    def hand_over(self, state: Any, then: Any) -> None:
        """Put what it has learnt into the next method's first state."""


@dataclass
class FallbackState:
    """While the budget is `too small` for the first method, the other one stands in."""

    first: Any
    then: Any = None
    phase: Literal["too small", "first", "then"] = "too small"


@dataclass(frozen=True)
class Fallback:
    """A `Method`: a surrogate, and then sampling. One that is `forced` never gives way.

    An `offline` score stops where it would give way.
    """

    first: Attempt
    then: Method[Any]
    forced: Surrogate | None = None
    reused: int = 0
    offline: bool = False

    @property
    def version(self) -> int:
        return self.then.version

    def identity(self) -> dict[str, Any]:
        return self.then.identity() | (self.forced._identity() if self.forced else {})

    def start(self) -> FallbackState:
        return FallbackState(self.first.start())

    def adopt(self, state: Any) -> FallbackState:
        """An earlier release may have had only the second method."""
        if isinstance(state, FallbackState):
            return state
        return FallbackState(self.first.start(), state, "then")

    def run(self, state: FallbackState, engine: Engine) -> Iterator[None]:
        known = self.reused + len(engine.calls or ())
        least = max(self.first.least - known, tuning.ROUND + tuning.REPEATED_CALLS)
        if state.phase == "too small" and (
            self.forced or self.offline or engine.budget.affords(least)
        ):
            state.phase = "first"
        if state.phase == "first" and not (self.forced and self.forced.batch):
            _advise_a_batch(engine.advice)
        steps = self.first.run(state.first, engine.scope(8))
        while state.phase == "first":
            if not self._gives_way(state, engine) and next(steps, False) is not False:
                yield
            elif self._gives_way(state, engine):
                state.phase, state.then = "then", self.then.start()
                self.first.hand_over(state.first, state.then)
            else:
                return
        if self.offline:
            return
        state.then = state.then or self.then.start()
        announce(self._reason(state), engine, self.first.handed(state.first).log_probability)
        yield from self.then.run(state.then, engine)

    def progress(self, state: FallbackState, goal: Goal) -> Progress:
        if state.then and state.phase != "first":
            return self.then.progress(state.then, goal)
        return self.first.progress(state.first, goal)

    def result(self, state: FallbackState, goal: Goal, usage: Usage) -> Result:
        first, misfit = self.first.result(state.first, goal, usage), state.first.misfit
        if not self.forced:
            first = replace(first, details=first.details | {"reason": "the score is slow"})
        if state.phase == "then" and self.offline:
            calls = sampling_calls(goal, self.first.handed(state.first).log_probability)
            return amended(
                first, [diagnostic("needs-sampling", cause=self._reason(state), calls=calls)]
            )
        if state.phase == "first" or not state.then:
            return first
        then = self.then.result(state.then, goal, usage)
        then = with_reason(then, self._reason(state))
        if state.phase == "too small" and then.warnings:
            return warned(then, diagnostic("too-few-calls", least=self.first.least))
        if not misfit:
            return then
        if has_answer(first) and not has_answer(then):
            return first
        then = functools.reduce(warned, dict.fromkeys(self.first.handed(state.first).doubts), then)
        history = pa.concat_tables([first.history, then.history], promote_options="permissive")
        return replace(then, history=history)

    def _reason(self, state: FallbackState) -> str:
        if state.phase == "too small":
            return f"a surrogate needs at least {self.first.least:,} calls"
        return str(state.first.misfit or "the run began by sampling")

    def _gives_way(self, state: FallbackState, engine: Engine) -> bool:
        if self.forced or not state.first.misfit:
            return False
        return may_give_way(engine) or not self.first.can_answer(state.first)


@dataclass(frozen=True)
class Sampled:
    """A `Method`: sampling of a slow score, with the `reason` that no surrogate was tried."""

    then: Method[Any]
    reason: str

    @property
    def version(self) -> int:
        return self.then.version

    def identity(self) -> dict[str, Any]:
        return self.then.identity()

    def start(self) -> Any:
        return self.then.start()

    def adopt(self, state: Any) -> Any:
        return adopted(self.then, state)

    def run(self, state: Any, engine: Engine) -> Iterator[None]:
        announce(self.reason, engine)
        return self.then.run(state, engine)

    def progress(self, state: Any, goal: Goal) -> Progress:
        return self.then.progress(state, goal)

    def result(self, state: Any, goal: Goal, usage: Usage) -> Result:
        return with_reason(self.then.result(state, goal, usage), self.reason)


def with_reason(result: Result, reason: str) -> Result:
    reasons = filter(None, [reason, result.details.get("reason")])
    return replace(result, details=result.details | {"reason": "; ".join(reasons)})


def announce(reason: str, engine: Engine, log_probability: float = -math.inf) -> None:
    """Before the calls are spent, so that the user can still stop the run."""
    if budget := engine.budget.remaining:
        calls = sampling_calls(engine.goal, log_probability, budget)
        text = f"The slow score goes to sampling, since {reason}. That may take {calls}."
        engine.advice.give("sampling", text)


def sampling_calls(goal: Goal, log_probability: float = -math.inf, left: float = math.inf) -> str:
    """In words, with so many calls `left` of a budget."""
    known = -math.inf < log_probability < 0
    depth = max(-log_probability, 1) if known else -math.log(tuning.TYPICAL_RARITY)
    calls = tuning.SAMPLING_COST * (depth / goal.wanted) ** 2
    if left < calls or (left < math.inf and not goal.rel_error):
        return f"about the {left:,.0f} calls that are left"
    where = "" if known else f" for a probability near {tuning.TYPICAL_RARITY:g}"
    return f"about {float(f'{calls:.0e}'):,.0f} calls{where}"


def _advise_a_batch(advice: Advice) -> None:
    """It leaves a few workers for the nodes' probes, which go with the first round."""
    if advice.workers > (most := 3 * tuning.ROUND):
        advice.give(
            "batch",
            f"A surrogate's rounds have about {tuning.ROUND} to {most} calls, which leaves most of "
            f"{advice.workers:,} workers idle. If so many have room, keep them busy with "
            f"method=Surrogate(batch={min(advice.workers * 19 // 20, LARGEST_BATCH)}).",
        )
