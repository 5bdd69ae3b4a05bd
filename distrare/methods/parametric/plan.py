"""One sample of a measure, and what it says about the measure at other parameters."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from distrare import tuning
from distrare.algorithms.cooling import populations
from distrare.algorithms.gradients import estimators
from distrare.algorithms.gradients.estimators import Rows
from distrare.algorithms.gradients.rare_outcomes import RareOutcome, forced, occurred, possible
from distrare.algorithms.importance import sampler_for
from distrare.algorithms.regenerative import CycleSample
from distrare.algorithms.splitting import Schedule, replicate
from distrare.arrays import Array, Floats, Point
from distrare.compiled import normals
from distrare.diagnostics.codes import Diagnostic
from distrare.diagnostics.parametric import Balance
from distrare.inputs.densities import Ratios, compare
from distrare.methods.parametric.reference import Reference
from distrare.model.context import Context
from distrare.model.jumps import JumpProcess
from distrare.model.paths import Switch
from distrare.model.process import Cycles, Process
from distrare.model.systems import Measures
from distrare.model.target import Target
from distrare.model.tempered import Tempered
from distrare.stats.moments import Moments, Terms

_LARGEST_LOG = 200.0  # far outside any trust region, and short of overflow in a square
_ROUNDING = 1e-15


@dataclass(frozen=True)
class Sample:
    """`count` units. `seed` repeats the score's own noise, or the cycles."""

    count: int
    seed: int
    rows: Rows | None = None
    cycles: CycleSample | None = None

    @property
    def numbers(self) -> int:
        """About how many numbers it holds."""
        if self.cycles:
            return self.cycles.paths.draws.size + 3 * len(self.cycles.paths.scores)
        return 2 * self.rows.x.size if self.rows else 0


@dataclass(frozen=True)
class Plan:
    """How to sample the measure `name` at `at`, and how to carry the sample elsewhere.

    `steps` are those of the derivatives, and `bandwidth` is push-out's. `watched` names the
    parameters that may move probability to outcomes that are seldom drawn, and `outcomes` has the
    ones that are known. `flaws` are the doubts that no sample can lift.
    """

    name: str
    at: Point
    reference: Reference
    estimator: str = "score-function"
    held: Array | None = None
    bandwidth: float = 0.0
    steps: Point | None = None
    watched: tuple[str, ...] = ()
    outcomes: list[RareOutcome] = field(default_factory=list)
    flaws: tuple[Diagnostic, ...] = ()

    @property
    def rescoring(self) -> int:
        """The evaluations that it takes to carry one unit to one point."""
        return 0 if self.estimator == "score-function" else self.reference.rescoring

    def is_plain(self, problem: Measures) -> bool:
        """Whether samples cover the inputs' whole law, as a mean's do, and not just an event."""
        return self.reference.nominal or not (problem.event(self.name) or self.reference.schedule)

    def switch(self, at: Point, problem: Measures) -> Switch:
        event = problem.event(self.name)
        if event is None:
            return Switch(self.reference.tilt, self.reference.summit, is_mean=True)
        sign = -event._sign if self.reference.complement else event._sign
        level = problem.level(self.name, at, self.reference.complement)
        return Switch(self.reference.tilt, level, sign, event._kind != "overflow")

    def trusted(self, moments: Moments, row: int, share: float) -> bool:
        """Whether a row's effective sample is large, and at least `share` of the first's."""
        here = moments.effective[0]
        least = max(tuning.TRUSTED_UNITS * min(self.reference.enough, here), share * here)
        most = max(tuning.MOST_DOMINANCE, moments.dominance[0])
        return moments.is_even(row, least, math.inf if self.reference.schedule else most)


