"""What a sample says of one measure at one point, and whether to believe it."""

import math
from dataclasses import dataclass, field

import numpy as np

from distrare import tuning
from distrare.algorithms.gradients.stencil import Expansion, Range, Stencil
from distrare.arrays import Point
from distrare.diagnostics.codes import CAUTION, Diagnostic, diagnostic, doubts
from distrare.diagnostics.estimates import invalidated
from distrare.diagnostics.parametric import Balance, carriers, push_out_bias, unbalanced_gradient
from distrare.methods.parametric.plan import Plan
from distrare.methods.parametric.reference import Interest, Learning, Reference
from distrare.methods.protocol import Key
from distrare.model.paths import Switch
from distrare.model.process import Process
from distrare.model.systems import Measures
from distrare.stats.moments import Moments


@dataclass
class Sums:
    """`axes` has every unit. `crossed` has those that were carried to the Hessian's points too.

    `bandwidths` has push-out's rows at two bandwidths, and `balances` is of the watched parameters.
    """

    axes: Moments | None = None
    crossed: Moments | None = None
    bandwidths: Moments | None = None
    balances: dict[str, Balance] = field(default_factory=dict)


@dataclass(kw_only=True)
class Evidence(Sums):
    name: str
    at: Point
    key: Key  # of its streams
    ranges: dict[str, Range] = field(default_factory=dict)
    learning: Learning = field(default_factory=Learning)
    plan: Plan | None = None
    interest: Interest = field(default_factory=Interest)

    @property
    def count(self) -> int:
        return self.axes.count if self.axes else 0

    @property
    def reference(self) -> Reference:
        return self.learning.reference

    @property
    def obstacle(self) -> Diagnostic | None:
        stopped = self.reference.obstacle
        return diagnostic("certain-event") if stopped and self.reference.complement else stopped

    @property
    def stencil(self) -> Stencil:
        return Stencil.around(self.at, (self.plan and self.plan.steps) or {}, self.ranges)

    @property
    def sound(self) -> bool:
        """Whether the sample is large enough for its errors to be believed."""
        return self._even and not self._gaps()

    @property
    def _even(self) -> bool:
        most = math.inf if self.reference.schedule else tuning.MOST_DOMINANCE
        return bool(self.axes and self.axes.is_even(self._row, self.reference.enough, most))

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
        return found.odds(self.reference.complement) if found.log else found

    def doubts(self, problem: Measures) -> list[Diagnostic]:
        if not self.axes:
            return []
        if not self.axes.mass[self._row]:
            value = int(self.reference.complement)
            return [diagnostic("constant-sample", size=self.count, value=value)]
        if not self._even:
            uneven = diagnostic("uneven-samples", size=self.count, effective=self.effective)
            return self.flaws(problem) or [uneven]
        return self.flaws(problem) or self.blind_spots(problem)

    def blind_spots(self, problem: Measures) -> list[Diagnostic]:
        """The doubts about the derivatives, which a check of the value alone would not raise."""
        biased = push_out_bias(self.stencil, self.bandwidths) > tuning.CLEAR_BIAS
        found = self.flaws(problem) or self._gaps() or self._unbalanced(problem)
        return found + [diagnostic("biased-push-out")] * biased

    @property
    def cautions(self) -> list[Diagnostic]:
        """Unlike doubts, these neither stop the sampling nor hide other warnings."""
        return [each for each in self.reference.caveats if each.status == CAUTION]

    def flaws(self, problem: Measures) -> list[Diagnostic]:
        """The doubts that more samples would not lift."""
        flaws = doubts([*self.reference.caveats, *self.plan.flaws]) if self.plan else []
        event = problem.event(self.name)
        if event and event._kind == "overflow" and self.interest.near_one and self.count > 1:
            found = self.expansion(problem)
            flaws += [diagnostic("nearly-certain")] * (-found.value <= 3 * found.error < 0.01)
        return flaws

    def _gaps(self) -> list[Diagnostic]:
        """What the sample has seen too little of."""
        unseen = [name for name, balance in self.balances.items() if balance.missed]
        if unseen or self.reference.schedule or not (self.plan and self.axes):
            return [diagnostic("unseen-outcome", name=name, size=self.count) for name in unseen]
        if (validation := self.reference.validation) and self.count > 1:
            logs, covariance = self.axes.estimates(True)
            if missed := invalidated(validation, self.count, logs[0], math.sqrt(covariance[0, 0])):
                return missed
        fewest = tuning.FEWEST_OUTLIERS / (2 if self.reference.slow else 1)
        few = carriers(self.axes, self.reference.nominal) < fewest
        return [diagnostic("rare-jumps", size=self.count)] if few else []

    def _unbalanced(self, problem: Measures) -> list[Diagnostic]:
        if not (self.plan and self.count > 1):
            return []
        solved = []
        for at in self.stencil.points(False):
            system, switch = problem.model(self.name, at), self.plan.switch(at, problem)
            if not isinstance(system, Process) or (value := _solved(system, switch)) is None:
                return []
            solved.append(value)
        return unbalanced_gradient(self.stencil, self.expansion(problem), np.array(solved))


def _solved(process: Process, switch: Switch) -> float | None:
    """The mean, or the logarithm of the switch's steady-state tail, where equations give it."""
    if switch.is_mean:
        return process._solved_mean()
    tails = process._solved_tails(np.array([switch.level]), switch.sign) if switch.finish else None
    return math.log(tails[0]) if tails is not None and tails[0] > 1e-290 else None
