"""Learning a system: its single faults, its likeliest cut sets, and the size of the rest."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np

from distrare import tuning
from distrare.algorithms.cooling import Members, with_known, without_known
from distrare.algorithms.importance import Phase
from distrare.algorithms.repair import scores_of, with_few_faults
from distrare.algorithms.splitting import event_points
from distrare.arrays import Array, Floats, log_sum, quiet_log
from distrare.families.cut_sets import CutSetMixture, fitted_hazards
from distrare.inputs.cut_sets import CutSets
from distrare.methods.budget import Goal
from distrare.methods.estimation.cut_sets import repaired
from distrare.methods.estimation.importance import SamplingState
from distrare.methods.estimation.splitting import SplittingEstimator
from distrare.methods.estimation.splitting_state import SplittingState, Tempering
from distrare.methods.estimation.start_search import StartSearch
from distrare.methods.estimation.system_state import SystemState
from distrare.methods.protocol import Engine, slices, spread
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.model.tempered import Cooling
from distrare.stats.resampling import systematic
from distrare.stats.tails import Tally


@dataclass(frozen=True)
class SystemStudy:
    """If it serves only a `flat` score, it gives up on any other."""

    target: Target
    level: float
    splitting: SplittingEstimator
    flat: bool

    def run(self, state: SystemState, engine: Engine) -> Iterator[None]:
        """Up to the choice of a method, as far as the budget allows."""
        if state.phase == "surveying":
            self._survey(state, engine.scope(0))
            yield
        while state.phase in ("repairing", "checking", "measuring"):
            assert state.search is not None
            yield from state.search.run(self.target, engine.scope(1))
            scope = engine.scope(2, state.rounds)
            if not (state.search.hits or state.known):
                state.phase = "unsuited" if state.search.is_done else state.phase
                return
            if state.phase == "repairing":
                self._repair(state, state.search, scope)
            else:
                yield from self._measure(state, state.search, scope)
            yield

    def _measure(self, state: SystemState, search: StartSearch, engine: Engine) -> Iterator[None]:
        own = state.runs.tempering
        assert own is not None
        yield from own.search.run(self.target, engine.scope(4))
        if state.phase == "checking" and self.target.cheap and own.search.hits:
            self.split(state, search, whole=True)
        else:
            yield from self.splitting.cool(state.runs, engine)
            self._review(state, search, engine)

    def _survey(self, state: SystemState, engine: Engine) -> None:
        """Plain draws, the state with no fault, and each fault alone."""
        target, parts, budget = self.target, self.target.parts, engine.budget
        count = budget.allot(tuning.RUNG, target.cheap, least=1)
        if not budget.affords(count + 1):
            return
        draws = engine.map(spread(_plain, count, target.batch, 0))
        bits, scores = map(np.concatenate, zip(*draws, strict=True))
        hits, possible = bits[scores >= self.level], np.flatnonzero(parts.chances).tolist()
        leads = len(set(scores[scores < self.level])) > 1
        if leads and (self.flat or not budget.affords(tuning.LEAST_COOLING.slow)):
            state.phase = "unsuited"  # the score's own levels make more of a small budget
            return
        tried = budget.affords(len(possible) + 1, tuning.SINGLE_FAULT_SHARE)
        common = len(hits) > max(tuning.COMMON * count, min(count / 2, tuning.FEW_HITS))
        sets = [[], *([fault] for fault in possible if tried and not common)]
        blocks = slices(partial(scores_of, parts), sets, target.batch, 1)
        alone = np.concatenate([*engine.map(blocks)])
        if common:
            state.known = repaired(state.known, hits, self.level, target, engine.scope(2))
            state.phase, state.reason = "plain", "the event is not rare"
            state.common, state.always = (
                len(hits) / count,
                len(hits) == count and alone[0] >= self.level,
            )
        elif alone[0] >= self.level:  # more faults lead away from the event
            state.phase = "unsuited"
        else:
            singles = compress(sets, alone >= self.level)
            state.known = CutSets.of([*state.known.sets, *singles], parts)
            state.phase, state.tried_singles = "repairing", tried
            state.search = StartSearch.of(Cooling(parts, self.level))
            self._note_failure(state, CutSets.of(compress(sets, np.isnan(alone)), parts))

    def _repair(self, state: SystemState, search: StartSearch, engine: Engine) -> None:
        """One round: failed states that hold no known cut set are repaired down to new ones."""
        target, failing = self.target, CutSets()
        if search.failed is not None and not state.rounds:
            failing = repaired(failing, search.failed, None, target, engine.scope(0))
        count = engine.budget.allot(tuning.RUNG, target.cheap)
        hits: list[Array] = []
        for k, start in enumerate(search.starts):
            task = partial(without_known, replace(search.cooling, start=start, known=state.known))
            hits += engine.map(spread(task, count, target.batch, 1, k))
        hits += [] if state.rounds else search.hits.values()
        self._extend(state, hits, engine.scope(2))
        self._note_failure(state, failing)
        dry = state.gain < expected_error(engine.goal) * tuning.NEGLIGIBLE_PART
        # Where each round still adds about as much as the first, there are too many to find.
        endless = target.cheap and state.rounds > 2 and state.gain * state.rounds > 1
        if dry or endless or state.rounds >= tuning.MOST_REPAIRS:
            # A pilot on the whole event is the surer measure, and the dearer one.
            thrifty = not (target.cheap and any(map(len, hits)))
            self.split(state, search, whole=not (dry and state.known and thrifty))

    def _review(self, state: SystemState, search: StartSearch, engine: Engine) -> None:
        """After a pilot. One on the rest alone serves only to show that this is negligible.

        Its start hides the cut sets that differ from known ones in a fault or two, since a known
        one is then mostly there too. That is why the rounds must have run dry before it.
        """
        known = state.known.log_total(self.target.parts)
        negligible = known + math.log(expected_error(engine.goal) * tuning.TOLERATED_REST)
        rest = state.log_rest
        small = self._small_sets(state, engine.scope(5)) if state.is_whole else CutSets()
        if rest > negligible:
            self._extend(state, [state.rest(state.runs.pilot)[0].z], engine.scope(3))
        state.known = CutSets.of([*state.known.sets, *small.sets], self.target.parts)
        own = state.runs.tempering
        assert own is not None
        failed = own.ended and bool(own.search.hits) and not state.has_arrived
        if state.phase == "measuring" or not (rest > negligible or failed):
            state.phase = "choosing"
        elif failed or state.rounds >= tuning.MOST_REPAIRS:
            self.split(state, search, whole=True)
        elif max(math.log(state.gain + 1e-300) + known, negligible) > rest + math.log(
            tuning.FOUND_SHARE
        ):
            state.phase, state.runs = "repairing", SplittingState(history=state.runs.history)
        else:
            self.split(state, search, whole=True)

    def _small_sets(self, state: SystemState, engine: Engine) -> CutSets:
        """Pairs and triples that hide among very many larger sets, which fill any wide draw.

        States with too few faults for those show them, if the budget covers the ones that matter.
        """
        parts, target, orders = self.target.parts, self.target, np.diff(state.known.starts)
        faults = int(np.quantile(orders, 0.1)) - 1 if len(orders) else 0
        least = state.runs.log_probability + math.log(expected_error(engine.goal))
        likeliest = np.cumsum(np.sort(quiet_log(parts.chances))[::-1])
        most, possible = (
            engine.budget.allot(tuning.SPARSE_DRAWS, target.cheap),
            np.count_nonzero(parts.chances),
        )
        for order in range(min(faults, 3), 1, -1):
            # A set of this order is then in three of the states on average.
            count = 3 * math.comb(possible, order) // math.comb(faults, order)
            if count <= most and likeliest[order - 1] > least:
                task = partial(with_few_faults, state.known, faults, self.level)
                hits = np.concatenate([*engine.map(spread(task, count, 16 * target.batch))])
                return repaired(CutSets(), hits, self.level, target, engine.scope(0))
        return CutSets()

    def _extend(self, state: SystemState, hits: list[Array], engine: Engine) -> None:
        parts, known = self.target.parts, state.known
        if hits:
            known = repaired(known, np.concatenate(hits), self.level, self.target, engine)
        before, after = state.known.log_total(parts), known.log_total(parts)
        state.gain = math.expm1(min(after - before, 100)) if known else 0.0
        state.known, state.rounds = known, state.rounds + 1

    def split(self, state: SystemState, search: StartSearch, whole: bool) -> None:
        cooling = replace(search.found, known=state.known, excludes=not whole)
        own = replace(search, cooling=cooling) if whole else StartSearch.of(cooling, search)
        state.phase, state.rounds = "measuring" if whole else "checking", state.rounds + 1
        state.runs = SplittingState(tempering=Tempering(own), history=state.runs.history)

    def _note_failure(self, state: SystemState, failing: CutSets) -> None:
        """The likeliest set of faults on which the score breaks."""
        if failing and state.failure is None:
            [state.failure] = self.target.parts.edges(failing.sets[:1])

    def validate(self, state: SystemState, engine: Engine) -> Iterator[None]:
        """A second run on the whole event, since the pilot has added to the known sets."""
        runs = state.runs
        if not (state.is_whole and runs.tempering and runs.cooling):
            return
        runs.tempering.cooling = replace(runs.cooling, known=state.known)
        if len(runs.runs) == 1:
            times = np.clip(runs.pilot.variance / tuning.FINE_PILOT, 1, tuning.ADVANTAGE)
            runs.add_run(engine.budget.portion(times * runs.pilot.cost, tuning.VALIDATION.share))
        yield from self.splitting.finish_run(runs, engine)

    def proposal(self, state: SystemState, engine: Engine) -> SamplingState | None:
        """With its ratios at samples from the whole event that it was not fitted to."""
        assert state.search is not None
        target = self.target
        cooling = replace(state.search.found, known=state.known)
        count = engine.budget.allot(tuning.RUNG, target.cheap) * bool(state.known)
        blocks = spread(partial(_with_known, cooling, count), count, target.batch)
        samples = [*engine.map(blocks)]
        state.log_known = log_sum([log_sum(each.log_weights) for each in samples])
        # Where other faults mend the known sets, these draws can hardly ever be in the event.
        few = sum(map(len, samples)) < min(tuning.ENOUGH_HITS, count / 10)
        unseen = state.known.log_total(target.parts) - math.log(count or 1)
        state.unmeasured = few and unseen > state.log_probability + math.log(
            expected_error(engine.goal)
        )
        if (size := state.log_probability) == -math.inf:
            return None
        share, error = math.exp(state.log_rest - size), 1 / math.sqrt(count or math.inf)
        if share:
            states = state.rest(state.latest)[0].z
            logs = np.full(len(states), state.log_rest - math.log(len(states)))
            samples.append(Members(states, np.zeros(len(states), int), logs))
            error = math.hypot(error, math.sqrt(share) * state.runs.curve().relative_error[-1])
        members, mixture = Members.joined(samples), self._mixture(state, cooling, share)
        rows = systematic(np.exp(members.log_weights - size), tuning.EVENT_POINTS, engine.rng())
        # A rest that the samples are too few to show counts as never drawn.
        unknown = expected_error(engine.goal) / 2 * state.has_arrived - share
        if state.is_whole:
            unknown = (1 - share) / float(event_points(state.latest).weights.sum())
        never = np.full(math.ceil(len(rows) * np.clip(unknown, 0, 1)), np.inf)
        checks = np.append(mixture.log_ratio(members.states[rows]), never)
        phase = Phase(mixture, checks, Tally.empty(1))
        return SamplingState(np.array([self.level]), size, error, [phase])

    def _mixture(self, state: SystemState, cooling: Cooling, rest: float) -> CutSetMixture:
        """The known sets and a fit to the pilot's other samples, each by its share of the event."""
        hazards = [cooling.hazards(time) for time in tuning.DEFENSIVE_TIMES]
        least, size = tuning.DEFENSIVE_SHARE, state.log_probability
        shares = [max(1 - rest, least) * bool(state.known), *[least / len(hazards)] * len(hazards)]
        if state.is_whole and state.latest is not state.runs.pilot:
            points = state.rest(state.runs.pilot)[0] or event_points(state.runs.pilot)
            hazards.append(fitted_hazards(points, cooling.parts))
            shares.append(max(rest, least))
        tables = np.array(hazards), np.array(shares) / sum(shares)
        return CutSetMixture(
            cooling.parts, state.known, *tables, size + math.log(tuning.NEGLIGIBLE_MODE)
        )


def expected_error(goal: Goal) -> float:
    """The relative error that a run can be expected to end with."""
    return goal.rel_error or min(2 / math.sqrt(goal.max_evaluations or 10**6), goal.wanted)


def _plain(count: int, target: Target, context: Context) -> tuple[Array, Floats]:
    bits = target.parts.draw(count, context.rng)
    return bits, target.score(target.parts.inputs(bits), context)


def _with_known(
    cooling: Cooling, whole: int, count: int, target: Target, context: Context
) -> Members:
    """So many of the `whole` number of draws."""
    found = with_known(cooling, count, target, context)
    return replace(found, log_weights=found.log_weights + math.log(count / whole))
