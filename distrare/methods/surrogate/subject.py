"""What a surrogate stands in for, and whether it can."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

import numpy as np

from distrare import tuning
from distrare.arrays import Array, Floats, Point
from distrare.model.context import Context
from distrare.model.target import Target


@dataclass(frozen=True)
class Subject:
    """A target's score; or a system's `measure`, at offsets `t` from `base` in these `units`.

    The `whole` of a mean's target also has the output that is averaged. A `part` is one output.
    """

    measure: str | None = None
    base: Point = field(default_factory=dict)
    units: Point = field(default_factory=dict)
    whole: bool = False
    part: int | None = None

    @property
    def origin(self) -> Floats:
        return np.zeros(len(self.units))

    def point(self, t: Floats) -> Point:
        pairs = zip(self.units.items(), t.tolist(), strict=True)
        return self.base | {name: self.base[name] + unit * own for (name, unit), own in pairs}

    def offsets(self, at: Point) -> Floats:
        return np.array([(at[name] - self.base[name]) / unit for name, unit in self.units.items()])

    def target(self, problem: Any, t: Floats) -> Target:
        if self.measure:
            return cast(Target, problem.view(self.measure, self.point(t)))
        if self.part is not None:
            return cast(Target, problem.alone(self.part))
        return cast(Target, problem.with_output if self.whole else problem)

    def exists(self, problem: Any, t: Floats) -> bool:
        return self.measure is None or bool(problem.exists(self.measure, self.point(t)))

    def rise(self, problem: Any, t: Floats) -> float:
        """How far the level has moved. Margins take that in, so that one level serves them all."""
        if self.measure is None:
            return 0.0
        return float(
            problem.level(self.measure, self.point(t)) - problem.level(self.measure, self.base)
        )

    def rows(self, problem: Any, t: Floats, z: Floats, context: Context | None) -> Floats:
        """What an emulator gets: the normals, the offsets, any coarse margins, and the inputs.

        With no context, the coarse model is not called.
        """
        target = self.target(problem, t)
        x, coarse = target.inputs.from_normal(z), target.model._coarse
        rough = np.zeros((len(z), (len(target.limits) or 1) * bool(coarse)))
        if coarse and context and len(z):
            task = partial(self._approximations, t)
            size = coarse.block_size if coarse.vectorized else tuning.COARSE_BLOCK
            if context.delegate:
                tasks = (partial(task, x[i : i + size]) for i in range(0, len(x), size))
                rough = np.concatenate([*context.delegate(tasks)])
            else:
                rough = task(x, problem, context)
        return np.hstack([z, np.tile(t, (len(z), 1)), rough, x])

    def _approximations(self, t: Floats, x: Array, problem: Any, context: Context) -> Floats:
        return self.target(problem, t).approximations(x, context) - self.rise(problem, t)


def unsuited(target: Target) -> str | None:
    """Why no surrogate can serve a model, if none can."""
    return "no input is random" if target.inputs.is_constant else None


def has_thin_value(target: Target) -> bool:
    """Whether a discrete input has a rare value between two others. No wide call would meet it."""
    parts, size = target.parts, target.model.dimension
    columns, (low, high) = np.append(np.arange(size), parts.columns), parts.spans.T
    few = np.bincount(parts.columns, minlength=size) < tuning.MOST_CATEGORIES
    return bool(((high - low < tuning.THIN_VALUE) & few[columns]).any())


def is_large(target: Target) -> bool:
    """Whether a process should see only a few directions."""
    return target.model.dimension > tuning.FULLY_SEEN
