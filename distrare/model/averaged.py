"""What `expect` averages, and the event whose samples show where its mean comes from."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from scipy import special

from distrare.arrays import Array, Floats
from distrare.compiled import pinned_normals
from distrare.errors import InputError, ScoreError
from distrare.inputs.parts import Parts
from distrare.model.context import Context
from distrare.model.function import Function
from distrare.model.model import standard_normals
from distrare.model.outputs import Limit
from distrare.model.scoring import Caller, shown
from distrare.model.target import PROBE_CALLS, Target

_WIDE_PROBES = (4, 64)  # for a slow score and a cheap one
_LARGEST_EXCESS = 1e100  # in the place of an infinite score
NOTHING = -800.0  # the logarithm that stands for a size of 0


@dataclass(frozen=True, kw_only=True)
class Averaged(Target):
    """The function `of`, another `output`, or the score; within the event, if there is a level."""

    of: Callable[..., Any] | None = None
    output: str | None = None
    level: float | None = None

    @classmethod
    def over(cls, target: Target, **own: Any) -> Self:
        return cls(**_as_target(target), **own)

    @property
    def target(self) -> Target:
        return Target(**_as_target(self))

    @property
    def with_output(self) -> Target:
        """The last of its margins is what is averaged, times the sign; unless that is `of`."""
        more = (Limit(self.output, 1.0, 0.0),) if self.output else ()
        return replace(self.target, limits=self.limits + more)

    @property
    def floor(self) -> float:
        return -math.inf if self.level is None else self.level

    def caller(self, context: Context, strict: bool) -> Caller:
        others = (Limit(self.output, 1.0, 0.0),) if self.output else ()
        return replace(super().caller(context, strict), others=others)

    def identity(self) -> dict[str, Any]:
        return self.with_output.identity() | {"of": self.of is not None}

    def probe(self, context: Context) -> Floats:
        if self.output:  # it may be NaN outside the event, so it only has to be there
            x = self.inputs.pinned(1, np.random.default_rng(0))
            output = self.with_output.margins(x, context, strict=False)[:, -1]
            return np.concatenate([super().probe(context), output])
        try:
            own = super().probe(context)
        except InputError:
            if not (self.of and self.level is None):
                raise
            own = np.empty(0)  # this mean never uses the score, whatever that returns
        if not self.of or context.mute is not None:
            return own
        function = Function(self.of, self.model, context)
        usual = function(self.inputs.pinned(PROBE_CALLS, context.rng), self.level is None)[0]
        # A function that is 0 at every usual sample is known by wide ones.
        z = pinned_normals(context.rng, _WIDE_PROBES[self.cheap], self.model.dimension)
        wide = function(self.inputs.from_normal(np.clip(6 * z, -9, 9)))[0]
        return np.concatenate([own, usual.ravel(), wide.sum(axis=1)])

    def names(self, context: Context) -> list[str] | None:
        """Of the columns; None if there is a single number for each sample."""
        return Function(self.of, self.model, context)(self.draw(1, context))[1] if self.of else None

    def at(self, z: Floats, context: Context, trusted: Array | bool) -> tuple[Floats, Floats]:
        """The oriented scores, and a row of values for each sample: 0 outside the event.

        A failure is an error where the sample is `trusted`, and otherwise gives NaN.
        """
        wide = ~np.broadcast_to(trusted, len(z))
        return self._values(self.inputs.from_normal(z), wide, context)

    def measured(
        self, x: Array, wide: Array, context: Context, scores: Floats | None = None
    ) -> tuple[Floats, Floats]:
        scores, values = self._values(x, wide, context, scores)
        finite = np.isfinite(values).all(axis=1)
        return np.where(finite, scores, np.nan), np.column_stack([np.ones(len(x)), values])

    def _values(
        self, x: Array, wide: Array, context: Context, scores: Floats | None = None
    ) -> tuple[Floats, Floats]:
        if self.output:
            with np.errstate(all="ignore"):
                margins = self.with_output.margins(x, context, strict=False)
            scores, own = self.combined(margins[:, :-1]), margins[:, -1]
        elif self.of and self.level is None:
            context.usage.evaluations += len(x)
            scores = own = np.zeros(len(x))
        else:
            scores = own = self.mixed_score(x, wide, context) if scores is None else scores
        inside = scores >= self.floor
        values = self.sign * own[inside, None]
        if self.of and inside.any():
            values = Function(self.of, self.model, context)(x[inside])[0]
            context.usage.faults += int(np.isnan(values).any(axis=1).sum())
        whole = np.where(np.isnan(scores)[:, None], np.nan, np.zeros(values.shape[1]))
        whole[inside] = values
        if (bad := ~wide & ~np.isfinite(whole).all(axis=1)).any():
            self._refuse(x[bad][:1], context)
        return scores, whole

    def _refuse(self, x: Array, context: Context) -> None:
        """A second call shows a failure's traceback."""
        if self.of:
            Function(self.of, self.model, context)(x, strict=True)
        elif self.output:
            self.with_output.margins(x, context, strict=True)
        raise ScoreError(
            f"{'of' if self.of else 'The score'} gave no finite number for the sample "
            f"{shown(self.model, x[0])}, so there is no mean."
        )


