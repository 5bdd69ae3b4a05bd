"""Design by stochastic approximation, in epochs.

Each step goes down a fresh gradient estimate. The answer is the average of an epoch's iterates.
Their samples, pooled, give quadratic models at that average, and so its standard error and its
distance from the optimum. The next epoch takes larger samples.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from distrare import tuning
from distrare.algorithms.approximation import first_gains, projected_step
from distrare.algorithms.counterpart import Models, optimum, quadratic, usable
from distrare.algorithms.gradients.stencil import Expansion
from distrare.arrays import Floats, Point
from distrare.methods.parametric.design import Design, DesignState
from distrare.methods.parametric.study import Study
from distrare.methods.protocol import Engine
from distrare.methods.settings import StochasticApproximation


@dataclass
class Epoch:
    """`steps` counts those of every epoch, and `pooled` has the samples averaged over."""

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
            if not study.obstacle:
                study.planned = study.reference.first
                yield from study.extend(engine)
                if study.count < 2:
                    return
        models = self._models(state)
        if not state.epoch or not state.epoch.taken:
            if state.searching and self._travelled(state, models, engine.evaluations):
                return
            steps = state.epoch.steps if state.epoch else 0
            state.epoch = Epoch(state.centre, self._gains(state, models), steps)
        epoch: Epoch = state.epoch
        while epoch.taken < tuning.WARM_UP + tuning.AVERAGED and self._step(state, epoch, engine):
            if not all(self._reaches(model, epoch.at) for model in models.values()):
                self._record(state, "travel", models, engine.evaluations)
                self._move(state, epoch.at, models)
                epoch.taken = 0
                return
            yield
        if len(epoch.visited) > 1:
            self._average(state, epoch, engine)

    def _reaches(self, model: Expansion, at: Point) -> bool:
        """Whether the reference that a model was drawn from still serves at a point."""
        near = not model.log or abs(model.linear(at) - model.value) < 3
        return near and bool((np.abs(self.program.step(model.at, at)) <= 0.5).all())

    def _gains(self, state: DesignState, models: Models) -> Floats:
        """The gain of the very first step, for each parameter."""
        settings = self.settings
        if not settings.gain:
            return first_gains(self.program, models, state.centre)
        first = settings.gain / (1 + settings.stability) ** settings.decay
        return np.full(len(self.program.ranges), first)

    def _step(self, state: DesignState, epoch: Epoch, engine: Engine) -> bool:
        """Take one step, if the budget allows."""
        program, settings, drawn = self.program, self.settings, {}
        for name, study in state.studies.items():
            drawn[name] = study.moved(epoch.at, (*study.key, 3, epoch.steps))
            if study.obstacle:
                continue
            usual = state.sizes.get(name, settings.samples or study.reference.first // 4)
            drawn[name].planned = 4 if study.reference.schedule else usual
            for _ in drawn[name].extend(engine):
                pass
            if drawn[name].count < drawn[name].planned:
                return False
        models = {name: usable(study.model(self.problem)) for name, study in drawn.items()}
        slowing = (1 + settings.stability) / (epoch.steps + 1 + settings.stability)
        to = projected_step(program, models, epoch.at, epoch.gains, slowing**settings.decay)
        if epoch.taken >= tuning.WARM_UP:
            epoch.visited.append(program.vector(epoch.at))
            for name, study in drawn.items():
                pooled = epoch.pooled.setdefault(name, study)
                if pooled is not study and study.axes:
                    pooled.add(study)
        epoch.at = self._inset(self._buildable(epoch.at, to))
        epoch.steps, epoch.taken = epoch.steps + 1, epoch.taken + 1
        return True

    def _average(self, state: DesignState, epoch: Epoch, engine: Engine) -> None:
        program = self.program
        state.centre = at = program.point(epoch.at, np.mean(epoch.visited, axis=0))
        for name, pooled in epoch.pooled.items():
            state.studies[name] = replace(pooled, at=at)
        models, epoch.taken, state.searching = self._models(state), 0, False
        to, feasible = program.solve(quadratic(models), at, self._box(state))
        found = optimum(program, models, to, feasible, self._box(state))
        gap = program.vector(to) - program.vector(at)
        if self._is_near(state, found):
            # The average still lags behind the optimum, and that gap adds to its error.
            variances = {n: part + gap**2 / len(models) for n, part in found.variances.items()}
            errors = np.hypot(found.errors, gap)
            state.answer = replace(found, at=at, variances=variances, errors=errors)
        self._record(state, "average", models, engine.evaluations)
        if not state.answer:
            self._move(state, epoch.at, models)

    def _next_epoch(self, state: DesignState, engine: Engine) -> None:
        growth, cost = self.growth(state, engine.goal), 0.0
        sizes = {
            name: math.ceil((study.count + min(growth[name], 5 * study.count)) / tuning.AVERAGED)
            for name, study in state.studies.items()
            if study.count
        }
        for name, size in sizes.items():
            cost += size * state.studies[name].unit_cost * (tuning.WARM_UP + tuning.AVERAGED)
        if state.answer and engine.budget.affords(cost, tuning.SIDE_SHARE):
            state.sizes = sizes
            self._move(state, state.centre, state.answer.models)
