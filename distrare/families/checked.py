"""A `Family` whose answers are checked as they come."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distrare.arrays import Array, Floats
from distrare.errors import InputError
from distrare.model.protocols import Family


@dataclass(frozen=True)
class Checked:
    """`dimension` is that of the model which the family must serve."""

    family: Family
    dimension: int

    @classmethod
    def of(cls, family: Family, dimension: int, *, ratios: bool = True) -> "Checked":
        """An optimiser needs no likelihood `ratios`."""
        needed = ["nominal", "statistics", "sample", *["log_ratio"] * ratios]
        if missing := [name for name in needed if not hasattr(family, name)]:
            raise InputError(f"The family {family!r:.60} has no {' or '.join(missing)}.")
        return cls(family, dimension)

    @property
    def nominal(self) -> Floats:
        return np.atleast_1d(np.asarray(self.family.nominal, dtype=float))

    @property
    def owners(self) -> Array:
        """The input that each statistic belongs to; for a user's family, its own number."""
        return getattr(self.family, "owners", np.arange(len(self.nominal)))

    def statistics(self, x: Array) -> Floats:
        return self._call("statistics", (len(x), len(self.nominal)), x)

    def sample(self, means: Floats, n: int, rng: np.random.Generator) -> Array:
        return self._call("sample", (n, self.dimension), means, n, rng)

    def log_ratio(self, means: Floats, x: Array) -> Floats:
        return self._call("log_ratio", (len(x),), means, x)

    def _call(self, name: str, shape: tuple[int, ...], *arguments: Any) -> Array:
        try:
            values = np.asarray(getattr(self.family, name)(*arguments))
        except Exception as error:
            raise InputError(f"The family's {name} raised {error!r}.") from error
        if values.shape != shape:
            raise InputError(
                f"The family cannot serve this model: its {name} returned shape {values.shape}, "
                f"not {shape}."
            )
        if np.isnan(values).any():
            raise InputError(f"The family cannot serve this model: its {name} returned NaN.")
        return values
