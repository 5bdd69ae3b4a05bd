import math

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks.reference import CASES, total
from tests.helpers import assert_near

SUM = dr.Model([stats.expon()] * 4, total)
LAW = stats.gamma(4)
METHODS = ["auto", "splitting", "cross-entropy", "monte-carlo", "holmes-diaconis-ross"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("event", [{"above": 12}, {"below": 0.5}])
def test_both_tails_to_the_error_asked_for(method, event):
    result = dr.estimate(SUM, **event, method=method, rel_error=0.04, rng=0)
    assert_near(result, LAW.sf(12) if "above" in event else LAW.cdf(0.5))
    assert result.relative_error <= 0.04
    assert (result.status, result.warnings) == ("converged", [])
    assert result.method == method or method == "auto"
    assert result.history["evaluations"].to_pylist()[-1] == result.evaluations
    assert result.interval(confidence=0.99)[0] < result.interval()[0] < result.probability


@pytest.mark.parametrize("method", ["auto", "splitting", "cross-entropy", "monte-carlo"])
def test_samples_follow_the_law_given_the_event(method):
    samples = dr.estimate(SUM, above=11, method=method, rel_error=0.02, rng=0).samples
    assert samples.shape[1] == 4
    # Rows may repeat or be related, so a thinned sample stands for independent ones.
    assert stats.kstest(LAW.sf(total(samples[::8])) / LAW.sf(11), "uniform").pvalue > 1e-3


def test_samples_share_two_tails_in_proportion():
    lower = total(CASES["two tails"].estimate(rel_error=0.01, rng=0).samples) < 0
    assert stats.binomtest(int(lower[::2].sum()), len(lower[::2]), 1 / 9.139).pvalue > 1e-3


def test_the_levels_give_the_tail_curve():
    curve = dr.estimate(SUM, above=20, method="splitting", rng=0).curve.to_pydict()
    miss = np.array(curve["log_probability"]) - LAW.logsf(curve["level"])
    assert len(miss) > 5
    assert (abs(miss) < 4 * np.array(curve["relative_error"])).all()


@pytest.mark.parametrize(
    "settings",
    [
        dr.Splitting(levels=[7, 10, 13]),
        dr.Splitting(population=333, rarity=0.13),
        dr.Splitting(moves=4),
    ],
)
def test_settings_of_splitting(settings):
    result = dr.estimate(SUM, above=16, method=settings, rng=0)
    assert_near(result, LAW.sf(16))
    if settings.levels:
        assert result.curve["level"].to_pylist() == [7, 10, 13, 16]


@pytest.mark.parametrize("method", ["auto", "splitting"])
def test_a_population_spread_over_blocks_is_right(method):
    model = dr.Model([stats.expon()] * 4, total, block_size=64)
    assert_near(dr.estimate(model, above=16, method=method, rng=0), LAW.sf(16))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("budget", [10, 137, 2000, 9001, 50_000])
def test_the_budget_is_never_exceeded_and_the_count_is_true(method, budget):
    calls = []
    model = dr.Model([stats.expon()] * 4, lambda x: calls.append(len(x)) or total(x))
    result = dr.estimate(model, above=15, method=method, max_evaluations=budget, rng=0)
    assert sum(calls) == result.evaluations <= budget
    low, high = result.interval(confidence=0.9999)
    assert low <= LAW.sf(15) <= high
    assert result.warnings or result.probability > 0


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["bridge A", "linear", "RP111"])
def test_two_thousand_evaluations_give_an_estimate(name):
    assert abs(CASES[name].errors_off(CASES[name].estimate(max_evaluations=2000, rng=0))) < 4


@pytest.mark.parametrize("method", METHODS)
def test_common_and_certain_events(method):
    assert_near(dr.estimate(SUM, above=3, method=method, rng=0), LAW.sf(3))
    certain = dr.estimate(SUM, above=-1, method=method, rng=0)
    assert certain.interval()[0] < 1 == certain.interval()[1]
    assert certain.probability == pytest.approx(1, abs=4 * certain.relative_error)


@pytest.mark.parametrize("method", ["auto", "splitting"])
def test_a_boolean_score(method):
    model = dr.Model([stats.expon()] * 4, lambda x: total(x) > 15)
    assert_near(dr.estimate(model, above=True, method=method, rng=0), LAW.sf(15))


