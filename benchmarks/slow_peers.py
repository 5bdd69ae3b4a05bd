"""Peers on slow simulators, each in standard normal space, and the choice of a regression library.

UQpy pins an old NumPy, so install it without its dependencies:
``pip install --no-deps UQpy==4.2.1 beartype==0.18.5 fire termcolor``.
"""

import argparse
import importlib.util
import math
import sys
import time
import types
import warnings

import numpy as np
import openturns as ot
from sklearn import gaussian_process

from benchmarks.reference import total
from benchmarks.slow import SETS
from benchmarks.trials import SLOW
from distrare.algorithms.gaussian_process import GaussianProcess
from distrare.model.context import Context
from distrare.model.target import Target
from distrare.runtime.executor import one_blas_thread

MOST_CALLS = 20_000
CANDIDATES = 30_000  # AK-MCS learns on plain draws, of which some tens must be in the event


class Margin:
    """Below 0 in the event. It counts its calls."""

    def __init__(self, case):
        ((side, level),) = case.event.items()
        self.target, self.calls = Target(case.model, side == "above"), 0
        self.rng = np.random.default_rng(0)
        self.level, self.dimension = self.target.sign * level, case.model.dimension

    def __call__(self, z):
        z = np.reshape(np.asarray(z, dtype=float), (-1, self.dimension))
        self.calls += len(z)
        x = self.target.inputs.from_normal(z)
        return (self.level - self.target.wide_score(x, Context(self.rng)))[:, None]


def form_then_sampling(margin, seed, error=0.05):
    """OpenTURNS's FORM, and importance sampling at its design point."""
    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    function = ot.PythonFunction(margin.dimension, 1, func_sample=margin)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(margin.dimension)))
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(ot.Normal(margin.dimension).getRealization() * 0.1)
    solver.setCheckStatus(False)
    form = ot.FORM(solver, ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0))
    form.run()
    sampling = ot.PostAnalyticalImportanceSampling(form.getResult())
    sampling.setBlockSize(16)
    sampling.setMaximumOuterSampling(MOST_CALLS // 16)
    sampling.setMaximumCoefficientOfVariation(error)
    sampling.run()
    return sampling.getResult().getProbabilityEstimate()


def active_kriging(margin, seed):
    """UQpy's AK-MCS with the U function, four calls a round, and scikit-learn's process."""
    sys.modules.setdefault("torch", types.SimpleNamespace(Tensor=type("Tensor", (), {})))  # unused
    import UQpy
    from UQpy.run_model.RunModel import RunModel

    class Calls(RunModel):
        def __init__(self):
            self.qoi_list = []

        def run(self, samples, append_samples):
            self.qoi_list += margin(samples)[:, 0].tolist()

    class Process(gaussian_process.GaussianProcessRegressor):
        def fit(self, x, y, optimizations_number=None):
            self.kernel = getattr(self, "kernel_", self.kernel)
            return super().fit(x, y)

    rng, size, kernels = np.random.default_rng(seed), margin.dimension, gaussian_process.kernels
    process = Process(
        kernels.ConstantKernel() * kernels.Matern([3.0] * size, nu=2.5),
        alpha=1e-8,
        normalize_y=True,
    )
    learner = UQpy.AdaptiveKriging(
        [UQpy.Normal()] * size,
        Calls(),
        process,
        UQpy.UFunction(),
        learning_nsamples=CANDIDATES,
        n_add=4,
        random_state=seed,
    )
    learner.run(12 + 2 * size + 75, samples=2 * rng.standard_normal((12 + 2 * size, size)))
    return np.mean(
        [process.predict(rng.standard_normal((CANDIDATES, size))) <= 0 for _ in range(20)]
    )


def row(name, label, peer, seeds):
    case, runs = SLOW[name], []
    for seed in range(seeds):
        margin = Margin(case)
        try:
            probability = peer(margin, seed)
        except (RuntimeError, TypeError):  # OpenTURNS found no design point
            probability = 0.0
        runs.append((margin.calls, probability / math.exp(case.log_truth) - 1))
    calls, miss = np.transpose(runs)
    error = np.sqrt(np.mean(miss**2))
    print(f"| {name} | {label} | {seeds} | {np.median(calls):,.0f} | {error:.1%} |", flush=True)


def libraries():
    """A fit of 250 points in 20 inputs, and the mean and deviation at 20,000 more."""
    z = np.random.default_rng(0).standard_normal((20_250, 20))
    values, kernels = total(z) + np.sin(total(z[:, :3])), gaussian_process.kernels
    kernel = kernels.ConstantKernel() * kernels.Matern([13.0] * 20, nu=2.5) + kernels.DotProduct()
    theirs = gaussian_process.GaussianProcessRegressor(kernel, alpha=1e-6)
    rows = np.hstack([z, z])
    for label, call in {
        "distrare": lambda: (
            GaussianProcess.first(rows[:250], values[:250], 20).fitted(40)[0].predict(rows[250:])
        ),
        "scikit-learn": lambda: theirs.fit(z[:250], values[:250]).predict(z[250:], return_std=True),
    }.items():
        call()
        start = time.process_time()
        miss = np.std(call()[0] - values[250:])
        print(f"{label}: {time.process_time() - start:.2f} s of CPU, and a miss of {miss:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--kriging-seeds", type=int, default=50)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    with one_blas_thread():
        libraries()
        print("\n| Problem | Peer | Seeds | Median calls | Real error |\n" + "|---" * 5 + "|")
        for name in SETS["default"]:
            row(name, "FORM, then sampling", form_then_sampling, given.seeds)
        for name in SETS["default"]:
            if importlib.util.find_spec("UQpy") and SLOW[name].log_truth > math.log(
                20 / CANDIDATES
            ):
                row(name, "AK-MCS", active_kriging, given.kriging_seeds)
