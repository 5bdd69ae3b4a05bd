"""The surrogate: its estimates against exact answers, its fallback, and its refusals."""

import math
import re
import warnings
import zlib

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks.trials import SLOW, one_at_a_time
from tests.helpers import assert_near

NORMAL = stats.norm()


def slow(score, count=2, **options):
    return dr.Model([NORMAL] * count, score, vectorized=False, **options)


def first(x):
    return x[0]


@pytest.mark.parametrize("name", ["four-branch", "oscillator", "RP8", "metaball"])
def test_a_few_hundred_calls_give_the_answer(name):
    case = one_at_a_time(SLOW[name])
    result = case.estimate(rng=0)
    assert (result.method, result.status) == ("surrogate", "converged")
    assert result.details["reason"] == "the score is slow"
    assert abs(case.errors_off(result)) < 4
    assert result.evaluations == len(result.calls) < 400


def test_a_quantile():
    model = dr.Model([stats.lognorm(0.3)] * 3, np.prod, vectorized=False)
    result = dr.quantile(model, 1e-6, rng=0)
    low, high = result.interval(confidence=0.9999)
    assert low < math.exp(0.3 * math.sqrt(3) * NORMAL.isf(1e-6)) < high < 1.05 * low
    assert result.evaluations < 400


def test_the_error_that_is_asked_for_sets_the_calls():
    rough, fine = (dr.estimate(slow(sum), above=6, rel_error=e, rng=0) for e in (0.3, 0.005))
    assert_near(fine, NORMAL.sf(6 / math.sqrt(2)))
    assert fine.relative_error <= 0.005
    assert rough.evaluations < fine.evaluations / 2


def test_rounds_have_the_size_of_the_batch():
    result = dr.estimate(slow(sum), above=6, method=dr.Surrogate(batch=10), rng=0)
    assert_near(result, NORMAL.sf(6 / math.sqrt(2)))
    assert not (result.history["samples"].to_numpy() % 10).any()


def test_a_mode_in_other_units_is_learnt_from_its_cliff():
    model = slow(lambda x: min(4 - x[:3].sum() / 3**0.5, 1e3 * (4 - x[3:].sum() / 3**0.5)), 6)
    result = dr.estimate(model, below=0, rng=0)
    assert (result.method, result.status) == ("surrogate", "converged")
    assert_near(result, 1 - NORMAL.cdf(4) ** 2)


def hidden(x):
    return max(x[0], 4 + math.cos(x[1]) ** 2 / 10 if x[1:].sum() > 4 * math.sqrt(11) else -9.0)


def test_a_part_that_it_cannot_explain_is_named_or_sampled():
    with pytest.warns(dr.ResultWarning) as caught:
        dr.estimate(slow(hidden, 12), above=4, method="surrogate", max_evaluations=300, rng=0)
    assert {each.message.code for each in caught} & {"unexplained-calls", "poor-surrogate"}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_sampling_takes_over_from_a_surrogate_that_does_not_fit(caplog):
    result = dr.estimate(slow(hidden, 12), above=4, rel_error=0.1, rng=0)
    assert result.method != "surrogate"
    assert "surrogate" in result.details["reason"]
    assert result.details["reason"].split(";")[0] in caplog.text
    assert_near(result, 2 * NORMAL.sf(4))


def test_why_a_slow_score_is_sampled_is_logged_first_and_kept(caplog):
    def score(x):
        logged.append(bool(caplog.records))
        return float(x.sum())

    logged, model = [], dr.Model([stats.poisson(3)] * 2, score, vectorized=False)
    result = dr.estimate(model, above=12, rel_error=0.2, rng=0)
    assert result.details["reason"].startswith("no input is continuous")
    assert re.search("since no input is continuous.* about [0-9,]+ calls", caplog.text)
    assert logged.count(False) <= 3


def test_a_model_that_it_cannot_serve_is_refused():
    with pytest.raises(dr.InputError, match="no input is random"):
        dr.estimate(dr.Model([1.0], first, vectorized=False), above=1, method="surrogate")


def test_too_small_a_budget_says_what_would_do():
    with pytest.raises(dr.InputError, match="at least 52 calls"):
        dr.estimate(slow(pytest.fail), above=4, method="surrogate", max_evaluations=30)
    with pytest.warns(dr.ResultWarning) as caught:
        dr.estimate(slow(first), above=4, max_evaluations=30, rng=0)
    assert any("from 52 calls" in str(each.message) for each in caught)
    with pytest.warns(dr.ResultWarning):
        assert_near(
            dr.estimate(slow(first), above=4, max_evaluations=52, rng=0, rel_error=0.01),
            NORMAL.sf(4),
        )


