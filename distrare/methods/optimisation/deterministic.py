"""The deterministic version of cross-entropy (de Boer et al., algorithm 2.2 with W = 1).

It scores every point once, and then takes exact quantiles and expectations in place of sampled
ones. It shows what the method would do with an infinite population.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from distrare.algorithms.cross_entropy import Enumeration, Multilevel, multilevel
from distrare.arrays import Array, Floats, Integers
from distrare.errors import InputError
from distrare.inputs.columns import Inputs
from distrare.inputs.finite import log_size
from distrare.methods.optimisation.optimiser import Optimiser, Recorded
from distrare.methods.protocol import Engine, slices
from distrare.methods.settings import CrossEntropy
from distrare.model.context import Context
from distrare.model.target import Target

MAX_POINTS = 2**20
_BLOCKS_IN_ROUND = 256


@dataclass
class DeterministicState(Multilevel, Recorded):
    """The parameters are the inputs' marginals. `means` has their means after each iteration."""

    scores: Floats = field(default_factory=lambda: np.empty(0))
    means: list[list[float]] = field(default_factory=list)


class DeterministicOptimiser(Optimiser[DeterministicState]):
    name = "deterministic-cross-entropy"

    def __init__(self, target: Target) -> None:
        super().__init__(target, CrossEntropy())
        size = log_size(target.inputs)
        small = size is not None and size < math.log(MAX_POINTS + 0.5)
        independent = small and all(joint.source._sizes is None for joint in target.inputs.joints)
        if not independent or target.model.noisy:
            raise InputError(
                f"{self.name!r} enumerates at most {MAX_POINTS:,} points of Bits or Choices, with "
                "a score that is not noisy. Use method='cross-entropy' for this model."
            )

    def _settings(self) -> dict[str, Any]:
        return {"method": self.name}

    def _details(self, state: DeterministicState) -> dict[str, Any]:
        return {"means": state.means}

    def start(self) -> DeterministicState:
        values = _values(self.target.inputs)
        return DeterministicState(parameters=[np.full(k, 1 / k) for k in values])

    def iterate(self, state: DeterministicState, engine: Engine) -> bool:
        if state.record.stalled:
            return False
        done, total = len(state.scores), int(_values(self.target.inputs).prod())
        if done == total:
            self._update(state, engine.evaluations)
            return True
        width = self.target.model.block_size
        stop = done + engine.budget.affordable(min(total - done, width * _BLOCKS_IN_ROUND))
        blocks = slices(_scores, range(done, stop), width)
        state.scores = np.concatenate([state.scores, *engine.map(blocks)])
        best = int(state.scores.argmax())
        state.record.offer(_points(self.target.inputs, [best])[0], state.scores[best])
        return True

    def _update(self, state: DeterministicState, evaluations: int) -> None:
        every = partial(Enumeration, state.scores)
        _, level = next(multilevel(state, every, Enumeration.level, Enumeration.refit))
        record, marginals = state.record, state.parameters
        repeated = [row[3] for row in record.history[-5:]] == [level] * 5
        record.stalled = repeated or all(marginal.max() > 1 - 1e-12 for marginal in marginals)
        record.log(0, evaluations, len(state.scores), level)
        offsets = _points(self.target.inputs, [0])[0]
        state.means.append((offsets + [p @ np.arange(len(p)) for p in marginals]).tolist())


def _values(inputs: Inputs) -> Integers:
    values = np.ones(inputs.dimension, np.int64)
    for joint in inputs.joints:
        values[joint.columns] = joint.source._values
    return values


def _points(inputs: Inputs, part: range | list[int]) -> Array:
    """The points with these numbers, the last column counting fastest."""
    values = _values(inputs)
    digits = np.array(part)[:, None] // (values.prod() // values.cumprod()) % values
    constants = inputs.from_normal(np.zeros((1, inputs.dimension)))
    return np.where(values > 1, digits, constants)


def _scores(part: range, target: Target, context: Context) -> Floats:
    return target.score(_points(target.inputs, part), context)
