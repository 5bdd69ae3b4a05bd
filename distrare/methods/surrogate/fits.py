"""The work on a surrogate between two rounds of calls. Each function is one block."""

import math
from collections import deque
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from distrare import tuning
from distrare.algorithms.acquisition import upper_confidence_bound, variance_reduction
from distrare.algorithms.audit import Draws, unvisited
from distrare.algorithms.branches import Branches
from distrare.algorithms.cliffs import split
from distrare.algorithms.emulator import Emulator, Margin, chosen, usable
from distrare.algorithms.widening import Chains
from distrare.arrays import Floats
from distrare.families.clusters import blended, covering, fit_mixture
from distrare.families.mixture import Mixture
from distrare.families.points import Points
from distrare.methods.budget import Goal
from distrare.methods.estimation.questions import Question
from distrare.methods.estimation.splitting import SplittingEstimator
from distrare.methods.settings import Splitting
from distrare.methods.surrogate.subject import Data, Subject
from distrare.methods.surrogate.unexplained import FailurePoints, around
from distrare.methods.worker import nested
from distrare.model.context import Context
from distrare.model.model import Model
from distrare.model.target import Target
from distrare.stats.resampling import Offer, systematic
from distrare.stats.tails import Tally

NORMAL = stats.norm()


@dataclass(frozen=True)
class Fit:
    """What an emulator says at the offsets `t`. With no `proposal`, it has no event there.

    It expects a share of the probability to be `misclassified`. `unvisited` is the share of the
    half-spaces as likely as the event which hold no call. `batch` has the points to call next, and
    `unexplained` the calls in the event that it neither foresaw nor has a part for. `log_lacking`
    is then the most probability that the event may have outside its parts.
    `mispredicted` counts the other hits that it has no part for, and foresaw only roughly.
    """

    emulator: Emulator
    t: Floats
    level: float
    proposal: Mixture | None = None
    log_probability: float = -math.inf
    misclassified: float = math.inf
    unvisited: float = 1.0
    batch: Floats | None = None
    unexplained: Data | None = None
    log_lacking: float = -math.inf
    mispredicted: int = 0

    @property
    def depth(self) -> float:
        """That of a half-space with a tenth of the probability."""
        return -float(special.ndtri_exp(min(self.log_probability, 0) + math.log(tuning.NOTICEABLE)))

    @property
    def band(self) -> float:
        return min(max(2 * self.misclassified, tuning.LEAST_BAND), 1.0)


