"""Plain Monte Carlo."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms.importance import Weighted
from distrare.arrays import Array, Floats, total
from distrare.diagnostics.codes import diagnostic
from distrare.methods.estimation.estimator import Finder, TailSource
from distrare.methods.estimation.questions import Findings, Question, Row
from distrare.methods.protocol import Block, Engine, lengthening, pieces
from distrare.methods.rounds import Rounds, Summing
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.stats.resampling import Offer, Reservoir
from distrare.stats.tails import Curve


@dataclass
class MonteCarloState(Rounds):
    """For a quantile, `top` holds every score so far that is at least `cutoff`."""

    size: int = 0
    hits: int = 0
    cutoff: float = -math.inf
    top: Floats = field(default_factory=lambda: np.empty(0))
    gave_up: bool = False
    reservoir: Reservoir = field(default_factory=Reservoir)
    history: list[Row] = field(default_factory=list)

    @property
    def count(self) -> int:
        return self.size

    def expected_hits(self, question: Question) -> float:
        return self.size * math.exp(question.aim(0.0)) if question.ceiling is None else self.hits

    def tails(self, question: Question) -> tuple[Floats, Array]:
        """Levels, and how many samples have reached each."""
        if question.ceiling is not None:
            return np.array([question.ceiling]), np.array([self.hits])
        top = np.sort(self.top)
        levels = question.thresholds(top[0], top)
        return levels, len(top) - np.searchsorted(top, levels)


@dataclass(frozen=True, kw_only=True)
class Plain(TailSource[MonteCarloState]):
    """Draws from the inputs' own law."""

    target: Target
    question: Question

    stage = "samples"

    def draw(self, count: int, summing: Summing | None) -> Iterator[None]:
        state, target, ceiling = self.state, self.target, self.question.ceiling
        task = partial(_draw, state.cutoff if ceiling is None else ceiling, summing)
        sizes = lengthening(count, target.batch, state.blocks, target.cheap)
        blocks = (Block((i,), partial(task, size, i)) for i, size in sizes)
        for size, scores, offer, sums in self.engine.map(blocks):
            state.size, state.hits = state.size + size, state.hits + len(scores)
            state.reservoir.add(offer)
            state.add_sums(sums)
            if ceiling is None:
                self._keep_top(scores)
            yield

    def curve(self) -> Curve:
        return Curve.binomial(*self.state.tails(self.question), self.state.size)

    def soundness(self, question: Question) -> tuple[bool, bool]:
        enough = self.state.expected_hits(question) >= tuning.ENOUGH_HITS
        return enough, enough

    def _keep_top(self, scores: Floats) -> None:
        state = self.state
        state.top = np.concatenate([state.top, scores[scores >= state.cutoff]])
        keep = int(1.5 * state.expected_hits(self.question)) + 200
        if len(state.top) > 2 * keep:
            state.cutoff = float(np.partition(state.top, -keep)[-keep])
            state.top = state.top[state.top >= state.cutoff]


class MonteCarlo(Finder[MonteCarloState]):
    """Counts independent samples in the event."""

    name = "monte-carlo"

    def start(self) -> MonteCarloState:
        return MonteCarloState()

    def learn(self, state: MonteCarloState, engine: Engine) -> Iterator[None]:
        return iter(())

    def source(self, state: MonteCarloState, engine: Engine) -> Plain:
        most = tuning.MOST_WITHOUT_HITS.usual(self.target.cheap)
        return Plain(
            state=state,
            engine=engine,
            first=tuning.FIRST_SAMPLES,
            patience=math.inf if engine.goal.limited else most,
            history=state.history,
            target=self.target,
            question=self.question,
        )

    def revise(self, state: MonteCarloState, engine: Engine) -> bool:
        few = state.expected_hits(self.question) < tuning.ENOUGH_HITS
        state.gave_up = few and not engine.goal.limited
        return False

    def findings(self, state: MonteCarloState) -> Findings:
        found = Findings(self.name, state.history, samples=state.reservoir.rows, sums=state.sums)
        if state.gave_up:
            found.obstacle = diagnostic("too-rare", size=state.size)
        if not state.size:
            return found
        levels, hits = state.tails(self.question)
        if self.question.ceiling is not None:
            found.binomial, found.reached = [state.hits, state.size], state.hits > 0
        elif state.expected_hits(self.question) >= tuning.ENOUGH_HITS:
            found.reached = True
        else:
            levels, hits = levels[hits >= tuning.ENOUGH_HITS], hits[hits >= tuning.ENOUGH_HITS]
        found.curve = Curve.binomial(levels, hits, state.size)
        return found


def _draw(
    level: float, summing: Summing | None, size: int, order: int, target: Target, context: Context
) -> tuple[int, Floats, Offer, Any]:
    hits, offers, sums = [], [], []
    for count in pieces(size, target.stride):
        x = target.draw(count, context)
        if summing:
            scores, values = target.measured(x, np.zeros(count, bool), context)
        else:
            scores = target.score(x, context)
        hit = np.flatnonzero(scores >= level)
        hits.append(scores[hit])
        offers.append(Offer.of(x[hit], np.zeros(len(hit)), order, context.rng))
        sums += [summing(Weighted(count, hit, np.zeros(len(hit)), values[hit]))] if summing else []
    return size, np.concatenate(hits), Offer.merged(offers, order, context.rng), total(sums)
