"""The one loop that serves every method, in this process or inside a Ray actor."""

import dataclasses
import functools
import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa

from distrare.algorithms.sensitivities import sensitivities
from distrare.arrays import Floats
from distrare.compiled.jit import compile_seconds
from distrare.diagnostics.codes import Diagnostic, Ending, applicable, diagnostic
from distrare.diagnostics.verdict import codes_of, warned
from distrare.inputs.columns import Inputs
from distrare.methods.protocol import Advice, Block, Engine, Key, Progress
from distrare.model.context import Usage
from distrare.model.solver import Pending
from distrare.model.systems import is_offline, is_slow, models_of
from distrare.results.base import Result, Status
from distrare.results.fields import in_values
from distrare.results.probability import ProbabilityResult
from distrare.runtime.executor import Executor, one_blas_thread
from distrare.runtime.folder import TakenOver
from distrare.runtime.journal import Checkpoint, Finished, Journal, Run, rules
from distrare.runtime.ledger import Ledger
from distrare.runtime.pacing import Pacer
from distrare.runtime.provenance import provenance
from distrare.runtime.recognition import Samples, Stored, check_solver, probe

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
        self.report, self.advice = report, Advice(run.workers or 1)
        self.journal = Journal(run, run.out) if run.out else None
        self.checkpoint = self.journal.checkpoint if self.journal else Checkpoint.first(run)
        self.entropy = self.checkpoint.entropy
        self.usage = dataclasses.replace(self.checkpoint.usage)
        stored = self.checkpoint
        self.ledger = Ledger(self.problem, stored.calls, stored.earlier_calls, stored.paid)
        self.ledger.samples = stored.samples
        self._replay = deque(
            stored.blocks.outcomes if stored.blocks and stored.blocks.goal == self.goal else ()
        )
        self._saved: list[tuple[Key, Any, Usage]] = []
        self._notes: list[Diagnostic] = []
        self._pacer: Pacer | None = None
        # The work behind a stored result, which only a call that gets further may replace.
        self._published = self.checkpoint.spent if self.journal and self.journal.published else None
        self.stopping = False
        self.waiting = False  # inside the executor, where the state is whole
        self._unsaved = self._timed_out = self._pending = False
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
        sent: deque[Block] = deque()

        def placed(block: Block) -> Block:
            sent.append(block)
            return block

        blocks = iter(blocks)
        while self._replay and (block := next(blocks, None)):
            if block.key != self._replay[0][0]:
                blocks, self._replay = itertools.chain([block], blocks), deque()
            else:
                yield self._counted(block, *self._replay.popleft()[1:])
        for summary, usage in self._outcomes(map(placed, blocks)):
            yield self._counted(sent.popleft(), summary, usage)

    def _counted(self, block: Block, summary: Any, usage: Usage) -> Any:
        self.usage.add(usage)
        self.ledger.count(block.key, usage.calls)
        if usage.faults and usage.calls:
            check_solver(self.problem, self.usage, usage.calls[-1])
        if self._pacer:
            self._pacer.see(usage.calls)
        if block.saved and self.journal:
            self._saved.append((block.key, summary, usage))
            self._unsaved = self._has_news
        return summary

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
                return functools.reduce(warned, self._notes, journal.answer())
            checkpoint = self.checkpoint
            spent = checkpoint.usage if self._pending else checkpoint.spent or self.usage
            result = self.method.result(checkpoint.state, self.goal, spent)
            if model := models_of(self.problem).get(""):
                result = in_values(_with_sensitivities(result, model._inputs), model._inputs)
        earlier = [rules(goal) for goal in checkpoint.earlier]
        reading = getattr(getattr(self.problem, "model", None), "_reading", None)
        asked = self.settings["question"]
        forced = asked.get("verb") in _CHOOSERS and asked.get("method", "auto") != "auto"
        budget = (self._pacer.goal if self._pacer else self.goal).max_evaluations
        cut_short = self._timed_out or 2 * spent.evaluations > (budget or math.inf)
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
        result = functools.reduce(warned, notes + self._notes, result)
        if journal:
            mute = checkpoint.samples is not None
            record = provenance(self.problem, result, checkpoint.fingerprint, mute)
            result = dataclasses.replace(result, _provenance=record)
        if self._pending:
            return dataclasses.replace(
                result, status=Status.WAITING, warnings=[], _codes=[], calls=self.ledger.so_far()
            )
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
            self.usage, self._published, self._replay = Usage(), None, deque()
        self._executor.remember(self.ledger.paid())
        if checkpoint.finished:
            checkpoint.earlier.append(checkpoint.finished)
            checkpoint.finished = checkpoint.replaced = None
        self._began, held = self._clock() - checkpoint.seconds, self.evaluations
        try:
            if checkpoint.fingerprint is None:
                mute = is_slow(self.problem) or is_offline(self.problem)
                checkpoint.samples = self.ledger.samples = Samples() if mute else None
                [checkpoint.fingerprint] = self.map([probe(mute)])
                self._commit()
            for _ in self._steps():
                self._commit()
            checkpoint.usage = self.usage
            if self.evaluations > held:
                self._published = None
        except _TimeIsUp:
            self._timed_out = True
        except Pending:
            self._pending, checkpoint.spent = True, None
            self._unsaved = True
            self._save()
            return
        checkpoint.seconds = self._clock() - self._began
        checkpoint.finished = self.goal
        if self._has_news:
            # An optimiser's best point may be from a round that an earlier call cut short.
            before, checkpoint.spent = checkpoint.spent or Usage(), dataclasses.replace(self.usage)
            checkpoint.spent.add(Usage(witnesses=before.witnesses))

    def _steps(self) -> Iterator[None]:
        state, engine = self.checkpoint.state, Engine(self, self.goal, advice=self.advice)
        self.advice.workers = max(self.advice.workers, self._executor.workers)
        if not (self.goal.max_time and is_slow(self.problem)):
            return self.method.run(state, engine)
        assert self._began is not None
        deadline = self._began + self.goal.max_time
        self._pacer = Pacer(self.goal, deadline, self._clock, self._executor)
        self._pacer.time_a_call(self.method, state, engine, self._outcomes)
        return self._pacer.steps(self.method, state, engine)

    def _check_model(self, journal: Journal, fingerprint: Floats) -> None:
        """These evaluations are not counted."""
        stored = Stored(self.problem, fingerprint, self.usage, self.checkpoint.samples)
        verdict = stored.checked(self._outcomes)
        self._executor.under_way.clear()
        if not (verdict.same_score and (verdict.same_probe or journal.correct())):
            raise journal.refusal(verdict.cause(is_offline(self.problem)))
        if verdict.failure and not self.finished:
            raise verdict.failure
        self._notes += [diagnostic("unchecked-model")] * bool(verdict.failure)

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
        self._saved = []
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
        if (samples := self.checkpoint.samples) and not (samples.first or self._pending):
            return  # until a call is paid for, the folder stays free for a mended model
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
        outcomes = [*self._saved, *self._replay]
        self.checkpoint.blocks = Finished(self.goal, outcomes) if outcomes else None

    def _fate(self) -> str:
        if self.journal is None:
            return "The run was stopped. Give out to be able to resume one."
        where, again = self.journal.folder.name, "Repeat the call to resume it."
        if failure := self.journal.failure:
            return f"The run was stopped, and its latest work not saved in {where}: {failure}"
        return f"The run was stopped and saved in {where}. {again}"


def _with_sensitivities(result: Result, inputs: Inputs) -> Result:
    """Only a final result gets them, since side studies ask for the answer many times."""
    if not (
        isinstance(result, ProbabilityResult) and len(result.samples) and result.probability > 0
    ):
        return result
    table = sensitivities(inputs, result.samples, result.log_probability, result.relative_error)
    return dataclasses.replace(result, sensitivities=table)
