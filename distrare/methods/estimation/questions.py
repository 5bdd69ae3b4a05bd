"""The questions about a tail: its size at a level, and its level at a probability."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pyarrow as pa

from distrare import tuning
from distrare.algorithms.splitting import Level
from distrare.arrays import Array, Floats
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.diagnostics.inputs import input_checks
from distrare.diagnostics.verdict import failures, precision, verdict
from distrare.methods.budget import Goal
from distrare.methods.estimation.causes import causes
from distrare.model.context import Usage
from distrare.model.outputs import Limit
from distrare.model.target import Target
from distrare.results.base import Result
from distrare.results.count import CountResult
from distrare.results.probability import ProbabilityResult
from distrare.results.quantile import QuantileResult
from distrare.stats.intervals import crossing
from distrare.stats.quantiles import Top, is_paired, paired
from distrare.stats.resampling import capacity
from distrare.stats.tails import Curve

Next = tuple[float, bool]  # a level, and whether it is the last

_ONLY_A_BOUND = (
    " There is no estimate. The interval gives a bound, which assumes that the score leads toward "
    "every part of the event"
)


@dataclass
class Row:
    """One iteration, for the history. `evaluations` is the run's total so far."""

    stage: str
    evaluations: int
    samples: int
    level: float
    log_probability: float
    relative_error: float
    fraction: float | None = None
    acceptance: float | None = None


@dataclass
class Findings:
    """What an estimator has found. `obstacle` says why the level cannot be reached."""

    method: str
    history: list[Row]
    curve: Curve = field(default_factory=lambda: Curve.from_rows([]))
    reached: bool = False
    samples: Array | None = None
    binomial: list[int] | None = None
    obstacle: Diagnostic | None = None
    diagnostics: list[Diagnostic] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    fields: dict[str, Any] = field(default_factory=dict)  # of a probability, that only paths have
    causes: Callable[[Array], dict[str, Any]] | None = None  # a system's, from its samples
    sums: Any = None  # a functional's own, of the units that the curve is of


class Question(ABC):
    """Tells an estimator how far to go, where to measure, and what its findings mean."""

    @property
    def ceiling(self) -> float | None:
        """The last level, where the question gives it."""
        return None

    @property
    def hint(self) -> str:
        """What may have been meant, for a question whose level cannot be reached."""
        return ""

    @abstractmethod
    def identity(self, sign: float) -> dict[str, Any]:
        """The question in the user's terms, where methods see the score times `sign`."""

    def last_share(self, log_probability: float, variance: float) -> float:
        """Given the tail so far, the share of a population that should pass a last level."""
        return 0.0

    @abstractmethod
    def next_level(self, top: Top, rank: int, size: int, at_last: float, near: bool) -> Next:
        """The level that about `rank` of `size` states pass.

        `at_last` of them should pass a last level, which is `near` if those are enough to place it.
        """

    @abstractmethod
    def levels_left(self, passed: list[Level], rarity: float) -> float:
        """A guess at the number of levels still to come, with some to spare."""

    def aim(self, log_probability: float) -> float:
        """The logarithm of the tail that the answer is about, given that of the last level."""
        return log_probability

    @abstractmethod
    def thresholds(self, last: float, scores: Floats) -> Floats:
        """The levels to measure at, from the last level up, given some scores that passed it."""

    @abstractmethod
    def error(self, curve: Curve) -> float:
        """The relative error of the answer on a curve that reached the last level."""

    def place(self, curve: Curve) -> int:
        """The row that the answer rests on."""
        if self.ceiling is not None:
            return len(curve.level) - 1
        return max(int((curve.log_probability > self.aim(0.0)).sum()) - 1, 0)

    @abstractmethod
    def _result(self, target: Target, found: Findings, **common: Any) -> Result: ...

    def _tail(self, found: Findings) -> float:
        """The logarithm of the probability that the answer is about."""
        return self.aim(found.curve.log_probability[-1] if found.reached else -math.inf)

    def result(self, target: Target, found: Findings, goal: Goal, usage: Usage) -> Result:
        error, sign = self.error(found.curve) if found.reached else math.inf, target.sign
        bound = self.hint + _ONLY_A_BOUND
        if found.reached:
            notes = precision(error, goal.rel_error)
        elif found.obstacle:
            notes = [found.obstacle.worded(after=f"{bound}.")]
        else:
            notes = [diagnostic("no-estimate", what=f"the level was reached.{bound}")]
        effect = ", so the answer says more about the failures than the score"
        notes += failures(usage, effect, target.model.on_error == "event")
        notes += input_checks(target.model, self._tail(found), error, found.samples)
        types = {"stage": pa.string(), "evaluations": pa.int64(), "samples": pa.int64()}
        schema = pa.schema((f.name, types.get(f.name, pa.float64())) for f in fields(Row))
        rows = [vars(row) | {"level": sign * row.level} for row in found.history]
        return self._result(
            target,
            found,
            **verdict(found.diagnostics + notes, goal.is_met(error)),
            relative_error=error,
            curve=pa.table(vars(found.curve) | {"level": sign * found.curve.level}),
            method=found.method,
            history=pa.Table.from_pylist(rows, schema),
            details=found.details | ({"steps": usage.steps} if usage.steps else {}),
            names=[*target.inputs.names],
        )


