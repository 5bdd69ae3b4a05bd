"""Systems of parts that are sound or faulty: fault trees, networks, grids and decoders.

Every single fault is tried, and failed states are repaired down to minimal cut sets. Splitting on
the fault rates then measures the rest of the event, which holds none of those. Where a proposal
covers that rest, it gets the budget. Otherwise splitting does, with the cut sets sampled beside it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms.importance import CutSetDraws, Validation
from distrare.algorithms.splitting import event_points
from distrare.diagnostics.codes import Diagnostic, diagnostic, doubts
from distrare.diagnostics.estimates import contradiction, failing_score
from distrare.methods.estimation.cut_sets import causes
from distrare.methods.estimation.estimator import Finder, TailSource
from distrare.methods.estimation.importance import Drawing, SamplingState
from distrare.methods.estimation.monte_carlo import MonteCarlo
from distrare.methods.estimation.questions import Findings
from distrare.methods.estimation.splitting import SplittingEstimator
from distrare.methods.estimation.splitting_state import SplittingState
from distrare.methods.estimation.system_state import SystemState
from distrare.methods.estimation.system_study import SystemStudy, expected_error
from distrare.methods.fallback import may_give_way
from distrare.methods.hosting import Host
from distrare.methods.protocol import Engine
from distrare.methods.rounds import Functional
from distrare.results.base import Status

_REASONS = {
    "sampling": "a proposal covers the event",
    "splitting": "no proposal covers the event as cheaply as splitting",
    "plain": "plain draws are the cheapest",
}


def with_systems(finder: Finder[Any]) -> Finder[Any]:
    """The finder, behind that for a system if its question is about one."""
    target, parts, model = finder.target, finder.target.parts, finder.target.model
    plain = not (model.noisy or model.move or model.family or finder.question.ceiling is None)
    if plain and parts.are_binary and np.median(parts.chances) < tuning.LIKELY_FAULT:
        return Systems(target, finder.question, finder, must_draw=finder.must_draw)
    return finder


@dataclass(frozen=True)
class Systems(Finder[Any]):
    """Its state lies within that of the finder that serves `otherwise`.

    If that is splitting, so is this one, and it only serves a score that is flat.
    """

    otherwise: Finder[Any]

    def _settings(self) -> dict[str, Any]:
        return self.otherwise._settings()

    @property
    def level(self) -> float:
        return self.question.ceiling or 0.0

    @property
    def is_forced(self) -> bool:
        return isinstance(self.otherwise, SplittingEstimator)

    @property
    def splitting(self) -> SplittingEstimator:
        own = self.otherwise if isinstance(self.otherwise, SplittingEstimator) else None
        return own or SplittingEstimator(self.target, self.question, must_draw=self.must_draw)

    @property
    def sampling(self) -> Drawing:
        return Drawing(self.target, CutSetDraws())

    def start(self) -> Any:
        state = self.otherwise.start()
        self.otherwise.search_of(state).system = SystemState()
        return state

    def own(self, state: Any) -> SystemState | None:
        """A run that an earlier release began has none, and goes on as it began."""
        system: SystemState | None = self.otherwise.search_of(state).system
        return system if system and system.phase != "unsuited" else None

    def run(
        self, state: Any, engine: Engine, functional: Functional | None = None
    ) -> Iterator[None]:
        """Another functional makes calls of its own, which must not be made on the coordinator."""
        if self.target.cheap or functional or not self.otherwise.search_of(state).system:
            return super().run(state, engine, functional)
        host = Host(self.target, engine)
        otherwise = replace(self.otherwise, target=host.target)
        return Finder.run(
            replace(self, target=host.target, otherwise=otherwise), state, host.engine
        )

    def learn(self, state: Any, engine: Engine) -> Iterator[None]:
        if own := self.own(state):
            yield from self.learn_system(own, engine)
        if not self.own(state):
            yield from self.otherwise.learn(state, engine)

    def source(self, state: Any, engine: Engine) -> TailSource[Any] | None:
        if not (own := self.own(state)):
            return self.otherwise.source(state, engine)
        scope = engine.scope(12, own.attempts)
        if own.phase == "plain":
            return MonteCarlo(self.target, self.question).source(own.plain, scope.scope(4))
        if own.phase == "sampling" and own.importance:
            history, replaceable = own.runs.history, own.is_whole
            return self.sampling.source(
                own.importance, scope.scope(5), history, replaceable=replaceable
            )
        return self.splitting.source(own.runs, scope) if own.phase == "splitting" else None

    def revise(self, state: Any, engine: Engine) -> bool:
        if not (own := self.own(state)):
            return self.otherwise.revise(state, engine)
        if not (own.phase == "sampling" and own.is_whole and may_give_way(engine)):
            return False
        if doubts(self.findings(state).diagnostics):
            own.phase = "splitting"
            own.reason = "importance sampling was tried, and splitting did not bear it out"
        return own.phase != "sampling"

    def caveats(self, state: Any, tail: tuple[float, float]) -> list[Diagnostic]:
        if not (own := self.own(state)):
            return self.otherwise.caveats(state, tail)
        found = [diagnostic("unexplored")] * (own.phase != "plain" and not own.is_thorough)
        if own.unmeasured or (not own.has_rest and own.gain > tuning.NOTICEABLE):
            found = [each.giving(Status.UNRELIABLE) for each in found]
        found += [diagnostic("no-faults")] * bool(own.always)
        return found + failing_score(self.target, own.failure, tail)

    def search_of(self, state: Any) -> Any:
        return None if self.own(state) else self.otherwise.search_of(state)

    def findings(self, state: Any) -> Findings:
        if not (own := self.own(state)):
            return self.otherwise.findings(state)
        found = Findings("splitting", own.runs.history)
        if own.phase == "plain":
            found = MonteCarlo(self.target, self.question).findings(own.plain)
            found.history = own.runs.history + found.history
            found.method = "splitting" if self.is_forced else found.method
        elif own.is_whole:
            found = self.splitting.findings(own.runs)
        if own.phase == "sampling":
            found = self.sampling.complete(found, own.importance)
            if found.reached and not own.has_rest:  # further rounds might have added as much again
                errors = np.fmax(found.curve.relative_error, min(2 * own.gain, 2.0))
                found.curve = replace(found.curve, relative_error=errors)
        elif found.reached and own.phase != "plain" and not own.runs.populations:
            found.diagnostics += contradiction(
                found.curve.at(self.level), (own.log_known, 0.1), True
            )
        if found.reached:
            found.diagnostics += self.caveats(state, found.curve.at(self.level))
            found.causes = partial(causes, self.target, own.known)
        found.details |= {} if self.is_forced else {"reason": own.reason}
        return found

    def learn_system(self, state: SystemState, engine: Engine) -> Iterator[None]:
        if state.is_outgrown(engine.budget.remaining):
            runs, attempts = SplittingState(history=state.runs.history), state.attempts + 1
            vars(state).update(vars(SystemState(known=state.known, runs=runs, attempts=attempts)))
        study = SystemStudy(self.target, self.level, self.splitting, self.is_forced)
        engine = engine.scope(11, state.attempts)
        while True:
            yield from study.run(state, engine)
            if state.phase == "choosing" and state.room == math.inf:
                scope = engine.scope(3, state.rounds)
                yield from study.validate(state, scope)
                state.importance = study.proposal(state, scope.scope(0))
                self._choose(state, scope)
                yield
            if not (state.search and self._is_coarse(state, engine)):
                break
            if state.is_whole:
                state.phase, state.reason = "splitting", _REASONS["splitting"]
            else:
                state.importance, state.room = None, math.inf
                study.split(state, state.search, whole=True)
        if state.phase == "splitting":
            yield from self.splitting.learn(state.runs, engine.scope(4))

    def _choose(self, state: SystemState, engine: Engine) -> None:
        """The method that needs the fewest evaluations."""
        state.room, wanted, costs = engine.budget.remaining, expected_error(engine.goal), {}
        if drawn := state.importance:
            draws, unseen = self._planned(drawn, engine)
            # A prediction rests on few samples, and those that it lacks are the heavy ones.
            covered = unseen < wanted / 2 or not state.is_whole
            costs["sampling"] = draws * tuning.ADVANTAGE**2 if covered else math.inf
            costs["plain"] = math.exp(min(-drawn.rough, 700)) / wanted**2
            if not engine.budget.affords(costs["plain"]):
                del costs["plain"]
        if state.is_whole and (own := state.runs.tempering):
            least = 1 / event_points(state.latest).weights.sum()
            own.rest = max(state.rest(state.latest)[1], float(least))
            times = max(own.rest / wanted**2, 2 * tuning.FIRST_POPULATIONS)
            costs = {"splitting": state.runs.cost * times} | ({} if self.is_forced else costs)
        if costs:
            choice: Any = min(costs, key=costs.__getitem__)
            state.phase, state.reason = choice, _REASONS[choice]
        elif engine.budget.affords(tuning.LEAST_COOLING.slow):
            state.phase = "unsuited"

    def _planned(self, state: SamplingState, engine: Engine) -> tuple[float, float]:
        """The draws that a proposal needs, and the share of the event that they would miss."""
        draws = least = float(engine.budget.usual(tuning.FIRST_DRAWS, self.target.cheap))
        checks, wanted = state.phases[-1].checks, expected_error(engine.goal)
        for _ in range(2):
            weights = np.exp(np.minimum(checks - state.rough, math.log(draws / 3)))
            draws = max(least, (float(weights.mean()) - 1) / wanted**2)
        draws = min(draws, engine.budget.remaining + state.count)
        return draws, Validation(checks, 0.0, 0.0).unseen(state.rough, draws)

    def _is_coarse(self, state: SystemState, engine: Engine) -> bool:
        """Whether a proposal leaves out too much for the goal, and splitting is affordable."""
        if not (state.phase == "sampling" and state.importance and state.has_arrived):
            return False
        unseen = self._planned(state.importance, engine)[1]
        ample = engine.budget.affords(max(engine.evaluations, tuning.LEAST_COOLING.cheap))
        return ample and unseen >= -math.expm1(-expected_error(engine.goal))
