"""Calls in the event for which an emulator has no part: the only trace of one that it lacks.

A process bends through any call, so it is asked about each as if it had not seen that one.
"""

import math
from dataclasses import dataclass

import numpy as np

from distrare import tuning
from distrare.algorithms.audit import log_ceiling
from distrare.algorithms.emulator import Emulator
from distrare.algorithms.widening import Event
from distrare.arrays import Floats
from distrare.families.mixture import Mixture
from distrare.methods.surrogate.subject import Data


@dataclass(frozen=True)
class FailurePoints:
    """`usual` is the row whose `dimension` normals are 0, at the offsets in question."""

    data: Data
    emulator: Emulator
    level: float
    usual: Floats
    dimension: int

    def of(self, parts: Mixture, earlier: Data | None) -> tuple[Data, Floats]:
        """The unexplained hits, which were not foreseen; and the mispredicted ones' normals."""
        data, dimension, level = self.data, self.dimension, self.level
        hits = data[np.flatnonzero(data.scores >= level)[: 4 * tuning.KEPT_CALLS]]
        centres = np.array([component.mean for component in parts.components])
        centres = centres[np.linalg.norm(centres, axis=1) > 1]
        apart = Event(level, math.inf, centres).is_new(hits.rows[:, :dimension])
        # A rough mixture has stray parts, so one that was unexplained stays so until foreseen.
        before = {row.tobytes() for row in earlier.rows} if earlier else ()
        apart |= np.array([row.tobytes() in before for row in hits.rows], bool)
        offsets = np.abs(hits.rows - self.usual)[:, dimension:-dimension]
        hits = hits[apart & bool(parts.radius) & (offsets.max(axis=1, initial=0) <= tuning.NEARBY)]
        missed = self.emulator.foreseen(hits.rows, level, self.usual) < -tuning.FORESEEN
        return hits[missed], self._mispredicted(hits[hits.wide & ~missed])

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
        data, emulator, dimension = self.data, self.emulator, self.dimension
        plain = data.margins.shape[1] == 1 and not emulator.has_cliff
        if not (hits and plain and dimension <= tuning.WIDEST_AROUND):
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
