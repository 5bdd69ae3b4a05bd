"""A tail from the density alone, for laws whose own inverse is slow or wrong.

The tail is laid along t >= 0, on which the distance from the median grows exponentially, or that to
a finite end shrinks so. The logarithm of the density in t is held as a polynomial on each of a row
of panels, which is extended only as far as is asked for.
"""

import functools
import math
from collections.abc import Callable
from contextvars import ContextVar

import numpy as np
from numpy.polynomial import chebyshev, legendre

from distrare.arrays import Floats
from distrare.errors import InputError
from distrare.inputs.laws import Law

# A slow density takes seconds, so whoever runs a block may give a check that raises to stop it.
POLL: ContextVar[Callable[[], None]] = ContextVar("poll", default=lambda: None)

_NODES = chebyshev.chebpts1(12)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_POINTS, _WEIGHTS = legendre.leggauss(20)
_STEEPEST = 12.0  # change of the logarithm over a panel, that the rule still integrates
_SMOOTH, _ROUGH = 1e-10, 1e-3  # a polynomial's last terms; and where the density is itself noisy
_MARGIN = 27.0  # in the logarithm; what lies further out is extrapolated
_NARROWEST, _STRETCH = 2.0**-40, 0.5  # in t: a panel at a kink, and the first that are tried
_MOST_PANELS = 4000
_CREEP = 40  # tiny panels in a row; a jump in the density takes under 30
_KINKS = 4  # halvings that may gain nothing by chance; after more, the density is noisy
_NEAR_END = 7.0  # in t; so near to a finite end, a density has become a power law
_LOST = -20.0  # below this logarithm, a density that no panel fits has lost its digits


