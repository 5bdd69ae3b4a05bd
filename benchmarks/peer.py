"""OpenTURNS on the peer problems, with the same vectorised NumPy scores."""

import itertools
import math
import time
import warnings
from dataclasses import dataclass

import numpy as np
import openturns as ot

import distrare as dr
from benchmarks.reference import CASES

SUBSET, CROSS_ENTROPY, NAIS = "subset sampling", "cross-entropy", "NAIS"


@dataclass(frozen=True)
class Measured:
    """Means over seeds. `squared_error` is relative to the truth."""

    squared_error: float
    seconds: float
    evaluations: float

    @property
    def cost(self):
        return self.squared_error * self.seconds


def in_turn(runs, log_truth, seeds):
    """Each `run(seed)` gives a probability and a number of evaluations.

    They take turns seed by seed, so that a machine whose speed wanders treats them alike.
    """
    rows = []
    for seed, run in itertools.product(range(seeds), runs):
        start = time.process_time()
        probability, evaluations = run(seed)
        error = np.nan_to_num(probability) / math.exp(log_truth) - 1
        rows.append((error**2, time.process_time() - start, evaluations))
    return [Measured(*row) for row in np.reshape(rows, (seeds, len(runs), 3)).mean(axis=0)]


def ours(case, model=None, **options):
    def run(seed):
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            result = dr.estimate(model or case.model, **case.event, rng=seed, **options)
        return result.probability, result.evaluations

    run(10**6)  # loads the compiled kernels
    return run


def theirs(name, method, per_level):
    """A run that raises counts as an estimate of 0."""
    ot.Log.Show(ot.Log.NONE)
    ot.TBB.SetThreadsNumber(1)
    case = CASES[name]
    inputs = ot.JointDistribution(
        [
            ot.Exponential(1 / item.scale) if item.law.name == "expon" else ot.Normal()
            for item in case.model._inputs.marginals
        ]
    )
    calls, to_inputs = [], np.asarray
    if method == NAIS:  # it takes unbounded inputs only
        inputs, to_inputs = ot.Normal(case.model.dimension), case.model._inputs.from_normal

    def score(x):
        calls.append(len(x))
        if sum(calls) > 25 * per_level:
            raise ValueError("The levels have stalled.")
        return case.model.score(to_inputs(np.asarray(x)))[:, None]

    function = ot.PythonFunction(case.model.dimension, 1, func_sample=score)
    ((side, level),) = case.event.items()
    comparison = ot.GreaterOrEqual() if side == "above" else ot.LessOrEqual()
    output = ot.CompositeRandomVector(function, ot.RandomVector(inputs))
    event = ot.ThresholdEvent(output, comparison, level)

    def run(seed):
        calls.clear()
        ot.RandomGenerator.SetSeed(seed)
        if method == SUBSET:
            algorithm = ot.SubsetSampling(event, 2.0, 0.1)
        elif method == NAIS:
            algorithm = ot.NAIS(event, 0.1)
        else:
            algorithm = ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.1)
        algorithm.setBlockSize(per_level // 10)
        algorithm.setMaximumOuterSampling(10)
        algorithm.setMaximumCoefficientOfVariation(0.0)
        try:
            algorithm.run()
        except (RuntimeError, TypeError, ValueError):
            return 0.0, sum(calls)
        return algorithm.getResult().getProbabilityEstimate(), sum(calls)

    return run
