"""The shortest path through a grid of bridges (Botev and Kroese, section 2.1)."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy
from numpy.typing import ArrayLike

from distrare.arrays import Floats
from distrare.checks import between
from distrare.compiled import exponential_at, inline, kernel, seed_from, skipped
from distrare.errors import InputError
from distrare.model.model import Model
from distrare.model.protocols import Bound
from distrare.problems.instance_data import floats

_TILE = 32  # chains swept together, several with each of the processor's instructions
# Unsigned indices need no check for wrapping.
_1, _2, _3, _4, _WIDTH = map(np.uint64, (1, 2, 3, 4, _TILE))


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
def _length(a: float, b: float, c: float, d: float, e: float) -> float:
    return min(a + min(d, c + e), b + min(e, c + d))


@kernel
def _shortest(x: Floats, rows: int) -> Floats:
    width = x.shape[1] // rows
    scores = np.full(len(x), np.inf)
    for i in range(len(x)):
        for start in range(0, x.shape[1], width):
            length = 0.0
            for j in range(start, start + width, 5):
                k = np.uint64(j)
                length += _length(x[i, k], x[i, k + _1], x[i, k + _2], x[i, k + _3], x[i, k + _4])
            scores[i] = min(scores[i], length)
    return scores


@kernel
def _sweep(
    state: np.uint64, x: Floats, scales: Floats, rows: int, shape: float | None, level: float
) -> Floats:
    """Draw each edge given the rest: its own law, cut off where the row would get too short."""
    bridges = x.shape[1] // rows // 5
    scores, slack, length = np.full(len(x), np.inf), np.empty(_TILE), np.empty(_TILE)
    tile = np.zeros(5 * bridges * _TILE)  # a row's edges, each for all the chains in turn
    for first in range(0, len(x), _TILE):
        count = min(_TILE, len(x) - first)
        for start in range(0, x.shape[1], 5 * bridges):
            for i in range(count):
                for k in range(bridges):  # short loops, since a scatter instruction is slower
                    for j in range(5):
                        edge = np.uint64(5 * k + j)
                        tile[edge * _WIDTH + np.uint64(i)] = x[first + i, np.uint64(start) + edge]
            slack[:], length[:] = -level, 0.0
            for k in range(bridges):
                bridge = tile[5 * k * _TILE :]
                for i in range(_TILE):
                    slack[i] += _length(*_edges(bridge, i))
            for k in range(bridges):
                _redraw(state, tile[5 * k * _TILE :], scales[start + 5 * k :], shape, slack, length)
                state = skipped(state, 5 * _TILE)
            for i in range(count):
                for k in range(bridges):
                    for j in range(5):
                        edge = np.uint64(5 * k + j)
                        x[first + i, np.uint64(start) + edge] = tile[edge * _WIDTH + np.uint64(i)]
                scores[first + i] = min(scores[first + i], length[i])
    return scores


@inline
def _edges(bridge: Floats, i: int) -> tuple[float, float, float, float, float]:
    t = _TILE
    return bridge[i], bridge[t + i], bridge[2 * t + i], bridge[3 * t + i], bridge[4 * t + i]


@inline
def _redraw(
    state: np.uint64,
    bridge: Floats,
    scales: Floats,
    shape: float | None,
    slack: Floats,
    length: Floats,
) -> None:
    """One bridge of every chain in a tile. `slack` is by how much their rows pass the level."""
    t, sa, sb, sc, sd, se = _TILE, scales[0], scales[1], scales[2], scales[3], scales[4]
    for i in range(t):
        a, b, c, d, e = _edges(bridge, i)
        need = _length(a, b, c, d, e) - slack[i]
        a = _beyond(exponential_at(state, i), need - min(d, c + e), sa, shape)
        b = _beyond(exponential_at(state, t + i), need - min(e, c + d), sb, shape)
        c = _beyond(exponential_at(state, 2 * t + i), need - min(a + e, b + d), sc, shape)
        d = _beyond(exponential_at(state, 3 * t + i), need - min(a, b + c), sd, shape)
        e = _beyond(exponential_at(state, 4 * t + i), need - min(b, a + c), se, shape)
        bridge[i], bridge[t + i], bridge[2 * t + i] = a, b, c
        bridge[3 * t + i], bridge[4 * t + i] = d, e
        own = _length(a, b, c, d, e)
        slack[i] = own - need
        length[i] += own


@inline
def _beyond(excess: float, least: float, scale: float, shape: float | None) -> float:
    least = max(least, 0.0)
    if shape is None:
        return least + scale * excess
    return float(scale * ((least / scale) ** shape + excess) ** (1 / shape))
