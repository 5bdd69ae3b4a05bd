"""The result of `minimize` and `maximize`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distrare.arrays import Floats
from distrare.results.base import Result


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class OptimumResult(Result):
    """The best point that a run found. Nothing proves that there is no better one.

    Attributes
    ----------
    x : ndarray or dict
        The point; by name where the inputs have names. NaN if no point had a score.
    fun : float
        Its score. For a noisy score, the mean of evaluations made after `x` was chosen.
    fun_error : float
        The standard error of that mean; 0 unless the score is noisy.
    sense : {"minimum", "maximum"}
        Which was sought.
    picture, points
        What the model gave for drawing `x`, or None; see `SearchModel`.
    """

    _kind = "optimum"

    x: Any
    fun: float
    sense: str
    fun_error: float = 0.0
    picture: str | None = None
    points: Floats | None = None

    def _answer(self) -> list[tuple[str, str]]:
        value = f"{self.fun:.12g}"
        if self.fun_error:
            value = f"{self.fun:.6g} (standard error {self.fun_error:.2g})"
        named = self.x if isinstance(self.x, dict) else {"x": self.x}
        return [(self.sense, value), *((name, _spelled(part)) for name, part in named.items())]

    def _json(self) -> dict[str, Any]:
        names = ("x", "fun", "fun_error", "sense")
        return {name: getattr(self, name) for name in names} | super()._json()


def _spelled(values: Any) -> str:
    text = np.array2string(np.asarray(values), threshold=60, edgeitems=8, precision=6)
    return " ".join(text.split()).replace("[ ", "[").replace(" ]", "]")
