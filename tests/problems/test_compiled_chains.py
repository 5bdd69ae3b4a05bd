import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks.reference import CASES, MEANS_B, RATES_3X10

MODELS = {
    "grid 3x10": lambda: dr.problems.bridge_grid(RATES_3X10),
    "Weibull bridge": lambda: dr.problems.bridge_grid([[1 / MEANS_B]], shape=0.2),
    "exponential sum": lambda: dr.problems.independent_sum([stats.expon()] * 10),
    "Weibull sum 1e10": lambda: dr.problems.independent_sum([stats.weibull_min(0.2)] * 5),
    "two tails": lambda: dr.problems.two_tailed_sum(10, 1.05),
}


@pytest.mark.parametrize("name", MODELS)
def test_compiled_chains_find_the_exact_answer(name):
    result = dr.estimate(MODELS[name](), **CASES[name].event, rng=0)
    assert abs(CASES[name].errors_off(result)) < 4
    assert result.status == "converged"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dr.problems.bridge_grid(np.ones((2, 5))), r"not \(2, 5\)"),
        (lambda: dr.problems.bridge_grid([[[1, 1, 0, 1, 1]]]), r"rates\[0, 0, 2\] is 0"),
        (lambda: dr.problems.independent_sum([stats.t(3)]), "Term 0 is not one of"),
        (lambda: dr.problems.two_tailed_sum(3, -1), "ratio"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(dr.InputError, match=message):
        build()
