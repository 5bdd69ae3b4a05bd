"""Whether a reweighted sample has met the outcomes that a parameter moves probability to.

Probability that leaves some outcomes arrives at others, so the change in a unit's likelihood ratio
has a mean of 0 (Rubinstein and Kroese, section 7.2). A sample in which it does not has missed
something, however small its variance.
"""

import math
from dataclasses import dataclass

import numpy as np

from distrare.algorithms.gradients.rare_outcomes import occurred
from distrare.arrays import Floats
from distrare.inputs.densities import Ratios, compare
from distrare.methods.parametric.plan import Plan, Sample
from distrare.methods.parametric.problem import Measures, Point
from distrare.model.jumps import JumpProcess
from distrare.model.process import Process

_FEWEST = 20  # sightings of an outcome
_ERRORS = 5.0
_ROUNDING = 1e-15


@dataclass(frozen=True)
class Balance:
    """`powers` has the sums of the changes to the powers 0, 1, 2 and 4.

    Only nominal units have those. Of others, `sides` counts the draws that gain and that lose.
    A sample that never came to the part of a law that changes counts as one that is to one side.
    """

    powers: Floats
    sides: Floats

    @classmethod
    def of(cls, plan: Plan, sample: Sample, at: Point, problem: Measures) -> "Balance":
        """Of a sample that is carried to a point nearby."""
        base, other = (plan.view(point, problem) for point in (plan.at, at))
        if sample.cycles:
            paths = sample.cycles.paths
            logs = base.process._reweigher(paths)(other.process)[0]
            logs = np.where(np.abs(logs) > _ROUNDING, logs, 0.0)
            if not sample.cycles.is_mean:
                return cls(np.zeros(4), np.array([(logs > 0).sum(), (logs < 0).sum()], float))
            if not logs.any() and _tables_differ(base.process, other.process):
                return cls(np.array([sample.count, 0.0, 0.0, 0.0]), np.array([1.0, 0.0]))
            return cls._nominal(np.add.reduceat(logs, paths.ends[:-1]), 1.0)
        rows = sample.rows
        assert rows is not None
        if plan.reference.nominal:
            logs = Ratios(base.inputs, rows.x).log(other.inputs, plan.held)
            return cls._nominal(logs, np.exp(rows.log_weights))
        changed = compare(base.inputs, other.inputs)[0]
        hits = [occurred(o, base.inputs, rows.x).sum() for o in plan.outcomes if changed[o[0]]]
        return cls(np.zeros(4), np.array([sum(hits), len(rows.x) if hits else 0], float))

    @classmethod
    def _nominal(cls, logs: Floats, weights: Floats | float) -> "Balance":
        changes = weights * np.expm1(np.minimum(logs, 50))
        squares = changes * changes
        return cls(
            np.array([len(logs), changes.sum(), squares.sum(), squares @ squares]), np.zeros(2)
        )

    def __add__(self, other: "Balance") -> "Balance":
        return Balance(self.powers + other.powers, self.sides + other.sides)

    @property
    def missed(self) -> bool:
        """Whether the changes are plainly to one side."""
        count, first, second, _ = self.powers.tolist()
        if not second:
            return bool(self.sides.any() and self.sides.min() < _FEWEST)
        spread = math.sqrt(max(second - first**2 / count, 0.0))
        return bool(abs(first) > _ERRORS * spread + _ROUNDING * count)

    @property
    def suspect(self) -> bool:
        """Whether a pilot met so few of the outcomes that the next sample may miss them."""
        return bool(self.missed or self.powers[2] ** 2 < _FEWEST / 4 * self.powers[3])


def _tables_differ(base: Process, other: Process) -> bool:
    if not (isinstance(base, JumpProcess) and isinstance(other, JumpProcess)):
        return False
    return not np.allclose(base._table, other._table, rtol=10 * _ROUNDING, atol=0)
