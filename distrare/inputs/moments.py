"""A distribution from its mean and standard deviation."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from scipy import special

from distrare.checks import between
from distrare.errors import InputError

_NAMES = {
    "normal": "norm",
    "lognormal": "lognorm",
    "gumbel": "gumbel_r",
    "weibull": "weibull_min",
    "frechet": "invweibull",
    "exponential": "expon",
}


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    if not function(low) < 0 < function(high):
        raise ValueError
    return float(scipy.optimize.brentq(function, low, high, xtol=1e-300))


def _extreme(sign: int, variation: float) -> tuple[float, float]:
    """Weibull's law, or Frechet's for the sign -1."""

    def excess(power: float) -> float:
        ratio = special.gammaln(1 + 2 * sign * power) - 2 * special.gammaln(1 + sign * power)
        return float(ratio - math.log1p(variation**2))

    power = _root(excess, 1e-6, 50 if sign > 0 else 0.5 - 1e-12)
    return 1 / power, math.gamma(1 + sign * power)


# Those that start at 0. From the deviation over the mean: the shape, and the mean at a scale of 1.
_POSITIVE: dict[str, Callable[[float], tuple[float, float]]] = {
    "lognorm": lambda v: (math.sqrt(math.log1p(v**2)), math.hypot(1, v)),
    "gamma": lambda v: (v**-2, v**-2),
    "invgamma": lambda v: (2 + v**-2, 1 / (1 + v**-2)),
    "invgauss": lambda v: (v**2, v**2),
    "weibull_min": lambda v: _extreme(1, v),
    "invweibull": lambda v: _extreme(-1, v),
}


def from_moments(family: Any, *, mean: float, std: float) -> Any:
    """The frozen SciPy distribution of a family that has this mean and standard deviation.

    Parameters
    ----------
    family : SciPy family or str
        ``lognorm``, ``gamma``, ``weibull_min``, ``invweibull``, ``invgamma`` or ``invgauss``, which
        then start at 0; ``beta``, on 0 to 1; or any with no shape, such as ``norm``, ``gumbel_r``,
        ``gumbel_l`` or ``uniform``. "normal", "lognormal", "gumbel", "weibull", "frechet" and
        "exponential" are understood too.
    mean, std : float
        Of the input itself, not of its logarithm.

    Examples
    --------
    >>> load = from_moments("lognormal", mean=60, std=12)
    >>> print(f"{load.mean():.1f} {load.std():.1f}")
    60.0 12.0
    """
    mean, std = between("mean", mean, -math.inf, math.inf), between("std", std, 0, math.inf)
    given = family
    if isinstance(family, str):
        family = getattr(scipy.stats, _NAMES.get(family.lower(), family.lower()), None)
    known = isinstance(family, scipy.stats.rv_continuous)
    if not known or (family.numargs and family.name not in (*_POSITIVE, "beta")):
        raise InputError(
            f"Two moments do not fix a law of {getattr(given, 'name', given)!r:.80}. Give one of "
            f"SciPy's families {', '.join(_POSITIVE)} and beta, or one with no shape, such as "
            "norm, gumbel_r or uniform."
        )
    impossible = f"No {family.name} law has the mean {mean:g} and the deviation {std:g}"
    if family.name == "beta":
        if not std**2 < mean * (1 - mean):
            raise InputError(f"{impossible}: the variance must be less than mean * (1 - mean).")
        total = mean * (1 - mean) / std**2 - 1
        return family(mean * total, (1 - mean) * total)
    if family.numargs:
        if mean <= 0:
            raise InputError(f"{impossible}: it starts at 0, so its mean must be above 0.")
        try:
            shape, unit = _POSITIVE[family.name](std / mean)
        except (ValueError, OverflowError):
            raise InputError(f"{impossible}: their ratio is beyond its reach.") from None
        return family(shape, scale=mean / unit)
    centre, variance = map(float, family.stats())
    if not np.isfinite([centre, variance]).all():
        raise InputError(f"{impossible}: its variance is infinite.")
    loc = mean - centre * (scale := std / math.sqrt(variance))
    if family.support() == (0, math.inf):
        if abs(loc) > 1e-3 * abs(mean):
            raise InputError(
                f"{impossible}: it starts at 0, so its deviation is {variance**0.5 / centre:.4g} "
                "times its mean."
            )
        return family(scale=mean / centre)
    return family(loc=loc, scale=scale)
