"""Importance sampling from a series of proposals, each checked against splitting's samples.

A proposal that misses part of the event gives a wrong answer with a narrow interval, and its own
draws cannot show it. Samples from the event can: their likelihood ratios say how long it would
take to draw their like, and their mean ratio over the probability, minus 1, is the relative
variance of one draw.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from distrare.algorithms.importance import Draws, Sampler
from distrare.arrays import Floats
from distrare.families.points import Points
from distrare.methods.estimation.findings import Curve, Findings, Row
from distrare.methods.estimation.hidden_modes import HiddenMode, with_hidden_modes
from distrare.methods.estimation.questions import Question
from distrare.methods.estimation.splitting_run import SplittingRun
from distrare.methods.protocol import Block, Engine, lengthening, pieces
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.results.text import from_log, percent
from distrare.stats.reservoir import Offer, Reservoir
from distrare.stats.tally import Tally, next_round

_EVENT_POINTS = 1500
_SETTLED = (600, 80)  # effective draws and degrees of freedom that a run goes on for
_TRUSTED = (25, 5)  # and the fewest that it reports without a warning
_THIN = 0.8  # an error of splitting at which it often loses a whole mode
_BEYOND_CHANCE = math.log(5)
_LUCK = 500  # a relative variance that, with a noisy score, comes from rare lucky noise
_REMEDY = "Use method='auto' or 'splitting', or allow more evaluations."


@dataclass
class Phase:
    """The draws from one proposal. `checks` are its log-ratios at samples from the event."""

    proposal: Any
    checks: Floats
    tally: Tally

    def predicted(self, log_probability: float) -> float:
        """The relative variance of one draw."""
        log_mean = np.logaddexp.reduce(self.checks) - math.log(len(self.checks))
        return max(math.expm1(min(log_mean - log_probability, 700)), 0.1)

    def unseen(self, log_probability: float, draws: float) -> float:
        """The share of the event that this many draws would hardly ever touch."""
        return float((self.checks > log_probability + math.log(max(draws, 1) / 3)).mean())


@dataclass
class Importance:
    """`rough` is splitting's logarithm of the probability at the first threshold, with its `error`.

    The proposal is `validated` if it was checked against a run that it was not fitted to.
    """

    thresholds: Floats
    rough: float
    error: float
    phases: list[Phase] = field(default_factory=list)
    validated: bool = True
    planned: int = 0
    blocks: int = 0
    reservoir: Reservoir = field(default_factory=Reservoir)

    @property
    def drawn(self) -> list[Phase]:
        return [phase for phase in self.phases if phase.tally.count > 1]

    def curve(self) -> Curve:
        """From the latest draws alone. Earlier ones shaped the proposal, and would bias it low."""
        return Curve.of(self.thresholds, self.drawn[-1].tally)

    @property
    def surprising(self) -> bool:
        """Whether the latest draws hint at far more than splitting found, but do not measure it."""
        if not self.drawn:
            return False
        log_probability, error = self.curve().at(self.thresholds[0])
        return log_probability - self.rough > 1 + 2 * self.error and error > 0.2

    @property
    def log_probability(self) -> float:
        """The better of the two estimates at the first threshold."""
        if self.drawn and (curve := self.curve()).relative_error[0] < min(self.error, 0.2):
            return float(curve.log_probability[0])
        return self.rough


@dataclass(frozen=True)
class ImportanceSampler:
    """Runs importance sampling for a question."""

    target: Target
    question: Question
    sampler: Sampler

    def points(self, run: SplittingRun, hidden_modes: list[HiddenMode] | None = None) -> Points:
        """A run's samples from the event, and those of other parts, in the sampler's space."""
        kept = slice(None, None, math.ceil(len(run.scores) / _EVENT_POINTS))
        lines = run.genealogy.lines[kept, 0]
        points = Points.related(run.states[kept], run.scores[kept], lines)
        return self.own(with_hidden_modes(points, run, hidden_modes or []))

    def own(self, points: Points) -> Points:
        """Points of standard normal space, in the sampler's."""
        if self.sampler.standard:
            return points
        return replace(points, z=self.target.inputs.from_normal(points.z))

    def phase(self, state: Importance, proposal: Any, check: Points) -> Phase:
        empty = Tally.of(np.empty((0, len(state.thresholds))))
        return Phase(proposal, self.sampler.log_ratio(proposal, check.z), empty)

    def trial(self, state: Importance, phase: Phase, count: int, engine: Engine) -> Points:
        """Add a phase of `count` draws, and return them for the next fit."""
        parts = [
            *engine.map(
                Block((len(state.phases), i), partial(self.sampler.draw, phase.proposal, size))
                for i, size in enumerate(pieces(count, self.target.batch))
            )
        ]
        draws = Draws(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.scores for part in parts]),
        )
        log_weights = np.full(count, -np.inf)
        log_weights[draws.scores >= state.thresholds[0]] = self.sampler.weighed(
            phase.proposal, draws, state.thresholds[0]
        )[1]
        phase.tally = Tally.of_tails(draws.scores, log_weights, state.thresholds, count)
        state.phases.append(phase)
        return Points.independent(draws.points, draws.scores, log_weights)

    def run(self, state: Importance, engine: Engine, history: list[Row]) -> Iterator[None]:
        """Draw from the last proposal until the goal is met and the weights have settled."""
        phase, target = state.phases[-1], self.target
        while count := int(min(self._plan(state, engine) - phase.tally.count, engine.remaining)):
            draw = partial(_block, self.sampler, phase.proposal, state.thresholds)
            blocks = (
                Block((i,), partial(draw, size, i))
                for i, size in lengthening(count, target.batch, state.blocks, target.cheap)
            )
            for tally, offer in engine.map(blocks):
                phase.tally += tally
                state.reservoir.add(offer)
                state.blocks += 1
                if phase.tally.count == state.planned or not engine.remaining:
                    history.append(self.row(state, engine, "importance sampling"))
                yield

    def row(self, state: Importance, engine: Engine, stage: str) -> Row:
        level, log_probability, error, _ = state.curve().rows[0] if state.drawn else [math.nan] * 4
        count = state.phases[-1].tally.count
        return Row(stage, engine.evaluations, count, level, log_probability, error)

    def complete(self, found: Findings, state: Importance) -> Findings:
        """Put the estimate in place of splitting's rough one, once it has a sample to show."""
        if state.reservoir.rows is not None and state.phases[-1].tally.count > 1:
            found.method, found.doubts = "cross-entropy", self.doubts(state, _TRUSTED)
            found.curve, found.samples = state.curve().after(found.curve), state.reservoir.rows
            found.binomial = None
            dimension = self.target.model.dimension
            if not state.validated or (state.error > _THIN and dimension > 2):
                found.cautions.append(
                    "Too few evaluations went into exploring the event to rule out a separate "
                    "part of it, which would make the estimate too low. If it may have several, "
                    "allow more."
                )
            if self.target.model.noisy and state.phases[-1].tally.relative_variance[0] > _LUCK:
                found.cautions.append(
                    "The score's own noise seems to play a large part in the event. That tends to "
                    "make the estimate low and its interval too narrow. Make those draws inputs."
                )
        return found

    def doubts(self, state: Importance, least: tuple[int, int]) -> list[str]:
        curve, phase = state.curve(), state.phases[-1]
        log_probability, error, freedom = curve.rows[0, 1:]
        if (effective := 1 / (error**2 + 1 / max(phase.tally.count, 1))) < least[0]:
            return [
                f"The weights are degenerate: {phase.tally.count:,} draws count for only "
                f"{effective:.0f}. {_REMEDY}"
            ]
        if (unseen := phase.unseen(log_probability, phase.tally.count)) > error / 2:
            return [
                f"The proposal hardly ever draws from a part of the event that holds about "
                f"{percent(unseen)} of it, so the estimate may be too low. {_REMEDY}"
            ]
        if state.rough - log_probability > 5 * math.hypot(state.error, error) + 0.1:
            return [f"An independent splitting run gave a clearly higher probability. {_REMEDY}"]
        if freedom < least[1]:
            return [
                "The weights are heavy-tailed: a few draws carry the variance, so the error may "
                f"be too small. {_REMEDY}"
            ]
        return []

    def _plan(self, state: Importance, engine: Engine) -> int:
        """The number of draws in the last phase at the end of this round."""
        count, goal = state.phases[-1].tally.count, engine.goal
        if state.planned > count:
            return state.planned
        first = 8000 if self.target.cheap else 1000
        more = first
        if count:
            error = self.question.error(state.curve())
            more = next_round(count, error, goal)
            # More draws cure mild doubts. They do not cure a proposal that is simply wrong.
            if self.doubts(state, _SETTLED) or error == math.inf:
                if count < 32 * first:
                    more = min(max(more, count), 3 * count)
                elif goal.rel_error and (self.doubts(state, _TRUSTED) or error == math.inf):
                    more = 0
        state.planned = count + more
        return state.planned