@pytest.mark.parametrize("method", ["auto", "splitting", "cross-entropy"])
@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (dr.Model([stats.uniform()] * 3, total), "closing in on"),
        (dr.Model([stats.bernoulli(0.5)] * 8, total), "flat at the level 8"),
        (dr.Model(stats.norm(), lambda x: np.zeros(len(x))), "flat"),
        (dr.Model(stats.norm(), lambda x: x[:, 0] / 10), "1e-1000"),
    ],
)
def test_an_unreachable_level_ends_with_a_bound(model, cause, method):
    with pytest.warns(RuntimeWarning, match=cause):
        result = dr.estimate(model, above=9, method=method, rng=0)
    assert result.status == "level not reached"
    assert math.isnan(result.probability)
    assert result.interval()[0] == 0 < result.interval()[1] < 0.01
    assert "at most" in repr(result)


def test_monte_carlo_gives_up_with_a_bound():
    with pytest.warns(RuntimeWarning, match="too rare for plain Monte Carlo"):
        result = dr.estimate(CASES["far tail"].model, above=9, method="monte-carlo", rng=0)
    assert result.interval()[1] == pytest.approx(3.69 / result.evaluations, rel=0.01)


def test_a_time_limit_stops_the_run():
    with pytest.warns(RuntimeWarning, match="budget ran out"):
        result = dr.estimate(SUM, above=20, rel_error=1e-9, max_time=0.3, rng=0)
    assert result.status == "out of budget"


def test_populations_too_small_for_their_levels_are_reported():
    with pytest.warns(RuntimeWarning, match="died out|dominate"):
        result = dr.estimate(
            SUM, above=45, method=dr.Splitting(population=40), max_evaluations=1e6, rng=0
        )
    assert result.status == "unreliable"


def test_the_entropy_repeats_a_run():
    first = dr.estimate(SUM, above=12)
    again = dr.estimate(SUM, above=12, rng=first.entropy)
    assert again.log_probability == first.log_probability
    assert np.array_equal(again.samples, first.samples)
    assert dr.estimate(SUM, above=12, rng=np.random.default_rng(1)).entropy != first.entropy


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "neither"),
        ({"above": 1, "below": 2}, "both"),
        ({"above": math.nan}, "above, must be a number, not nan"),
        ({"above": 9, "rel_error": 0}, "rel_error must be above 0"),
        ({"above": 9, "max_evaluations": 2.5}, "max_evaluations"),
        ({"above": 9, "method": "subset"}, "'splitting'.*not 'subset'"),
        ({"above": 9, "method": dr.Splitting(levels=[5, 4])}, "rise strictly"),
        ({"above": 9, "method": dr.Splitting(patience=3)}, "for optimisers"),
        ({"above": 9, "rng": "one"}, "rng"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(dr.InputError, match=message):
        dr.estimate(SUM, **arguments)


def test_a_way_that_the_score_hides_is_found_or_loosens_the_bound():
    model = dr.Model([stats.norm()] * 2, lambda x: np.maximum(np.tanh(x[:, 0]), x[:, 1] - 4))
    with pytest.warns(RuntimeWarning, match="far-flung|closing in"):
        result = dr.estimate(model, above=1.02, method="splitting", rng=0)
    assert result.interval()[1] > stats.norm.sf(5.02)
    assert_near(dr.estimate(model, above=1.02, rng=0), stats.norm.sf(5.02))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("law", [stats.norm(), stats.poisson(2)], ids=["smooth", "ties"])
def test_a_level_is_the_same_whether_its_states_stay_on_the_workers_or_not(law, monkeypatch):
    def answer():
        model = dr.Model([law] * 3, total, block_size=8)
        result = dr.quantile(model, 1e-4, method="splitting", max_evaluations=3000, rng=0)
        return result.history.to_pylist(), result.interval()

    sent = answer()
    monkeypatch.setattr("distrare.methods.estimation.splitting_run._SENT_WHOLE", 0)
    assert repr(answer()) == repr(sent)


def test_noise_that_carries_much_of_the_event_is_reported():
    model = dr.Model(stats.norm(), lambda x, rng: x[:, 0] + rng.normal(size=len(x)), noisy=True)
    with pytest.warns(RuntimeWarning) as caught:
        dr.estimate(model, above=6.5, method="cross-entropy", max_evaluations=400_000, rng=0)
    assert any("own noise" in str(warning.message) for warning in caught)