def _as_target(target: Target) -> dict[str, Any]:
    return {field.name: getattr(target, field.name) for field in fields(Target)}


@dataclass(frozen=True, kw_only=True)
class Excess(Averaged):
    """How far the oriented score is beyond an `edge`. No failure ends a run."""

    edge: float

    def _values(
        self, x: Array, wide: Array, context: Context, scores: Floats | None = None
    ) -> tuple[Floats, Floats]:
        excess = self.lenient_score(x, context) - self.edge
        return np.zeros(len(x)), np.where(excess == np.inf, _LARGEST_EXCESS, excess.clip(0))[
            :, None
        ]


@dataclass(frozen=True, kw_only=True)
class Varied(Averaged):
    """The score; and its change on the way to a system `beside` it, times a `gain`.

    A jump that hardly shows in a mean may be much of its derivative.
    """

    beside: Target
    gain: float = 1.0

    def at(self, z: Floats, context: Context, trusted: Array | bool) -> tuple[Floats, Floats]:
        seed, sides = context.seed(), (self.target, self.beside)
        (scores, own), (_, other) = (
            Averaged.over(side).at(z, replace(context, rng=np.random.default_rng(seed)), False)
            for side in sides
        )
        with np.errstate(all="ignore"):
            return scores, np.hstack([own, self.gain * (other - own)])


@dataclass(frozen=True, kw_only=True)
class Sizes(Target):
    """Over one more normal than the model has, which gives a uniform U.

    Its score is ``log(size / U)``, where within any event the size is at least `least`. A sample
    passes the level `height` with the chance ``min(size / exp(height), 1)``. So above all sizes the
    inputs follow their law weighted by the size, which is the best proposal for the mean.
    """

    averaged: Averaged
    least: float = 0.0
    height: float = 0.0
    witnessed: bool = False

    @classmethod
    def of(cls, averaged: Averaged, least: float = 0.0, height: float = 0.0) -> "Sizes":
        own = averaged.model
        model = standard_normals(own.dimension + 1, own.vectorized, own.block_size, own.noisy)
        return cls(model, averaged=averaged, least=least, height=height)

    @property
    def parts(self) -> Parts:
        return self.averaged.parts.with_normal()

    def margins(self, x: Array, context: Context, strict: bool) -> Floats:
        """The search goes far beyond where a mean lies, so no failure here ends a run."""
        return self._scored(x, np.ones(len(x), bool), context)[0][:, None]

    def measured(
        self, x: Array, wide: Array, context: Context, scores: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Each value over its chance of passing, so that the integrals are over all inputs."""
        scores, logs, values = self._scored(x, wide, context)
        odds = np.exp(np.clip(self.height - logs, 0, 700))[:, None]
        return scores, odds * np.column_stack([np.ones(len(x)), values])

    def _scored(self, x: Array, wide: Array, context: Context) -> tuple[Floats, Floats, Floats]:
        scores, values = self.averaged.at(x[:, :-1], context, ~wide)
        logs, level = log_sizes(values, self.least), self.averaged.level
        margins = np.where(logs > NOTHING, logs - special.log_ndtr(-x[:, -1]), NOTHING)
        if level is not None:  # outside the event, its own score shows the way
            margins = np.where(scores < level, NOTHING - 1 - np.arcsinh(level - scores), margins)
        return margins, logs, values


def log_sizes(values: Floats, least: float = 0.0) -> Floats:
    with np.errstate(all="ignore"):
        return np.asarray(np.fmax(np.log(np.abs(values).sum(axis=1) + least), NOTHING))
