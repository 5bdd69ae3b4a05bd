"""What a function `of` returns, as rows of numbers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from distrare.arrays import Floats
from distrare.errors import InputError

_MOST_COLUMNS = 1000

Values = tuple[Floats, list[str] | None]  # the rows, and the columns' names if they have any


def values_of(given: Any, count: int | None, first: Callable[[], str]) -> Values:
    """For `count` samples at once, or with None for a single one. `first` shows one in an error."""
    names = [*map(str, given)] if isinstance(given, Mapping) else None
    try:
        values = np.array([*given.values()], float).T if names else np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.empty((0, 0, 0))
    rows = values if count else values[None]
    fits = rows.ndim in (1, 2) and len(rows) == (count or 1) and 0 < rows[0].size <= _MOST_COLUMNS
    if given is None or not fits:
        shaped = values.size and given is not None
        what = f"the shape {values.shape}" if shaped else f"{given!r:.80}"
        whose = f"{count} samples, the first of them" if count else "the sample"
        wanted = f"{count} numbers or rows" if count else "a number or a row"
        raise InputError(
            f"of gave {what} for {whose} {first()}. It must give {wanted}, or a dict of them, with "
            f"at most {_MOST_COLUMNS:,} columns."
        )
    if rows.ndim == 1:
        return rows[:, None], None
    return rows, names or [*map(str, range(rows.shape[1]))]


def stacked(parts: Sequence[Floats]) -> Floats:
    """One above the other. Where `of` failed or was not called, a part lacks columns."""
    width = max((part.shape[1] for part in parts), default=2)
    padded = (part[:, np.minimum(np.arange(width), part.shape[1] - 1)] for part in parts)
    return parts[0] if len(parts) == 1 else np.vstack([np.empty((0, width)), *padded])


def other_columns(one: list[str] | None, other: list[str] | None) -> InputError:
    return InputError(
        f"of gave the columns {one or 'of one number'!s:.200} for some samples, and "
        f"{other or 'one number'!s:.200} for others. It must always give the same."
    )
