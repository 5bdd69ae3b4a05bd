"""The one loop of rounds. A source gives independent units, and a functional sums and judges them.

A unit is a draw, a cycle or a whole population. Rounds grow until the error is small enough and
can be believed, or the budget is spent.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from distrare import tuning
from distrare.algorithms.importance import Weighted
from distrare.arrays import total
from distrare.methods.budget import shortfall
from distrare.methods.fallback import may_give_way
from distrare.methods.protocol import Engine

Summing = Callable[[Weighted], Any]  # it runs in a block, and its results add up


@dataclass(kw_only=True)
class Rounds(ABC):
    """So many units are `planned` up to the end of this round. `sums` are a functional's own."""

    planned: int = 0
    blocks: int = 0
    sums: Any = None

    @property
    @abstractmethod
    def count(self) -> int:
        """The units so far."""

    def add_sums(self, sums: Any) -> None:
        self.sums, self.blocks = total([self.sums, sums]), self.blocks + 1


R = TypeVar("R", bound=Rounds)


@dataclass(frozen=True, kw_only=True)
class Source(ABC, Generic[R]):
    """A unit takes at most `cost` evaluations, and a `first` round has so many.

    A later round is at most `growth` times the units so far, and a multiple of the `unit`. Those
    that have not settled by the `patience` never will. If the source is `replaceable`, even a
    budget is then not spent on them.
    """

    state: R
    engine: Engine
    first: int
    patience: float
    cost: float = 1
    growth: float = math.inf
    unit: int = 1
    replaceable: bool = False

    @abstractmethod
    def draw(self, count: int, summing: Summing | None) -> Iterator[None]:
        """Add up to so many units to the state; with none, finish any that are under way."""

    def is_paused(self) -> bool:
        """Whether whoever found the source should look at it again before another round."""
        return False


class Standing(NamedTuple):
    """A relative error, and the `least` number of further units that is wanted whatever it is.

    Until units have `settled` it may be too small, and unless they are `trusted` it is a guess.
    """

    error: float
    settled: bool = True
    trusted: bool = True
    least: int = 0
    final: bool = False  # no more units would help


class Functional(Protocol):
    """What is estimated. Without `summing`, the source's own tallies are all that it needs."""

    @property
    def summing(self) -> Summing | None: ...

    def standing(self, source: Any) -> Standing: ...

    def record(self, source: Any) -> None:
        """Note the end of a round in the history."""


def sample(source: Source[Any], functional: Functional) -> Iterator[None]:
    """A round's size is fixed in the state before it starts, so a resumed run keeps its course."""
    state, budget = source.state, source.engine.budget
    while True:
        if state.planned <= state.count:
            more = _wanted(source, functional) if state.count else source.first
            state.planned = state.count + budget.affordable(more, source.cost)
        before = recorded = state.count
        due = budget.affordable(state.planned - state.count, source.cost)
        for _ in source.draw(due, functional.summing):
            ended = state.count >= state.planned or not budget.affords(source.cost)
            if ended and state.count > recorded:
                functional.record(source)
            recorded = state.count
            yield
        if state.count == before:
            return


def _wanted(source: Source[Any], functional: Functional) -> int:
    count, engine, standing = source.state.count, source.engine, functional.standing(source)
    hopeless = count >= source.patience and not standing.trusted
    if source.is_paused() or (hopeless and source.replaceable and may_give_way(engine)):
        return 0
    more = next_round(count, standing, source.patience, engine.goal.rel_error)
    return source.unit * math.ceil(int(min(more, source.growth * count)) / source.unit)


def next_round(count: int, standing: Standing, patience: float, wanted: float | None) -> int:
    """The units to add to `count`. Those that have not settled at least double."""
    if standing.final:
        return 0
    more, known = shortfall(count, standing.error, wanted), standing.error < math.inf
    if not (standing.settled and known) and count < patience:
        more = min(max(more, count), tuning.BLIND_GROWTH * count)
    elif not (standing.trusted and known) and wanted is not None:
        more = 0
    return max(more, standing.least)
