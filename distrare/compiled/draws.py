"""Random draws that inline into a kernel.

A NumPy generator costs a call through a pointer for each draw, which is more than a whole Gibbs
update may take. So a kernel takes one seed from its block's NumPy stream and expands it with
SplitMix64 (Steele, Lea and Flood 2014), whose state fits in a register. Every function takes the
state and returns ``(state, draw)``. Normals and exponentials use the ziggurat of Marsaglia and
Tsang (2000).
"""

import math
from collections.abc import Callable

import numpy as np

from distrare.arrays import Floats
from distrare.compiled.jit import inline, kernel

STRIDE = np.uint64(0x9E3779B97F4A7C15)
_LAYERS = 256
_EXPONENTIAL_EDGE = 7.69711747013104972
_NORMAL_EDGE = 3.6541528853610088


def _ziggurat(
    density: Callable[[float], float], inverse: Callable[[float], float], edge: float, tail: float
) -> tuple[Floats, Floats]:
    """Widths and heights of layers of equal area; the lowest one takes in the tail."""
    area = edge * density(edge) + tail
    widths = [area / density(edge), edge]
    while len(widths) < _LAYERS:
        widths.append(inverse(density(widths[-1]) + area / widths[-1]))
    widths.append(0.0)
    return np.array(widths), np.array([density(width) for width in widths])


_EXPONENTIAL_WIDTH, _EXPONENTIAL_HEIGHT = _ziggurat(
    lambda x: math.exp(-x), lambda y: -math.log(y), _EXPONENTIAL_EDGE, math.exp(-_EXPONENTIAL_EDGE)
)
_NORMAL_WIDTH, _NORMAL_HEIGHT = _ziggurat(
    lambda x: math.exp(-x * x / 2),
    lambda y: math.sqrt(-2 * math.log(y)),
    _NORMAL_EDGE,
    math.sqrt(math.pi / 2) * math.erfc(_NORMAL_EDGE / math.sqrt(2)),
)


def seed_from(rng: np.random.Generator) -> np.uint64:
    """The state for one call of a kernel."""
    return np.uint64(rng.bit_generator.random_raw())


@inline
def bits_of(state: np.uint64) -> tuple[np.uint64, np.uint64]:
    state = state + STRIDE
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, bits ^ (bits >> np.uint64(31))


@inline
def fraction(bits: np.uint64) -> float:
    return float(np.int64(bits >> np.uint64(11))) * 2.0**-53


@inline
def signed_fraction(bits: np.uint64) -> float:
    return float(np.int64(bits) >> 11) * 2.0**-52


@inline
def uniform(state: np.uint64) -> tuple[np.uint64, float]:
    """A draw from [0, 1)."""
    state, bits = bits_of(state)
    return state, fraction(bits)


@inline
def below(state: np.uint64, count: int) -> tuple[np.uint64, int]:
    """A draw from 0, ..., count - 1."""
    state, bits = bits_of(state)
    return state, int(fraction(bits) * count)


@kernel
def _exponential_outside_core(
    state: np.uint64, layer: np.uint64, x: float
) -> tuple[np.uint64, float]:
    state, u = uniform(state)
    if layer == 0:
        return state, _EXPONENTIAL_EDGE - math.log1p(-u)
    low, high = _EXPONENTIAL_HEIGHT[layer], _EXPONENTIAL_HEIGHT[layer + np.uint64(1)]
    if low + u * (high - low) < math.exp(-x):
        return state, x
    state, u = uniform(state)
    return state, -math.log1p(-u)


@inline
def exponential(state: np.uint64) -> tuple[np.uint64, float]:
    """A standard exponential draw."""
    state, bits = bits_of(state)
    layer = bits & np.uint64(_LAYERS - 1)
    x = fraction(bits) * _EXPONENTIAL_WIDTH[layer]
    if x >= _EXPONENTIAL_WIDTH[layer + np.uint64(1)]:
        state, x = _exponential_outside_core(state, layer, x)
    return state, x


@kernel
def _normal_outside_core(state: np.uint64, layer: np.uint64, x: float) -> tuple[np.uint64, float]:
    state, u = uniform(state)
    while layer == 0:
        excess = -math.log1p(-u) / _NORMAL_EDGE
        state, u = uniform(state)
        if -2 * math.log1p(-u) > excess * excess:
            return state, math.copysign(_NORMAL_EDGE + excess, x)
        state, u = uniform(state)
    low, high = _NORMAL_HEIGHT[layer], _NORMAL_HEIGHT[layer + np.uint64(1)]
    if low + u * (high - low) < math.exp(-x * x / 2):
        return state, x
    # After a rejection any fresh normal will do: this one is Box and Muller's.
    state, u = uniform(state)
    state, turn = uniform(state)
    return state, math.sqrt(-2 * math.log1p(-u)) * math.cos(2 * math.pi * turn)


@inline
def normal(state: np.uint64) -> tuple[np.uint64, float]:
    """A standard normal draw."""
    state, bits = bits_of(state)
    layer = bits & np.uint64(_LAYERS - 1)
    x = signed_fraction(bits) * _NORMAL_WIDTH[layer]
    if abs(x) >= _NORMAL_WIDTH[layer + np.uint64(1)]:
        state, x = _normal_outside_core(state, layer, x)
    return state, x


@kernel
def normal_beyond(state: np.uint64, least: float) -> tuple[np.uint64, float]:
    """A standard normal draw, given that it is at least `least` (Robert 1995)."""
    while least < 0.3:
        state, draw = normal(state)
        if draw >= least:
            return state, draw
    rate = (least + math.hypot(least, 2.0)) / 2
    while True:
        state, excess = exponential(state)
        state, test = exponential(state)
        draw = least + excess / rate
        if not 2 * test < (draw - rate) ** 2:
            return state, draw


@kernel
def _fill_normal(state: np.uint64, out: Floats) -> None:
    for i in range(len(out)):
        state, out[i] = normal(state)


@kernel
def _fill_exponential(state: np.uint64, out: Floats, loc: Floats, scale: Floats) -> None:
    for i in range(len(out)):
        for j in range(len(loc)):
            state, draw = exponential(state)
            out[i, j] = loc[j] + scale[j] * draw


def pinned_exponentials(rng: np.random.Generator, rows: int, loc: Floats, scale: Floats) -> Floats:
    """As `exponentials`, but the same in every release."""
    out = np.empty((rows, len(loc)))
    _fill_exponential(seed_from(rng), out, loc, scale)
    return out


def pinned_normals(rng: np.random.Generator, rows: int, columns: int) -> Floats:
    """As `normals`, but the same in every release, since stored runs know their models by them."""
    out = np.empty(rows * columns)
    _fill_normal(seed_from(rng), out)
    return out.reshape(rows, columns)


@kernel
def log_tail(x: float) -> float:
    """SciPy's ``log_ndtr(-x)``, which a cached kernel cannot call."""
    if x < 35:
        return math.log(math.erfc(x / math.sqrt(2)) / 2)
    r = 1 / x**2
    return -(x**2 + math.log(2 * math.pi * x**2)) / 2 + math.log1p(r * (r * (3 - 15 * r) - 1))
