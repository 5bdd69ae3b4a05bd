"""What a Gaussian process sees of a call, where the normals themselves would not do.

That is a few directions among very many inputs, the rank of a discrete input's value, and the value
of any rough stand-in, which the process then only has to correct.
"""

from dataclasses import dataclass, field

import numpy as np

from distrare import tuning
from distrare.algorithms.additive import Additive
from distrare.algorithms.slopes import unit
from distrare.arrays import Floats, Integers


@dataclass(frozen=True)
class View:
    """That of one output. It has the `directions` of the normals, and these `columns` of a row.

    `ranked` ones, counted from the end, go by their place among their `knots`. The coarse model's
    value is in the column `coarse`, and this output has the `entries` of the additive one. Both are
    taken from the `level`, in units of the `usual` margin. The columns `linear` are for the trend.
    """

    directions: Floats
    columns: Integers
    ranked: list[int]
    knots: list[Floats]
    coarse: int | None
    entries: Integers
    linear: Integers
    level: float
    usual: float

    @property
    def width(self) -> int:
        guides = (self.coarse is not None) + bool(len(self.entries))
        return len(self.directions) + len(self.columns) + len(self.ranked) + guides

    def of(self, rows: Floats, additive: Floats | None) -> Floats:
        guides = [] if self.coarse is None else [rows[:, self.coarse]]
        if additive is not None and len(self.entries):
            guides.append(additive[:, self.entries[0] : self.entries[-1] + 1].max(axis=1))
        gaps = np.reshape(guides, (len(guides), len(rows))).T - self.level
        gaps = np.nan_to_num(gaps / self.usual, nan=-1.0).clip(-1e6, 1e6)
        ranks = [_rank(rows[:, j], own) for j, own in zip(self.ranked, self.knots, strict=True)]
        along = rows[:, : self.directions.shape[1]] @ self.directions.T
        guided = tuning.GUIDE_DEPTH * np.arcsinh(gaps)
        return np.column_stack(
            [along, rows[:, self.columns], *ranks, guided, gaps, rows[:, self.linear]]
        )


def _rank(values: Floats, knots: Floats) -> Floats:
    """Spaced as an input's normal would be, whatever the values are."""
    reach = min(len(knots) - 1, tuning.GUIDE_DEPTH)
    return np.asarray(np.interp(values, knots, np.linspace(-reach, reach, len(knots))))


@dataclass(frozen=True)
class Reduction:
    """A view for each output.

    The additive model has been fitted to the calls, so it flatters them. `seen` has their views
    with each one left out of it, and they are known by the `keys`.
    """

    views: list[View]
    additive: Additive | None
    keys: Floats = field(default_factory=lambda: np.empty(0))
    seen: list[Floats] = field(default_factory=list)

    @property
    def takes_coarse(self) -> bool:
        return any(view.coarse is not None for view in self.views)

    def axes(self, dimension: int) -> Floats:
        """The directions of the normals that the views follow."""
        ranked = np.array(self.views[0].ranked, int) + dimension
        axes = [*(view.directions for view in self.views), ranked[:, None] == np.arange(dimension)]
        if self.additive:
            single = [view.entries[0] for view in self.views if len(view.entries) == 1]
            axes.append(unit(self.additive.slopes[single]))
        return np.vstack(axes)

    def __call__(self, rows: Floats) -> list[Floats]:
        additive = self.additive(rows) if self.additive else None
        return [view.of(rows, additive) for view in self.views]

    def of_calls(self, rows: Floats) -> list[Floats]:
        places = {key: i for i, key in enumerate(self.keys.tolist())}
        found = np.array([places.get(key, -1) for key in keys_of(rows).tolist()], int)
        pairs = zip(self.seen, self(rows), strict=True)
        return [np.where((found >= 0)[:, None], own[found], fresh) for own, fresh in pairs]


def keys_of(rows: Floats) -> Floats:
    """Numbers that tell calls apart, by the half of their rows that has all the normals."""
    first = np.nan_to_num(rows[:, : rows.shape[1] // 2], posinf=0, neginf=0).clip(-1e3, 1e3)
    # A running sum rounds alike however many rows there are.
    return np.cumsum(first * np.sqrt(np.arange(2, first.shape[1] + 2)), axis=1)[:, -1].copy()
