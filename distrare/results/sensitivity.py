"""The result of `sensitivity`."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from distrare.arrays import Floats
from distrare.checks import between
from distrare.errors import InputError
from distrare.results.base import Result
from distrare.results.text import percent
from distrare.stats.intervals import critical

_SHOWN = 12


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SensitivityResult(Result):
    """A measure and its derivatives. Every error is one standard error.

    Attributes
    ----------
    at : dict
        The parameters.
    value, value_error : float
        The measure there.
    gradient, gradient_error : dict
        Its derivative in each parameter, by name.
    hessian, hessian_error : ndarray, shape (p, p)
        Its second derivatives, in the order of `at`. Beyond 20 parameters, only the diagonal.
    relative_error : float
        The norm of the gradient's errors over the gradient's norm.
    ranking : pyarrow.Table
        A row for each parameter, the most influential first: ``parameter``, ``at``, ``gradient``,
        ``gradient_error``, ``elasticity`` and ``elasticity_error``. The elasticity is the
        percentage change in the measure for a change of 1% in the parameter.
    """

    _kind = "sensitivity"

    at: dict[str, float]
    value: float
    value_error: float
    gradient: dict[str, float]
    gradient_error: dict[str, float]
    hessian: Floats
    hessian_error: Floats
    relative_error: float
    ranking: pa.Table
    _degrees_of_freedom: float = math.inf
    _surface: Callable[[dict[str, float]], tuple[float, Warning | None]] | None = field(
        default=None, metadata={"stored": False}
    )

    def interval(self, name: str | None = None, *, confidence: float = 0.95) -> tuple[float, float]:
        """A confidence interval for the derivative in a parameter; without one, for the value."""
        centre, error = self.value, self.value_error
        if name is not None:
            self._check(name)
            centre, error = self.gradient[name], self.gradient_error[name]
        reach = float(critical(confidence, self._degrees_of_freedom)) * error
        return centre - reach, centre + reach

    def surface(self, /, **parameters: float) -> float:
        """The measure at other parameters, from the same sample. The rest stay as in `at`.

        It warns outside the trust region, where too few of the samples carry the estimate.
        """
        for name in parameters:
            self._check(name)
        if self._surface is None:
            raise InputError(
                "The surface needs an estimate and your system's function, which a stored result "
                "does not hold. Call sensitivity again with the same measure, point and out; "
                "or with another out, if the method has changed since the run was stored."
            )
        given = {n: between(n, value, -math.inf, math.inf) for n, value in parameters.items()}
        value, warning = self._surface(given)
        if warning:
            warnings.warn(warning, stacklevel=2)
        return value

    @property
    def _parameters(self) -> dict[str, float]:
        return self.at

    def _tail(self, measure: str) -> tuple[float, float]:
        return math.log(self.value or 1e-300), self.value_error / (self.value or 1)

    def _check(self, name: str) -> None:
        if name not in self.at:
            raise InputError(f"{name!r} is not a parameter; they are {', '.join(self.at)}.")

    def _answer(self) -> list[tuple[str, str]]:
        lines = [("value", f"{self.value:.5g} ± {self.value_error:.2g}")]
        for row in self.ranking.to_pylist()[:_SHOWN]:
            text = "{gradient:.4g} ± {gradient_error:.2g} (elasticity {elasticity:.3g})"
            lines.append((f"d/d {row['parameter']}", text.format(**row)))
        if len(self.at) > _SHOWN:
            lines.append(("", f"and {len(self.at) - _SHOWN} more in ranking"))
        return [*lines, ("relative error", f"{percent(self.relative_error)} of the gradient")]

    def _json(self) -> dict[str, Any]:
        names = ("value", "value_error", "gradient", "gradient_error", "hessian", "hessian_error")
        own = {name: getattr(self, name) for name in ("at", *names, "relative_error")}
        return own | super()._json()
