"""Fast maps from a standard normal to a law: checked tables in front of the exact quantile."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from scipy import special

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import kernel
from distrare.inputs.laws import Law
from distrare.inputs.tails import quantile_at, summed_tail

_REACH = 72  # standard deviations; beyond the smallest probability that a run will follow
_PER_UNIT = 8
_PIECES = 2 * _REACH * _PER_UNIT
_CHUNK = 16  # pieces built together, when a sample first lands among them
_NODES = (chebyshev.chebpts1(8) + 1) / 2
_CHECKS = np.array([0.0, 0.5, 1.0])
_TOLERANCE = 1e-8  # as a shift of the normal
_RUN = 256  # values at a time, in loops that each do one thing, which is twice as fast
_MAX_VALUES = 2**17


class ContinuousTable:
    """Polynomials of degree 7 between the eighths. A piece that fails its check stays exact."""

    def __init__(self, law: Law) -> None:
        self.law = law
        self.pieces = np.full((_PIECES, len(_NODES)), np.nan)
        self.built: set[int] = set()
        low, high = law.support
        self.low, self.high = np.nextafter(low, high), np.nextafter(high, low)

    def fill(self, z: Floats, x: Floats, columns: Integers, loc: Floats, scale: Floats) -> None:
        """Set ``x[:, columns]`` from ``z[:, columns]``."""
        own = selected(z, columns)
        if not self._tabled(own, x, columns, loc, scale):
            return
        missed = z[:, columns][np.isnan(x[:, columns])]
        chunks = (missed[np.abs(missed) < _REACH] + _REACH) * _PER_UNIT // _CHUNK
        if wanted := set(chunks.astype(int).tolist()) - self.built:
            for chunk in wanted:
                self._build(chunk)
            self._tabled(own, x, columns, loc, scale)
        rows, places = np.nonzero(np.isnan(x[:, columns]))
        exact = np.clip(quantile_at(self.law, z[rows, columns[places]]), self.low, self.high)
        with np.errstate(over="ignore"):
            x[rows, columns[places]] = loc[places] + scale[places] * exact

    def _tabled(self, z: Floats, x: Floats, columns: Integers, loc: Floats, scale: Floats) -> bool:
        """Whether any value is left NaN, for want of its piece."""
        values = x if x.shape == z.shape else np.empty(z.shape)
        missed = _interpolate(z.ravel(), values.ravel(), self.pieces, self.low, self.high)
        affine(values, x, columns, loc, scale)
        return missed

    def _build(self, chunk: int) -> None:
        index = np.arange(chunk * _CHUNK, (chunk + 1) * _CHUNK)
        z = (index[:, None] + np.concatenate([_NODES, _CHECKS])) / _PER_UNIT - _REACH
        values = quantile_at(self.law, z.ravel()).reshape(z.shape)
        nodes, checks = values[:, : len(_NODES)], values[:, len(_NODES) :]
        with np.errstate(all="ignore"):
            rise = nodes - nodes[:, :1]
            pieces = np.linalg.solve(polynomial.polyvander(_NODES, len(_NODES) - 1), rise.T).T
            pieces[:, 0] += nodes[:, 0]
            error = np.abs(polynomial.polyval(_CHECKS, pieces.T) - checks)
            slope = (np.diff(nodes) / np.diff(_NODES)).min(axis=1, keepdims=True) * _PER_UNIT
            allowed = _TOLERANCE * slope + 16 * np.spacing(np.abs(checks))
            good = (error <= allowed).all(axis=1) & (slope[:, 0] >= 0)
        good &= (index > 0) & (index < _PIECES - 1)
        self.pieces[index[good]] = pieces[good]
        self.built.add(chunk)


@kernel
def _interpolate(z: Floats, values: Floats, pieces: Floats, low: float, high: float) -> bool:
    missed, places, within = False, np.empty(_RUN, np.uint32), np.empty(_RUN)
    for start in range(0, len(z), _RUN):
        own, out = z[start : start + _RUN], values[start : start + _RUN]
        for i in range(len(own)):
            # The two outermost pieces are never built, so what lies beyond them is a miss.
            k = np.int32(min(max((own[i] + _REACH) * _PER_UNIT, 0.0), _PIECES - 1.0))
            places[i], within[i] = k, own[i] * _PER_UNIT - (np.float64(k) - _REACH * _PER_UNIT)
        for i in range(len(own)):
            k, t = places[i], within[i]
            square = t * t
            lower = pieces[k, 0] + t * pieces[k, 1] + square * (pieces[k, 2] + t * pieces[k, 3])
            upper = pieces[k, 4] + t * pieces[k, 5] + square * (pieces[k, 6] + t * pieces[k, 7])
            out[i] = lower + square * square * upper
        for i in range(len(own)):
            value = out[i]
            missed |= value != value
            out[i] = low if value < low else high if value > high else value
    return missed


def selected(z: Floats, columns: Integers) -> Floats:
    """These rising columns, with no copy if they are all."""
    return z if len(columns) == z.shape[1] else z.take(columns, axis=1)


@kernel
def affine(values: Floats, x: Floats, columns: Integers, loc: Floats, scale: Floats) -> None:
    """Set ``x[:, columns]`` from a column of `values` for each."""
    for i in range(len(x)):
        own, out = values[i], x[i]
        if len(columns) == len(out):  # all of them, in their order
            for j in range(len(out)):
                out[j] = loc[j] + scale[j] * own[j]
        else:
            for j in range(len(columns)):
                out[np.uint64(columns[j])] = loc[j] + scale[j] * own[j]


class DiscreteTable:
    """The normals at which a discrete law steps up; a search where it has too many values."""

    def __init__(self, law: Law) -> None:
        self.law = law
        self.median = float(law.call("ppf", 0.5))
        self.values = self._values()
        if self.values is not None:
            # Summing from each end keeps both tails exact where SciPy would take 1 - cdf.
            log_mass = law.log_density(self.values)
            lower = np.logaddexp.accumulate(log_mass)[:-1]
            upper = np.logaddexp.accumulate(log_mass[::-1])[::-1][1:]
            self.steps = np.sign(upper - lower) * special.ndtri_exp(np.minimum(lower, upper))

    def fill(self, z: Floats, x: Floats, columns: Integers, loc: Floats, scale: Floats) -> None:
        """Set ``x[:, columns]`` from ``z[:, columns]``."""
        z = z[:, columns]
        if self.values is not None:
            values = self.values[np.searchsorted(self.steps, z)]
        else:
            values, upper = np.empty_like(z), z > 0
            log_tail = special.log_ndtr(-np.abs(z))
            values[upper] = self._search(self._log_tail, log_tail[upper], 1)
            values[~upper] = self._search(
                lambda k: self.law.call("logcdf", k - 1), log_tail[~upper], -1
            )
        x[:, columns] = loc + scale * values

    @functools.cached_property
    def _log_tail(self) -> Callable[[Floats], Floats]:
        if self.law.lacks_upper_tail and self.law.support[1] == np.inf:
            return summed_tail(self.law, self.median)
        return functools.partial(self.law.call, "logsf")

    def _values(self) -> Floats | None:
        if hasattr(self.law.source, "xk"):
            return np.asarray(self.law.source.xk, dtype=float)
        low, high = self.law.support
        width = 64
        while width <= _MAX_VALUES:
            first, last = max(low, self.median - width), min(high, self.median + width)
            open_ends = [end for end in (first, last) if end not in (low, high)]
            if (self.law.log_density(open_ends) < -(_REACH**2) / 2).all():
                return np.arange(first, last + 1)
            width *= 2
        return None

    def _search(self, beyond: Callable[[Floats], Floats], log_tail: Floats, sign: int) -> Array:
        """The nearest value, going out from the median, with at most `log_tail` beyond it."""
        near, far = np.full_like(log_tail, -1.0), np.zeros_like(log_tail)
        while (short := (beyond(self.median + sign * far) > log_tail) & (far < 2**52)).any():
            near[short], far[short] = far[short], 2 * far[short] + 1
        while (apart := far - near > 1).any():
            middle = np.where(apart, (near + far) // 2, far)
            short = apart & (beyond(self.median + sign * middle) > log_tail)
            near, far = np.where(short, middle, near), np.where(short, far, middle)
        return self.median + sign * far


def bernoulli_steps(chances: Floats | float) -> Floats:
    """The normals beyond which Bernoulli inputs are 1, with no table for each of their laws."""
    return np.asarray(-special.ndtri(chances))


@kernel
def stepped(columns: Integers, loc: Floats, steps: Floats, z: Floats, x: Floats) -> None:
    """Set ``x[:, columns]`` to `loc`, and to 1 more beyond the `steps`."""
    for i in range(len(x)):
        for k in range(len(columns)):
            j = np.uint64(columns[k])
            x[i, j] = loc[k] + (z[i, j] > steps[k])


@functools.lru_cache(maxsize=256)
def table_of(law: Law) -> ContinuousTable | DiscreteTable:
    """The table of a law, shared by every model in this process."""
    return DiscreteTable(law) if law.discrete else ContinuousTable(law)


def mapped(law: Law, z: Floats) -> Floats:
    """The values of a law at standard normals."""
    z = np.array(z, float)[:, None]
    if law.name == "norm":
        return z[:, 0]
    table_of(law).fill(z, x := np.empty_like(z), np.zeros(1, np.int64), np.zeros(1), np.ones(1))
    return x[:, 0]
