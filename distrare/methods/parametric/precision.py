"""How many samples a design needs, and the independent run that checks it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from distrare.algorithms.counterpart import output_errors, quadratic
from distrare.algorithms.program import Program
from distrare.methods.parametric.outcome import Outcome, relative_error
from distrare.methods.parametric.pilot import Request
from distrare.methods.parametric.problem import Measures
from distrare.methods.parametric.reference import Interest
from distrare.methods.parametric.study import Study
from distrare.methods.protocol import Engine, Goal
from distrare.stats.tally import next_round

SEARCH_SHARE = 0.75  # of a budget; the rest is for the check
MEASURE_ERROR, _PARAMETER_ERROR = 0.05, 0.0025  # where no rel_error is given
_FAR_INSIDE = 15.0  # log odds


@dataclass(frozen=True)
class Precision:
    problem: Measures
    program: Program

    def interest(self, name: str, searching: bool) -> Interest:
        """A probability far inside its limit only has to show the way, at first."""
        limit = self.program.limits.get(name)
        if not limit:
            return Interest()
        near_one = limit.high > 3
        if not searching:
            return Interest(near_one=near_one)
        return Interest(limit.high - _FAR_INSIDE, -limit.low - _FAR_INSIDE, near_one)

    def is_met(self, state: Outcome, goal: Goal) -> bool:
        return bool(state.answer) and not any(self.growth(state, goal).values())

    def growth(self, state: Outcome, goal: Goal) -> dict[str, int]:
        """How many more units each measure needs, for its own error and for the optimum's."""
        answer = state.answer
        assert answer is not None
        sizes = [limits.size(answer.at[name]) for name, limits in self.program.ranges.items()]
        allowed = (_tolerance(goal) * np.array(sizes)) ** 2
        sharing = max(sum(bool((v > allowed / 20).any()) for v in answer.variances.values()), 1)
        growth = {}
        for name, study in state.studies.items():
            ratio = math.sqrt(sharing * (answer.variances[name] / allowed).max()) * answer.feasible
            growth[name] = self._more(study, ratio, goal)
        return growth

    def _more(self, study: Study, ratio: float, goal: Goal) -> int:
        """More units for a study whose other errors are `ratio` times what they may be."""
        assert study.plan is not None
        if study.obstacle:
            return 0
        if not study.count:
            return study.plan.reference.first
        if study.flaws(self.problem):
            return 0
        error, wanted = (
            relative_error(study.expansion(self.problem)),
            goal.rel_error or MEASURE_ERROR,
        )
        own = next_round(study.count, error, Goal(wanted)) if study.sound else 3 * study.count
        if study.plan.reference.rough:
            own = 0
        asked = goal.rel_error or self.problem.event(study.name)
        room = max(study.affordable - study.count, 0)
        other = min(next_round(study.count, ratio, Goal(1.0)), room)
        return max(other, own if asked and study.sound and error < 0.25 else min(own, room))

    def check(self, state: Outcome, engine: Engine) -> Iterator[None]:
        """Estimate every measure at the design again, from nothing."""
        at, names = state.design, list(self.problem.measures)
        if any(check.at != at for check in state.checks.values()):
            state.checks = {}
        for i, name in enumerate(names):
            if name not in state.checks:
                state.keys += 1
                state.checks[name] = Study(
                    name, at, (state.keys,), interest=self.interest(name, False)
                )
            check, limit = state.checks[name], engine.goal.max_evaluations
            share = limit and int(limit * (1 - (1 - SEARCH_SHARE) * (1 - (i + 1) / len(names))))
            own = engine.scope(goal=replace(engine.goal, max_evaluations=share))
            searched = state.studies[name]
            request = Request({}, outcomes=searched.plan.outcomes if searched.plan else [])
            yield from check.prepare(self.problem, request, own)
            while check.plan and not check.obstacle:
                if check.planned <= check.count:
                    ratio = self._share_in_fun(state, check, engine.goal)
                    check.planned = check.count + self._more(check, ratio, engine.goal)
                    if searched.plan and not check.plan.reference.schedule:
                        check.planned = max(check.planned, searched.count)
                before = check.count
                yield from check.extend(own)
                if check.count == before:
                    break

    def _share_in_fun(self, state: Outcome, check: Study, goal: Goal) -> float:
        """The error that a check leaves in the objective, over what it may be."""
        if not (state.answer and state.answer.feasible and check.count):
            return 0.0
        at, error = check.at, {check.name: check.model(self.problem).error}
        values = quadratic(state.answer.models)(at)
        allowed = _tolerance(goal) * abs(self.program.outputs(at, values)[0])
        return (
            float(output_errors(self.program, at, values, error)[0] / allowed) if allowed else 0.0
        )


def _tolerance(goal: Goal) -> float:
    """The relative error to seek in the parameters and the objective."""
    return goal.rel_error / 4 if goal.rel_error else _PARAMETER_ERROR
