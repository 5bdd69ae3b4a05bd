"""A model as the methods see it: higher scores are always the ones sought."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from distrare.arrays import Array, Floats
from distrare.compiled import normals
from distrare.errors import InputError
from distrare.inputs.columns import Inputs
from distrare.model.context import Context, Usage, Witness
from distrare.model.model import Model
from distrare.model.protocols import Bound
from distrare.model.scoring import raw_scores


@dataclass(frozen=True)
class Target:
    """The score is negated unless `above`. When `optimising`, any failure is the worst score."""

    model: Model
    above: bool = True
    optimising: bool = False
    reversed_event: bool = False  # the user's event is the other tail, and failures go by theirs
    black_box: bool = False  # ignore any move but the one in standard normal space
    witnessed: bool = True  # whether `score` reports its highest sample; a measure names its own
    of_failures: bool = False  # the score is 1 where the model's fails, and 0 elsewhere

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            is_path = isinstance(self.model, str | os.PathLike)
            hint = " read(path) gives the model of an instance file." * is_path
            raise InputError(f"Expected a Model(inputs, score), not {self.model!r:.80}.{hint}")

    @property
    def inputs(self) -> Inputs:
        return self.model._inputs

    @property
    def sign(self) -> float:
        return 1.0 if self.above else -1.0

    @property
    def tail(self) -> str:
        return "upper" if self.above else "lower"

    @property
    def cheap(self) -> bool:
        """Whether evaluations are plentiful. A small block size says that they are not."""
        return self.model.vectorized and self.model.block_size >= 64

    @property
    def batch(self) -> int:
        """Independent samples in a block: for a slow score, about the work of one chain."""
        return self.model.block_size if self.model.vectorized else max(self.model.block_size, 8)

    @property
    def failures_count(self) -> bool:
        """Whether a failed call is in the tail that the methods see."""
        return (self.model.on_error == "event") != self.reversed_event

    def bound(self, level: float) -> Bound:
        """The set above an oriented level, in the user's terms."""
        return Bound(self.sign * level, self.above)

    def suits(self, move: object) -> bool:
        """Whether a model's move or search serves this tail."""
        return self.tail in getattr(move, "tails", (self.tail,))

    def draw(self, count: int, context: Context) -> Array:
        """Independent samples of the inputs."""
        return self.inputs.draw(count, context.rng)

    def score(self, x: Array, context: Context) -> Floats:
        """Oriented scores of the rows of `x`, with failures settled and all of it counted."""
        scores = raw_scores(self.model, x, context, self.model.on_error == "raise")
        scores *= self.sign
        usage = Usage(len(x))
        if self.model.on_error != "raise":
            failed = np.isnan(scores)
            usage.failures = int(failed.sum())
            scores[failed] = -np.inf
        if self.of_failures:
            context.usage.add(usage)
            return failed.astype(float)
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
        with np.errstate(all="ignore"):
            if self.model.on_error != "raise":
                return self.score(x, context)
            scores = self.sign * raw_scores(self.model, x, context, strict=False)
        context.usage.evaluations += len(x)
        if np.isnan(scores).any():
            self.score(self.draw(1, context), context)
        return scores

    def witness(self, x: Array, scores: Floats) -> Witness | None:
        """The row with the highest score, if scoring it again should give the same."""
        if len(x) and not self.model.noisy and np.isfinite(scores[best := scores.argmax()]):
            return Witness(x[best].copy(), float(scores[best]))
        return None

    def identity(self) -> dict[str, Any]:
        """What must not change between a run and its continuation."""
        model = self.model
        return {
            "inputs": model.dimension,
            "tail": self.tail,
            "vectorized": model.vectorized,
            "noisy": model.noisy,
            "on_error": model.on_error,
            "block_size": model.block_size,
            "own move": model.move is not None,
            "own family": model.family is not None,
        } | model._stamp

    def probe(self, context: Context) -> Floats:
        """Three samples and their scores: a quick first check, and the model's fingerprint."""
        x = self.draw(3, context)
        # Wide draws show a changed tail or a rarely taken value; they are mapped, not scored.
        wide = self.inputs.from_normal(2 * normals(context.rng, 8, self.model.dimension))
        return np.concatenate([self.score(x, context), x.mean(axis=0), wide.mean(axis=0)])

    def rescore(self, name: str | None, witness: Witness, context: Context) -> float:
        return float(self.score(witness.x[None], context)[0])
