"""Dependence between inputs."""

import numpy as np
from numpy.typing import ArrayLike

from distrare.arrays import Floats
from distrare.errors import InputError

_ROUNDING = 1e-8


class GaussianCopula:
    """Makes a model's inputs dependent, whatever their marginals.

    Parameters
    ----------
    matrix : array_like, shape (d, d)
        The correlation of the underlying normals, in the order of the inputs. It is close to,
        but not the same as, the correlation of the inputs themselves.
    """

    def __init__(self, matrix: ArrayLike) -> None:
        try:
            self.matrix = np.array(matrix, dtype=float)
        except (TypeError, ValueError):
            raise InputError("A copula needs a square matrix of numbers.") from None
        _check_correlation(self.matrix)

    def __repr__(self) -> str:
        return f"GaussianCopula({self.matrix.tolist()})"


def _check_correlation(matrix: Floats) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"A copula's correlation matrix must be square, not {matrix.shape}.")
    faults = {
        "its entries must be finite": ~np.isfinite(matrix),
        "its diagonal must be 1 (divide a covariance by the standard deviations)": np.diag(
            np.abs(np.diag(matrix) - 1) > _ROUNDING
        ),
        "its entries must lie between -1 and 1": np.abs(matrix) > 1 + _ROUNDING,
        "it must be symmetric": ~np.isclose(matrix, matrix.T, rtol=0, atol=_ROUNDING),
    }
    for rule, broken in faults.items():
        if broken.any():
            i, j = np.argwhere(broken)[0]
            raise InputError(
                f"The copula's matrix is not a correlation matrix: {rule}, but entry "
                f"({i}, {j}) is {matrix[i, j]:g}."
            )
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -_ROUNDING:
        raise InputError(
            "The copula's matrix is not a correlation matrix: it must be positive semidefinite, "
            f"but has the eigenvalue {least:.3g}. Its correlations contradict each other."
        )


def square_root(covariance: Floats) -> Floats:
    """The symmetric factor A with ``A @ A.T == covariance``, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)
