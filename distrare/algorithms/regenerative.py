"""The regenerative and switching estimators (Rubinstein 1997, equations 2.21 and 2.29).

    l = E[sum of W_t H_t over a cycle] / E[length of a cycle]

W_t is the cycle's likelihood ratio up to step t. It stays constant once the tilt is switched off.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from distrare import tuning
from distrare.arrays import Floats, Integers
from distrare.compiled import kernel
from distrare.model.context import Context
from distrare.model.legs import thinned_rows
from distrare.model.paths import Paths, Switch
from distrare.model.process import Cycles, Process
from distrare.stats.moments import Terms
from distrare.stats.quantiles import thinned
from distrare.stats.resampling import systematic


@dataclass(frozen=True)
class CycleSample:
    """Cycles for one measure: a mean, an overflow, or a steady-state tail.

    A steady-state tail takes its time above the level from switched cycles, and the length of a
    cycle from those and as many `plain` ones. The plain ones measure the usual length, which a tilt
    would disturb. The switched ones find the long stays on the way to the level and beyond it,
    which are too rare for the others. The `log_ratios` of both are those of the switch.
    A mean with a tilt takes both of its sums in that way.
    """

    paths: Paths
    switch: Switch
    plain: Paths | None = None

    @classmethod
    def draw(
        cls, process: Process, count: int, switch: Switch, seed: int, context: Context
    ) -> "CycleSample":
        paths = process._simulate(count, switch, seed, context)
        if not switch.finish or (switch.is_mean and switch.tilt is None):
            return cls(paths, switch)
        plain = process._simulate(count, Switch(), seed + 1, context)
        return cls(paths, switch, replace(plain, log_ratios=process._log_ratios(plain, switch)))

    def waits(self, process: Process, count: int, seed: int, context: Context) -> Terms:
        """For an overflow, terms of a cycle's mean time before the level, from so many cycles."""
        plain, times = process._plain(count, self.switch, seed, context), np.zeros((1, count))
        for paths in (self.paths, plain):
            before = self.switch.sign * paths.scores < self.switch.level
            stays = np.where(before, paths.durations, 0).clip(max=1e70)
            steps = _shares(paths, paths is plain) * stays
            times += np.add.reduceat(steps, paths.ends[:-1])[:count]
        return Terms(times, np.ones_like(times))

    def traces(self, process: Process, most: int, rng: np.random.Generator) -> list[Floats]:
        """The ways of some cycles to the level, which are picked by their weights."""
        paths, sign, level = self.paths, self.switch.sign, self.switch.level
        arrivals = np.flatnonzero(
            (sign * paths.scores >= level) & (paths.earlier_peaks(sign) < level)
        )
        if not len(arrivals):
            return []
        logs, traces = paths.log_weights()[arrivals], []
        for last in np.unique(arrivals[systematic(np.exp(logs - logs.max()), most, rng)]):
            steps = slice(paths.ends[np.searchsorted(paths.ends, last, "right") - 1], last + 1)
            times = np.cumsum([process._first_stay(), *paths.durations[steps][:-1]])
            states = process._visited(paths.draws[steps])
            traces.append(thinned_rows(times, paths.scores[steps], states))
        return traces

    def terms(self, base: Process, others: list[Process]) -> Terms:
        """The measure under other laws (Rubinstein and Kroese, equation 7.76), a row for each."""
        paths, count = self.paths, len(self.paths.ends) - 1
        if self.switch.is_mean:
            return Terms(*self._totals(base, others))
        steps = np.flatnonzero(self.switch.sign * paths.scores >= self.switch.level)
        owners, reweigh, own = paths.cycles[steps], base._reweigher(paths), paths.log_weights()
        tops, shifts = [], []
        for other in others:
            change, durations = reweigh(other)
            logs = (own + paths.running_sum(change))[steps]
            shifts.append(logs.max(initial=-1e300))
            weights = np.exp(np.minimum(logs - shifts[-1], 300))
            if self.switch.finish:
                weights *= durations[steps]
            tops.append(np.bincount(owners, weights, count))
        bottoms = self._lengths(base, others) if self.plain else np.ones((1, count))
        scales = np.exp(np.array(shifts) - max(shifts))[:, None]
        return Terms(scales * tops, bottoms, float(max(shifts)))

    def tails(self, process: Process) -> Terms:
        """The tail at the switch's thresholds, a row for each."""
        paths, sign, thresholds = self.paths, self.switch.sign, self.switch.thresholds
        assert thresholds is not None
        scores, logs = sign * paths.scores, paths.log_weights()
        steps = np.flatnonzero(scores >= thresholds[0])
        shift = float(logs[steps].max(initial=-math.inf))
        weights = np.exp(logs[steps] - shift)
        last = np.searchsorted(thresholds, scores[steps], "right")
        owners, count = paths.cycles[steps], len(paths.ends) - 1
        if self.plain:
            cells, times = owners * len(thresholds) + last - 1, weights * paths.durations[steps]
            between = np.bincount(cells, times, count * len(thresholds)).reshape(count, -1)
            top = np.cumsum(between[:, ::-1], axis=1, dtype=np.float64)[:, ::-1]
            return Terms(top.T, self._lengths(process, [process]), shift)
        first = np.searchsorted(thresholds, paths.earlier_peaks(sign)[steps], "right")
        top = np.zeros((count, len(thresholds)))
        _spread(top, owners, first, last, weights)
        return Terms(top.T, np.ones((1, count)), shift)

    def _lengths(self, base: Process, others: list[Process]) -> Floats:
        """Terms of the mean length, a row for each law."""
        if base._mean_length() is None:
            return self._totals(base, others)[1]
        lengths = np.array([[other._mean_length()] for other in others], float)
        return lengths.repeat(len(self.paths.ends) - 1, axis=1)

    def _totals(self, base: Process, others: list[Process]) -> tuple[Floats, Floats]:
        """Terms of a cycle's score summed over time, and of its length; a row for each law."""
        scores, lengths = np.zeros((2, len(others), len(self.paths.ends) - 1))
        for paths in filter(None, (self.paths, self.plain)):
            shares = _shares(paths, paths is self.plain) if self.plain else 1.0
            reweigh = base._reweigher(paths) if others != [base] else None
            for k, other in enumerate(others):
                times = shares * paths.durations
                if reweigh:
                    change, durations = reweigh(other)
                    times = shares * durations * np.exp(np.minimum(paths.running_sum(change), 300))
                lengths[k] += np.add.reduceat(times, paths.ends[:-1])
                if self.switch.is_mean:
                    scores[k] += np.add.reduceat(times * paths.scores, paths.ends[:-1])
        return scores, lengths


