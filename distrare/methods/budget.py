"""The one planner: what a stage may spend, how large the next round is, and when to stop."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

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


class Planned(Protocol):
    """`count` independent units have been drawn, of those `planned` up to the end of a round."""

    planned: int

    @property
    def count(self) -> int: ...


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

    def rounds(self, state: Planned, more: Callable[[], int], cost: float = 1) -> Iterator[int]:
        """The units to draw next, until `more` asks for none or the budget is spent.

        A round's size is fixed in the state before it starts, so a resumed run keeps its course.
        """
        while True:
            if state.planned <= state.count:
                added = more()  # it may discard the units so far
                state.planned = state.count + added
            if not (due := self.affordable(state.planned - state.count, cost)):
                return
            yield due

    def next_round(
        self, count: int, error: float, patience: float, settled: bool = True, trusted: bool = True
    ) -> int:
        """The units to add to `count` that have given this error.

        Until they have `settled`, the error may be too small, so they at least double, up to the
        `patience`. If they cannot be `trusted` by then, no goal for the error is worth pursuing.
        """
        more, known = shortfall(count, error, self.goal.rel_error), error < math.inf
        if not (settled and known) and count < patience:
            return min(max(more, count), tuning.BLIND_GROWTH * count)
        return more if (trusted and known) or self.goal.rel_error is None else 0


def shortfall(count: int, error: float, wanted: float | None) -> int:
    """The units to add for the error that is wanted, since it falls with their square root."""
    if wanted is None or not math.isfinite(error):
        return tuning.BLIND_GROWTH * count
    if error <= wanted:
        return 0
    more = tuning.OVERSHOOT * (error / wanted) ** 2 - 1
    return math.ceil(count * min(more, tuning.MOST_GROWTH))