class IntegratedTail:
    """`panels` has rows of a start, a width and coefficients. Beyond them is a power law."""

    def __init__(self, law: Law, upper: bool) -> None:
        self.law, self.end, self.sign = law, law.support[upper], 1.0 if upper else -1.0
        self.median = _median(law)
        self.panels = np.empty((0, 2 + len(_NODES)))
        self.reach, self.width, self.ended = 0.0, _STRETCH, False
        self.noise, self.setbacks, self.erratic = 0.0, 0, False
        if math.isinf(self.end):
            density = math.exp(min(float(law.log_density(self.median)), 700))
            self.unit = 0.3 / density if density * (1 + abs(self.median)) > 1e-6 else 1.0
            self.last = 690 - math.log(max(self.unit, 1.0))
        else:  # nearer to the end than this, rounding shows in the density
            self.unit = abs(self.end - self.median)
            self.last = min(math.log(self.unit / max(1e-7 * abs(self.end), 1e-290)), 690)

    def inverse(self, log_tail: Floats) -> Floats | None:
        """None if the density does not add up to a half."""
        while not self.ended and (self._edge > log_tail.min() - _MARGIN or self._lacks_mass):
            POLL.get()()
            self._extend()
        if self.erratic and self._edge > _LOST / 2:
            raise InputError(
                f"The density of {getattr(self.law.source, 'name', 'an input')}{self.law.shapes} "
                f"is erratic beyond about {self.known:.3g}, before its location and scale, so its "
                "tail cannot be built. Give the input a law with its own _isf and _ppf."
            )
        if not len(self.panels):
            return None
        starts, widths, terms = self.panels[:, 0], self.panels[:, 1], self.panels[:, 2:].T
        tails, fall = self._tails, self._fall
        if not abs(tails[0] - math.log(0.5)) < (1e-4 if self.law.is_scipys else 1e-7):
            return None
        k = (np.searchsorted(-tails, -log_tail, "right") - 1).clip(0, len(starts) - 1)
        with np.errstate(all="ignore"):
            wanted = np.log(np.exp(log_tail - tails[k]) - np.exp(tails[k + 1] - tails[k]))
        wanted, own = wanted + tails[k] - np.log(widths[k] / 2), terms[:, k]
        low, high, s = -np.ones(len(k)), np.ones(len(k)), np.zeros(len(k))
        for _ in range(60):  # Newton's steps, within a bracket
            area, height = _area(own, s), chebyshev.chebval(s, own, tensor=False)
            step = np.nan_to_num(np.exp(area - height) - np.exp(wanted - height))
            low, high = np.where(step > 0, s, low), np.where(step > 0, high, s)
            s = np.where((low <= s + step) & (s + step <= high), s + step, (low + high) / 2)
            if (np.minimum(np.abs(step), high - low) < 1e-9).all():
                break
        t = starts[k] + widths[k] * (s + 1) / 2
        return self._value(
            np.where(log_tail < tails[-1], self.reach + (tails[-1] - log_tail) / fall, t)
        )

    @property
    def known(self) -> float:
        """The furthest value that rests on the density, and not on its last slope."""
        whole = self.reach >= (self.last if math.isinf(self.end) else min(self.last, _NEAR_END))
        return self.end if whole else float(self._value(np.array(self.reach)))

    @property
    def _tails(self) -> Floats:
        """The logarithm of the tail at each panel's start, and at the last one's end."""
        widths, terms = self.panels[:, 1], self.panels[:, 2:].T
        areas = _area(terms, np.full(len(widths), -1.0)) + np.log(widths / 2)
        rest = self._edge - math.log(self._fall)
        return np.asarray(np.logaddexp.accumulate(np.append(areas, rest)[::-1])[::-1])

    @property
    def _lacks_mass(self) -> bool:
        """Whether the panels end in a valley, as far as the digits of the median can tell."""
        return not self.law.is_scipys and self._tails[0] < math.log(0.5) - 1e-9

    @property
    def _edge(self) -> float:
        return float(self.panels[-1, 2:].sum()) if len(self.panels) else math.inf

    @property
    def _fall(self) -> float:
        """Of the logarithm with t, over the last panel."""
        _, width, *terms = self.panels[-1]
        return max(float((chebyshev.chebval(-1, terms) - self._edge) / width), 1e-3)

    def _value(self, t: Floats) -> Floats:
        if math.isinf(self.end):
            return np.asarray(self.median + self.sign * self.unit * np.expm1(t))
        return np.asarray(self.end - self.sign * self.unit * np.exp(-t))

    def _retreat(self) -> None:
        """End at the last wide panel, since the density is erratic beyond it."""
        wide = np.flatnonzero(self.panels[:, 1] > _STRETCH / 8)
        self.panels, self.ended = self.panels[: wide.max(initial=-1) + 1], True
        self.reach = float(self.panels[:, 1].sum())
        self.erratic = True

    def _extend(self) -> None:
        """Add one panel: the widest that its polynomial fits."""
        before = math.inf
        while (width := min(self.width, self.last - self.reach)) > _NARROWEST:
            t = self.reach + width * (_NODES + 1) / 2
            logs = self.law.log_density(self._value(t)) + math.log(self.unit)
            logs += t if math.isinf(self.end) else -t
            if np.isfinite(logs).all():
                terms = _FIT @ logs
                miss = float(np.abs(terms[-3:]).max())
                # Halving a panel cuts a curve's miss by far and a kink's by half, but not noise.
                if before / 1.5 < miss < _ROUGH:
                    self.setbacks += 1
                    self.noise = max(self.noise, 10 * miss * (self.setbacks > _KINKS))
                allowed = max(_SMOOTH * max(1, abs(terms[0]) / 100, 0.01 / width), self.noise)
                if np.ptp(logs) < _STEEPEST and miss < allowed:
                    self.panels = np.vstack([self.panels, [self.reach, width, *terms]])
                    self.reach += width
                    self.width = width * (2 if np.ptp(logs) < _STEEPEST / 2 else 1)
                    self.ended = len(self.panels) >= _MOST_PANELS
                    if (self.panels[-_CREEP:, 1] < 1e-8).sum() == _CREEP:
                        self._retreat()
                    return
                if width < 1e-2 and miss > _ROUGH and self._edge < _LOST:
                    break
                before = miss
            elif width < 1e-3:  # the density has underflowed, or ends here
                break
            self.width = width / 2
        self.ended = True


def _area(terms: Floats, start: Floats) -> Floats:
    """The logarithm of the integral of each column's exponential, from its start to 1."""
    half = (1 - start) / 2
    logs = chebyshev.chebval(start + half * (_POINTS[:, None] + 1), terms[:, None], tensor=False)
    top = logs.max(axis=0)
    with np.errstate(divide="ignore"):
        return np.asarray(top + np.log(half * (_WEIGHTS @ np.exp(logs - top))))


@functools.lru_cache(maxsize=256)
def _median(law: Law) -> float:
    return float(law.call("ppf", [0.5])[0])


@functools.lru_cache(maxsize=512)
def integrated_tail(law: Law, upper: bool) -> IntegratedTail:
    return IntegratedTail(law, upper)
