"""What `expect` averages, and the event whose samples show where its mean comes from."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from scipy import special

from distrare.arrays import Array, Floats
from distrare.compiled import pinned_normals
from distrare.errors import InputError, ScoreError
from distrare.model.calling import Failed, call
from distrare.model.context import Context, Witness
from distrare.model.model import Model
from distrare.model.scoring import arguments, shown
from distrare.model.target import PROBE_CALLS, Target
from distrare.model.time_limit import limited_call
from distrare.model.values import Values, values_of

_WIDE_PROBES = (4, 64)  # for a slow score and a cheap one
NOTHING = -800.0  # the logarithm that stands for a size of 0


@dataclass(frozen=True)
class Averaged:
    """The function `of`, or else the score; within the target's event, if there is a `level`."""

    target: Target
    of: Callable[..., Any] | None
    level: float | None

    @property
    def model(self) -> Model:
        return self.target.model

    @property
    def floor(self) -> float:
        return -math.inf if self.level is None else self.level

    def identity(self) -> dict[str, Any]:
        return self.target.identity() | {"of": self.of is not None}

    def probe(self, context: Context) -> Floats:
        own = self.target.probe(context)
        if not self.of:
            return own
        x = self.target.inputs.pinned(PROBE_CALLS, context.rng)
        usual = self._values(x, context, strict=self.level is None)[0]
        # A function that is 0 at every usual sample is known by wide ones.
        z = pinned_normals(context.rng, _WIDE_PROBES[self.target.cheap], self.model.dimension)
        wide = self.target.inputs.from_normal(np.clip(6 * z, -9, 9))
        return np.concatenate(
            [own, usual.ravel(), self._values(wide, context, False)[0].sum(axis=1)]
        )

    def rescore(self, name: str | None, witness: Witness, context: Context) -> float:
        return self.target.rescore(name, witness, context)

    def names(self, context: Context) -> list[str] | None:
        """Of the columns; None if there is a single number for each sample."""
        x = self.target.draw(1, context)
        return self._values(x, context, strict=False)[1] if self.of else None

    def at(self, z: Floats, context: Context, trusted: Array | bool) -> tuple[Floats, Floats]:
        """The oriented scores, and a row of values for each sample: 0 outside the event.

        A failure is an error where the sample is `trusted`, and otherwise gives NaN.
        """
        x, target = self.target.inputs.from_normal(z), self.target
        scores, trusted = np.zeros(len(z)), np.broadcast_to(trusted, len(z))
        if self.of and self.level is None:
            context.usage.evaluations += len(z)
        else:
            scores = target.mixed_score(x, ~trusted, context)
        inside = scores >= self.floor
        values = target.sign * scores[inside, None]
        if self.of:  # one sample at least, which tells how many columns there are
            values = self._values(x[inside] if inside.any() else x[:1], context, False)[0]
        context.usage.faults += int(np.isnan(values[: inside.sum()]).any(axis=1).sum())
        whole = np.where(np.isnan(scores)[:, None], np.nan, np.zeros(values.shape[1]))
        whole[inside] = values[: inside.sum()]
        if (bad := trusted & ~np.isfinite(whole).all(axis=1)).any():
            if self.of:
                self._values(x[bad][:1], context, strict=True)
            raise ScoreError(
                f"{'of' if self.of else 'The score'} gave no finite number for the sample "
                f"{shown(self.model, x[bad][0])}, so there is no mean."
            )
        return scores, whole

    def _values(self, x: Array, context: Context, strict: bool) -> Values:
        model = self.model
        size = model.block_size if model.vectorized else 1
        parts = [self._tried(x[i : i + size], context, strict) for i in range(0, len(x), size)]
        width = max(values.shape[1] for values, _ in parts)
        for i, (values, _) in enumerate(parts):
            if values.shape[1] != width and not np.isnan(values).all():
                raise InputError(
                    f"of gave {values.shape[1]} columns for the sample "
                    f"{shown(model, x[i * size])}, and {width} for others."
                )
        values = np.vstack(
            [
                np.broadcast_to(own, (len(own), width))
                if own.shape[1] in (1, width)
                else np.full((len(own), width), np.nan)
                for own, _ in parts
            ]
        )
        if strict and (bad := np.isnan(values).any(axis=1)).any():
            raise ScoreError(f"of gave NaN for the sample {shown(model, x[bad][0])}.")
        return values, parts[0][1]

    def _tried(self, x: Array, context: Context, strict: bool) -> Values:
        model = self.model
        try:
            return self._called(x, context, model.retries * (len(x) == 1))
        except Failed as failed:
            if len(x) > 1:  # halving finds the samples at fault
                halves = [self._tried(half, context, strict) for half in np.array_split(x, 2)]
                width = max(values.shape[1] for values, _ in halves)
                return np.vstack([own + np.zeros(width) for own, _ in halves]), halves[0][1]
            if strict:
                where = shown(model, x[0])
                raise ScoreError(
                    f"of {failed.what} for the sample {where}:\n{failed.trace}"
                ) from None
            return np.full((1, 1), np.nan), None

    def _called(self, x: Array, context: Context, retries: int) -> Values:
        """Under the model's own time limit and retries."""
        model = self.model
        assert self.of is not None
        context.poll()
        own = self.of, *arguments(model, x, model.vectorized, context)
        try:
            with np.errstate(all="ignore"):
                limit = model.time_limit
                given = call(*own, "of") if limit is None else limited_call(*own, limit)
        except Failed:
            if not retries:
                raise
        else:
            found = values_of(
                given, len(x) if model.vectorized else None, lambda: shown(model, x[0])
            )
            if not (retries and np.isnan(found[0]).any()):
                return found
        return self._called(x, context, retries - 1)


