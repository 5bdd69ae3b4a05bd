"""Plain Monte Carlo."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from distrare.arrays import Floats
from distrare.methods.estimation.estimator import Estimator
from distrare.methods.estimation.findings import Findings, Row, binomial_curve
from distrare.methods.estimation.questions import AtLevel, AtProbability
from distrare.methods.protocol import Block, Engine, lengthening, pieces
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.stats.reservoir import Offer, Reservoir
from distrare.stats.tally import next_round

_ENOUGH_HITS = 10
_MOST_WITHOUT_HITS = {True: 10**7, False: 10**5}  # by whether the score is vectorised


@dataclass
class MonteCarloState:
    """For a quantile, `top` holds every score so far that is at least `cutoff`."""

    trials: int = 0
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

    def _settings(self) -> dict[str, Any]:
        return {"method": "monte-carlo"}

    def start(self) -> MonteCarloState:
        return MonteCarloState()

    def run(self, state: MonteCarloState, engine: Engine) -> Iterator[None]:
        while count := int(min(self._plan(state, engine) - state.trials, engine.remaining)):
            sizes = lengthening(count, self.target.batch, state.blocks, self.target.cheap)
            level = self.question.level if isinstance(self.question, AtLevel) else state.cutoff
            blocks = (Block((i,), partial(_draw, size, level, i)) for i, size in sizes)
            for size, scores, offer in engine.map(blocks):
                self._add(state, size, scores)
                state.reservoir.add(offer)
                state.blocks += 1
                if state.trials == state.planned or not engine.remaining:
                    state.history.append(self._row(state, engine))
                yield

    def findings(self, state: MonteCarloState) -> Findings:
        found = Findings("monte-carlo", state.history, samples=state.reservoir.rows)
        if state.gave_up:
            found.obstacle = (
                f"The event is too rare for plain Monte Carlo: {state.trials:,} samples were not "
                "enough. Use method='auto', or give max_evaluations to go on."
            )
        if not state.trials:
            return found
        if isinstance(self.question, AtLevel):
            levels, hits = np.array([self.question.level]), np.array([state.hits])
            found.binomial, found.reached = [state.hits, state.trials], state.hits > 0
        else:
            top = np.sort(state.top)
            levels = self.question.thresholds(top[0], top)
            hits = len(top) - np.searchsorted(top, levels)
            found.reached = self._expected_hits(state) >= _ENOUGH_HITS
            if not found.reached:
                levels, hits = levels[hits >= _ENOUGH_HITS], hits[hits >= _ENOUGH_HITS]
        found.curve = binomial_curve(levels, hits, state.trials)
        return found

    def _expected_hits(self, state: MonteCarloState) -> float:
        if isinstance(self.question, AtProbability):
            return state.trials * math.exp(self.question.log_probability)
        return state.hits

    def _plan(self, state: MonteCarloState, engine: Engine) -> int:
        """The number of trials at the end of this round."""
        if state.planned > state.trials:
            return state.planned
        goal, hits = engine.goal, self._expected_hits(state)
        unlimited = goal.max_evaluations is None and goal.max_time is None
        most = _MOST_WITHOUT_HITS[self.target.model.vectorized]
        state.gave_up = unlimited and state.trials >= most and hits < _ENOUGH_HITS
        if state.gave_up:
            return state.trials
        error = self.error(state) if hits >= _ENOUGH_HITS else math.inf
        more = next_round(state.trials, error, goal) if state.trials else 1000
        state.planned = state.trials + more
        return state.planned

    def _add(self, state: MonteCarloState, size: int, scores: Floats) -> None:
        state.trials += size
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
        log_tail = math.log(hits / state.trials) if hits else -math.inf
        return Row("samples", engine.evaluations, state.trials, level, log_tail, self.error(state))


def _draw(
    size: int, level: float, order: int, target: Target, context: Context
) -> tuple[int, Floats, Offer]:
    hits, offers = [], []
    for count in pieces(size, target.batch):
        x = target.draw(count, context)
        scores = target.score(x, context)
        hit = scores >= level
        hits.append(scores[hit])
        offers.append(Offer.of(x[hit], np.zeros(hit.sum()), order, context.rng))
    return size, np.concatenate(hits), Offer.merged(offers, order, context.rng)
