"""Telling whether a model is the one that a stored run was made with."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from distrare.arrays import Floats
from distrare.errors import RunError
from distrare.methods.protocol import Block, Problem
from distrare.model.context import Context, Usage, Witness

_UNLIKELY = 0.01
_CONVINCING = 20  # evaluations


def _probe(problem: Problem, context: Context) -> Floats:
    values = np.asarray(problem.probe(context), dtype=float)
    # A simulator that fails now and then is still the same model.
    return np.where(np.isinf(values), np.nan, values) if context.usage.failures else values


PROBE = Block((2,), _probe)


@dataclass(frozen=True)
class Stored:
    """What a run knows of its model: the probe's values, and all its evaluations so far."""

    fingerprint: Floats
    usage: Usage

    def blocks(self) -> list[Block]:
        """Work whose summaries are a fingerprint, and then the scores for `has_score`."""
        witnesses = enumerate(self.usage.witnesses.items())
        return [PROBE, *(Block((3, i), partial(_rescore, *named)) for i, named in witnesses)]

    def has_score(self, scores: list[float], now: Usage) -> bool:
        """NaN is a failed evaluation, which matches any score."""
        if self.usage.failures == self.usage.evaluations >= _CONVINCING and not now.failures:
            return False
        # A witness was scored among others and is now alone, which may round differently.
        slack = 1e-12 * np.abs(self.fingerprint[np.isfinite(self.fingerprint)]).max(initial=0.0)
        return all(
            math.isnan(score) or math.isclose(witness.score, score, rel_tol=1e-6, abs_tol=slack)
            for witness, score in zip(self.usage.witnesses.values(), scores, strict=True)
        )

    def check_working(self, now: Usage) -> None:
        """A score that has broken down would spoil the run for good, with ``on_error`` set."""
        share = self.usage.failures / max(self.usage.evaluations, 1)
        anew = max(now.failures - int(np.isnan(self.fingerprint).sum()), 0)
        if now.failures == now.evaluations and share**anew < _UNLIKELY:
            raise RunError(
                f"The score failed on all {now.failures} samples that check a stored run, in which "
                f"{share:.0%} had failed. Nothing was changed. Mend the score and repeat the call."
            )


def agree(stored: Floats, found: Floats) -> bool:
    """Whether two fingerprints are of the same model."""
    if stored.shape != found.shape:
        return False
    close = np.isclose(stored, found, rtol=1e-9, atol=0)
    return bool((close | np.isnan(stored) | np.isnan(found)).all())


def _rescore(name: str | None, witness: Witness, problem: Problem, context: Context) -> float:
    score = problem.rescore(name, witness, context)
    return math.nan if context.usage.failures else score
