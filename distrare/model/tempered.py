"""Levels for an event that the score does not lead to: those of the inputs' own law.

At the time t = 0 faults are common and normals wide, so that the event is too. By t = 1 they have
cooled to their own law, with the logarithm of each rate and of the spread falling in a straight
line. The time is one more input, uniform up to 1 + `REST`, and it is the score of a sample that is
in the event. So

    P(event) = P(score >= 1) / P(t >= 1).

The levels are nested by construction. This needs only "in the event or not", and holds even where
one more fault can mend a system.
"""

import functools
import math
import sys
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from distrare.arrays import FURTHEST, Array, Floats, quiet_log
from distrare.compiled import normals
from distrare.inputs.cut_sets import CutSets
from distrare.inputs.parts import Parts
from distrare.model.context import Context
from distrare.model.target import Target

REST = 0.1  # about a level's length; a longer rest is entered too seldom, and a shorter adds levels
LOG_REST = math.log(REST / (1 + REST))
TIMES = 16  # at which the rates are tabled
_KNOTS = 6  # for each unit that a log odds falls; their curve is then right to about 1e-7
_NUMBERS = 2**21  # of inputs at a time; the system clears larger arrays anew for every call


@dataclass(frozen=True)
class Start:
    """The odds of each fault are raised to a `power`, and are at least `odds`.

    The other inputs' normals have this `spread`.
    """

    power: float = 1.0
    odds: float = 0.0
    spread: float = 1.0

    def __or__(self, other: "Start") -> "Start":
        """The start that is as wide as both."""
        power, odds = min(self.power, other.power), max(self.odds, other.odds)
        return Start(power, odds, max(self.spread, other.spread))

    def log_odds(self, parts: Parts) -> Floats:
        logs = np.maximum(self.power * special.logit(parts.chances), quiet_log(self.odds))
        return np.where(parts.chances > 0, logs, -np.inf)


class Rates(NamedTuple):
    """Fault `k` has the log odds ``logs[k] - t * slopes[k]``, and is redrawn at its `pace`.

    `totals` has the running sums of hazard times pace, at `TIMES` times. At the `knots` of a cubic
    curve are the logarithm of the sum of all hazards, and its slope.
    """

    logs: Floats
    slopes: Floats
    paces: Floats
    totals: Floats
    knots: Floats
    slowest: float  # of the paces


@dataclass(frozen=True)
class Cooling:
    """The way from a start to the inputs' own law, for the event that the score reaches `level`.

    The states that hold a `known` cut set are sampled apart. It `excludes` them from the start, or
    else only at its end. A state is a row of words: the faults' bits, the normals of the other
    inputs before they are spread, and the score.
    """

    parts: Parts
    level: float
    start: Start = field(default_factory=Start)
    known: CutSets = field(default_factory=CutSets)
    excludes: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def width(self) -> int:
        return self.parts.words + len(self.parts.others) + 1

    @functools.cached_property
    def rates(self) -> Rates:
        possible, logs = self.parts.chances > 0, self.start.log_odds(self.parts)
        slopes = np.zeros(len(logs))
        slopes[possible] = logs[possible] - special.logit(self.parts.chances[possible])
        # A fault whose rate hardly changes must be redrawn as well.
        paces = np.maximum(slopes, max(np.median(slopes) if len(slopes) else 0, 1))
        totals = [np.cumsum(paces * _hazards(logs - i / TIMES * slopes)) for i in range(TIMES + 1)]
        knots = []
        for time in np.linspace(0, 1, TIMES + math.ceil(_KNOTS * slopes.max(initial=0))):
            total = _hazards(own := logs - time * slopes).sum() + sys.float_info.min
            knots.append([math.log(total), -(slopes @ special.expit(own)) / total])
        return Rates(
            logs, slopes, paces, np.array(totals), np.array(knots), float(paces.min(initial=np.inf))
        )

    def hazards(self, time: float) -> Floats:
        logs = [self.start.log_odds(self.parts), special.logit(self.parts.chances)]
        return _hazards(np.average(np.nan_to_num(logs, neginf=-1e9), 0, [1 - time, time]))

    def blank(self, count: int, rng: np.random.Generator) -> Array:
        """States with fresh normals, and no fault or score."""
        states = np.zeros((count, self.width), np.uint64)
        self.draws(states)[:] = normals(rng, count, len(self.parts.others))
        return states

    def first(self, count: int, rng: np.random.Generator) -> Array:
        """States at the start, not yet scored."""
        states = self.blank(count, rng)
        states[:, : self.parts.words] = self.parts.draw(count, rng, self.hazards(0.0))
        return states

    def draws(self, states: Array) -> Floats:
        """A view of the states' normals."""
        return states.view(float)[:, self.parts.words : -1]

    def scores(self, states: Array) -> Floats:
        """A view of the model's own scores."""
        return states.view(float)[:, -1]

    def normals(
        self, states: Array, times: Floats | float = 1.0, rng: np.random.Generator | None = None
    ) -> Floats:
        """A normal for every input. Without `rng`, those of the parts are not random."""
        spreads = self.start.spread ** (1 - np.minimum(times, 1.0))
        own = (np.reshape(spreads, (-1, 1)) * self.draws(states)).clip(-FURTHEST, FURTHEST)
        if own.shape[1] == len(self.parts.usual):
            return own
        z = self.parts.normals(states, rng)
        z[:, self.parts.others] = own
        return z

    def inputs(self, states: Array, target: Target, times: Floats | float = 1.0) -> Array:
        if not len(self.parts.others):
            return self.parts.inputs(states)
        return target.inputs.from_normal(self.normals(states, times))

    def score(self, states: Array, times: Floats, target: Target, context: Context) -> Floats:
        """Set the states' scores, and return them.

        One that is excluded gets -inf, with no call. A call may fail before the time 1,
        where the law is wider than the inputs' own, and then gives NaN.
        """
        scores = self.scores(states)
        due = np.arange(len(states))
        if self.excludes:
            due = due[self.known.held(states, self.parts) == 0]
        scores[:] = -np.inf
        stride = max(_NUMBERS // target.model.dimension, 1)
        stride = min(stride, target.model.block_size) if target.cheap else stride
        for first in range(0, len(due), stride):
            rows = due[first : first + stride]
            x = self.inputs(states.take(rows, axis=0), target, times[rows])
            scores[rows] = own = target.lenient_score(x, context)
            if (failed := np.isnan(own) & (times[rows] >= 1)).any():
                target.score(x[failed][:1], context)
            if target.witnessed:
                context.usage.see(target.witness(x, np.fmax(own, -np.inf)))
        return scores


@dataclass(frozen=True, kw_only=True)
class Tempered(Target):
    """The `inner` target on the way of a `cooling`. Its score is the time, and its level is 1."""

    inner: Target
    cooling: Cooling

    @classmethod
    def of(cls, cooling: Cooling, inner: Target) -> "Tempered":
        return cls(inner.model, inner=inner, cooling=cooling)

    def times(self, states: Array, times: Floats, context: Context) -> Floats:
        """The times of the states that are in the event, and -inf for the others."""
        scores = self.cooling.score(states, times, self.inner, context)
        return np.where(scores >= self.cooling.level, times, -np.inf)


def _hazards(log_odds: Floats) -> Floats:
    return np.asarray(np.log1p(np.exp(log_odds)))
