"""The stochastic counterpart method (Rubinstein 1997, algorithm 3.2).

A sample is drawn once and stays on the workers, where it gives each measure as a smooth function
of the parameters for SLSQP to search. A solution outside the sample's trust region is only a
direction: the reference moves to the region's edge and is drawn again. Once the solution is inside,
a larger sample is drawn there. It moves the optimum so little that a Newton step solves its
counterpart, so that sample is summed as it is drawn, and may be of any size.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from distrare.algorithms.counterpart import Models, optimum, quadratic
from distrare.algorithms.program import StandIn, finite
from distrare.methods.parametric.design import Design, DesignState
from distrare.methods.parametric.plan import Plan, Sample
from distrare.methods.parametric.problem import Measures, Point
from distrare.methods.parametric.settings import SamplePath
from distrare.methods.parametric.study import Study
from distrare.methods.parametric.surface import trusted
from distrare.methods.protocol import Block, Engine, pieces
from distrare.model.context import Context
from distrare.stats.moments import Moments

_TRUSTED_SHARE = 0.1  # of the effective sample at the reference
_ITERATIONS = 15


class _Spent(Exception):
    """The budget does not cover the optimiser's next question."""


@dataclass(frozen=True)
class SamplePathDesign(Design[SamplePath]):
    name = "sample-path"

    def _advance(self, state: DesignState, engine: Engine) -> Iterator[None]:
        studies = [study for study in state.studies.values() if not study.obstacle]
        if not state.drawing:
            growth = self.precision.growth(state, engine.goal) if state.answer else {}
            for study in studies:
                assert study.plan is not None
                first = state.sizes.get(study.name, study.plan.reference.first)
                more = growth.get(study.name, 0) if study.count else first
                # Keep enough of a budget for the other measures, and for the rounds to come.
                share = engine.remaining / study.unit_cost / (len(studies) + (not state.answer))
                study.planned = study.count + int(min(more, share))
            state.drawing = not state.answer or any(study.due(engine) for study in studies)
            if not state.drawing:
                return
        for study in studies:
            yield from study.extend(engine)
        if any(study.count < 2 for study in studies):
            return
        state.drawing = False
        models = self._models(state)
        if not state.searching:
            self._refine(state, models, engine)
        elif not self._travelled(state, models, engine.evaluations):
            self._search(state, models, engine)

    def _search(self, state: DesignState, models: Models, engine: Engine) -> None:
        counterpart = _Counterpart(self, state, models, engine.scope(state.keys, 99))
        box, centre = self._box(state), self.program.vector(state.centre)
        try:
            to = self.program.solve(
                counterpart.values,
                state.centre,
                box,
                local=counterpart.local,
                tolerance=1e-6,
                iterations=_ITERATIONS,
            ).at
            edge = counterpart.edge(state.centre, to)
        except _Spent:
            edge = to = self.program.solve(quadratic(models), state.centre, box).at
        finally:
            engine.release()
        step = np.abs(self.program.vector(to) - centre) / self.program.scales(state.centre)
        searching = edge != to or bool(
            (step > 0.99 * state.radius).any() and state.radius.min() > 0.05
        )
        self._record(state, "search", models, engine.evaluations)
        self._move(state, edge, models)
        state.searching = searching

    def _refine(self, state: DesignState, models: Models, engine: Engine) -> None:
        program, box = self.program, self._box(state)
        solution = program.solve(quadratic(models), state.centre, box)
        step = np.abs(program.vector(solution.at) - program.vector(state.centre))
        inside = (step < 0.99 * state.radius * program.scales(state.centre)).all()
        if inside:
            found = optimum(program, models, solution.at, solution.feasible, self._box(state))
            if self._is_near(state, found):
                # No sample is drawn within the inset, so nothing says where in it an optimum is.
                unseen = program.vector(found.at) - program.vector(self._inset(found.at))
                state.answer = replace(found, errors=np.hypot(found.errors, unseen / 2))
                self._record(state, "refine", models, engine.evaluations)
                return
        state.answer = None
        self._record(state, "refine", models, engine.evaluations)
        turned = (program.vector(solution.at) - program.vector(state.centre)) @ state.heading < 0
        for name, study in state.studies.items():
            if study.count and not (study.plan and study.plan.reference.schedule):
                state.sizes[name] = min(study.count * (2 if turned else 1), study.affordable)
        self._move(state, solution.at, models)


