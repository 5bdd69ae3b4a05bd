"""Whether the inputs' laws reach as far as an answer needs."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from distrare.arrays import Array, Point
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.inputs.columns import Inputs
from distrare.inputs.conditional import Conditional
from distrare.inputs.laws import Law
from distrare.inputs.tables import mapped
from distrare.inputs.tails import guessed_beyond
from distrare.model.model import Model
from distrare.model.systems import Measures

_TRUSTED = 4.0  # deviations; a density that gives out sooner does not add up, and is not used
_DEEPEST = -600.0  # a logarithm, near which any density underflows


def input_checks(
    model: Model, log_tail: float, error: float, samples: Array | None = None
) -> list[Diagnostic]:
    """For a tail with its relative error, and any `samples` from it."""
    inputs, share = model._inputs, min(error, 1)
    found = [diagnostic("nothing-random")] * (inputs.is_constant and not model.noisy)
    clipped = inputs.coupling.clipped if inputs.coupling else 0.0
    if 2 * inputs.dimension * clipped > math.exp(log_tail) * share:
        found.append(diagnostic("clipped-tails", clipped=clipped))
    if samples is not None and len(samples) and share and log_tail > -math.inf:
        found += _guessed_tails(inputs, samples, max(log_tail + math.log(share), _DEEPEST), share)
    return found


def system_checks(
    problem: Measures, name: str, at: Point, value: float, error: float
) -> list[Diagnostic]:
    """For a measure's value and standard error. Only a rare event rests on the far tails."""
    if not (problem.event(name) and 0 <= value < 1):
        return []
    model = problem.model(name, at)
    if not isinstance(model, Model) or model._inputs.is_constant:
        return []
    return input_checks(model, math.log(value or 1e-300), error / (value or 1))


def _guessed_tails(inputs: Inputs, x: Array, log_least: float, share: float) -> list[Diagnostic]:
    """Whether over this share of the samples lie where an input's density has given out."""
    depth = -float(special.ndtri_exp(log_least))
    for law, columns, loc, scale in _laws(inputs, x) if depth > _TRUSTED else ():
        if not law or law.name in ("norm", "bernoulli"):
            continue
        for side in (-1, 1):
            own = side * (x[:, columns] - loc) / scale
            # A slow density is followed only on the side that the event has reached.
            if (own > side * mapped(law, np.array([side * _TRUSTED]))).any(axis=1).mean() <= share:
                continue
            end = guessed_beyond(law, side * depth)
            if end is not None and (beyond := own > side * end).any(axis=1).mean() > share:
                j = beyond.sum(axis=0).argmax()
                value = np.median(np.broadcast_to(loc + scale * end, own.shape)[:, j])
                return [diagnostic("guessed-tail", name=inputs.names[columns[j]], value=value)]
    return []


def _laws(inputs: Inputs, x: Array) -> Iterator[tuple[Law | None, Array, Array, Array]]:
    """Each with its columns, and their locations and scales in these rows."""
    yield from ((law, *own) for law, own in inputs.by_law().items())
    for joint in inputs.joints:
        if isinstance(joint.source, Conditional):
            law, loc, scale = joint.source.standard(inputs.by_name(x))
            yield law, np.array([joint.columns.start]), loc.reshape(-1, 1), scale.reshape(-1, 1)
