"""Dependence between inputs: a map from independent standard normals to dependent ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from distrare.arrays import Array, Floats
from distrare.checks import between
from distrare.errors import InputError
from distrare.inputs import correlation
from distrare.inputs.elliptical import square_root, stretched, unstretched

_KINDS = ("normal", "pearson", "spearman", "kendall")
_CLIPPED = 1e-10  # pyvinecopulib keeps its uniforms this far from 0 and 1


class GaussianCopula:
    """Makes a model's inputs dependent, whatever their marginals.

    Parameters
    ----------
    matrix : array_like or table, shape (d, d)
        Correlations, in the order of the inputs. The labels of a table, such as a pandas frame,
        are matched to the inputs' names instead, and inputs that it leaves out are uncorrelated.
    kind : {"normal", "pearson", "spearman", "kendall"}
        What they are: those of the underlying normals, the ordinary ones of the inputs themselves
        (by Nataf's transform), or those of their ranks.
    """

    def __init__(
        self,
        matrix: ArrayLike,
        *,
        kind: Literal["normal", "pearson", "spearman", "kendall"] = "normal",
    ) -> None:
        if kind not in _KINDS:
            raise InputError(f"kind must be one of {', '.join(map(repr, _KINDS))}; not {kind!r}.")
        (self.matrix, self._labels), self._kind = correlation.labelled(matrix), kind

    def __repr__(self) -> str:
        kind = f", kind={self._kind!r}" * (self._kind != "normal")
        return f"GaussianCopula({self.matrix.tolist()}{kind})"


class StudentCopula:
    """Dependence under which inputs tend to be extreme together, even if they are uncorrelated.

    Parameters
    ----------
    matrix : array_like or table, shape (d, d)
        The correlations of the underlying Student variables, ordered or labelled as for
        `GaussianCopula`.
    df : float
        The degrees of freedom. The fewer, the more often extremes come together.
    """

    def __init__(self, matrix: ArrayLike, df: float) -> None:
        self.matrix, self._labels = correlation.labelled(matrix)
        self._df = between("df", df, 0.1, 1e9)

    def __repr__(self) -> str:
        return f"StudentCopula({self.matrix.tolist()}, {self._df:g})"


class Coupling(Protocol):
    """A copula, fitted to a model's inputs. Each tail is cut off at the probability `clipped`."""

    @property
    def clipped(self) -> float: ...

    def forward(self, z: Floats) -> Floats: ...

    def backward(self, w: Floats) -> Floats | None: ...


@dataclass(frozen=True)
class Elliptical:
    factor: Floats
    df: float = math.inf
    clipped = 0.0

    def forward(self, z: Floats) -> Floats:
        if self.df == math.inf:
            return np.asarray(z @ self.factor)
        y = stretched(z, self.df) @ self.factor
        tails = np.maximum(special.stdtr(self.df, -np.abs(y)), 1e-300)
        return np.asarray(np.copysign(special.ndtri(tails), y))

    def backward(self, w: Floats) -> Floats:
        inverse = np.linalg.pinv(self.factor, 1e-7)
        if self.df == math.inf:
            return np.asarray(w @ inverse)
        y = np.copysign(special.stdtrit(self.df, special.ndtr(-np.abs(w))), w)
        return unstretched(y @ inverse, self.df)


@dataclass(frozen=True)
class Rosenblatt:
    """Another library's copula, which works on uniforms."""

    copula: Any
    clipped = _CLIPPED

    def forward(self, z: Floats) -> Floats:
        return self._through(z, "inverse_rosenblatt", "hinv1")

    def backward(self, w: Floats) -> Floats | None:
        known = hasattr(self.copula, "rosenblatt") or hasattr(self.copula, "hfunc1")
        return self._through(w, "rosenblatt", "hfunc1") if known else None

    def _through(self, z: Floats, whole: str, second: str) -> Floats:
        if not len(z):
            return z
        u = np.asfortranarray(special.ndtr(z).clip(_CLIPPED, 1 - _CLIPPED))
        if hasattr(self.copula, whole):
            u = np.asarray(getattr(self.copula, whole)(u), float).reshape(z.shape)
        else:
            u = np.column_stack([u[:, 0], getattr(self.copula, second)(u)])
        if np.isnan(u).any():
            raise InputError(f"The copula's {whole} gave NaN.")
        return np.asarray(special.ndtri(u.clip(_CLIPPED, 1 - _CLIPPED)))


def coupling(
    copula: Any, names: list[str], named: bool, discrete: Array, values: Callable[[Array], Floats]
) -> tuple[Coupling, Array]:
    """The map, and which inputs it makes dependent. `values` gives some of them on the grid."""
    every = np.ones(len(names), bool)
    if hasattr(copula, "inverse_rosenblatt") or hasattr(copula, "hinv1"):
        return _foreign(copula, len(names)), every
    if not isinstance(copula, GaussianCopula | StudentCopula):
        raise InputError(
            "copula must be a GaussianCopula, a StudentCopula, or an object with "
            "inverse_rosenblatt such as pyvinecopulib's. Wrap a matrix in a GaussianCopula."
        )
    matrix = correlation.arranged(copula.matrix, copula._labels, names, named)
    if isinstance(copula, StudentCopula):
        return Elliptical(square_root(matrix), copula._df), every
    used, kind = (matrix != np.eye(len(names))).any(axis=1), copula._kind
    if kind == "kendall" and (discrete & used).any():
        raise InputError(
            f"The input {names[(discrete & used).argmax()]} is discrete, and its ties leave "
            "Kendall's correlation open. Use kind='spearman' or 'pearson'."
        )
    if kind == "pearson" or (kind == "spearman" and (discrete & used).any()):
        matrix, block, own = matrix.copy(), np.ix_(used, used), values(used)
        own = own if kind == "pearson" else correlation.ranks(own)
        matrix[block] = correlation.nataf(matrix[block], own, np.array(names)[used].tolist())
    elif kind != "normal":
        matrix = np.sin(np.pi / 2 * matrix) if kind == "kendall" else 2 * np.sin(np.pi / 6 * matrix)
    if kind != "normal":
        correlation.check_definite(matrix, "No Gaussian copula gives the inputs this matrix")
    return Elliptical(square_root(matrix)), used


def _foreign(copula: Any, dimension: int) -> Rosenblatt:
    size = getattr(copula, "dim", dimension if hasattr(copula, "inverse_rosenblatt") else 2)
    if size != dimension:
        raise InputError(f"The copula is of {size} inputs, but the model has {dimension}.")
    try:
        Rosenblatt(copula).forward(np.zeros((3, dimension)))
    except Exception as error:
        raise InputError(f"The copula cannot map rows of {dimension} uniforms: {error}") from error
    return Rosenblatt(copula)
