"""A random field: an input with a value at each of many points, from far fewer normals."""

import functools
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from distrare.arrays import Floats
from distrare.checks import whole_number
from distrare.errors import InputError
from distrare.inputs.columns import Inputs
from distrare.inputs.expanded import Expanded
from distrare.inputs.karhunen_loeve import MOST_TERMS, Expansion, expansion

MOST_POINTS = 100_000
_SHARE = 0.99  # of the variance
_STEP = 1e-4  # deviations, for the marginal's slope


def _matern32(r: Floats) -> Floats:
    return (1 + math.sqrt(3) * r) * np.exp(-math.sqrt(3) * r)


def _matern52(r: Floats) -> Floats:
    return (1 + math.sqrt(5) * r + 5 / 3 * r**2) * np.exp(-math.sqrt(5) * r)


_KERNELS: dict[str, Callable[[Floats], Floats]] = {
    "exponential": lambda r: np.exp(-r),
    "gaussian": lambda r: np.exp(-(r**2)),
    "matern32": _matern32,
    "matern52": _matern52,
}


class RandomField(Expanded):
    """An input with a value at each point, and alike values at points that are near each other.

    It is a normal field, mapped to the marginal law at each point. The score gets the values, in
    the order of the points.

    Parameters
    ----------
    points : array_like, shape (n,) or (n, k)
        Up to 100,000 points in 1 to 3 dimensions.
    marginal
        The law at a point: a SciPy distribution, or `Empirical` data. Array parameters with an
        entry for each point give each its own.
    length : float or array_like, shape (k,)
        The correlation length, or one for each axis.
    kernel : {"exponential", "gaussian", "matern32", "matern52"} or callable
        The normal field's correlation at a distance of `r` lengths: ``exp(-r)``, ``exp(-r**2)``,
        Matern's of smoothness 3/2 or 5/2, or a function of an array of `r`.
    terms : int, optional
        The Karhunen-Loeve terms to keep, up to 3,000. By default, as many as hold 99% of the
        variance at every point. What the others hold is left out.

    Examples
    --------
    >>> from scipy import stats
    >>> RandomField(np.linspace(0, 10, 500), stats.lognorm(0.3), length=5, kernel="matern52")
    <RandomField of 500 points: 5 terms hold 99.9% of the variance>
    """

    def __init__(
        self,
        points: ArrayLike,
        marginal: Any,
        *,
        length: ArrayLike,
        kernel: str | Callable[[Floats], Floats] = "exponential",
        terms: int | None = None,
    ) -> None:
        self._points = _checked_points(points)
        count, axes = self._points.shape
        lengths = _checked_length(length, axes)
        scaled = self._points / lengths
        self._marginal = Inputs(marginal)
        if self._marginal.dimension not in (1, count) or not self._marginal.is_marginal.all():
            raise InputError(
                f"marginal must be one distribution, or one for each of the {count:,} points, "
                f"not {marginal!r:.80}."
            )
        if not (callable(kernel) or (isinstance(kernel, str) and kernel in _KERNELS)):
            names = ", ".join(map(repr, _KERNELS))
            raise InputError(f"kernel must be {names} or a function, not {kernel!r:.80}.")
        if terms is not None:
            terms = whole_number("terms", terms, 1, min(count, MOST_TERMS))
        name = kernel if isinstance(kernel, str) else getattr(kernel, "__name__", "own")
        spelled = " by ".join(f"{own:.6g}" for own in lengths)
        self._correlation = f"{name} kernel of length {spelled}"
        self._expansion = _expansion(scaled.tobytes(), axes, kernel, terms)
        self._terms = len(self._expansion.modes)
        if terms is None and self._expansion.held < _SHARE:
            warnings.warn(
                f"The field is too rough for its {self._terms:,} terms, which hold only "
                f"{self._expansion.held:.1%} of its variance. Averages hardly suffer, but single "
                "points vary too little. Use a smoother kernel, or give terms to accept that.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _values(self, terms: Floats) -> Floats:
        return self._mapped(self._expansion(terms))

    def _pulled_back(self, terms: Floats, slopes: Floats) -> Floats:
        field = self._expansion(terms)
        rises = self._mapped(field + _STEP) - self._mapped(field - _STEP)
        return self._expansion.pulled_back(slopes * rises / (2 * _STEP))

    def _nearest_terms(self, values: Floats) -> Floats:
        field = self._marginal.to_normal(values.reshape(-1, self._marginal.dimension), bits=30)
        assert field is not None
        modes = self._expansion(np.eye(self._terms))
        return np.asarray(np.linalg.lstsq(modes.T, field.reshape(values.shape).T)[0].T)

    def _shifts(self, terms: Floats) -> Floats:
        return self._expansion(terms)

    def _mapped(self, field: Floats) -> Floats:
        values = self._marginal.from_normal(field.reshape(-1, self._marginal.dimension))
        return values.reshape(field.shape).astype(float, copy=False)

    def __repr__(self) -> str:
        return (
            f"<RandomField of {len(self._points):,} points: {self._terms:,} terms hold "
            f"{min(self._expansion.held, 1):.1%} of the variance>"
        )


@functools.lru_cache(maxsize=4)
def _expansion(points: bytes, axes: int, kernel: Any, terms: int | None) -> Expansion:
    """A system builds its model anew at each point of its parameters."""
    correlation = partial(_checked_kernel, kernel) if callable(kernel) else _KERNELS[kernel]
    if abs((own := correlation(np.zeros(1))[0]) - 1) > 1e-9:
        raise InputError(f"The kernel must be 1 at the distance 0, not {own:g}.")
    return expansion(np.frombuffer(points).reshape(-1, axes), correlation, terms, _SHARE)


def _checked_kernel(kernel: Callable[[Floats], Floats], r: Floats) -> Floats:
    try:
        values = np.asarray(kernel(r), float)
    except Exception as error:
        raise InputError(f"The kernel must take an array of distances: {error!r:.200}") from None
    if values.shape != r.shape or not np.isfinite(values).all():
        raise InputError("The kernel must give a finite correlation for each distance, 0 included.")
    return values


def _checked_points(points: ArrayLike) -> Floats:
    try:
        own = np.array(points, float)
    except (TypeError, ValueError):
        raise InputError(f"points must be an array of numbers, not {points!r:.80}.") from None
    own = own[:, None] if own.ndim == 1 else own
    if own.ndim != 2 or not 1 <= own.shape[1] <= 3 or not len(own):
        raise InputError(
            f"points must have a row for each point and 1 to 3 columns, not the shape {own.shape}."
        )
    if len(own) > MOST_POINTS:
        raise InputError(f"A field may have at most {MOST_POINTS:,} points, not {len(own):,}.")
    if len(bad := np.flatnonzero(~np.isfinite(own).all(axis=1))):
        raise InputError(f"points must be finite, but point {bad[0]} is {own[bad[0]].tolist()}.")
    return own


def _checked_length(length: ArrayLike, axes: int) -> Floats:
    try:
        own = np.broadcast_to(np.asarray(length, float), axes)
    except (TypeError, ValueError):
        raise InputError(
            f"length must be a number, or one for each of the {axes} axes, not {length!r:.80}."
        ) from None
    if not (own > 0).all():
        raise InputError(f"length must be positive, not {length!r:.80}.")
    return own
