"""Stochastic approximation (Rubinstein and Kroese, section 7.3.1; Spall, section 15.3).

Each step goes down a fresh gradient estimate, and is projected onto the bounds and onto the limits
as linearised there. The gain damps the correction of a limit as it does the descent. The answer is
the average of an epoch's iterates. Their samples, pooled, give quadratic models at that average,
and so its standard error and its distance from the optimum. The next epoch takes larger samples.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from distrare.algorithms.counterpart import Models, linear, optimum, quadratic, usable
from distrare.algorithms.gradients.stencil import Expansion
from distrare.arrays import Floats
from distrare.methods.parametric.design import Design, DesignState
from distrare.methods.parametric.problem import Point
from distrare.methods.parametric.settings import StochasticApproximation
from distrare.methods.parametric.study import Study
from distrare.methods.protocol import Engine

_WARM_UP, _AVERAGED = 10, 40  # steps of an epoch
_LONGEST_STEP = 0.25  # of a parameter's scale


@dataclass
class Walk:
    """An epoch. `steps` counts those of every epoch, and `pooled` has the samples averaged over."""

    at: Point
    gains: Floats
    steps: int
    taken: int = 0
    visited: list[Floats] = field(default_factory=list)
    pooled: dict[str, Study] = field(default_factory=dict)


@dataclass(frozen=True)
class ApproximationDesign(Design[StochasticApproximation]):
    name = "stochastic-approximation"

    def _advance(self, state: DesignState, engine: Engine) -> Iterator[None]:
        if state.answer:
            self._next_epoch(state, engine)
            return
        for study in state.studies.values():
            if study.plan and not study.obstacle:
                study.planned = study.plan.reference.first
                yield from study.extend(engine)
                if study.count < 2:
                    return
        models = self._models(state)
        if not state.walk or not state.walk.taken:
            if state.searching and self._travelled(state, models, engine.evaluations):
                return
            steps = state.walk.steps if state.walk else 0
            state.walk = Walk(state.centre, self._gains(state, models), steps)
        walk: Walk = state.walk
        while walk.taken < _WARM_UP + _AVERAGED and self._step(state, walk, engine):
            if not all(self._reaches(model, walk.at) for model in models.values()):
                self._record(state, "travel", models, engine.evaluations)
                self._move(state, walk.at, models)
                walk.taken = 0
                return
            yield
        if len(walk.visited) > 1:
            self._average(state, walk, engine)

    def _reaches(self, model: Expansion, at: Point) -> bool:
        """Whether the reference that a model was drawn from still serves at a point."""
        moved = np.abs(self.program.vector(at) - self.program.vector(model.at))
        if (moved > 0.5 * self.program.scales(model.at)).any():
            return False
        return not model.log or abs(model.linear(at) - model.value) < 3

    def _gains(self, state: DesignState, models: Models) -> Floats:
        """The gain of the very first step, for each parameter."""
        program, settings = self.program, self.settings
        centre, scales = program.vector(state.centre), program.scales(state.centre)
        if settings.gain:
            return np.full(len(centre), settings.gain / (1 + settings.stability) ** settings.decay)

        def objective(u: Floats) -> float:
            at = program.point(state.centre, centre + u * scales)
            return float(program.outputs(at, quadratic(models)(at))[0])

        step, zero = 5e-4, np.zeros(len(centre))
        sides = np.array([(objective(u), objective(-u)) for u in step * np.eye(len(centre))])
        slope = np.linalg.norm(np.diff(sides)) / (2 * step)
        curvature = np.abs(sides.sum(axis=1) - 2 * objective(zero)).max() / step**2
        return np.asarray(scales**2 / (max(curvature, 2 * slope) or 1.0))

    def _step(self, state: DesignState, walk: Walk, engine: Engine) -> bool:
        """Take one step, if the budget allows."""
        program, settings, drawn = self.program, self.settings, {}
        for name, study in state.studies.items():
            drawn[name] = study.moved(walk.at, (*study.key, 3, walk.steps))
            if study.obstacle:
                continue
            drawn[name].planned = self._batch(state, study)
            for _ in drawn[name].extend(engine):
                pass
            if drawn[name].count < drawn[name].planned:
                return False
        models = {name: usable(study.model(self.problem)) for name, study in drawn.items()}
        damping = (
            (1 + settings.stability) / (walk.steps + 1 + settings.stability)
        ) ** settings.decay
        here, reach = program.vector(walk.at), _LONGEST_STEP * program.scales(walk.at)
        box = np.clip([here - reach / damping, here + reach / damping], *program.ends)
        aim = program.solve(linear(models), walk.at, box, penalty=1 / walk.gains, tolerance=1e-9).at
        if walk.taken >= _WARM_UP:
            walk.visited.append(here)
            for name, study in drawn.items():
                pooled = walk.pooled.setdefault(name, study)
                if pooled is not study and study.axes:
                    pooled.add(study)
        to = program.point(walk.at, here + damping * (program.vector(aim) - here))
        walk.at = self._inset(self._buildable(walk.at, to))
        walk.steps, walk.taken = walk.steps + 1, walk.taken + 1
        return True

    def _batch(self, state: DesignState, study: Study) -> int:
        assert study.plan is not None
        reference = study.plan.reference
        if reference.schedule:
            return 4
        return state.sizes.get(study.name, self.settings.samples or reference.first // 4)

    def _average(self, state: DesignState, walk: Walk, engine: Engine) -> None:
        program = self.program
        state.centre = at = program.point(walk.at, np.mean(walk.visited, axis=0))
        for name, pooled in walk.pooled.items():
            state.studies[name] = replace(pooled, at=at)
        models, walk.taken, state.searching = self._models(state), 0, False
        solution = program.solve(quadratic(models), at, self._box(state))
        found = optimum(program, models, solution.at, solution.feasible, self._box(state))
        gap = program.vector(solution.at) - program.vector(at)
        if self._is_near(state, found):
            # The average has an error of its own, from the iterates that it has not forgotten.
            variances = {
                name: part + gap**2 / len(models) for name, part in found.variances.items()
            }
            errors = np.hypot(found.errors, gap)
            state.answer = replace(found, at=at, variances=variances, errors=errors)
        self._record(state, "average", models, engine.evaluations)
        if not state.answer:
            self._move(state, walk.at, models)

    def _next_epoch(self, state: DesignState, engine: Engine) -> None:
        growth, cost = self.precision.growth(state, engine.goal), 0.0
        sizes = {
            name: math.ceil((study.count + min(growth[name], 5 * study.count)) / _AVERAGED)
            for name, study in state.studies.items()
            if study.count
        }
        for name, size in sizes.items():
            cost += size * state.studies[name].unit_cost * (_WARM_UP + _AVERAGED)
        if state.answer and 2 * cost <= engine.remaining:
            state.sizes = sizes
            self._move(state, state.centre, state.answer.models)
