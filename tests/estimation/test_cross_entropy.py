import math

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks.reference import CASES, RATES_2X2, RATES_3X10, total
from tests.helpers import assert_near

ONE = dr.Model(stats.expon(), total)


def test_the_levels_follow_the_deterministic_version():
    """Rubinstein and Kroese, example 8.2: the level is -v log(rarity), and then v is 1 + level."""
    count, rarity = 200_000, 0.05
    settings = dr.CrossEntropy(family="natural", population=count, rarity=rarity)
    result = dr.estimate(ONE, above=32, method=settings, rng=0)
    levels = [row["level"] for row in result.history.to_pylist() if row["stage"] == "cross-entropy"]
    first = -math.log(rarity)
    error = math.sqrt((1 - rarity) / (rarity * count))  # of a quantile, over the mean
    assert levels[0] == pytest.approx(first, abs=4 * error)
    assert levels[1] == pytest.approx((1 + first) * first, abs=4 * error * 2 * (1 + first))
    assert levels[2] == 32
    assert result.details["means"] == pytest.approx([33], abs=4 * math.sqrt(33 * math.e / count))
    assert_near(result, math.exp(-32))


def test_variance_minimisation_finds_its_closed_form():
    """The second moment is proportional to v**2 exp(level / v) / (2 v - 1)."""
    level, count = 1.0, 400_000
    best = (1 + level + math.sqrt(1 + level**2)) / 2
    settings = dr.CrossEntropy(objective="variance", population=count)
    result = dr.estimate(ONE, above=level, method=settings, rng=0)
    assert result.details["means"] == pytest.approx([best], abs=4 * 2 / math.sqrt(count))


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("bridge A", {"family": "natural"}),
        ("bridge A", {"family": "natural", "objective": "variance"}),
        ("bridge A", {"family": "natural", "smoothing": 0.7}),
        ("bridge A", {"family": "natural", "single_level": True}),
        ("bridge A", {"single_level": True}),
        ("Weibull bridge", {"family": "transform"}),
        ("Student", {"family": "transform"}),
        ("coins", {"family": "natural"}),
        ("Poisson sum", {"family": "natural"}),
        ("corner", {"family": "natural"}),
        ("copula", {"family": "normal"}),
        ("four-branch", {}),
        ("RP111", {}),
        ("small ball", {}),
        ("linear", {}),
    ],
)
def test_families_and_variants_find_the_exact_answer(name, settings):
    result = CASES[name].estimate(method=dr.CrossEntropy(**settings), rng=0)
    assert abs(CASES[name].errors_off(result)) < 4
    assert (result.method, result.warnings) == ("cross-entropy", [])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("name", "family"),
    [("grid 3x10", None), ("grid 3x10", "natural"), ("two tails", "normal"), ("RP111", "normal")],
)
def test_a_family_that_does_not_fit_is_right_or_warns(name, family):
    settings = dr.CrossEntropy(family=family)
    result = CASES[name].estimate(method=settings, max_evaluations=150_000, rng=0)
    assert result.warnings or abs(CASES[name].errors_off(result)) < 4


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("name", "rates", "objective"),
    [("grid 2x2", RATES_2X2, "variance"), ("grid 3x10", RATES_3X10, "cross-entropy")],
)
def test_screening_finds_the_bottlenecks(name, rates, objective):
    settings = dr.CrossEntropy(screening=0.1, objective=objective)
    result = CASES[name].estimate(method=settings, max_evaluations=500_000, rng=0)
    assert result.details["bottlenecks"] == np.flatnonzero(rates == 1).tolist()
    assert result.method == "cross-entropy"
    assert result.warnings or abs(CASES[name].errors_off(result)) < 4


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_mode_that_the_pilot_often_loses_is_never_missed_in_silence():
    """One pilot in six follows the score to the mode that holds 1%, as one normal always does."""
    case, settings = CASES["RP110"], dr.CrossEntropy(family="normal")
    for seed in range(20):
        result = case.estimate(method=settings, max_evaluations=150_000, rng=seed)
        assert result.warnings or abs(case.errors_off(result)) < 4


class CommonScale:
    nominal = np.array([10.0])

    def statistics(self, x):
        return x.sum(axis=1, keepdims=True)

    def sample(self, means, n, rng):
        return rng.exponential(means[0] / 10, (n, 10))

    def log_ratio(self, means, x):
        return 10 * np.log(means[0] / 10) - x.sum(axis=1) * (1 - 10 / means[0])


@pytest.mark.parametrize("method", ["auto", "cross-entropy"])
def test_a_models_own_family_is_used(method):
    model = dr.Model([stats.expon()] * 10, total, family=CommonScale())
    result = dr.estimate(model, above=60, method=method, max_evaluations=60_000, rng=0)
    assert_near(result, stats.gamma(10).sf(60))
    assert result.method == "cross-entropy"


def test_a_model_with_its_own_move_can_use_any_family():
    model = dr.problems.independent_sum([stats.expon()] * 3)
    result = dr.estimate(model, above=25, method="cross-entropy", rng=0)
    assert_near(result, stats.gamma(3).sf(25))
    assert (result.method, result.warnings) == ("cross-entropy", [])


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("Student", {"family": "natural"}, "cannot serve the input x0, which is t"),
        ("copula", {"family": "natural"}, "independent inputs"),
        ("RP22", {"family": "mixture", "screening": 0.1}, "cannot serve screening"),
        ("RP22", {"family": "student"}, "not 'student'"),
        ("RP22", {"family": object()}, "has no nominal"),
        ("RP22", {"family": CommonScale()}, "sample returned shape"),
    ],
)
def test_a_family_that_cannot_serve_is_refused(name, settings, message):
    with pytest.raises(dr.InputError, match=message):
        CASES[name].estimate(method=dr.CrossEntropy(**settings), rng=0)
