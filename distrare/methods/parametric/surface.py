"""The response surface: a measure at any parameters, from the sample that was drawn at one."""

import math
from dataclasses import dataclass

import numpy as np

from distrare.methods.parametric.plan import Plan, Sample
from distrare.methods.parametric.problem import Measures, Point
from distrare.model.context import Context
from distrare.stats.moments import Moments


def trusted(plan: Plan, moments: Moments, row: int, share: float) -> bool:
    """Whether a row's effective sample is large, and at least `share` of that at the reference."""
    least = max(
        0.6 * min(plan.reference.enough, moments.effective[0]), share * moments.effective[0]
    )
    even = plan.reference.schedule or moments.dominance[row] <= max(0.25, moments.dominance[0])
    return bool(moments.effective[row] >= least and even)


@dataclass(frozen=True)
class Surface:
    """`value` is the estimate from every sample, which the kept ones are made to agree with."""

    problem: Measures
    plan: Plan
    samples: list[Sample]
    value: float

    def __call__(self, at: Point) -> tuple[float, bool]:
        """The estimate, and whether the point is inside the trust region."""
        plan, context = self.plan, Context(np.random.default_rng(0))
        parts = [
            Moments.of(plan.terms(sample, [plan.at, at], self.problem, context))
            for sample in self.samples
        ]
        moments, log = sum(parts[1:], parts[0]), self.problem.event(plan.name) is not None
        _, here, there = moments.estimates(log)[0].tolist()
        inside = trusted(plan, moments, 2, 0.002)
        if plan.reference.schedule and plan.rescoring:  # it has no samples from below its floor
            inside &= all(abs(at[n] - plan.at[n]) <= 3 * h for n, h in (plan.steps or {}).items())
        value = self.value + there - here
        if log:
            value = min(value, 0.0)
            value = -math.expm1(value) if plan.reference.complement else math.exp(value)
        return value, inside
