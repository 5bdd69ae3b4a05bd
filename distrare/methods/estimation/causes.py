"""A result's design point and importances, from its samples."""

from typing import Any

import numpy as np
import pyarrow as pa

from distrare.algorithms.design_point import DOUBT, design_point_and_importance
from distrare.arrays import Array, Floats
from distrare.inputs.columns import Inputs

_BITS = 11  # of bisection, which then errs by 0.002 deviations
_KNOTS = 65  # about a tenth of a deviation apart, where a line errs as little


def causes(inputs: Inputs, samples: Array, log_probability: float) -> dict[str, Any]:
    if not len(samples) or (z := _normals(inputs, samples)) is None:
        return {}
    point, shares = design_point_and_importance(z, log_probability, ~inputs.continuous)
    return {
        "design_point": None if point is None else _in_inputs(inputs, point, z, samples),
        "importance": None
        if shares is None
        else pa.table({"input": inputs.names, "share": shares}),
    }


def _in_inputs(inputs: Inputs, point: Floats, z: Floats, samples: Array) -> Array | None:
    """Discrete inputs round toward their medians. If that leaves the edge, a sample may serve."""
    row, distance = inputs.from_normal(point[None]), np.linalg.norm(point)
    back = inputs.to_normal(row, _BITS) if inputs.discrete.any() else None
    if back is None or np.linalg.norm(back) >= (1 - DOUBT) * distance:
        return np.asarray(row[0])
    radii = np.linalg.norm(z, axis=1)
    return samples[radii.argmin()] if radii.min() <= (1 + DOUBT) * distance else None


def _normals(inputs: Inputs, samples: Array) -> Floats | None:
    """From a table where each input rises with its own normal: bisection takes a dozen passes."""
    if inputs.coupled or inputs.joints or not inputs.continuous.all():
        return inputs.to_normal(samples, _BITS)
    ends = inputs.to_normal(np.array([samples.min(axis=0), samples.max(axis=0)]), _BITS)
    assert ends is not None
    knots = np.linspace(ends[0], ends[1], _KNOTS)
    values = inputs.from_normal(knots)
    if not (np.isfinite(values).all() and (values[1:] > values[:-1]).all()):
        return inputs.to_normal(samples, _BITS)
    return np.array([*map(np.interp, samples.T, values.T, knots.T)]).T
