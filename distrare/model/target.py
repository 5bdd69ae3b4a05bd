"""A model as the methods see it: higher scores are always the ones sought."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distrare.arrays import Array, Floats
from distrare.compiled import pinned_normals
from distrare.errors import InputError, ScoreError
from distrare.inputs.columns import Inputs
from distrare.inputs.parts import Parts
from distrare.model.calls import SCORE, Labels, Recorded
from distrare.model.context import Context, Usage, Witness
from distrare.model.model import Model
from distrare.model.outputs import Limit
from distrare.model.protocols import Bound
from distrare.model.scoring import Caller

PROBE_CALLS = 3
_STRIDE = 256


@dataclass(frozen=True)
class Target:
    """The score is negated unless `above`. When `optimising`, any failure is the worst score.

    With `limits`, the score is the largest of their margins, or the least if `every` one counts.
    """

    model: Model
    above: bool = True
    optimising: bool = False
    reversed_event: bool = False  # the user's event is the other tail, and failures go by theirs
    black_box: bool = False  # ignore any move but the one in standard normal space
    witnessed: bool = True  # whether `score` reports its highest sample; a measure names its own
    limits: tuple[Limit, ...] = ()
    every: bool = False
    labels: Labels = ()  # what the record of a call says of its system

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            is_path = isinstance(self.model, str | os.PathLike)
            hint = " read(path) gives the model of an instance file." * is_path
            raise InputError(f"Expected a Model(inputs, score), not {self.model!r:.80}.{hint}")

    @property
    def inputs(self) -> Inputs:
        return self.model._inputs

    @property
    def parts(self) -> Parts:
        return self.inputs.parts

    @property
    def sign(self) -> float:
        return 1.0 if self.above else -1.0

    @property
    def tail(self) -> str:
        return "upper" if self.above else "lower"

    @property
    def cheap(self) -> bool:
        return self.model._cheap

    @property
    def batch(self) -> int:
        """Independent samples in a block: for a slow score, about the work of one chain."""
        return self.model.block_size if self.model.vectorized else max(self.model.block_size, 8)

    @property
    def call_size(self) -> int:
        """The most samples in one call of the score."""
        return self.model.block_size if self.model.vectorized else 1

    @property
    def failures_count(self) -> bool:
        """Whether a failed call is in the tail that the methods see."""
        return (self.model.on_error == "event") != self.reversed_event

    @property
    def stride(self) -> int:
        """The samples of a long block that are drawn and scored together."""
        return self.batch if self.model.vectorized else max(self.batch, _STRIDE)

    def bound(self, level: float) -> Bound:
        """The set above an oriented level, in the user's terms."""
        return Bound(self.sign * level, self.above)

    def suits(self, move: object) -> bool:
        """Whether a model's move or search serves this tail."""
        return self.tail in getattr(move, "tails", (self.tail,))

    def draw(self, count: int, context: Context) -> Array:
        """Independent samples of the inputs."""
        return self.inputs.draw(count, context.rng)

    def scaled(self, scales: list[float]) -> "Target":
        pairs = zip(self.limits, scales, strict=True)
        return replace(self, limits=tuple(replace(limit, scale=scale) for limit, scale in pairs))

    def alone(self, k: int) -> "Target":
        """With only one of its outputs."""
        return replace(self, limits=self.limits[k : k + 1], every=False, witnessed=False)

    def oriented(self, outputs: Floats) -> Floats:
        """From a column for each output, one for each margin."""
        if not self.limits:
            return self.sign * outputs
        margins = [limit.margin(own) for limit, own in zip(self.limits, outputs.T, strict=True)]
        return self.sign * np.column_stack(margins)

    def caller(self, context: Context, strict: bool) -> Caller:
        return Caller(self.model, context, strict, self.limits, self.labels)

    def margins(self, x: Array, context: Context, strict: bool) -> Floats:
        """The parts of the score, counted. Unless `strict`, a failed call gives NaN."""
        outputs = self.caller(context, strict)(x)
        context.usage.evaluations += len(x)
        return self.oriented(outputs)

    @property
    def outputs(self) -> list[str]:
        """The one that each margin is of."""
        return [limit.output for limit in self.limits] or [SCORE]

    @property
    def slack(self) -> Floats:
        """The model's tolerance for each of those."""
        return self.caller(Context(np.random.default_rng(0)), False).slack

    def in_detail(self, x: Array, context: Context, strict: bool) -> tuple[Floats, list[Recorded]]:
        """The margins, and all that the score returned for each sample."""
        outputs = replace(self.caller(context, strict), record=True)(x)
        context.usage.evaluations += len(x)
        calls = context.usage.calls[-len(x) :]
        if self.cheap:
            del context.usage.calls[-len(x) :]
        return self.oriented(outputs), [call.outputs for call in calls]

    def gradients(self, x: Array, context: Context) -> Recorded:
        """A row for each sample, if the model has a function for them."""
        caller = Caller(self.model, context, False, self.limits)
        return caller.gradients(x) if callable(self.model._gradient) else {}

    def approximations(self, x: Array, context: Context, strict: bool = False) -> Floats:
        """The same by the coarse model, which are counted apart."""
        assert self.model._coarse is not None
        own = replace(context, usage=Usage(), mute=None)
        try:
            with np.errstate(all="ignore"):
                outputs = Caller(self.model._coarse, own, strict, self.limits, record=False)(x)
        except (InputError, ScoreError) as error:
            raise InputError(f"approximate does not work as the score does. {error}") from None
        context.usage.approximations += len(x)
        return self.oriented(outputs)

    def combined(self, margins: Floats) -> Floats:
        if margins.shape[1] == 1:
            return margins[:, 0]
        return np.asarray(margins.min(axis=1) if self.every else margins.max(axis=1))

    def score(self, x: Array, context: Context) -> Floats:
        """Oriented scores of the rows of `x`, with failures settled and all of it counted."""
        return self.settled(x, self.margins(x, context, self.model.on_error == "raise"), context)

    def settled(self, x: Array, margins: Floats, context: Context) -> Floats:
        """The scores, with failures counted as the model says."""
        scores, usage = self.combined(margins), Usage()
        if self.model.on_error != "raise":
            failed = np.isnan(scores)
            usage.failures = int(failed.sum())
            scores[failed] = -np.inf
        usage.see(self.witness(x, scores) if self.witnessed else None)
        if usage.failures and self.failures_count and not self.optimising:
            scores[failed] = np.inf
        context.usage.add(usage)
        return scores

    def wide_score(self, x: Array, context: Context) -> Floats:
        """The same for samples far wider than the inputs' law, on which a score may well fail.

        Under ``on_error="raise"`` such a failure gives NaN, which lies outside the event, as long
        as the score still works on a usual sample.
        """
        scores = self.lenient_score(x, context)
        if np.isnan(scores[-1:]).any():  # or a later sample has shown that it works
            self.score(self.draw(1, context), context)
        return scores

    def mixed_score(self, x: Array, wide: Array, context: Context) -> Floats:
        """Where only some rows are `wide`. The others come last, to show that the score works."""
        if wide.all():
            return self.wide_score(x, context)
        scores = np.empty(len(x))
        if wide.any():
            scores[wide] = self.lenient_score(x[wide], context)
        scores[~wide] = self.score(x[~wide], context)
        return scores

    def lenient_score(self, x: Array, context: Context) -> Floats:
        """Under ``on_error="raise"`` a failure gives NaN."""
        with np.errstate(all="ignore"):
            if self.model.on_error != "raise":
                return self.score(x, context)
            return self.combined(self.margins(x, context, strict=False))

    def measured(
        self, x: Array, wide: Array, context: Context, scores: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The scores, unless they are known; and the values whose integrals a functional wants.

        The first value is 1, whose integral is the event's probability.
        """
        scores = self.mixed_score(x, wide, context) if scores is None else scores
        return scores, np.ones((len(x), 1))

    def witness(self, x: Array, scores: Floats) -> Witness | None:
        """The row with the highest score, if scoring it again should give the same."""
        if len(x) and not self.model.noisy and np.isfinite(scores[best := scores.argmax()]):
            scales = [limit.scale for limit in self.limits]
            return Witness(x[best].copy(), float(scores[best]), scales=scales or None)
        return None

    def identity(self) -> dict[str, Any]:
        """What must not change between a run and its continuation."""
        model, levels = self.model, [each.levels and each.levels.digest for each in self.limits]
        return (
            {
                "inputs": model.dimension,
                "tail": self.tail,
                "vectorized": model.vectorized,
                "noisy": model.noisy,
                "on_error": model.on_error,
                "block_size": model.block_size,
                "own move": model.move is not None,
                "own family": model.family is not None,
            }
            | model._stamp
            | ({"outputs": [limit.output for limit in self.limits]} if self.limits else {})
            | ({"levels": levels} if any(levels) else {})
            | ({"approximate": True} if model._coarse else {})
        )

    def probe(self, context: Context) -> Floats:
        """Three samples and their scores: the model's fingerprint, and a quick first check."""
        x = self.inputs.pinned(PROBE_CALLS, context.rng)
        # Wide draws show a changed tail or a rarely taken value; they are mapped, not scored.
        wide = self.inputs.from_normal(2 * pinned_normals(context.rng, 8, self.model.dimension))
        margins = self.margins(x, context, self.model.on_error == "raise")
        others = margins[:, 1:].flatten()
        if self.model._coarse:  # an audit that went on with another one would be biased
            rough = self.approximations(x, context)
            if np.isnan(rough).all() and (context.mute is not None or not np.isnan(margins).all()):
                self.approximations(x, context, strict=True)
            others = np.append(others, rough)
        return np.concatenate(
            [self.settled(x, margins, context), others, x.mean(axis=0), wide.mean(axis=0)]
        )

    def rescore(self, name: str | None, witness: Witness, context: Context) -> float:
        scaled = self.scaled(witness.scales) if witness.scales else self
        return float(scaled.score(witness.x[None], context)[0])


class Failures(Target):
    """The score is 1 where the model's fails, and 0 elsewhere."""

    @classmethod
    def of(cls, target: Target) -> "Failures":
        return cls(target.model, black_box=True, limits=target.limits, labels=target.labels)

    def settled(self, x: Array, margins: Floats, context: Context) -> Floats:
        failed = np.isnan(margins).any(axis=1)
        context.usage.failures += int(failed.sum())
        return failed.astype(float)


def of_paths(above: bool) -> Target:
    """An empty one. A result is built from a target, and paths have none."""
    return Target(Model({"score": 0.0}, dict, noisy=True), above)
