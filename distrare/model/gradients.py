"""The user's gradient: from the shape of the inputs to their columns, and on to the normals."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distrare.arrays import Array, Floats
from distrare.errors import InputError
from distrare.inputs.columns import Inputs
from distrare.model.calls import SCORE

_STEP = 1e-4  # deviations
_NUMBERS = 2**20  # in the rows that are mapped at once


def key_of_gradient(output: str) -> str:
    return "gradient" if output == SCORE else f"gradient.{output}"


def parted(returned: Any) -> tuple[Any, Any]:
    """The value and the gradient, of a score that returns both."""
    if isinstance(returned, float) and not math.isfinite(returned):  # it failed, or diverged
        return returned, None
    if not (isinstance(returned, tuple) and len(returned) == 2):
        raise InputError(
            f"With gradient=True the score must return (value, gradient), not {returned!r:.80}."
        )
    return returned


def by_columns(
    given: Any, outputs: Sequence[str], inputs: Inputs, x: Array, vectorized: bool
) -> dict[str, Floats]:
    """For each output that has one, a row of derivatives for each row of `x`."""
    if given is None:  # a call that failed may have none
        return {}
    if not outputs:
        given = {SCORE: given}
    elif not (isinstance(given, Mapping) and given.keys() & {*outputs}):
        raise InputError(
            "The gradient of several outputs must be a dict with a gradient for each, such as "
            f"{{{outputs[0]!r}: ...}}, not {given!r:.80}."
        )
    lead = (len(x),) * vectorized
    return {
        key_of_gradient(name): inputs.pulled_back(x, _flat(given[name], inputs, lead))
        for name in outputs or [SCORE]
        if given.get(name) is not None
    }


def by_normals(gradients: Floats, inputs: Inputs, z: Floats) -> Floats:
    """From rows of derivatives by the columns at one point, those by its normals."""
    alone = inputs.is_marginal & (not inputs.coupled)
    steps = _STEP * ~inputs.discrete

    def slopes(moved: Array) -> Floats:
        rises = inputs.from_normal(z + steps * moved) - inputs.from_normal(z - steps * moved)
        return np.asarray(rises * ~inputs.discrete / (2 * _STEP))

    found, others = gradients * slopes(alone[None]), np.flatnonzero(~alone)
    for own in np.array_split(others, len(others) * len(z) // _NUMBERS + 1):
        if len(own):
            found[:, own] = gradients @ slopes(own[:, None] == np.arange(len(z))).T
    return found


def _flat(given: Any, inputs: Inputs, lead: tuple[int, ...]) -> Floats:
    """An input that a dict leaves out has the derivative 0."""
    shapes = {argument.name: argument.shape for argument in inputs.arguments}
    if not (shapes and isinstance(given, Mapping)):
        return _shaped(given, "The gradient", lead, (inputs.width,))
    for name in (name for name in given if name not in shapes):
        raise InputError(f"The gradient has an entry {name!r:.80}, which is no input.")
    return np.hstack(
        [
            _shaped(given.get(name, np.zeros(lead + own)), f"The gradient in {name!r}", lead, own)
            for name, own in shapes.items()
        ]
    )


def _shaped(given: Any, what: str, lead: tuple[int, ...], shape: tuple[int, ...]) -> Floats:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be real numbers, not {given!r:.80}.") from None
    if values.shape == () and np.isnan(values):
        values = np.full(lead + shape, np.nan)
    if values.squeeze().shape != tuple(size for size in lead + shape if size != 1):
        raise InputError(
            f"{what} must have the shape {lead + shape}, as the inputs do, not {values.shape}."
        )
    return values.reshape(*lead or (1,), -1)
