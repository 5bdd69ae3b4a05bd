"""One sample of a measure, and what it says about the measure at other parameters.

Every gradient estimator is a way to carry a sample to other parameters (Spall, section 15.2):

- score function: keep the inputs and their scores, and change the weights;
- pathwise and differences: keep the normals behind the inputs, and score again;
- hybrid: reweight the `held` inputs, and move the others;
- push-out: the same for an event, whose level is given a narrow density. The parameters then
  enter through that density and not through an indicator, so the estimate is smooth in them.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from distrare.arrays import Array, Floats
from distrare.compiled import normals
from distrare.methods.estimation.chains import grow
from distrare.methods.estimation.populations import Ladder, Wave
from distrare.methods.estimation.samplers import sampler_for
from distrare.methods.moments import Terms
from distrare.methods.parametric.problem import Measures, Point
from distrare.methods.parametric.reference import Reference
from distrare.methods.regenerative.cycles import CycleSample
from distrare.methods.regenerative.problem import Cycles, seed_of
from distrare.model.context import Context
from distrare.model.densities import Ratios
from distrare.model.paths import Switch
from distrare.model.target import Target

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

    `steps` are those of the derivatives in each parameter; `reach` is the half-width of the level's
    density; `idle` names the parameters that changed nothing in the pilot.
    """

    name: str
    at: Point
    reference: Reference
    estimator: str = "score-function"
    held: Array | None = None
    reach: float = 0.0
    steps: Point | None = None
    idle: tuple[str, ...] = ()

    @property
    def rescoring(self) -> int:
        """The evaluations that it takes to carry one unit to one point."""
        return 0 if self.estimator == "score-function" else self.reference.rescoring

    def draw(self, count: int, problem: Measures, context: Context) -> Sample:
        view, witness = problem.view(self.name, self.at), None
        sample = self._sample(view, count, problem, context)
        if sample.cycles:
            witness = view.process._witness(sample.cycles.paths, view.sign)
        elif sample.rows:
            witness = view.witness(sample.rows.x, sample.rows.scores)
        context.usage.see(witness and replace(witness, at=self.at), self.name)
        return sample

    def _sample(
        self, view: Target | Cycles, count: int, problem: Measures, context: Context
    ) -> Sample:
        seed, reference = seed_of(context), self.reference
        if isinstance(view, Cycles):
            return Sample(count, seed, cycles=self._cycles(self.at, count, seed, problem, context))
        if reference.ladder:
            return Sample(1, seed, _population(reference.ladder, view, context))
        z: Floats | None
        if reference.proposal is None:
            z, log_weights = normals(context.rng, count, view.model.dimension), np.zeros(count)
            x = view.inputs.from_normal(z)
        else:
            sampler = sampler_for(view, reference.family)
            points = sampler.sample(reference.proposal, count, context.rng)
            z, x = points if sampler.standard else None, sampler.inputs(points, view)
            log_weights = sampler.log_ratio(reference.proposal, points)
        return Sample(count, seed, Rows(z, x, scored(view, x, seed, context), log_weights))

    def switch(self, at: Point, problem: Measures) -> Switch | None:
        event = problem.event(self.name)
        if event is None:
            return None
        return Switch(self.reference.tilt, event._level(at), event._sign, event._kind != "overflow")

    def terms(
        self, sample: Sample, points: list[Point], problem: Measures, context: Context
    ) -> Terms:
        """A row for the plain estimate at `at`, and then one for each of the points."""
        if sample.rows:
            return self._of_rows(sample, sample.rows, points, problem, context)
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

    def _of_rows(
        self, sample: Sample, rows: Rows, points: list[Point], problem: Measures, context: Context
    ) -> Terms:
        event, reference = problem.event(self.name), self.reference
        nominal = reference.proposal is None and reference.ladder is None
        ratios = Ratios(problem.view(self.name, self.at).inputs, rows.x)
        values, logs = np.empty((2, len(points) + 1, len(rows.x)))
        for k, at in enumerate([self.at, *points]):
            scores, logs[k] = rows.scores, rows.log_weights
            if at != self.at:
                target = problem.view(self.name, at)
                if self.held is None or self.held.any():
                    logs[k] += ratios.log(target.inputs, self.held)
                if self.rescoring:
                    scores = scored(target, self.moved(rows, target), sample.seed, context)
            values[k] = _passed(scores, event._level(at), self.reach * (k > 0)) if event else scores
        if nominal:  # dividing by the weights takes the mean score out of the variance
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


def _passed(scores: Floats, level: float, reach: float) -> Array:
    """The indicator of the event, or its integral against a kernel of order 4."""
    if not reach:
        return scores >= level
    u = np.clip((scores - level) / reach, -1, 1)
    square = u * u
    return np.asarray(0.5 + u * (45 - square * (50 - 21 * square)) / 32)


def _population(ladder: Ladder, target: Target, context: Context) -> Rows:
    """Every state of a population's last stage. Their weights add up to its floor's probability."""
    wave = Wave.of(1, ladder)
    for stage, level in zip(ladder.stages, [*ladder.marks[:-1], -math.inf], strict=True):
        if wave.climbing(ladder):
            seeds = wave.seeds(stage, context.rng)
            wave.advance(stage, grow(stage, seeds, range(stage.chains), level, target, context))
    log_weights = np.full(len(wave.scores), wave.logs[0, -1] - math.log(ladder.stages[-1].size))
    z = wave.states[wave.order]
    return Rows(z, target.inputs.from_normal(z), wave.scores[wave.order], log_weights)
