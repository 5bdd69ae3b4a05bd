"""One sample of a measure, and what it says about the measure at other parameters.

Every gradient estimator is a way to carry a sample to other parameters (Spall, section 15.2):

- score function: keep the inputs and their scores, and change the weights;
- pathwise and differences: keep the normals behind the inputs, and score again;
- hybrid: reweight the `held` inputs, and move the others;
- push-out: the same for an event, whose level is given a narrow density. The parameters then
  enter through that density and not through an indicator, so the estimate is smooth in them.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from distrare.algorithms.gradients.rare_outcomes import RareOutcome, forced, possible
from distrare.algorithms.importance import sampler_for
from distrare.algorithms.regenerative import CycleSample
from distrare.arrays import Array, Floats
from distrare.compiled import normals
from distrare.inputs.densities import Ratios
from distrare.methods.estimation.chains import grow
from distrare.methods.estimation.replication import Replicates, Schedule
from distrare.methods.parametric.problem import Measures, Point
from distrare.methods.parametric.reference import Reference
from distrare.methods.regenerative.problem import Cycles, seed_of
from distrare.model.context import Context
from distrare.model.paths import Switch
from distrare.model.target import Target
from distrare.stats.moments import Terms

_LARGEST_LOG = 200.0  # far outside any trust region, and short of overflow in a square


@dataclass(frozen=True)
class Rows:
    """Samples of a model, with oriented scores. `z` is None where they were drawn as inputs."""

    z: Floats | None
    x: Array
    scores: Floats
    log_weights: Floats

    def every(self, stride: int) -> "Rows":
        z = None if self.z is None else self.z[::stride]
        return Rows(z, self.x[::stride], self.scores[::stride], self.log_weights[::stride])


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

    `steps` are those of the derivatives in each parameter; `bandwidth` is the half-width of the level's
    density; `idle` names the parameters that changed nothing in the pilot, `watched` those that may
    move probability to outcomes that are seldom drawn, and `outcomes` has the ones that are known.
    `least` is the fewest units that will meet the outliers. `flaws` are what no sample can mend.
    """

    name: str
    at: Point
    reference: Reference
    estimator: str = "score-function"
    held: Array | None = None
    bandwidth: float = 0.0
    steps: Point | None = None
    idle: tuple[str, ...] = ()
    watched: tuple[str, ...] = ()
    outcomes: list[RareOutcome] = field(default_factory=list)
    least: int = 0
    flaws: tuple[str, ...] = ()

    def view(self, at: Point, problem: Measures) -> Any:
        return problem.view(self.name, at, self.reference.complement)

    def level(self, at: Point, problem: Measures) -> float:
        return problem.level(self.name, at, self.reference.complement)

    @property
    def rescoring(self) -> int:
        """The evaluations that it takes to carry one unit to one point."""
        return 0 if self.estimator == "score-function" else self.reference.rescoring

    def draw(self, count: int, problem: Measures, context: Context) -> Sample:
        sample = self._sample(self.view(self.at, problem), count, problem, context)
        view, witness = problem.view(self.name, self.at), None
        if sample.cycles:
            witness = view.process._witness(sample.cycles.paths, view.sign)
        elif sample.rows:
            sign = -1 if self.reference.complement else 1
            witness = view.witness(sample.rows.x, sign * sample.rows.scores)
        context.usage.see(witness and replace(witness, at=self.at), self.name)
        return sample

    def _sample(
        self, view: Target | Cycles, count: int, problem: Measures, context: Context
    ) -> Sample:
        seed, reference = seed_of(context), self.reference
        if isinstance(view, Cycles):
            return Sample(count, seed, cycles=self._cycles(self.at, count, seed, problem, context))
        if reference.schedule:
            return Sample(1, seed, _population(reference.schedule, view, context))
        inputs, rng = view.inputs, context.rng
        if reference.proposal is None:
            points, standard, log_ratio = normals(rng, count, inputs.dimension), True, None
        else:
            sampler = sampler_for(view, reference.family)
            points, standard = sampler.sample(reference.proposal, count, rng), sampler.standard
            log_ratio = partial(sampler.log_ratio, reference.proposal)
        outcomes = possible(self.outcomes, inputs)
        if outcomes and (standard or reference.family == "natural"):
            points, x, log_weights = forced(outcomes, inputs, points, standard, log_ratio, rng)
        else:
            x = inputs.from_normal(points) if standard else points
            log_weights = log_ratio(points) if log_ratio else np.zeros(count)
        z = points if standard else None
        return Sample(count, seed, Rows(z, x, scored(view, x, seed, context), log_weights))

    def switch(self, at: Point, problem: Measures) -> Switch | None:
        event = problem.event(self.name)
        if event is None:
            return None
        sign = -event._sign if self.reference.complement else event._sign
        return Switch(self.reference.tilt, self.level(at, problem), sign, event._kind != "overflow")

    def terms(
        self,
        sample: Sample,
        points: list[Point],
        problem: Measures,
        context: Context,
        narrow: int = 0,
    ) -> Terms:
        """A row for the plain estimate at `at`, and then one for each of the points.

        For push-out, the first `narrow` points come again at the end, with half the bandwidth.
        """
        if sample.rows:
            return self._of_rows(sample, points, narrow, problem, context)
        assert sample.cycles is not None
        base = problem.view(self.name, self.at).process
        if not self.rescoring:
            others = [problem.view(self.name, at).process for at in points]
            return sample.cycles.terms(base, [base, *others])
        parts = [sample.cycles.terms(base, [base])]
        for at in points:
            if at == self.at:
                parts.append(parts[0])
                continue
            process = problem.view(self.name, at).process
            cycles = self._cycles(at, sample.count, sample.seed, problem, context)
            parts.append(cycles.terms(process, [process]))
        shift = max(part.shift for part in parts)
        top = np.concatenate([part.top * math.exp(part.shift - shift) for part in parts])
        return Terms(top, np.concatenate([part.bottom for part in parts]), shift)

    def moved(self, rows: Rows, target: Target) -> Array:
        """The inputs at other parameters, for an estimator that scores them again."""
        if rows.z is None or self.held is None or self.held.all():
            return rows.x
        x = target.inputs.from_normal(rows.z)
        x[:, self.held] = rows.x[:, self.held]
        return x

    def _cycles(
        self, at: Point, count: int, seed: int, problem: Measures, context: Context
    ) -> CycleSample:
        process = problem.view(self.name, at).process
        return CycleSample.draw(process, count, self.switch(at, problem), seed, context)

    def carried(self, sample: Sample, target: Target, context: Context) -> Floats:
        """The scores of a sample's rows at other parameters."""
        assert sample.rows is not None
        return scored(target, self.moved(sample.rows, target), sample.seed, context)

    def _of_rows(
        self, sample: Sample, points: list[Point], narrow: int, problem: Measures, context: Context
    ) -> Terms:
        event, rows, base = problem.event(self.name), sample.rows, self.view(self.at, problem)
        assert rows is not None
        ratios, own_noise = Ratios(base.inputs, rows.x), np.zeros(1)
        if self.rescoring and self.reference.schedule and base.model.noisy:
            # A chain's noise is part of why it survived, and no seed repeats it. So it is kept.
            with np.errstate(invalid="ignore"):
                own_noise = rows.scores - self.carried(sample, base, context)
            own_noise[~np.isfinite(own_noise)] = 0.0
        values, logs = np.empty((2, 1 + len(points) + narrow, len(rows.x)))
        for k, at in enumerate([self.at, *points]):
            scores, logs[k], level = rows.scores, rows.log_weights, self.level(at, problem)
            if at != self.at:
                target = self.view(at, problem)
                if self.held is None or self.held.any():
                    logs[k] += ratios.log(target.inputs, self.held)
                if self.rescoring:
                    scores = self.carried(sample, target, context) + own_noise
            values[k] = _passed(scores, level, self.bandwidth * (k > 0)) if event else scores
            if 0 < k <= narrow:
                values[len(points) + k] = _passed(scores, level, self.bandwidth / 2)
                logs[len(points) + k] = logs[k]
        if self.reference.nominal:
            # Dividing by the weights takes the mean score out of the variance.
            weights = (
                np.exp(np.minimum(logs, _LARGEST_LOG)) if logs.any() else np.ones_like(logs[:1])
            )
            return Terms(values * weights, weights)
        shift = float(logs[0][values[0] != 0].max(initial=logs[0].min(initial=0.0)))
        values *= np.exp(np.minimum(logs - shift, _LARGEST_LOG))
        if sample.count != len(rows.x):
            values = values.sum(axis=1, keepdims=True)
        return Terms(values, np.ones((1, sample.count)), shift)


