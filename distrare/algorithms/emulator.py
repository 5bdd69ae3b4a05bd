"""A stand-in for a score: a Gaussian process for each of its margins."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms.gaussian_process import GaussianProcess
from distrare.algorithms.reduction import Reduction
from distrare.arrays import Array, Floats, Integers

_LARGEST = 1e100
_EXPONENT = 200.0


@dataclass(frozen=True)
class Warp:
    """The scale on which a margin is emulated: ``"plain"``, ``"asinh"`` or ``"log"``."""

    kind: str
    level: float
    unit: float

    @classmethod
    def candidates(cls, values: Floats, level: float, zero: float) -> list["Warp"]:
        """The logarithm is that of the output itself, if that keeps to one side of its `zero`."""
        gaps = values - level
        usual = float(np.median(np.abs(gaps))) or float(np.abs(gaps).max()) or 1.0
        unit = level - zero
        if not (unit and ((values - zero) / unit > 0).all()):
            low, middle, high = np.quantile(gaps, [0, 0.5, 1])
            rising = high - middle > middle - low
            unit = 1.2 * max(-low, usual) if rising else -1.2 * max(high, usual)
        return [cls("plain", level, usual), cls("asinh", level, usual / 2), cls("log", level, unit)]

    def __call__(self, values: Any) -> Any:
        ratios = (values - self.level) / self.unit
        if self.kind == "log":
            return np.sign(self.unit) * np.log(self._multiples(values))
        return np.arcsinh(ratios) if self.kind == "asinh" else ratios

    def undone(self, warped: Floats) -> Floats:
        if self.kind != "plain":
            warped = np.clip(np.sign(self.unit) * warped, -_EXPONENT, _EXPONENT)
            warped = np.sinh(warped) if self.kind == "asinh" else np.expm1(warped)
        return self.level + self.unit * warped

    def log_slope(self, values: Floats) -> float:
        """Summed over the values, so that likelihoods on different scales can be compared."""
        ratios = (values - self.level) / self.unit
        bends = np.hypot(1, ratios) if self.kind == "asinh" else 1 + 0 * ratios
        if self.kind == "log":
            bends = self._multiples(values)
        return -float((np.log(abs(self.unit)) + np.log(bends)).sum())

    def _multiples(self, values: Any) -> Any:
        return np.maximum((values - (self.level - self.unit)) / self.unit, 1e-300)


@dataclass(frozen=True)
class Margin:
    """`logs` has each warp's hyperparameters, for the next fit to start from."""

    warp: Warp
    process: GaussianProcess
    logs: list[Floats]

    @classmethod
    def fit(
        cls,
        rows: Floats,
        values: Floats,
        width: int,
        ends: tuple[float, float],
        last: "Margin | None",
    ) -> "Margin":
        """On the likeliest scale. `ends` has the level, and the value at which the output is 0."""
        few, fits = chosen(values, ends[0], tuning.FITTED_CALLS + width), []
        warps = Warp.candidates(values, *ends)
        for k, warp in enumerate(warps):
            first = partial(GaussianProcess.first, rows[few], warp(values[few]), width)
            starts = [replace(first(), logs=last.logs[k]) if last else first()]
            leading = not last or last.warp.kind == warp.kind
            if last and leading and last.process.is_rough:  # what passes for noise may be ripples
                starts += [first(tuning.SHORT_LENGTH), starts[0].sharpened()]
            tries = [start.fitted(tuning.FITTING_STEPS[not leading]) for start in starts]
            process, merit = max(tries, key=lambda pair: pair[1])
            fits.append((merit + warp.log_slope(values[few]), process.logs))
        best = int(np.argmax([merit for merit, _ in fits]))
        process = GaussianProcess(rows, warps[best](values), fits[best][1])
        return cls(warps[best], process, [logs for _, logs in fits])

    def mean(self, rows: Floats) -> Floats:
        return self.warp.undone(self.process.mean(rows))

    def bound(self, rows: Floats, deviations: float) -> Floats:
        mean, deviation = self.process.predict(rows)
        return self.warp.undone(mean + deviations * deviation)

    def foreseen(self, rows: Floats) -> Floats:
        seen = zip(self.process.rows, self.process.left_out(), strict=True)
        left_out = {row.tobytes(): value for row, value in seen}
        pairs = zip(rows, self.process.mean(rows), strict=True)
        return self.warp.undone(np.array([left_out.get(row.tobytes(), own) for row, own in pairs]))


