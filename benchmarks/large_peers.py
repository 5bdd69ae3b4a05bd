"""OpenTURNS on the large slow scores: its subset sampling, and its FORM with sampling."""

import argparse
import math
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import openturns as ot

from benchmarks.large import LARGE, OTHERS, margin
from benchmarks.large_models import history
from benchmarks.slow_peers import Margin, form_then_sampling

PER_LEVEL = 2000
# It takes no coarse model and no array, and finds its own gradients.
PROBLEMS = {
    name: own for name, own in LARGE.items() if "400," not in name and "Wen" not in name
} | {
    "Bouc-Wen": (OTHERS["Bouc-Wen"][0], 0.05),
    "linear oscillator's history": (
        lambda: margin(500, lambda z: 5 - np.abs(history(z)).max(), 3.148e-5),
        0.1,
    ),
}


def subset_sampling(margin, seed):
    """The estimate, and its stated relative error."""
    ot.RandomGenerator.SetSeed(seed)
    function = ot.PythonFunction(margin.dimension, 1, func_sample=margin)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(margin.dimension)))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0))
    algorithm.setBlockSize(PER_LEVEL // 10)
    algorithm.setMaximumOuterSampling(10)
    algorithm.run()
    result = algorithm.getResult()
    return result.getProbabilityEstimate(), result.getCoefficientOfVariation()


def trial(name, seed):
    """For each peer, the calls that the error takes, and the estimate over the truth."""
    warnings.simplefilter("ignore")
    ot.Log.Show(ot.Log.NONE)
    make, error = PROBLEMS[name]
    case = make()
    subset, form = Margin(case), Margin(case)
    estimate, stated = subset_sampling(subset, seed)
    try:
        sampled = form_then_sampling(form, seed, error)
    except (RuntimeError, TypeError):  # it found no design point
        sampled = 0.0
    truth = math.exp(case.log_truth)
    return subset.calls * (stated / error) ** 2, estimate / truth, form.calls, sampled / truth


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args(arguments).seeds)
    print("| Problem | Subset sampling: calls | Over the truth | FORM and sampling: calls ", end="")
    print("| Over the truth |\n" + "|---" * 5 + "|")
    with ProcessPoolExecutor() as pool:
        jobs = {name: pool.map(trial, [name] * len(seeds), seeds) for name in PROBLEMS}
        for name, job in jobs.items():
            calls, ratio, form_calls, form_ratio = np.median([*job], axis=0)
            print(
                f"| {name} | {round(calls, -3):,.0f} | {ratio:.2f} | {form_calls:,.0f} "
                f"| {form_ratio:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
