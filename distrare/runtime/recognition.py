"""Telling whether a model is the one that a stored run was made with.

A cheap score is known by a probe. A slow one is known by a few of the run's own calls, so that none
is spent on that before there is a run to resume. Its probe is mute, and shows only the inputs.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from distrare.arrays import Floats
from distrare.errors import RunError, ScoreError
from distrare.methods.protocol import Block, Problem
from distrare.model.averaged import Averaged
from distrare.model.calls import Call, restored
from distrare.model.context import Context, Usage, Witness
from distrare.model.function import Function
from distrare.model.solver import Solver
from distrare.model.systems import Measures, is_offline, models_of
from distrare.model.target import PROBE_CALLS, Target

_UNLIKELY = 0.01
_CONVINCING = 20  # evaluations
_ROUNDING = 1e-6  # a sample that was scored among others may round differently alone

Outcomes = Callable[[Iterable[Block]], Iterable[tuple[Any, Usage]]]


def probe(mute: bool, tolerance: float = 0.0) -> Block:
    return Block((2,), partial(_probe, tolerance if mute else None))


@dataclass
class Samples:
    """The calls to make again, for each measure and for a mean's `of`. A list goes together.

    Those are the first that succeeded, or else the first. `largest` is that of `of`, which may be 0
    at every usual sample.
    """

    first: dict[tuple[Any, bool], list[list[Call]]] = field(default_factory=dict)
    largest: Call | None = None

    @property
    def lists(self) -> list[list[Call]]:
        found = [own for lists in self.first.values() for own in lists]
        return found + [[self.largest]] * bool(self.largest)  # type: ignore[list-item]

    def see(self, calls: list[Call]) -> None:
        """Those of one block."""
        for start in {0, *(i for i, call in enumerate(calls) if call.of)}:
            if (call := calls[start]).of and not (call.error or call.noise):
                self.largest = max(self.largest or call, call, key=_size)
            known = self.first.setdefault((dict(call.labels).get(""), call.of), [])
            if len(known) >= PROBE_CALLS and not known[-1][0].error:
                continue
            # The rows of a noisy call share its generator.
            *_, count, place = call.noise[0] if call.noise else (1, 0)
            own = calls[start : start + count]
            if not place and len(own) == count and all(call.key != each[0].key for each in known):
                known[:] = sorted([*known, own], key=lambda each: bool(each[0].error))[:PROBE_CALLS]


@dataclass(frozen=True)
class Verdict:
    """The `gap` is the most that an output has changed beyond its tolerance."""

    same_probe: bool
    same_score: bool
    gap: float
    failure: RunError | None

    def cause(self, offline: bool) -> str:
        if offline:
            return "a run of a different model: the inputs no longer give the stored values"
        gap = f"; an output is off by {self.gap:.2g}" * (0 < self.gap < math.inf)
        return (
            "a run of a different model: the inputs or the score no longer give the stored "
            f"values{gap} (a solver that jitters needs tolerance= in its Model; a score with draws "
            "of its own needs noisy=True, and must use its rng)"
        )


@dataclass(frozen=True)
class Stored:
    """What a run knows of its model: the probe's values, all its evaluations, and any `samples`."""

    problem: Problem
    fingerprint: Floats
    usage: Usage
    samples: Samples | None

    def checked(self, outcomes: Outcomes) -> Verdict:
        """An offline score is taken at its word."""
        offline, now, summaries = is_offline(self.problem), Usage(), []
        lists = self.samples.lists if self.samples and not offline else []
        witnesses = {} if offline else self.usage.witnesses
        tasks: list[Any] = [partial(_rescore, *named) for named in witnesses.items()]
        tasks += [partial(_remade, calls) for calls in lists]
        tolerances = sorted(self._tolerances - {0.0})
        blocks = [probe(bool(self.samples) or offline), *(probe(True, own) for own in tolerances)]
        for summary, usage in outcomes([*blocks, *(Block((3, i), t) for i, t in enumerate(tasks))]):
            summaries.append(summary)
            now.add(usage)
        slack = np.zeros(len(found := summaries[0]))
        for tolerance, mute in zip(tolerances, summaries[1:], strict=False):
            slack[np.flatnonzero(~np.isfinite(mute))] = slack[len(mute) :] = tolerance
        scores, gaps = summaries[len(blocks) :], summaries[len(blocks) + len(witnesses) :]
        gaps += map(self._moved, witnesses.values(), scores)
        mended = self.usage.failures == self.usage.evaluations >= _CONVINCING and not now.failures
        failed = sum(bool(call.error) for calls in lists for call in calls)
        if not self.samples:
            failed = int(np.isnan(self.fingerprint).sum())
        return Verdict(
            agree(self.fingerprint, found, slack, mute=offline),
            not any(gaps) and (offline or not mended),
            max(gaps, default=0.0),
            self._breakdown(now, failed),
        )

    @property
    def _tolerances(self) -> set[float]:
        given = (model.tolerance or 0.0 for model in models_of(self.problem).values())
        return {
            each for own in given for each in (own.values() if isinstance(own, dict) else [own])
        }

    def _moved(self, witness: Witness, score: float) -> float:
        """NaN is a failed evaluation, which matches any score."""
        slack = 1e-12 * np.abs(self.fingerprint[np.isfinite(self.fingerprint)]).max(initial=0.0)
        scales, own = np.array(witness.scales or [1.0]), max(self._tolerances, default=0.0)
        slack += np.max((self.problem.slack if isinstance(self.problem, Target) else own) / scales)
        return float(scales.min()) * _gap(np.array(score), np.array(witness.score), slack)

    def _breakdown(self, now: Usage, failed: int) -> RunError | None:
        """A score that has broken down would spoil the run for good, with ``on_error`` set."""
        share = self.usage.failures / max(self.usage.evaluations, 1)
        if now.failures == now.evaluations and share ** max(now.failures - failed, 0) < _UNLIKELY:
            return RunError(
                f"The score failed on all {now.failures} samples that check a stored run, in which "
                f"{share:.0%} had failed. Nothing was changed. Mend the score and repeat the call."
            )
        return None


