"""Many random draws at once, in about half of the time that they take one by one.

SplitMix64's states are a counter's, so the draws do not wait for each other. With polynomials in
place of the ziggurat's tables and branches, the processor then makes several with each instruction.
"""

import math

import numpy as np

from distrare.arrays import Floats
from distrare.compiled.draws import STRIDE, bits_of, fraction, seed_from, signed_fraction
from distrare.compiled.jit import inline, kernel

# Taylor's series, from the highest power of the square. Each is right to 1e-13 over its range.
_ATANH = tuple(1 / k for k in range(15, 0, -2))
_SINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(17, 0, -2))
_COSINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(18, -1, -2))
_DECAY = tuple((-1) ** k / math.factorial(k) for k in range(12, -1, -1))  # right to 2e-16
_LOG_TWO = (0.6931471803691238, 1.9082149292705877e-10)  # whole multiples of the first are exact
_ONE, _TWO, _THREE = map(np.uint64, (1, 2, 3))  # unsigned places need no check for being negative
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)


@inline
def _series(terms: tuple[float, ...], square: float) -> float:
    total = 0.0
    for term in terms:
        total = total * square + term
    return total


@inline
def decay(x: float) -> float:
    """``exp(-x)`` for an x from 0 to 700, and 1e-304 beyond. A loop of them can be vectorised."""
    x = min(x, 700.0)
    halvings = np.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - halvings * _LOG_TWO[0] - halvings * _LOG_TWO[1]
    return float(_series(_DECAY, rest) * np.int64((1023 - int(halvings)) << 52).view(np.float64))


@inline
def dot(a: Floats, b: Floats) -> float:
    """In four sums, which do not wait for each other."""
    w = x = y = z = 0.0
    for j in range(0, len(a) - 3, 4):
        k = np.uint64(j)
        w, x = w + a[k] * b[k], x + a[k + _ONE] * b[k + _ONE]
        y, z = y + a[k + _TWO] * b[k + _TWO], z + a[k + _THREE] * b[k + _THREE]
    for j in range(len(a) - len(a) % 4, len(a)):
        w += a[j] * b[j]
    return (w + x) + (y + z)


@inline
def exponential_at(state: np.uint64, place: int) -> float:
    """The standard exponential so many draws on from a state: minus the logarithm of a uniform."""
    word = np.float64(1 - fraction(bits_of(skipped(state, place))[1])).view(np.int64)
    power = (word - _ROOT_HALF) >> 52
    mantissa = np.int64(word - (power << 52)).view(np.float64)
    ratio = (1 - mantissa) / (1 + mantissa)
    return float(2 * ratio * _series(_ATANH, ratio * ratio) - power * math.log(2))


@inline
def skipped(state: np.uint64, draws: int) -> np.uint64:
    return state + np.uint64(draws) * STRIDE


@inline
def _pair_at(state: np.uint64, place: int) -> tuple[float, float]:
    """Box and Muller's two normals, from the sine and cosine of half their angle."""
    radius = math.sqrt(2 * exponential_at(state, 2 * place))
    half = math.pi / 2 * signed_fraction(bits_of(skipped(state, 2 * place + 1))[1])
    sine, cosine = half * _series(_SINE, half * half), _series(_COSINE, half * half)
    return radius * (cosine * cosine - sine * sine), radius * 2 * sine * cosine


@kernel
def fill_normal(state: np.uint64, out: Floats) -> np.uint64:
    """Returns the state that follows."""
    pairs = len(out) // 2
    for i in range(pairs):
        out[2 * i], out[2 * i + 1] = _pair_at(state, i)
    if len(out) % 2:
        out[-1] = _pair_at(state, pairs)[0]
    return skipped(state, 2 * pairs + 2)


@kernel
def _fill_exponential(state: np.uint64, out: Floats, loc: Floats, scale: Floats) -> None:
    flat = out.reshape(-1)
    for i in range(len(flat)):
        flat[i] = exponential_at(state, i)
    for i in range(len(out)):
        for j in range(len(loc)):
            out[i, j] = loc[j] + scale[j] * out[i, j]


def exponentials(rng: np.random.Generator, rows: int, loc: Floats, scale: Floats) -> Floats:
    """An array of exponentials, with a location and a scale for each column."""
    out = np.empty((rows, len(loc)))
    _fill_exponential(seed_from(rng), out, loc, scale)
    return out


def normals(rng: np.random.Generator, rows: int, columns: int) -> Floats:
    """An array of standard normals."""
    out = np.empty(rows * columns)
    fill_normal(seed_from(rng), out)
    return out.reshape(rows, columns)
