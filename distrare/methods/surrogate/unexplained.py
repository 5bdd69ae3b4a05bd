"""Calls in the event for which an emulator has no part: the only trace of one that it lacks.

A process bends through any call, so it is asked about each as if it had not seen that one.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from distrare import tuning
from distrare.algorithms.audit import log_ceiling
from distrare.algorithms.slopes import Slope, whole_slope
from distrare.algorithms.widening import Event
from distrare.arrays import Array, Floats
from distrare.methods.surrogate.data import Data
from distrare.methods.surrogate.fit import Fit
from distrare.methods.surrogate.reducing import is_usual


def is_finished(slope: Slope, dimension: int) -> bool:
    """Whether it is good enough, or as good as steps can make it."""
    enough = slope.error <= tuning.SLOPE_ERROR
    begun = not 0 < slope.count < min(tuning.SLOPE_CALLS, dimension)
    return (begun and enough) or slope.count >= whole_slope(dimension)


def is_followed(slope: Slope, fit: Fit, data: Data) -> bool:
    """Whether a usual call lies as far along it as a part that matters would, if it needs one."""
    z = data.rows[:, : slope.vectors.shape[1]]
    needed = not is_usual(z[[slope.call]])[0] and slope.vectors.any()
    return not needed or bool(_beyond(slope, fit, z).any())


def _beyond(slope: Slope, fit: Fit, z: Floats) -> Array:
    return np.asarray(
        is_usual(z) & ((z @ slope.vectors.T).max(axis=1) >= fit.depth - tuning.FURTHER)
    )


@dataclass(frozen=True)
class FailurePoints:
    """`usual` is the row whose `dimension` normals are 0, at the `offsets` in question."""

    data: Data
    fit: Fit
    usual: Floats
    dimension: int
    offsets: int = 0
    large: bool = False
    continuous: bool = True

    @property
    def level(self) -> float:
        return self.fit.level

    @functools.cached_property
    def _apart(self) -> Array:
        """Which calls are no small step from another."""
        return ~np.isin(np.arange(len(self.data)), self.fit.steps)

    def found(self) -> tuple[Data, Floats]:
        """The unexplained hits, which were not foreseen; and the mispredicted ones' normals."""
        data, dimension, level, parts = self.data, self.dimension, self.level, self.fit.proposal
        assert parts is not None
        numbers = np.flatnonzero((data.scores >= level) & self._apart & ~self._excused())
        hits = data[numbers := numbers[: 4 * tuning.KEPT_CALLS]]
        means = np.array([component.mean for component in parts.components])
        means = means[np.linalg.norm(means, axis=1) > 1]
        apart = Event(level, math.inf, means).is_new(hits.rows[:, :dimension])
        apart |= self._wide[numbers]  # such a call lies beyond some part in any direction
        # A rough mixture has stray parts, so one that was unexplained stays so until foreseen.
        apart |= np.isin(numbers, data.places(self.fit.unexplained))
        offsets = np.abs(hits.rows - self.usual)[:, dimension : dimension + self.offsets]
        hits = hits[apart & bool(parts.radius) & (offsets.max(axis=1, initial=0) <= tuning.NEARBY)]
        missed = self.fit.emulator.foreseen(hits.rows, level, self.usual) < -tuning.FORESEEN
        strays = data[self._outlying & ~self._excused() & (data.scores < level)]
        return Data.joined([hits[missed], strays]), self._mispredicted(hits[hits.wide & ~missed])

    def sites(self) -> list[int]:
        """The usual calls with no slope yet that were most underrated: near the edge, and any."""
        if not self.large:
            return []
        data, emulator, level = self.data, self.fit.emulator, self.level
        free = self._apart & is_usual(data.rows[:, : self.dimension]) & np.isfinite(data.scores)
        free[[slope.call for slope in self.fit.slopes]] = False
        calls = data[numbers := np.flatnonzero(free)]
        unit = max(abs(level - emulator.scores(self.usual)[0]), 1e-100)
        order = np.argsort(-self._underrated(calls), kind="stable")
        close = np.abs(calls.scores[order] - level) < tuning.FORESEEN * unit
        near = numbers[order[close]][: tuning.NEW_SLOPES // 2]
        return [*dict.fromkeys([*near.tolist(), *numbers[order].tolist()])][: tuning.NEW_SLOPES]

    @functools.cached_property
    def _wide(self) -> Array:
        """Among many inputs, the calls that no process has learnt from."""
        return np.asarray(~is_usual(self.data.rows[:, : self.dimension]) & self._apart & self.large)

    @functools.cached_property
    def _outlying(self) -> Array:
        """Those of them that were underrated far more than the others, as after a jump.

        Even outside the event that is a sign of a part, since other inputs may have offset it.
        """
        outlying = self._wide & ~np.isnan(self.data.scores)
        if outlying.any():
            gaps = self._underrated(self.data[outlying])
            low, middle, high = np.quantile(gaps, [0.25, 0.5, 0.75])
            outlying[outlying] = gaps > middle + max(
                tuning.OUTLYING * (high - low), tuning.FORESEEN
            )
        return np.asarray(outlying)

    def _excused(self) -> Array:
        """Wide calls for which the calls along their slopes stand in.

        A call that is wide in very many inputs may be a hit for that alone. Once a few slopes in a
        row have led to no new part, that is taken to hold for the others. But no slope shows a jump
        or a discrete input, so an outlier is excused only by a part that has been found.
        """
        data, fit, z = self.data, self.fit, self.data.rows[:, : self.dimension]
        examined, found, idle = np.zeros(len(data), bool), np.zeros(len(data), bool), 0
        for slope in (slope for slope in fit.slopes if self._wide[slope.call]):
            known = slope.vectors.any() and is_finished(slope, self.dimension)
            if known and is_followed(slope, fit, data):
                led = (data.scores[_beyond(slope, fit, z)] >= self.level).any()
                examined[slope.call], found[slope.call] = True, led and slope.novelty > tuning.NOVEL
                idle = 0 if found[slope.call] else idle + 1
        plain = self._wide & ~self._outlying & self.continuous
        return np.asarray(found | (plain & (examined | (idle >= tuning.IDLE_SLOPES))))

    def _underrated(self, calls: Data) -> Floats:
        """By how much, had they been left out. Far from the level that is less."""
        emulator, level = self.fit.emulator, self.level
        unit = max(abs(level - emulator.scores(self.usual)[0]), 1e-100)
        foreseen = emulator.foreseen(calls.rows, level, self.usual)
        return np.asarray(
            np.arcsinh((calls.scores - level).clip(-1e100, 1e100) / unit) - np.arcsinh(foreseen)
        )

    def log_lacking(self, unexplained: Data) -> float:
        if not unexplained:
            return -math.inf
        data, level = self.data, self.level
        calls = Data.joined([data[data.wide & (data.scores < level)], unexplained])
        return log_ceiling(calls.rows[:, : self.dimension], calls.scores >= level)

    def _mispredicted(self, hits: Data) -> Floats:
        """Those that a rough fit foresaw only roughly, with no calls around; the nearest first.

        An unexplained hit gets no such calls: they would foresee it, and end its warning.
        """
        data, emulator, dimension = self.data, self.fit.emulator, self.dimension
        if not hits or data.margins.shape[1] > 1 or emulator.region or self.large:
            return np.empty((0, dimension))
        own, every = (
            emulator.surprises(calls.rows, calls.scores, self.level, self.usual)
            for calls in (hits, data[data.wide & np.isfinite(data.scores)])
        )
        rough = bool(len(every)) and every.mean() > tuning.ROUGH_FIT
        z = hits.rows[(own > tuning.MISPREDICTED) & rough, :dimension]
        steps = tuning.AROUND_SHRINK * z[:, None] - data.rows[~data.wide, :dimension]
        z = z[((steps**2).sum(axis=2) < 2 * dimension).sum(axis=1) < dimension / 2]
        return np.asarray(z[np.argsort((z**2).sum(axis=1), kind="stable")])


def around(z: Floats, rng: np.random.Generator) -> Floats:
    """Enough points to tell the score's slope beside this one, toward the usual inputs."""
    return tuning.AROUND_SHRINK * z + rng.standard_normal((len(z) + 2, len(z)))
