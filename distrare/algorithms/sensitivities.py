"""A probability's derivatives in its inputs' parameters, from the samples of its event."""

import math

import numpy as np
import pyarrow as pa

from distrare.arrays import Array
from distrare.inputs.columns import Inputs
from distrare.inputs.score_functions import score_functions


def sensitivities(
    inputs: Inputs, samples: Array, log_probability: float, error: float
) -> pa.Table | None:
    """A row for each parameter, in the inputs' order. `error` is the probability's relative one.

    The samples were picked among weighted draws, whose noise is like that of the probability. So a
    mean over them has both its own variance and that one.
    """
    counts = np.unique(samples @ np.sqrt(np.arange(2, samples.shape[1] + 2)), return_counts=True)[1]
    # Discrete inputs repeat their states, and such a row is no copy.
    chance = 1 / len(samples) if inputs.integer else float(counts @ counts) / len(samples) ** 2
    size, parts = math.exp(log_probability), []
    for parameter, columns, values, scores in score_functions(inputs, samples):
        mean, variance = scores.mean(axis=0), scores.var(axis=0)
        if parameter == "p":  # one more sample might have had the rarer value
            variance = variance + chance / np.maximum(values * (1 - values), 1e-150) ** 2
        part = {
            "column": columns,
            "input": [inputs.names[j] for j in columns],
            "parameter": [parameter] * len(columns),
            "derivative": size * mean,
            "error": size * np.sqrt((chance + error**2) * variance + (error * mean) ** 2),
            "elasticity": mean * values,
        }
        parts.append(pa.table(part))
    return pa.concat_tables(parts).sort_by("column").drop_columns("column") if parts else None
