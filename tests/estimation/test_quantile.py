import math

import numpy as np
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


@pytest.mark.parametrize("method", ["auto", "splitting"])
@pytest.mark.parametrize(
    ("law", "probability"),
    [(stats.poisson(0.1), 2e-4), (stats.poisson(0.01), 2e-4), (stats.bernoulli(0.2), 0.3)],
)
def test_a_tie_does_not_carry_the_climb_past_the_quantile(law, probability, method):
    result = dr.quantile(dr.Model(law, total), probability, method=method, rng=0)
    assert result.value == law.isf(probability)


def test_a_quantile_inside_an_atom_at_the_bottom():
    model = dr.Model(stats.norm(), lambda x: np.maximum(x[:, 0] - 2, 0))
    assert dr.quantile(model, 0.05, rng=0).value == 0


@pytest.mark.parametrize("probability", [0.4, 0.6])
def test_failures_stay_on_the_side_of_the_tail_asked_for(probability):
    def score(x):
        return np.where(x[:, 1] < 0.1, np.nan, x[:, 0])

    model = dr.Model([stats.uniform()] * 2, score, on_error="event")
    assert_covers(dr.quantile(model, probability, rng=0), (1 - probability) / 0.9)


@pytest.mark.parametrize(
    ("law", "score", "probability", "truth"),
    [
        (stats.norm(), lambda x: x + 10 * (x > 4), stats.norm.sf(4.003), 14.003),
        (stats.norm(), lambda x: np.floor(300 * x), 1e-6, 1426),
        (stats.pareto(0.05), lambda x: x, 1e-6, 1e120),
    ],
    ids=["a jump", "a fine lattice", "a sharp bend"],
)
def test_the_interval_allows_for_what_lies_between_the_levels(law, score, probability, truth):
    result = dr.quantile(dr.Model(law, score), probability, rel_error=0.003, rng=0)
    low, high = result.interval(confidence=0.9999)
    assert low <= truth <= high


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_a_run_that_stops_before_its_first_level_is_shown_and_stored(tail, tmp_path):
    model = dr.Model(stats.norm(), lambda x: x[:, 0])
    result = dr.quantile(model, 1e-5, tail, max_evaluations=10, rng=0, out=tmp_path)
    assert "out of budget" in repr(dr.load(tmp_path))
    assert result.interval() == (-float("inf"), float("inf"))