def heed_contradiction(found: Findings) -> None:
    """Warn if splitting's answer is below that of the importance sampling that was given up.

    Bad weights make an estimate too low far more often than too high. And where a proposal that
    suited a run's samples has huge weights, they come from where no run went.
    """
    rows = [row for row in found.history if row.stage in ("trial", "importance sampling")]
    if not rows:
        return
    row = rows[-1]
    log_probability, error = found.curve.at(row.level)
    excess = row.log_probability - log_probability - 4 * error
    measured = row.relative_error < 0.25 and excess > -math.log1p(-4 * row.relative_error)
    warning = (
        f"Importance sampling gave {from_log(row.log_probability, 2)}, well above splitting. The "
        "event may have a part that the score does not lead toward. Give each way to fail a "
        "comparable margin, or estimate them one by one."
    )
    if measured or excess > _BEYOND_CHANCE:
        found.doubts.append(warning)
    elif excess > 0 and row.stage != "trial":
        found.cautions.append(warning)


def _block(
    sampler: Sampler,
    proposal: Any,
    thresholds: Floats,
    count: int,
    order: int,
    target: Target,
    context: Context,
) -> tuple[Tally, Offer]:
    tallies, offers = [], []
    for size in pieces(count, target.batch):
        draws = sampler.draw(proposal, size, target, context)
        hits, log_weights = sampler.weighed(proposal, draws, thresholds[0])
        tallies.append(Tally.of_tails(hits.scores, log_weights, thresholds, size))
        offers.append(Offer.of(hits.points, log_weights, order, context.rng))
    offer = Offer.merged(offers, order, context.rng).mapped(partial(sampler.inputs, target=target))
    return sum(tallies[1:], tallies[0]), offer