@pytest.mark.parametrize("on_error", ["raise", "safe", "event"])
def test_a_solver_that_fails_only_on_wide_calls_costs_little(on_error):
    def score(x):
        if np.linalg.norm(x) > 9:
            raise ArithmeticError("no convergence")
        return x[0]

    result = dr.estimate(slow(score, 6, on_error=on_error), above=4, rng=0)
    assert_near(result, NORMAL.sf(4))
    assert not result.warnings
    assert result.evaluations < 400
    assert "ArithmeticError('no convergence')" in result.calls["error"].to_pylist()


def strictly(verb, *arguments, **options):
    with warnings.catch_warnings(action="error", category=dr.ResultWarning):
        return verb(*arguments, **options)


def test_a_solver_that_fails_where_it_matters_is_named():
    model = slow(lambda x: x[0] if x[1] > -3.3 else math.nan, 3)
    named = []
    for seed in range(4):  # a wide call that fails gives a warning, and one near the event an error
        with pytest.raises((dr.ResultWarning, dr.ScoreError), match="for the sample") as caught:
            strictly(dr.estimate, model, above=5, rng=seed)
        named.append(caught.type)
    assert dr.ResultWarning in named


def test_a_gradient_in_a_law_and_in_the_score():
    def system(mean, capacity):
        return dr.Model([stats.norm(mean, 1)] * 2, lambda x: x.sum() / capacity, vectorized=False)

    result = dr.sensitivity(dr.Probability(system, above=1), {"mean": 1, "capacity": 8}, rng=0)
    slope = stats.norm(2, math.sqrt(2)).pdf(8)
    assert result.method == "surrogate"
    assert result.evaluations < 1000
    for name, truth in {"mean": 2 * slope, "capacity": -slope}.items():
        assert abs(result.gradient[name] - truth) < 4 * result.gradient_error[name]
    assert result.surface(capacity=8.2) == pytest.approx(stats.norm(2, 2**0.5).sf(8.2), rel=0.15)


def test_a_gradient_is_not_taken_across_a_bend():
    def system(middle):
        return slow(lambda x: (x[0] - middle + 10) ** 2)

    result = dr.sensitivity(dr.Probability(system, above=16), {"middle": 10.1}, rng=0)
    truth = NORMAL.pdf(3.9) - NORMAL.pdf(4.1)
    assert abs(result.gradient["middle"] - truth) < 4 * result.gradient_error["middle"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_random_crashes_that_count_as_the_event_are_sampled():
    model = slow(lambda x: x[0] if zlib.crc32(x.tobytes()) % 20 else math.nan, on_error="event")
    assert_near(dr.estimate(model, above=4, rel_error=0.2, rng=0), 0.05)


def test_a_design():
    def system(capacity):
        return slow(lambda x: capacity - x.sum())

    result = dr.design(
        lambda capacity: capacity,
        measures={"risk": dr.Probability(system, below=0)},
        bounds={"capacity": (1, 12)},
        limits={"risk": (None, 1e-5)},
        rng=0,
    )
    assert (result.method, result.status) == ("surrogate", "converged")
    assert abs(result.x["capacity"] - 2**0.5 * NORMAL.isf(1e-5)) < 4 * result.errors["capacity"]
    assert result.evaluations < 1000


def test_an_interval_allows_for_a_part_that_the_surrogate_lacks():
    case = one_at_a_time(SLOW["largest of 30"])
    with pytest.warns(dr.ResultWarning):
        results = [case.estimate(max_evaluations=400, rng=seed) for seed in range(4)]
    ends = [result.log_interval() for result in results if "unexplained-calls" in result._codes]
    assert ends
    assert all(low < case.log_truth < high for low, high in ends)


def test_degenerate_weights_do_not_vouch_for_their_own_error(no_surrogate):
    case = one_at_a_time(SLOW["hidden fault"])
    with pytest.warns(dr.ResultWarning):
        ends = [case.estimate(max_evaluations=1000, rng=seed).log_interval() for seed in range(30)]
    assert sum(low < case.log_truth < high for low, high in ends) >= 24


def test_an_ample_budget_is_not_spent_on_a_surrogate_that_stays_wrong():
    case = one_at_a_time(SLOW["rounded"])
    results = [case.estimate(max_evaluations=10_000, rng=seed) for seed in range(2)]
    assert all(result.method != "surrogate" for result in results)
    assert all(abs(case.errors_off(result)) < 4 for result in results)
