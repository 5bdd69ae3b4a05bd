"""The questions about a tail: its size at a level, and its level at a probability."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from distrare.arrays import Floats
from distrare.methods.estimation.findings import Curve, Findings, history_table
from distrare.methods.protocol import Goal
from distrare.model.context import Context, Usage
from distrare.model.target import Target
from distrare.results.base import Result, Status
from distrare.results.count import CountResult
from distrare.results.probability import ProbabilityResult
from distrare.results.quantile import QuantileResult
from distrare.results.text import percent
from distrare.stats.intervals import crossing
from distrare.stats.quantiles import Top
from distrare.stats.reservoir import capacity

_ROUGH = 0.5  # a relative error beyond which its own estimate is shaky
_THRESHOLDS = 96
_FEW_FAILURES = 20


class Question(ABC):
    """Tells an estimator how far to go, where to measure, and what its findings mean."""

    @abstractmethod
    def identity(self, sign: float) -> dict[str, Any]:
        """The question in the user's terms, where methods see the score times `sign`."""

    @abstractmethod
    def last_share(self, log_probability: float, variance: float) -> float:
        """Given the tail so far, the share of a population that should pass a last level."""

    @abstractmethod
    def last_level(self, top: Top, rank: int, is_last_share: bool) -> float | None:
        """The last level, if the `rank` highest scores of a population show it to be in reach."""

    @abstractmethod
    def aim(self, log_probability: float) -> float:
        """The logarithm of the tail that the answer is about, given that of the last level."""

    @abstractmethod
    def thresholds(self, last: float, scores: Floats) -> Floats:
        """The levels to measure at, from the last level up, given some scores that passed it."""

    @abstractmethod
    def error(self, curve: Curve) -> float:
        """The relative error of the answer on a curve that reached the last level."""

    @abstractmethod
    def _result(self, target: Target, found: Findings, **common: Any) -> Result: ...

    def result(self, target: Target, found: Findings, goal: Goal, usage: Usage) -> Result:
        error = self.error(found.curve) if found.reached else math.inf
        status, warnings = _verdict(found, error, goal)
        # Failures that count as the event are sought out, so only all of them is suspicious.
        sought = target.model.on_error == "event"
        if usage.failures > max(usage.evaluations - 1 if sought else usage.evaluations / 2, 0):
            warnings.append(_mostly_failed(usage))
        elif sought and 0 < usage.failures < _FEW_FAILURES:
            warnings.append(
                f"Only {usage.failures} evaluations failed. The score does not lead toward "
                "failures, so their part of the event is poorly measured. Mend the score there."
            )
        return self._result(
            target,
            found,
            relative_error=error,
            curve=found.curve.table(target.sign),
            status=status,
            warnings=warnings,
            method=found.method,
            history=history_table(found.history, target.sign),
            details=found.details,
            names=target.inputs.names,
        )


@dataclass(frozen=True)
class AtLevel(Question):
    """How likely is a score of at least `level`?"""

    level: float

    def identity(self, sign: float) -> dict[str, Any]:
        return {"verb": "estimate", "level": sign * self.level + 0.0}

    def last_share(self, log_probability: float, variance: float) -> float:
        return 0.0

    def last_level(self, top: Top, rank: int, is_last_share: bool) -> float | None:
        # Half the usual share is enough: it saves a level that would pass nearly everything.
        near = top.passing(self.level) >= rank / 2
        return self.level if near or top.nearest(rank) >= self.level else None

    def aim(self, log_probability: float) -> float:
        return log_probability

    def thresholds(self, last: float, scores: Floats) -> Floats:
        return np.array([self.level])

    def error(self, curve: Curve) -> float:
        return float(curve.relative_error[-1])

    def _result(self, target: Target, found: Findings, **common: Any) -> Result:
        samples = found.samples if found.reached else None
        usual = target.draw(capacity(target.model.dimension), Context(np.random.default_rng(0)))
        return ProbabilityResult(
            log_probability=min(float(found.curve.log_probability[-1]), 0.0)
            if found.reached
            else math.nan,
            samples=usual[:0] if samples is None else samples,
            usual_samples=usual,
            level=target.sign * self.level,
            tail=target.tail,
            _degrees_of_freedom=float(found.curve.degrees_of_freedom[-1]) if found.reached else 1.0,
            _binomial=found.binomial,
            **common,
        )


