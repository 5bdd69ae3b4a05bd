"""The design of a slow system. It is sought on surrogates, and placed and checked by audits.

Each round of calls is made at the latest optimum. Once that has settled, audits give each measure's
value and gradient, which move the optimum a little and give its error. Fresh audits check it.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from distrare import tuning
from distrare.algorithms.counterpart import Models, Optimum, optimum, quadratic, usable
from distrare.algorithms.emulator import Emulator
from distrare.algorithms.gradients.stencil import Expansion, Stencil
from distrare.algorithms.program import Program
from distrare.arrays import Point
from distrare.diagnostics.codes import Diagnostic, diagnostic
from distrare.methods.budget import Goal
from distrare.methods.hosting import hosted
from distrare.methods.parametric.outcome import Outcome, design_result, history_row
from distrare.methods.parametric.precision import tolerance
from distrare.methods.parametric.sample_path import SamplePathDesign
from distrare.methods.parametric.study import Study
from distrare.methods.protocol import Engine
from distrare.methods.settings import SamplePath
from distrare.methods.surrogate.audits import audit_size, tolerated_misclassification
from distrare.methods.surrogate.fit import StandIn
from distrare.methods.surrogate.local import Local, LocalAttempt, LocalsState, LocalState
from distrare.methods.surrogate.reuse import Foreign
from distrare.methods.surrogate.subject import Subject
from distrare.methods.surrogate.training import Stop
from distrare.methods.worker import nested
from distrare.model.context import Context, Usage
from distrare.model.measures import Measure, Probability
from distrare.model.model import Model
from distrare.model.systems import Measures
from distrare.results.design import DesignResult


@dataclass
class SurrogateDesignState(LocalsState):
    """The search has come to the `centre` after so many `moves`. `checks` follow its audits."""

    centre: Point = field(default_factory=dict)
    moves: int = 0
    phase: Literal["searching", "auditing"] = "searching"
    resettled: bool = False  # after audits had led too far away once
    answer: Optimum | None = None
    precise: bool = False
    checks: dict[str, LocalState] = field(default_factory=dict)


class SurrogateDesign(LocalAttempt):
    @property
    def program(self) -> Program:
        program: Program = self.sampling.program
        return program

    @cached_property
    def locals(self) -> dict[str, Local]:
        problem, found = self.sampling.problem, {}
        for name, measure in problem.measures.items():
            ranges = {n: ends for n, ends in self.program.ranges.items() if measure._takes(n)}
            units = {
                n: (ends.high - ends.low) / tuning.BOUNDS_IN_UNITS for n, ends in ranges.items()
            }
            found[name] = Local(problem, Subject(name, problem.start, units), ranges, self.batch)
        return found

    @property
    def least(self) -> int:
        return sum(own.least + own.learner.least for own in self.locals.values())

    def start(self) -> SurrogateDesignState:
        return SurrogateDesignState(centre=self.sampling.problem.start)

    def run(self, state: SurrogateDesignState, engine: Engine) -> Iterator[None]:
        if not state.measures:
            state.measures = self._started(engine)
            yield
        state.precise = state.precise and not self._shortfall(state, engine.goal)
        while not state.misfit and engine.budget.affords(tuning.ROUND):
            own = replace(state, measures=dict(state.measures), checks=dict(state.checks))
            if not (self._audit if own.phase == "auditing" else self._search)(own, engine):
                return
            vars(state).update(vars(own))  # a step that is cut short changes nothing
            yield

    def _started(self, engine: Engine) -> dict[str, LocalState]:
        """Calls that are reused need only be of one of the measures."""
        measures, refusals = {}, list[Foreign]()
        for name, local, scope in self._each(engine):
            try:
                measures[name] = local.start(self.reuse, scope)
            except Foreign as refusal:
                measures[name], refusals = local.start(None, scope), [*refusals, refusal]
        if len(refusals) == len(measures):
            raise refusals[0]
        return measures

    def _each(self, engine: Engine) -> Iterator[tuple[str, Local, Engine]]:
        for k, (name, local) in enumerate(self.locals.items()):
            yield name, local, engine.scope(k)

    def _search(self, state: SurrogateDesignState, engine: Engine) -> bool:
        """A round for each measure that needs one, and then the optimum of the emulators."""
        measures, wanted = state.measures, engine.goal.wanted
        points = sum(2 + 2 * len(local.ranges) for local in self.locals.values())
        room = (engine.budget.remaining - tuning.ROUND * points) / len(measures)
        stop = Stop(-math.inf, math.inf, room, wanted, math.inf)  # each new centre needs its round
        for name, local, scope in self._each(engine):
            reach = measures[name].steps or dict.fromkeys(local.ranges, math.inf)
            measures[name] = local.learn(measures[name], reach, stop, scope) or measures[name]
        fits = {name: own.training.fit for name, own in measures.items()}
        emulators = {
            name: (self.locals[name].subject, found.emulator)
            for name, found in fits.items()
            if found
        }
        if len(emulators) < len(fits):
            state.misfit = "too few calls gave a score"
            return True
        task = partial(_optimum, emulators, self.program, state.centre)
        coarse = any(local.learner.target.model._coarse for local in self.locals.values())
        work = partial(hosted, engine, self.sampling.problem) if coarse else engine.one
        to = self.sampling._inset(work(task, len(measures), state.moves))
        for name, local, scope in self._each(engine):
            measures[name] = local.study(measures[name], to, scope)
        tolerated = tolerated_misclassification(wanted, audit_size(wanted))
        ready = all(
            self._is_idle(name, own)
            or (
                self.locals[name].learner.is_ready(own.training, tolerated, wanted)
                and _within(own, state.centre)
            )
            for name, own in measures.items()
        )
        state.centre, state.moves, state.answer, state.checks = to, state.moves + 1, None, {}
        if ready or room < tuning.ROUND / 2 or state.moves >= tuning.MOST_DESIGN_ROUNDS:
            state.phase = "auditing"
        self._record(
            state, "search", {name: self._emulated(own) for name, own in measures.items()}, engine
        )
        return True

    def _audit(self, state: SurrogateDesignState, engine: Engine) -> bool:
        """One audit: for a model at the centre, for a smaller error, or to check the answer."""
        measures, wanted = state.measures, engine.goal.wanted
        due = {name: self._points(name, own)[len(own.audits) :] for name, own in measures.items()}
        left = sum(map(len, due.values())) + len(measures) - len(state.checks)
        for name, local, scope in self._each(engine):
            if why := local.misfit(measures[name], self._is_idle(name, measures[name])):
                state.misfit = f"for {name}, {why}"
                return True
            if due[name]:
                error = tuning.PART_ERROR if self._is_idle(name, measures[name]) else wanted
                own = (
                    measures[name] if measures[name].audits else local.trace(measures[name], scope)
                )
                measures[name] = local.audit(
                    own, due[name][0], local.first_audit(error, left, scope), scope
                )
                return True
        if not state.answer:
            self._solve(state, engine)
            return True
        return self._refine(state, engine) or self._check(state, wanted, left, engine)

    def _solve(self, state: SurrogateDesignState, engine: Engine) -> None:
        program, measures = self.program, state.measures
        models = {
            name: usable(self.locals[name].expansion(own).odds(False))
            for name, own in measures.items()
        }
        active = [own for name, own in measures.items() if not self._is_idle(name, own)]
        reach = [
            tuning.AUDITED_REACH
            * min((own.steps[name] for own in active if name in own.steps), default=math.inf)
            for name in program.ranges
        ]
        centre = program.vector(state.centre)
        box = np.clip([centre - reach, centre + reach], *program.ends)
        to, feasible = program.solve(quadratic(models), state.centre, box)
        self._record(state, "refine", models, engine)
        if (np.abs(program.vector(to) - centre) < 0.99 * np.array(reach)).all():
            state.answer, state.checks = optimum(program, models, to, feasible, box), {}
        elif not state.resettled:
            state.phase, state.resettled = "searching", True
        else:
            state.misfit = "the search on surrogates did not settle"

    def _shortfall(self, state: SurrogateDesignState, goal: Goal) -> str | None:
        """The measure that keeps the optimum furthest from the precision that is wanted."""
        if not (answer := state.answer) or not answer.feasible:
            return None
        allowed = tolerance(goal) * self.program.sizes(answer.at)
        shares = {
            name: (variances / allowed**2).max() for name, variances in answer.variances.items()
        }
        return max(shares, key=shares.__getitem__) if (answer.errors > allowed).any() else None

    def _refine(self, state: SurrogateDesignState, engine: Engine) -> bool:
        worst = self._shortfall(state, engine.goal)
        state.precise = worst is None
        search = engine.scope(goal=engine.goal.part(tuning.SEARCH_SHARE)).budget
        for name, local, scope in self._each(engine):
            own = state.measures[name]
            calls = sum(audit.count for audit in own.audits)
            patient = engine.goal.limited or calls < tuning.AUDIT_PATIENCE / 2
            more = min(calls, search.remaining)
            if name == worst and patient and more >= tuning.ROUND * len(own.audits):
                for k, audit in enumerate(own.audits):
                    own = local.extend(own, k, int(audit.count * more / calls), scope)
                state.measures[name], state.answer = own, None
                return True
        return False

    def _check(self, state: SurrogateDesignState, wanted: float, left: int, engine: Engine) -> bool:
        assert state.answer is not None
        for name, local, scope in self._each(engine):
            own, check = state.measures[name], state.checks.get(name)
            if not check:
                check = LocalState(own.training, state.answer.at)
                check = local.audit(check, check.at, local.first_audit(wanted, left, scope), scope)
            elif (
                local.expansion(check).error > wanted
                and check.audits[0].count < tuning.AUDIT_PATIENCE
                and not self._is_idle(name, check)
            ):
                check = local.extend(
                    replace(check, training=own.training), 0, check.audits[0].count, scope
                )
            else:
                continue
            state.measures[name], state.checks[name] = replace(own, training=check.training), check
            return True
        return False

    def _is_idle(self, name: str, own: LocalState) -> bool:
        """Whether a measure is so far inside its limit that it has no say in the optimum."""
        program, fit = self.program, own.training.fit
        used = any(
            function.takes(name) for function in (program.objective, *program.formulas.values())
        )
        low, high = program.limits.get(name, (-math.inf, math.inf))
        if used or low > -math.inf or not (fit and fit.proposal):
            return False
        audited = (audit.curve().at(audit.fit.level)[0] for audit in own.audits)
        sizes = (fit.log_probability, fit.log_lacking, *audited)
        return all(size < high - tuning.IDLE for size in sizes)

    def _points(self, name: str, own: LocalState) -> list[Point]:
        return [own.at] if self._is_idle(name, own) else self.locals[name].points(own)

    def _emulated(self, own: LocalState) -> Expansion:
        size = own.training.fit.log_probability if own.training.fit else -math.inf
        return usable(Expansion.flat(own.at, True, min(size, 0.0)).odds(False))

    def _record(
        self, state: SurrogateDesignState, stage: str, models: Models, engine: Engine
    ) -> None:
        calls = sum(own.training.count for own in state.measures.values())
        row = history_row(self.program, state.centre, models, stage, engine.evaluations, calls)
        state.history = [*state.history, row]

    def result(self, state: SurrogateDesignState, goal: Goal, usage: Usage) -> DesignResult:
        def studies(states: dict[str, LocalState]) -> dict[str, Study]:
            return {
                name: _Audited.of(name, self.locals[name], own, self._is_idle(name, own))
                for name, own in states.items()
                if own.audits
            }

        outcome = Outcome(
            state.centre, studies(state.measures), state.answer, studies(state.checks)
        )
        outcome.precise, outcome.history = state.precise, state.history
        notes = [diagnostic("no-surrogate", cause=state.misfit)] if state.misfit else []
        wanted, problem = goal.wanted, self.sampling.problem
        idle = [name for name, own in state.checks.items() if self._is_idle(name, own)]
        result = design_result("surrogate", problem, self.program, outcome, wanted, notes, idle)
        estimators = dict.fromkeys(problem.measures, "surrogate")
        return replace(result, details=result.details | {"estimators": estimators})


@dataclass(kw_only=True)
class _Audited(Study):
    """A measure's audits, in the form in which a design's result takes its evidence."""

    found: Expansion
    notes: list[Diagnostic]
    steps: Point
    calls: int

    @classmethod
    def of(cls, name: str, local: Local, own: LocalState, idle: bool) -> "_Audited":
        excused = ("poor-surrogate", "unexplained-calls") * idle
        notes = [note for note in local.doubts(own) if note.code not in excused]
        evidence: dict[str, Any] = {"found": local.expansion(own), "notes": notes}
        evidence |= {"steps": own.steps, "calls": own.audits[0].count}
        return cls(name=name, at=own.at, key=(), ranges=local.ranges, **evidence)

    @property
    def count(self) -> int:
        return self.calls

    @property
    def sound(self) -> bool:
        return True

    @property
    def stencil(self) -> Stencil:
        return Stencil.around(self.at, self.steps, self.ranges)

    def expansion(self, problem: Measures) -> Expansion:
        return self.found

    def doubts(self, problem: Measures) -> list[Diagnostic]:
        return self.notes

    blind_spots = doubts


def _within(own: LocalState, at: Point) -> bool:
    """Whether the latest calls, which were made around a point, were near this one."""
    return all(abs(at[name] - own.at[name]) <= step for name, step in own.steps.items())


def _optimum(
    emulators: dict[str, tuple[Subject, Emulator]],
    program: Program,
    start: Point,
    problem: Measures,
    context: Context,
) -> Point:
    """By the stochastic counterpart method, with each emulator in place of its system."""

    def measure(name: str, subject: Subject, emulator: Emulator) -> Measure:
        def system(**at: float) -> Model:
            return StandIn(subject, emulator, subject.offsets(at), problem, context).model()

        return Probability(system, above=problem.level(name, subject.base))

    measures = {name: measure(name, *own) for name, own in emulators.items()}
    stand_in = Measures(measures, start, start)
    search = SamplePathDesign(stand_in, program, SamplePath())
    state = search.start()
    goal = Goal(tuning.NESTED_ERROR, tuning.NESTED_EFFORT * len(emulators))
    deque(search.settle(state, nested(stand_in, context, goal), goal), maxlen=0)
    return state.design
