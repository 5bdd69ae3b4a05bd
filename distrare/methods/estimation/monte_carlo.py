"""Plain Monte Carlo."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from distrare import tuning
from distrare.arrays import Floats
from distrare.diagnostics.codes import diagnostic
from distrare.methods.estimation.estimator import Estimator, EstimatorState
from distrare.methods.estimation.questions import AtLevel, AtProbability, Findings, Row
from distrare.methods.protocol import Block, Engine, lengthening, pieces
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.stats.resampling import Offer, Reservoir
from distrare.stats.tails import Curve


@dataclass
class MonteCarloState(EstimatorState):
    """For a quantile, `top` holds every score so far that is at least `cutoff`."""

    count: int = 0
    hits: int = 0
    planned: int = 0
    blocks: int = 0
    cutoff: float = -math.inf
    top: Floats = field(default_factory=lambda: np.empty(0))
    gave_up: bool = False
    reservoir: Reservoir = field(default_factory=Reservoir)
    history: list[Row] = field(default_factory=list)


class MonteCarlo(Estimator[MonteCarloState]):
    """Counts independent samples in the event."""

    name = "monte-carlo"

    def start(self) -> MonteCarloState:
        return MonteCarloState()

    def run(self, state: MonteCarloState, engine: Engine) -> Iterator[None]:
        for count in engine.budget.rounds(state, partial(self._next_round, state, engine)):
            sizes = lengthening(count, self.target.batch, state.blocks, self.target.cheap)
            level = self.question.level if isinstance(self.question, AtLevel) else state.cutoff
            blocks = (Block((i,), partial(_draw, size, level, i)) for i, size in sizes)
            for size, scores, offer in engine.map(blocks):
                self._add(state, size, scores)
                state.reservoir.add(offer)
                state.blocks += 1
                if state.count == state.planned or not engine.budget.affords(1):
                    state.history.append(self._row(state, engine))
                yield

    def findings(self, state: MonteCarloState) -> Findings:
        found = Findings(self.name, state.history, samples=state.reservoir.rows)
        if state.gave_up:
            found.obstacle = diagnostic("too-rare", size=state.count)
        if not state.count:
            return found
        if isinstance(self.question, AtLevel):
            levels, hits = np.array([self.question.level]), np.array([state.hits])
            found.binomial, found.reached = [state.hits, state.count], state.hits > 0
        else:
            top = np.sort(state.top)
            levels = self.question.thresholds(top[0], top)
            hits = len(top) - np.searchsorted(top, levels)
            found.reached = self._expected_hits(state) >= tuning.ENOUGH_HITS
            if not found.reached:
                levels, hits = levels[hits >= tuning.ENOUGH_HITS], hits[hits >= tuning.ENOUGH_HITS]
        found.curve = Curve.binomial(levels, hits, state.count)
        return found

    def _expected_hits(self, state: MonteCarloState) -> float:
        if isinstance(self.question, AtProbability):
            return state.count * math.exp(self.question.log_probability)
        return state.hits

    def _next_round(self, state: MonteCarloState, engine: Engine) -> int:
        enough = self._expected_hits(state) >= tuning.ENOUGH_HITS
        most = tuning.MOST_WITHOUT_HITS.usual(self.target.model.vectorized)
        patience = math.inf if engine.goal.limited else most
        state.gave_up = state.count >= patience and not enough
        error = self.error(state) if enough else math.inf
        more = engine.budget.next_round(state.count, error, patience)
        return more if state.count else tuning.FIRST_SAMPLES

    def _add(self, state: MonteCarloState, size: int, scores: Floats) -> None:
        state.count += size
        state.hits += len(scores)
        if isinstance(self.question, AtProbability):
            state.top = np.concatenate([state.top, scores[scores >= state.cutoff]])
            keep = int(1.5 * self._expected_hits(state)) + 200
            if len(state.top) > 2 * keep:
                state.cutoff = float(np.partition(state.top, -keep)[-keep])
                state.top = state.top[state.top >= state.cutoff]

    def _row(self, state: MonteCarloState, engine: Engine) -> Row:
        hits = self._expected_hits(state)
        curve = self.findings(state).curve
        question = self.question
        level = question.value(curve) if isinstance(question, AtProbability) else curve.level[0]
        log_tail = math.log(hits / state.count) if hits else -math.inf
        return Row("samples", engine.evaluations, state.count, level, log_tail, self.error(state))


def _draw(
    size: int, level: float, order: int, target: Target, context: Context
) -> tuple[int, Floats, Offer]:
    hits, offers = [], []
    for count in pieces(size, target.stride):
        x = target.draw(count, context)
        scores = target.score(x, context)
        hit = scores >= level
        hits.append(scores[hit])
        offers.append(Offer.of(x[hit], np.zeros(hit.sum()), order, context.rng))
    return size, np.concatenate(hits), Offer.merged(offers, order, context.rng)
