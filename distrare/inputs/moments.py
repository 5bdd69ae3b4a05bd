"""A distribution from its mean and standard deviation."""

import contextlib
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import special

from distrare.arrays import Floats
from distrare.errors import InputError

_NAMES = {
    "normal": "norm",
    "lognormal": "lognorm",
    "gumbel": "gumbel_r",
    "weibull": "weibull_min",
    "frechet": "invweibull",
    "exponential": "expon",
}


_lenient = ContextVar("lenient", default=False)


@contextlib.contextmanager
def nan_where_impossible() -> Iterator[None]:
    """For a conditional input, whose wide draws may ask for moments that no law has."""
    token = _lenient.set(True)
    try:
        yield
    finally:
        _lenient.reset(token)


def _extreme(sign: int, variation: Floats) -> tuple[Floats, Floats]:
    """Weibull's law, or Frechet's for the sign -1. NaN beyond their reach."""
    ends = np.log([1e-6, 50 if sign > 0 else 0.5 - 1e-12])
    low, high = np.full_like(variation, ends[0]), np.full_like(variation, ends[1])
    for _ in range(56):
        power = sign * np.exp(middle := (low + high) / 2)
        ratio = special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power)
        short = ratio < np.log1p(variation**2)
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    power = np.where((low > ends[0]) & (high < ends[1]), power, np.nan)
    return np.asarray(sign / power), special.gamma(1 + power)


# Those that start at 0. From the deviation over the mean: the shape, and the mean at a scale of 1.
_POSITIVE: dict[str, Callable[[Floats], tuple[Any, Any]]] = {
    "lognorm": lambda v: (np.sqrt(np.log1p(v**2)), np.hypot(1, v)),
    "gamma": lambda v: (v**-2, v**-2),
    "invgamma": lambda v: (2 + v**-2, 1 / (1 + v**-2)),
    "invgauss": lambda v: (v**2, v**2),
    "weibull_min": lambda v: _extreme(1, v),
    "invweibull": lambda v: _extreme(-1, v),
}


SHAPED = (*_POSITIVE, "beta")  # the families that two moments fix although they have shapes


def from_moments(family: Any, *, mean: ArrayLike, std: ArrayLike) -> Any:
    """The frozen SciPy distribution of a family that has this mean and standard deviation.

    Parameters
    ----------
    family : SciPy family or str
        ``lognorm``, ``gamma``, ``weibull_min``, ``invweibull``, ``invgamma`` or ``invgauss``, which
        then start at 0; ``beta``, on 0 to 1; or any with no shape, such as ``norm``, ``gumbel_r``,
        ``gumbel_l`` or ``uniform``. "normal", "lognormal", "gumbel", "weibull", "frechet" and
        "exponential" are understood too.
    mean, std : float or array_like
        Of the input itself, not of its logarithm. Arrays give a vector, or a conditional input.

    Examples
    --------
    >>> load = from_moments("lognormal", mean=60, std=12)
    >>> print(f"{load.mean():.1f} {load.std():.1f}")
    60.0 12.0
    """
    given = family
    if isinstance(family, str):
        family = getattr(scipy.stats, _NAMES.get(family.lower(), family.lower()), None)
    known = isinstance(family, scipy.stats.rv_continuous)
    if not known or (family.numargs and family.name not in SHAPED):
        raise InputError(
            f"Two moments do not fix a law of {getattr(given, 'name', given)!r:.80}. Give one of "
            f"SciPy's families {', '.join(_POSITIVE)} and beta, or one with no shape, such as "
            "norm, gumbel_r or uniform."
        )
    try:
        means, spreads = np.broadcast_arrays(np.asarray(mean, float), np.asarray(std, float))
    except (TypeError, ValueError):
        raise InputError(
            f"mean and std must be numbers, not {mean!r:.40} and {std!r:.40}."
        ) from None
    return _fitted(family, means, spreads)


def _fitted(family: Any, mean: Floats, std: Floats) -> Any:
    mean = mean.copy()

    def require(holds: Any, rule: str) -> None:
        if _lenient.get() and np.ndim(holds):
            mean[~holds] = np.nan
        elif not np.all(holds):
            i = np.argmin(holds)
            moments = f"the mean {mean.flat[i]:g} and the deviation {std.flat[i]:g}"
            raise InputError(f"No {family.name} law has {moments}: {rule}.")

    require(np.isfinite(mean + std) & (std > 0), "both must be finite, and std must be above 0")
    if family.name == "beta":
        require(std**2 < mean * (1 - mean), "the variance must be less than mean * (1 - mean)")
        total = mean * (1 - mean) / std**2 - 1
        return family(mean * total, (1 - mean) * total)
    if family.numargs:
        require(mean > 0, "it starts at 0, so its mean must be above 0")
        shape, unit = _POSITIVE[family.name](np.asarray(std / mean))
        require(np.isfinite(unit), "their ratio is beyond its reach")
        return family(shape[()], scale=mean / unit)
    centre, variance = map(float, family.stats())
    require(np.isfinite(centre + variance), "its variance is infinite")
    loc = mean - centre * (scale := std / math.sqrt(variance))
    if family.support() != (0, math.inf):
        return family(loc=loc, scale=scale)
    rule = f"it starts at 0, so its deviation is {variance**0.5 / centre:.4g} times its mean"
    require(abs(loc) <= 1e-3 * abs(mean), rule)
    return family(scale=mean / centre)
