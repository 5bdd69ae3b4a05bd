"""An input whose law depends on earlier ones."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from distrare.arrays import Array, Floats
from distrare.errors import InputError
from distrare.inputs.laws import Law, parameters_of
from distrare.inputs.tables import mapped
from distrare.inputs.tails import CLOSED_FORMS, normal_of

USUAL_ROWS = 3  # of the earlier inputs at their medians, on which the function is first tried
_WIDE = 6  # deviations, beyond which invalid parameters count as a failure of the score


class Conditional:
    """A function that takes some of the `earlier` inputs by name, and gives a distribution."""

    def __init__(
        self, function: Callable[..., Any], name: str, earlier: dict[str, Array], later: list[str]
    ) -> None:
        self.function, self.label = function, f"Input {name!r}"
        self.parents: list[str] = []
        for argument in inspect.signature(function).parameters.values():
            if argument.kind == argument.VAR_KEYWORD:
                self.parents = [*earlier]
            elif argument.name in earlier:
                self.parents.append(argument.name)
            elif argument.name in later:
                raise InputError(
                    f"{self.label} depends on {argument.name!r}, which does not come before it. "
                    "Put each input after those that it takes."
                )
            elif argument.default is argument.empty:
                raise InputError(
                    f"{self.label} depends on {argument.name!r}, which is no input. The earlier "
                    f"ones are {[*earlier]!r:.200}."
                )
        law = self._law(earlier)
        self.discrete = Law(getattr(law, "dist", law)).discrete
        median = self.values(earlier, z := np.zeros((USUAL_ROWS, 1)), z)
        classic = hasattr(law, "dist") and parameters_of(law.dist, law.args, law.kwds)[1]
        shifts = bool(classic and np.ndim(classic["loc"]))  # by amounts that need not be whole
        self.integer = self.discrete and not shifts and bool((median % 1 == 0).all())

    def values(self, earlier: dict[str, Array], z: Floats, every: Floats) -> Floats:
        """From its own column of normals. `every` has those of all the inputs."""
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            law = self._law(earlier)
            try:
                x = np.broadcast_to(_quantiles(law, z[:, 0]), len(z))
            except ValueError as error:
                raise InputError(
                    f"{self.label} must give one distribution, whose parameters are numbers or "
                    f"have an entry for each sample: {error}"
                ) from None
        if (bad := np.isnan(x)).any() and (bad & (np.abs(every).max(axis=1) < _WIDE)).any():
            row = np.where(bad, np.abs(every).max(axis=1), np.inf).argmin()
            where = ", ".join(f"{name}={earlier[name][row]}" for name in self.parents)
            raise InputError(f"{self.label} has invalid parameters where {where}.")
        return x

    def normals(self, earlier: dict[str, Array], x: Floats) -> Floats:
        law = self._law(earlier)
        upper = law.sf(x) if hasattr(law, "sf") else law.ccdf(x)
        lower = law.cdf(x)
        if self.discrete:  # the middle of a value's ranks
            upper, lower = upper + law.pmf(x) / 2, lower - law.pmf(x) / 2
        return normal_of(lower, upper)

    def _law(self, earlier: dict[str, Array]) -> Any:
        try:
            law = self.function(**{name: earlier[name].copy() for name in self.parents})
        except Exception as error:
            raise InputError(
                f"{self.label} raised {error!r}. It takes arrays with an entry for each sample."
            ) from error
        if not (Law(getattr(law, "dist", None)).classic or hasattr(law, "iccdf")):
            raise InputError(
                f"{self.label} must return a frozen SciPy distribution, not {law!r:.80}. Compute "
                "what is not random in the score."
            )
        return law


def _quantiles(law: Any, z: Floats) -> Array:
    tails = np.maximum(special.ndtr(-np.abs(z)), 1e-300)
    if hasattr(law, "iccdf"):
        return np.asarray(np.where(z > 0, law.iccdf(tails), law.icdf(tails)))
    family, parameters = parameters_of(law.dist, law.args, law.kwds)
    *shapes, loc, scale = (np.asarray(value, float) for value in parameters.values())
    if not any(shape.ndim for shape in shapes) and not np.isnan(family.support(*shapes)[0]):
        standard = mapped(Law(family, tuple(map(float, shapes))), z)
    elif Law(family).name in CLOSED_FORMS:
        standard = CLOSED_FORMS[family.name](z, *shapes)
    else:
        standard = _checked(family, shapes, z, tails)
    valid = (scale >= 0) & ~np.isnan(family.support(*shapes)[0])
    return np.where(valid, loc + scale * standard, np.nan)


def _checked(family: Any, shapes: list[Floats], z: Floats, tails: Floats) -> Floats:
    """SciPy's inverse, solved for again on the logarithm of the upper tail where that fails."""
    z, tails, *shapes = np.broadcast_arrays(z, tails, *shapes)
    x, upper = np.empty(z.shape), z > 0
    for side, inverse in ((upper, family.isf), (~upper, family.ppf)):
        x[side] = inverse(tails[side], *(shape[side] for shape in shapes))
    # A discrete law's inverse goes through 1 - tail, which has no digits left there.
    far = upper & (tails < 1e-10) & (Law(family).discrete | ~np.isfinite(x))
    if far.any():
        own, wanted = [shape[far] for shape in shapes], np.log(tails[far])
        high = family.isf(1e-9, *own)
        low = high - 1
        for _ in range(60):
            if not (short := family.logsf(high, *own) > wanted).any():
                break
            low, high = np.where(short, high, low), np.where(short, 3 * high - 2 * low, high)
        for _ in range(60):
            short = family.logsf(middle := (low + high) / 2, *own) > wanted
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        x[far] = np.round(high) if Law(family).discrete else high
    return x
