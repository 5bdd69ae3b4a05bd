"""An input whose law depends on earlier ones."""

import inspect
import pickle
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from distrare.arrays import Array, Floats
from distrare.errors import InputError
from distrare.inputs.laws import Law, parameters_of
from distrare.inputs.moments import nan_where_impossible
from distrare.inputs.rows import quantiles_by_row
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
        self._family: Any = None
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
        taken = np.append(median, getattr(getattr(law, "dist", law), "xk", []))
        self.integer = self.discrete and not shifts and bool((taken % 1 == 0).all())

    def values(self, earlier: dict[str, Array], z: Floats, every: Floats) -> Floats:
        """From its own column of normals. `every` has those of all the inputs."""
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            with nan_where_impossible():
                law = self._law(earlier)
            try:
                x = np.broadcast_to(self._quantiles(law, z[:, 0]), len(z))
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
        with nan_where_impossible():
            law = self._law(earlier)
        upper = law.sf(x) if hasattr(law, "sf") else law.ccdf(x)
        lower = law.cdf(x)
        if self.discrete:  # the middle of a value's ranks
            upper, lower = upper + law.pmf(x) / 2, lower - law.pmf(x) / 2
        return normal_of(lower, upper)

    def standard(self, earlier: dict[str, Array]) -> tuple[Law | None, Floats, Floats]:
        """The one law, if there is one, whose location and scale alone vary; and those."""
        with nan_where_impossible():
            law = self._law(earlier)
        if hasattr(law, "iccdf"):
            return None, np.zeros(1), np.ones(1)
        family, shapes, loc, scale = self._parts(law)
        return _fixed(family, shapes), loc, scale

    def _parts(self, law: Any) -> tuple[Any, list[Floats], Floats, Floats]:
        family, parameters = parameters_of(law.dist, law.args, law.kwds)
        # Freezing copies a family of one's own, and each copy would get a table of its own.
        if not _is_copy(family, self._family):
            self._family = family
        *shapes, loc, scale = (np.asarray(value, float) for value in parameters.values())
        return self._family, shapes, loc, scale

    def _quantiles(self, law: Any, z: Floats) -> Array:
        if hasattr(law, "iccdf"):
            tails = np.maximum(special.ndtr(-np.abs(z)), 1e-300)
            return np.asarray(np.where(z > 0, law.iccdf(tails), law.icdf(tails)))
        family, shapes, loc, scale = self._parts(law)
        if fixed := _fixed(family, shapes):
            standard = mapped(fixed, z)
        elif Law(family).name in CLOSED_FORMS:
            standard = CLOSED_FORMS[family.name](z, *shapes)
        else:
            standard = quantiles_by_row(family, shapes, z)
        valid = (scale >= 0) & ~np.isnan(family.support(*shapes)[0])
        return np.where(valid, loc + scale * standard, np.nan)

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


def _fixed(family: Any, shapes: list[Floats]) -> Law | None:
    varies = any(shape.ndim for shape in shapes) or np.isnan(family.support(*shapes)[0])
    return None if varies else Law(family, tuple(map(float, shapes)))


def _is_copy(family: Any, other: Any) -> bool:
    if family is other or type(family) is not type(other):
        return family is other
    try:
        own, others = (
            pickle.dumps(
                [each._updated_ctor_param() | {"seed": getattr(each, "parameterization", 0)}]
            )
            for each in (family, other)
        )
    except Exception:  # it holds something that cannot be compared
        return False
    return own == others
