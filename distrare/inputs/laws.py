"""One face for SciPy's two kinds of univariate distribution."""

import functools
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # it loads `stats` on first use, which spares a model of spaces a second
from numpy.typing import ArrayLike
from scipy import special

from distrare.arrays import Floats
from distrare.errors import InputError

_NEWER_NAMES = {"logsf": "logccdf", "ppf": "icdf", "isf": "iccdf"}


@dataclass(frozen=True)
class Law:
    """A univariate distribution without its location and scale.

    `source` is a classic family with its `shapes`, or a distribution of the newer kind. One of
    those with array parameters cannot be indexed, so `entry` says which of its laws is meant.
    """

    source: Any
    shapes: tuple[float, ...] = ()
    entry: tuple[int, ...] = ()

    @property
    def classic(self) -> bool:
        return isinstance(self.source, scipy.stats.rv_continuous | scipy.stats.rv_discrete)

    @property
    def name(self) -> str | None:
        """The name in `scipy.stats`, for SciPy's own classic families only."""
        name = getattr(self.source, "name", "")
        return name if self.classic and getattr(scipy.stats, name, None) is self.source else None

    @property
    def is_scipys(self) -> bool:
        """Whether it is one of SciPy's classic families, with any settings."""
        return self.classic and type(getattr(scipy.stats, self.source.name, None)) is type(
            self.source
        )

    @property
    def discrete(self) -> bool:
        # The newer kind does not export its base classes.
        bases = {base.__name__ for base in type(self.source).__mro__}
        return bool(bases & {"rv_discrete", "DiscreteDistribution"})

    @property
    def lacks_upper_tail(self) -> bool:
        """Whether SciPy takes a discrete law's tail as 1 - cdf, which fails below 1e-16."""
        return not self.defines("_sf", "_logsf")

    def defines(self, *methods: str) -> bool:
        """Whether a classic family has any of these of its own. The newer kind is taken to."""
        kind = type(self.source)
        base = scipy.stats.rv_discrete if self.discrete else scipy.stats.rv_continuous
        return not self.classic or any(getattr(kind, n) is not getattr(base, n) for n in methods)

    @functools.cached_property
    def support(self) -> tuple[float, float]:
        low, high = self.source.support(*self.shapes)
        return float(np.asarray(low)[self.entry]), float(np.asarray(high)[self.entry])

    def call(self, method: str, at: ArrayLike) -> Floats:
        """Evaluate the function that a classic distribution calls `method`."""
        at = np.asarray(at, dtype=float)
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if self.classic:
                return np.asarray(getattr(self.source, method)(at, *self.shapes), dtype=float)
            function = getattr(self.source, _NEWER_NAMES.get(method, method))
            values = function(at.reshape(at.shape + (1,) * len(self.entry)))
            index: Any = (..., *self.entry)
            return np.asarray(np.asarray(values)[index], dtype=float)

    def log_density(self, x: ArrayLike) -> Floats:
        return self.call("logpmf" if self.discrete else "logpdf", x)


@dataclass(frozen=True)
class Marginal:
    """One input: ``loc + scale * X`` with X following `law`, or the constant `loc` without one."""

    law: Law | None
    loc: float = 0.0
    scale: float = 1.0

    @property
    def integer(self) -> bool:
        if self.law is None or not self.law.discrete:
            return False
        values = np.append(getattr(self.law.source, "xk", []), self.loc)
        return bool((values % 1 == 0).all())


def is_family(source: Any) -> bool:
    """Whether it still has to be called with its parameters."""
    return isinstance(source, type) or type(source).__name__.endswith("_gen")


def marginals_of(source: Any, label: str) -> tuple[list[Marginal], tuple[int, ...]]:
    """Split a distribution, or a constant, into scalar inputs. Also returns their shape."""
    if Law(source).classic:
        if source.numargs or Law(source).name:
            raise InputError(
                f"{label} is the family {source.name}, not a distribution. "
                f"Call it with its parameters, as in {source.name}({source.shapes or ''})."
            )
        return _classic(source, (), {}, label)
    if type(getattr(source, "dist", None)) is type(scipy.stats.poisson_binom):
        return _classic(_tabled(source, label), (), {}, label)
    if Law(getattr(source, "dist", None)).classic:
        return _classic(source.dist, source.args, source.kwds, label)
    if is_family(source):
        name = getattr(source, "__name__", type(source).__name__.removesuffix("_gen"))
        raise InputError(
            f"{label} is the family {name}, not a distribution. "
            f"Call it with its parameters, as in {name}(...)."
        )
    if hasattr(source, "iccdf"):
        return _newer(source, label)
    values = np.asarray(source)
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise InputError(
            f"{label} is {source!r:.80}. An input is a SciPy distribution, Empirical(data), a "
            "space such as Bits(n) or a finite number; or in a dict, a function of earlier inputs."
        )
    return [Marginal(None, float(value)) for value in values.flat], values.shape


