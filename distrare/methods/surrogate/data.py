"""The real calls that a surrogate learns from: what they are for, and what they gave."""

import enum
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from distrare import tuning
from distrare.algorithms.reduction import keys_of
from distrare.arrays import Array, Floats, Integers, Rows
from distrare.methods.protocol import Block, Engine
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
    """A call at these offsets and normals. Noisy calls with the same `seed` share their noise.

    One that is `trusted` may raise whatever its purpose, so that a broken score shows at once.
    """

    t: Floats
    z: Floats
    purpose: Purpose
    seed: int | None = None
    trusted: bool = False


def _nothing() -> Array:
    return np.empty((0, 0))


@dataclass(frozen=True)
class Data(Rows):
    """Calls. A `score` has any failure settled as the model says, or is NaN.

    The direction of a `wide` one was drawn with no regard to the event. `entries` has the margins
    of arrays' entries, as many for each output as `sizes` says. `gradients` has each margin's by
    the normals. Both are NaN where a call has none. `old` is 1 for a run that nothing has shown to
    be this model's.
    """

    rows: Floats
    margins: Floats
    scores: Floats
    wide: Array
    entries: Floats = field(default_factory=_nothing)
    sizes: Array = field(default_factory=_nothing)
    gradients: Floats = field(default_factory=_nothing)
    old: Floats = field(default_factory=_nothing)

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
    def fresh(self) -> Array:
        """Which calls are known to be this model's."""
        return np.asarray(~(self.old == 1).any(axis=1))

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


def evaluated(
    plans: Sequence[tuple[Subject, list[Planned]]], target: Target, engine: Engine
) -> list[list[Data]]:
    """One round for all the plans. A block is one call of the score, so all can go side by side."""

    groups: dict[object, list[tuple[int, int]]] = {}
    for k, (_, plan) in enumerate(plans):
        for i, planned in enumerate(plan):
            # Rows that are scored together draw on one generator in turn, and so share no noise.
            alone = target.call_size == 1 or (target.model.noisy and planned.seed is not None)
            groups.setdefault((k, i if alone else planned.t.tobytes()), []).append((k, i))
    size = target.call_size
    calls = [own[i : i + size] for own in groups.values() for i in range(0, len(own), size)]
    tasks = (
        partial(_evaluate, plans[own[0][0]][0], [plans[k][1][i] for k, i in own]) for own in calls
    )
    made = [*engine.map(Block((0, i), task) for i, task in enumerate(tasks))]
    found = dict(zip(itertools.chain(*calls), itertools.chain(*made), strict=True))
    return [[found[k, i] for i in range(len(plan))] for k, (_, plan) in enumerate(plans)]


def _evaluate(subject: Subject, plan: list[Planned], problem: Any, context: Context) -> list[Data]:
    t, z, purposes = (
        plan[0].t,
        np.array([own.z for own in plan]),
        np.array([own.purpose for own in plan]),
    )
    target, rows = subject.target(problem, t), subject.rows(problem, t, z, context)
    x, raising = target.inputs.from_normal(z), target.model.on_error == "raise"
    trusted = (purposes == Purpose.AUDIT) | [own.trusted for own in plan]

    def seeded() -> Context:
        seed = plan[0].seed if target.model.noisy else None
        return context if seed is None else replace(context, rng=np.random.default_rng(seed))

    with np.errstate(all=None if trusted.all() else "ignore"):
        margins, recorded = target.in_detail(x, seeded(), raising and bool(trusted.all()))
        failed = np.isnan(margins).any(axis=1)
        for i in np.flatnonzero(failed & trusted & raising):  # again, for its traceback
            [margins[i]], [recorded[i]] = target.in_detail(x[i : i + 1], seeded(), True)
        if len(due := np.flatnonzero(~failed & ~np.isin(purposes, [Purpose.AUDIT, Purpose.SLOPE]))):
            for name, slopes in target.gradients(x[due], seeded()).items():
                for i, own in zip(due, slopes, strict=True):
                    recorded[i] = recorded[i] | {name: own}
    scores = target.combined(margins).copy()
    noticed = (trusted | (purposes == Purpose.STEERED)) & (not raising)
    if (counted := ~np.isnan(scores) | noticed).any():
        scores[counted] = target.settled(x[counted], margins[counted], context)
    rise = subject.rise(problem, t)
    data = Data(rows, margins - rise, scores - rise, purposes == Purpose.WIDE)
    if target.model._gradient:  # so that it shows which calls were asked for one
        data = replace(data, gradients=np.full((len(z), margins.shape[1] * z.shape[1]), np.nan))
    return [detailed(data[i : i + 1], target, own, rise) for i, own in enumerate(recorded)]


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
