"""Importance sampling: fitting proposals to samples from the event, trying them, and drawing."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms.importance import Draws, Importance, Phase, Sampler
from distrare.arrays import Floats
from distrare.diagnostics.estimates import sampling_checks, unsound_weights
from distrare.families.points import Points
from distrare.methods.estimation.questions import Findings, Question, Row
from distrare.methods.protocol import Block, Engine, lengthening, pieces, spread
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.stats.resampling import Offer, Reservoir
from distrare.stats.tails import Tally


@dataclass
class SamplingState(Importance):
    """The `heaviest` draws are rows of a log-weight, a score and the point."""

    heaviest: Floats | None = None
    planned: int = 0
    blocks: int = 0
    reservoir: Reservoir = field(default_factory=Reservoir)

    @property
    def count(self) -> int:
        return self.phases[-1].tally.count

    @property
    def outliers(self) -> Floats:
        """The draws that weigh so much that the proposal cannot have been meant for them."""
        if self.heaviest is None:
            return np.empty((0, 0))
        bar = self.phases[-1].tally.log_mean[0] + math.log(tuning.OUTLIER)
        return np.asarray(self.heaviest[self.heaviest[:, 0] > bar])


@dataclass(frozen=True)
class ImportanceSampler:
    """Every proposal for an estimate or a gradient is fitted, tried and used through this."""

    target: Target
    question: Question
    sampler: Sampler

    def own(self, points: Points) -> Points:
        return self.sampler.own(points, self.target)

    def fitted(self, state: Importance, pool: Points, check: Points) -> Phase:
        """A proposal that is fitted to the `pool`, and checked at other samples from the event."""
        return self.phase(state, self.sampler.fit(pool), check)

    def phase(self, state: Importance, proposal: Any, check: Points) -> Phase:
        ratios = self.sampler.log_ratio(proposal, check.z)
        return Phase(proposal, ratios, Tally.empty(len(state.thresholds)))

    def trial(
        self, state: Importance, phase: Phase, count: int, engine: Engine, history: list[Row]
    ) -> Points:
        """Add a phase of `count` draws, and return them for the next fit."""
        blocks = spread(partial(self.sampler.draw, phase.proposal), count, self.target.batch)
        draws = Draws.joined([*engine.scope(len(state.phases)).map(blocks)])
        level, log_weights = state.thresholds[0], np.full(count, -np.inf)
        log_weights[draws.scores >= level] = self.sampler.weighed(phase.proposal, draws, level)[1]
        phase.tally = Tally.of_tails(draws.scores, log_weights, state.thresholds, count)
        state.phases.append(phase)
        history.append(_row(state, engine, "trial"))
        points = Points.independent(draws.points, draws.scores, log_weights)
        return points if self.sampler.space else points.lightened()

    def run(
        self, state: SamplingState, engine: Engine, history: list[Row], wary: bool = False
    ) -> Iterator[None]:
        """Draw from the last proposal until the goal is met and the weights have settled.

        If `wary`, also pause after a round that has met outliers.
        """
        phase, target = state.phases[-1], self.target
        draw = partial(_block, self.sampler, phase.proposal, state.thresholds)
        for count in engine.budget.rounds(state, partial(self._next_round, state, engine, wary)):
            sizes = lengthening(count, target.batch, state.blocks, target.cheap)
            blocks = (Block((i,), partial(draw, n, i)) for i, n in sizes)
            for tally, offer, heaviest in engine.map(blocks):
                phase.tally, state.blocks = phase.tally + tally, state.blocks + 1
                state.reservoir.add(offer)
                state.heaviest = _heaviest([heaviest, state.heaviest])
                if state.count == state.planned or not engine.budget.affords(1):
                    history.append(_row(state, engine, "importance sampling"))
                yield

    def complete(self, found: Findings, state: SamplingState | None) -> Findings:
        """Put the estimate in place of splitting's rough one, once it has a sample to show."""
        if state and state.reservoir.rows is not None and state.count > 1:
            curve = state.reported(-math.inf if found.reached else found.curve.log_bound())
            found.diagnostics = sampling_checks(state, self.target.model)
            found.curve = curve.after(found.curve) if found.reached else curve
            found.method, found.samples = "cross-entropy", state.reservoir.rows
            found.reached, found.obstacle, found.binomial = True, None, None
        return found

    def _next_round(self, state: SamplingState, engine: Engine, wary: bool) -> int:
        first = engine.budget.usual(tuning.FIRST_DRAWS, self.target.cheap)
        if not state.count:
            tried = [phase.tally.relative_variance[0] for phase in state.drawn[-1:]]
            return first // 4 if tried and tried[0] < tuning.BEST_VARIANCE else first
        if wary and len(state.outliers):
            return 0
        care, (draws, freedom) = engine.budget.care(self.target.cheap), tuning.SETTLED_WEIGHTS
        settled = not unsound_weights(state, (draws * care**2, freedom * care))
        trusted = not unsound_weights(state, tuning.TRUSTED_WEIGHTS)
        error, patience = self.question.error(state.curve()), tuning.DRAW_PATIENCE * first
        return engine.budget.next_round(state.count, error, patience, settled, trusted)


def _row(state: Importance, engine: Engine, stage: str) -> Row:
    level, log_probability, error, _ = state.curve().rows[0] if state.drawn else [math.nan] * 4
    count = state.phases[-1].tally.count
    return Row(stage, engine.evaluations, count, level, log_probability, error)


def _block(
    sampler: Sampler,
    proposal: Any,
    thresholds: Floats,
    count: int,
    order: int,
    target: Target,
    context: Context,
) -> tuple[Tally, Offer, Floats]:
    tallies, offers, heavy = [], [], []
    for size in pieces(count, target.stride):
        draws = sampler.draw(proposal, size, target, context)
        hits, log_weights = sampler.weighed(proposal, draws, thresholds[0])
        tallies.append(Tally.of_tails(hits.scores, log_weights, thresholds, size))
        offers.append(Offer.of(hits.points, log_weights, order, context.rng))
        top = np.argpartition(-log_weights, min(tuning.OUTLIERS, len(log_weights) - 1))
        top = top[: tuning.OUTLIERS]
        heavy.append(np.column_stack([log_weights[top], hits.scores[top], hits.points[top]]))
    offer = Offer.merged(offers, order, context.rng).mapped(partial(sampler.inputs, target=target))
    return sum(tallies[1:], tallies[0]), offer, _heaviest(heavy)


def _heaviest(parts: Sequence[Floats | None]) -> Floats:
    rows = np.concatenate([part for part in parts if part is not None])
    return rows[np.argsort(-rows[:, 0], kind="stable")[: tuning.OUTLIERS]]
