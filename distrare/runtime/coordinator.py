"""The one loop that serves every method, in this process or inside a Ray actor."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from distrare.methods.protocol import Block, Engine, Goal, Method, Problem, Progress
from distrare.model.context import Context, Usage
from distrare.results.base import Result
from distrare.runtime.worker import Executor, one_blas_thread

_REPORT_SECONDS = 0.1


@dataclass(frozen=True)
class Run:
    """Everything that decides an answer."""

    problem: Problem
    method: Method[Any]
    goal: Goal
    entropy: int


class _TimeIsUp(BaseException):
    """Not an Exception, so that it passes through handlers of the user's errors."""


class Coordinator:
    """Turns a method's crank, keeps the accounts and reports progress."""

    def __init__(
        self, run: Run, executor: Executor, report: Callable[[Progress, int], None] | None = None
    ) -> None:
        self.problem, self.method = run.problem, run.method
        self.goal, self.entropy = run.goal, run.entropy
        self.executor, self.report = executor, report
        self.usage = Usage()
        self.deadline = math.inf
        self.reported = -math.inf

    @property
    def evaluations(self) -> int:
        return self.usage.evaluations

    def map(self, blocks: Iterable[Block]) -> Iterator[Any]:
        for summary, usage in self.executor.map(blocks, self._poll):
            self.usage.add(usage)
            yield summary

    def release(self) -> None:
        self.executor.release()

    def run(self) -> Result:
        """Run the method to its end, or to the time limit."""
        self.deadline = time.monotonic() + (self.goal.max_time or math.inf)
        state = self.method.start()
        with one_blas_thread():
            with contextlib.suppress(_TimeIsUp):
                list(self.map([Block((2,), _probe)]))
                for _ in self.method.run(state, Engine(self, self.goal)):
                    self._report(state)
            result = self.method.result(state, self.goal, self.usage)
        return dataclasses.replace(
            result,
            evaluations=self.usage.evaluations,
            failed_evaluations=self.usage.failures,
            entropy=self.entropy,
        )

    def _poll(self) -> None:
        if time.monotonic() > self.deadline:
            raise _TimeIsUp

    def _report(self, state: Any) -> None:
        if self.report and (now := time.monotonic()) > self.reported + _REPORT_SECONDS:
            self.reported = now
            self.report(self.method.progress(state, self.goal), self.evaluations)


def _probe(problem: Problem, context: Context) -> Any:
    return problem.probe(context)