def scored(target: Target, x: Array, seed: int, context: Context) -> Floats:
    """Scores whose own noise, if they have any, is common to all parameters."""
    rng = np.random.default_rng(seed) if target.model.noisy else context.rng
    return target.score(x, replace(context, rng=rng))


def _passed(scores: Floats, level: float, bandwidth: float) -> Array:
    """The indicator of the event, or its integral against a kernel of order 4."""
    if not bandwidth:
        return scores >= level
    u = np.clip((scores - level) / bandwidth, -1, 1)
    square = u * u
    return np.asarray(0.5 + u * (45 - square * (50 - 21 * square)) / 32)


def _population(schedule: Schedule, target: Target, context: Context) -> Rows:
    """Every state of a population's last stage. Their weights add up to its floor's probability."""
    wave = Replicates.of(1, schedule)
    for stage, level in zip(schedule.stages, [*schedule.thresholds[:-1], -math.inf], strict=True):
        if wave.climbing(schedule):
            seeds = wave.seeds(stage, context.rng)
            wave.advance(stage, grow(stage, seeds, range(stage.chains), level, target, context))
    log_weights = np.full(len(wave.scores), wave.logs[0, -1] - math.log(schedule.stages[-1].size))
    z = wave.states[wave.order]
    return Rows(z, target.inputs.from_normal(z), wave.scores[wave.order], log_weights)
