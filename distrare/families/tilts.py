"""The natural exponential family of each common law.

A tilt serves all the columns that have one law. Its `y` are those columns without location and
scale, of shape (n, columns); its `means` have shape (columns, statistics).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy
from scipy import special

from distrare.arrays import Array, Floats
from distrare.inputs.laws import Law

_KEPT = 0.01  # of the nominal law, so that no value of a discrete input becomes impossible
_MOST_CATEGORIES = 1000


class Tilt(Protocol):
    @property
    def nominal(self) -> Floats: ...

    def statistics(self, y: Floats) -> Array: ...

    def sample(self, means: Floats, size: tuple[int, int], rng: np.random.Generator) -> Array: ...

    def log_ratio(self, means: Floats, y: Floats) -> Floats: ...


@dataclass(frozen=True)
class _Gamma:
    """``y ** power`` is gamma distributed: the exponential, gamma and Weibull laws."""

    shape: float = 1.0
    power: float = 1.0

    @property
    def nominal(self) -> Floats:
        return np.array([self.shape])

    def statistics(self, y: Floats) -> Array:
        return (y**self.power)[..., None]

    def sample(self, means: Floats, size: tuple[int, int], rng: np.random.Generator) -> Array:
        return (rng.standard_gamma(self.shape, size) * means[:, 0] / self.shape) ** (1 / self.power)

    def log_ratio(self, means: Floats, y: Floats) -> Floats:
        scale = means[:, 0] / self.shape
        return np.asarray(self.shape * np.log(scale) - y**self.power * (1 - 1 / scale))


@dataclass(frozen=True)
class _Normal:
    """`y` is normal, or its logarithm is, with the deviation `log_scale`."""

    log_scale: float | None = None

    @property
    def nominal(self) -> Floats:
        return np.zeros(1)

    def statistics(self, y: Floats) -> Array:
        return (y if self.log_scale is None else np.log(y) / self.log_scale)[..., None]

    def sample(self, means: Floats, size: tuple[int, int], rng: np.random.Generator) -> Array:
        z = rng.standard_normal(size) + means[:, 0]
        return z if self.log_scale is None else np.exp(self.log_scale * z)

    def log_ratio(self, means: Floats, y: Floats) -> Floats:
        return np.asarray((means * (means / 2 - self.statistics(y)))[..., 0])


@dataclass(frozen=True)
class _Beta:
    a: float = 1.0
    b: float = 1.0

    @property
    def nominal(self) -> Floats:
        return _beta_means(np.array([self.a, self.b]))

    def statistics(self, y: Floats) -> Array:
        y = np.clip(y, 1e-300, 1 - 2**-53)
        return np.stack([np.log(y), np.log1p(-y)], axis=-1)

    def sample(self, means: Floats, size: tuple[int, int], rng: np.random.Generator) -> Array:
        a, b = self._shapes(means).T
        return rng.beta(a, b, size)

    def log_ratio(self, means: Floats, y: Floats) -> Floats:
        shapes = self._shapes(means)
        change = (self.statistics(y) * ([self.a, self.b] - shapes)).sum(axis=-1)
        return np.asarray(change + special.betaln(*shapes.T) - special.betaln(self.a, self.b))

    def _shapes(self, means: Floats) -> Floats:
        def miss(logs: Floats, wanted: Floats) -> Floats:
            return _beta_means(np.exp(np.clip(logs, -20, 20))) - wanted

        start = np.log([self.a, self.b])
        logs = [scipy.optimize.root(miss, start, args=(wanted,), method="lm").x for wanted in means]
        return np.asarray(np.exp(np.clip(logs, -20, 20)))


def _beta_means(shapes: Floats) -> Floats:
    return np.asarray(special.digamma(shapes) - special.digamma(shapes.sum()))


@dataclass(frozen=True)
class _Counting:
    """The binomial, Poisson and geometric laws, each of which its `mean` identifies."""

    name: str
    mean: float
    trials: int = 1

    @property
    def nominal(self) -> Floats:
        return np.array([self.mean])

    def statistics(self, y: Floats) -> Array:
        return y[..., None]

    def sample(self, means: Floats, size: tuple[int, int], rng: np.random.Generator) -> Array:
        mean = self._safe(means)
        if self.name == "binom" and self.trials == 1:
            return rng.random(size) < mean
        if self.name == "binom":
            return rng.binomial(self.trials, np.minimum(mean / max(self.trials, 1), 1), size)
        return rng.poisson(mean, size) if self.name == "poisson" else rng.geometric(1 / mean, size)

    def log_ratio(self, means: Floats, y: Floats) -> Floats:
        return self._log_kernel(np.array(self.mean), y) - self._log_kernel(self._safe(means), y)

    def _safe(self, means: Floats) -> Floats:
        return np.asarray(self.mean + (1 - _KEPT) * (means[:, 0] - self.mean))

    def _log_kernel(self, mean: Floats, y: Floats) -> Floats:
        if self.name == "binom":
            kernel = special.xlogy(y, mean) + special.xlogy(self.trials - y, self.trials - mean)
        elif self.name == "poisson":
            kernel = special.xlogy(y, mean) - mean
        else:
            kernel = special.xlog1py(y - 1, -1 / mean) - np.log(mean)
        return np.asarray(kernel)


@dataclass(frozen=True)
class Categorical:
    values: Floats
    nominal: Floats

    def statistics(self, y: Floats) -> Array:
        return np.asarray(self._places(y)[..., None] == np.arange(len(self.values)))

    def sample(self, means: Floats, size: tuple[int, int], rng: np.random.Generator) -> Array:
        edges = np.cumsum(self._safe(means), axis=1)[:, :-1]
        return np.asarray(self.values[(rng.random((*size, 1)) >= edges).sum(axis=-1)])

    def log_ratio(self, means: Floats, y: Floats) -> Floats:
        places = self._places(y)
        return np.log(self.nominal[places] / self._safe(means)[np.arange(len(means)), places])

    def _places(self, y: Floats) -> Array:
        return np.searchsorted((self.values[1:] + self.values[:-1]) / 2, y)

    def _safe(self, means: Floats) -> Floats:
        return (1 - _KEPT) * means + _KEPT * self.nominal


def equally_likely(low: float, high: float) -> Tilt | None:
    """The tilt of the uniform law on the integers from `low` up to, but not including, `high`."""
    if high - low > _MOST_CATEGORIES:
        return None
    values = np.arange(low, high, dtype=float)
    return Categorical(values, np.full(len(values), 1 / len(values)))


_TILTS: dict[str, Callable[..., Tilt | None]] = {
    "expon": _Gamma,
    "gamma": _Gamma,
    "erlang": _Gamma,
    "weibull_min": lambda power: _Gamma(power=power),
    "norm": _Normal,
    "lognorm": _Normal,
    "beta": _Beta,
    "uniform": _Beta,
    "bernoulli": lambda p: _Counting("binom", p),
    "binom": lambda trials, p: _Counting("binom", trials * p, int(trials)),
    "poisson": lambda mean: _Counting("poisson", mean),
    "geom": lambda p: _Counting("geom", 1 / p),
    "randint": equally_likely,
}
NAMES = (*_TILTS, "rv_discrete(values=...)")


def tilt_of(law: Law) -> Tilt | None:
    """The law's natural family, if it has one here."""
    if 0 < len(getattr(law.source, "xk", ())) <= _MOST_CATEGORIES:
        return Categorical(np.asarray(law.source.xk, float), np.asarray(law.source.pk, float))
    return _TILTS[law.name](*law.shapes) if law.name in _TILTS else None
