"""The compiled recursion that the single queue and the base-stock inventory share."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from distrare.arrays import Array, Floats
from distrare.compiled import kernel
from distrare.errors import InputError
from distrare.inputs import bins
from distrare.inputs.laws import marginals_of
from distrare.model.paths import Switch
from distrare.model.process import Process


class Lindley(Process):
    """``max(state + work - drain, 0)``. The score is that, or the peak before the drain, less
    `offset`."""

    def __init__(self, inputs: dict[str, Any], peak: bool, offset: float, max_steps: int) -> None:
        super().__init__(inputs, _recursion, max_steps=max_steps)
        self._peak, self._offset = peak, offset
        self._is_solved_at_once = True

    @cached_property
    def _suits_a_tilt(self) -> bool:  # type: ignore[override]
        return bins.has_light_tail(self._inputs)

    def _solved_tilt(self, level: float, sign: float) -> tuple[Floats, float] | None:
        """Siegmund's, under which a cycle's likelihood ratio follows from where it is."""
        found = sign > 0 and self._suits_a_tilt and bins.conjugate(self._inputs, np.array([1, -1]))
        return (found[0], -found[1] * max(level + self._offset, 0.0)) if found else None

    def _first_score(self) -> float:
        return math.nan if self._peak else -self._offset

    def _stepped(self, state: Array, x: Array) -> tuple[Array, ...]:
        state, scores, durations, _, ended = self._advance(state.copy(), x[:, None], Switch())
        return state, scores[:, 0], ended, durations[:, 0]

    def _visited(self, draws: Array) -> Array:
        return np.asarray(np.maximum(np.cumsum(draws[:, 0] - draws[:, 1]), 0))

    def _advance(self, state: Array, x: Array, switch: Switch) -> tuple[Array, ...]:
        scores, used, ended = np.zeros(x.shape[:2]), np.zeros(len(x), int), np.zeros(len(x), bool)
        rule = (self._peak, self._offset, float(switch.sign), float(switch.level))
        self._functions["step"](state, x.astype(float, copy=False), *rule, scores, used, ended)
        return state, scores, np.ones_like(scores), used, ended


def mean_of(name: str, source: Any) -> float:
    """The mean of one distribution or constant."""
    marginals, _ = marginals_of(source, name)
    if len(marginals) != 1:
        raise InputError(f"{name} must be one distribution or number, not {len(marginals)}.")
    return float(np.ravel(source.mean())[0]) if marginals[0].law else marginals[0].loc


@kernel
def _recursion(
    state: Floats,
    x: Floats,
    peak: bool,
    offset: float,
    sign: float,
    level: float,
    scores: Floats,
    used: Array,
    ended: Array,
) -> None:
    for i in range(len(x)):
        for t in range(x.shape[1]):
            top = state[i] + x[i, t, 0]
            state[i] = max(top - x[i, t, 1], 0.0)
            scores[i, t] = (top if peak else state[i]) - offset
            used[i], ended[i] = t + 1, state[i] == 0
            if ended[i] or sign * scores[i, t] >= level:
                break