@dataclass(frozen=True)
class Varied(Averaged):
    """The score; and its change on the way to a system `beside` it, times a `gain`.

    A jump that hardly shows in a mean may be much of its derivative.
    """

    beside: Target
    gain: float = 1.0

    def at(self, z: Floats, context: Context, trusted: Array | bool) -> tuple[Floats, Floats]:
        seed, sides = context.seed(), (self.target, self.beside)
        (scores, own), (_, other) = (
            Averaged(side, None, None).at(
                z, replace(context, rng=np.random.default_rng(seed)), False
            )
            for side in sides
        )
        with np.errstate(all="ignore"):
            return scores, np.hstack([own, self.gain * (other - own)])


@dataclass(frozen=True)
class Sizes(Target):
    """Over one more normal than the model has, which gives a uniform U.

    Its score is ``log(size / U)``. Where that passes a level above all sizes, the inputs follow
    their law weighted by the size, which is the best proposal for the mean.
    """

    averaged: Averaged | None = None

    @classmethod
    def of(cls, averaged: Averaged) -> "Sizes":
        own = averaged.model
        shape = (own.dimension + 1, own.vectorized, own.block_size, own.noisy)
        return cls(_normals(*shape), witnessed=False, averaged=averaged)

    def margins(self, x: Array, context: Context, strict: bool) -> Floats:
        """The search goes far beyond where a mean lies, so no failure here ends a run."""
        assert self.averaged is not None
        scores, values = self.averaged.at(x[:, :-1], context, trusted=False)
        logs, level = log_sizes(values), self.averaged.level
        margins = np.where(logs > NOTHING, logs - special.log_ndtr(-x[:, -1]), NOTHING)
        if level is not None:  # outside the event, its own score shows the way
            short = NOTHING - 1 - np.arcsinh(level - scores)
            margins = np.where(scores < level, short, margins)
        return margins[:, None]


def log_sizes(values: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.asarray(np.fmax(np.log(np.abs(values).sum(axis=1)), NOTHING))


@functools.lru_cache(maxsize=8)
def _normals(dimension: int, vectorized: bool, block_size: int, noisy: bool) -> Model:
    inputs = [scipy.stats.norm()] * dimension
    return Model(inputs, dict, vectorized=vectorized, block_size=block_size, noisy=noisy)
