"""What a surrogate stands in for, and the real calls that it learns from."""

import enum
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from distrare import tuning
from distrare.arrays import Array, Floats, Point, Rows
from distrare.model.context import Context
from distrare.model.target import Target


class Purpose(enum.IntEnum):
    """A wide call may fail unnoticed, a steered one counts if it does, and an audit's may raise."""

    WIDE = 0
    STEERED = 1
    AUDIT = 2


@dataclass(frozen=True)
class Subject:
    """A target's score; or a system's `measure`, at offsets `t` from `base` in these `units`."""

    measure: str | None = None
    base: Point = field(default_factory=dict)
    units: Point = field(default_factory=dict)

    @property
    def origin(self) -> Floats:
        return np.zeros(len(self.units))

    def point(self, t: Floats) -> Point:
        pairs = zip(self.units.items(), t.tolist(), strict=True)
        return self.base | {name: self.base[name] + unit * own for (name, unit), own in pairs}

    def offsets(self, at: Point) -> Floats:
        return np.array([(at[name] - self.base[name]) / unit for name, unit in self.units.items()])

    def target(self, problem: Any, t: Floats) -> Target:
        return cast(Target, problem.view(self.measure, self.point(t)) if self.measure else problem)

    def exists(self, problem: Any, t: Floats) -> bool:
        return self.measure is None or bool(problem.exists(self.measure, self.point(t)))

    def rise(self, problem: Any, t: Floats) -> float:
        """How far the level has moved. Margins take that in, so that one level serves them all."""
        if self.measure is None:
            return 0.0
        return float(
            problem.level(self.measure, self.point(t)) - problem.level(self.measure, self.base)
        )

    def rows(self, problem: Any, t: Floats, z: Floats) -> Floats:
        """What the emulator sees: the normals, the offsets, and the inputs."""
        x = self.target(problem, t).inputs.from_normal(z)
        return np.hstack([z, np.tile(t, (len(z), 1)), x])


@dataclass(frozen=True)
class Data(Rows):
    """Calls. A `score` has any failure settled as the model says, or is NaN.

    The direction of a `wide` one was drawn with no regard to the event.
    """

    rows: Floats
    margins: Floats
    scores: Floats
    wide: Array


def evaluate(
    subject: Subject, t: Floats, z: Floats, purpose: Purpose, problem: Any, context: Context
) -> Data:
    target, rows = subject.target(problem, t), subject.rows(problem, t, z)
    x, raising = target.inputs.from_normal(z), target.model.on_error == "raise"
    with np.errstate(all=None if purpose == Purpose.AUDIT else "ignore"):
        margins = target.margins(x, context, raising and purpose == Purpose.AUDIT)
    scores = target.combined(margins).copy()
    if (counted := ~np.isnan(scores) | (purpose != Purpose.WIDE and not raising)).any():
        scores[counted] = target.settled(x[counted], margins[counted], context)
    rise = subject.rise(problem, t)
    return Data(rows, margins - rise, scores - rise, np.full(len(z), purpose == Purpose.WIDE))


def unsuited(target: Target) -> str | None:
    """Why no surrogate can serve a model, if none can."""
    model, inputs = target.model, target.inputs
    discrete = np.flatnonzero(inputs.discrete)
    if model.noisy:
        return "the score is noisy"
    if len(discrete):
        return f"the input {inputs.names[discrete[0]]} is discrete"
    if inputs.is_constant:
        return "no input is random"
    if model.dimension > tuning.WIDEST_SURROGATE:
        return f"the model has more than {tuning.WIDEST_SURROGATE} inputs"
    return None
