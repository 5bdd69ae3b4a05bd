"""The one loop that serves every method, in this process or inside a Ray actor."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from distrare.arrays import Floats
from distrare.methods.protocol import Block, Engine, Problem, Progress
from distrare.model.context import Context, Usage, Witness
from distrare.results.base import Result
from distrare.runtime.folder import TakenOver
from distrare.runtime.journal import Checkpoint, Journal, Run
from distrare.runtime.worker import Executor, one_blas_thread

Report = Callable[[Progress, int], None]

_REPORT_SECONDS = 0.2


# These are not Exceptions, so that they pass through handlers of the user's errors.
class Stopped(BaseException):
    """The run was asked to stop. Its argument says what became of the work."""


class _TimeIsUp(BaseException):
    pass


class _Replaced(BaseException):
    pass


class Coordinator:
    """Turns a method's crank, keeps the accounts, saves checkpoints and reports progress."""

    def __init__(self, run: Run, report: Report | None = None) -> None:
        self.problem, self.method, self.goal = run.problem, run.method, run.goal
        self.settings = run.settings()
        self.report = report
        self.journal = Journal(run, run.out) if run.out else None
        self.checkpoint = self.journal.checkpoint if self.journal else Checkpoint.first(run)
        self.entropy = self.checkpoint.entropy
        self.usage = dataclasses.replace(self.checkpoint.usage)
        self.stopping = False
        self.waiting = False  # inside the executor, where the state is whole
        self._unsaved = False
        self._began: float | None = None
        self._reported = -math.inf

    @property
    def finished(self) -> bool:
        """Whether the stored run has met this goal already."""
        return self.checkpoint.finished == self.goal

    @property
    def evaluations(self) -> int:
        return self.usage.evaluations

    def map(self, blocks: Iterable[Block]) -> Iterator[Any]:
        for summary, usage in self._outcomes(blocks):
            self.usage.add(usage)
            yield summary

    def release(self) -> None:
        self._executor.release()

    def run(self, executor: Executor) -> Result:
        """Run the method to its end or its time limit, and store the result."""
        self._executor = executor
        checkpoint = self.checkpoint
        with one_blas_thread():
            try:
                self._advance()
            except Stopped:
                raise Stopped(self._fate()) from None
            except _Replaced as replaced:
                raise replaced.args[0] from None
            spent = checkpoint.spent or self.usage
            result = self.method.result(checkpoint.state, self.goal, spent)
        result = dataclasses.replace(
            result,
            evaluations=spent.evaluations,
            failed_evaluations=spent.failures,
            entropy=self.entropy,
            settings=self.settings,
        )
        return self.journal.finish(result) if self.journal else result

    def _advance(self) -> None:
        checkpoint = self.checkpoint
        self._executor.start(self._poll)
        if self.journal and checkpoint.fingerprint is not None:
            self._check_model(self.journal)
        if self.finished:
            return
        checkpoint.finished = checkpoint.spent = None
        self._began = time.monotonic() - checkpoint.seconds
        with contextlib.suppress(_TimeIsUp):
            if checkpoint.fingerprint is None:
                [checkpoint.fingerprint] = self.map([Block((2,), _probe)])
                self._commit()
            for _ in self.method.run(checkpoint.state, Engine(self, self.goal)):
                self._commit()
            checkpoint.usage = self.usage
        checkpoint.seconds = time.monotonic() - self._began
        checkpoint.finished, checkpoint.spent = self.goal, self.usage

    def _check_model(self, journal: Journal) -> None:
        blocks = [Block((2,), _probe), Block((3,), partial(_rescore, self.usage.witness))]
        journal.check_model(*(summary for summary, _ in self._outcomes(blocks)))

    def _outcomes(self, blocks: Iterable[Block]) -> Iterator[tuple[Any, Usage]]:
        outcomes = self._executor.map(blocks, self._poll)
        while True:
            try:
                self.waiting = True
                outcome = next(outcomes, None)
            except (Exception, Stopped):
                self.waiting = False
                self._save()
                raise
            finally:
                self.waiting = False
            # A signal may have reached the score's own programs too, so this summary is suspect.
            self._heed()
            if outcome is None:
                return
            yield outcome

    def _commit(self) -> None:
        """The state now holds all the work counted so far."""
        if self.journal:
            self.checkpoint.usage = dataclasses.replace(self.usage)
            self._unsaved = True
        self._attend()

    def _poll(self) -> None:
        self._attend()
        limit = self.goal.max_time
        if limit and self._began is not None and time.monotonic() > self._began + limit:
            raise _TimeIsUp

    def _attend(self) -> None:
        self._heed()
        if self._unsaved and self.journal and self.journal.due:
            self._save()
        if self.report and (now := time.monotonic()) > self._reported + _REPORT_SECONDS:
            self._reported = now
            progress = self.method.progress(self.checkpoint.state, self.goal)
            if self.journal and self.journal.failure:
                progress = Progress(f"{progress.text} (cannot save)", progress.fraction)
            self.report(progress, self.evaluations)

    def _heed(self) -> None:
        if self.stopping:
            self._save()
            raise Stopped

    def _save(self) -> None:
        if not (self.journal and self._unsaved and self._began is not None):
            return
        self.checkpoint.seconds = time.monotonic() - self._began
        try:
            self.journal.save()
        except TakenOver as error:
            raise _Replaced(error) from None
        self._unsaved = self.journal.failure is not None

    def _fate(self) -> str:
        if self.journal is None:
            return "The run was stopped. Give out to be able to resume one."
        where, again = self.journal.folder.name, "Repeat the call to resume it."
        if failure := self.journal.failure:
            return f"The run was stopped, and its latest work not saved in {where}: {failure}"
        return f"The run was stopped and saved in {where}. {again}"


def _probe(problem: Problem, context: Context) -> Floats:
    values = np.asarray(problem.probe(context), dtype=float)
    # A simulator that fails now and then is still the same model.
    return np.where(np.isinf(values), np.nan, values) if context.usage.failures else values


def _rescore(witness: Witness | None, problem: Problem, context: Context) -> float:
    if witness is None:
        return math.nan
    score = problem.rescore(witness, context)
    return math.nan if context.usage.failures else score