def check_solver(problem: Any, usage: Usage, last: Call) -> None:
    """A solver that never works has a fault in its set-up, whatever its failures count as."""
    hopeless = usage.faults == usage.evaluations >= _CONVINCING
    hopeless &= not getattr(problem, "optimising", False)
    if hopeless and all(isinstance(own.score, Solver) for own in models_of(problem).values()):
        raise ScoreError(
            f"The solver's first {usage.faults} calls all failed. The last: {last.error}"
        )


def agree(stored: Floats, found: Floats, slack: Floats | float = 0.0, mute: bool = False) -> bool:
    """Whether two fingerprints are of one model. One that is `mute` lacks the values of `of`."""
    stored = stored[: len(found)] if mute else stored
    if stored.shape != found.shape:
        return False
    close = np.isclose(stored, found, rtol=1e-9, atol=slack)
    return bool((close | np.isnan(stored) | np.isnan(found)).all())


def _probe(mute: float | None, problem: Problem, context: Context) -> Floats:
    usage = context.usage if mute is None else Usage()
    values = np.asarray(problem.probe(replace(context, usage=usage, mute=mute)), dtype=float)
    # A simulator that fails now and then is still the same model.
    return np.where(np.isinf(values), np.nan, values) if usage.failures else values


def _rescore(name: str | None, witness: Witness, problem: Problem, context: Context) -> float:
    score = problem.rescore(name, witness, context)
    return math.nan if context.usage.failures else score


def _remade(calls: list[Call], problem: Any, context: Context) -> float:
    """How far their outputs have moved beyond the tolerance."""
    first, x, target = calls[0], np.array([call.x for call in calls]), problem
    if isinstance(problem, Measures):
        at: Any = dict(first.labels)
        target = problem.view(at.pop("", next(iter(problem.measures))), at)
    own = Context(restored(first.noise) if first.noise else context.rng, poll=context.poll)
    strict = target.model.on_error == "raise" and not any(call.error for call in calls)
    with np.errstate(all="ignore"):
        if first.of:
            now = Function(problem.of, target.model, own)(x, strict)[0]
            then, slack = [[*call.outputs.values()] for call in calls], target.model._slack()
        else:
            target = target.with_output if isinstance(target, Averaged) else target
            caller = target.caller(own, strict)
            now, then, slack = (
                caller(x),
                [caller.read(call.outputs) for call in calls],
                target.slack,
            )
    context.usage.add(Usage(len(x), int(np.isnan(now).any(axis=1).sum())))
    pairs = zip(now, (np.array(row, float) for row in then), strict=True)
    return max(_gap(new, old, slack) for new, old in pairs)


def _gap(now: Floats, then: Floats, slack: Any) -> float:
    if np.isnan(now).all() or np.isnan(then).all():
        return 0.0
    if now.shape != then.shape:
        return math.inf
    same = np.isclose(now, then, rtol=_ROUNDING, atol=slack) | np.isnan(now) | np.isnan(then)
    with np.errstate(invalid="ignore"):
        return float(np.where(same, 0.0, np.abs(now - then)).max())


def _size(call: Call) -> float:
    return float(sum(map(abs, call.outputs.values())))
