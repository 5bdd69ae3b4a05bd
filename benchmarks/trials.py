"""The seeded calls of the quick gate. They use only public names, so any release can run them."""

import math
import os
import time
import warnings
from functools import partial

import numpy as np

import distrare as dr
from benchmarks import systems
from benchmarks.applications import STRUCTURES
from benchmarks.awkward import AWKWARD
from benchmarks.reference import CASES, PEER, Case, total
from examples import beam

FRUGAL = ("linear", "bridge A", "four-branch")
# The beam's answer is from importance sampling to 0.1%.
SLOW = CASES | STRUCTURES | {"beam": Case(beam.model, {"below": 0}, -15.020)}
_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
_CITIES = np.random.default_rng(0).random((40, 2))


def one_at_a_time(case):
    model = case.model

    def score(*row, rng=None, **named):
        more = {"rng": rng} if model.noisy else {}
        columns = {name: np.asarray(value)[None] for name, value in named.items()}
        return model.score(*(x[None] for x in row), **columns, **more)[0]

    slow = dr.Model(model.inputs, score, vectorized=False, copula=model.copula, noisy=model.noisy)
    return Case(slow, case.event, case.log_truth)


def awkward_names():
    return list(AWKWARD)


def awkward(name, seed):
    """The CPU time, the evaluations, the error, and the miss in errors; after a warm-up."""
    warnings.simplefilter("ignore", RuntimeWarning)
    make, options = AWKWARD[name]
    case = make()
    if case.model.dimension <= 1000:
        case.estimate(**options | {"max_evaluations": 30_000, "rng": 10**6})
    start = time.process_time()
    result = case.estimate(**options, rng=seed)
    seconds = time.process_time() - start
    return seconds, result.evaluations, result.relative_error, case.errors_off(result)


def _estimates(names, **options):
    return {name: partial(_estimate, CASES[name], **options) for name in names}


def _estimate(case, **options):
    result = case.estimate(**options)
    low, high = result.log_interval()
    off, miss = case.errors_off(result), math.expm1(result.log_probability - case.log_truth)
    return result, (low <= case.log_truth <= high, off, result.relative_error, miss)


def _timed(verb, *arguments, **fixed):
    return lambda rng: (verb(*arguments, **fixed, rng=rng), [math.nan] * 4)


SECTIONS = {
    # The large grid alone would take as long as all the others.
    "calibration": _estimates(name for name in CASES if name != "grid 3x10"),
    "speed": _estimates(PEER, max_evaluations=200_000),
    "frugality": _estimates(FRUGAL, max_evaluations=10_000),
    "other verbs": {
        "quantile": _timed(dr.quantile, CASES["exponential sum"].model, 1e-12),
        "splitting": _timed(CASES["bridge A"].estimate, method="splitting"),
        "cross-entropy": _timed(CASES["bridge A"].estimate, method="cross-entropy"),
        "count": _timed(dr.count, dr.Model(dr.Bits(30), total), above=28),
        "process": _timed(dr.estimate, systems.mm1(2), above=20, rel_error=0.02),
        "tour": _timed(
            dr.minimize, dr.problems.travelling_salesman(np.hypot(*(_CITIES[:, None] - _CITIES).T))
        ),
        "box": _timed(dr.minimize, dr.Model(dr.Box([-5] * 6, 5), lambda x: total((x - 1) ** 2))),
        "gradient": _timed(dr.sensitivity, dr.Probability(systems.member, below=0), {"area": 9}),
        "design": _timed(dr.design, **systems.DESIGNS["member"][0]),
    },
}


def jobs(section):
    return list(SECTIONS[section])


def run(section, job, seeds, core):
    """For each seed: covered, errors off, warned, the reported and real errors, and the work."""
    warnings.simplefilter("ignore", RuntimeWarning)
    call, rows = SECTIONS[section][job], []
    if _CORES:
        os.sched_setaffinity(0, [_CORES[core % 2 % len(_CORES)]])
    if not seeds.start:
        call(rng=10**6)  # loads the compiled kernels
    for seed in seeds:
        start = time.process_time()
        result, (covered, off, reported, real) = call(rng=seed)
        work = (result.evaluations, time.process_time() - start)
        rows.append((covered, off, bool(result.warnings), reported, real, *work))
    return rows