def _shares(paths: Paths, plain: bool) -> Floats:
    """A switched step counts with its likelihood ratio up to a half, and plain steps for the rest.

    So no weight is large, and nothing rare is left to the plain cycles that the switched ones find
    more often.
    """
    ratios = np.exp(np.minimum(paths.log_weights(), 300))
    return np.asarray(1 - 0.5 / ratios.clip(min=0.5) if plain else ratios.clip(max=0.5))


@kernel
def _spread(top: Floats, rows: Integers, first: Integers, last: Integers, weights: Floats) -> None:
    for t in range(len(rows)):
        for k in range(first[t], last[t]):
            top[rows[t], k] += weights[t]


@dataclass(frozen=True)
class Passage:
    """A cross-entropy iteration on cycles. It `failed` where too few passed the last level."""

    steps: float
    lowest: float
    level: float
    tilt: Floats | None
    log_probability: float = 0.0
    relative_error: float = 0.0
    scores: Floats = field(default_factory=lambda: np.empty(0))
    failed: bool = False


def passage(
    size: int,
    tilt: Floats | None,
    floor: float,
    ceiling: float,
    goal: float,
    cycles: Cycles,
    context: Context,
) -> Passage:
    """Run cycles up to a `ceiling`, and fit a tilt to their steps up to the next level.

    That is the highest one above `floor` that enough of them passed. "Enough" counts by likelihood
    ratio, so a tilt that overshoots is corrected at a level where its weights still hold.
    """
    process, sign = cycles.process, cycles.sign
    switch = Switch(tilt, ceiling, sign, False)
    if tilt is not None and floor < goal and process._tilts_by_state():
        switch = Switch(tilt, floor, sign)  # or cycles would be trapped just below the floor
    paths = process._simulate(size, switch, context.seed(), context)
    scores, earlier = sign * paths.scores, paths.earlier_peaks(sign)
    records = np.flatnonzero(scores > earlier)
    log_weights = paths.log_weights()[records]
    peaks = np.sort(np.minimum(np.maximum.reduceat(scores, paths.ends[:-1]), ceiling))
    enough = min(size / 10, tuning.ELITE_CYCLES)
    top = peaks[-int(enough)]
    candidates = np.unique(peaks[(peaks > floor) & (peaks <= top) | (peaks == goal)])
    tried = min(tuning.TRIED_LEVELS, len(candidates))
    places = np.linspace(len(candidates) - 1, 0, tried).astype(int)
    steps, lowest = len(scores) / size, float(scores.min())
    direct = process._is_solved_at_once
    if direct and goal < math.inf and (solved := process._solved_tilt(goal, sign)):
        return Passage(steps, lowest, goal, *solved)
    for level in candidates[places].tolist():
        first = (earlier[records] < level) & (level <= scores[records])
        shift = log_weights[first].max(initial=-math.inf)
        weights = np.exp(log_weights[first] - shift)
        effective = weights.sum() ** 2 / max(weights @ weights, 1.0)
        if effective < 0.7 * enough:
            continue
        by_cycle, owners = np.zeros(size), paths.cycles
        by_cycle[owners[records[first]]] = weights * effective / weights.sum()
        shape, by_step = process._tilt_shape(), by_cycle[owners] * (earlier < level)
        counts = sum(np.bincount(cells, by_step, math.prod(shape)) for cells in paths.cells.T)
        seen = thinned(np.append(np.unique(scores[scores <= level]), level), 4096)
        log_probability = float(shift + math.log(weights.sum() / size))
        error = math.sqrt(max(1 / effective - 1 / size, 0.0))
        solved = process._solved_tilt(level, sign) if direct else None
        fitted = solved[0] if solved else process._fitted(np.reshape(counts, shape))
        return Passage(steps, lowest, level, fitted, log_probability, error, seen)
    if solved := process._solved_tilt(goal, sign):  # the next step is too rare to be seen
        return Passage(steps, lowest, goal, *solved)
    return Passage(steps, lowest, floor, tilt, failed=True)
