"""The settings of the design methods, as users give them. None leaves a choice to the verb."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

from distrare.checks import between, number, whole_number
from distrare.errors import InputError
from distrare.methods.settings import BaseSettings

Gradient: TypeAlias = Literal[
    "auto", "score-function", "pathwise", "hybrid", "push-out", "differences"
]
GRADIENTS: tuple[str, ...] = get_args(Gradient)


@dataclass(frozen=True, kw_only=True)
class DesignSettings(BaseSettings):
    gradient: Gradient = "auto"

    def __post_init__(self) -> None:
        if self.gradient not in GRADIENTS:
            choices = ", ".join(map(repr, GRADIENTS))
            raise InputError(f"gradient must be one of {choices}; not {self.gradient!r}.")


@dataclass(frozen=True, kw_only=True)
class SamplePath(DesignSettings):
    """The stochastic counterpart method (Rubinstein 1997, algorithm 3.2; Spall, section 15.4).

    Parameters
    ----------
    gradient : str
        How a sample follows the parameters: one of the methods of `sensitivity`.
    samples : int, optional
        The size of each sample that the optimiser searches on.
    """

    samples: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("samples", whole_number, 10, 10**8)


@dataclass(frozen=True, kw_only=True)
class StochasticApproximation(DesignSettings):
    """Projected stochastic gradient steps, averaged (Rubinstein and Kroese, section 7.3.1).

    Step `k` has the gain ``gain / (k + 1 + stability) ** decay``.

    Parameters
    ----------
    gradient : str
        The gradient estimator: one of the methods of `sensitivity`.
    gain : float, optional
        By default it is set from the objective's slope and curvature, for each parameter's scale.
    decay : float
        Above 0.5 and at most 1.
    stability : float
        Not negative. It keeps the first gains from being far larger than the later ones.
    samples : int, optional
        The samples behind each of the first steps. Later steps take more.
    """

    gain: float | None = None
    decay: float = 0.602
    stability: float = 10.0
    samples: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("gain", between, 0, math.inf)
        self._check("samples", whole_number, 2, 10**8)
        if not 0.5 < number("decay", self.decay) <= 1:
            raise InputError(f"decay must be above 0.5 and at most 1, not {self.decay!r}.")
        if not 0 <= number("stability", self.stability) < math.inf:
            raise InputError(f"stability must be finite and at least 0, not {self.stability!r}.")
