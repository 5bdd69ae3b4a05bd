"""What a result says of the paths to an event."""

import math
from typing import Any

import numpy as np
import pyarrow as pa

from distrare.arrays import Floats


def paths_table(traces: list[Floats]) -> pa.Table:
    """From rows of the time, the score, and the numbers of the state."""
    widths = {rows.shape[1] for rows in traces}
    width = widths.pop() if len(widths) == 1 else 2
    states = ["state"] if width == 3 else [f"state[{j}]" for j in range(width - 2)]
    numbers = np.repeat(np.arange(len(traces)), [len(rows) for rows in traces])
    columns = np.concatenate([rows[:, :width] for rows in traces]).T
    return pa.table([numbers, *columns], names=["path", "time", "score", *states])


def mean_time(log_ratio: float, error: float, first_stay: float) -> dict[str, Any]:
    """A result's fields, from a cycle's mean time short of the event over its chance of it."""
    ratio = math.exp(log_ratio) if log_ratio < 709 else math.inf
    share = 1 / (1 + first_stay / ratio) if ratio else 0.0
    error = float(error * share) if share else 0.0
    return {"mean_time": ratio + first_stay, "_mean_time_error": error}
