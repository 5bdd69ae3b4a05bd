"""An emulator, and what is known of its event."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from distrare import tuning
from distrare.algorithms.acquisition import upper_confidence_bound
from distrare.algorithms.emulator import Emulator
from distrare.algorithms.slopes import Slope
from distrare.algorithms.splitting import Level
from distrare.arrays import Floats, Integers
from distrare.diagnostics.codes import Diagnostic
from distrare.families.mixture import Mixture
from distrare.methods.surrogate.data import Data
from distrare.methods.surrogate.subject import Subject
from distrare.model.context import Context
from distrare.model.model import Model, normals_model

_NUMBERS = 2**20  # normals that are judged at once


@dataclass(frozen=True)
class Fit:
    """What an emulator says at the offsets `t`. With no `proposal`, it has no event there.

    Where the proposal is poor, splitting on the levels of the `strata` gives the draws.
    It expects a share of the probability to be `misclassified`. `unvisited` is the share of the
    half-spaces as likely as the event which hold no call. `batch` has the points to call next, and
    `unexplained` the calls in the event that it neither foresaw nor has a part for. `log_lacking`
    is then the most probability that the event may have outside its parts. `mispredicted` counts
    the other hits that it has no part for, and foresaw only roughly.

    A score's noise, or what a subspace leaves out, is the share `noise` of its deviation. An
    audit's calls times its squared error should then be the `cost`. It is `saturated` if that noise
    is the score's own, and further calls would teach little.

    Among many inputs it rests on `slopes`, from the calls that are numbered in `steps`. More would
    teach most at the calls `sites`. `doubts` has the warnings about a coarse model or
    a gradient.
    """

    emulator: Emulator
    t: Floats
    level: float
    proposal: Mixture | None = None
    log_probability: float = -math.inf
    misclassified: float = math.inf
    unvisited: float = 1.0
    batch: Floats | None = None
    unexplained: Data | None = None
    log_lacking: float = -math.inf
    mispredicted: int = 0
    strata: list[Level] | None = None
    noise: float = 0.0
    saturated: bool = False
    cost: float = math.inf
    slopes: list[Slope] = field(default_factory=list)
    steps: Integers = field(default_factory=lambda: np.empty(0, int))
    sites: list[int] = field(default_factory=list)
    doubts: list[Diagnostic] = field(default_factory=list)

    @property
    def depth(self) -> float:
        """That of a half-space with a tenth of the probability."""
        return -float(special.ndtri_exp(min(self.log_probability, 0) + math.log(tuning.NOTICEABLE)))

    @property
    def band(self) -> float:
        return min(max(2 * self.misclassified, tuning.LEAST_BAND), 1.0)

    @property
    def takes_coarse(self) -> bool:
        return bool(self.emulator.reduction and self.emulator.reduction.takes_coarse)

    @property
    def roughness(self) -> float:
        """The misclassified share, if it has allowed for noise."""
        return self.misclassified if self.cost < math.inf else 0.0

    def afresh(self, t: Floats) -> "Fit":
        """With nothing yet said of its event."""
        return Fit(
            self.emulator, t, self.level, slopes=self.slopes, steps=self.steps, doubts=self.doubts
        )


@dataclass(frozen=True)
class StandIn:
    """An emulator as a function of the normals, at the offsets `t`."""

    subject: Subject
    emulator: Emulator
    t: Floats
    problem: Any
    context: Context

    @property
    def dimension(self) -> int:
        return self.subject.target(self.problem, self.t).model.dimension

    def rows(self, z: Floats) -> Floats:
        reduction = self.emulator.reduction
        coarse = reduction and reduction.takes_coarse
        return self.subject.rows(self.problem, self.t, z, self.context if coarse else None)

    def scores(self, z: Floats) -> Floats:
        return np.concatenate([*map(self.emulator.scores, self._chunks(z))])

    def upper_bounds(self, z: Floats) -> Floats:
        return np.concatenate(
            [upper_confidence_bound(self.emulator, own) for own in self._chunks(z)]
        )

    def judged(self, z: Floats, level: float) -> tuple[Floats, Floats, Integers]:
        found = (self.emulator.judged(own, level) for own in self._chunks(z))
        scores, sure, deciding = map(np.concatenate, zip(*found, strict=True))
        return scores, sure, deciding

    def model(self, optimistic: bool = False) -> Model:
        return normals_model(self.dimension, self.upper_bounds if optimistic else self.scores)

    def _chunks(self, z: Floats) -> Iterator[Floats]:
        size = max(_NUMBERS // z.shape[1], 1)
        return (self.rows(z[i : i + size]) for i in range(0, max(len(z), 1), size))
