"""A slow score's `max_time` as a budget of calls, by the time that its calls have taken.

A method plans by evaluations, and may be started again from its state with another goal. So the
budget is worked out anew whenever the time that is left no longer fits it.
"""

import contextlib
import copy
import itertools
import math
import statistics
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import pyarrow as pa

from distrare import tuning
from distrare.methods.budget import Goal
from distrare.methods.protocol import Advice, Block, Engine, Method
from distrare.model.calls import Call
from distrare.model.context import Usage
from distrare.runtime.executor import Executor
from distrare.runtime.recognition import Outcomes


class Pacer:
    """`goal` is the user's, with the budget that was last planned. `clock` gives the `deadline`."""

    def __init__(
        self, goal: Goal, deadline: float, clock: Callable[[], float], executor: Executor
    ) -> None:
        self.goal = self._given = goal
        self._deadline, self._clock, self._executor = deadline, clock, executor
        self._pace = (0.0, 0.0)  # calls and seconds, of which the older ones count for less
        self._since, self._calls, self._seconds = clock(), 0, 0.0

    def time_a_call(self, method: Method[Any], state: Any, engine: Engine, run: Outcomes) -> None:
        """Make the method's next few calls on a copy of its state. It then gets them back."""
        trial = _Trial(engine, run, self._executor.workers, self._is_timed)
        quiet = Advice(given={"sampling"})
        with contextlib.suppress(_Timed):
            for _ in method.run(copy.deepcopy(state), Engine(trial, self._given, advice=quiet)):
                pass
        self._executor.remember(trial.made)
        self._executor.release()
        self._since = self._clock()

    def _is_timed(self, made: list[Call]) -> bool:
        """The first calls may have had a solver to load, so a few more check a small budget."""
        workers = self._executor.workers
        seconds = statistics.median(
            call.seconds for call in made[-max(workers, tuning.TIMED_CALLS) :]
        )
        self._pace = min(workers, tuning.ROUND), max(seconds, 1e-9)
        ample = (self._planned(0).max_evaluations or 0) >= 4 * tuning.ROUND
        return len(made) >= tuning.TIMED_CALLS * (1 if ample else 3)

    def see(self, calls: list[Call]) -> None:
        self._calls += len(calls)
        self._seconds += sum(call.seconds for call in calls)

    def steps(self, method: Method[Any], state: Any, engine: Engine) -> Iterator[None]:
        while True:
            began, self.goal = engine.evaluations, self._planned(engine.evaluations)
            for _ in method.run(state, replace(engine, goal=self.goal)):
                yield
                if self._calls >= tuning.ROUND / 2 and self._is_off(engine.evaluations):
                    break
            else:
                spent, budget = engine.evaluations, self.goal.max_evaluations or 0
                if spent == began or (self._planned(spent).max_evaluations or 0) <= budget:
                    return

    def _is_off(self, spent: int) -> bool:
        """Whether the budget would overrun the time, or leave much of it unused."""
        left, planned = (
            (goal.max_evaluations or math.inf) - spent for goal in (self._planned(spent), self.goal)
        )
        return not tuning.TIME_SHARE * planned <= left <= planned / tuning.TIME_SHARE**2

    def _planned(self, spent: int) -> Goal:
        now, (calls, seconds) = self._clock(), self._pace
        if self._calls:  # those that were given back took no time, which others will
            took = max(now - self._since, self._seconds / self._executor.workers)
            calls, seconds = self._pace = calls / 2 + self._calls, seconds / 2 + took
            self._since, self._calls, self._seconds = now, 0, 0.0
        if not seconds:
            return self._given
        more = tuning.TIME_SHARE * max(self._deadline - now, 0) * calls / seconds
        return self._given.until(max(spent + more, 1))


class _Timed(BaseException):
    pass


class _Trial:
    """A `Runner` that gives each worker one block at a time, until `enough` calls are `made`."""

    def __init__(
        self, engine: Engine, run: Outcomes, workers: int, enough: Callable[[list[Call]], bool]
    ) -> None:
        self.entropy, self.usage = engine.runner.entropy, replace(engine.runner.usage)
        self.made: list[Call] = []
        self._engine, self._run, self._workers, self._enough = engine, run, workers, enough

    def map(self, blocks: Iterable[Block]) -> Iterator[Any]:
        blocks = iter(blocks)
        while wave := [*itertools.islice(blocks, self._workers)]:
            outcomes: list[tuple[Any, Usage]] = [*self._run(wave)]
            for _, usage in outcomes:
                self.usage.add(usage)
                self.made += usage.calls
            if self.made and self._enough(self.made):
                raise _Timed
            yield from (summary for summary, _ in outcomes)

    def release(self) -> None:
        self._engine.release()

    def calls(self) -> pa.Table | None:
        return self._engine.calls
