"""The stochastic counterpart method (Rubinstein 1997, algorithm 3.2).

A sample is drawn once and stays on the workers, where it gives each measure as a smooth function
of the parameters for SLSQP to search. A solution outside the sample's trust region is only a
direction: the reference moves to the region's edge and is drawn again. Once the solution is inside,
a larger sample is drawn there. It moves the optimum so little that a Newton step solves its
counterpart, so that sample is summed as it is drawn, and may be of any size.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from distrare import tuning
from distrare.algorithms.counterpart import Models, optimum, quadratic, solve_counterpart
from distrare.algorithms.gradients.stencil import odds_of
from distrare.algorithms.program import finite
from distrare.arrays import Point, total
from distrare.methods.parametric.design import Design, DesignState
from distrare.methods.parametric.plan import Plan, Sample, Work
from distrare.methods.parametric.study import Study
from distrare.methods.protocol import Engine, spread
from distrare.methods.settings import SamplePath
from distrare.model.context import Context
from distrare.model.systems import Measures
from distrare.stats.moments import Moments


class _Spent(Exception):
    """The budget does not cover the optimiser's next question."""


@dataclass(frozen=True)
class SamplePathDesign(Design[SamplePath]):
    name = "sample-path"

    def _advance(self, state: DesignState, engine: Engine) -> Iterator[None]:
        studies = [study for study in state.studies.values() if not study.obstacle]
        if not state.drawing:
            growth = self.growth(state, engine.goal) if state.answer else {}
            for study in studies:
                first = state.sizes.get(study.name, study.reference.first)
                # An optimum's error rests on a noisy curvature, so grow by steps and look again.
                more = min(growth.get(study.name, 0), tuning.BLIND_GROWTH * study.count)
                more = more if study.count else first
                # Keep enough of a budget for the other measures, and for the rounds to come.
                cost = study.unit_cost * (len(studies) + (not state.answer))
                study.planned = study.count + engine.budget.affordable(more, cost)
            state.drawing = not state.answer or any(study.due(engine) for study in studies)
            if not state.drawing:
                return
        for study in studies:
            yield from study.extend(engine)
        if any(study.count < 2 for study in studies):
            return
        state.drawing = False
        models = self._models(state)
        if self._retreated(state, models, engine.evaluations):
            return
        if not state.searching:
            self._refine(state, models, engine)
        elif not self._travelled(state, models, engine.evaluations):
            self._search(state, models, engine)

    def _search(self, state: DesignState, models: Models, engine: Engine) -> None:
        samples = _Samples(self, state.studies, engine.scope(state.keys, 99))
        box, centre = self._box(state), state.centre
        steps = {
            name: {n: abs(offsets[0]) for n, offsets in study.stencil.offsets.items()}
            for name, study in state.studies.items()
            if models[name].names and study.plan and study.plan.estimator != "differences"
        }
        guess = self.program.solve(quadratic(models), centre, box)[0]
        try:
            # Scoring a sample again for every question does not pay if it serves only nearby.
            near = self.program.between(centre, guess, tuning.SHORT_WAY)
            if not all(samples.trusts(name, near) for name in steps if samples.rescored(name)):
                state.searching = False
                self._refine(state, models, engine)
                return
            to = solve_counterpart(self.program, models, samples.estimate, steps, centre, box)
            for share in 0.6 ** np.arange(8):
                edge = self.program.between(centre, to, share)
                if all(samples.trusts(name, edge) for name in steps):
                    break
        except _Spent:
            edge = to = guess
        finally:
            engine.release()
        at_the_box = (np.abs(self.program.step(centre, to)) > 0.99 * state.radius).any()
        searching = edge != to or bool(at_the_box and state.radius.min() > 0.05)
        self._record(state, "search", models, engine.evaluations)
        self._move(state, edge, models)
        state.searching = searching

    def _refine(self, state: DesignState, models: Models, engine: Engine) -> None:
        # A box may have shrunk below the noise in the optimum, which would then never lie inside.
        program, roomy = self.program, np.maximum(state.radius, tuning.NOISY_STEP)
        box = self._box(replace(state, radius=roomy))
        to, feasible = program.solve(quadratic(models), state.centre, box)
        if (np.abs(program.step(state.centre, to)) < 0.99 * roomy).all():
            found = optimum(program, models, to, feasible, box)
            if self._is_near(state, found):
                # Samples keep a little away from the bounds, so an optimum there is less sure.
                unseen = program.vector(found.at) - program.vector(self._inset(found.at))
                state.answer = replace(found, errors=np.hypot(found.errors, unseen / 2))
                self._record(state, "refine", models, engine.evaluations)
                return
        state.answer = None
        if (roomy > state.radius).any():
            to = program.solve(quadratic(models), state.centre, self._box(state))[0]
        self._record(state, "refine", models, engine.evaluations)
        turned = (program.vector(to) - program.vector(state.centre)) @ state.heading < 0
        # A long way back comes from the models' shape, which more samples would not change.
        noisy = turned and np.abs(program.step(state.centre, to)).max() < tuning.NOISY_STEP
        if turned and (last := np.abs(state.heading).max()) > 2 * tuning.INSET:
            state.radius = np.minimum(state.radius, last)  # the optimum lies within the last step
            to = program.solve(quadratic(models), state.centre, self._box(state))[0]
        for name, study in state.studies.items():
            if study.count and not study.reference.schedule:
                state.sizes[name] = min(study.count * (2 if noisy else 1), study.most)
        origin = state.centre
        self._move(state, to, models)
        state.origin, state.foretold = origin, quadratic(models)(state.centre)

    def _retreated(self, state: DesignState, models: Models, evaluations: int) -> bool:
        """Go most of the way back, in a smaller box, if the last models were far off here."""
        origin, state.origin = state.origin, None
        if not origin or not any(
            model.log and abs(model.value - state.foretold[name]) > tuning.MISLED + 3 * model.error
            for name, model in models.items()
        ):
            return False
        self._record(state, "refine", models, evaluations)
        to = self.program.between(origin, state.centre, tuning.RETREAT)
        length = np.abs(self.program.step(origin, to)).max()
        state.radius, state.moves = np.minimum(state.radius, length), state.moves + 1
        self._centre(state, to, {})
        return True


