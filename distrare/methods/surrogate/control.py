"""A surrogate as the control variate of a mean.

    term = weight * real value - weight * emulated value + the mean of that over other draws

Each call has other draws of its own, so the terms are independent, and unbiased whatever the
surrogate.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from distrare import tuning
from distrare.algorithms import means
from distrare.algorithms.emulator import Emulator, Margin
from distrare.algorithms.reduction import Reduction
from distrare.algorithms.slopes import Slope
from distrare.arrays import Floats
from distrare.diagnostics.codes import Diagnostic
from distrare.families.mixture import Mixture
from distrare.methods.surrogate.data import Data
from distrare.methods.surrogate.reducing import Reducer, is_usual
from distrare.methods.surrogate.subject import Subject, is_large
from distrare.model.averaged import Averaged
from distrare.model.context import Context
from distrare.model.model import normals_model
from distrare.stats.ratios import Ratios

_NUMBERS = 2**20  # normals that are judged at once


@dataclass(frozen=True)
class Control:
    """A process for each of the `columns`, within the `event` of a score if there is one.

    Its values stay between the `ends` of those that were seen, since a process may swing further.
    With a `reduction`, each column sees a view of its own.
    """

    columns: list[Margin]
    event: Emulator | None
    ends: Floats
    reduction: Reduction | None = None
    doubts: list[Diagnostic] = field(default_factory=list)  # as a fit's

    @classmethod
    def fit(
        cls, z: Floats, values: Floats, event: Emulator | None, averaged: Averaged, context: Context
    ) -> "Control | None":
        """None if too few of the calls are like the inputs' law."""
        rows = _signed(_rows(averaged, z, context), averaged)
        if (is_usual(z) | (not is_large(averaged))).sum() < tuning.FEWEST_CALLS:
            return None
        fits = [cls._on(False, rows, values, event, averaged)]
        if is_large(averaged) and (values * values[0] > 0).all():  # the effects may multiply
            fits.append(cls._on(True, rows, values, event, averaged))
        unit = np.abs(values).min(axis=0) + 1e-300

        def misfit(fit: Control) -> float:
            return float(
                np.abs(np.arcsinh(fit._foreseen(rows) / unit) - np.arcsinh(values / unit)).mean()
            )

        return min(fits, key=misfit) if fits[1:] else fits[0]

    @classmethod
    def _on(
        cls, logs: bool, rows: Floats, values: Floats, event: Emulator | None, averaged: Averaged
    ) -> "Control":
        """With any additive model fitted to the values, or to their `logs`."""
        middles = np.median(values, axis=0)
        level = 0.0 if averaged.of else float(middles[0])
        margins = middles * np.log(values / middles) if logs else values - middles
        data = Data(rows, level + margins, level + margins[:, 0], np.zeros(len(rows), bool))
        reducer = Reducer(data, averaged, 0, level, data.wide, _rough(averaged, len(middles)))
        views = event.reduction.views if event and event.reduction else []
        axes = (axis for view in views for axis in view.directions)
        known = [Slope(0, 0, np.tile(axis, (len(middles), 1))) for axis in axes]
        reduction, used, columns = reducer.reduction(known, None), reducer.typical, []
        for k, middle in enumerate(middles):
            seen = reduction.seen[k][used[reducer.apart]] if reduction else rows
            width = reduction.views[k].width if reduction else averaged.model.dimension
            columns.append(Margin.fit(seen, values[used, k], width, (middle, 0.0), None))
        ends = np.array([values.min(axis=0), values.max(axis=0)])
        return cls(columns, event, ends, reduction, [] if event or averaged.of else reducer.doubts)

    @property
    def takes_coarse(self) -> bool:
        reductions = self.reduction, self.event and self.event.reduction
        return any(own and own.takes_coarse for own in reductions)

    def stand_in(self, averaged: Averaged, context: Context) -> Averaged:
        """The same question, on standard normals and at no cost."""
        judged = partial(self._judged, averaged, context)
        model = normals_model(averaged.model.dimension, partial(self._scores, averaged, context))
        return Averaged(model, of=lambda z: judged(z)[1], level=averaged.level)

    def terms(self, z: Floats, logs: Floats, averaged: Averaged, context: Context) -> means.Draws:
        scores, values = self._judged(averaged, context, z)
        inside = scores >= averaged.floor
        return z, np.where(inside, logs, -np.inf), values * inside[:, None]

    def drawn(
        self, proposal: Mixture, count: int, averaged: Averaged, context: Context
    ) -> means.Draws:
        z = context.rng.permutation(proposal.sample(count, context.rng))
        return self.terms(z, proposal.log_ratio(z), averaged, context)

    def surprises(
        self, z: Floats, values: Floats, usual: Floats, averaged: Averaged, context: Context
    ) -> int:
        """How many of these calls are far larger than was foreseen without them, and than usual."""
        foreseen = np.abs(self._foreseen(_signed(_rows(averaged, z, context), averaged)))
        foreseen[self._scores(averaged, context, z) < averaged.floor] = 0
        bar = tuning.SURPRISING_SIZE * np.maximum(foreseen, usual)
        return int((np.abs(values) > bar).any(axis=1).sum())

    def mistakes(self, centre: Floats) -> Floats:
        """For each column, its worst miss of a call that was left out, had that been a usual one.

        A miss that is far more than the change that was foreseen counts in full. It marks a jump,
        which may reach far nearer.
        """
        worst = []
        for own, usual in zip(self.columns, centre, strict=True):
            warp, real, foreseen = own.warp, own.process.values, own.process.left_out()
            moved = np.abs(warp.undone(warp(usual) + real - foreseen) - usual)
            real, foreseen = warp.undone(real), warp.undone(foreseen)
            misses = np.abs(real - foreseen)
            jumps = misses > tuning.SURPRISING_CHANGE * np.abs(foreseen - usual)
            worst.append(max(moved.max(), misses[jumps].max(initial=0)))
        return np.asarray(np.minimum(worst, self.ends[1] - self.ends[0]))

    def _foreseen(self, rows: Floats) -> Floats:
        views = self.reduction.of_calls(rows) if self.reduction else [rows] * len(self.columns)
        return np.transpose([*map(Margin.foreseen, self.columns, views)])

    def _scores(self, averaged: Averaged, context: Context, z: Floats) -> Floats:
        return self._judged(averaged, context, z, valued=False)[0]

    def _judged(
        self, averaged: Averaged, context: Context, z: Floats, valued: bool = True
    ) -> tuple[Floats, Floats]:
        """The scores, and the values."""
        scores, values = np.zeros(len(z)), np.zeros((len(z), len(self.columns)))
        size = max(_NUMBERS // z.shape[1], 1)
        for own in (
            slice(i, i + size) for i in range(0, len(z) * bool(valued or self.event), size)
        ):
            rows = _rows(averaged, z[own], context if self.takes_coarse else None)
            if self.event:
                scores[own] = self.event.scores(rows)
            if valued:
                rows = _signed(rows, averaged)
                views = self.reduction(rows) if self.reduction else [rows] * len(self.columns)
                values[own] = np.transpose([*map(Margin.mean, self.columns, views)])
        return scores, np.asarray(values.clip(*self.ends))


def first_sums(control: Control, draws: means.Draws) -> tuple[float, Ratios]:
    """From the surrogate's draws. They allow for one more mistake than any calls will have met."""
    shift, empty = means.first_sums(draws)
    terms = _centred(draws, shift, empty)
    worst = terms[:, 0].mean() * control.mistakes(empty.centre) / empty.units
    squares = np.maximum((terms[:, 1:] ** 2).mean(axis=0), worst**2)
    sums = empty.sums.copy()
    sums[2] = tuning.UNMET_TERM**2 * squares
    return shift, replace(empty, sums=sums)


@dataclass(frozen=True)
class Draw:
    """The block of so many calls, with weights in units of ``exp(shift)``."""

    control: Control
    proposal: Mixture
    shift: float
    like: Ratios

    def __call__(self, count: int, averaged: Averaged, context: Context) -> Ratios:
        return self.terms(means.drawn(self.proposal, count, averaged, context), averaged, context)

    def terms(self, real: means.Draws, averaged: Averaged, context: Context) -> Ratios:
        (z, logs, values), many = real, tuning.CONTROL_DRAWS
        same = self.control.terms(z, self.proposal.log_ratio(z), averaged, context)
        others = self.control.drawn(self.proposal, many * len(z), averaged, context)
        own, emulated, free = (_centred(d, self.shift, self.like) for d in (real, same, others))
        terms = own - emulated + free.reshape(len(z), many, -1).mean(axis=1)
        sizes = np.exp(logs - self.shift) @ np.abs(values)
        return self.like.of_terms(terms[:, 0], terms[:, 1:], sizes)


def _centred(draws: means.Draws, shift: float, like: Ratios) -> Floats:
    """For each draw its weight, and then its weighted values about the centre."""
    w = np.exp(draws[1] - shift)[:, None]
    return np.hstack([w, w * (draws[2] - like.centre) / like.units])


def _rows(averaged: Averaged, z: Floats, context: Context | None) -> Floats:
    """A mean that uses no output has no use for a coarse model."""
    used = averaged.level is not None or not averaged.of
    return Subject(whole=True).rows(averaged, np.empty(0), z, context if used else None)


def _rough(averaged: Averaged, columns: int) -> list[int | None]:
    """For each column, where a row has the coarse model's value for it."""
    if averaged.of or not averaged.model._coarse:
        return [None] * columns
    return [averaged.model.dimension + len(averaged.with_output.outputs) - 1]


def _signed(rows: Floats, averaged: Averaged) -> Floats:
    """With that value in place of its margin."""
    if (column := _rough(averaged, 1)[0]) is not None:
        rows = rows.copy()
        rows[:, column] *= averaged.sign
    return rows