def parameters_of(
    family: Any, args: tuple[Any, ...], kwds: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """A frozen law's family; and its shapes, location and scale by name, in that order."""
    # Freezing copies the family. Going back to SciPy's own lets equal laws share one table, unless
    # the copy has settings of its own.
    original = getattr(scipy.stats, family.name, None)
    if type(original) is type(family) and not hasattr(family, "parameterization"):
        family = original
    if family is scipy.stats.vonmises:  # SciPy repeats it along the whole line, and draws one turn
        family = scipy.stats.vonmises_line
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, args, strict=False)) | kwds
    if getattr(family, "parameterization", None) == "S1":
        given["loc"] = _stable_location(**given)
    return family, {name: given[name] for name in names}


def _stable_location(alpha: Any, beta: Any, loc: Any, scale: Any) -> Any:
    """At an index of 1, the scale of a skewed stable law also moves it."""
    try:
        return loc + np.equal(alpha, 1) * 2 / np.pi * np.multiply(beta, special.xlogy(scale, scale))
    except (TypeError, ValueError):  # these are reported with the other parameters
        return loc


def _classic(
    family: Any, args: tuple[Any, ...], kwds: dict[str, Any], label: str
) -> tuple[list[Marginal], tuple[int, ...]]:
    family, parameters = parameters_of(family, args, kwds)
    names = [*parameters]
    given = {
        name: parameters[name] for i, name in enumerate(names) if i < len(args) or name in kwds
    }
    try:
        arrays = np.broadcast_arrays(*(np.asarray(parameters[name], float) for name in names))
    except (TypeError, ValueError):
        raise InputError(
            f"{label}, {family.name}({_spelled(given)}), needs numeric parameters of matching "
            "shapes."
        ) from None
    *shapes, loc, scale = (array.ravel() for array in arrays)
    valid = np.isfinite(loc) & np.isfinite(scale) & (scale >= 0)
    if shapes:
        valid &= ~np.isnan(family.support(*shapes)[0])
    if not valid.all():
        i = int(valid.argmin())
        bad = {name: array.flat[i] for name, array in zip(names, arrays, strict=True)}
        where = f" at entry {i}" if len(valid) > 1 else ""
        raise InputError(
            f"{label} has invalid parameters{where}: "
            f"{family.name}({_spelled({name: bad[name] for name in names if name in given})}). "
            f"See scipy.stats.{family.name} for their order and ranges."
        )
    marginals = [
        Marginal(Law(family, tuple(row[:-2])) if row[-1] else None, row[-2], row[-1])
        for row in np.column_stack([*shapes, loc, scale]).tolist()
    ]
    return marginals, arrays[0].shape


def _tabled(source: Any, label: str) -> Any:
    """A finite law by its values, for a family whose one parameter is a vector."""
    low, high = source.support()
    if np.ndim(low) or np.isnan(low):
        raise InputError(f"{label}, {source.dist.name}, needs one vector of probabilities.")
    values = np.arange(low, high + 1)
    return scipy.stats.rv_discrete(values=(values, source.pmf(values)))


def _newer(source: Any, label: str) -> tuple[list[Marginal], tuple[int, ...]]:
    with np.errstate(all="ignore"):
        low = np.asarray(source.support()[0])
    if np.isnan(low).any():
        raise InputError(
            f"{label} has invalid parameters, which SciPy has replaced by NaN: {source!r}. "
            "See its SciPy page for their ranges."
        )
    if isinstance(source, scipy.stats.Normal):
        return _classic(scipy.stats.norm, (source.mean(), source.standard_deviation()), {}, label)
    if isinstance(source, scipy.stats.Uniform):
        return _classic(scipy.stats.uniform, (low, source.support()[1] - low), {}, label)
    if isinstance(source, scipy.stats.Binomial):
        return _classic(scipy.stats.binom, (source.n, source.p), {}, label)
    return [Marginal(Law(source, entry=entry)) for entry in np.ndindex(low.shape)], low.shape


def _spelled(parameters: dict[str, Any]) -> str:
    return ", ".join(
        f"{name}={value:g}" if isinstance(value, int | float) else f"{name}={value}"
        for name, value in parameters.items()
    )