@dataclass
class _Counterpart:
    """The measures as functions on fixed samples. One that jumps keeps its quadratic model."""

    design: SamplePathDesign
    state: DesignState
    models: Models
    engine: Engine
    drawn: set[str] = field(default_factory=set)

    @property
    def smooth(self) -> list[Study]:
        return [
            study
            for name, study in self.state.studies.items()
            if self.models[name].names and study.plan and study.plan.estimator != "differences"
        ]

    def values(self, at: Point) -> Point:
        values = quadratic(self.models)(at)
        return values | {study.name: self._estimates(study, [at])[0] for study in self.smooth}

    def local(self, at: Point) -> StandIn:
        models = dict(self.models)
        for study in self.smooth:
            offsets = {
                n: study.ranges[n].offsets(at[n], a / 100)[0] for n, a in _steps(study).items()
            }
            points = [at | {name: at[name] + offset} for name, offset in offsets.items()]
            here, *beside = self._estimates(study, [at, *points])
            gradient = (np.array(beside) - here) / list(offsets.values())
            model = models[study.name]
            models[study.name] = replace(
                model, at=at, value=here, gradient=gradient, hessian=0 * model.hessian
            )
        return quadratic(models)

    def edge(self, centre: Point, to: Point) -> Point:
        """The point itself if it is trusted, or else about the furthest trusted one on the way."""
        program = self.design.program
        near, far = program.vector(centre), program.vector(to)
        for share in 0.6 ** np.arange(8):
            at = to if share == 1 else program.point(to, near + share * (far - near))
            if all(
                study.plan and trusted(study.plan, self._moments(study, [at]), 1, _TRUSTED_SHARE)
                for study in self.smooth
            ):
                break
        return at

    def _estimates(self, study: Study, points: list[Point]) -> list[float]:
        log = self.models[study.name].log
        values = self._moments(study, points).estimates(log)[0][1:]
        if not log:
            return [value if math.isfinite(value) else 0.0 for value in values]
        least = study.expansion(self.design.problem).value - 100
        return [finite(study.odds(value if math.isfinite(value) else least)) for value in values]

    def _moments(self, study: Study, points: list[Point]) -> Moments:
        plan, engine = study.plan, self.engine
        assert plan is not None
        reference = plan.reference
        count = (not reference.schedule and self.design.settings.samples) or reference.first
        fresh = plan.rescoring or study.name not in self.drawn
        if fresh and count * (reference.cost + plan.rescoring * len(points)) > engine.remaining / 2:
            raise _Spent
        blocks = []
        for i, size in enumerate(pieces(count, reference.block_size)):
            key = (study.key[-1], i)
            if plan.rescoring:  # the same key draws the same sample, and the new scores are counted
                blocks.append(Block(key, partial(_rescored, plan, size, points)))
            else:
                summary = partial(_reweighted, plan, points)
                blocks.append(Block(key, partial(plan.draw, size), summary, repeat=not fresh))
        parts: list[Moments] = list(engine.map(blocks))
        self.drawn.add(study.name)
        return sum(parts[1:], parts[0])


def _steps(study: Study) -> Point:
    return {name: abs(offsets[0]) for name, offsets in study.stencil.offsets.items()}


def _reweighted(plan: Plan, points: list[Point], problem: Measures, sample: Sample) -> Moments:
    return Moments.of(plan.terms(sample, points, problem, Context(np.random.default_rng(0))))


def _rescored(
    plan: Plan, count: int, points: list[Point], problem: Measures, context: Context
) -> Moments:
    return Moments.of(plan.terms(plan.draw(count, problem, context), points, problem, context))
