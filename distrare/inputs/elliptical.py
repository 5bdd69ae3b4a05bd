"""Student's law in several dimensions, as standard normals that are stretched along their rays."""

import numpy as np
from scipy import special

from distrare.arrays import Floats

_LEAST = 1e-300


def square_root(covariance: Floats) -> Floats:
    """The symmetric factor A with ``A @ A.T == covariance``, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)


def stretched(z: Floats, df: float) -> Floats:
    """Each row's length goes to that of the same rank under Student's law."""
    half, squares = z.shape[1] / 2, np.maximum((z * z).sum(axis=1), _LEAST)
    far, ratios = squares > 2 * half, np.empty(len(z))
    # The squared length over itself plus df follows a beta law. Each tail needs its own end.
    outer = np.maximum(special.gammaincc(half, squares[far] / 2), _LEAST)
    ratios[far] = 1 / np.maximum(special.betaincinv(df / 2, half, outer), _LEAST) - 1
    inner = special.betaincinv(half, df / 2, special.gammainc(half, squares[~far] / 2))
    ratios[~far] = inner / (1 - inner)
    return np.asarray(z * np.sqrt(df * ratios / squares)[:, None])


def unstretched(y: Floats, df: float) -> Floats:
    half, squares = y.shape[1] / 2, np.maximum((y * y).sum(axis=1), _LEAST)
    outer = special.betainc(df / 2, half, df / (df + squares))
    inner = special.betainc(half, df / 2, squares / (df + squares))
    far = special.gammainccinv(half, np.maximum(outer, _LEAST))
    lengths = 2 * np.where(outer < 0.5, far, special.gammaincinv(half, inner))
    return np.asarray(y * np.sqrt(lengths / squares)[:, None])
