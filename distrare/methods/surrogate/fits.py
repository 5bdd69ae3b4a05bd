"""The work on a fitted emulator between two rounds of calls. Each method is one block."""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, special

from distrare import tuning
from distrare.algorithms.acquisition import variance_reduction
from distrare.algorithms.audit import Draws, unvisited
from distrare.algorithms.strata import stratified
from distrare.algorithms.widening import Chains
from distrare.arrays import Floats, quiet_log
from distrare.families.clusters import blended, covering, fit_mixture
from distrare.families.mixture import Mixture
from distrare.families.points import Points
from distrare.methods.budget import Goal
from distrare.methods.estimation.questions import Question
from distrare.methods.estimation.splitting import SplittingEstimator
from distrare.methods.estimation.splitting_state import SplittingState
from distrare.methods.settings import Splitting
from distrare.methods.surrogate.data import Data
from distrare.methods.surrogate.fit import Fit, StandIn
from distrare.methods.surrogate.subject import Subject, is_large
from distrare.methods.surrogate.unexplained import FailurePoints, around
from distrare.methods.worker import nested
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.stats.resampling import Offer, systematic
from distrare.stats.tails import Tally


@dataclass(frozen=True)
class Fitter:
    subject: Subject
    question: Question

    def study(
        self, data: Data, fit: Fit, t: Floats, count: int, problem: Any, context: Context
    ) -> Fit:
        """Find the emulator's event by both routes, and the calls that would teach it most."""
        earlier, target, rng = fit.unexplained, self.subject.target(problem, t), context.rng
        mature = len(data) > tuning.MATURE_CALLS and not is_large(target)
        fit = replace(fit.afresh(t), unexplained=earlier if mature else None)
        stand_in = self._stand_in(fit, problem, context)
        if not (found := self._explore(data, fit, stand_in)).found:
            return fit
        fit, draws = self._covered(fit, found, stand_in)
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
        if fit.strata:  # a chain repeats its states
            some = some[np.unique(draws.z[some, 0], return_index=True)[1]]
        rows, deciding = stand_in.rows(draws.z[some]), draws.deciding[some]
        batch = draws.z[some[variance_reduction(fit.emulator, rows, deciding, count)]]
        # Elsewhere, what a process takes for noise may be ripples that more calls would resolve.
        if draws.mass and (target.model.noisy or is_large(target)):
            noise, cost = (
                fit.emulator.noise(rows, deciding),
                replace(draws, roughness=share).cost(fit.band),
            )
            saturated = target.model.noisy and noise > tuning.MOSTLY_NOISE
            fit = replace(fit, noise=noise, cost=cost, saturated=saturated)
        usual = stand_in.rows(np.zeros((1, dimension)))
        kind = is_large(target), not target.inputs.discrete.any()
        failures = FailurePoints(data, fit, usual, dimension, len(t), *kind)
        unexplained, mispredicted = failures.found()
        return replace(
            fit,
            batch=np.vstack([*(around(z, rng) for z in mispredicted[:1]), batch]),
            unvisited=unvisited(data.rows[data.fresh, :dimension], fit.depth, rng),
            unexplained=unexplained,
            log_lacking=failures.log_lacking(unexplained),
            mispredicted=len(mispredicted),
            sites=failures.sites(),
        )

    def freeze(self, fit: Fit, problem: Any, context: Context) -> tuple[Fit, Floats]:
        """With a proposal for the event and the shells around it; and the levels to measure at."""
        stand_in = self._stand_in(fit, problem, context)
        draws = _draws(fit, tuning.FIT_DRAWS, stand_in)
        if draws.mass and fit.log_probability < math.log(tuning.COMMON) and not fit.strata:
            distances = draws.distances()
            shares = draws.weights / (1 + (draws.sure < 0) * distances) ** 2
            shares *= distances < tuning.SHELLS
            if fit.roughness:
                shares = draws.weights * draws.attention(1.0)
            logs = np.log(shares + 1e-300)
            points = Points.independent(draws.z, draws.scores, np.where(logs > -690, logs, -np.inf))
            if points.weights.sum() > tuning.AMPLE_FIT:
                fit = replace(fit, proposal=_mixture(points, stand_in))
                draws = _draws(fit, tuning.FIT_DRAWS, stand_in)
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
        stand_in = self._stand_in(fit, problem, context)
        draws = _draws(fit, max(tuning.FIT_DRAWS, 10 * count), stand_in)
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
        """The emulator's own tail from about so many evaluations, and samples from its event."""
        assert fit.proposal is not None
        stand_in, inputs = (
            self._stand_in(fit, problem, context),
            self.subject.target(problem, fit.t).inputs,
        )
        if fit.strata:
            size = max(count // (2 * len(fit.strata)), tuning.FIT_POPULATION)
            z, scores, logs = stratified(fit.strata, size, Target(stand_in.model()), _own(context))
            top = logs.max()  # the whole population is one unit
            tails = np.exp(logs - top) @ (scores[:, None] >= thresholds)
            tally = Tally.of(top + quiet_log(tails[None]))
        else:
            scores = stand_in.scores(z := fit.proposal.sample(count, context.rng))
            logs = np.where(scores >= thresholds[0], fit.proposal.log_ratio(z), -np.inf)
            tally = Tally.of_tails(scores, logs, thresholds, count)
        inside = scores >= fit.level
        offer = Offer.of(z[inside], logs[inside], order, context.rng)
        return tally, offer.mapped(lambda z: inputs.from_normal(z).astype(float))

    def log_tails(self, fit: Fit, offsets: Floats, problem: Any, context: Context) -> Floats:
        """The emulator's log-probability at other offsets, on common draws."""
        stand_in = self._stand_in(fit, problem, context)
        z, logs = _weighted(fit, 2 * tuning.FIT_DRAWS, stand_in)
        own, *others = (replace(stand_in, t=t).scores(z) - fit.level for t in [fit.t, *offsets])
        # A soft edge takes most of the noise out of a difference between nearby offsets.
        soft = max(float(np.quantile(np.abs(own), 0.15)), 1e-100)
        edges = (special.log_ndtr(np.clip(gaps / soft, -100, 100)) for gaps in others)
        return np.array([special.logsumexp(logs + edge) for edge in edges])

    def _stand_in(self, fit: Fit, problem: Any, context: Context) -> StandIn:
        return StandIn(self.subject, fit.emulator, fit.t, problem, context)

    def _explore(self, data: Data, fit: Fit, stand_in: StandIn) -> SplittingState:
        """Both routes to the event of the emulator's upper bound."""
        target, dimension = Target(stand_in.model(optimistic=True)), stand_in.dimension
        settings = Splitting(population=tuning.FIT_POPULATION)
        splitting = SplittingEstimator(target, self.question, settings, cools=False)
        state = splitting.start()
        engine = nested(target, stand_in.context, Goal(None, tuning.FIT_EFFORT))
        if self.question.ceiling is not None:  # every real hit may mark a part
            z = data.rows[data.scores >= fit.level][: tuning.KEPT_CALLS, :dimension]
            hits = Chains.at(z, target.model.score(z), np.sqrt((z**2).mean(axis=1)))
            state.widening.waiting = hits[hits.scores >= fit.level]
        deque(splitting.pilot(state, engine, hasty=True), maxlen=0)
        return state

    def _covered(self, fit: Fit, found: SplittingState, stand_in: StandIn) -> tuple[Fit, Draws]:
        """With a way to draw from the event that was found, and for a quantile with its level."""
        points = found.pool()
        common = found.widening.log_total(found.log_probability) > math.log(tuning.COMMON_EVENT)
        mixture = Mixture.nominal(stand_in.dimension) if common else _mixture(points, stand_in)
        large, quantile = stand_in.dimension > tuning.FULLY_SEEN, self.question.ceiling is None
        fit = replace(fit, proposal=mixture.astride())
        if quantile:
            level = float(points.scores.min()) if large else self._quantile(fit, stand_in)
            fit = replace(fit, level=level)
        draws = _draws(fit, tuning.FIT_DRAWS, stand_in)
        if draws.effective < tuning.AMPLE_FIT and large and found.serves:
            fit = replace(fit, strata=found.pilot.levels)
            draws = _draws(fit, tuning.FIT_DRAWS, stand_in)
        elif 0 < draws.effective < tuning.AMPLE_FIT and len(mixture.components) > 1:
            # In many inputs, the families of splitting's samples may have passed for parts.
            whole = blended(mixture, fit_mixture(points, most=1), 1 / 2)
            fit = replace(fit, proposal=whole.astride())
            draws = _draws(fit, tuning.FIT_DRAWS, stand_in)
        if quantile and large:
            fit = replace(fit, level=self._quantile(fit, stand_in))
            draws = _draws(fit, tuning.FIT_DRAWS, stand_in)
        return fit, draws

    def _quantile(self, fit: Fit, stand_in: StandIn) -> float:
        z, logs = _weighted(fit, 2 * tuning.FIT_DRAWS, stand_in)
        order = np.argsort(-(scores := stand_in.scores(z)), kind="stable")
        tail = np.logaddexp.accumulate(logs[order])
        return float(scores[order[np.searchsorted(tail[:-1], self.question.aim(0.0))]])


def _mixture(points: Points, stand_in: StandIn) -> Mixture:
    """Among many inputs, it is fitted in the emulator's directions as far as those hold the event.

    They do not hold a point whose score falls far when the rest of it is drawn anew.
    """
    reduction, dimension = stand_in.emulator.reduction, stand_in.dimension
    if not (
        reduction and dimension > tuning.FULLY_SEEN and (axes := reduction.axes(dimension)).any()
    ):
        return covering(points)
    basis, points = linalg.orth(axes.T, rcond=tuning.FAINT_DIRECTION).T, points.inside
    along, fresh = points.z @ basis.T, stand_in.context.rng.standard_normal(points.z.shape)
    own, usual = stand_in.scores(points.z), np.median(stand_in.scores(fresh[: tuning.ROUND]))
    moved = stand_in.scores(fresh + (along - fresh @ basis.T) @ basis)
    falls = own - moved > tuning.FORESEEN * np.abs(own - usual)
    share = float(points.weights @ falls / points.weights.sum())
    if (~falls).sum() < tuning.FEWEST_CALLS:
        return covering(points)
    lifted = covering(replace(points, z=along)[~falls]).lifted(basis)
    return (
        blended(lifted, covering(points[falls]), share)
        if falls.sum() >= tuning.FEWEST_CALLS
        else lifted
    )


def _weighted(fit: Fit, count: int, stand_in: StandIn) -> tuple[Floats, Floats]:
    """About so many draws around the event, and the logarithms of their probabilities."""
    assert fit.proposal is not None
    context = stand_in.context
    if fit.strata:
        z, _, logs = stratified(fit.strata, count // 3, Target(stand_in.model()), _own(context))
        return z, logs
    z = fit.proposal.sample(count, context.rng)
    return z, fit.proposal.log_ratio(z) - math.log(count)


def _draws(fit: Fit, count: int, stand_in: StandIn) -> Draws:
    z, logs = _weighted(fit, count, stand_in)
    scores, sure, deciding = stand_in.judged(z, fit.level)
    shift = float(logs[sure >= min(np.quantile(sure, 0.99), 0)].max())
    weights = np.exp(np.minimum(logs - shift, 200))
    return Draws(z, weights, shift, scores, sure, deciding, fit.roughness)


def _own(context: Context) -> Context:
    """For calls of the stand-in, which are no evaluations."""
    return Context(context.rng, poll=context.poll)
