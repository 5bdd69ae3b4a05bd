"""A surrogate as the control variate of a mean.

    term = weight * real value - weight * emulated value + the mean of that over other draws

Each call has other draws of its own, so the terms are independent, and unbiased whatever the
surrogate.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import stats

from distrare import tuning
from distrare.algorithms import means
from distrare.algorithms.emulator import Emulator, Margin
from distrare.arrays import Floats
from distrare.families.mixture import Mixture
from distrare.inputs.columns import Inputs
from distrare.model.averaged import Averaged
from distrare.model.context import Context
from distrare.model.model import Model
from distrare.stats.ratios import Ratios


@dataclass(frozen=True)
class Control:
    """A process for each of the `columns`, within the `event` of a score if there is one.

    Its values stay between the `ends` of those that were seen, since a process may swing further.
    """

    columns: list[Margin]
    event: Emulator | None
    ends: Floats

    @classmethod
    def fit(cls, z: Floats, values: Floats, event: Emulator | None, inputs: Inputs) -> "Control":
        rows, middles = _rows(inputs, z), np.median(values, axis=0)
        pairs = zip(values.T, middles, strict=True)
        columns = [Margin.fit(rows, own, z.shape[1], (middle, 0.0), None) for own, middle in pairs]
        return cls(columns, event, np.array([values.min(axis=0), values.max(axis=0)]))

    def stand_in(self, averaged: Averaged) -> Averaged:
        """The same question, on standard normals and at no cost."""
        inputs = averaged.inputs
        model = Model([stats.norm()] * inputs.dimension, partial(self._scores, inputs))
        return Averaged(model, of=partial(self._values, inputs), level=averaged.level)

    def terms(self, z: Floats, logs: Floats, averaged: Averaged) -> means.Draws:
        inputs = averaged.inputs
        inside = self._scores(inputs, z) >= averaged.floor
        return z, np.where(inside, logs, -np.inf), self._values(inputs, z) * inside[:, None]

    def drawn(
        self, proposal: Mixture, count: int, averaged: Averaged, context: Context
    ) -> means.Draws:
        z = context.rng.permutation(proposal.sample(count, context.rng))
        return self.terms(z, proposal.log_ratio(z), averaged)

    def surprises(self, z: Floats, values: Floats, usual: Floats, averaged: Averaged) -> int:
        """How many of these calls are far larger than was foreseen without them, and than usual."""
        rows = _rows(inputs := averaged.inputs, z)
        foreseen = np.column_stack([np.abs(column.foreseen(rows)) for column in self.columns])
        foreseen[self._scores(inputs, z) < averaged.floor] = 0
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

    def _scores(self, inputs: Inputs, z: Floats) -> Floats:
        return self.event.scores(_rows(inputs, z)) if self.event else np.zeros(len(z))

    def _values(self, inputs: Inputs, z: Floats) -> Floats:
        rows = _rows(inputs, z)
        values = np.column_stack([column.mean(rows) for column in self.columns])
        return np.asarray(values.clip(*self.ends))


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
        same = self.control.terms(z, self.proposal.log_ratio(z), averaged)
        others = self.control.drawn(self.proposal, many * len(z), averaged, context)
        own, emulated, free = (_centred(d, self.shift, self.like) for d in (real, same, others))
        terms = own - emulated + free.reshape(len(z), many, -1).mean(axis=1)
        sizes = np.exp(logs - self.shift) @ np.abs(values)
        return self.like.of_terms(terms[:, 0], terms[:, 1:], sizes)


def _centred(draws: means.Draws, shift: float, like: Ratios) -> Floats:
    """For each draw its weight, and then its weighted values about the centre."""
    w = np.exp(draws[1] - shift)[:, None]
    return np.hstack([w, w * (draws[2] - like.centre) / like.units])


def _rows(inputs: Inputs, z: Floats) -> Floats:
    return np.hstack([z, inputs.from_normal(z)])
