"""The regenerative and switching estimators (Rubinstein 1997, equations 2.21 and 2.29)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from distrare.arrays import Array, Floats, Integers
from distrare.compiled import kernel
from distrare.model.context import Context
from distrare.model.paths import Paths, Switch
from distrare.model.process import Process
from distrare.stats.moments import Terms


@dataclass(frozen=True)
class CycleSample:
    """Cycles for one measure: a mean, an overflow, or a steady-state tail.

    A steady-state tail takes its time above the level from switched cycles, and the length of a
    cycle from those and as many `plain` ones. The plain ones measure the usual length, which a tilt
    would disturb. The switched ones find the long stays on the way to the level and beyond it,
    which are too rare for the others. The `log_ratios` of both are those of the switch.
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
        if not switch.finish:
            return cls(paths, switch)
        plain = process._simulate(count, Switch(), seed + 1, context)
        return cls(paths, switch, replace(plain, log_ratios=process._log_ratios(plain, switch)))

    def terms(self, base: Process, others: list[Process]) -> Terms:
        """The measure under other laws (Rubinstein and Kroese, equation 7.76), a row for each."""
        paths, count = self.paths, len(self.paths.ends) - 1
        passed = self.switch.sign * paths.scores >= self.switch.level
        steps = slice(None) if self.is_mean else np.flatnonzero(passed)
        owners, reweigh, own = paths.cycles[steps], base._reweigher(paths), paths.log_weights()
        tops, shifts = [], []
        bottoms: list[Array] = []
        for other in others:
            change, durations = reweigh(other)
            logs = (own + paths.running_sum(change))[steps]
            shifts.append(0.0 if self.is_mean else logs.max(initial=-1e300))
            weights = np.exp(np.minimum(logs - shifts[-1], 300))
            if self.switch.finish:
                weights *= durations[steps]
            if self.is_mean:
                bottoms.append(np.bincount(owners, weights, count))
                weights *= paths.scores
            tops.append(np.bincount(owners, weights, count))
        if self.plain:
            bottoms = list(self._lengths(self.plain, base, others))
        scales = np.exp(np.array(shifts) - max(shifts))[:, None]
        return Terms(scales * tops, np.array(bottoms or [np.ones(count)]), float(max(shifts)))

    def tails(self, process: Process, thresholds: Floats) -> Terms:
        """The tail at rising levels up to that of the switch, a row for each."""
        paths, sign = self.paths, self.switch.sign
        scores, logs = sign * paths.scores, paths.log_weights()
        steps = np.flatnonzero(scores >= thresholds[0])
        shift = float(logs[steps].max(initial=-math.inf))
        weights, last = (
            np.exp(logs[steps] - shift),
            np.searchsorted(thresholds, scores[steps], "right"),
        )
        owners, count = paths.cycles[steps], len(paths.ends) - 1
        if self.plain:
            cells, times = owners * len(thresholds) + last - 1, weights * paths.durations[steps]
            between = np.bincount(cells, times, count * len(thresholds)).reshape(count, -1)
            top = np.cumsum(between[:, ::-1], axis=1, dtype=np.float64)[:, ::-1]
            return Terms(top.T, self._lengths(self.plain, process, [process]), shift)
        first = np.searchsorted(thresholds, paths.earlier_peaks(sign)[steps], "right")
        top = np.zeros((count, len(thresholds)))
        _spread(top, owners, first, last, weights)
        return Terms(top.T, np.ones((1, count)), shift)

    def _lengths(self, plain: Paths, base: Process, others: list[Process]) -> Floats:
        """Terms of the mean length, a row for each law.

        A switched step counts with its likelihood ratio up to a half, and plain steps make up what
        that cap leaves out. So no weight is large, and nothing rare is left to the plain cycles
        that the switched ones find more often.
        """
        lengths = np.zeros((len(others), len(plain.ends) - 1))
        if base._mean_length() is not None:
            lengths += np.array([[other._mean_length()] for other in others], float)
            return lengths
        for paths in (self.paths, plain):
            ratios = np.exp(np.minimum(paths.log_weights(), 300))
            shares = 1 - 0.5 / ratios.clip(min=0.5) if paths is plain else ratios.clip(max=0.5)
            reweigh = base._reweigher(paths) if others != [base] else None
            for row, other in zip(lengths, others, strict=True):
                times = paths.durations
                if reweigh:
                    change, durations = reweigh(other)
                    times = durations * np.exp(np.minimum(paths.running_sum(change), 300))
                row += np.add.reduceat(shares * times, paths.ends[:-1])
        return lengths


@kernel
def _spread(top: Floats, rows: Integers, first: Integers, last: Integers, weights: Floats) -> None:
    for t in range(len(rows)):
        for k in range(first[t], last[t]):
            top[rows[t], k] += weights[t]
