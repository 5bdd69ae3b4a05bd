"""The exact quantile of a law at a standard normal's rank, far into both tails.

SciPy's inverse functions fail silently in the tails of many families, so every value is checked
against the logarithm of the tail probability and solved for again where the check fails.
"""

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from distrare.arrays import Array, Floats
from distrare.inputs.integrated import IntegratedTail, integrated_tail
from distrare.inputs.laws import Law

_SUMMED = 2**16
# Their inverses search for each value alone, as SciPy's general one does.
_SEARCHING = ("ksone", "kstwo", "norminvgauss")


def exponential_at(z: Floats) -> Floats:
    """The standard exponential with the same rank as the standard normal `z`."""
    return np.asarray(-special.log_ndtr(-z))


def normal_of(lower: Floats, upper: Floats) -> Floats:
    """The standard normal with these tails, from the smaller one."""
    z = np.where(lower < upper, special.ndtri(lower), -special.ndtri(upper))
    return np.asarray(z.clip(-38, 38))


CLOSED_FORMS: dict[str | None, Callable[..., Array]] = {
    "expon": exponential_at,
    "uniform": special.ndtr,
    "lognorm": lambda z, s: np.exp(s * z),
    "weibull_min": lambda z, c: exponential_at(z) ** (1 / c),
    "weibull_max": lambda z, c: -(exponential_at(-z) ** (1 / c)),
    "rayleigh": lambda z: np.sqrt(2 * exponential_at(z)),
    "pareto": lambda z, b: np.exp(exponential_at(z) / b),
    "lomax": lambda z, c: np.expm1(exponential_at(z) / c),
    "logistic": lambda z: exponential_at(z) - exponential_at(-z),
    "laplace": lambda z: np.sign(z) * (exponential_at(np.abs(z)) - np.log(2)),
    "gumbel_r": lambda z: np.where(z > 8, exponential_at(z), -np.log(exponential_at(-z))),
    "gumbel_l": lambda z: np.where(z < -8, -exponential_at(-z), np.log(exponential_at(z))),
}


def quantile_at(law: Law, z: Floats) -> Floats:
    """The values of `law` whose ranks are those of the standard normals `z`."""
    with np.errstate(all="ignore"):
        if law.name in CLOSED_FORMS:
            return CLOSED_FORMS[law.name](z, *law.shapes)
        if hasattr(law.source, "quantile_at"):
            return np.asarray(law.source.quantile_at(z))
        x = np.empty_like(z)
        for upper in (False, True):
            side = (z > 0) == upper
            if side.any():
                x[side] = _Tail(law, upper).inverse(special.log_ndtr(-np.abs(z[side])))
        return x


def has_inverse(law: Law) -> bool:
    return law.defines("_ppf", "_isf") and law.name not in _SEARCHING


def guessed_beyond(law: Law, z: float) -> float | None:
    """The value at which the density gives out, if that of the normal `z` lies further out."""
    if law.discrete or law.name in CLOSED_FORMS or hasattr(law.source, "quantile_at"):
        return None
    with np.errstate(all="ignore"):
        tail = _Tail(law, z > 0)
        [value] = tail.inverse(special.log_ndtr([-abs(z)]))
    known = tail.integrated.known if tail.integrated else value
    return known if (value - known) * z > 0 else None


