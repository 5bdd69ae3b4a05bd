"""Finding out, on a pilot sample, how the parameters enter and which estimator is valid."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from distrare import tuning
from distrare.algorithms.gradients.estimators import Rows
from distrare.algorithms.gradients.rare_outcomes import RareOutcome, rare_outcomes
from distrare.algorithms.gradients.stencil import Range, Stencil
from distrare.arrays import Array, Floats, Point
from distrare.diagnostics.codes import diagnostic
from distrare.errors import InputError
from distrare.inputs.densities import compare
from distrare.methods.parametric.plan import Plan, Sample, Work
from distrare.methods.parametric.steps import SURE_TRIES, StepSearch
from distrare.model.context import Context
from distrare.model.systems import Measures

T = TypeVar("T")

_GRID = 8
_NEARER = 13  # tries at a point where the system exists, each 8 times nearer
# The most evaluations that a pilot takes for each parameter: for each row, and besides.
_COST_OF_STEP, _COST_AFTER = 3 * SURE_TRIES, 4
COST_OF_A_ROW, COST_BESIDES = _COST_OF_STEP + _COST_AFTER + _GRID, 9 * _GRID


@dataclass(frozen=True)
class Request:
    """What is wanted of a plan. `fineness` shrinks steps whose bias a small error would show.

    `outcomes` are rare ones that another study has found, for a plan with no pilot of its own.
    """

    ranges: dict[str, Range]
    estimator: str = "auto"
    prefer_pathwise: bool = False
    fineness: float = 1.0
    outcomes: list[RareOutcome] = field(default_factory=list)


def complete(
    plan: Plan, request: Request, rows: int, budget: float, problem: Measures, context: Context
) -> Plan:
    """Complete a plan with its estimator and its steps, in at most `budget` evaluations."""
    sample = Work(plan, problem, context).draw(rows)
    if sample.rows and plan.reference.schedule:
        thinned = sample.rows[:: math.ceil(len(sample.rows.x) / rows) or 1]
        sample = Sample(len(thinned.x), sample.seed, thinned)
    pilot = _Pilot(plan, problem, context, sample=sample, request=request)
    plan = pilot.for_model(sample.rows) if sample.rows else pilot.for_process()
    pilot, steps, flaws = replace(pilot, plan=plan), {}, []
    each, size = rows * (2 if plan.reference.tilt is not None else 1), len(request.ranges)
    for k, (name, limits) in enumerate(request.ranges.items(), 1):
        reserved = each * ((size - k) * _COST_OF_STEP + size * _COST_AFTER)
        steps[name], found = pilot.step(name, limits, request.fineness, budget - reserved)
        flaws += [diagnostic("no-step", name=name, value=plan.at[name])] * (not found)
    return replace(pilot, plan=replace(plan, steps=steps, flaws=tuple(flaws))).cautious()


@dataclass(frozen=True, kw_only=True)
class _Pilot(StepSearch):
    request: Request

    def for_process(self) -> Plan:
        plan = self.plan
        base, switch = self.view(plan.at).process, plan.switch(plan.at, self.problem)

        def in_law_only(at: Point) -> bool:
            other, count = self.view(at).process, math.ceil(self.sample.count / 4)
            same = base._differs_in_law_only(other, switch, count, self.context)
            return bool(same) and self.level(at) == self.level(plan.at)

        faults = dict.fromkeys(("pathwise", "hybrid", "push-out"), "the system is a process")
        for name in self.request.ranges:
            if not self._nearby(name, in_law_only)[1]:
                faults["score-function"] = f"{name} does more than change the law of the inputs"
        return replace(plan, estimator=self._chosen(["score-function", "differences"], faults))

    def for_model(self, rows: Rows) -> Plan:
        plan, event = self.plan, self.problem.event(self.plan.name)
        inputs = self.view(plan.at).inputs
        discrete = inputs.discrete & [bool(marginal) for marginal in inputs.marginals]
        changed, irregular = np.zeros((2, inputs.dimension), bool)
        faults, idle, steps = {}, [], {}
        outcomes: set[RareOutcome] = set()
        for name in self.request.ranges:
            steps[name], (own, moving, structural) = self._nearby(name, self._entry)
            changed, irregular = changed | own, irregular | moving
            beside = self.view(plan.at | {name: plan.at[name] + steps[name]}).inputs
            outcomes.update(rare_outcomes(inputs, beside, own & discrete & ~moving))
            if moving.any():
                cause = "moves the support, or the joint law, of input"
                faults["score-function"] = f"{name} {cause} {inputs.names[moving.argmax()]}"
            elif structural or not own.any():
                faults["score-function"] = f"{name} is not just a parameter of the inputs' law"
                idle += [name] * (not structural)
        if irregular.any() and rows.z is None:
            raise InputError(
                f"The model's sampling family cannot follow the parameters: "
                f"{faults['score-function']}. Leave the family out of the model."
            )
        regular, lumpy = changed & ~irregular, changed & discrete & ~irregular
        plan = replace(plan, outcomes=sorted(o for o in outcomes if regular[o[0]]))
        seldom = np.isin(np.arange(inputs.dimension), [j for j, _ in plan.outcomes])
        held = {
            "pathwise": np.zeros_like(changed),
            "hybrid": regular if self.request.estimator == "hybrid" else lumpy,
            "push-out": ~irregular,
            "differences": ~irregular if rows.z is None else seldom,
        }
        bandwidth = self._bandwidth(rows) if event else 0.0
        if event:
            faults |= dict.fromkeys(("pathwise", "hybrid"), "an event's indicator jumps")
            if not bandwidth or plan.reference.schedule:
                faults["push-out"] = "the score has ties near the level, or needs splitting"
            order = ["score-function", "push-out", "differences"]
        else:
            faults["push-out"] = "it is for probabilities"
            if lumpy.any():
                faults["pathwise"] = f"the discrete input {inputs.names[lumpy.argmax()]} jumps"
            order = ["pathwise", "hybrid", "differences"]
            order.insert(self.request.prefer_pathwise, "score-function")
        while (estimator := self._chosen(order, faults)) not in ("score-function", "differences"):
            trial = replace(self, plan=replace(plan, held=held[estimator]))
            few = rows[:: math.ceil(len(rows.x) / (256 if event else 2048))]
            jumping = (n for n, h in steps.items() if n in idle or trial._jumps(few, n, h))
            if (jumper := next(jumping, None)) is None:
                break
            fault = f"the score jumps with {jumper}, or does not move with it"
            faults |= dict.fromkeys(("pathwise", "hybrid", "push-out"), fault)
        bandwidth *= estimator == "push-out"
        return replace(plan, estimator=estimator, held=held.get(estimator), bandwidth=bandwidth)

    def cautious(self) -> Plan:
        """Note what a sample on this plan may miss or get wrong."""
        plan, sample, names = self.plan, self.sample, self.request.ranges
        points = Stencil.around(plan.at, plan.steps or {}, names).points(False)
        beside = dict(zip(names, points[1::2], strict=True))
        if not plan.rescoring or (plan.held is not None and plan.held.any()):
            watched = (n for n in names if self.balance(sample, beside[n]).suspect)
            plan = replace(plan, watched=tuple(watched))
        if plan.reference.schedule and plan.rescoring and self.view(plan.at).model.noisy:
            noisy = (name for name in names if self._meets_noise(beside[name]))
            flaws = (diagnostic("unrepeatable-noise", name=name) for name in noisy)
            return replace(plan, flaws=(*plan.flaws, *flaws))
        return plan

    def _meets_noise(self, at: Point) -> bool:
        """Whether the change in the scores, on the way to a point, differs with their noise."""
        rows, seed = self.sample.rows, self.sample.seed
        assert rows is not None
        both = (self.plan.at, at)
        scores = np.array([[self._scores(rows, point, seed + k) for k in (0, 1)] for point in both])
        scores = scores[..., np.isfinite(scores).all(axis=(0, 1))]
        one, other = scores[1] - scores[0]
        return bool(np.abs(one - other).sum() > 0.01 * np.abs(one).sum())

    def _scores(self, rows: Rows, at: Point, seed: int) -> Floats:
        target = self.view(at)
        return self.scored(target, seed, rows.moved(target.inputs, self.plan.held))

    def _chosen(self, order: list[str], faults: dict[str, str]) -> str:
        wanted = self.request.estimator
        if wanted in faults:
            raise InputError(
                f"The {wanted} estimator is not valid here: {faults[wanted]}. Use 'auto', which "
                "picks one that is."
            )
        return next(name for name in order if name not in faults) if wanted == "auto" else wanted

    def _nearby(self, name: str, look: Callable[[Point], T]) -> tuple[float, T]:
        """Look at the widest step at which the system exists. Returns that step too."""
        limits, value = self.request.ranges[name], self.plan.at[name]
        step = tuning.WIDE_STEP * limits.scale(value)
        for _ in range(_NEARER):
            offset = limits.offsets(value, step)[0]
            try:
                return offset, look(self.plan.at | {name: value + offset})
            except InputError as error:
                fault, step = error, step / 8
        raise InputError(f"The system cannot be built just beside {name}={value:g}. {fault}")

    def _entry(self, at: Point) -> tuple[Array, Array, bool]:
        """The inputs that change, those that change irregularly, and whether the score does."""
        rows, plan = self.sample.rows, self.plan
        assert rows is not None
        base, target = (self.view(point) for point in (plan.at, at))
        changed, irregular = compare(base.inputs, target.inputs)
        if irregular.any() or self.level(at) != self.level(plan.at):
            return changed, irregular, True
        before = rows.scores
        if base.model.noisy and plan.reference.schedule:
            before = self.scored(base, self.sample.seed, rows.x)
        after = self.scored(target, self.sample.seed, rows.x)
        return changed, irregular, not np.array_equal(before, after)

    def _bandwidth(self, rows: Rows) -> float:
        """How far from the level the tail halves or doubles; 0 where the score has ties there."""
        gaps = rows.scores - self.level(self.plan.at)
        peak = rows.log_weights[gaps >= 0].max(initial=-1e9)
        weights = np.exp(np.minimum(rows.log_weights - peak, 50))
        inside, outside = weights[gaps >= 0].sum(), weights[gaps < 0].sum()
        mass, bandwidth = min(inside, outside) / 2, math.inf
        for side, wanted in ((gaps >= 0, mass), (gaps < 0, min(inside, outside / 2))):
            order = np.argsort(np.abs(gaps[side]))
            within = np.abs(gaps[side])[order][np.cumsum(weights[side][order]) <= wanted]
            bandwidth = min(bandwidth, within.max(initial=0.0))
        near = gaps[np.abs(gaps) <= bandwidth]
        tied = (
            len(near) < 10
            or len(np.unique(near)) <= tuning.UNTIED * len(near)
            or bandwidth == math.inf
        )
        return 0.0 if tied else float(bandwidth) * math.sqrt(self.request.fineness)

    def _jumps(self, rows: Rows, name: str, step: float) -> bool:
        """Whether some sample's score has a step in it that stays when the grid is refined."""
        if self.view(self.plan.at).model.noisy:
            return True
        grid = self.plan.at[name] + np.linspace(0, step, _GRID)
        excess = self._excess(rows, name, grid)
        for row in np.argsort(-excess.max(axis=0))[:3]:
            found, fine = excess[:, row], grid
            for _ in range(3):
                k, gap = int(found.argmax()) + 1, fine[1] - fine[0]
                fine = fine[k] + gap * np.linspace(-0.25, 1.25, _GRID)
                found = self._excess(rows[row : row + 1], name, fine)[:, 0]
            if found.max() > excess[:, row].max() / 2 > 0:
                return True
        return False

    def _excess(self, rows: Rows, name: str, grid: Floats) -> Floats:
        """How far each inner increment lies outside its neighbours. A kink stays between them."""
        points = (self.plan.at | {name: value} for value in grid.tolist())
        scores = [self._scores(rows, at, self.sample.seed) - self.level(at) for at in points]
        values = np.nan_to_num(scores, posinf=1e300, neginf=-1e300)
        rises = np.diff(values, axis=0)
        low, high = np.minimum(rises[:-2], rises[2:]), np.maximum(rises[:-2], rises[2:])
        excess = np.maximum(rises[1:-1] - high, low - rises[1:-1])
        return np.asarray(np.maximum(excess - 1e-6 * np.abs(values).max(axis=0), 0.0))
