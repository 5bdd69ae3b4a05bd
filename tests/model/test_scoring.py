import numpy as np
import pytest
from scipy import stats

import distrare as dr
from distrare.model.target import Target
from tests.helpers import assert_near, context

PAIR = [stats.norm()] * 2
TRUTH = stats.norm.sf(5 / np.sqrt(2))


def estimate(score, inputs=PAIR, **options):
    return dr.estimate(dr.Model(inputs, score, **options), above=5, max_evaluations=8000, rng=0)


@pytest.mark.parametrize("dimension", [2, 3, 200])
@pytest.mark.parametrize(
    "score", [lambda x: x[0] + x[1], np.sum, lambda x: x.sum(axis=0), lambda x: max(x[0], x[1])]
)
def test_a_score_for_one_sample_is_recognised_whatever_the_shape_of_the_block(score, dimension):
    model = dr.Model([stats.norm()] * dimension, score)
    with pytest.raises(dr.InputError, match="vectorized=False"):
        dr.estimate(model, above=5, rng=0)


def test_named_inputs_for_one_sample_are_recognised():
    with pytest.raises(dr.InputError, match="vectorized=False"):
        estimate(lambda a, b: max(a, b), {"a": stats.norm(), "b": stats.norm()})


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (lambda x: x, r"shape \(3, 2\) for 3 samples"),
        (lambda x: None, "real numbers, not None"),
        (lambda x: x[:, 0] * 1j, "real numbers"),
        (lambda a, b: a + b, "cannot be called"),
    ],
)
def test_a_wrong_return_or_signature_is_named(score, message):
    with pytest.raises(dr.InputError, match=message):
        estimate(score, on_error="safe")


def crashes(x):
    if (x[:, 0] > 3).any():
        raise ZeroDivisionError("the mesh collapsed")
    return x.sum(axis=1)


def gives_nan(x):
    return np.where(x[:, 0] > 3, np.nan, x.sum(axis=1))


def test_an_exception_shows_the_sample_and_the_users_traceback():
    with pytest.raises(dr.ScoreError, match=r"(?s)sample \[3\.\d+.*in crashes.*mesh collapsed"):
        estimate(crashes)


def test_nan_shows_the_sample():
    with pytest.raises(dr.ScoreError, match=r"NaN for the sample \[3\.\d+.*on_error"):
        estimate(gives_nan)


@pytest.mark.parametrize("score", [crashes, gives_nan])
@pytest.mark.parametrize("on_error", ["event", "safe"])
def test_failures_count_as_told_and_spare_their_neighbours(score, on_error):
    result = estimate(score, on_error=on_error)
    spared = stats.norm.expect(lambda x: stats.norm.sf(5 - x), ub=3)
    assert_near(result, spared + (on_error == "event") * stats.norm.sf(3))
    assert 0 < result.failed_evaluations < result.evaluations


def test_a_score_that_always_fails_is_reported():
    with pytest.warns(RuntimeWarning, match="evaluations failed"):
        estimate(lambda x: np.full(len(x), np.nan), on_error="event")


def test_an_optimiser_takes_any_failure_as_the_worst_score():
    target = Target(dr.Model(PAIR, gives_nan, on_error="event"), optimising=True)
    assert target.score(np.array([[4.0, 0]]), context()).tolist() == [-np.inf]


def in_place(x):
    x[:, 0] += x[:, 1]
    x[:, 1] = 0
    return x[:, 0]


@pytest.mark.parametrize(
    "score",
    [
        in_place,
        lambda x: x.sum(axis=1, keepdims=True),
        lambda x: x.sum(axis=1).tolist(),
        lambda x: np.where(x.sum(axis=1) > 5, np.inf, x.sum(axis=1)),
        lambda x: np.where(x.sum(axis=1) < 2, -np.inf, x.sum(axis=1)),
    ],
)
def test_unusual_scores_simply_work(score):
    result = estimate(score)
    assert_near(result, TRUTH)
    assert (result.samples.sum(axis=1) >= 5).all()


def test_one_sample_at_a_time_with_names_and_constants():
    inputs = {"a": stats.norm(), "b": stats.norm(), "c": 2.0, "d": stats.norm(1, 0)}
    result = estimate(lambda a, b, c, d: float(a + b) + c - 2 * d, inputs, vectorized=False)
    assert_near(result, TRUTH)
