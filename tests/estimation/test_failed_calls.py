"""Whether the choice of on_error decides the answer, and remedies that suit the call."""

import re

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from distrare.diagnostics.codes import CODES, Ending, applicable
from tests.helpers import assert_near

NORMAL = stats.norm()


def model(chance, on_error):
    """The score is the first input, and fails in the lower tail of the second."""

    def score(x):
        return np.where(x[:, 1] < NORMAL.ppf(chance), np.nan, x[:, 0])

    return dr.Model([NORMAL] * 2, score, on_error=on_error)


def other_figure(result):
    return float(re.search(r"it would have (?:at most )?(\S+)\. ", " ".join(result.warnings))[1])


@pytest.mark.parametrize("method", ["auto", "splitting", "cross-entropy"])
@pytest.mark.parametrize("chance", [0.02, 1e-6])
def test_safe_gives_the_other_figure(chance, method):
    with pytest.warns(dr.ResultWarning, match="on_error='event'"):
        result = dr.estimate(model(chance, "safe"), above=5, method=method, rng=0)
    assert_near(result, NORMAL.sf(5) * (1 - chance))
    assert other_figure(result) == pytest.approx(NORMAL.sf(5) + chance, rel=0.4)


def test_event_gives_a_bound_where_the_failures_are_all_of_it():
    with pytest.warns(dr.ResultWarning, match="on_error='safe' it would have at most"):
        result = dr.estimate(model(0.02, "event"), above=5, rng=0)
    assert NORMAL.sf(5) < other_figure(result) < result.probability / 2


@pytest.mark.parametrize("on_error", ["safe", "event"])
def test_failures_that_cannot_matter_give_no_such_warning(on_error):
    result = dr.estimate(model(1e-7, on_error), above=4, rng=0)
    assert result.failed_evaluations
    assert not result.warnings


def test_a_budget_leaves_room_to_measure_them():
    with pytest.warns(dr.ResultWarning) as caught:
        result = dr.estimate(model(0.02, "safe"), above=4, max_evaluations=5000, rng=0)
    assert "failed-calls" in [warning.message.code for warning in caught]
    assert result.evaluations <= 5000


def test_no_remedy_asks_for_what_the_call_has_done():
    for code, (_, text) in CODES.items():
        automatic, unlimited, short = (
            applicable([text], [code], Ending(*ending))[0]
            for ending in ((True, True, False), (False, True, True), (True, True, True))
        )
        if code not in ("too-rare", "no-proposal"):  # only a method that was named gives these
            assert "'auto'" not in automatic
        assert "llow more eval" not in unlimited
        assert short == text


def test_a_named_method_is_told_of_the_automatic_one():
    hidden = dr.Model([NORMAL, stats.bernoulli(1e-7)], lambda x: x[:, 0] + 20 * x[:, 1])
    with pytest.warns(dr.ResultWarning, match="method='auto'"):
        dr.estimate(hidden, above=6, method="splitting", rel_error=0.2, rng=0)


def test_a_value_at_risk_that_was_asked_from_the_wrong_side():
    loss = dr.Model([NORMAL], lambda x: np.maximum(x[:, 0] - 3, 0))
    with pytest.warns(dr.ResultWarning, match="value at risk at 0.9999, give 0.0001"):
        dr.quantile(loss, 0.9999, max_evaluations=100_000, rng=0)