@dataclass(frozen=True)
class AtLevel(Question):
    """How likely is a score of at least `level`?"""

    level: float

    @property
    def ceiling(self) -> float:
        return self.level

    def identity(self, sign: float) -> dict[str, Any]:
        return {"verb": "estimate", "level": sign * self.level + 0.0}

    def next_level(self, top: Top, rank: int, size: int, at_last: float, near: bool) -> Next:
        # Go to the event if half the usual share is in it, which saves one nearly empty step.
        level = self.level if top.passing(self.level) >= rank / 2 else top.rising(rank, size)
        last = level >= self.level or top.nearest(rank) >= self.level
        return self.level if last else level, last

    def levels_left(self, passed: list[Level], rarity: float) -> float:
        if len(passed) < 3:
            return 1.0
        last = passed[-1].threshold
        left = 2 * (self.level - last) / (last - passed[-3].threshold)
        return 1.3 * left + 1 if math.isfinite(left) else 1.0

    def thresholds(self, last: float, scores: Floats) -> Floats:
        return np.array([self.level])

    def error(self, curve: Curve) -> float:
        return float(curve.relative_error[-1])

    def _result(self, target: Target, found: Findings, **common: Any) -> Result:
        # With nothing to show, a run that time has cut short does not wait for its laws' tables.
        count = capacity(target.model.dimension) * bool(found.reached or found.history)
        usual = target.inputs.pinned(count, np.random.default_rng(0))
        _, rough, _, freedom = found.curve.rows[-1] if found.reached else [math.nan] * 4
        error, alone = common["relative_error"], len(target.limits) == 1
        log_probability = math.nan if error > tuning.ONLY_A_BOUND else rough
        samples = found.samples if found.reached and found.samples is not None else usual[:0]
        own = found.causes(samples) if found.causes else causes(target.inputs, samples, rough)
        return ProbabilityResult(
            log_probability=float(np.minimum(log_probability, 0.0)),
            samples=samples,
            **own,
            parts=part_row(target.limits[0], log_probability, error) if alone else None,
            _limits=limits_shown(target, self.level),
            _every=target.every,
            usual_samples=usual,
            level=target.sign * self.level,
            tail=target.tail,
            _degrees_of_freedom=float(freedom) if found.reached else 1.0,
            _binomial=found.binomial,
            **found.fields,
            **common,
        )


def part_row(limit: Limit, log_probability: float, error: float) -> pa.Table:
    row = {"output": limit.output, "probability": math.exp(log_probability)}
    return pa.Table.from_pylist([row | {"relative_error": error}])


def limits_shown(target: Target, level: float) -> list[str] | None:
    """In words. A single output keeps its own units."""
    limits = target.limits
    if len(limits) == 1:
        limits = (replace(limits[0], sign=target.sign, level=target.sign * level),)
    return [*map(str, limits)] or None


@dataclass(frozen=True)
class HowMany(AtLevel):
    """How many points have a score of at least `level`?"""

    log_size: float

    def identity(self, sign: float) -> dict[str, Any]:
        return super().identity(sign) | {"verb": "count"}

    def _result(self, target: Target, found: Findings, **common: Any) -> CountResult:
        return CountResult(log_size=self.log_size, **vars(super()._result(target, found, **common)))


@dataclass(frozen=True)
class AtProbability(Question):
    """Which level is passed with this probability? The target faces the rarer of the two tails."""

    probability: float
    tail: str

    @property
    def log_probability(self) -> float:
        return math.log(min(self.probability, 1 - self.probability))

    @property
    def hint(self) -> str:
        return (self.probability > 0.5) * (
            f" The probability is that of the {self.tail} tail: for a value at risk at "
            f"{self.probability:.15g}, give {1 - self.probability:.6g}."
        )

    def identity(self, sign: float) -> dict[str, Any]:
        return {"verb": "quantile", "probability": self.probability, "tail": self.tail}

    def last_share(self, log_probability: float, variance: float) -> float:
        # Stop short by a few errors, so that the quantile lies above the last level.
        margin = min(0.5 + 3 * math.sqrt(variance), 3.0)
        return math.exp(min(self.log_probability + margin - log_probability, 0.0))

    def next_level(self, top: Top, rank: int, size: int, at_last: float, near: bool) -> Next:
        level = top.rising(rank, size)
        # Where a tie would carry the run past the quantile, the level below it is the last.
        last = near or (not math.isnan(level) and top.passing(level) < at_last)
        return float(top.scores[-1]) if last else level, last

    def levels_left(self, passed: list[Level], rarity: float) -> float:
        reached = passed[-1].log_probability if passed else 0.0
        return (self.log_probability - reached) / math.log(rarity) + 1

    def aim(self, log_probability: float) -> float:
        return self.log_probability

    def thresholds(self, last: float, scores: Floats) -> Floats:
        thresholds = np.unique(scores)
        if len(thresholds) > tuning.THRESHOLDS:
            thresholds = np.sort(scores)[
                -np.geomspace(1, len(scores), tuning.THRESHOLDS).astype(int)
            ]
        return paired(np.append(thresholds, last))

    def value(self, curve: Curve) -> float:
        return crossing(curve.level, curve.log_probability, self.log_probability)

    def error(self, curve: Curve) -> float:
        fallen = curve.log_probability <= self.log_probability
        # Below the first pair of thresholds the levels are too far apart to interpolate between.
        pairs = is_paired(curve.level)
        if not fallen.any() or not pairs[: fallen.argmax()].any():
            return math.inf
        return float(curve.relative_error[fallen.argmax() - 1])

    def _result(self, target: Target, found: Findings, **common: Any) -> Result:
        known = common["relative_error"] <= tuning.ONLY_A_BOUND
        return QuantileResult(
            value=target.sign * self.value(found.curve) if known else math.nan,
            probability=self.probability,
            tail=self.tail,
            _examples=found.samples,
            **common,
        )