@dataclass(frozen=True)
class Work:
    """A plan in a block. Without a context, it serves a sample that is only looked at again."""

    plan: Plan
    problem: Measures
    context: Context = field(default_factory=lambda: Context(np.random.default_rng(0)))

    def view(self, at: Point) -> Any:
        return self.problem.view(self.plan.name, at, self.plan.reference.complement)

    def level(self, at: Point) -> float:
        return self.problem.level(self.plan.name, at, self.plan.reference.complement)

    def scored(self, target: Target, seed: int, x: Array) -> Floats:
        """Scores whose own noise, if they have any, is common to all parameters."""
        rng = np.random.default_rng(seed) if target.model.noisy else self.context.rng
        return target.score(x, replace(self.context, rng=rng))

    def draw(self, count: int) -> Sample:
        sample = self._sample(self.view(self.plan.at), count)
        view, witness = self.problem.view(self.plan.name, self.plan.at), None
        if sample.cycles:
            witness = view.process._witness(sample.cycles.paths, view.sign)
        elif sample.rows:
            sign = -1 if self.plan.reference.complement else 1
            witness = view.witness(sample.rows.x, sign * sample.rows.scores)
        self.context.usage.see(witness and replace(witness, at=self.plan.at), self.plan.name)
        return sample

    def _sample(self, view: Target | Cycles, count: int) -> Sample:
        seed, reference = self.context.seed(), self.plan.reference
        if isinstance(view, Cycles):
            return Sample(count, seed, cycles=self._cycles(self.plan.at, count, seed))
        if reference.schedule:
            return Sample(1, seed, self._population(reference.schedule, view))
        inputs, rng = view.inputs, self.context.rng
        if reference.proposal is None:
            points, standard, log_ratio = normals(rng, count, inputs.dimension), True, None
        else:
            sampler = sampler_for(view, reference.family)
            points, standard = sampler.sample(reference.proposal, count, rng), sampler.standard
            log_ratio = partial(sampler.log_ratio, reference.proposal)
        outcomes = possible(self.plan.outcomes, inputs)
        if outcomes and (standard or reference.family == "natural"):
            points, x, log_weights = forced(outcomes, inputs, points, standard, log_ratio, rng)
        else:
            x = inputs.from_normal(points) if standard else points
            log_weights = log_ratio(points) if log_ratio else np.zeros(count)
        z = points if standard else None
        return Sample(count, seed, Rows(z, x, self.scored(view, seed, x), log_weights))

    def _population(self, schedule: Schedule, view: Target) -> Rows:
        """The states of a last stage, with weights. On the score's own levels, every one counts."""
        reference, context = self.plan.reference, self.context
        climbed, cooling = reference.climbed(view), reference.cooling
        if cooling:  # the system may have moved since the schedule was found
            level = self.level(self.plan.at) if climbed is view else cooling.level
            cooling = replace(cooling, parts=climbed.parts, level=level)
            found = populations(schedule, 1, Tempered.of(cooling, climbed), context)
            z, scores = cooling.normals(found.states, rng=context.rng), cooling.scores(found.states)
            logs = found.log_weights
        else:
            if climbed is view:
                last = np.append(schedule.thresholds[:-1], -np.inf)
                schedule = replace(schedule, thresholds=last)
            population = replicate(schedule, 1, climbed, context)
            z, scores = population.states[population.order], population.scores[population.order]
            logs = population.finish(schedule)
        if climbed is not view and len(z):
            values = climbed.measured(z, np.zeros(len(z), bool), context)[1]
            scores, logs = values[:, 1] / values[:, 0], logs + np.log(values[:, 0])
        z = np.ascontiguousarray(z[:, : view.model.dimension])
        return Rows(z, view.inputs.from_normal(z), scores, logs)

    def terms(self, sample: Sample, points: list[Point], narrow: int = 0) -> Terms:
        """A row for the plain estimate at `at`, and then one for each of the points.

        For push-out, the first `narrow` points come again at the end, with half the bandwidth.
        """
        if sample.rows:
            return self._of_rows(sample, points, narrow)
        assert sample.cycles is not None
        base = self.view(self.plan.at).process
        if not self.plan.rescoring:
            others = [self.view(at).process for at in points]
            return sample.cycles.terms(base, [base, *others])
        parts = [sample.cycles.terms(base, [base])]
        for at in points:
            if at == self.plan.at:
                parts.append(parts[0])
                continue
            process = self.view(at).process
            cycles = self._cycles(at, sample.count, sample.seed)
            parts.append(cycles.terms(process, [process]))
        shift = max(part.shift for part in parts)
        top = np.concatenate([part.top * math.exp(part.shift - shift) for part in parts])
        return Terms(top, np.concatenate([part.bottom for part in parts]), shift)

    def _cycles(self, at: Point, count: int, seed: int) -> CycleSample:
        process = self.view(at).process
        return CycleSample.draw(
            process, count, self.plan.switch(at, self.problem), seed, self.context
        )

    def carried(self, sample: Sample, ratios: Ratios, at: Point) -> tuple[Floats, Floats]:
        """The scores and log weights of a sample's rows at other parameters."""
        target, rows = self.view(at), sample.rows
        assert rows is not None
        score = partial(self.scored, target, sample.seed)
        if self.plan.held is None:
            return estimators.score_function(rows, ratios, target.inputs)
        if self.plan.held.any():
            return estimators.hybrid(rows, ratios, target.inputs, score, self.plan.held)
        return estimators.pathwise(rows, target.inputs, score)

    def balance(self, sample: Sample, at: Point) -> Balance:
        """Of a sample that is carried to a point nearby."""
        base, other = (self.view(point) for point in (self.plan.at, at))
        if sample.cycles:
            paths = sample.cycles.paths
            logs = base.process._reweigher(paths)(other.process)[0]
            logs = np.where(np.abs(logs) > _ROUNDING, logs, 0.0)
            if sample.cycles.plain or not sample.cycles.switch.is_mean:
                return Balance.of_counts((logs > 0).sum(), (logs < 0).sum())
            if not logs.any() and _tables_differ(base.process, other.process):
                # The cycles never came to the part of the law that changes.
                return Balance.of_counts(1, 0, sample.count)
            return Balance.of_ratios(np.add.reduceat(logs, paths.ends[:-1]))
        assert sample.rows is not None
        x, changed = sample.rows.x, compare(base.inputs, other.inputs)[0]
        if self.plan.is_plain(self.problem):
            logs = Ratios(base.inputs, x).log(other.inputs, self.plan.held)
            return Balance.of_ratios(logs, np.exp(sample.rows.log_weights))
        hits = [occurred(o, base.inputs, x).sum() for o in self.plan.outcomes if changed[o[0]]]
        return Balance.of_counts(sum(hits), len(x) if hits else 0)

    def _of_rows(self, sample: Sample, points: list[Point], narrow: int) -> Terms:
        event, rows, base = self.problem.event(self.plan.name), sample.rows, self.view(self.plan.at)
        assert rows is not None
        ratios, own_noise = Ratios(base.inputs, rows.x), np.zeros(1)
        if self.plan.rescoring and self.plan.reference.schedule and base.model.noisy:
            # Survivors have lucky noise, which no seed repeats, so add it to their new scores.
            with np.errstate(invalid="ignore"):
                own_noise = rows.scores - self.carried(sample, ratios, self.plan.at)[0]
            own_noise[~np.isfinite(own_noise)] = 0.0
        values, logs = np.empty((2, 1 + len(points) + narrow, len(rows.x)))
        for k, at in enumerate([self.plan.at, *points]):
            scores, logs[k], level = rows.scores, rows.log_weights, self.level(at)
            if at != self.plan.at:
                scores, logs[k] = self.carried(sample, ratios, at)
                scores = scores + own_noise
            bandwidth = self.plan.bandwidth * (k > 0)
            values[k] = estimators.push_out(scores, level, bandwidth) if event else scores
            if 0 < k <= narrow:
                values[len(points) + k] = estimators.push_out(scores, level, bandwidth / 2)
                logs[len(points) + k] = logs[k]
        if self.plan.is_plain(self.problem):
            # Self-normalised weights, so that a large mean score adds nothing to the variance.
            weights = np.exp(np.minimum(logs if logs.any() else logs[:1], _LARGEST_LOG))
            return Terms(values * weights, weights)
        shift = float(logs[0][values[0] != 0].max(initial=logs[0].min(initial=0.0)))
        values *= np.exp(np.minimum(logs - shift, _LARGEST_LOG))
        if sample.count != len(rows.x):
            values = values.sum(axis=1, keepdims=True)
        return Terms(values, np.ones((1, sample.count)), shift)


def _tables_differ(base: Process, other: Process) -> bool:
    if not (isinstance(base, JumpProcess) and isinstance(other, JumpProcess)):
        return False
    alike = base._table.shape == other._table.shape
    return not (alike and np.allclose(base._table, other._table, rtol=10 * _ROUNDING, atol=0))
