"""An audit so far: its estimate, and whether that can be trusted."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from distrare import tuning
from distrare.algorithms.audit import Mistakes
from distrare.arrays import Floats, Integers
from distrare.families.points import Points
from distrare.methods.surrogate.data import Planned
from distrare.methods.surrogate.fit import Fit
from distrare.stats.resampling import Reservoir
from distrare.stats.tails import Curve, Tally


@dataclass
class Audit:
    """Of a frozen `fit`. `hits` are its real calls in the event, with their weights."""

    fit: Fit
    thresholds: Floats
    baseline: Tally
    mistakes: Mistakes
    blocks: int = 0
    reservoir: Reservoir = field(default_factory=Reservoir)
    hits: Points | None = None

    @property
    def count(self) -> int:
        return self.mistakes.count

    @property
    def error(self) -> float:
        return self.curve().at(self.fit.level)[1]

    @property
    def cost(self) -> float:
        return self.error**2 * self.mistakes.calls

    @property
    def mistaken(self) -> float:
        """The probability on which the emulator is wrong, over the event's."""
        row = min(int(np.searchsorted(self.thresholds, self.fit.level)), len(self.thresholds) - 1)
        size = math.exp(min(self.fit.log_probability - self.curve().log_probability[row], 100))
        return float(self.mistakes.sums[1, row] / self.count * size)

    @property
    def is_poor(self) -> bool:
        """Whether mistakes may lie where no audit goes. Its own estimate can only add to that.

        A large error comes from a few far from the edge. And an emulator that was sure where it
        is wrong has the wrong shape.
        """
        mistaken, expected = self.mistaken, self.fit.misclassified
        refuted = mistaken > max(tuning.REFUTING_MISTAKES, tuning.OVERCONFIDENCE * expected)
        rough = self.error > tuning.UNSOUND_AUDIT or max(mistaken, expected) > self.allowed
        return refuted or rough or bool(self.fit.mispredicted)

    @property
    def allowed(self) -> float:
        """The most that it may be wrong on. The audit goes where noise makes mistakes."""
        return tuning.MOST_MISTAKEN + min(self.fit.roughness, tuning.MOST_ROUGHNESS)

    @property
    def baseline_error(self) -> float:
        return Curve.of(self.thresholds, self.baseline).at(self.fit.level)[1]

    def draws_due(self, block: int, wanted: float) -> float:
        """On the emulator, so that the baseline has only a small share of the variance."""
        fewest = block * (tuning.SETTLED_POPULATIONS if self.fit.strata else 1)
        if (drawn := block * self.blocks) < fewest:
            return fewest - drawn
        own, most = self.baseline_error, tuning.SPARE_DRAWS + tuning.DRAWS_FOR_A_CALL * self.count
        if own == math.inf:
            return max(most - drawn, 0)
        aim = tuning.BASELINE_ERROR * wanted
        most = max(most, int(min(drawn * (own / aim) ** 2, tuning.POOR_DRAWS * most)))
        rest = max(self.error**2 - own**2, (tuning.UNMET_MISTAKE / self.count) ** 2)
        return max(min(drawn * own**2 / rest / tuning.BASELINE_SHARE, most) - drawn, 0)

    def curve(self) -> Curve:
        return self.mistakes.curve(self.thresholds, self.baseline, self.fit.log_probability)

    def reported(self) -> Curve:
        """The curve, with errors that allow for a part which the emulator is known to lack."""
        curve, fit = self.curve(), self.fit
        size, error = curve.at(fit.level)
        if not fit.unexplained:
            return curve
        return curve.reaching(fit.level, np.logaddexp(size + 2 * error, fit.log_lacking))


class Picks(NamedTuple):
    """An `audit`'s next calls, with the emulator's scores, their weights and the `times` picked."""

    audit: Audit
    plan: list[Planned]
    emulated: Floats
    weights: Floats
    times: Integers


def audit_size(error: float) -> float:
    """The calls at which an audit that meets a mistake or two has this error."""
    return tuning.AUDIT_MARGIN * tuning.UNMET_MISTAKE / error


def tolerated_misclassification(error: float, calls: float) -> float:
    """The misclassified share at which an audit of so many calls should reach this error."""
    return error * math.sqrt(calls / tuning.MISCLASSIFIED_COST)
