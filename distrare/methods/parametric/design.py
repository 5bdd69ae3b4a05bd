"""What the design methods share: a centre with its studies, and how it moves."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from distrare import tuning
from distrare.algorithms.counterpart import Models, Optimum, linear, usable, with_secant
from distrare.algorithms.gradients.stencil import Expansion, Range, index_of, nudged
from distrare.algorithms.program import LEAST_LOG
from distrare.arrays import Floats, Point
from distrare.errors import InputError
from distrare.methods.budget import Goal
from distrare.methods.parametric.outcome import Outcome, design_result, history_row, surprises
from distrare.methods.parametric.pilot import Request
from distrare.methods.parametric.precision import Precision
from distrare.methods.parametric.steps import widest
from distrare.methods.parametric.study import Study, fineness
from distrare.methods.protocol import Engine, Progress
from distrare.methods.settings import DesignSettings
from distrare.model.context import Usage
from distrare.results.design import DesignResult

Settings = TypeVar("Settings", bound=DesignSettings)


@dataclass
class DesignState(Outcome):
    """`radius` is the half-width of the box around the centre, in the parameters' scales.

    `heading` is the last move, `informed` the last centre at which no probability was stuck at 1,
    and `sizes` the units to start a study with. `zoomed` has the ranges whose scale has been made
    finer, and `zooms` how often. Models at the `origin` have `foretold` the measures at the centre.
    """

    radius: Floats = field(default_factory=lambda: np.empty(0))
    heading: Floats = field(default_factory=lambda: np.empty(0))
    moves: int = 0
    restarts: int = 0
    informed: Point | None = None
    searching: bool = True
    drawing: bool = False
    sizes: dict[str, int] = field(default_factory=dict)
    epoch: Any = None
    origin: Point | None = None
    foretold: Point = field(default_factory=dict)
    before: Models = field(default_factory=dict)  # at the last centre
    zoomed: dict[str, Range] = field(default_factory=dict)
    zooms: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Design(Precision, ABC, Generic[Settings]):
    """Moves a centre toward the optimum, and checks the limits there with a fresh run."""

    settings: Settings

    name: ClassVar[str]
    version = 1

    @abstractmethod
    def _advance(self, state: DesignState, engine: Engine) -> Iterator[None]:
        """Draw, and then move the centre or improve the answer. Every study has its plan."""

    def identity(self) -> dict[str, Any]:
        program, start, outputs = self.program, self.problem.start, []
        names = sorted(self.problem.measures)
        for value, at in ((0.5, start), (2.0, nudged(start, program.ranges, 1.0))):
            sizes = {n: value * math.sqrt(k) for k, n in enumerate(names, 1)}
            with contextlib.suppress(InputError):  # the user's formulas need not exist there
                values = {n: -size if n in program.logs else size for n, size in sizes.items()}
                outputs += [f"{output:.9g}" for output in program.outputs(at, values)]
        limits = {
            name: " to ".join(f"{program.plain(name, end):.12g}" for end in ends)
            for name, ends in program.limits.items()
        }
        return self.settings._identity() | {
            "verb": "design",
            "start": start,
            "bounds": {name: [r.low, r.high] for name, r in program.ranges.items()},
            "limits": limits,
            "objective": outputs,
        }

    def start(self) -> DesignState:
        size = len(self.program.ranges)
        state = DesignState(
            self.problem.start, radius=np.full(size, tuning.FIRST_RADIUS), heading=np.zeros(size)
        )
        self._centre(state, self.problem.start, {})
        return state

    def run(self, state: DesignState, engine: Engine) -> Iterator[None]:
        goal = engine.goal
        search = engine.scope(0, goal=goal.part(tuning.SEARCH_SHARE))
        while True:
            yield from self.settle(state, search, goal)
            state.precise = self._scaled(state).is_met(state, goal)
            yield from self._scaled(state).check(state, engine.scope(1))
            if not (state.precise and search.budget.affords(1) and surprises(self.problem, state)):
                return
            # The models did not hold as far as the design, so the scales were too coarse.
            if not self._scaled(state)._zoom_toward(state, state.design):
                return
            yield

    def settle(self, state: DesignState, search: Engine, goal: Goal) -> Iterator[None]:
        request = Request({}, self.settings.gradient, True, fineness(goal))
        while state.drawing or not self._scaled(state).is_met(state, goal):
            if state.moves >= tuning.MOST_MOVES:
                state.lost = True
                break
            before, scaled = (search.evaluations, state.keys, state.answer), self._scaled(state)
            for study in state.studies.values():
                if not study.plan:
                    study.interest = self.interest(study.name, state.searching)
                yield from study.prepare(self.problem, request, search)
            if not all(study.plan for study in state.studies.values()):
                break
            if not scaled._zoom_to_system(state, request.fineness):
                yield from scaled._advance(state, search)
            if state.answer:
                self._scaled(state)._zoom_to_system(state, request.fineness)
            if state.answer and sum(study.narrow(search) for study in state.studies.values()):
                self._scaled(state)._centre(state, state.design, state.studies)
            yield
            if before[:2] == (search.evaluations, state.keys) and before[2] is state.answer:
                break

    def progress(self, state: DesignState, goal: Goal) -> Progress:
        stage = "checking" if state.checks else "refining" if state.answer else "searching"
        where = ", ".join(f"{name}={state.design[name]:.4g}" for name in [*self.program.ranges][:3])
        return Progress(f"{self.name}, {stage} at {where}")

    def result(self, state: DesignState, goal: Goal, usage: Usage) -> DesignResult:
        wanted = goal.wanted
        return design_result(self.name, self.problem, self._scaled(state).program, state, wanted)

    def _scaled(self, state: DesignState) -> Self:
        """This method, with the scales that the search has come to."""
        ranges = self.program.ranges | state.zoomed
        return replace(self, program=replace(self.program, ranges=ranges))

    def _zoom_to_system(self, state: DesignState, fineness: float) -> bool:
        """Take finer scales where a parameter matters over far less than its scale, as steps show.

        Near 0 a scale is only a guess from the bounds. Elsewhere it serves until the search slows.
        """
        finer = {}
        for name, limits in self.program.ranges.items():
            lengths = [
                study.plan.steps[name] / widest(study.plan.estimator) / fineness
                for study in state.studies.values()
                if study.plan and study.plan.steps and name in study.plan.steps
            ]
            value, length = state.centre[name], min(lengths, default=math.inf)
            guessed = not limits.anchor and abs(value) < limits.scale(value)
            if guessed and max(length * tuning.TOO_COARSE, 3 * abs(value)) < limits.scale(value):
                finer[name] = replace(limits, floor=length)
            elif not state.searching and length < tuning.INSET * limits.scale(value):
                finer[name] = replace(limits, anchor=value, floor=tuning.TOO_COARSE * length)
        return self._zoom(state, finer, state.centre)

    def _zoom_toward(self, state: DesignState, to: Point) -> bool:
        """Take finer scales for the parameters in which a point differs from the centre."""
        finer = {
            name: replace(limits, anchor=to[name], floor=limits.scale(to[name]) / tuning.ZOOM)
            for name, limits in self.program.ranges.items()
            if to[name] != state.centre[name]
        }
        return self._zoom(state, finer, to)

    def _zoom(self, state: DesignState, finer: dict[str, Range], at: Point) -> bool:
        finer = {n: r for n, r in finer.items() if state.zooms.get(n, 0) < tuning.MOST_ZOOMS}
        if finer:
            state.zoomed = state.zoomed | finer
            state.zooms = state.zooms | {name: state.zooms.get(name, 0) + 1 for name in finer}
            state.radius = np.maximum(state.radius, tuning.FIRST_RADIUS)
            state.heading = 0 * state.heading
            state.searching, state.drawing, state.sizes, state.epoch = True, False, {}, None
            self._scaled(state)._centre(state, at, {})
        return bool(finer)

    def _models(self, state: DesignState) -> Models:
        models = {name: usable(s.model(self.problem)) for name, s in state.studies.items()}
        for name, before in state.before.items():
            if (names := before.names) == models[name].names:
                scales = np.array([self.program.ranges[n].scale(state.centre[n]) for n in names])
                models[name] = with_secant(models[name], before, scales)
        return models

    def _box(self, state: DesignState) -> Floats:
        centre = self.program.vector(state.centre)
        reach = state.radius * self.program.scales(state.centre)
        return np.asarray(np.clip([centre - reach, centre + reach], *self.program.ends))

    def _inset(self, at: Point) -> Point:
        program = self.program
        inset = tuning.INSET * program.scales(at) * np.array([[1], [-1]])
        return program.point(at, np.clip(program.vector(at), *program.ends + inset))

    def _centre(self, state: DesignState, at: Point, nearby: dict[str, Study]) -> None:
        program = self.program
        state.centre = at = self._inset(at)
        state.keys, state.answer, state.checks, state.studies = state.keys + 1, None, {}, {}
        for i, (name, measure) in enumerate(self.problem.measures.items()):
            ranges = {n: r for n, r in program.ranges.items() if measure._takes(n)}
            fresh = Study(name=name, at=at, key=(state.keys, i), ranges=ranges)
            state.studies[name] = nearby[name].moved(at, fresh.key) if name in nearby else fresh

    def _move(self, state: DesignState, to: Point, models: Models) -> None:
        """Move the centre. The box shrinks where the way turns back, and grows where it held."""
        step = self.program.step(state.centre, to := self._buildable(state.centre, to))
        held = np.abs(step) > 0.9 * state.radius
        turned = held & (step * state.heading < 0)
        gains = np.select([turned, held], tuning.RADIUS_GAINS, 1.0)
        state.radius = np.minimum(state.radius * gains, tuning.MOST_RADIUS)
        state.heading, state.moves = step, state.moves + 1
        old = state.studies
        nearby = {
            name: study
            for name, study in old.items()
            if _serves(study, models[name], to) and np.abs(step).max() < tuning.REUSE_STEP
        }
        self._centre(state, to, nearby)
        state.before = state.before | {name: models[name] for name, s in old.items() if s.sound}

    def _buildable(self, origin: Point, to: Point) -> Point:
        """The point, or one on the way to it where no queue is unstable and no law invalid."""
        for share in 0.5 ** np.arange(10):
            with contextlib.suppress(InputError):
                for name in self.problem.measures:
                    self.problem.model(name, self.program.between(origin, to, share))
                return self.program.between(origin, to, 1 if share == 1 else share / 2)
        return origin

    def _travelled(self, state: DesignState, models: Models, evaluations: int) -> bool:
        """Move on the linear models alone, if the limits are too far for the sample to reach."""
        program, centre = self.program, state.centre
        outputs = program.outputs(centre, {name: model.value for name, model in models.items()})
        blind = any(
            excess > 0 and name in models and not np.abs(models[name].gradient).sum() > 1e-9
            for name, excess in zip(program.limits, program.excess(outputs), strict=True)
            if name in program.logs
        )
        if blind and state.informed:
            to, state.radius = program.between(centre, state.informed, 0.5), state.radius / 2
        elif blind and state.restarts < len(tuning.OTHER_STARTS):
            share, state.restarts = tuning.OTHER_STARTS[state.restarts], state.restarts + 1
            to = program.point(centre, np.array([1 - share, share]) @ program.ends)
        else:
            state.informed = None if blind else centre
            to = program.solve(linear(models), centre, self._box(state))[0]
            if all(_index_change(model, to) < tuning.FAR_INDEX for model in models.values()):
                return False
        self._record(state, "travel", models, evaluations)
        wanted, granted = program.step(centre, to), program.step(centre, self._inset(to))
        blocked = not blind and (np.abs(granted) <= np.abs(wanted) / 10).all()
        if not (blocked and self._zoom_toward(state, to)):  # the inset is in the way
            self._move(state, to, models)
        return True

    def _record(self, state: DesignState, stage: str, models: Models, evaluations: int) -> None:
        samples = sum(study.count for study in state.studies.values())
        row = history_row(self.program, state.design, models, stage, evaluations, samples)
        state.history.append(row)

    def _is_near(self, state: DesignState, found: Optimum) -> bool:
        """Whether the optimum is close enough to the centre for quadratic models to place it."""
        step = np.abs(self.program.step(state.centre, found.at))
        error = found.errors / self.program.scales(state.centre)
        bend = np.minimum(2 * state.radius, 1.0)  # a box has shrunk where the measures bend sharply
        allowed = np.maximum(np.maximum(0.2 * np.sqrt(error * bend), 3 * error), 2 * tuning.INSET)
        # Where the error comes from the way to the optimum, a move cuts it more than samples do.
        carried = any(
            model.log
            and (model.hessian_error @ np.abs(model.step(found.at)) > 2 * model.errors[1:]).any()
            for model in found.models.values()
        )
        if carried and error.max() > 2 * tuning.PARAMETER_ERROR:
            return False
        return bool((step <= np.minimum(allowed, tuning.FAR_STEP)).all()) and all(
            not model.log or abs(model.quadratic(found.at) - model.value) < 0.5 + 3 * model.error
            for model in found.models.values()
        )


def _serves(study: Study, model: Expansion, at: Point) -> bool:
    """Whether a study's reference is still good at a point nearby."""
    near = not model.log or abs(model.linear(at) - model.value) < tuning.REUSE_CHANGE
    stale = study.effective < tuning.STALE * study.first_share * study.count
    return near and not (stale or study.obstacle or study.reference.rough)


def _index_change(model: Expansion, at: Point) -> float:
    if not model.log or not abs(model.value) < -LEAST_LOG:
        return 0.0
    return abs(index_of(model.linear(at)) - index_of(model.value))
