"""Steady-state tails where rare cycles hold much of the time."""

import math

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from distrare import tuning
from tests.helpers import assert_near

TILT = "cross-entropy"


def assert_agrees(result, exact):
    assert result.status == "converged"
    assert abs(result.log_probability - math.log(exact)) < 4 * result.relative_error


def wear(top, slow, stay, chance=0.1):
    """It climbs to `top` or starts afresh, and stays long in the state `slow`."""
    return dr.Process(
        stats.bernoulli(chance),
        lambda s, x: np.where(s >= top, 0, (s + 1) * x[:, 0]),
        duration=lambda s: np.where(s == slow, stay, 1.0),
    )


def share_at_top(top, slow, stay, chance=0.1):
    times = chance ** np.arange(top + 1)
    times[slow] *= stay
    return times[top] / times.sum()


def offline(rate=1e-5):
    """A ladder of 11 states, and one beside it that is seldom entered and slowly left."""
    table = np.zeros((12, 12))
    table[range(10), range(1, 11)] = 0.1
    table[0, 11], table[11, 11] = rate, 1 - rate
    table[:, 0] = 1 - table.sum(axis=1)
    return table


@pytest.mark.parametrize("method", ["auto", TILT])
@pytest.mark.parametrize(
    "shape",
    [(5, 5, 1e5), (5, 5, 1e9), (9, 6, 1e6)],
    ids=["in the event", "nearly always", "on the way"],
)
def test_a_rare_long_stay_counts_in_the_length_of_a_cycle(shape, method):
    assert_agrees(
        dr.estimate(wear(*shape), above=shape[0], method=method, rng=1), share_at_top(*shape)
    )


def test_a_gradient_counts_it_too():
    measure = dr.Probability(lambda chance: wear(5, 5, 1e5, chance), above=5)
    result = dr.sensitivity(measure, {"chance": 0.1}, rng=1)
    exact = (share_at_top(5, 5, 1e5, 0.100001) - share_at_top(5, 5, 1e5, 0.099999)) / 2e-6
    assert abs(result.gradient["chance"] - exact) < 4 * result.gradient_error["chance"]


def test_a_chain_that_fails_rarely_and_is_repaired_slowly():
    table = np.diag([0.1, 0.1, 0.1, 0.05], k=1)
    table[4, 4] = 0.999
    table[:, 0] = 1 - table.sum(axis=1)
    assert_agrees(dr.estimate(dr.problems.markov_chain(table), above=4, rng=1), 0.05 / 1.161)


def test_a_chain_with_a_long_stay_off_the_way_to_the_level():
    chain = dr.problems.markov_chain(offline(), costs=[*range(11), 0])
    assert_agrees(dr.estimate(chain, above=10, rng=1), 1e-10 / (1 + 1 / 0.9))


def test_a_part_of_the_event_that_no_cycle_finds_is_reported():
    with pytest.warns(RuntimeWarning, match="balance equations give 0.5263"):
        result = dr.estimate(dr.problems.markov_chain(offline(1e-10)), above=1, rng=1)
    assert result.status == "unreliable"


def test_a_length_that_rests_on_few_cycles_is_doubted():
    process = dr.Process(
        [stats.expon(), stats.expon()],
        lambda s, x: np.where(s == 0, np.where(x[:, 1] > 7, -1, x[:, 0]), 0),
        duration=lambda s: np.where(s < 0, 2000.0, 1.0),
    )
    with pytest.warns(RuntimeWarning, match="mean length of a cycle"):
        result = dr.estimate(process, above=5, method=TILT, max_evaluations=60_000, rng=1)
    assert result.status == "unreliable"
    rare = math.exp(-7)
    assert_agrees(dr.estimate(process, above=5, rng=1), (1 - rare) / math.e**5 / (2 + 1999 * rare))


def test_weights_that_were_long_uneven_stay_in_doubt(monkeypatch):
    monkeypatch.setattr(tuning, "CYCLE_ROUND", tuning.Allowance(100, 100))
    monkeypatch.setattr(tuning, "LONG_UNEVEN", 100)
    with pytest.warns(RuntimeWarning, match="still dominated"):
        doubted = dr.estimate(wear(5, 5, 1.0), above=5, method=TILT, rel_error=0.2, rng=1)
    assert doubted.status == "unreliable"
    longer = dr.estimate(wear(5, 5, 1.0), above=5, method=TILT, rel_error=0.005, rng=1)
    assert_agrees(longer, share_at_top(5, 5, 1.0))


@pytest.mark.parametrize("spares", [0, 2])
def test_a_chain_whose_every_failure_is_too_rare_to_see(spares):
    size, fail, repair = spares + 2, 1e-6, 0.5
    moves = fail * np.eye(size, k=1) + repair * np.eye(size, k=-1)
    chain = dr.problems.markov_chain(moves + np.diag(1 - moves.sum(axis=1)))
    shares = (fail / repair) ** np.arange(size)
    assert_near(dr.estimate(chain, above=size - 1, rng=0), shares[-1] / shares.sum())
