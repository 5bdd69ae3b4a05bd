"""A change of measure for any input: narrow bins of its standard normal, each with a weight.

The weights are ``exp(a x + b z + c z**2)``, for the input `x` and its normal `z`. The first term
is the exponential change of measure, which is the best one for a light-tailed random walk
(Rubinstein 1997, equation 1.10). The others serve steps that are not linear in their inputs.
"""

import math

import numpy as np
import scipy
from scipy import special

from distrare.arrays import Array, Floats
from distrare.compiled import exponential, kernel, normal, uniform
from distrare.model.inputs import Inputs

_REACH, _WIDTH = 8.0, 1 / 16
_SIDE = int(_REACH / _WIDTH) + 1  # bins on each side of zero; the outermost has no end
_HALF = -np.diff(special.ndtr(-np.append(np.arange(_SIDE) * _WIDTH, np.inf)))
NOMINAL = np.concatenate([_HALF[::-1], _HALF])
_MIDDLES = (np.arange(-_SIDE, _SIDE) + 0.5) * _WIDTH
_GUIDE = np.arange(512) / 512  # where the search for a bin starts
_SIGNIFICANT = 12.0  # twice the gain in log likelihood below which an input is left alone
DEFENSIVE = 0.02  # the nominal share of every tilt; it bounds the likelihood ratio of a step


def draw(streams: Array, steps: int, width: int, tilt: Floats | None) -> tuple[Floats, Array]:
    """Normals and their cells, of shape ``(cycles, steps, width)``. The streams are advanced."""
    z = np.empty((len(streams), steps, width))
    cells = np.empty(z.shape, np.int32)
    if tilt is None:
        _nominal(streams, z, cells)
    else:
        cumulative = np.cumsum(tilt * NOMINAL, axis=1)
        guide = np.array([np.searchsorted(row, _GUIDE) for row in cumulative])
        _tilted(streams, cumulative, guide, z, cells)
    return z, cells


def fitted(inputs: Inputs, counts: Floats) -> Floats:
    """The tilt that makes these counts of each input's bins most likely."""
    values = inputs.from_normal(np.repeat(_MIDDLES[:, None], inputs.dimension, axis=1))
    return np.array([_fitted(x, row) for x, row in zip(values.T, counts, strict=True)])


def _fitted(x: Floats, counts: Floats) -> Floats:
    total = counts.sum()
    features = np.nan_to_num([x, _MIDDLES, _MIDDLES**2], posinf=1e100, neginf=-1e100)
    features -= (features @ counts / total)[:, None]
    features /= np.maximum(np.sqrt(features**2 @ (counts / total + NOMINAL)), 1e-100)[:, None]

    def loss(slopes: Floats) -> tuple[float, Floats]:
        logs = np.log(NOMINAL) + slopes @ features
        masses = np.exp(logs - logs.max())
        value = logs.max() + math.log(masses.sum()) + slopes @ slopes / total
        return value, features @ masses / masses.sum() + 2 * slopes / total

    best = scipy.optimize.minimize(loss, np.zeros(3), jac=True, method="BFGS")
    if -2 * total * best.fun < _SIGNIFICANT:
        return np.ones_like(NOMINAL)
    masses = special.softmax(np.log(NOMINAL) + best.x @ features)
    return np.asarray((1 - DEFENSIVE) * masses / NOMINAL + DEFENSIVE)


@kernel
def _nominal(streams: Array, z: Floats, cells: Array) -> None:
    for i in range(len(z)):
        state = streams[i]
        for t in range(z.shape[1]):
            for j in range(z.shape[2]):
                state, value = normal(state)
                place = min(max(math.floor(value / _WIDTH) + _SIDE, 0), 2 * _SIDE - 1)
                z[i, t, j], cells[i, t, j] = value, 2 * _SIDE * j + place
        streams[i] = state


@kernel
def _tilted(streams: Array, cumulative: Floats, guide: Array, z: Floats, cells: Array) -> None:
    for i in range(len(z)):
        state = streams[i]
        for t in range(z.shape[1]):
            for j in range(z.shape[2]):
                state, u = uniform(state)
                place = min(guide[j, int(u * guide.shape[1])], 2 * _SIDE - 1)
                while place < 2 * _SIDE - 1 and cumulative[j, place] < u:
                    place += 1
                outward = place - _SIDE if place >= _SIDE else _SIDE - 1 - place
                edge = outward * _WIDTH
                while True:  # rejection from a uniform, or from an exponential in the last bin
                    if outward < _SIDE - 1:
                        state, u = uniform(state)
                        beyond = u * _WIDTH
                        fall = beyond * (edge + beyond / 2)
                    else:
                        state, u = exponential(state)
                        beyond = u / edge
                        fall = beyond * beyond / 2
                    state, u = exponential(state)
                    if u >= fall:
                        break
                z[i, t, j] = edge + beyond if place >= _SIDE else -edge - beyond
                cells[i, t, j] = 2 * _SIDE * j + place
        streams[i] = state