@dataclass(frozen=True)
class Fitter:
    subject: Subject
    question: Question

    def fit(self, data: Data, last: Fit | None, problem: Any, _: Context) -> Fit | None:
        """An emulator, with nothing yet said of its event. None if too few calls gave numbers."""
        target = self.subject.target(problem, self.subject.origin)
        data = data[usable(data.rows, data.margins)]
        if len(data) < tuning.FEWEST_CALLS:
            return None
        level = self.question.ceiling
        if level is None:
            level = last.level if last else float(np.quantile(data.scores, 0.9))
        data = data[chosen(data.scores, level, tuning.KEPT_CALLS)]
        width = target.model.dimension + len(self.subject.units)
        zeros = target.oriented(np.zeros((1, data.margins.shape[1])))[0]
        before = last.emulator.margins if last else []
        if len(zeros) == 1:
            emulator = _of_one_output(data, width, (level, zeros[0]), last)
        else:
            margins = [
                Margin.fit(data.rows, own, width, (level, zero), before[k] if last else None)
                for k, (own, zero) in enumerate(zip(data.margins.T, zeros, strict=True))
            ]
            emulator = Emulator(margins, target.every)
        unexplained = last.unexplained if last else None
        return Fit(emulator, self.subject.origin, level, unexplained=unexplained)

    def study(
        self, data: Data, fit: Fit, t: Floats, count: int, problem: Any, context: Context
    ) -> Fit:
        """Find the emulator's event by both routes, and the calls that would teach it most."""
        earlier, mature = fit.unexplained, len(data) > tuning.MATURE_CALLS
        fit = Fit(fit.emulator, t, fit.level, unexplained=earlier if mature else None)
        rng = context.rng
        points, common = self._explore(data, fit, problem, context)
        if not points:
            return fit
        proposal = Mixture.nominal(points.z.shape[1]) if common else covering(points)
        fit = replace(fit, proposal=proposal.astride())
        if self.question.ceiling is None:
            fit = replace(fit, level=self._quantile(fit, problem, context))
        draws = self.draws(fit, tuning.FIT_DRAWS, problem, context)
        if len(proposal.components) > 1 and 0 < draws.effective < tuning.AMPLE_FIT:
            # In many inputs, the families of splitting's samples may have passed for parts.
            whole = blended(proposal, fit_mixture(points, most=1), 1 / 2)
            fit = replace(fit, proposal=whole.astride())
            draws = self.draws(fit, tuning.FIT_DRAWS, problem, context)
        wrong, dimension = draws.misclassified, draws.z.shape[1]
        mass = draws.mass or float(wrong.sum())
        if not mass:
            return replace(fit, proposal=None)
        share = float(wrong.sum()) / mass if draws.mass else math.inf
        fit = replace(fit, log_probability=draws.shift + math.log(mass), misclassified=share)
        if share > tuning.MOST_MISCLASSIFIED:  # its parts are then everywhere, and explain nothing
            fit = replace(fit, unexplained=earlier)
        near = draws.weights * draws.attention(fit.band) if draws.mass else wrong
        chances = near / near.sum() + tuning.CURIOSITY * wrong / max(wrong.sum(), 1e-300)
        some = np.unique(systematic(chances, max(tuning.CANDIDATE_CALLS, 3 * count), rng))
        rows = self.subject.rows(problem, t, draws.z[some])
        batch = draws.z[some[variance_reduction(fit.emulator, rows, draws.deciding[some], count)]]
        usual = self.subject.rows(problem, t, np.zeros((1, dimension)))
        failures = FailurePoints(data, fit.emulator, fit.level, usual, dimension)
        unexplained, mispredicted = failures.of(proposal, fit.unexplained)
        return replace(
            fit,
            batch=np.vstack([*(around(z, rng) for z in mispredicted[:1]), batch]),
            unvisited=unvisited(data.rows[:, :dimension], fit.depth, rng),
            unexplained=unexplained,
            log_lacking=failures.log_lacking(unexplained),
            mispredicted=len(mispredicted),
        )

    def draws(self, fit: Fit, count: int, problem: Any, context: Context) -> Draws:
        assert fit.proposal is not None
        z = fit.proposal.sample(count, context.rng)
        rows = self.subject.rows(problem, fit.t, z)
        scores, sure, deciding = fit.emulator.judged(rows, fit.level)
        logs = fit.proposal.log_ratio(z) - math.log(count)
        shift = float(logs[sure >= min(np.quantile(sure, 0.99), 0)].max())
        return Draws(z, np.exp(np.minimum(logs - shift, 200)), shift, scores, sure, deciding)

    def freeze(self, fit: Fit, problem: Any, context: Context) -> tuple[Fit, Floats]:
        """With a proposal for the event and the shells around it; and the levels to measure at."""
        draws = self.draws(fit, tuning.FIT_DRAWS, problem, context)
        if draws.mass and fit.log_probability < math.log(tuning.COMMON):
            shares = draws.weights / (1 + (draws.sure < 0) * draws.distances()) ** 2
            logs = np.log(np.where(draws.distances() < tuning.SHELLS, shares, 0) + 1e-300)
            points = Points.independent(draws.z, draws.scores, np.where(logs > -690, logs, -np.inf))
            if points.weights.sum() > tuning.AMPLE_FIT:
                fit = replace(fit, proposal=covering(points))
                draws = self.draws(fit, tuning.FIT_DRAWS, problem, context)
        order = np.argsort(-draws.scores, kind="stable")
        scores, tail = draws.scores[order], np.cumsum(draws.weights[order])
        mass = draws.mass or float(tail[0])
        fit = replace(fit, log_probability=draws.shift + math.log(mass))
        ranks = tuning.THRESHOLDS * 4
        near = scores[np.searchsorted(tail[:-1], mass * np.linspace(3 / ranks, 3, ranks))]
        if self.question.ceiling is None:
            return fit, self.question.thresholds(near[-1], near)
        lower = near[:: -ranks // 6]
        return fit, np.unique([*lower[lower < fit.level], fit.level])

    def audit(
        self, fit: Fit, count: int, problem: Any, context: Context
    ) -> tuple[Floats, Floats, Floats]:
        """Points to call, the emulator's scores there, and their weights over its probability."""
        draws = self.draws(fit, max(tuning.FIT_DRAWS, 10 * count), problem, context)
        rows, weights = draws.audited(count, fit.band, context.rng)
        unit = math.exp(min(draws.shift - fit.log_probability, 200))
        return draws.z[rows], draws.scores[rows], np.minimum(weights * unit, 1e60)

    def baseline(
        self,
        fit: Fit,
        thresholds: Floats,
        count: int,
        order: int,
        problem: Any,
        context: Context,
    ) -> tuple[Tally, Offer]:
        """The emulator's own tail, and samples from its event."""
        assert fit.proposal is not None
        z = fit.proposal.sample(count, context.rng)
        rows = self.subject.rows(problem, fit.t, z)
        scores = fit.emulator.scores(rows)
        logs = np.where(scores >= thresholds[0], fit.proposal.log_ratio(z), -np.inf)
        inside = scores >= fit.level
        offer = Offer.of(rows[inside, -z.shape[1] :], logs[inside], order, context.rng)
        return Tally.of_tails(scores, logs, thresholds, count), offer

    def log_tails(self, fit: Fit, offsets: Floats, problem: Any, context: Context) -> Floats:
        """The emulator's log-probability at other offsets, on common draws."""
        assert fit.proposal is not None
        z = fit.proposal.sample(2 * tuning.FIT_DRAWS, context.rng)
        logs = fit.proposal.log_ratio(z) - math.log(len(z))
        rows = (self.subject.rows(problem, t, z) for t in [fit.t, *offsets])
        own, *others = (fit.emulator.scores(each) - fit.level for each in rows)
        # A soft edge takes most of the noise out of a difference between nearby offsets.
        soft = max(float(np.quantile(np.abs(own), 0.15)), 1e-100)
        edges = (special.log_ndtr(np.clip(gaps / soft, -100, 100)) for gaps in others)
        return np.array([special.logsumexp(logs + edge) for edge in edges])

    def _explore(
        self, data: Data, fit: Fit, problem: Any, context: Context
    ) -> tuple[Points | None, bool]:
        """Samples from the event of the emulator's upper bound, and whether it is common."""
        dimension = self.subject.target(problem, fit.t).model.dimension
        rows = partial(self.subject.rows, problem, fit.t)
        target = Target(
            Model([NORMAL] * dimension, lambda z: upper_confidence_bound(fit.emulator, rows(z)))
        )
        settings = Splitting(population=tuning.FIT_POPULATION)
        splitting = SplittingEstimator(target, self.question, settings, cools=False)
        state, engine = splitting.start(), nested(target, context, Goal(None, tuning.FIT_EFFORT))
        if self.question.ceiling is not None:  # every real hit may mark a part
            z = data.rows[data.scores >= fit.level][: tuning.KEPT_CALLS, :dimension]
            hits = Chains.at(z, target.model.score(z), np.sqrt((z**2).mean(axis=1)))
            state.widening.waiting = hits[hits.scores >= fit.level]
        deque(splitting.pilot(state, engine, hasty=True), maxlen=0)
        if not state.found:
            return None, False
        size = state.widening.log_total(state.log_probability)
        return state.pool(), size > math.log(tuning.COMMON_EVENT)

    def _quantile(self, fit: Fit, problem: Any, context: Context) -> float:
        assert fit.proposal is not None
        z = fit.proposal.sample(2 * tuning.FIT_DRAWS, context.rng)
        scores = fit.emulator.scores(self.subject.rows(problem, fit.t, z))
        order = np.argsort(-scores, kind="stable")
        tail = np.logaddexp.accumulate(fit.proposal.log_ratio(z)[order]) - math.log(len(z))
        return float(scores[order[np.searchsorted(tail[:-1], self.question.aim(0.0))]])


def _of_one_output(data: Data, width: int, ends: tuple[float, float], last: Fit | None) -> Emulator:
    """It may hide several margins."""
    rows, values = data.rows, data.margins[:, 0]
    before = last.emulator if last else None
    suspect = last and (last.unexplained or last.misclassified > 1 or last.emulator.has_cliff)
    if before and suspect and (margins := split(rows, values, width, ends, before.margins)):
        return Emulator(margins, False)
    return Branches(rows, values, width, ends).emulator(before)
