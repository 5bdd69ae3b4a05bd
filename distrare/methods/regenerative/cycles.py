"""The regenerative and switching estimators (Rubinstein 1997, equations 2.21 and 2.29)."""

import math
from dataclasses import dataclass

import numpy as np

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import kernel
from distrare.methods.moments import Terms
from distrare.model.context import Context
from distrare.model.paths import Paths, Switch
from distrare.model.process import Process


@dataclass(frozen=True)
class CycleSample:
    """Cycles for one measure: a mean, an overflow, or a steady-state tail.

    A steady-state tail takes its time above the level from switched cycles, and the length of a
    cycle from as many `plain` ones, which a tilt would only disturb.
    """

    paths: Paths
    switch: Switch
    plain: Paths | None = None
    is_mean: bool = False

    @classmethod
    def draw(
        cls, process: Process, count: int, switch: Switch | None, seed: int, context: Context
    ) -> "CycleSample":
        """Without a switch, the sample is for the steady-state mean."""
        if switch is None:
            return cls(process._simulate(count, Switch(), seed, context), Switch(), is_mean=True)
        paths = process._simulate(count, switch, seed, context)
        plain = process._simulate(count, Switch(), seed + 1, context) if switch.finish else None
        return cls(paths, switch, plain)

    def terms(self, base: Process, others: list[Process]) -> Terms:
        """The measure under other laws (Rubinstein and Kroese, equation 7.76), a row for each."""
        paths, count = self.paths, len(self.paths.ends) - 1
        passed = self.switch.sign * paths.scores >= self.switch.level
        steps = slice(None) if self.is_mean else np.flatnonzero(passed)
        owners, reweigh = paths.cycles[steps], base._reweigher(paths)
        tops, shifts = [], []
        bottoms: list[Array] = []
        for other in others:
            change, durations = reweigh(other)
            logs = paths.log_weights(change)[steps]
            shifts.append(0.0 if self.is_mean else logs.max(initial=-1e300))
            weights = np.exp(np.minimum(logs - shifts[-1], 300))
            if self.switch.finish:
                weights *= durations[steps]
            if self.is_mean:
                bottoms.append(np.bincount(owners, weights, count))
                weights *= paths.scores
            tops.append(np.bincount(owners, weights, count))
        if self.plain:
            owners, reweigh = self.plain.cycles, base._reweigher(self.plain)
            for change, durations in map(reweigh, others):
                weights = np.exp(np.minimum(self.plain.log_weights(change), 300))
                bottoms.append(np.bincount(owners, weights * durations, count))
        scales = np.exp(np.array(shifts) - max(shifts))[:, None]
        return Terms(scales * tops, np.array(bottoms or [np.ones(count)]), float(max(shifts)))

    def tails(self, marks: Floats) -> Terms:
        """The tail at rising levels up to that of the switch, a row for each."""
        paths, sign = self.paths, self.switch.sign
        scores, logs = sign * paths.scores, paths.log_weights()
        steps = np.flatnonzero(scores >= marks[0])
        shift = float(logs[steps].max(initial=-math.inf))
        weights, last = np.exp(logs[steps] - shift), np.searchsorted(marks, scores[steps], "right")
        top = np.zeros((len(paths.ends) - 1, len(marks)))
        if self.plain:
            weights, first = weights * paths.durations[steps], np.zeros_like(last)
            bottom = np.add.reduceat(self.plain.durations, self.plain.ends[:-1])
        else:
            first = np.searchsorted(marks, paths.earlier_peaks(sign)[steps], "right")
            bottom = np.ones(len(top))
        _spread(top, paths.cycles[steps], first, last, weights)
        return Terms(top.T, bottom[None], shift)


@kernel
def _spread(top: Floats, rows: Integers, first: Integers, last: Integers, weights: Floats) -> None:
    for t in range(len(rows)):
        for k in range(first[t], last[t]):
            top[rows[t], k] += weights[t]
