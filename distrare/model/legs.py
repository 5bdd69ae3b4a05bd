"""Paths as splitting runs them: in legs, each from one level to the next or to its end.

A leg takes all its draws from one stream. So a state is a function of its trail, which lists the
streams along its ancestry, and can be had again from that alone.
"""

import enum
from dataclasses import dataclass, field, fields, replace
from typing import Any, Protocol

import numpy as np

from distrare.arrays import Array, Floats, Integers
from distrare.model.context import Context, Witness
from distrare.model.rewards import Earned

PATH = "path"  # the name of a witness that is a trail
_MOST_POINTS = 1000  # of a trace
_WIDEST_STATE = 100  # numbers, for a trace to show


class Fate(enum.IntEnum):
    ENDED = 0
    PASSED = 1
    CUT = 2  # at the most steps that are allowed
    FAILED = 3  # the step raised or gave NaN, after a wide draw


@dataclass(frozen=True)
class Leg:
    """Paths run until their score is at least `level`. They usually take `pace` steps.

    With `thresholds` they run to their end instead, and their time at or above each is measured.
    """

    level: float
    pace: float = 1.0
    thresholds: Floats | None = None


@dataclass(frozen=True)
class Particles:
    """Paths at a level. Each entered its state at the `clock`, and will `stay` so long.

    A trail has 0 for a leg that the path had passed already. `values` are a process's states.
    `objects` are a simulator's where they are at hand, and are only a cache.
    """

    trails: Floats
    scores: Floats
    clock: Floats
    stay: Floats
    ended: Array
    values: Array
    objects: Array | None = field(default=None, metadata={"stored": False})

    @classmethod
    def joined(cls, parts: list["Particles"]) -> "Particles":
        parts = [part for part in parts if len(part)] or parts[:1]
        arrays = (np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)[:-1])
        if all(part.objects is None for part in parts):
            return cls(*arrays)
        objects = [np.full(len(p), None) if p.objects is None else p.objects for p in parts]
        return replace(cls(*arrays), objects=np.concatenate(objects))

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, rows: Array | slice) -> "Particles":
        columns: list[Any] = [None if each is None else each[rows] for each in vars(self).values()]
        return Particles(*columns)

    def skipping(self) -> "Particles":
        return replace(self, trails=np.pad(self.trails, ((0, 0), (0, 1))))


@dataclass(frozen=True)
class Starts:
    """A path for each stream: from the `parents` among the particles, or from the very start.

    `weights` are relative to a usual path's.
    """

    streams: Floats
    weights: Floats
    particles: Particles | None = None
    parents: Integers = field(default_factory=lambda: np.empty(0, np.int64))

    def __len__(self) -> int:
        return len(self.streams)

    def __getitem__(self, rows: slice) -> "Starts":
        """With no more particles than these paths need, since they may travel."""
        used, parents = np.unique(self.parents[rows], return_inverse=True)
        particles = None if self.particles is None else self.particles[used]
        return Starts(self.streams[rows], self.weights[rows], particles, parents)

    def trails(self, rows: Array) -> Floats:
        """Of some of these paths, with this leg."""
        own = self.streams[rows, None]
        if self.particles is None:
            return own
        return np.hstack([self.particles.trails[self.parents[rows]], own])


@dataclass(frozen=True)
class Outcome:
    """A row for each path of a leg, and the `survivors` among them in order.

    `weights` have taken in the likelihood ratios. `times` and `stays` are weighted, and count
    every state but the very start and a survivor's last; `stays` has a column for each threshold.
    For a mean, a survivor's last state has `earned` nothing yet either.
    """

    fates: Array
    peaks: Floats
    weights: Floats
    steps: Integers
    times: Floats
    stays: Floats
    survivors: Particles
    earned: Earned | None = None

    @classmethod
    def joined(cls, parts: list["Outcome"]) -> "Outcome":
        if len(parts) == 1:
            return parts[0]
        columns: list[Any] = [[getattr(p, f.name) for p in parts] for f in fields(cls)]
        arrays: list[Any] = [np.concatenate(column) for column in columns[:-2]]
        earned = Earned.joined(columns[-1]) if parts[0].earned else None
        return cls(*arrays, Particles.joined(columns[-2]), earned)  # type: ignore[call-arg]


class Trace:
    """The time, score and numbers of a path's states, thinned so that its length takes no room."""

    def __init__(self) -> None:
        self._rows: list[list[float]] = []
        self._last: list[float] = []
        self._seen, self._stride = 0, 1

    def add(self, time: float, score: float, state: Any) -> None:
        self._last = [time, score, *_numbers(state)]
        if self._seen % self._stride == 0:
            self._rows.append(self._last)
            if len(self._rows) >= _MOST_POINTS:
                self._rows, self._stride = self._rows[::2], 2 * self._stride
        self._seen += 1

    @property
    def rows(self) -> Floats:
        rows = [row for row in self._rows if row is not self._last] + [self._last]
        even = len({len(row) for row in rows}) == 1
        return np.array(rows if even else [row[:2] for row in rows], float)


def thinned_rows(times: Floats, scores: Floats, states: Array) -> Floats:
    """The same, from a whole path."""
    states = states.reshape(len(states), -1)
    rows = np.linspace(0, len(times) - 1, min(len(times), _MOST_POINTS)).astype(int)
    shown = states[rows] if states.shape[1] <= _WIDEST_STATE else states[rows, :0]
    return np.column_stack([times[rows], scores[rows], shown])


def _numbers(state: Any) -> list[float]:
    if isinstance(state, np.ndarray):
        state = state.ravel().tolist() if state.size <= _WIDEST_STATE else None
    items = state if isinstance(state, list | tuple) else [state]
    plain = (int, float, np.integer, np.floating, np.bool_)
    fits = len(items) <= _WIDEST_STATE and all(isinstance(item, plain) for item in items)
    return [*map(float, items)] if fits else []


class Dynamics(Protocol):
    """A process or a simulator as splitting sees it: the score is negated where `sign` is -1."""

    @property
    def sign(self) -> float: ...

    def run(
        self, legs: list[Leg], starts: Starts, context: Context, trace: Trace | None = None
    ) -> Outcome:
        """Run the last of the legs. A `trace` is for a single path, which is not counted."""


def retraced(
    legs: list[Leg], trail: Floats, dynamics: Dynamics, context: Context
) -> tuple[Floats, float]:
    """The rows of a trail's trace, and the score that it ends with; -inf if it falls short."""
    trace, particles = Trace(), None
    for k, stream in enumerate(trail):
        if particles is not None and not stream:
            particles = particles.skipping()
            continue
        starts = Starts(np.array([stream]), np.ones(1), particles, np.zeros(1, np.int64))
        if not len(particles := dynamics.run(legs[: k + 1], starts, context, trace).survivors):
            return trace.rows, -np.inf
    assert particles is not None
    return trace.rows, float(particles.scores[0])


def witness_of(legs: list[Leg], trail: Floats, score: float) -> Witness:
    rows = [(stream, leg.level, leg.pace) for stream, leg in zip(trail, legs, strict=False)]
    return Witness(np.array(rows), score)


def rescored(witness: Witness, dynamics: Dynamics, context: Context) -> float:
    legs = [Leg(level, pace) for _, level, pace in witness.x.tolist()]
    return retraced(legs, witness.x[:, 0], dynamics, context)[1]
