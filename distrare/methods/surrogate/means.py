"""A mean of a slow score: search on a surrogate, and then correct it with real calls.

The probability's own learner finds any event. Wide calls and rounds from the proposal teach what is
averaged. If the surrogate fails to foresee them, the search is made on the score itself.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter

import numpy as np

from distrare import tuning
from distrare.algorithms import control, means
from distrare.algorithms.audit import wide_points
from distrare.algorithms.control import Control, Draw
from distrare.algorithms.emulator import Emulator, usable
from distrare.algorithms.widening import causes
from distrare.arrays import Floats
from distrare.diagnostics.codes import Diagnostic
from distrare.families.mixture import Mixture
from distrare.methods.budget import Goal
from distrare.methods.estimation.averaging import few_carriers
from distrare.methods.estimation.means import Mean, MeanState
from distrare.methods.estimation.questions import AtLevel
from distrare.methods.protocol import Block, Engine
from distrare.methods.surrogate.learner import BASE, Knowledge, Learner, in_place
from distrare.methods.surrogate.lessons import Teacher
from distrare.methods.surrogate.subject import Subject
from distrare.methods.worker import Rehearsal
from distrare.model.averaged import Averaged, log_sizes
from distrare.model.context import Context, Usage
from distrare.results.mean import MeanResult
from distrare.stats.ratios import Ratios


@dataclass
class EmulatedMeanState(MeanState):
    """`calls` has the normals and then the values of those in the event; the first are `wide`.

    It is `emulating` until a `misfit`, and beyond one where the budget has no room for a search.
    """

    knowledge: Knowledge = field(default_factory=Knowledge)
    calls: Floats | None = None
    wide: int = 0
    thorough: bool = False
    lessons: int = 0
    control: Control | None = None
    misfit: str | None = None
    emulating: bool = True


@dataclass(frozen=True)
class EmulatedMean(Mean):
    """An earlier release's state is that of the search on the score."""

    def start(self) -> MeanState:
        return EmulatedMeanState()

    @property
    def learner(self) -> Learner:
        return Learner(Teacher(Subject(), AtLevel(self.level or 0.0)), self.target, None)

    def learn(self, state: MeanState, engine: Engine) -> Iterator[None]:
        cut_short = isinstance(state, EmulatedMeanState) and not state.thorough
        if cut_short and state.searched is not None and state.must_search(engine):
            vars(state).update(vars(EmulatedMeanState(history=state.history, blocks=state.blocks)))
        if own := _emulating(state):
            while not (own.control or own.misfit):
                self._step(own, engine.scope(8))
                yield
            if own.control and not _gives_way(own, engine):
                return
            own.emulating, own.control, own.calls, own.knowledge = False, None, None, Knowledge()
            own.proposal = own.sums = own.searched = None
        yield from super().learn(state, engine)

    def run(self, state: MeanState, engine: Engine) -> Iterator[None]:
        yield from super().run(state, engine)
        if (own := _emulating(state)) and _gives_way(own, engine):
            yield from super().run(state, engine)

    def result(self, state: MeanState, goal: Goal, usage: Usage) -> MeanResult:
        result = super().result(state, goal, usage)
        if _emulating(state):
            return replace(result, method="surrogate", details={"reason": "the score is slow"})
        misfit = isinstance(state, EmulatedMeanState) and state.misfit
        return replace(result, details={"reason": misfit}) if misfit else result

    def _step(self, state: EmulatedMeanState, engine: Engine) -> None:
        learner, known, given = self.learner, state.knowledge, self.level is not None
        roomy = engine.budget.affords(tuning.LEAST_SAMPLING)
        if state.calls is not None:
            self._teach(state, state.calls, engine.scope(2, state.lessons))
        elif not (known.count or engine.budget.affords(learner.least * (1 + given))):
            state.misfit = "the budget is too small for a surrogate"
        elif given and (most := self._room(known, engine)):
            own = engine.scope(0, view=attrgetter("target"))
            plan = learner.plan(known, most, in_place, own.scope(0))
            state.knowledge = learner.learn(known, plan, BASE, own.scope(1))
        elif given and (cause := learner.misfit(known, not roomy)):
            state.misfit = cause
        else:
            self._look(state, engine.scope(1))

    def _room(self, known: Knowledge, engine: Engine) -> int:
        """The most calls for one more lesson on the event, or 0 if none is due."""
        learner = self.learner
        blind = known.rounds >= learner.first_rounds + tuning.BLIND_LESSONS and not known.has_event
        share = tuning.EVENT_LEARNING * (engine.budget.remaining + known.count)
        room = min(learner.ample, share) - known.count
        done = blind or known.is_taught(tuning.EVENT_DOUBT) or room < tuning.ROUND / 2
        return 0 if done else int(room)

    def _look(self, state: EmulatedMeanState, engine: Engine) -> None:
        """Wide calls, which show any large rare value; and a round of usual ones."""
        budget, lesson, rng = engine.budget, state.knowledge.lesson, engine.rng()
        dimension, count = self.target.model.dimension, budget.allot(tuning.WIDE_VALUES, False)
        z = wide_points(np.geomspace(*tuning.VALUE_SCALES, count), dimension, rng)
        z = z.clip(-tuning.SURVEY_REACH, tuning.SURVEY_REACH)
        wide = self._calls(z, False, engine.scope(0))
        if (failed := np.isnan([np.sum(call) for call in wide])).any():
            # A failure that reaches so near is an error, as it is among plain draws.
            rays = causes(z[failed])[: budget.affordable(tuning.ROUND, share=tuning.TRACING_SHARE)]
            self._calls(tuning.NEAR_FAILURE * rays, True, engine.scope(4))
        usual = (lesson and lesson.proposal) or Mixture.nominal(dimension)
        z = usual.sample(budget.allot(tuning.VALUE_ROUND, False), rng)
        wide = [*itertools.compress(wide, ~failed)]
        calls = _stacked([*wide, *self._calls(z, False, engine.scope(1))], dimension)
        [names] = engine.map([Block((2,), Averaged.names)])
        if len(calls) < tuning.FEWEST_CALLS:
            state.misfit = "too few calls gave a value"
        elif calls.shape[1] - dimension > tuning.MOST_EMULATED_COLUMNS:
            state.misfit = f"there are more than {tuning.MOST_EMULATED_COLUMNS} columns"
        elif self._is_boundless(calls[:, :dimension], calls[:, dimension:], engine.scope(3)):
            state.misfit = "wide calls gave ever larger values"
        unvisited = lesson.unvisited if lesson else 0.0
        state.thorough = count == tuning.WIDE_VALUES.slow and unvisited <= tuning.UNVISITED
        state.calls, state.wide, state.names = calls, sum(map(len, wide)), names

    def _is_boundless(self, z: Floats, values: Floats, engine: Engine) -> bool:
        """Whether the values are too large to fit, or may have no mean."""
        logs = log_sizes(values)
        if logs.max() < np.median(logs) + tuning.HEADROOM:
            return False
        if len(usable(z, values)) < len(z) or not engine.budget.affords(means.RAY_COST, 1 / 2):
            return True
        largest = z[np.argsort(-logs, kind="stable")[:4]]
        [endless] = engine.map([Block((0,), partial(means.is_endless, largest, False))])
        return bool(endless)

    def _calls(self, z: Floats, trusted: bool, engine: Engine) -> list[Floats]:
        blocks = (Block((i,), partial(_call, row, trusted)) for i, row in enumerate(z))
        return [*engine.map(blocks)]

    def _teach(self, state: EmulatedMeanState, calls: Floats, engine: Engine) -> None:
        """Fit, search the fit, and try what that finds on a round of calls."""
        lesson, dimension = state.knowledge.lesson, self.target.model.dimension
        z, values = calls[:, :dimension], calls[:, dimension:]
        event = lesson.emulator if lesson else None
        [(fit, found)] = engine.map([Block((0,), partial(_rehearsed, z, values, event))])
        if not (found.proposal and found.sums):
            state.misfit = "the surrogate found no mean"
            return
        count, proposal = engine.budget.allot(tuning.VALUE_ROUND, False), found.proposal
        task = partial(_tried, Draw(fit, proposal, found.shift, found.sums))
        tried = [*engine.map(Block((1, i), task) for i in range(count))]
        sums = sum((own for own, _ in tried), replace(found.sums, sums=0 * found.sums.sums))
        cost = self._error(MeanState(sums=sums)) ** 2 * count
        unmet = self._error(MeanState(sums=sums + found.sums)) * count
        wide = z[: state.wide], values[: state.wide], found.sums.units
        [surprises] = engine.map([Block((2,), partial(_surprises, fit, *wide))])
        state.lessons += 1
        last = state.lessons == tuning.VALUE_LESSONS or not engine.budget.affords(4 * count)
        if not last and not cost <= tuning.CONTROL_COST[0] and not surprises:
            state.calls = _stacked([calls, *(own for _, own in tried)], dimension)
            return
        if surprises:
            state.misfit = "the surrogate did not foresee some large values"
        elif not (cost <= tuning.CONTROL_COST[1] and unmet <= tuning.LARGEST_MISTAKE):
            state.misfit = "the surrogate does not fit"
        state.control, state.proposal, state.searched = fit, proposal, engine.budget.remaining
        state.shift, state.sums = found.shift, found.sums

    def _drawing(self, state: MeanState) -> tuple[Callable[..., Ratios], int]:
        if not ((own := _emulating(state)) and own.control):
            return super()._drawing(state)
        assert own.proposal is not None
        assert own.sums is not None
        return Draw(own.control, own.proposal, own.shift, own.sums), 1

    def _next_round(self, state: MeanState, engine: Engine) -> int:
        """Rounds at most double the calls, since the allowance for a mistake falls as they grow."""
        if not (own := _emulating(state)):
            return super()._next_round(state, engine)
        if not (count := state.count):
            return tuning.SETTLED_CONTROL[0]
        unsound = not state.usable or self._unsound(state, state.usable)
        if unsound and count >= tuning.CONTROL_PATIENCE:
            own.misfit = own.misfit or "the surrogate makes a few large mistakes"
        if _gives_way(own, engine):
            return 0
        return min(self._more(state, engine, count, tuning.CONTROL_PATIENCE), count)

    def _unsound(self, state: MeanState, sums: Ratios) -> list[Diagnostic]:
        calls, freedom = tuning.SETTLED_CONTROL
        if _emulating(state) and sums.effective >= calls / 2:
            return few_carriers(sums, freedom)
        return super()._unsound(state, sums)

    def _is_explored(self, state: MeanState) -> bool:
        if not (own := _emulating(state)):
            return super()._is_explored(state)
        lesson = own.knowledge.lesson
        return own.thorough and not (own.misfit or (lesson and lesson.unexplained))


