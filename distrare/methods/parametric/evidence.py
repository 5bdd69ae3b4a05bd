"""What a sample says of one measure at one point, and whether to believe it."""

import math
from dataclasses import dataclass, field

import numpy as np

from distrare.algorithms.gradients.stencil import Expansion, Range, Stencil, odds_of
from distrare.methods.parametric.balance import Balance
from distrare.methods.parametric.outliers import FEWEST_OUTLIERS, carriers
from distrare.methods.parametric.plan import Plan
from distrare.methods.parametric.problem import Measures, Point
from distrare.methods.parametric.reference import Interest, Learning
from distrare.model.paths import Switch
from distrare.model.process import Process
from distrare.stats.moments import Moments

_MOST_DOMINANCE = 0.25
_KERNEL_BIAS = 0.01  # of the gradient; a smooth density leaves less
_BIASED, _UNBALANCED = 4.0, 5.0  # standard errors


@dataclass
class Evidence:
    """`axes` has every unit. `crossed` has those that were carried to the Hessian's points too.

    `key` names the streams. `bandwidths` has push-out's rows at two bandwidths, and `balances` is of the
    watched parameters.
    """

    name: str
    at: Point
    key: tuple[int, ...]
    ranges: dict[str, Range] = field(default_factory=dict)
    learning: Learning = field(default_factory=Learning)
    plan: Plan | None = None
    axes: Moments | None = None
    crossed: Moments | None = None
    bandwidths: Moments | None = None
    balances: dict[str, Balance] = field(default_factory=dict)
    interest: Interest = field(default_factory=Interest)

    @property
    def count(self) -> int:
        return self.axes.count if self.axes else 0

    @property
    def obstacle(self) -> str | None:
        return self.plan.reference.obstacle if self.plan else None

    @property
    def complement(self) -> bool:
        """Whether the estimates are of the event's complement."""
        return self.learning.complement

    @property
    def stencil(self) -> Stencil:
        return Stencil.around(self.at, (self.plan and self.plan.steps) or {}, self.ranges)

    @property
    def sound(self) -> bool:
        """Whether the sample is large enough for its errors to be believed."""
        return self._even and not self._gaps()

    @property
    def _even(self) -> bool:
        if not (self.plan and self.axes):
            return False
        if self.effective < self.plan.reference.enough:
            return False
        return bool(
            self.plan.reference.schedule or self.axes.dominance[self._row] <= _MOST_DOMINANCE
        )

    @property
    def _row(self) -> int:
        """The plain estimate, unless a mean is 0 at the edge of its parameter's range."""
        assert self.axes is not None
        offsets = self.stencil.offsets.values()
        at_edge = not self.axes.mass[0] and any(a * b > 0 for a, b in offsets)
        return int(self.axes.mass.argmax()) if at_edge else 0

    @property
    def effective(self) -> float:
        """How many equal units would weigh as much as the sample."""
        return float(self.axes.effective[self._row]) if self.axes else 1.0

    def expansion(self, problem: Measures) -> Expansion:
        log = problem.event(self.name) is not None
        if self.axes is None:
            return Expansion.flat(self.at, log, -math.inf if self.obstacle else math.nan)
        return self.stencil.expansion(log, self.axes, self.crossed)

    def model(self, problem: Measures) -> Expansion:
        """The expansion for a design, which takes a probability as the event's log odds."""
        found = self.expansion(problem)
        return found.odds(self.complement) if found.log else found

    def odds(self, log_probability: float) -> float:
        """The event's log odds, from one of this study's estimates."""
        return odds_of(log_probability) * (-1 if self.complement else 1)

    def doubts(self, problem: Measures) -> list[str]:
        if not (self.plan and self.axes):
            return []
        if not self.axes.mass[self._row]:
            given = int(self.complement)
            return [f"All {self.count:,} samples gave {given}, so there is no error to go by."]
        if flaws := self.flaws(problem):
            return flaws
        if not self._even:
            return [
                f"A few samples dominate the estimate: {self.count:,} of them weigh as much as "
                f"{self.effective:.0f} equal ones. Allow more evaluations."
            ]
        return self.blind_spots(problem)

    def blind_spots(self, problem: Measures) -> list[str]:
        """The doubts about the derivatives, which a check of the value alone would not raise."""
        doubts = self.flaws(problem) or self._gaps() or self._unbalanced(problem)
        if self._bias() > _BIASED:
            doubts.append(
                "The score's density is not smooth at the level, which biases the push-out "
                "estimator. Use 'differences'."
            )
        return doubts

    def flaws(self, problem: Measures) -> list[str]:
        """The doubts that more samples would not lift."""
        flaws = [*self.plan.reference.doubts, *self.plan.flaws] if self.plan else []
        event = problem.event(self.name)
        if event and event._kind == "overflow" and self.interest.near_one and self.count > 1:
            found = self.expansion(problem)
            if -found.value <= 3 * found.error < 0.01:
                flaws.append(
                    "Nearly every cycle reaches the level, and those that do not are too rare to "
                    "measure. State that failure as an event of its own."
                )
        return flaws

    def _gaps(self) -> list[str]:
        """What the sample has seen too little of."""
        plan, axes = self.plan, self.axes
        if not (plan and axes):
            return []
        gaps = [
            f"{name} moves probability to an outcome that {self.count:,} samples seldom or never "
            "met, so its derivative is unknown. Allow more evaluations, or study the system with "
            "that outcome made likelier."
            for name, balance in self.balances.items()
            if balance.missed
        ]
        if gaps or plan.reference.schedule:
            return gaps
        fewest = FEWEST_OUTLIERS / (2 if plan.reference.slow else 1)
        if self.count < plan.least or carriers(axes, plan.reference.nominal) < fewest:
            return [
                f"The score has rare jumps or outliers, and too few of the {self.count:,} samples "
                "met them for the errors to hold. Allow more evaluations, or state the rare part "
                "as a Probability of its own."
            ]
        return []

    def _unbalanced(self, problem: Measures) -> list[str]:
        """A chain's or network's steady state can be solved for, which shows what cycles missed."""
        if not (self.plan and self.count > 1):
            return []
        solved = []
        for at in self.stencil.points(False):
            system, switch = problem.model(self.name, at), self.plan.switch(at, problem)
            if not isinstance(system, Process) or (value := _solved(system, switch)) is None:
                return []
            solved.append(value)
        found, weights = self.expansion(problem), self.stencil.slopes()
        weights = np.vstack([np.eye(1, len(solved)), weights])
        misses = np.abs(np.append(found.value, found.gradient) - weights @ solved)
        rounding = 1e-10 * np.abs(weights) @ (np.abs(solved) + found.log)
        wrong = misses > _UNBALANCED * np.sqrt(np.diag(found.covariance)) + rounding
        if not wrong.any():
            return []
        parts = np.array(["the value", *(f"the derivative in {name}" for name in found.names)])
        return [
            f"The balance equations contradict {' and '.join(parts[wrong])}. The cycles have "
            "missed a rare state or transition. Ask for a much smaller rel_error."
        ]

    def _bias(self) -> float:
        """By how many errors push-out's estimates change when its bandwidth is halved or taken away."""
        if not self.bandwidths or self.count < 2:
            return 0.0
        slopes = self.stencil.slopes()
        wide = np.hstack([np.zeros((len(slopes), 1)), slopes, 0 * slopes])
        change = wide - np.roll(wide, slopes.shape[1], axis=1)
        gradient = self.bandwidths.estimates(True, wide)[0]
        # A density that is off at the level scales the whole gradient, so one direction will do.
        along = gradient * np.array([a * a for a, _ in self.stencil.offsets.values()])
        rows = np.vstack([np.diff(np.eye(2, wide.shape[1]), axis=0), along @ change])
        gaps, covariance = self.bandwidths.estimates(True, rows)
        slack = np.array([0.003, _KERNEL_BIAS * along @ gradient])
        with np.errstate(all="ignore"):
            sizes = (np.abs(gaps) - slack) / np.sqrt(np.diag(covariance))
        # The plain indicator is a second test of the same thing, so it must be the surer one.
        return float(np.nan_to_num([sizes[0] * (sizes[0] > _BIASED), sizes[1]]).max())


def _solved(process: Process, switch: Switch | None) -> float | None:
    """The mean, or the logarithm of the switch's steady-state tail, where equations give it."""
    if switch is None:
        return process._solved_mean()
    tails = process._solved_tails(np.array([switch.level]), switch.sign) if switch.finish else None
    return math.log(tails[0]) if tails is not None and tails[0] > 1e-290 else None