@dataclass(frozen=True)
class HowMany(AtLevel):
    """How many points have a score of at least `level`?"""

    log_size: float

    def identity(self, sign: float) -> dict[str, Any]:
        return super().identity(sign) | {"verb": "count"}

    def _result(self, target: Target, found: Findings, **common: Any) -> CountResult:
        share = super()._result(target, found, **common)
        known = {field.name: getattr(share, field.name) for field in fields(share)}
        return CountResult(log_size=self.log_size, **known)


@dataclass(frozen=True)
class AtProbability(Question):
    """Which level is passed with this probability? The target faces the rarer of the two tails."""

    probability: float
    tail: str

    @property
    def log_probability(self) -> float:
        return math.log(min(self.probability, 1 - self.probability))

    def identity(self, sign: float) -> dict[str, Any]:
        return {"verb": "quantile", "probability": self.probability, "tail": self.tail}

    def last_share(self, log_probability: float, variance: float) -> float:
        # Stop short by a few errors, so that the quantile lies above the last level.
        margin = min(0.5 + 3 * math.sqrt(variance), 3.0)
        return math.exp(min(self.log_probability + margin - log_probability, 0.0))

    def last_level(self, top: Top, rank: int, is_last_share: bool) -> float | None:
        return float(top.scores[-1]) if is_last_share else None

    def aim(self, log_probability: float) -> float:
        return self.log_probability

    def thresholds(self, last: float, scores: Floats) -> Floats:
        thresholds = np.unique(scores)
        if len(thresholds) > _THRESHOLDS:
            thresholds = np.sort(scores)[-np.geomspace(1, len(scores), _THRESHOLDS).astype(int)]
        thresholds = np.append(thresholds, last)
        # A threshold just above each one shows an atom as a jump, not a slope.
        return np.unique([thresholds, np.nextafter(thresholds, np.inf)])

    def value(self, curve: Curve) -> float:
        return crossing(curve.level, curve.log_probability, self.log_probability)

    def error(self, curve: Curve) -> float:
        fallen = curve.log_probability <= self.log_probability
        # Below the first pair of thresholds the levels are too far apart to interpolate between.
        paired = curve.level[1:] == np.nextafter(curve.level[:-1], np.inf)
        if not fallen.any() or not paired[: fallen.argmax()].any():
            return math.inf
        return float(curve.relative_error[fallen.argmax() - 1])

    def _result(self, target: Target, found: Findings, **common: Any) -> Result:
        known = math.isfinite(common["relative_error"])
        return QuantileResult(
            value=target.sign * self.value(found.curve) if known else math.nan,
            probability=self.probability,
            tail=self.tail,
            **common,
        )


def _verdict(found: Findings, error: float, goal: Goal) -> tuple[Status, list[str]]:
    more = "Allow more evaluations or time."
    if not found.reached:
        only = (
            "There is no estimate. The interval gives a bound, which assumes that the score leads "
            "toward every part of the event."
        )
        if found.obstacle:
            return Status.LEVEL_NOT_REACHED, [f"{found.obstacle} {only}", *found.doubts]
        ran_out = f"The budget ran out before the level was reached. {only} {more}"
        return Status.OUT_OF_BUDGET, [ran_out, *found.doubts]
    warnings = found.doubts + found.cautions
    met = goal.rel_error is not None and error <= goal.rel_error
    if error == math.inf:
        warnings.append(f"The answer lies outside the levels that the run measured. {more}")
    elif error > _ROUGH and not met:
        warnings.append(f"A relative error of {percent(error)} makes the interval rough. {more}")
    elif goal.rel_error is not None and not met and not found.doubts:
        warnings.append(
            f"The budget ran out at a relative error of {percent(error)}, short of "
            f"{percent(goal.rel_error)}. {more}"
        )
    if found.doubts or error == math.inf:
        return Status.UNRELIABLE, warnings
    return Status.CONVERGED if met else Status.OUT_OF_BUDGET, warnings


def _mostly_failed(usage: Usage) -> str:
    return (
        f"{usage.failures:,} of {usage.evaluations:,} evaluations failed, so the answer says more "
        "about the failures than the score. Run with on_error='raise' to see why they fail."
    )