def _emulating(state: MeanState) -> EmulatedMeanState | None:
    return state if isinstance(state, EmulatedMeanState) and state.emulating else None


def _gives_way(state: EmulatedMeanState, engine: Engine) -> bool:
    return bool(state.misfit) and engine.budget.affords(tuning.LEAST_SAMPLING)


def _stacked(calls: list[Floats], dimension: int) -> Floats:
    """Those in the event that did not fail."""
    kept = [call for call in calls if len(call) and not np.isnan(call).any()]
    return np.vstack(kept or [np.empty((0, dimension + 1))])


def _call(z: Floats, trusted: bool, averaged: Averaged, context: Context) -> Floats:
    """A row of the normals and the values, or no row outside the event."""
    scores, values = averaged.at(z[None], context, trusted)
    return np.hstack([z[None], values])[~(scores < averaged.floor)]


def _rehearsed(
    z: Floats, values: Floats, event: Emulator | None, averaged: Averaged, context: Context
) -> tuple[Control, MeanState]:
    """A surrogate, and what the ordinary search finds on it."""
    kept = usable(averaged.target.inputs.from_normal(z), values)
    fit = Control.fit(z[kept], values[kept], event, averaged.target.inputs)
    stand_in, state = fit.stand_in(averaged), MeanState()
    engine = Rehearsal(stand_in, context).engine(Goal(None, 2 * tuning.LESSON_EFFORT))
    deque(Mean(stand_in.target, stand_in.level, stand_in).learn(state, engine), maxlen=0)
    found = MeanState(proposal=state.proposal)
    if state.proposal and not state.endless:
        draws = fit.drawn(state.proposal, tuning.BASELINE_DRAWS, averaged, context)
        if draws[1].max() > -math.inf:
            found.shift, found.sums = control.first_sums(fit, draws)
    return fit, found


def _tried(draw: Draw, averaged: Averaged, context: Context) -> tuple[Ratios, Floats]:
    z, logs, values = real = means.drawn(draw.proposal, 1, averaged, context)
    return draw.terms(real, averaged, context), np.hstack([z, values])[logs > -math.inf]


def _surprises(
    fit: Control, z: Floats, values: Floats, usual: Floats, averaged: Averaged, _: Context
) -> int:
    return fit.surprises(z, values, usual, averaged) if len(z) else 0
