"""Random fields: their law, their limits, and what a result shows of them."""

import math

import numpy as np
import pytest
from scipy import spatial, stats

import distrare as dr
from distrare.inputs import karhunen_loeve
from tests.helpers import assert_near

NORMAL = stats.norm()
LINE = np.linspace(0, 10, 60)
KERNELS = {
    "exponential": lambda r: np.exp(-r),
    "gaussian": lambda r: np.exp(-r * r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r * r / 3) * np.exp(-(5**0.5) * r),
}


def covariance(field):
    modes = field._expansion(np.eye(field._terms))
    return modes.T @ modes


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("axes", [1, 2, 3])
def test_all_the_terms_give_the_kernel_and_the_default_holds_99_percent(kernel, axes):
    points, length = np.random.default_rng(axes).random((80, axes)), [0.5, 2, 1][:axes]
    exact = KERNELS[kernel](spatial.distance.cdist(points / length, points / length))
    whole = dr.RandomField(points, NORMAL, length=length, kernel=kernel, terms=80)
    np.testing.assert_allclose(covariance(whole), exact, atol=1e-8)
    usual = dr.RandomField(points, NORMAL, length=length, kernel=KERNELS[kernel])
    fewer = dr.RandomField(points, NORMAL, length=length, kernel=kernel, terms=usual._terms - 1)
    assert covariance(fewer).diagonal().min() < 0.99 <= covariance(usual).diagonal().min()


def test_many_points_follow_from_landmarks(monkeypatch):
    monkeypatch.setattr(karhunen_loeve, "MOST_TERMS", 200)
    points = np.random.default_rng(0).random((1500, 2))
    field = dr.RandomField(points, NORMAL, length=0.5, kernel="matern52")
    exact = KERNELS["matern52"](spatial.distance.cdist(points, points) / 0.5)
    assert np.abs(covariance(field) - exact).mean() < 0.005
    assert covariance(field).diagonal().mean() == pytest.approx(field._expansion.held)
    with pytest.warns(RuntimeWarning, match="too rough for its 200 terms"):
        dr.RandomField(points, NORMAL, length=0.1)


def test_each_point_has_its_marginal():
    law = stats.lognorm(0.3, scale=1 + LINE)
    model = dr.Model(dr.RandomField(LINE, law, length=3, terms=60), lambda x: x[:, 40])
    assert_near(dr.estimate(model, above=30, rng=0), law.sf(30)[40])


def test_a_result_has_the_fields_values_and_its_picture(tmp_path):
    def score(load, soil):
        return soil[:, :30].mean(axis=1) - load

    grid = np.mgrid[0:10, 0:6].reshape(2, -1).T
    field = dr.RandomField(grid, NORMAL, length=(8, 3))
    exact = np.exp(-spatial.distance.cdist(grid / [8, 3], grid / [8, 3]))[:30, :30].mean()
    result = dr.estimate(
        dr.Model({"load": NORMAL, "soil": field}, score), below=-5, out=tmp_path, rng=0
    )
    assert_near(result, NORMAL.cdf(-5 / math.sqrt(1 + exact)))
    assert result.names[:2] == ["load", "soil[0]"]
    assert (score(result.samples[:, 0], result.samples[:, 1:]) <= -5).all()
    assert result.importance["share"].to_numpy().sum() == pytest.approx(1)
    assert "soil 3" in repr(result)
    titles = [panel.get_title() for panel in dr.load(tmp_path).plot().axes]
    assert "soil: mean in the event" in titles


def test_a_gradient_goes_back_through_a_field():
    weights = np.exp(-LINE)
    field = dr.RandomField(LINE, stats.lognorm(0.3), length=2)
    model = dr.Model(field, lambda x: weights @ x, vectorized=False, gradient=lambda x: weights)
    result = dr.estimate(model, above=16, rng=0)
    assert (result.method, result.warnings) == ("surrogate", [])
    assert f"x0.term[{field._terms - 1}]" in result.calls.column_names


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"points": [0, math.nan]}, "point 1 is"),
        ({"points": np.zeros((5, 4))}, "1 to 3 columns"),
        ({"points": np.arange(100_001)}, "at most 100,000 points"),
        ({"length": 0}, "length must be positive"),
        ({"length": math.nan}, "length must be positive"),
        ({"length": (1, 2)}, "each of the 1 axes"),
        ({"kernel": "cubic"}, "kernel must be"),
        ({"kernel": lambda r: 2 - r}, "must be 1 at the distance 0"),
        ({"kernel": lambda r: 1.0 * (r < 2)}, "no correlation function"),
        ({"terms": 61}, "terms must be"),
        ({"marginal": stats.norm([0, 1])}, "one for each of the 60 points"),
    ],
)
def test_a_bad_field_is_refused(change, cause):
    with pytest.raises(dr.InputError, match=cause):
        dr.RandomField(**{"points": LINE, "marginal": NORMAL, "length": 1} | change)


def test_what_would_change_a_fields_law_or_size_is_refused():
    def system(length):
        return dr.Model(dr.RandomField(LINE, NORMAL, length=length), lambda x: x[:, 0])

    inputs = {"a": NORMAL, "b": NORMAL, "soil": dr.RandomField(LINE, NORMAL, length=3)}
    with pytest.raises(dr.InputError, match="must be a GaussianCopula of a labelled matrix"):
        dr.Model(inputs, dict, copula=dr.StudentCopula(np.eye(2), 4))
    with pytest.raises(dr.InputError, match="Give it terms"):
        dr.design(
            lambda length: length,
            measures={"p": dr.Probability(system, above=3)},
            bounds={"length": (1, 30)},
            limits={"p": (None, 0.01)},
            rng=0,
        )
