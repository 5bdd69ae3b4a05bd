"""How many samples a design needs, and the independent run that checks it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from distrare import tuning
from distrare.algorithms.counterpart import output_errors, quadratic
from distrare.algorithms.program import Program
from distrare.methods.budget import Goal
from distrare.methods.parametric.outcome import Outcome
from distrare.methods.parametric.pilot import Request
from distrare.methods.parametric.reference import Interest
from distrare.methods.parametric.study import Study
from distrare.methods.protocol import Engine
from distrare.methods.rounds import Source, Standing, next_round
from distrare.model.systems import Measures


@dataclass(frozen=True)
class Precision:
    problem: Measures
    program: Program

    def interest(self, name: str, searching: bool) -> Interest:
        """A probability far inside its limit only has to show the way, at first."""
        low, high = self.program.limits.get(name, (-math.inf, math.inf))
        if not searching or name not in self.program.limits:
            return Interest(near_one=high > 3)
        return Interest(high - tuning.FAR_INSIDE, -low - tuning.FAR_INSIDE, high > 3)

    def is_met(self, state: Outcome, goal: Goal) -> bool:
        return bool(state.answer) and not any(self.growth(state, goal).values())

    def growth(self, state: Outcome, goal: Goal) -> dict[str, int]:
        """How many more units each measure needs, for its own error and for the optimum's."""
        answer = state.answer
        assert answer is not None
        allowed = (tolerance(goal) * self.program.sizes(answer.at)) ** 2
        sharing = max(sum(bool((v > allowed / 20).any()) for v in answer.variances.values()), 1)
        growth = {}
        for name, study in state.studies.items():
            ratio = math.sqrt(sharing * (answer.variances[name] / allowed).max()) * answer.feasible
            standing = self.standing(study, ratio, goal)
            more = next_round(study.count, standing, study.patience(Goal()), goal.wanted)
            growth[name] = more if study.count or study.obstacle else study.reference.first
        return growth

    def standing(self, study: Study, ratio: float, goal: Goal) -> Standing:
        """Of a study whose other errors are `ratio` times what they may be."""
        error = study.expansion(self.problem).relative_error if study.sound else math.inf
        error = 0.0 if study.reference.rough else error  # it only has to show the way
        asked = bool(goal.rel_error or self.problem.event(study.name))
        persist = error <= goal.wanted or (asked and error < tuning.VAGUE_GRADIENT)
        return study.standing(self.problem, error, persist, ratio)

    def check(self, state: Outcome, engine: Engine) -> Iterator[None]:
        """Estimate every measure at the design again, from nothing."""
        at, names = state.design, list(self.problem.measures)
        if any(check.at != at for check in state.checks.values()):
            state.checks = {}
        for i, name in enumerate(names):
            if name not in state.checks:
                state.keys += 1
                interest = self.interest(name, False)
                state.checks[name] = Study(name=name, at=at, key=(state.keys,), interest=interest)
            check, searched = state.checks[name], state.studies[name]
            share = 1 - (1 - tuning.SEARCH_SHARE) * (1 - (i + 1) / len(names))
            own = engine.scope(goal=replace(engine.goal.part(share), rel_error=engine.goal.wanted))
            request = Request({}, outcomes=searched.plan.outcomes if searched.plan else [])
            yield from check.run(self.problem, request, _Check(self, state, engine.goal), own)

    def share_in_fun(self, state: Outcome, check: Study, goal: Goal) -> float:
        """The error that a check leaves in the objective, over what it may be."""
        if not (state.answer and state.answer.feasible and check.count):
            return 0.0
        at, error = check.at, {check.name: check.model(self.problem).error}
        values = quadratic(state.answer.models)(at)
        allowed = tolerance(goal) * abs(self.program.outputs(at, values)[0])
        return allowed and float(output_errors(self.program, at, values, error)[0] / allowed)


@dataclass(frozen=True)
class _Check:
    """The `Functional` of a measure at the design. It has at least as many draws as the search."""

    precision: Precision
    state: Outcome
    goal: Goal
    summing = None

    def standing(self, source: Source[Study]) -> Standing:
        check, searched = source.state, self.state.studies[source.state.name].count
        ratio = self.precision.share_in_fun(self.state, check, self.goal)
        own = self.precision.standing(check, ratio, self.goal)
        return own._replace(
            least=max(own.least, searched * (not check.reference.schedule) - check.count)
        )

    def record(self, source: Source[Study]) -> None:
        """A design's history is of its search."""


def tolerance(goal: Goal) -> float:
    """The relative error to seek in the parameters and the objective."""
    return goal.rel_error / 4 if goal.rel_error else tuning.PARAMETER_ERROR
