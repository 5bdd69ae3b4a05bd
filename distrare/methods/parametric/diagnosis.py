"""Finding out, on a pilot sample, how the parameters enter and which estimator is valid."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from distrare.arrays import Array, Floats
from distrare.errors import InputError
from distrare.methods.moments import Moments
from distrare.methods.parametric.problem import Measures, Point
from distrare.methods.parametric.samples import Plan, Rows, Sample, scored
from distrare.methods.parametric.stencil import Range
from distrare.model.context import Context
from distrare.model.densities import compare
from distrare.model.paths import Switch

T = TypeVar("T")

_WIDE = 0.05  # of a parameter's scale
_TRIES = 5
_GRID = 8
# Each estimator's largest step, as a share of the scale, and the change that a step aims for.
_STEPS = {"score-function": (1e-3, 3e-3), "differences": (_WIDE, 0.25)}
_SMOOTH_STEP = (0.01, 0.03)
# The most evaluations that a diagnosis takes for each parameter: for each row, and besides.
COST_OF_A_ROW, COST_BESIDES = 3 * _TRIES + _GRID, 9 * _GRID


@dataclass(frozen=True)
class Request:
    """What is wanted of a plan. `fineness` shrinks steps whose bias a small error would show."""

    ranges: dict[str, Range]
    estimator: str = "auto"
    prefer_pathwise: bool = False
    fineness: float = 1.0


def diagnose(plan: Plan, request: Request, rows: int, problem: Measures, context: Context) -> Plan:
    """Complete a plan with its estimator and its steps."""
    sample = plan.draw(rows, problem, context)
    if sample.rows and plan.reference.ladder:
        thinned = sample.rows.every(math.ceil(len(sample.rows.x) / rows) or 1)
        sample = Sample(len(thinned.x), sample.seed, thinned)
    pilot = _Pilot(plan, request, sample, problem, context)
    plan = pilot.for_model(sample.rows) if sample.rows else pilot.for_process()
    return replace(plan, steps={name: pilot.step(plan, name) for name in request.ranges})


@dataclass(frozen=True)
class _Pilot:
    plan: Plan
    request: Request
    sample: Sample
    problem: Measures
    context: Context

    def for_process(self) -> Plan:
        plan, problem = self.plan, self.problem
        base, switch = problem.view(plan.name, plan.at).process, plan.switch(plan.at, problem)
        level = switch.level if switch else 0.0

        def in_law_only(at: Point) -> bool:
            other, count = problem.view(plan.name, at).process, math.ceil(self.sample.count / 4)
            same = base._differs_in_law_only(other, switch or Switch(), count, self.context)
            return bool(same) and self._level(at) == level

        faults = dict.fromkeys(("pathwise", "hybrid", "push-out"), "the system is a process")
        for name in self.request.ranges:
            if not self._nearby(name, in_law_only)[1]:
                faults["score-function"] = f"{name} does more than change the law of the inputs"
        return replace(plan, estimator=self._chosen(["score-function", "differences"], faults))

    def for_model(self, rows: Rows) -> Plan:
        plan, event = self.plan, self.problem.event(self.plan.name)
        inputs = self.problem.view(plan.name, plan.at).inputs
        discrete = np.array([bool(m and m.law and m.law.discrete) for m in inputs.marginals])
        changed, irregular = np.zeros((2, inputs.dimension), bool)
        faults, idle, steps = {}, [], {}
        for name in self.request.ranges:
            steps[name], (own, moving, structural) = self._nearby(name, self._entry)
            changed, irregular = changed | own, irregular | moving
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
        held = {
            "pathwise": np.zeros_like(changed),
            "hybrid": regular if self.request.estimator == "hybrid" else lumpy,
            "push-out": ~irregular,
            "differences": ~irregular if rows.z is None else np.zeros_like(changed),
        }
        reach = self._reach(rows) if event else 0.0
        if event:
            faults |= dict.fromkeys(("pathwise", "hybrid"), "an event's indicator jumps")
            if not reach or plan.reference.ladder:
                faults["push-out"] = "the score has ties near the level, or needs splitting"
            order = ["score-function", "push-out", "differences"]
        else:
            faults["push-out"] = "it is for probabilities"
            if lumpy.any():
                faults["pathwise"] = f"the discrete input {inputs.names[lumpy.argmax()]} jumps"
            order = ["pathwise", "hybrid", "differences"]
            order.insert(self.request.prefer_pathwise, "score-function")
        while (estimator := self._chosen(order, faults)) not in ("score-function", "differences"):
            trial = replace(plan, estimator=estimator, held=held[estimator])
            few = rows.every(math.ceil(len(rows.x) / (256 if event else 2048)))
            jumping = (
                n for n, step in steps.items() if n in idle or self._jumps(trial, few, n, step)
            )
            if (jumper := next(jumping, None)) is None:
                break
            fault = f"the score jumps with {jumper}, or does not move with it"
            faults |= dict.fromkeys(("pathwise", "hybrid", "push-out"), fault)
        reach *= estimator == "push-out"
        return replace(
            plan, estimator=estimator, held=held.get(estimator), reach=reach, idle=tuple(idle)
        )

    def step(self, plan: Plan, name: str) -> float:
        """The largest step that changes the estimate by no more than its estimator aims for."""
        largest, aim = _STEPS.get(plan.estimator, _SMOOTH_STEP)
        limits, value = self.request.ranges[name], plan.at[name]
        step = largest * self.request.fineness * limits.scale(value)
        for left in reversed(range(_TRIES)):
            points = [plan.at | {name: value + offset} for offset in limits.offsets(value, step)]
            try:
                change = self._change(plan, points) / (aim * self.request.fineness)
            except InputError:
                if not left:
                    raise
                change = math.inf
            if not change > 1.5:
                break
            step /= min(change, 8)
        return step

    def _change(self, plan: Plan, points: list[Point]) -> float:
        """How far the points move the estimate: against itself, or against the score's spread."""
        terms = plan.terms(self.sample, [plan.at, *points], self.problem, self.context)
        event, top = self.problem.event(plan.name), terms.top
        with np.errstate(all="ignore"):
            if plan.estimator != "differences":
                size = np.abs(top[1]).mean() if event or not plan.rescoring else top[1].std()
                return float(np.abs(top[2] - top[1]).mean() / size) if size else 0.0
            values = Moments.of(terms).estimates(bool(event))[0]
            change = float(np.abs(values[2:] - values[1]).max())
            if event:
                return change
            spread = (
                self.sample.cycles.paths.scores.std() / 5
                if self.sample.cycles
                else top[1].std() / 2
            )
            return float(change / spread) if spread else 0.0

    def _chosen(self, order: list[str], faults: dict[str, str]) -> str:
        wanted = self.request.estimator
        if wanted in faults:
            raise InputError(
                f"The {wanted} estimator is not valid here: {faults[wanted]}. Use 'auto', which "
                "picks one that is."
            )
        return next(name for name in order if name not in faults) if wanted == "auto" else wanted

    def _level(self, at: Point) -> float:
        event = self.problem.event(self.plan.name)
        return event._level(at) if event else 0.0

    def _nearby(self, name: str, look: Callable[[Point], T]) -> tuple[float, T]:
        """Look at the widest step at which the system exists. Returns that step too."""
        limits, value = self.request.ranges[name], self.plan.at[name]
        step = _WIDE * limits.scale(value)
        for _ in range(_TRIES - 1):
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
        base, target = (self.problem.view(plan.name, point) for point in (plan.at, at))
        changed, irregular = compare(base.inputs, target.inputs)
        if irregular.any() or self._level(at) != self._level(plan.at):
            return changed, irregular, True
        before = rows.scores
        if base.model.noisy and plan.reference.ladder:
            before = scored(base, rows.x, self.sample.seed, self.context)
        after = scored(target, rows.x, self.sample.seed, self.context)
        return changed, irregular, not np.array_equal(before, after)

    def _reach(self, rows: Rows) -> float:
        """How far from the level the tail halves or doubles; 0 where the score has ties there."""
        gaps = rows.scores - self._level(self.plan.at)
        weights = np.exp(
            np.minimum(rows.log_weights - rows.log_weights[gaps >= 0].max(initial=-1e9), 50)
        )
        inside, outside = weights[gaps >= 0].sum(), weights[gaps < 0].sum()
        mass, reach = min(inside, outside) / 2, math.inf
        for side, wanted in ((gaps >= 0, mass), (gaps < 0, min(inside, outside / 2))):
            order = np.argsort(np.abs(gaps[side]))
            within = np.abs(gaps[side])[order][np.cumsum(weights[side][order]) <= wanted]
            reach = min(reach, within.max(initial=0.0))
        near = gaps[np.abs(gaps) <= reach]
        smooth = len(near) >= 10 and len(np.unique(near)) > 0.98 * len(near) and reach < math.inf
        return float(reach) * math.sqrt(self.request.fineness) if smooth else 0.0

    def _jumps(self, plan: Plan, rows: Rows, name: str, step: float) -> bool:
        """Whether some sample's score has a step in it that stays when the grid is refined."""
        if self.problem.view(plan.name, plan.at).model.noisy:
            return True
        grid = plan.at[name] + np.linspace(0, step, _GRID)
        excess = self._excess(plan, rows, name, grid)
        for row in np.argsort(-excess.max(axis=0))[:3]:
            one = Rows(None if rows.z is None else rows.z[[row]], rows.x[[row]], *np.zeros((2, 1)))
            found, fine = excess[:, row], grid
            for _ in range(3):
                k, gap = int(found.argmax()) + 1, fine[1] - fine[0]
                fine = fine[k] + gap * np.linspace(-0.25, 1.25, _GRID)
                found = self._excess(plan, one, name, fine)[:, 0]
            if found.max() > excess[:, row].max() / 2 > 0:
                return True
        return False

    def _excess(self, plan: Plan, rows: Rows, name: str, grid: Floats) -> Floats:
        """How far each inner increment lies outside its neighbours. A kink stays between them."""
        scores = []
        for value in grid.tolist():
            at = plan.at | {name: value}
            target = self.problem.view(plan.name, at)
            x = plan.moved(rows, target)
            scores.append(scored(target, x, self.sample.seed, self.context) - self._level(at))
        values = np.nan_to_num(scores, posinf=1e300, neginf=-1e300)
        rises = np.diff(values, axis=0)
        low, high = np.minimum(rises[:-2], rises[2:]), np.maximum(rises[:-2], rises[2:])
        excess = np.maximum(rises[1:-1] - high, low - rises[1:-1])
        return np.asarray(np.maximum(excess - 1e-6 * np.abs(values).max(axis=0), 0.0))
