"""Ways to fail that the score does not lead toward."""

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from distrare.diagnostics.estimates import contradiction
from distrare.methods.estimation.splitting import SplittingEstimator
from tests.helpers import assert_near

NORMAL, FAULT = stats.norm(), stats.bernoulli
HIDDEN = {
    "a rare fault": (
        dr.Model([NORMAL, FAULT(1e-7)], lambda x: x[:, 0] + 20 * x[:, 1]),
        NORMAL.sf(6) + 1e-7,
    ),
    "a crash in a lower tail": (
        dr.Model([NORMAL] * 5, lambda x: np.where(x[:, 4] < -5, np.nan, x[:, 0]), on_error="event"),
        NORMAL.sf(6) + NORMAL.sf(5),
    ),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_the_automatic_method_takes_in_a_hidden_part(name):
    model, truth = HIDDEN[name]
    for seed in range(2):
        assert_near(dr.estimate(model, above=6, rng=seed), truth)


def test_splitting_names_the_part_that_it_misses():
    with pytest.warns(RuntimeWarning, match="misses a part of the event, where x1 >= 1"):
        result = dr.estimate(
            HIDDEN["a rare fault"][0], above=6, method="splitting", rel_error=0.2, rng=0
        )
    assert result.status == "unreliable"


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_what_only_a_trial_has_found_is_not_dropped(monkeypatch):
    monkeypatch.setattr(SplittingEstimator, "widen", lambda *_: [])
    model, truth = HIDDEN["a rare fault"]
    for seed in range(3):
        assert_near(dr.estimate(model, above=6, rng=seed), truth)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_quantile_that_a_hidden_part_decides_is_right_or_warns():
    result = dr.quantile(HIDDEN["a rare fault"][0], 1e-8, rng=0)
    low, high = result.interval(confidence=0.9999)
    assert result.warnings or low <= 20 + NORMAL.isf(0.1) <= high


@pytest.mark.parametrize(
    ("stage", "ratio", "error", "doubts", "cautions"),
    [
        ("trial", 3, 0.8, 0, 0),
        ("trial", 3, 0.1, 1, 0),
        ("trial", 30, 1.0, 1, 0),
        ("importance sampling", 1.1, 0.3, 0, 0),
        ("importance sampling", 2, 0.5, 0, 1),
    ],
)
def test_splitting_is_doubted_where_weighted_draws_gave_more(stage, ratio, error, doubts, cautions):
    found = contradiction((np.log(1e-9), 0.05), (np.log(ratio * 1e-9), error), stage == "trial")
    assert [each.status for each in found] == ["unreliable"] * doubts + [""] * cautions


STEP = dr.Model([NORMAL] * 3, lambda x: np.where(x[:, 1] > 4.9, 10.0, x[:, 0]))


def test_a_part_is_weighed_against_the_probability_that_a_quantile_asks_for():
    with pytest.warns(RuntimeWarning, match="misses a part"):
        dr.quantile(STEP, 1e-6, method="splitting", max_evaluations=100_000, rng=0)
    low, high = dr.quantile(STEP, 1e-6, rng=0).interval(confidence=0.9999)
    assert low <= NORMAL.isf(1e-6 - NORMAL.sf(4.9)) <= high


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_larger_budget_looks_where_a_small_one_could_not(tmp_path):
    model = dr.Model([NORMAL] * 20, lambda x: np.where(x[:, 1:3].min(axis=1) > 3, 10, x[:, 0]))
    dr.estimate(model, above=4.75, max_evaluations=10_000, rng=0, out=tmp_path)
    result = dr.estimate(model, above=4.75, out=tmp_path)
    assert_near(result, NORMAL.sf(4.75) + NORMAL.sf(3) ** 2)
