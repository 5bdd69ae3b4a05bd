"""A result in the values of its random fields, where its method saw only their terms."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from distrare.arrays import Floats
from distrare.inputs.columns import Inputs
from distrare.results.base import Result
from distrare.results.probability import ProbabilityResult
from distrare.stats.resampling import capacity

_AVERAGED, _AT_ONCE = 200, 20  # samples, for the picture of a field's mean


def in_values(result: Result, inputs: Inputs) -> Result:
    if not (inputs.fields and result.names):
        return result
    result = replace(result, names=[*inputs.value_names])
    if not isinstance(result, ProbabilityResult):
        return result
    samples, rows = result.samples, capacity(inputs.width)
    own: dict[str, Any] = {"samples": inputs.values(_thinned(samples, rows))}
    if result.usual_samples is not None:
        own["usual_samples"] = inputs.values(result.usual_samples[:rows])
    if result.design_point is not None:
        own["design_point"] = inputs.values(result.design_point[None])[0]
    if result.importance is not None:
        shares = _shares(result.importance["share"].to_numpy(), samples, inputs)
        own["importance"] = pa.table({"input": inputs.value_names, "share": shares})
    if len(samples):
        own["_fields"] = _pictures(_thinned(samples, _AVERAGED), inputs)
    return replace(result, **own)


def _thinned(samples: Floats, most: int) -> Floats:
    return samples.take(np.linspace(0, len(samples) - 1, min(most, len(samples))).astype(int), 0)


def _shares(shares: Floats, samples: Floats, inputs: Inputs) -> Floats:
    """A field's share goes to its points, by how far the event moves each."""
    parts, start = [], 0
    for field in inputs.fields:
        columns = field.columns
        terms = np.sqrt(shares[columns]) * np.sign(samples[:, columns].mean(axis=0))
        squares = field.source._shifts(terms[None])[0] ** 2 + 1e-300
        parts += [shares[start : columns.start], shares[columns].sum() * squares / squares.sum()]
        start = columns.stop
    return np.concatenate([*parts, shares[start:]])


def _pictures(samples: Floats, inputs: Inputs) -> dict[str, dict[str, Any]]:
    pictures = {}
    for field in inputs.fields:
        start, terms = inputs.place(field.columns.start), samples[:, field.columns]
        parts = (terms[i : i + _AT_ONCE] for i in range(0, len(terms), _AT_ONCE))
        mean = sum(field.source._values(part).sum(axis=0) for part in parts) / len(terms)
        name = inputs.value_names[start].removesuffix("[0]")
        pictures[name] = {"start": start, "points": field.source._points, "mean": mean}
    return pictures
