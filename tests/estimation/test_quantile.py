import math

import pytest
from scipy import stats

import distrare as dr
from benchmarks.reference import total

SUM = dr.Model([stats.expon()] * 10, total)
LAW = stats.gamma(10)


def assert_covers(result, truth):
    low, high = result.interval(confidence=0.9999)
    assert low <= truth <= high
    assert result.interval()[0] <= result.value <= result.interval()[1]


@pytest.mark.parametrize("method", ["auto", "splitting", "cross-entropy"])
def test_a_rare_quantile(method):
    result = dr.quantile(SUM, 1e-12, method=method, rel_error=0.1, rng=0)
    assert_covers(result, LAW.isf(1e-12))
    assert result.status == "converged"
    # The interval's width in tail probability is what the relative error says.
    low, high = result.interval()
    assert LAW.logsf(low) - LAW.logsf(high) == pytest.approx(4 * result.relative_error, rel=0.3)


@pytest.mark.parametrize("method", ["auto", "splitting", "cross-entropy", "monte-carlo"])
@pytest.mark.parametrize(
    ("probability", "tail"), [(1e-3, "lower"), (0.5, "upper"), (0.1, "upper"), (0.999, "lower")]
)
def test_either_tail_at_any_probability(probability, tail, method):
    result = dr.quantile(SUM, probability, tail, method=method, rng=0)
    assert_covers(result, LAW.isf(probability) if tail == "upper" else LAW.ppf(probability))
    assert result.status == "converged"


@pytest.mark.parametrize("method", ["auto", "splitting", "cross-entropy"])
@pytest.mark.parametrize("probability", [1e-3, 5e-5, 1e-9])
def test_a_discrete_quantile_is_a_value_that_the_score_takes(method, probability):
    model = dr.Model([stats.bernoulli(0.5)] * 20, total)
    result = dr.quantile(model, probability, method=method, rng=0)
    assert_covers(result, stats.binom(20, 0.5).isf(probability))
    assert result.value % 1 == 0


def test_a_budget_that_runs_out_bounds_the_quantile_on_one_side():
    with pytest.warns(RuntimeWarning, match="budget ran out"):
        result = dr.quantile(SUM, 1e-30, max_evaluations=600, rng=0)
    assert math.isnan(result.value)
    assert LAW.median() < result.interval()[0] < LAW.isf(1e-30) < result.interval()[1]


@pytest.mark.parametrize("probability", [0, 1, -0.1, 2, math.nan, "1e-3"])
def test_a_probability_outside_the_unit_interval_is_refused(probability):
    with pytest.raises(dr.InputError, match="probability must be"):
        dr.quantile(SUM, probability)
