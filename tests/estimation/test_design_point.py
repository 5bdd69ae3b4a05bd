"""A design point is on the event's edge or is None, and importances have no bias from noise."""

import math

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from distrare.algorithms.design_point import design_point_and_importance

NORMAL = stats.norm()


def unit(vector):
    return np.asarray(vector) / np.linalg.norm(vector)


def beyond(axes, index, count=1000, related=1):
    """Samples of half-spaces that hardly overlap. `related` rows share most of their noise."""
    rng = np.random.default_rng(0)
    own = axes[rng.integers(len(axes), size=count)]
    z = rng.normal(size=(count // related, own.shape[1])).repeat(related, axis=0)
    z = 0.8 * z + 0.6 * rng.normal(size=own.shape)
    depths = NORMAL.isf(NORMAL.sf(index) * rng.random(count))
    z += own * (depths - (z * own).sum(axis=1))[:, None]
    return z, math.log(len(axes)) + NORMAL.logsf(index)


@pytest.mark.parametrize("sides", [[1], [1, -1]])
@pytest.mark.parametrize(
    ("inputs", "count", "related"), [(500, 1000, 1), (1000, 1000, 10), (4000, 260, 1)]
)
def test_many_inputs_do_not_dilute_the_shares(inputs, count, related, sides):
    axis = unit(1 / np.arange(1, inputs + 1))
    point, shares = design_point_and_importance(*beyond(np.outer(sides, axis), 5.5, count, related))
    assert shares[:2] == pytest.approx(axis[:2] ** 2, rel=0.15)
    assert shares.min() >= 0
    assert shares.sum() == pytest.approx(1)
    if inputs > 500:
        assert point is None
    else:
        assert [abs(point @ axis), np.linalg.norm(point)] == pytest.approx([5.5] * 2, rel=0.04)


def test_parts_too_many_to_tell_apart_have_shares_and_no_point():
    point, shares = design_point_and_importance(*beyond(np.eye(400)[:100], 5))
    assert point is None
    assert shares[:100].sum() > 0.9


@pytest.mark.parametrize("steps", [100, 500])
def test_an_oscillators_point_is_at_its_peak_or_is_none(steps):
    lag = 0.02 * np.maximum(np.subtract.outer(np.arange(steps), np.arange(steps)) + 1, 0)
    response = np.exp(-0.1 * np.pi * lag) * np.sin(2 * np.pi * lag)
    response /= np.linalg.norm(response[-1])
    model = dr.Model([NORMAL] * steps, lambda z: np.abs(z @ response.T).max(axis=1))
    point = dr.estimate(model, above=5, method="splitting", rel_error=0.2, rng=0).design_point
    if point is not None:
        found = [np.abs(response @ point).max(), np.linalg.norm(point)]
        assert found == pytest.approx([5, 5], rel=0.05)


@pytest.mark.parametrize("inputs", [2, 10, 100])
def test_the_point_is_not_between_two_near_parts(inputs):
    axes = np.pad([[1, 0], [0.5, math.sqrt(0.75)]], [(0, 0), (0, inputs - 2)])
    point, _ = design_point_and_importance(*beyond(axes, 5))
    assert [(axes @ point).max(), np.linalg.norm(point)] == pytest.approx([5, 5], rel=0.03)


@pytest.mark.parametrize("method", ["splitting", "cross-entropy"])
@pytest.mark.parametrize(
    ("inputs", "score", "level", "distance"),
    [
        (10, lambda z: z[:, 0] - 0.1 * (z[:, 1:] ** 2).sum(axis=1), 4, 4),
        (2, lambda z: z[:, 0] + 0.3 * z[:, 1] ** 2, 5, math.sqrt(125 / 9)),
        (5, lambda z: np.linalg.norm(z, axis=1), 5.5, 5.5),
        (4, lambda z: z.max(axis=1), 4.5, 4.5),
        (5, lambda z: z[:, :3].min(axis=1), 2.5, 2.5 * math.sqrt(3)),
    ],
    ids=["parabola", "two-points", "sphere", "series", "corner"],
)
def test_a_small_problem_has_its_point(inputs, score, level, distance, method):
    model = dr.Model([NORMAL] * inputs, score)
    point = dr.estimate(model, above=level, method=method, rel_error=0.1, rng=0).design_point
    assert np.linalg.norm(point) == pytest.approx(distance, rel=0.05)
    assert score(point[None])[0] == pytest.approx(level, rel=0.05)


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_a_product_of_lognormals_has_its_point(correlation):
    copula = dr.GaussianCopula([[1, correlation], [correlation, 1]]) if correlation else None
    model = dr.Model([stats.lognorm(1)] * 2, lambda x: np.log(x).sum(axis=1), copula=copula)
    result = dr.estimate(model, above=7, rng=0)
    assert np.log(result.design_point) == pytest.approx([3.5, 3.5], abs=0.15)


def test_a_point_of_counts_is_at_the_edge():
    model = dr.Model([stats.poisson(3)] * 4, lambda x: x.sum(axis=1))
    assert sorted(dr.estimate(model, above=35, rng=0).design_point) == [8, 9, 9, 9]


def test_a_result_with_no_point_still_shows_its_importances():
    field = dr.RandomField(np.arange(300.0), NORMAL, length=0.2)
    model = dr.Model(
        {"load": NORMAL, "soil": field}, lambda load, soil: soil.max(axis=1) + 0 * load
    )
    result = dr.estimate(model, above=4.5, method="splitting", rel_error=0.2, rng=0)
    assert result.design_point is None
    assert result.importance["input"].to_pylist() == result.names
    assert result.importance["share"][0].as_py() < 0.02
    assert "none that the samples pin down" in repr(result)
    assert "importance" in repr(result)
    assert result.plot().axes
