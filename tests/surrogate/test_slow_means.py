"""Means of slow scores, by a surrogate that real calls correct."""

import math

import numpy as np
import pytest
from scipy import stats

import distrare as dr

Z = stats.norm()
TAIL = Z.pdf(4) / Z.sf(4)


def slow(inputs, score):
    return dr.Model(inputs, score, vectorized=False)


def total(x):
    return x.sum()


@pytest.mark.parametrize(
    ("model", "question", "exact"),
    [
        (slow([stats.lognorm(0.5)] * 5, np.prod), {}, math.exp(5 / 8)),
        (slow(stats.pareto(2.5), total), {"above": 100}, 100 * 2.5 / 1.5),
        (slow(stats.norm(0, [3, 4]), total), {"below": -20, "of": lambda x: x}, [-1.8, -3.2]),
    ],
)
def test_a_few_hundred_calls_give_a_mean(model, question, exact):
    result = dr.expect(model, **question, rng=0)
    assert (result.method, result.status, result.warnings) == ("surrogate", "converged", [])
    assert result.evaluations == len(result.calls["score"].drop_null()) < 700
    exact = TAIL * np.array(exact) if "of" in question else exact
    assert np.all(np.abs(result.value - exact) < 3 * result.error)


def test_the_calls_remove_what_no_surrogate_can_learn():
    model = slow([Z] * 3, lambda x: 5 + x[0] + math.sin(300 * x[1]) ** 2)
    runs = [dr.expect(model, rel_error=0.005, rng=seed) for seed in range(5)]
    assert {run.method for run in runs} == {"surrogate"}
    assert abs(np.mean([(run.value - 5.5) / run.error for run in runs])) < 4 / math.sqrt(5)


@pytest.mark.parametrize("seed", range(6))
def test_the_error_allows_for_a_jump_that_only_wide_calls_have_met(seed):
    model = slow([Z] * 6, lambda x: 10 + 0.1 * x.sum() + 80 * (x[0] > 1.5 and x[1] > 1.5))
    result = dr.expect(model, rng=seed)
    assert abs(result.value - 10 - 80 * Z.sf(1.5) ** 2) < 4 * result.error


def test_a_failure_near_the_usual_inputs_is_an_error():
    def score(x):
        return math.nan if x[0] > 1.8 and x[1] > 1 else 10 + x.sum()

    with pytest.raises(dr.ScoreError, match="NaN"):
        dr.expect(slow([Z] * 4, score), rng=0)


@pytest.mark.filterwarnings("ignore::distrare.ResultWarning")
def test_a_value_too_large_to_fit_is_not_left_out():
    model = slow([Z] * 4, lambda x: 1e120 if x[0] > 4 else 10 + x.sum())
    result = dr.expect(model, rng=0)
    assert abs(result.value - 1e120 * Z.sf(4)) < 4 * result.error


def test_a_larger_budget_tries_the_surrogate_that_had_no_room(tmp_path):
    model = slow([Z] * 3, lambda x: 10 + x.sum())
    with pytest.warns(dr.ResultWarning):
        dr.expect(model, max_evaluations=40, rng=0, out=tmp_path)
    assert dr.expect(model, rng=0, out=tmp_path).method == "surrogate"


def trap(x):
    return 10 + x.sum() + 1e7 * (x[0] > 3.2 and x[1] < -3.2)


def test_a_large_value_that_it_did_not_foresee_sends_the_search_to_the_score():
    result = dr.expect(slow([Z] * 4, trap), rng=0)
    assert "did not foresee" in result.details["reason"]
    assert abs(result.value - 10 - 1e7 * Z.sf(3.2) ** 2) < 4 * result.error


def test_with_no_room_for_that_it_warns_and_a_larger_budget_goes_on(tmp_path):
    with pytest.warns(dr.ResultWarning):
        dr.expect(slow([Z] * 4, trap), max_evaluations=500, rng=0, out=tmp_path)
    result = dr.expect(slow([Z] * 4, trap), rng=0, out=tmp_path)
    assert abs(result.value - 10 - 1e7 * Z.sf(3.2) ** 2) < 4 * result.error


@pytest.mark.parametrize("law", [stats.pareto(1), stats.cauchy()])
def test_a_mean_that_does_not_exist_still_warns(law):
    with pytest.warns(dr.ResultWarning) as caught:
        dr.expect(slow(law, total), rng=0)
    assert "no-mean" in [each.message.code for each in caught]


@pytest.mark.filterwarnings("ignore::distrare.ResultWarning")
@pytest.mark.parametrize("question", [{}, {"above": 6}])
@pytest.mark.parametrize("budget", [10, 70, 130, 260])
def test_a_budget_is_kept(question, budget):
    result = dr.expect(slow([Z] * 2, total), **question, max_evaluations=budget, rng=0)
    assert result.evaluations <= budget
