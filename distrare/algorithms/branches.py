"""A score that is the largest, or the least, of several smooth functions that it does not show.

That is a system's failure modes under one minimum, or a network's shortest path. One process
rounds off the kinks between them, and may lose a whole mode. So the calls are sorted into branches,
each with a process of its own, if that foresees left-out calls far better.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from distrare import tuning
from distrare.algorithms.emulator import Emulator, Margin, Warp
from distrare.algorithms.facets import facets
from distrare.algorithms.gaussian_process import GaussianProcess
from distrare.arrays import Array, Floats, Integers


@dataclass(frozen=True)
class Sorting:
    """Each call's branch. `gaps` has each branch's distance from each call, had it been left out.

    `misfit` is the whole emulator's mean distance.
    """

    labels: Integers
    emulator: Emulator
    gaps: Floats
    misfit: float

    @property
    def cost(self) -> float:
        """Branches were chosen to fit the calls, so even left-out ones flatter them."""
        return self.misfit * (tuning.FLATTERED_BRANCHES if len(self.gaps) > 1 else 1)


@dataclass(frozen=True)
class Branches:
    """Of these calls, of which the first are wide. `width` and `ends` are as for a `Margin`."""

    rows: Floats
    values: Floats
    width: int
    ends: tuple[float, float]

    def emulator(self, last: Emulator | None) -> Emulator:
        """The best of the last one's branches, one process, and branches from linear facets."""
        margins, tries = last.margins if last else [], []
        if last and margins[1:]:
            labels = self._gaps([m.mean(self.rows) for m in margins], last.every).argmin(axis=0)
            tries.append(self._improved(self._fitted(labels, last.every, margins)))
            margins = []
        if not tries or tries[0].misfit > tuning.CLEAR_BRANCHES:
            tries.append(self._fitted(np.zeros(len(self.values), int), False, margins))
        # Branches take a small jump for a kink, and are sure of it. So a fair process stays.
        least, branched = min(each.cost for each in tries), len(tries[0].gaps) > 1
        if least > (tuning.SETTLED_BRANCHES if branched else tuning.FAIR_PROCESS):
            labels, error, every = self._facets()
            if labels.any() and error < least:
                fresh = self._fitted(labels, every, [])
                tries.append(self._improved(fresh) if fresh.misfit < least else fresh)
        return self._cautious(min(tries, key=lambda each: each.cost))

    @functools.cached_property
    def _usual(self) -> float:
        gaps = np.abs(self.values - self.ends[0])
        return float(np.median(gaps[: tuning.ROUND + self.width])) or float(gaps.max()) or 1.0

    def _margins(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(np.clip((values - self.ends[0]) / self._usual, -1e50, 1e50))

    def _gaps(self, heights: list[Floats], every: bool) -> Floats:
        """By how much each branch is outdone at each call. Far from the level it matters less."""
        own, theirs = (np.arcsinh(self._margins(np.array(v))) for v in (self.values, heights))
        return np.asarray(theirs - own if every else own - theirs)

    def _facets(self) -> tuple[Integers, float, bool]:
        """Linear in the normals or in the inputs; the largest, or the least if every one counts."""
        margins, normals = self._margins(self.values), self.rows[:, : self.width]
        inputs = self.rows[:, min(self.width, self.rows.shape[1] - self.width) :]
        found = [
            (*facets(columns, -margins if every else margins, 1 / np.hypot(1, margins)), every)
            for columns in (normals, inputs)
            for every in (False, True)
        ]
        return min(found, key=lambda each: each[1])

    def _fitted(self, labels: Integers, every: bool, last: list[Margin]) -> Sorting:
        kept, labels = np.unique(labels, return_inverse=True)
        margins = []
        for k, old in enumerate(kept):
            own, before = labels == k, last[old] if last else None
            margin = Margin.fit(self.rows[own], self.values[own], self.width, self.ends, before)
            margins.append(self._bounded(margin, own, every))
        gaps = self._gaps([margin.foreseen(self.rows) for margin in margins], every)
        misfit = float(np.minimum(np.abs(gaps.min(axis=0)), 1).mean())
        return Sorting(labels, Emulator(margins, every and len(kept) > 1), gaps, misfit)

    def _bounded(self, margin: Margin, own: Array, every: bool) -> Margin:
        """The other calls bound a branch, or it would stay in doubt wherever it is outdone."""
        others, sign = np.flatnonzero(~own), -1 if every else 1
        mean, deviation = margin.process.predict(self.rows[others])
        room = sign * (margin.warp(self.values[others]) - mean) / np.maximum(deviation, 1e-100)
        order = np.argsort(room, kind="stable")[: tuning.MOST_BOUNDS]
        if not len(near := others[order[room[order] < tuning.BOUNDING_DEVIATIONS]]):
            return margin
        used = np.concatenate([np.flatnonzero(own), near])
        values, sides = margin.warp(self.values[used]), np.where(own[used], 0.0, sign)
        return replace(margin, process=margin.process.censored(self.rows[used], values, sides))

    def _cautious(self, sorting: Sorting) -> Emulator:
        """A fit to very few calls is sure of itself by chance, so no call would put it right."""
        margins, every = [*sorting.emulator.margins], sorting.emulator.every
        warp = Warp("plain", self.ends[0], self._usual)
        for k, margin in enumerate(margins):
            own = sorting.labels == k
            if own.sum() < self.width + tuning.SPARE_IN_BRANCH and not own.all():
                values = warp(self.values[own])
                process = GaussianProcess.nearly_linear(self.rows[own], values, self.width)
                margins[k] = self._bounded(replace(margin, warp=warp, process=process), own, every)
        return Emulator(margins, every)

    def _improved(self, sorting: Sorting) -> Sorting:
        """Sort anew, and join two branches, while that helps: facets cut a curved one in pieces."""
        for move in (_decisive, _joined):
            while sorting.misfit > tuning.SETTLED_BRANCHES and len(sorting.gaps) > 1:
                labels, emulator = move(sorting), sorting.emulator
                if (labels == sorting.labels).all():
                    break
                moved = self._fitted(labels, emulator.every, emulator.margins)
                if moved.misfit >= sorting.misfit * (tuning.BETTER_FIT if move is _decisive else 1):
                    break
                sorting = moved
        return sorting


def _decisive(sorting: Sorting) -> Integers:
    return np.asarray(sorting.gaps.argmin(axis=0))


def _joined(sorting: Sorting) -> Integers:
    """A branch's calls go to the other one that comes nearest to them."""
    labels, count = sorting.labels, len(sorting.gaps)
    apart = np.array([np.abs(sorting.gaps[:, labels == k]).mean(axis=1) for k in range(count)])
    np.fill_diagonal(apart, np.inf)
    own, other = divmod(int(apart.argmin()), count)
    return np.where(labels == own, other, labels) if count > 2 else labels
