"""Sums of independent variables (Botev and Kroese, sections 4.3 and 4.4)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from distrare.arrays import Floats, Integers
from distrare.compiled import exponential, inline, kernel, normal_beyond, seed_from
from distrare.errors import InputError
from distrare.inputs.columns import Inputs
from distrare.model.model import Model
from distrare.model.protocols import Bound

_FAMILIES = ("expon", "weibull_min", "pareto", "norm", "lognorm")
_EXPONENTIAL, _WEIBULL, _PARETO, _NORMAL, _LOGNORMAL = range(len(_FAMILIES))


def independent_sum(terms: Any) -> Model:
    """A sum of light- or heavy-tailed terms, with a compiled Gibbs sweep for its upper tail.

    Parameters
    ----------
    terms : list of distributions, or a distribution with array parameters
        Each is a frozen ``expon``, ``weibull_min``, ``pareto``, ``norm`` or ``lognorm``.
    """
    if isinstance(terms, dict):
        raise InputError("Give the terms of a sum as a list, not a dict.")
    kinds, parameters = [], []
    for j, term in enumerate(Inputs(terms).marginals):
        if term is None or term.law is None or term.law.name not in _FAMILIES:
            raise InputError(
                f"Term {j} is not one of {', '.join(_FAMILIES)}. "
                "Any other sum works as Model(terms, lambda x: x.sum(axis=1))."
            )
        kinds.append(_FAMILIES.index(term.law.name))
        parameters.append((term.loc, term.scale, *(term.law.shapes or (1.0,))))
    return Model(terms, _total, move=_Gibbs(np.array(kinds), np.array(parameters)))


def _total(x: Floats) -> Floats:
    return np.asarray(x.sum(axis=1))


@dataclass(frozen=True)
class _Gibbs:
    kinds: Integers
    parameters: Floats
    tails = ("upper",)

    def __call__(self, x: Floats, bound: Bound, rng: np.random.Generator) -> tuple[Floats, Floats]:
        return x, _sweep(seed_from(rng), x, self.kinds, self.parameters, bound.level)


@kernel
def _sweep(
    state: np.uint64, x: Floats, kinds: Integers, parameters: Floats, level: float
) -> Floats:
    scores, later = np.empty(len(x)), np.zeros(x.shape[1])
    for i in range(len(x)):
        # Subtracting a huge term from the total would lose the others, so add from both ends.
        for j in range(x.shape[1] - 1, 0, -1):
            later[j - 1] = later[j] + x[i, j]
        earlier = 0.0
        for j in range(x.shape[1]):
            loc, scale, shape = parameters[j, 0], parameters[j, 1], parameters[j, 2]
            least = (level - earlier - later[j] - loc) / scale
            state, draw = _beyond(state, kinds[j], shape, least)
            x[i, j] = loc + scale * draw
            earlier += x[i, j]
        scores[i] = earlier
    return scores


@inline
def _beyond(state: np.uint64, kind: int, shape: float, least: float) -> tuple[np.uint64, float]:
    """A standard member of a family, given that it is at least `least`."""
    if kind == _NORMAL:
        state, draw = normal_beyond(state, least)
    elif kind == _LOGNORMAL:
        state, draw = normal_beyond(state, math.log(least) / shape if least > 0 else -math.inf)
        draw = math.exp(shape * draw)
    else:
        state, draw = exponential(state)
        if kind == _EXPONENTIAL:
            draw += max(least, 0.0)
        elif kind == _WEIBULL:
            draw = (max(least, 0.0) ** shape + draw) ** (1 / shape)
        else:
            draw = max(least, 1.0) * math.exp(draw / shape)
    return state, draw
