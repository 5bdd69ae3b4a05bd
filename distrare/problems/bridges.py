"""The shortest path through a grid of bridges (Botev and Kroese, section 2.1)."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy
from numpy.typing import ArrayLike

from distrare.arrays import Floats
from distrare.checks import between
from distrare.compiled import exponential, inline, kernel, seed_from
from distrare.errors import InputError
from distrare.model.model import Model
from distrare.model.protocols import Bound
from distrare.problems.instance_data import floats

_TILE = 8  # chains swept together, so that the processor overlaps their updates
_1, _2, _3, _4 = map(np.uint64, range(1, 5))  # unsigned indices need no check for wrapping


def bridge_grid(rates: ArrayLike, *, shape: float = 1.0) -> Model:
    """A grid whose score is the length of its shortest row of bridges.

    A bridge's length is ``min(x1 + x4, x2 + x5, x1 + x3 + x5, x2 + x3 + x4)``, and a row's is the
    sum over its bridges. The upper tail has a compiled Gibbs sweep.

    Parameters
    ----------
    rates : array_like, shape (rows, bridges, 5)
        One over the scale of each edge.
    shape : float
        The edges' Weibull shape; 1 makes them exponential.
    """
    shape = between("shape", shape, 0, math.inf)
    rates = floats("rates", rates)
    if rates.ndim != 3 or rates.shape[2] != 5 or not rates.size:
        raise InputError(f"rates must have shape (rows, bridges, 5), not {rates.shape}.")
    if (bad := ~(np.isfinite(rates) & (rates > 0))).any():
        place = np.argwhere(bad)[0].tolist()
        raise InputError(f"rates must be positive, but rates{place} is {rates[*place]:g}.")
    grid = _Grid(1 / rates.ravel(), len(rates), shape)
    family = scipy.stats.expon if shape == 1 else partial(scipy.stats.weibull_min, shape)
    edges = family(0, grid.scales)
    return Model(edges, grid.score, move=grid, block_size=max(2**18 // rates.size, 256))


@dataclass(frozen=True)
class _Grid:
    scales: Floats
    rows: int
    shape: float
    tails = ("upper",)

    def score(self, x: Floats) -> Floats:
        return _shortest(np.ascontiguousarray(x, dtype=float), self.rows)

    def __call__(self, x: Floats, bound: Bound, rng: np.random.Generator) -> tuple[Floats, Floats]:
        shape = None if self.shape == 1 else self.shape
        return x, _sweep(seed_from(rng), x, self.scales, self.rows, shape, bound.level)


@inline
def _length(x: Floats, i: int, j: np.uint64) -> float:
    a, b, c, d, e = _edges(x, i, j)
    return min(a + min(d, c + e), b + min(e, c + d))


@inline
def _edges(x: Floats, i: int, j: np.uint64) -> tuple[float, float, float, float, float]:
    return x[i, j], x[i, j + _1], x[i, j + _2], x[i, j + _3], x[i, j + _4]


@kernel
def _shortest(x: Floats, rows: int) -> Floats:
    width = x.shape[1] // rows
    scores = np.full(len(x), np.inf)
    for i in range(len(x)):
        for start in range(0, x.shape[1], width):
            length = 0.0
            for j in range(start, start + width, 5):
                length += _length(x, i, np.uint64(j))
            scores[i] = min(scores[i], length)
    return scores


@kernel
def _sweep(
    state: np.uint64, x: Floats, scales: Floats, rows: int, shape: float | None, level: float
) -> Floats:
    """Draw each edge given the rest: its own law, cut off where the row would get too short."""
    width = x.shape[1] // rows
    scores = np.full(len(x), np.inf)
    slack, length = np.empty(_TILE), np.empty(_TILE)
    for first in range(0, len(x), _TILE):
        tile = x[first : first + _TILE]
        for start in range(0, x.shape[1], width):
            slack[:], length[:] = -level, 0.0
            for column in range(start, start + width, 5):
                for i in range(len(tile)):
                    slack[i] += _length(tile, i, np.uint64(column))
            for column in range(start, start + width, 5):
                j = np.uint64(column)
                sa, sb, sc, sd, se = (
                    scales[j],
                    scales[j + _1],
                    scales[j + _2],
                    scales[j + _3],
                    scales[j + _4],
                )
                for i in range(len(tile)):
                    a, b, c, d, e = _edges(tile, i, j)
                    need = min(a + min(d, c + e), b + min(e, c + d)) - slack[i]
                    state, a = _beyond(state, need - min(d, c + e), sa, shape)
                    state, b = _beyond(state, need - min(e, c + d), sb, shape)
                    state, c = _beyond(state, need - min(a + e, b + d), sc, shape)
                    state, d = _beyond(state, need - min(a, b + c), sd, shape)
                    state, e = _beyond(state, need - min(b, a + c), se, shape)
                    tile[i, j], tile[i, j + _1], tile[i, j + _2] = a, b, c
                    tile[i, j + _3], tile[i, j + _4] = d, e
                    bridge = min(a + min(d, c + e), b + min(e, c + d))
                    slack[i] = bridge - need
                    length[i] += bridge
            for i in range(len(tile)):
                scores[first + i] = min(scores[first + i], length[i])
    return scores


@inline
def _beyond(
    state: np.uint64, least: float, scale: float, shape: float | None
) -> tuple[np.uint64, float]:
    state, excess = exponential(state)
    least = max(least, 0.0)
    if shape is None:
        return state, least + scale * excess
    return state, float(scale * ((least / scale) ** shape + excess) ** (1 / shape))
