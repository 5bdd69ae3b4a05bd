"""The one loop that serves every method, in this process or inside a Ray actor."""

import dataclasses
import functools
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa

from distrare.arrays import Floats
from distrare.compiled.jit import compile_seconds
from distrare.diagnostics.codes import Ending, applicable
from distrare.diagnostics.verdict import codes_of, warned
from distrare.methods.protocol import Block, Engine, Key, Progress
from distrare.model.context import Usage
from distrare.model.systems import models_of
from distrare.results.base import Result
from distrare.results.fields import in_values
from distrare.runtime.executor import Executor, one_blas_thread
from distrare.runtime.folder import TakenOver
from distrare.runtime.journal import Checkpoint, Journal, Run, rules
from distrare.runtime.ledger import Ledger
from distrare.runtime.recognition import PROBE, Stored, agree

Report = Callable[[Progress, int], None]

_REPORT_SECONDS = 0.2
_CHOOSERS = ("estimate", "quantile", "count", "expect")  # the verbs for which "auto" is a remedy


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
        stored = self.checkpoint
        self.ledger = Ledger(self.problem, stored.calls, stored.earlier_calls, stored.paid)
        # The work behind a stored result, which only a call that gets further may replace.
        self._published = self.checkpoint.spent if self.journal and self.journal.published else None
        self.stopping = False
        self.waiting = False  # inside the executor, where the state is whole
        self._unsaved = self._timed_out = False
        self._began: float | None = None
        self._reported = -math.inf

    @property
    def finished(self) -> bool:
        """Whether the stored run has met this goal already."""
        if not self.journal:
            return False
        met = self.checkpoint.finished == self.goal and not self.journal.outdated
        return met or self.journal.answered

    @property
    def evaluations(self) -> int:
        return self.usage.evaluations

    @property
    def _has_news(self) -> bool:
        return self._published is None or self.evaluations > self._published.evaluations

    def map(self, blocks: Iterable[Block]) -> Iterator[Any]:
        keys: deque[Key] = deque()

        def placed(block: Block) -> Block:
            keys.append(block.key)
            return block

        for summary, usage in self._outcomes(map(placed, blocks)):
            self.usage.add(usage)
            self.ledger.count(keys.popleft(), usage.calls)
            yield summary

    def calls(self) -> pa.Table | None:
        return self.ledger.table()

    def release(self) -> None:
        self._executor.release()

    def run(self, executor: Executor) -> Result:
        """Run the method to its end or its time limit, and store the result."""
        self._executor, journal = executor, self.journal
        with one_blas_thread():
            try:
                self._advance()
                notes = executor.finish(self._heed)
            except Stopped:
                raise Stopped(self._fate()) from None
            except _Replaced as replaced:
                raise replaced.args[0] from None
            if journal and journal.answered:
                return journal.answer()
            checkpoint = self.checkpoint
            spent = checkpoint.spent or self.usage
            result = self.method.result(checkpoint.state, self.goal, spent)
            if model := models_of(self.problem).get(""):
                result = in_values(result, model._inputs)
        earlier = [rules(goal) for goal in checkpoint.earlier]
        reading = getattr(getattr(self.problem, "model", None), "_reading", None)
        asked = self.settings["question"]
        forced = asked.get("verb") in _CHOOSERS and asked.get("method", "auto") != "auto"
        cut_short = self._timed_out or 2 * spent.evaluations > (
            self.goal.max_evaluations or math.inf
        )
        more = {"read": reading, "approximate evaluations": spent.approximations}
        ending = Ending(self.goal.limited, cut_short, forced)
        result = dataclasses.replace(
            result,
            warnings=applicable(result.warnings, codes_of(result), ending),
            evaluations=spent.evaluations,
            failed_evaluations=spent.failures,
            calls=self.ledger.table(counted=True),
            entropy=self.entropy,
            details=result.details | {name: own for name, own in more.items() if own},
            settings=self.settings | ({"earlier stopping": earlier} if earlier else {}),
        )
        result = functools.reduce(warned, notes, result)
        if not (journal and self._has_news):
            return result
        self._take_calls()
        return journal.hold(result, self._timed_out) or journal.finish(journal.noted(result))

    def _clock(self) -> float:
        """It stands still while kernels compile, which a first call should not pay for."""
        return time.monotonic() - max(compile_seconds(), self._executor.compile_seconds)

    def _advance(self) -> None:
        checkpoint = self.checkpoint
        self._executor.start(self._poll)
        if self.journal and checkpoint.fingerprint is not None:
            self._check_model(self.journal, checkpoint.fingerprint)
        if self.finished:
            return
        if self.journal and self.journal.outdated:
            checkpoint = self.checkpoint = self.journal.start_again(self.ledger.start_again())
            self.usage, self._published = Usage(), None
        self._executor.remember(self.ledger.paid())
        if checkpoint.finished:
            checkpoint.earlier.append(checkpoint.finished)
            checkpoint.finished = checkpoint.replaced = None
        self._began, held = self._clock() - checkpoint.seconds, self.evaluations
        try:
            if checkpoint.fingerprint is None:
                [checkpoint.fingerprint] = self.map([PROBE])
                self._commit()
            for _ in self.method.run(checkpoint.state, Engine(self, self.goal)):
                self._commit()
            checkpoint.usage = self.usage
            if self.evaluations > held:
                self._published = None
        except _TimeIsUp:
            self._timed_out = True
        checkpoint.seconds = self._clock() - self._began
        checkpoint.finished = self.goal
        if self._has_news:
            # An optimiser's best point may be from a round that an earlier call cut short.
            before, checkpoint.spent = checkpoint.spent or Usage(), dataclasses.replace(self.usage)
            checkpoint.spent.add(Usage(witnesses=before.witnesses))

    def _check_model(self, journal: Journal, fingerprint: Floats) -> None:
        """These evaluations are not counted."""
        stored, summaries, now = Stored(fingerprint, self.usage), [], Usage()
        for summary, usage in self._outcomes(stored.blocks()):
            summaries.append(summary)
            now.add(usage)
        self._executor.under_way.clear()
        same = agree(fingerprint, summaries[0])
        if not (stored.has_score(summaries[1:], now) and (same or journal.correct())):
            raise journal.refusal(
                "a run of a different model: the inputs or the score no longer give the stored "
                "values (a score with draws of its own needs noisy=True, and must use its rng)"
            )
        if not self.finished:
            stored.check_working(now)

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
        self.ledger.commit(self._executor.under_way)
        if self.journal:
            self.checkpoint.usage = dataclasses.replace(self.usage)
            self._unsaved = self._has_news
        self._attend()

    def _poll(self) -> None:
        self._attend()
        limit = self.goal.max_time
        if limit and self._began is not None and self._clock() > self._began + limit:
            raise _TimeIsUp

    def _attend(self) -> None:
        self._heed()
        if self.journal and self.journal.due:
            self._save()
        if self.report and (now := time.monotonic()) > self._reported + _REPORT_SECONDS:
            self._reported = now
            progress = self.method.progress(self.checkpoint.state, self.goal)
            if self.journal and self.journal.failure:
                progress = dataclasses.replace(progress, text=f"{progress.text} (cannot save)")
            self.report(progress, self.evaluations)

    def _heed(self) -> None:
        if self.stopping:
            self._save()
            raise Stopped

    def _save(self) -> None:
        if not (self.journal and self._began is not None):
            return
        # The first calls tell one model from another, so they are never taken back.
        known = self.checkpoint.fingerprint is not None
        if not ((known and self.ledger.note(self._executor.under_way)) or self._unsaved):
            return
        self._take_calls()
        self.checkpoint.seconds = self._clock() - self._began
        try:
            self.journal.save(self.ledger.so_far)
        except TakenOver as error:
            raise _Replaced(error) from None
        self._unsaved = self.journal.failure is not None

    def _take_calls(self) -> None:
        self.ledger.note(
            self._executor.under_way if self.checkpoint.fingerprint is not None else {}
        )
        self.checkpoint.calls, self.checkpoint.paid = (
            self.ledger.stored(),
            [*self.ledger.spare.values()],
        )

    def _fate(self) -> str:
        if self.journal is None:
            return "The run was stopped. Give out to be able to resume one."
        where, again = self.journal.folder.name, "Repeat the call to resume it."
        if failure := self.journal.failure:
            return f"The run was stopped, and its latest work not saved in {where}: {failure}"
        return f"The run was stopped and saved in {where}. {again}"
