"""Cycles of a network that are grown from the level, against closed forms and linear solves."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

import distrare as dr

network = dr.problems.queueing_network


def feedback(arrival=0.3):
    """The second queue's load is 0.25."""
    return network([arrival, 0.1], [1, 1.2], [[0.1, 0.5], [0.2, 0]], queue=1)


def tandem_overflow(arrival, first, second, level, room=60):
    """The chance that the second queue reaches the level, from the first-step equations."""
    index = {s: i for i, s in enumerate(itertools.product(range(room), range(level)))}
    matrix, reached = np.eye(len(index)), np.zeros(len(index))
    for (a, b), i in list(index.items())[1:]:
        rates = {(a + 1, b): arrival * (a + 1 < room), (a - 1, b + 1): first * (a > 0)}
        rates[a, b - 1] = second * (b > 0)
        for state, rate in rates.items():
            if state in index:
                matrix[i, index[state]] -= rate / sum(rates.values())
            else:
                reached[i] += rate / sum(rates.values())
    return np.linalg.solve(matrix, reached)[index[1, 0]]


@pytest.mark.parametrize(
    ("process", "question", "exact"),
    [
        (feedback(), {"above": 15}, 0.25**15),
        (feedback(), {"below": 1.5}, 1 - 0.25**2),
        (feedback(), {"below": 9}, 1 - 0.25**10),
        (network(1, [2, 4], queue=1), {"above": 10}, 4.0**-10),
        (network(1, [1.5, 3], queue=1), {"above": 14.5}, 3.0**-15),
        (network(1, [2, 2, 2]), {"above": 30}, stats.nbinom(3, 0.5).sf(29)),
        (network([0, 1], [1, 2], [[0, 1], [0, 0]]), {"above": 20}, 2.0**-20),
        (
            network(1, [2, 4], queue=1),
            {"above": 10, "kind": "overflow"},
            tandem_overflow(1, 2, 4, 10),
        ),
    ],
)
def test_a_tail_is_right_and_cheap(process, question, exact):
    result = dr.estimate(process, **question, rel_error=0.02, max_evaluations=50_000, rng=1)
    assert result.status == "converged"
    assert abs(result.log_probability - math.log(exact)) < 4 * result.relative_error


def test_every_level_around_a_quantile_is_right():
    result = dr.quantile(feedback(), 1e-9, rng=1)
    assert result.value == 14
    curve = {name: np.array(column) for name, column in result.curve.to_pydict().items()}
    misses = curve["log_probability"] - np.ceil(curve["level"]) * math.log(0.25)
    assert (np.abs(misses) < 4 * curve["relative_error"]).all()


@pytest.mark.parametrize("method", ["score-function", "differences"])
def test_the_gradient_of_one_queue(method):
    measure = dr.Probability(feedback, above=15)
    result = dr.sensitivity(measure, {"arrival": 0.3}, method=method, rng=1)
    exact = 15 * 0.25**14 * 0.5 / 0.8 / 1.2
    assert abs(result.gradient["arrival"] - exact) < 4 * result.gradient_error["arrival"]


def test_a_queue_that_nobody_visits_reaches_no_level():
    with pytest.warns(RuntimeWarning, match="may be bounded"):
        result = dr.estimate(network([0, 1], [1, 2], queue=0), above=1, rng=1)
    assert result.status == "level not reached"
