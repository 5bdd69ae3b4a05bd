"""Importance sampling: fitting proposals to samples from the event, trying them, and drawing."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms.importance import (
    Arranging,
    Draws,
    FittedSampler,
    Importance,
    Phase,
    Sampler,
    Weighted,
)
from distrare.arrays import Array, Floats, total
from distrare.diagnostics.estimates import sampling_checks, unsound_weights
from distrare.families.points import Points
from distrare.methods.estimation.estimator import TailSource
from distrare.methods.estimation.questions import Findings, Question, Row
from distrare.methods.protocol import Block, Engine, lengthening, pieces, spread
from distrare.methods.rounds import Rounds, Summing
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.stats.resampling import Offer, Reservoir
from distrare.stats.tails import Curve, Tally


@dataclass
class SamplingState(Importance, Rounds):
    """The `heaviest` draws are rows of a log-weight, a score and the point."""

    heaviest: Floats | None = None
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
class Drawing:
    """The draws from a proposal that is ready, and what they find."""

    target: Target
    sampler: Sampler

    def source(
        self, state: SamplingState, engine: Engine, history: list[Row], **options: bool
    ) -> "Proposed":
        """Draws from the last proposal. A first round is short if its trial had even weights."""
        first = engine.budget.usual(tuning.FIRST_DRAWS, self.target.cheap)
        tried = [phase.tally.relative_variance[0] for phase in state.drawn[-1:]]
        return Proposed(
            state=state,
            engine=engine,
            first=first // 4 if tried and tried[0] < tuning.BEST_VARIANCE else first,
            patience=tuning.DRAW_PATIENCE * first,
            history=history,
            target=self.target,
            sampler=self.sampler,
            **options,
        )

    def complete(self, found: Findings, state: SamplingState | None) -> Findings:
        """Put the estimate in place of splitting's rough one, once it has a sample to show."""
        if state and state.reservoir.rows is not None and state.count > 1:
            curve = state.reported(-math.inf if found.reached else found.curve.log_bound())
            found.diagnostics = sampling_checks(state, self.target)
            found.curve = curve.after(found.curve) if found.reached else curve
            found.method, found.samples = "cross-entropy", state.reservoir.rows
            found.reached, found.obstacle, found.binomial, found.sums = True, None, None, state.sums
        return found


@dataclass(frozen=True)
class ImportanceSampler(Drawing):
    """Every proposal for an estimate or a gradient is fitted, tried and used through this."""

    sampler: FittedSampler

    def own(self, points: Points) -> Points:
        return self.sampler.own(points, self.target)

    def fitted(self, state: Importance, pool: Points, check: Points) -> Phase:
        """A proposal that is fitted to the `pool`, and checked at other samples from the event."""
        return self.phase(state, self.sampler.fit(pool), check.z)

    def phase(self, state: Importance, proposal: Any, z: Array) -> Phase:
        ratios = self.sampler.log_ratio(proposal, z)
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
        history.append(Row("trial", engine.evaluations, count, *state.curve().rows[0, :3]))
        points = Points.independent(draws.points, draws.scores, log_weights)
        return points if isinstance(self.sampler, Arranging) else points.lightened()


@dataclass(frozen=True, kw_only=True)
class Proposed(TailSource[SamplingState]):
    """Draws from a proposal. If `wary`, it pauses after a round that has met outliers."""

    target: Target
    sampler: Sampler
    wary: bool = False

    stage = "importance sampling"

    def draw(self, count: int, summing: Summing | None) -> Iterator[None]:
        state, phase, target = self.state, self.state.phases[-1], self.target
        task = partial(_block, self.sampler, phase.proposal, state.thresholds, summing)
        sizes = lengthening(count, target.batch, state.blocks, target.cheap)
        blocks = (Block((i,), partial(task, n, i)) for i, n in sizes)
        for tally, offer, heaviest, sums in self.engine.map(blocks):
            phase.tally, state.heaviest = phase.tally + tally, _heaviest([heaviest, state.heaviest])
            state.reservoir.add(offer)
            state.add_sums(sums)
            yield

    def is_paused(self) -> bool:
        return self.wary and bool(len(self.state.outliers))

    def curve(self) -> Curve:
        return self.state.curve()

    def soundness(self, question: Question) -> tuple[bool, bool]:
        care, (draws, freedom) = self.engine.budget.care(self.target.cheap), tuning.SETTLED_WEIGHTS
        settled = not unsound_weights(self.state, (draws * care**2, freedom * care))
        return settled, not unsound_weights(self.state, tuning.TRUSTED_WEIGHTS)


def _block(
    sampler: Sampler,
    proposal: Any,
    thresholds: Floats,
    summing: Summing | None,
    count: int,
    order: int,
    target: Target,
    context: Context,
) -> tuple[Tally, Offer, Floats, Any]:
    tallies, offers, heavy, sums = [], [], [], []
    for size in pieces(count, target.stride):
        draws = sampler.draw(proposal, size, target, context, measured=bool(summing))
        hits, log_weights = sampler.weighed(proposal, draws, thresholds[0])
        tallies.append(Tally.of_tails(hits.scores, log_weights, thresholds, size))
        offers.append(Offer.of(hits.points, log_weights, order, context.rng))
        top = np.argpartition(-log_weights, min(tuning.OUTLIERS, len(log_weights) - 1))
        top = top[: tuning.OUTLIERS]
        heavy.append(np.column_stack([log_weights[top], hits.scores[top], hits.points[top]]))
        if summing:
            sums.append(summing(Weighted(size, np.arange(len(hits)), log_weights, hits.values)))
    offer = Offer.merged(offers, order, context.rng).mapped(partial(sampler.inputs, target=target))
    return total(tallies), offer, _heaviest(heavy), total(sums)


def _heaviest(parts: Sequence[Floats | None]) -> Floats:
    rows = np.concatenate([part for part in parts if part is not None])
    return rows[np.argsort(-rows[:, 0], kind="stable")[: tuning.OUTLIERS]]
