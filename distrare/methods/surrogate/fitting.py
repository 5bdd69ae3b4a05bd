"""From the calls so far to an emulator. This is one block."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms.branches import Branches
from distrare.algorithms.emulator import Emulator, Margin, chosen, usable
from distrare.algorithms.reduction import keys_of
from distrare.algorithms.region import cliff, diverged, region
from distrare.arrays import Array, Floats, Integers
from distrare.methods.surrogate.data import Data
from distrare.methods.surrogate.fit import Fit
from distrare.methods.surrogate.reducing import Reducer
from distrare.methods.surrogate.subject import Subject, is_large
from distrare.model.context import Context


def fitted(
    subject: Subject,
    level: float | None,
    data: Data,
    last: Fit | None,
    problem: Any,
    context: Context,
) -> Fit | None:
    """With nothing yet said of its event. None if too few calls gave numbers."""
    target = subject.target(problem, subject.origin)
    if not len(scores := data.scores[np.isfinite(data.scores)]):
        return None
    if level is None:
        level = last.level if last else float(np.quantile(scores, 0.9))
    rows_at = partial(subject.rows, problem, context=context)
    start = target.model.dimension + len(subject.units)
    rough = [start + k if target.model._coarse else None for k in range(len(target.outputs))]
    inside = diverged(target.combined(data.margins), keys_of(data.rows), level)
    reducer = Reducer(data, target, len(subject.units), level, inside, rough, rows_at)
    if (reducer.sound & reducer.typical).sum() < tuning.FEWEST_CALLS:
        return None
    unexplained = last.unexplained if last else None
    slopes = reducer.slopes(last.slopes if last else [], data.places(unexplained))
    zeros, doubts = target.oriented(np.zeros((1, data.margins.shape[1])))[0], reducer.doubts
    if data.entries.size and not (is_large(target) or target.every):
        owners, margins = _deciding(data, reducer.sound, level, reducer.usual)
        if len(owners) <= tuning.MOST_BRANCHES:  # each then gets a process of its own
            data, zeros = Data(data.rows, margins, data.scores, data.wide), zeros[owners]
            reducer, last = replace(reducer, data=data, rough=[rough[k] for k in owners]), None
    reduction = reducer.reduction(slopes, last.emulator.reduction if last else None)
    used = reducer.typical & (reducer.sound | reducer.diverged)
    views = [own[used[reducer.apart]] for own in reduction.seen] if reduction else [data.rows[used]]
    widths = [view.width for view in reduction.views] if reduction else []
    if not all(widths := widths or [start]):  # there is nothing yet to see them by
        return None
    # Hyperparameters are no start for a process that sees other columns.
    same = last and not is_large(target) and _widths(last.emulator) in ([], widths)
    same = same and last and (len(zeros) == 1 or len(zeros) == len(last.emulator.margins))
    processes = _Processes(views, widths, data[used], level, zeros, target.every)
    suspect = last and (last.unexplained or last.misclassified > 1 or last.emulator.region)
    emulator = processes.emulator(
        reducer.diverged[used], bool(suspect), last.emulator if last and same else None
    )
    fit = Fit(
        replace(emulator, reduction=reduction), subject.origin, level, unexplained=unexplained
    )
    return replace(fit, slopes=slopes, steps=np.flatnonzero(~reducer.apart), doubts=doubts)


def _deciding(data: Data, sound: Array, level: float, usual: Floats) -> tuple[Integers, Floats]:
    """The entries and plain outputs that have given a call near the level or beyond it its score.

    Those are the output that each belongs to, and their margins. Few are all taken.
    """
    plain = np.setdiff1d(np.arange(data.margins.shape[1]), data.owners)
    owners, margins = (
        np.append(data.owners, plain),
        np.hstack([data.entries, data.margins[:, plain]]),
    )
    if len(owners) <= tuning.MOST_BRANCHES:
        return owners, margins
    near = margins[sound & usable(margins)]
    near = near[near.max(axis=1) >= min(level - usual.max() / 2, np.median(near.max(axis=1)))]
    kept = np.unique(near.argmax(axis=1))
    return owners[kept], margins[:, kept]


def _widths(emulator: Emulator) -> list[int]:
    return [view.width for view in emulator.reduction.views] if emulator.reduction else []


@dataclass(frozen=True)
class _Processes:
    """Outputs with no view of their own share the first. At its `zeros`, each output is 0."""

    views: list[Floats]
    widths: list[int]
    data: Data
    level: float
    zeros: Floats
    every: bool

    def emulator(self, inside: Array, suspect: bool, last: Emulator | None) -> Emulator:
        """The calls `inside` a region have diverged. A `suspect` fit may also have met a cliff."""
        scores, rows, width = self.data.scores, self.views[0], self.widths[0]
        kept = self._chosen(~inside, tuning.KEPT_CALLS)
        steep = np.zeros(len(rows), bool)
        if suspect and len(self.zeros) == 1:
            steep[kept] = cliff(rows[kept], scores[kept], width, (self.level, self.zeros[0]))
            kept, inside = kept[~steep[kept]], inside | steep
        emulator = self._smooth(kept, None if steep.any() else last, branching=not steep.any())
        # The margins are carried on into the region. Where they pass the level, that is enough.
        pairs = enumerate(emulator.margins)
        heights = np.array([m.mean(self.views[k % len(self.views)][inside]) for k, m in pairs])
        if ((heights.min(axis=0) if emulator.every else heights.max(axis=0)) >= self.level).all():
            return emulator
        usual = float(np.median(np.abs(scores[kept][: tuning.ROUND] - self.level))) or 1.0
        half, gaps = tuning.REGION_CALLS // 2, np.zeros(len(rows))
        if last and last.region:
            gaps = last.region.mean(rows) - self.level
        own = np.concatenate(
            [np.flatnonzero(side)[chosen(gaps[side], 0.0, half)] for side in (inside, ~inside)]
        )
        rises = np.where(steep, scores - self.level, np.nan)[own]
        return replace(
            emulator, region=region(rows[own], rises, inside[own], width, self.level, usual)
        )

    def _chosen(self, among: Array, most: int) -> Array:
        return np.flatnonzero(among)[chosen(self.data.scores[among], self.level, most)]

    def _smooth(self, kept: Array, last: Emulator | None, branching: bool) -> Emulator:
        """One output may hide several margins. Beside a cliff, the misses fit one process."""
        values, count = self.data.margins[kept].T, len(self.views)
        if len(values) == 1 and branching:
            ends = self.level, self.zeros[0]
            return Branches(self.views[0][kept], values[0], self.widths[0], ends).emulator(last)
        margins = [
            Margin.fit(
                self.views[k % count][kept],
                own,
                self.widths[k % count],
                (self.level, self.zeros[k]),
                last.margins[k] if last else None,
            )
            for k, own in enumerate(values)
        ]
        return Emulator(margins, self.every)
