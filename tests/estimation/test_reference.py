"""Every problem with a known answer, as a black box."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.reference import CASES, PUBLISHED


@pytest.mark.parametrize("name", CASES)
def test_the_automatic_method_finds_the_exact_answer(name):
    result = CASES[name].estimate(max_evaluations=300_000 if name == "grid 3x10" else None, rng=0)
    assert abs(CASES[name].errors_off(result)) < 4
    assert not result.warnings


@pytest.mark.parametrize("name", sorted(PUBLISHED.keys() - {"RP110", "grid 3x10"}))
def test_splitting_finds_the_exact_answer(name):
    case = CASES[name]
    result = case.estimate(
        method="splitting", max_evaluations=int(40 * case.log_truth**2) + 100_000, rng=0
    )
    assert abs(case.errors_off(result)) < 4


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("method", "budget"), [("auto", 12_000), ("splitting", 2000), ("splitting", 40_000)]
)
def test_intervals_cover_the_truth(method, budget):
    covered = []
    for name in ("RP22", "RP54", "four-branch"):
        for seed in range(30):
            result = CASES[name].estimate(method=method, max_evaluations=budget, rng=seed)
            low, high = result.log_interval()
            covered.append(low <= CASES[name].log_truth <= high)
    assert np.sum(covered) >= stats.binom(len(covered), 0.95).ppf(1e-3)
