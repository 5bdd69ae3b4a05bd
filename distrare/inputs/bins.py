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
from distrare.inputs.columns import Inputs

_REACH, _WIDTH = 8.0, 1 / 16
_SIDE = int(_REACH / _WIDTH) + 1  # bins on each side of zero; the outermost has no end
_HALF = -np.diff(special.ndtr(-np.append(np.arange(_SIDE) * _WIDTH, np.inf)))
NOMINAL = np.concatenate([_HALF[::-1], _HALF])
_EDGES = np.arange(-_SIDE, _SIDE + 1) * _WIDTH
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
    values = _at(inputs, _EDGES)
    return np.array([_fitted(x, row) for x, row in zip(values, counts, strict=True)])


def conjugate(inputs: Inputs, signs: Array) -> tuple[Floats, float] | None:
    """The tilt exp(rate * S) of a signed sum S of the inputs, and the rate at which its mean is 1.

    None if there is no such rate above 0.
    """
    values = signs[:, None] * _at(inputs, (_EDGES[1:] + _EDGES[:-1]) / 2)

    def log_means(rate: float) -> Floats:
        return np.asarray(np.logaddexp.reduce(rate * values + np.log(NOMINAL), axis=1))

    spread = float(np.ptp(values, axis=1).max())
    if not (values.max(axis=1).sum() > 0 > (values @ NOMINAL).sum() and spread < math.inf):
        return None
    rates = np.geomspace(1e-6, 1e4, 21) / spread
    rising = [log_means(rate).sum() > 0 for rate in rates]
    if rising[0] or not any(rising):
        return None
    ends = rates[rising.index(True) - 1 :][:2]
    rate = float(scipy.optimize.brentq(lambda rate: log_means(rate).sum(), *ends, xtol=1e-300))
    return np.exp(np.maximum(rate * values - log_means(rate)[:, None], -300)), rate


def has_light_tail(inputs: Inputs) -> bool:
    """Whether the first input's upper tail falls about as fast as an exponential's, or faster."""
    z = np.array([4.0, 6.0, _REACH])
    near, far = np.diff(_at(inputs, z)[0]) / np.diff(-special.log_ndtr(-z))
    return bool(far <= 1.1 * near)


def _at(inputs: Inputs, z: Array) -> Floats:
    """A row for each input, with its values at these normals."""
    return np.asarray(inputs.from_normal(np.repeat(z[:, None], inputs.dimension, axis=1)).T, float)


def _fitted(x: Floats, counts: Floats) -> Floats:
    """A bin has the mean weight of its two edges, as a discrete input may jump between them."""
    total = counts.sum()
    seen, usual = (np.convolve(shares, [0.5, 0.5]) for shares in (counts / total, NOMINAL))
    features = np.nan_to_num([x, _EDGES, _EDGES**2], posinf=1e100, neginf=-1e100)
    features -= (features @ seen)[:, None]
    features /= np.maximum(np.sqrt(features**2 @ (seen + usual)), 1e-100)[:, None]

    def log_tilt(slopes: Floats) -> tuple[Floats, Floats]:
        """Of each bin, and its derivatives but for a constant."""
        edges = slopes @ features
        logs = np.logaddexp(edges[:-1], edges[1:])
        moves = features[:, :-1] + np.diff(features) * np.exp(edges[1:] - logs)
        return logs - np.logaddexp.reduce(logs + np.log(NOMINAL)), moves

    def loss(slopes: Floats) -> tuple[float, Floats]:
        logs, moves = log_tilt(slopes)
        value = (slopes @ slopes - counts @ logs) / total
        return value, moves @ (NOMINAL * np.exp(logs) - counts / total) + 2 * slopes / total

    best = scipy.optimize.minimize(loss, np.zeros(3), jac=True, method="BFGS")
    if -2 * total * best.fun < _SIGNIFICANT:
        return np.ones_like(NOMINAL)
    return np.asarray((1 - DEFENSIVE) * np.exp(log_tilt(best.x)[0]) + DEFENSIVE)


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
