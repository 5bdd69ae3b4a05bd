"""An output that is an array, and passes its level if any entry does."""

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from tests.helpers import assert_near

NORMAL = stats.norm()


def model(vectorized=True, **options):
    return dr.Model([NORMAL] * 3, lambda x: {"x": x}, vectorized=vectorized, **options)


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize(
    ("event", "depths"),
    [
        ({"above": {"x": 4}}, [4, 4, 4]),
        ({"below": {"x": -4}}, [4, 4, 4]),
        ({"above": {"x": [4, 4.5, np.inf]}}, [4, 4.5]),
        ({"above": {"x": 4}, "below": {"x": np.array([-3.5, -9, -9])}}, [4, 4, 4, 3.5]),
    ],
)
def test_any_entry_counts(event, depths, vectorized):
    result = dr.estimate(model(vectorized), **event, rng=0)
    assert_near(result, 1 - NORMAL.cdf(depths).prod())


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_a_quantile_is_that_of_the_furthest_entry(tail):
    low, high = dr.quantile(model(), 3e-5, tail, output="x", rng=0).interval(confidence=0.9999)
    assert low < NORMAL.isf(1e-5) * (1 if tail == "upper" else -1) < high


def test_a_level_for_each_storey_of_a_history():
    drifts = dr.Model(stats.norm(np.zeros((2, 3))), lambda x: {"x": x.reshape(-1, 2, 3)})
    assert_near(dr.estimate(drifts, above={"x": [4, 9, 9]}, rng=0), 2 * NORMAL.sf(4))


def test_calls_keep_the_arrays_for_another_level(tmp_path):
    first = dr.estimate(model(False), above={"x": 4}, out=tmp_path, rng=0)
    row = dr.load(tmp_path).calls.to_pylist()[5]
    assert row["x"] == [row["x0"], row["x1"], row["x2"]]
    assert row["x.largest"] == max(row["x"])
    again = dr.estimate(model(False), below={"x": [-4, -4, -9]}, reuse=tmp_path, rng=0)
    assert again.evaluations < first.evaluations
    assert_near(again, 2 * NORMAL.sf(4))


def test_sampling_keeps_only_the_entry_that_counts_of_a_long_array():
    long = dr.Model(NORMAL, lambda x: {"x": np.linspace(0, x[0], 5000)}, vectorized=False)
    result = dr.estimate(long, above={"x": 1}, method="monte-carlo", rel_error=0.2, rng=0)
    assert result.calls.column_names == ["x0", "x.largest", "error", "seconds"]


def test_a_block_is_cut_to_the_size_of_its_outputs():
    def score(x):
        rows.append(len(x))
        return {"x": np.broadcast_to(x, (len(x), 100_000))}

    rows = []
    dr.estimate(dr.Model(NORMAL, score), above={"x": 0}, method="monte-carlo", rng=0)
    assert 50 < max(rows) < 100


def test_a_failed_call_may_give_one_nan_for_an_array():
    def score(x):
        return {"x": np.nan if x[0] < -1 else x}

    failing = dr.Model([NORMAL] * 2, score, vectorized=False, on_error="safe")
    with pytest.warns(dr.ResultWarning, match="Failed calls"):
        result = dr.estimate(failing, above={"x": 2}, method="monte-carlo", rel_error=0.1, rng=0)
    assert_near(result, NORMAL.sf(2) * (1 + NORMAL.cdf(2) - NORMAL.cdf(-1)))


@pytest.mark.parametrize(
    ("score", "level", "cause"),
    [
        (lambda x: {"x": x[: 2 + (x[0] > 0)]}, 4, "must keep its length"),
        (lambda x: {"x": np.zeros(100_001)}, 4, "at most 100,000"),
        (lambda x: {"x": x}, [4, 4], r"level of 'x' has the shape \(2,\)"),
        (lambda x: {"x": x[0]}, [4, 4], r"level of 'x' has the shape \(2,\)"),
        (lambda x: {"x": x}, [4, np.nan, 4], "must be a number, or an array"),
    ],
)
def test_a_bad_array_is_refused(score, level, cause):
    with pytest.raises(dr.InputError, match=cause):
        dr.estimate(dr.Model([NORMAL] * 3, score, vectorized=False), above={"x": level}, rng=0)


def test_an_array_has_no_one_mean():
    with pytest.raises(dr.InputError, match="has no one mean"):
        dr.expect(model(), output="x")


def test_a_long_array_with_a_level_for_each_entry():
    shape = np.linspace(0, 1, 3000)
    long = dr.Model([NORMAL] * 2, lambda x: {"x": x[0] * shape}, vectorized=False)
    assert_near(dr.estimate(long, above={"x": 2 + 2 * shape}, rng=0), NORMAL.sf(4))
