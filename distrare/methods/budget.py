"""The one planner: what a stage may spend, and when to stop."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from distrare import tuning


@dataclass(frozen=True)
class Goal:
    """When to stop. The engine enforces `max_time`; methods plan within the other two."""

    rel_error: float | None = None
    max_evaluations: int | None = None
    max_time: float | None = None

    @property
    def limited(self) -> bool:
        return bool(self.max_evaluations or self.max_time)

    @property
    def wanted(self) -> float:
        """The error to plan for: the usual one, where a budget alone was given."""
        return self.rel_error or tuning.MEASURE_ERROR

    def is_met(self, error: float) -> bool:
        return self.rel_error is not None and error <= self.rel_error

    def share_done(self, error: float) -> float | None:
        """The share of the work behind an error, where the goal is an error."""
        if self.rel_error is None or not math.isfinite(error):
            return None
        return 1.0 if error <= self.rel_error else (self.rel_error / error) ** 2

    def less(self, reserve: int) -> "Goal":
        """The goal of a stage that must leave so many evaluations."""
        limit = self.max_evaluations
        return replace(self, max_evaluations=limit and limit - reserve)

    def until(self, evaluations: float) -> "Goal":
        """The goal of a stage that must end by so many evaluations."""
        limit = min(self.max_evaluations or math.inf, evaluations)
        return replace(self, max_evaluations=None if limit == math.inf else int(limit))

    def part(self, share: float) -> "Goal":
        """The goal of a stage that must end when this share of the whole budget is spent."""
        limit = self.max_evaluations
        return replace(self, max_evaluations=limit and int(limit * share))


@dataclass(frozen=True)
class Budget:
    """What is left of a goal's evaluations. Shares are of what is left when they are asked for."""

    goal: Goal
    spent: Callable[[], int]

    @property
    def remaining(self) -> float:
        limit = self.goal.max_evaluations
        return math.inf if limit is None else max(limit - self.spent(), 0)

    def affords(self, cost: float, share: float = 1.0) -> bool:
        return cost <= share * self.remaining

    def portion(self, wanted: float, share: float) -> float:
        """The evaluations that are wanted, up to a share."""
        return min(wanted, share * self.remaining)

    def affordable(self, wanted: float, cost: float = 1, share: float = 1, least: float = 0) -> int:
        """How many of the wanted units of this cost a share pays for, or else the `least`."""
        return int(min(wanted, max(share * self.remaining / cost, least)) if cost else wanted)

    def allot(self, stage: tuning.Allowance, cheap: bool, cost: float = 1, least: int = 0) -> int:
        """The units of a stage, for a score that is `cheap` or not."""
        return self.affordable(self.usual(stage, cheap), cost, stage.share, least)

    def usual(self, stage: tuning.Allowance, cheap: bool) -> int:
        return round(stage.usual(cheap) * (self.care(cheap) if stage.elastic else 1))

    def care(self, cheap: bool) -> float:
        """Below 1 where a slow score is asked for less than the usual precision."""
        ratio = tuning.MEASURE_ERROR / self.goal.wanted
        return 1.0 if cheap else min(max(ratio, tuning.LEAST_ELASTIC), 1.0)


def shortfall(count: int, error: float, wanted: float | None) -> int:
    """The units to add for the error that is wanted, since it falls with their square root."""
    if wanted is None or not math.isfinite(error):
        return tuning.BLIND_GROWTH * count
    if error <= wanted:
        return 0
    more = tuning.OVERSHOOT * (error / wanted) ** 2 - 1
    return math.ceil(count * min(more, tuning.MOST_GROWTH))
