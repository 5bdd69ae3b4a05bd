"""The real calls that a surrogate learns from: what they are for, and what they gave."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from distrare import tuning
from distrare.algorithms.reduction import keys_of
from distrare.arrays import Array, Floats, Integers, Rows
from distrare.methods.surrogate.subject import Subject
from distrare.model.calls import Recorded
from distrare.model.context import Context
from distrare.model.gradients import by_normals, key_of_gradient
from distrare.model.target import Target


class Purpose(enum.IntEnum):
    """A wide call may fail unnoticed, a steered one counts if it does, and an audit's may raise.

    So may a small step fail unnoticed: one for a slope, or one that checks the user's gradient.
    """

    WIDE = 0
    STEERED = 1
    AUDIT = 2
    SLOPE = 3
    CHECK = 4


class Planned(NamedTuple):
    """A call at these offsets and normals. Noisy calls with the same `seed` share their noise."""

    t: Floats
    z: Floats
    purpose: Purpose
    seed: int | None = None


def _nothing() -> Array:
    return np.empty((0, 0))


@dataclass(frozen=True)
class Data(Rows):
    """Calls. A `score` has any failure settled as the model says, or is NaN.

    The direction of a `wide` one was drawn with no regard to the event. `entries` has the margins
    of arrays' entries, as many for each output as `sizes` says. `gradients` has each margin's by
    the normals. Both are NaN where a call has none.
    """

    rows: Floats
    margins: Floats
    scores: Floats
    wide: Array
    entries: Floats = field(default_factory=_nothing)
    sizes: Array = field(default_factory=_nothing)
    gradients: Floats = field(default_factory=_nothing)

    def __post_init__(self) -> None:
        for name in (name for name, own in vars(self).items() if own.shape == (0, 0)):
            object.__setattr__(self, name, np.empty((len(self.rows), 0)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        def stacked(columns: Sequence[Array]) -> Array:
            shape = max(own.shape[1:] for own in columns)
            return np.concatenate(
                [
                    own if own.shape[1:] == shape else np.full((len(own), *shape), np.nan)
                    for own in columns
                ]
            )

        return cls(*map(stacked, zip(*(vars(part).values() for part in parts), strict=True)))

    @property
    def owners(self) -> Integers:
        """The output that each entry belongs to."""
        sizes = np.nan_to_num(self.sizes).max(axis=0, initial=0).astype(int)
        return np.repeat(np.arange(len(sizes)), sizes)

    def places(self, some: "Data | None") -> Integers:
        """The numbers of some of these calls."""
        if not some:
            return np.empty(0, int)
        numbers = {key: i for i, key in enumerate(keys_of(self.rows).tolist())}
        return np.array(
            [numbers[key] for key in keys_of(some.rows).tolist() if key in numbers], int
        )

    def with_entries(self, kept: Integers | None) -> Self:
        if kept is None or not self.entries.shape[1]:
            return self
        sizes = np.bincount(self.owners[kept], minlength=self.sizes.shape[1])
        return replace(self, entries=self.entries[:, kept], sizes=np.tile(sizes, (len(self), 1)))

    def deciding(self, level: float | None) -> Integers | None:
        """The entries that could decide the event: those fewest deviations short of the level."""
        entries = self.entries[(np.abs(self.entries) < np.inf).any(axis=1)]
        if len(entries) < tuning.FEWEST_CALLS:
            return None
        with np.errstate(all="ignore"):
            middle, spread = entries.mean(axis=0), entries.std(axis=0)
            level = float(np.nanmax(entries)) if level is None else level
            depths = np.nan_to_num((level - middle) / spread, nan=np.inf, posinf=np.inf)
        owners, kept = self.owners, []
        for owner in np.unique(owners):
            own = np.flatnonzero((owners == owner) & (depths < np.inf))
            kept.append(np.sort(own[np.argsort(depths[own], kind="stable")[: tuning.MOST_ENTRIES]]))
        return np.concatenate(kept)


def evaluate(subject: Subject, planned: Planned, problem: Any, context: Context) -> Data:
    t, z, purpose = planned.t, planned.z[None], planned.purpose
    target, rows = subject.target(problem, t), subject.rows(problem, t, z, context)
    x, raising = target.inputs.from_normal(z), target.model.on_error == "raise"

    def seeded() -> Context:
        seed = planned.seed if target.model.noisy else None
        return context if seed is None else replace(context, rng=np.random.default_rng(seed))

    with np.errstate(all=None if purpose == Purpose.AUDIT else "ignore"):
        margins, recorded = target.in_detail(x, seeded(), raising and purpose == Purpose.AUDIT)
        if purpose not in (Purpose.AUDIT, Purpose.SLOPE) and not np.isnan(margins).any():
            recorded = recorded | target.gradients(x, seeded())
    scores = target.combined(margins).copy()
    noticed = purpose in (Purpose.STEERED, Purpose.AUDIT) and not raising
    if (counted := ~np.isnan(scores) | noticed).any():
        scores[counted] = target.settled(x[counted], margins[counted], context)
    rise = subject.rise(problem, t)
    data = Data(rows, margins - rise, scores - rise, np.array([purpose == Purpose.WIDE]))
    if target.model._gradient:  # so that it shows which calls were asked for one
        data = replace(data, gradients=np.full((1, margins.size * z.size), np.nan))
    return detailed(data, target, recorded, rise)


def detailed(call: Data, target: Target, recorded: Recorded, rise: float) -> Data:
    """One call, with any arrays and gradients that were recorded for it."""
    entries = [
        target.sign * limit.margin(limit.entries(own[None])) - rise
        if isinstance(own := recorded.get(limit.output), np.ndarray)
        else np.empty((1, 0))
        for limit in target.limits
    ]
    if any(sizes := [own.size for own in entries]) and np.isfinite(call.margins).all():
        call = replace(call, entries=np.hstack(entries), sizes=np.array([sizes]))
    given = [recorded.get(key_of_gradient(name)) for name in target.outputs]
    if all(own is None for own in given):
        return call
    z = call.rows[0, : target.model.dimension]
    slopes = np.array([np.full(len(z), np.nan) if own is None else own.ravel() for own in given])
    units = [limit.sign / limit.scale for limit in target.limits] or [1.0]
    with np.errstate(all="ignore"):
        slopes = by_normals(target.sign * np.array(units)[:, None] * slopes, target.inputs, z)
    return replace(call, gradients=slopes.reshape(1, -1))
