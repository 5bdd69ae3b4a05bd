"""Correlation matrices: their checks, their labels, and Nataf's transform."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from distrare.arrays import Floats
from distrare.errors import InputError

_ROUNDING = 1e-8
GRID = np.linspace(-10, 10, 16_001)  # of a normal, at which an input's values give its moments
_TERMS = 48


def labelled(given: Any) -> tuple[Floats, list[str] | None]:
    """A checked matrix, and the names on its columns or rows if it is a table that has any."""
    columns = getattr(given, "column_names", None) or [*getattr(given, "columns", ())]
    labels = columns if columns and all(isinstance(name, str) for name in columns) else None
    index = getattr(given, "index", 0)
    rows = [*index] if hasattr(index, "__len__") else []  # type: ignore[misc]
    if not labels and rows and all(isinstance(name, str) for name in rows):
        labels = rows
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError("A copula needs a square matrix of numbers.") from None
    if labels and len(set(labels)) < len(labels):
        raise InputError(f"The copula's matrix has a label twice: {labels!r:.200}.")
    if labels and any(isinstance(name, str) for name in rows):
        if sorted(map(str, rows)) != sorted(labels):
            raise InputError(
                f"The copula's rows are labelled {rows!r:.200}, but its columns {labels!r:.200}."
            )
        matrix = matrix[[rows.index(name) for name in labels]]
    check(matrix)
    return matrix, labels


def arranged(matrix: Floats, labels: list[str] | None, names: list[str], named: bool) -> Floats:
    """With a row for each input, in their order. Those that no label names are uncorrelated."""
    places = {name: j for j, name in enumerate(names)}
    if labels is None or not (named or places.keys() >= set(labels)):
        if len(matrix) != len(names):
            raise InputError(
                f"The copula's matrix is {len(matrix)} by {len(matrix)}, but the model has "
                f"{len(names)} inputs. It needs a row for each input, and each entry of a vector."
            )
        return matrix
    if unknown := [name for name in labels if name not in places]:
        raise InputError(
            f"The copula's matrix has the label {unknown[0]!r}, but the inputs are {names!r:.200}. "
            "Rename it; or give a plain array, which is taken in the order of the inputs."
        )
    whole, rows = np.eye(len(names)), [places[name] for name in labels]
    whole[np.ix_(rows, rows)] = matrix
    return whole


def check(matrix: Floats) -> None:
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
    check_definite(matrix, "The copula's matrix is not a correlation matrix")


def check_definite(matrix: Floats, what: str) -> None:
    if (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        raise InputError(
            f"{what}: it must be positive semidefinite, but has the eigenvalue {least:.3g}. Its "
            "correlations contradict each other."
        )


def ranks(values: Floats) -> Floats:
    """Of inputs on the grid, a column each. Equal values share the middle of their ranks."""
    ends = special.ndtr(np.concatenate([[-np.inf], (GRID[1:] + GRID[:-1]) / 2, [np.inf]]))
    sides = ("left", "right")
    return np.transpose([sum(ends[x.searchsorted(x, s)] for s in sides) / 2 for x in values.T])


def nataf(matrix: Floats, values: Floats, names: list[str]) -> Floats:
    """The correlations of the normals that give inputs, with these values on the grid, their own.

    In Hermite's polynomials, two inputs' correlation is a power series in their normals' (Mehler).
    """
    weights = np.exp(-(GRID**2) / 2)
    weights /= weights.sum()
    with np.errstate(all="ignore"):
        values = values - weights @ values
        values /= np.sqrt(weights @ values**2)
        edge = weights[abs(GRID) > 9] @ values[abs(GRID) > 9] ** 2
    if (bad := ~(edge < 1e-4)).any():
        raise InputError(
            f"The input {names[bad.argmax()]} has no variance, or an infinite or nearly infinite "
            "one, so it has no correlation of this kind. "
            "Give it none, or for a heavy tail use kind='spearman'."
        )
    hermite = [np.ones_like(GRID), GRID]
    for n in range(1, _TERMS - 2):
        hermite.append((GRID * hermite[-1] - math.sqrt(n) * hermite[-2]) / math.sqrt(n + 1))
    terms, (i, j) = (np.array(hermite) * weights) @ values, np.nonzero(np.triu(matrix, 1))
    least, most = ((values[::side].T * weights @ values)[i, j] for side in (-1, 1))
    wanted, series = matrix[i, j], terms[:, i] * terms[:, j]
    if (beyond := (wanted < least - 1e-6) | (wanted > most + 1e-6)).any():
        k = beyond.argmax()
        raise InputError(
            f"The inputs {names[i[k]]} and {names[j[k]]} cannot have the correlation {wanted[k]:g}."
            f" With their laws it lies between {least[k]:.4g} and {most[k]:.4g}."
        )
    # Two more terms, the first of them odd, make the series exact at both ends.
    below, above = least - polynomial.polyval(-1, series), most - series.sum(axis=0)
    series = np.vstack([series, (above - below) / 2, (above + below) / 2])
    low, high = -np.ones(len(i)), np.ones(len(i))
    for _ in range(40):
        short = polynomial.polyval(middle := (low + high) / 2, series, tensor=False) < wanted
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    normal = np.eye(len(matrix))
    normal[i, j] = normal[j, i] = high
    return normal
