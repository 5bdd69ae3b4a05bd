"""A score that is the largest or least of several smooth functions, which it does not show."""

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks.series import members
from benchmarks.trials import one_at_a_time
from distrare.algorithms.branches import Branches
from distrare.algorithms.emulator import Emulator, Margin
from distrare.algorithms.facets import facets
from distrare.methods.surrogate.data import Data
from distrare.methods.surrogate.fit import Fit
from distrare.methods.surrogate.unexplained import FailurePoints, around
from tests.helpers import assert_near

NORMAL = stats.norm()


def planes(seed, count=3, width=4, rows=150):
    rng = np.random.default_rng(seed)
    slopes = np.linalg.qr(rng.normal(size=(width, width)))[0][:, :count] * rng.uniform(1, 2, count)
    z = 3 * rng.normal(size=(2 * rows, width))
    return z, z @ slopes - 6


@pytest.mark.parametrize("seed", range(5))
def test_facets_sort_points_by_their_highest_plane(seed):
    z, heights = planes(seed)
    labels, error = facets(z, heights.max(axis=1), np.ones(len(z)))
    assert error < 1e-6
    assert len({*zip(labels, heights.argmax(axis=1), strict=True)}) == len({*labels}) == 3


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("seed", range(3))
def test_branches_foresee_new_calls_across_the_kinks(seed, sign):
    z, heights = planes(seed)
    rows, values = np.hstack([z, z]), sign * heights.max(axis=1)
    emulator = Branches(rows[:150], values[:150], 4, (0.0, 0.0)).emulator(None)
    assert emulator.every == (sign < 0)
    np.testing.assert_allclose(emulator.scores(rows[150:]), values[150:], atol=0.01)


def test_a_smooth_convex_score_keeps_one_process():
    z = 3 * np.random.default_rng(0).normal(size=(150, 3))
    values = np.exp(z @ [0.3, 0.2, 0.1]) + z[:, 0] * z[:, 1] / 10
    assert len(Branches(np.hstack([z, z]), values, 3, (9.0, 0.0)).emulator(None).margins) == 1


@pytest.mark.parametrize(
    ("score", "count", "level", "exact"),
    [(max, 6, 5, 1 - NORMAL.cdf(5) ** 6), (min, 4, 2.5, NORMAL.sf(2.5) ** 4)],
    ids=["series", "parallel"],
)
def test_a_system_under_one_score_takes_few_calls(score, count, level, exact):
    result = dr.estimate(dr.Model([NORMAL] * count, score, vectorized=False), above=level, rng=0)
    assert (result.method, result.status) == ("surrogate", "converged")
    assert result.evaluations < 300
    assert_near(result, exact)


def test_curved_modes_in_their_own_units():
    case = one_at_a_time(members(0))
    result = case.estimate(max_evaluations=1000, rng=0)
    assert abs(case.errors_off(result)) < 4
    assert result.relative_error < 0.05


def test_a_hit_that_was_roughly_foreseen_gets_calls_around_it_once():
    rng = np.random.default_rng(0)

    def calls(z, wide):
        scores = z.max(axis=1)
        return Data(np.hstack([z, z]), scores[:, None], scores, np.full(len(z), wide))

    data = calls(4 * rng.normal(size=(60, 6)), True)
    emulator = Emulator([Margin.fit(data.rows, data.scores, 6, (5.0, 0.0), None)], False)

    def mispredicted(data):
        failures = FailurePoints(data, Fit(emulator, np.empty(0), 5.0), np.zeros((1, 12)), 6)
        return failures._mispredicted(data[data.wide & (data.scores >= 5)])

    first, *_ = mispredicted(data)
    later = mispredicted(Data.joined([data, calls(around(first, rng), False)]))
    assert not (later == first).all(axis=1).any()


def test_a_branch_with_one_call_in_one_input():
    z = np.append(np.linspace(-2, 6, 30), -9)[:, None]
    values = np.maximum(z, -3 * z - 9)[:, 0]
    emulator = Branches(np.hstack([z, z]), values, 1, (3.5, 0.0)).emulator(None)
    np.testing.assert_allclose(emulator.scores(np.hstack([z, z]))[:-1], values[:-1], atol=0.1)
    alone = Margin.fit(np.array([[-9.0, -9.0]]), values[-1:], 1, (3.5, 0.0), None)
    assert np.isfinite(alone.process.predict(np.hstack([z, z]))).all()


def test_a_branch_with_few_calls_stays_in_doubt_away_from_them():
    z = 3 * np.random.default_rng(0).normal(size=(400, 4))
    second = 2 * z[:, 1] - 8 > z[:, 0]
    z = np.vstack([z[~second][:40], z[second][:7]])
    values = np.maximum(z[:, 0], 2 * z[:, 1] - 8)
    branches = Branches(np.hstack([z, z]), values, 4, (4.0, 0.0))
    sorting = branches._fitted(np.repeat([0, 1], [40, 7]), False, [])
    near_its_edge = np.array([[0, 5.5, 0, 0] * 2], float)
    fitted, cautious = (
        emulator.judged(near_its_edge, 4.0)[1][0]
        for emulator in (sorting.emulator, branches._cautious(sorting))
    )
    assert fitted < -3 < cautious < 0