def summed_tail(law: Law, median: float) -> Callable[[Floats], Floats]:
    """The logarithm of a discrete law's tail above values from its median on, from the mass alone.

    Near values are summed. Beyond them the mass is a power law between the points of a fine grid.
    """
    far = np.round(np.geomspace(_SUMMED, 2.0**53, 25_000))
    near_mass, far_mass = (law.log_density(median + k) for k in (np.arange(1, _SUMMED + 1), far))
    heights = np.nan_to_num(far_mass, nan=-1e300, neginf=-1e300) + np.log(far)
    falls, widths = -np.diff(heights), np.diff(np.log(far))
    areas = np.maximum(heights[:-1], heights[1:]) + np.log(widths * special.exprel(-np.abs(falls)))
    rest = heights[-1] - np.log(max(falls[-100:].sum() / widths[-100:].sum(), 1e-3))
    far_tails = np.logaddexp.accumulate(np.append(areas, rest)[::-1])[::-1]
    # An integral from a value takes in half of that value's own mass.
    far_tails += np.log1p(-np.exp(np.minimum(heights - np.log(far) - far_tails, 0.0)) / 2)
    near_tails = np.logaddexp.accumulate(np.append(near_mass, far_tails[0])[::-1])[::-1]
    logs = np.log1p(np.concatenate([np.arange(_SUMMED), far]))
    tails = np.maximum(np.concatenate([near_tails[:-1], far_tails]), -1e300)
    return lambda k: np.interp(np.log1p(np.maximum(k - median, 0)), logs, tails)


class _Tail:
    """One tail of a law, inverted by SciPy, or else from its density, or else by bisection."""

    def __init__(self, law: Law, upper: bool) -> None:
        self.law, self.upper = law, upper
        self.end = law.support[upper]
        self.logarithm = partial(law.call, "logsf" if upper else "logcdf")
        self.integrated: IntegratedTail | None = None  # once values have come from it

    def inverse(self, log_tail: Floats) -> Floats:
        law, x = self.law, np.full_like(log_tail, np.nan)
        wrong = np.ones(len(x), bool)
        if has_inverse(law):
            with contextlib.suppress(TypeError, ValueError, RuntimeError, OverflowError):
                x = law.call("isf" if self.upper else "ppf", np.exp(log_tail))
            wrong = ~self._agrees(x, log_tail)
        # Another's density may have a far bump, which only its own tail is sure to count.
        if wrong.any() and not law.is_scipys and law.defines("_cdf", "_sf", "_logcdf", "_logsf"):
            x[wrong] = self._bisect(log_tail[wrong])
            wrong[wrong] = ~self._agrees(x[wrong], log_tail[wrong])
        if wrong.any():
            found = None
            if law.defines("_pdf", "_logpdf"):
                found = (tail := integrated_tail(law, self.upper)).inverse(log_tail[wrong])
                self.integrated = None if found is None else tail
            x[wrong] = self._bisect(log_tail[wrong]) if found is None else found
        return x

    def _agrees(self, x: Floats, log_tail: Floats) -> Array:
        """Whether `x` is right, to within what rounding it to a float can explain."""
        finite = np.isfinite(x)
        x = np.where(finite, x, 0.0)
        outward = (4 if self.upper else -4) * np.spacing(np.abs(x))
        inner, outer = self.logarithm(x - outward), self.logarithm(x + outward)
        brackets = (inner >= log_tail - 1e-9) & (outer <= log_tail + 1e-9)
        # A tail computed as 1 - cdf is a staircase, and its steps bracket anything.
        drop = np.exp(inner - log_tail) - np.exp(outer - log_tail)
        expected = 2 * np.abs(outward) * np.exp(self.law.log_density(x) - log_tail)
        at_end = np.abs(x - self.end) <= 2 * np.abs(outward)
        return np.asarray(finite & brackets & (at_end | (drop <= 2 * expected + 1e-8)))

    def _bisect(self, log_tail: Floats) -> Floats:
        """Bisect on the floats' own order, which ends in 64 steps whatever the magnitude."""
        inner = np.full(log_tail.shape, _ordinal(self.law.call("ppf", [0.5]))[0])
        outer = np.full(log_tail.shape, _ordinal(np.array([self.end]))[0])
        for _ in range(64):
            middle = (inner >> 1) + (outer >> 1) + (inner & outer & 1)
            short = self.logarithm(_float(middle)) > log_tail
            inner, outer = np.where(short, middle, inner), np.where(short, outer, middle)
        return _float(outer)


def _ordinal(x: Floats) -> Array:
    return np.where(x < 0, -1, 1) * np.abs(x).view(np.int64)


def _float(ordinal: Array) -> Floats:
    return np.asarray(np.sign(ordinal) * np.abs(ordinal).view(np.float64))
