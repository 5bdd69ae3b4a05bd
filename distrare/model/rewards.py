"""What `expect` averages along paths, and its weighted sums."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distrare.arrays import Array, Floats, Integers
from distrare.errors import ScoreError
from distrare.model.calling import Failed, call
from distrare.model.values import Values, other_columns, values_of


@dataclass(frozen=True)
class Earned:
    """Rows of sums: the weight in the event, and then each column of values times that weight.

    Until a state is in the event, it is not known how many columns there are, and there are none.
    """

    sums: Floats
    names: list[str] | None = None

    @classmethod
    def none(cls, count: int) -> "Earned":
        return cls(np.zeros((count, 1)))

    @classmethod
    def joined(cls, parts: list["Earned"]) -> "Earned":
        widest = max(parts, key=lambda part: part.sums.shape[1])
        return cls(np.concatenate([part.like(widest).sums for part in parts]), widest.names)

    def like(self, other: "Earned") -> "Earned":
        """With the other's columns, if it has none yet."""
        if self.sums.shape[1] == 1 < other.sums.shape[1]:
            return Earned(np.pad(self.sums, ((0, 0), (0, other.sums.shape[1] - 1))), other.names)
        if other.sums.shape[1] > 1 and self.names != other.names:
            raise other_columns(self.names, other.names)
        return self

    def plus(self, rows: Integers, more: "Earned") -> "Earned":
        """Adds to distinct rows, in place where it can."""
        whole = self.like(more)
        whole.sums[rows] += more.like(whole).sums
        return whole

    def grouped(self, owner: Integers, units: Floats) -> "Earned":
        """The sum of each owner's rows, in its units."""
        sums = [np.bincount(owner, column, len(units)) * units for column in self.sums.T]
        return Earned(np.column_stack(sums), self.names)


@dataclass(frozen=True)
class Reward:
    """The function `of` of a state, or else its score; where an oriented `level` is reached."""

    of: Callable[[Any], Any] | None
    level: float

    def of_rows(self, states: Array, scores: Floats, heights: Floats, weights: Floats) -> Earned:
        """For a process's states. Their `heights` decide which are in the event."""
        inside = np.flatnonzero((heights >= self.level) & (weights > 0))
        if not len(inside):
            return Earned.none(len(states))
        values, names = self._values(states[inside], scores[inside], len(inside))
        sums = np.zeros((len(states), 1 + values.shape[1]))
        sums[inside, 0], sums[inside, 1:] = weights[inside], values * weights[inside, None]
        return Earned(sums, names)

    def of_one(self, state: Any, score: float, height: float, weight: float) -> Earned:
        if height < self.level:
            return Earned.none(1)
        values, names = self._values(state, np.array([score], float), None)
        return Earned(weight * np.append(1.0, values)[None], names)

    def probe(self, states: Any, count: int | None) -> Floats:
        """A part of the fingerprint. The function need only work in the event, so it may fail."""
        if self.of:
            with contextlib.suppress(ScoreError):
                return np.asarray(self._values(states, np.empty(0), count)[0].sum(axis=1))
        return np.full(bool(self.of) * (count or 1), np.nan)

    def _values(self, states: Any, scores: Floats, count: int | None) -> Values:
        def shown(row: int = 0) -> str:
            return f"{states[row] if count else states!s:.200}"

        values, names = scores[:, None], None
        if self.of:
            try:
                with np.errstate(all="ignore"):
                    given = call(self.of, [states.copy() if count else states], {}, "of")
            except Failed as failed:
                where = "states such as" if count else "the state"
                raise ScoreError(
                    f"of {failed.what} for {where} {shown()}:\n{failed.trace}"
                ) from None
            values, names = values_of(given, count, shown)
        if (bad := ~np.isfinite(values).all(axis=1)).any():
            raise ScoreError(
                f"{'of' if self.of else 'The score'} gave {values[bad][0]!s:.80} for the state "
                f"{shown(int(bad.argmax()))}, so there is no mean."
            )
        return values, names