@dataclass(frozen=True)
class Emulator:
    """The score is the largest of its `margins`, or the least if `every` one counts.

    A `region` is in the event whatever they say. With a `reduction`, each sees its output's view.
    """

    margins: list[Margin]
    every: bool
    region: Margin | None = None
    reduction: Reduction | None = None

    def scores(self, rows: Floats) -> Floats:
        return self._combined([margin.mean(own) for margin, own in self._seen(rows)])

    def bounds(self, rows: Floats, deviations: float) -> Floats:
        return self._combined([margin.bound(own, deviations) for margin, own in self._seen(rows)])

    def foreseen(self, rows: Floats, level: float, usual: Floats) -> Floats:
        """Each row's height over the level had it not been called, where a `usual` row's is -1."""
        units = [max(abs(level - m.mean(own)[0]), 1e-100) for m, own in self._seen(usual)]
        pairs = zip(self._seen(rows, called=True), units, strict=True)
        return self._combined([(m.foreseen(own) - level) / unit for (m, own), unit in pairs])

    def surprises(self, rows: Floats, scores: Floats, level: float, usual: Floats) -> Floats:
        """How far off each call would have been. Far from the level that is less."""
        unit = max(abs(level - self.scores(usual)[0]), 1e-100)
        foreseen = self._combined([m.foreseen(own) for m, own in self._seen(rows, called=True)])
        own, real = (np.arcsinh((values - level) / unit) for values in (foreseen, scores))
        return np.asarray(np.abs(own - real))

    def judged(self, rows: Floats, level: float) -> tuple[Floats, Floats, Integers]:
        """The scores, their deviations above a level, and which margin decides each."""
        found = [(m.warp, *m.process.predict(own)) for m, own in self._seen(rows)]
        each = [(mean - warp(level)) / np.maximum(sd, 1e-300) for warp, mean, sd in found]
        scores, sure = (
            self._combined([warp.undone(mean) for warp, mean, _ in found]),
            self._combined(each),
        )
        return scores, sure, (np.array(each) == sure).argmax(axis=0)

    def covariance(self, rows: Floats, deciding: Integers) -> Floats:
        """Of the errors, in the margin that decides each row."""
        covariance = np.zeros((len(rows), len(rows)))
        for k, (margin, seen) in enumerate(self._seen(rows)):
            own = np.flatnonzero(deciding == k)
            covariance[np.ix_(own, own)] = margin.process.covariance(seen[own])
        return covariance

    def noise(self, rows: Floats, deciding: Integers) -> float:
        """The share of its deviation at these rows that is noise."""
        shares = np.zeros(len(rows))
        for k, (margin, seen) in enumerate(self._seen(rows)):
            own = deciding == k
            shares[own] = margin.process.noise / margin.process.predict(seen[own])[1]
        return float(shares.mean())

    def _seen(self, rows: Floats, called: bool = False) -> list[tuple[Margin, Floats]]:
        """The branches of one output share its view, and the region has the first."""
        views = [rows]
        if self.reduction:
            views = self.reduction.of_calls(rows) if called else self.reduction(rows)
        pairs = [(margin, views[k % len(views)]) for k, margin in enumerate(self.margins)]
        return [*pairs, (self.region, views[0])] if self.region else pairs

    def _combined(self, columns: list[Floats]) -> Floats:
        own, count = np.array(columns), len(self.margins)
        scores = own[:count].min(axis=0) if self.every else own[:count].max(axis=0)
        return np.asarray(np.maximum(scores, own[-1]) if self.region else scores)


def usable(values: Floats) -> Array:
    """The rows that a process can be fitted to."""
    return np.asarray((np.abs(values) < _LARGEST).all(axis=1))


def chosen(values: Floats, level: float, most: int) -> Integers:
    """At most so many calls: the first ones, which are wide, those near the level, and the latest.

    So the cost of a fit stops growing with the calls.
    """
    count = len(values)
    if count <= most:
        return np.arange(count)
    first, nearest = np.arange(most // 3), np.argsort(np.abs(values - level), kind="stable")
    latest, spread = np.arange(count)[: -most // 4 : -1], np.linspace(count - 1, 0, most)
    order = np.concatenate([first, nearest[: most // 6], latest, spread.astype(int)])
    return np.sort(order[np.sort(np.unique(order, return_index=True)[1])][:most])
