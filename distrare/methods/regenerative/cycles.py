"""The regenerative and switching estimators (Rubinstein 1997, equations 2.21 and 2.29)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from distrare.arrays import Floats, Integers
from distrare.compiled import kernel
from distrare.methods.moments import Terms
from distrare.model.context import Context
from distrare.model.paths import Paths, Switch
from distrare.model.process import Process


@dataclass(frozen=True)
class CycleSample:
    """Cycles for one measure: a mean, an overflow, or a steady-state tail.

    For a steady-state tail a unit is a switched cycle and a `plain` one. The plain ones measure
    the usual length of a cycle, which a tilt would disturb. The switched ones find the long stays
    on the way to the level and beyond it, which are too rare for the others. So both are weighed
    as draws from the sum of the two laws, and the `log_ratios` of both are those of the switch.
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

    @property
    def _count(self) -> int:
        return len(self.paths.ends) - 1

    def _weighed(self) -> list[tuple[Paths, Floats]]:
        """The cycles, with the log weight of each step."""
        if self.plain is None:
            return [(self.paths, self.paths.log_weights())]
        return [(part, _against_both(part.log_weights())) for part in (self.paths, self.plain)]

    def terms(self, base: Process, others: list[Process]) -> Terms:
        """The measure under other laws (Rubinstein and Kroese, equation 7.76), a row for each."""
        count, switch = self._count, self.switch
        tops, bottoms = np.zeros((2, len(others), count))
        shifts = np.full(len(others), 0.0 if self.is_mean else -1e300)
        for paths, own in self._weighed():
            owners, reweigh = paths.cycles, base._reweigher(paths)
            steps = np.flatnonzero(switch.sign * paths.scores >= switch.level)
            for k, (change, durations) in enumerate(map(reweigh, others)):
                logs = own + paths.running_sum(change)
                if switch.finish:
                    times = np.exp(np.minimum(logs, 300)) * durations
                    bottoms[k] += np.bincount(owners, times, count)
                if self.is_mean:
                    tops[k] = np.bincount(owners, times * paths.scores, count)
                    continue
                shift = logs[steps].max(initial=shifts[k])
                weights = np.exp(logs[steps] - shift) * (durations[steps] if switch.finish else 1)
                tops[k] *= math.exp(shifts[k] - shift)
                tops[k] += np.bincount(owners[steps], weights, count)
                shifts[k] = shift
        if self.plain:
            for k, other in enumerate(others):
                bottoms[k] = other._mean_length() or bottoms[k]
        tops *= np.exp(shifts - shifts.max())[:, None]
        return Terms(tops, bottoms if switch.finish else np.ones((1, count)), float(shifts.max()))

    def tails(self, process: Process, marks: Floats) -> Terms:
        """The tail at rising levels up to that of the switch, a row for each."""
        parts, sign = self._weighed(), self.switch.sign
        passed = [np.flatnonzero(sign * paths.scores >= marks[0]) for paths, _ in parts]
        both = list(zip(parts, passed, strict=True))
        shift = max(float(logs[steps].max(initial=-math.inf)) for (_, logs), steps in both)
        top, bottom = np.zeros((self._count, len(marks))), np.zeros(self._count)
        length = process._mean_length() if self.plain else 1.0
        for (paths, logs), steps in both:
            weights = np.exp(logs[steps] - shift)
            last = np.searchsorted(marks, sign * paths.scores[steps], "right")
            if self.plain:
                weights, first = weights * paths.durations[steps], np.zeros_like(last)
            else:
                first = np.searchsorted(marks, paths.earlier_peaks(sign)[steps], "right")
            _spread(top, paths.cycles[steps], first, last, weights)
            if length is None:
                bottom += np.add.reduceat(np.exp(logs) * paths.durations, paths.ends[:-1])
        return Terms(top.T, bottom[None] + (length or 0.0), shift)


def _against_both(logs: Floats) -> Floats:
    """From the logarithm of ``p / q``, that of ``p / (p + q)``."""
    return np.asarray(np.minimum(logs, 0.0) - np.log1p(np.exp(-np.abs(logs))))


@kernel
def _spread(top: Floats, rows: Integers, first: Integers, last: Integers, weights: Floats) -> None:
    for t in range(len(rows)):
        for k in range(first[t], last[t]):
            top[rows[t], k] += weights[t]