@dataclass
class _Samples:
    """A fixed sample of each measure. One that is only reweighted stays on the workers."""

    design: SamplePathDesign
    studies: dict[str, Study]
    engine: Engine
    drawn: set[str] = field(default_factory=set)

    def estimate(self, name: str, points: list[Point]) -> list[float]:
        study = self.studies[name]
        found = study.expansion(self.design.problem)
        values = self._moments(study, points).estimates(found.log)[0][1:]
        values = np.where(np.isfinite(values), values, found.value - 100 if found.log else 0.0)
        sign = -1 if study.reference.complement else 1
        return [finite(sign * odds_of(value)) if found.log else value for value in values]

    def rescored(self, name: str) -> bool:
        return bool((plan := self.studies[name].plan) and plan.rescoring)

    def trusts(self, name: str, at: Point) -> bool:
        plan, moments = self.studies[name].plan, self._moments(self.studies[name], [at])
        return bool(plan and plan.trusted(moments, 1, tuning.SEARCH_TRUST))

    def _moments(self, study: Study, points: list[Point]) -> Moments:
        plan, reference = study.plan, study.reference
        assert plan is not None
        count = (not reference.schedule and self.design.settings.samples) or reference.first
        fresh = plan.rescoring or study.name not in self.drawn
        cost = count * (reference.cost + plan.rescoring * len(points))
        if fresh and not self.engine.budget.affords(cost, tuning.SIDE_SHARE):
            raise _Spent
        # The same keys draw the same sample. New scores are counted, and new weights are not.
        task = partial(_rescored, plan, points) if plan.rescoring else partial(_draw, plan)
        blocks = spread(task, count, reference.block_size, study.key[-1])
        if not plan.rescoring:
            summary = partial(_reweighted, plan, points)
            blocks = (replace(block, summarise=summary, repeat=not fresh) for block in blocks)
        moments: Moments = total(self.engine.map(blocks))
        self.drawn.add(study.name)
        return moments


def _draw(plan: Plan, count: int, problem: Measures, context: Context) -> Sample:
    return Work(plan, problem, context).draw(count)


def _reweighted(plan: Plan, points: list[Point], problem: Measures, sample: Sample) -> Moments:
    return Moments.of(Work(plan, problem).terms(sample, points))


def _rescored(plan: Plan, at: list[Point], n: int, problem: Measures, context: Context) -> Moments:
    work = Work(plan, problem, context)
    return Moments.of(work.terms(work.draw(n), at))
