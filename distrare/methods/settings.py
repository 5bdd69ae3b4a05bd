"""The methods' settings, as users give them. None leaves a choice to the verb."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

from distrare.checks import between, number, whole_number
from distrare.errors import InputError
from distrare.model.protocols import Family

MAX_POPULATION = 10**9
LARGEST_BATCH = 1024
Gradient: TypeAlias = Literal[
    "auto", "score-function", "pathwise", "hybrid", "push-out", "differences"
]
GRADIENTS: tuple[str, ...] = get_args(Gradient)


class BaseSettings:
    def _check(self, name: str, check: Any, *limits: float) -> None:
        if (value := getattr(self, name)) is not None:
            object.__setattr__(self, name, check(name, value, *limits))

    def _identity(self) -> dict[str, Any]:
        """The settings that differ from their defaults, so that new ones change no stored run."""
        identity: dict[str, Any] = {"method": type(self).__name__}
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if value is not field.default and value != field.default:
                plain = isinstance(value, int | float | str | list)
                identity[field.name] = value if plain else type(value).__name__
        return identity


@dataclass(frozen=True, kw_only=True)
class _Levels(BaseSettings):
    population: int | None = None
    rarity: float | None = None
    levels: Sequence[float] | None = None
    moves: int | None = None

    def __post_init__(self) -> None:
        self._check("population", whole_number, 10, MAX_POPULATION)
        self._check("rarity", between, 0, 1)
        self._check("moves", whole_number)
        if self.levels is not None:
            if not hasattr(self.levels, "__iter__"):
                raise InputError(f"levels must be a sequence of numbers, not {self.levels!r}.")
            object.__setattr__(self, "levels", [number("A level", item) for item in self.levels])


@dataclass(frozen=True, kw_only=True)
class Splitting(_Levels):
    """Multilevel splitting (Botev and Kroese 2008).

    Parameters
    ----------
    population : int, optional
        Samples at each level of one population. By default it grows with the number of levels.
    rarity : float, optional
        The share of a population that should pass each level; 0.2 for estimates.
    levels : sequence of float, optional
        The levels on the way to the event, in order. By default they are found.
    moves : int, optional
        Markov moves between the states that a chain keeps. For estimates it is 2 with the
        black-box move, 3 on a finite space, and 1 with a model's own move.
    patience : int, optional
        For optimisers: how many iterations without progress count as stalled.
    """

    patience: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("patience", whole_number)


@dataclass(frozen=True, kw_only=True)
class HolmesDiaconisRoss(_Levels):
    """One Markov chain for each level (Botev and Kroese 2008, section 3.1). A baseline.

    The parameters are those of `Splitting`, with `population` the length of each chain.
    """


@dataclass(frozen=True, kw_only=True)
class CrossEntropy(BaseSettings):
    """The cross-entropy method (de Boer et al. 2005).

    Parameters
    ----------
    population : int, optional
        Samples in each iteration.
    rarity : float, optional
        The share of them that are elite. By default an estimate lowers it where its levels creep.
    smoothing : float, optional
        The weight of the new parameters against the old, up to 1.
    family : {"mixture", "normal", "transform", "natural"} or Family, optional
        What estimates sample from. By default the model's own family, or else ``"mixture"``.
    objective : {"cross-entropy", "variance"}
        What the parameters of an estimate minimise.
    screening : float, optional
        Tilt only the inputs whose statistics change by more than this many standard deviations at
        the first level, in each of several repetitions. The book uses 0.1.
    single_level : bool
        Fit the family once, to splitting's samples from the event.
    patience : int, optional
        For optimisers: how many iterations without progress count as stalled.
    weighted : bool
        For optimisers: weigh the elite by their scores.
    adaptive : bool
        For optimisers: the fully adaptive variant, which varies the population.
    """

    population: int | None = None
    rarity: float | None = None
    smoothing: float | None = None
    family: Literal["mixture", "normal", "transform", "natural"] | Family | None = None
    objective: Literal["cross-entropy", "variance"] = "cross-entropy"
    screening: float | None = None
    single_level: bool = False
    patience: int | None = None
    weighted: bool = False
    adaptive: bool = False

    def __post_init__(self) -> None:
        self._check("population", whole_number, 10, MAX_POPULATION)
        self._check("rarity", between, 0, 1)
        self._check("screening", between, 0, math.inf)
        self._check("patience", whole_number)
        if self.smoothing is not None and not 0 < number("smoothing", self.smoothing) <= 1:
            raise InputError(f"smoothing must be above 0 and at most 1, not {self.smoothing!r}.")
        if self.objective not in ("cross-entropy", "variance"):
            raise InputError(
                f"objective must be 'cross-entropy' or 'variance', not {self.objective!r}."
            )


@dataclass(frozen=True, kw_only=True)
class Surrogate(BaseSettings):
    """A Gaussian process steers the calls, and an audit on the real score removes its error.

    Parameters
    ----------
    batch : int, optional
        The calls in a round, which can keep as many workers busy. By default a round has 16 or
        more. It never follows the number of workers, so the answer does not either.
    """

    batch: int | None = None

    def __post_init__(self) -> None:
        self._check("batch", whole_number, 1, LARGEST_BATCH)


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
