"""A probability's derivatives in its inputs' parameters, against those of exact answers."""

import math

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks.checkers import member_derivatives
from benchmarks.large_models import MEMBER, member

Z = stats.norm()


def assert_within_errors(result, exact):
    rows = {(row["input"], row["parameter"]): row for row in result.sensitivities.to_pylist()}
    assert [*rows] == [*exact]
    for key, truth in exact.items():
        assert abs(rows[key]["derivative"] - truth) <= 4 * rows[key]["error"], key
    largest = max(exact, key=lambda key: abs(rows[key]["elasticity"]))
    assert rows[largest]["error"] < 0.15 * abs(exact[largest])


def differences(probability, moments):
    """Of a function of every input's mean and standard deviation, in rows."""
    moments, found = np.array(moments, float), {}
    for j, k in np.ndindex(moments.shape):
        step = np.zeros(moments.shape)
        step[j, k] = 1e-5
        rise = probability(moments + step) - probability(moments - step)
        found[f"x{j}", ("mean", "std")[k]] = rise / 2e-5
    return found


@pytest.mark.parametrize(
    ("vectorized", "method"), [(True, "auto"), (False, "auto"), (True, "splitting")]
)
def test_a_member(vectorized, method):
    model = dr.Model(MEMBER, member, vectorized=vectorized)
    result = dr.estimate(model, below=0, method=method, rng=0)
    assert_within_errors(result, member_derivatives())
    row = result.sensitivities.to_pylist()[0]
    ratio = row["derivative"] * MEMBER["fy"].mean() / result.probability
    assert row["elasticity"] == pytest.approx(ratio)


@pytest.mark.parametrize("family", ["norm", "lognorm"])
def test_the_copula_stays_as_it_is(family):
    moments, matrix = [[5, 1], [3, 0.5]], np.array([[1, -0.5], [-0.5, 1]])
    scale = np.log if family == "lognorm" else np.asarray
    level = 3.4 if family == "lognorm" else 11.5

    def laws(moments):
        return [dr.from_moments(family, mean=mean, std=std) for mean, std in moments]

    def probability(moments):
        middle, above = scale([law.ppf([0.5, Z.cdf(1)]) for law in laws(moments)]).T
        return Z.sf((level - middle.sum()) / math.sqrt((s := above - middle) @ matrix @ s))

    model = dr.Model(laws(moments), lambda x: scale(x).sum(1), copula=dr.GaussianCopula(matrix))
    assert_within_errors(dr.estimate(model, above=level, rng=0), differences(probability, moments))


def test_a_stretched_law_under_a_copula():
    """The score is the sum of the inputs' normals at the given moments."""
    given, copula = [[5, 1], [3, 0.5]], dr.GaussianCopula([[1, 0.5], [0.5, 1]])

    def laws(moments):
        return [dr.from_moments("gumbel_r", mean=mean, std=std) for mean, std in moments]

    def probability(moments):
        (a, b), (own_a, own_b), z = laws(moments), laws(given), np.linspace(-3, 7, 2001)
        rest = own_b.isf(Z.sf(7 - Z.isf(own_a.sf(a.isf(Z.sf(z))))))
        return np.trapezoid(Z.pdf(z) * Z.sf((Z.isf(b.sf(rest)) - z / 2) / math.sqrt(0.75)), z)

    def score(x):
        return sum(Z.isf(law.sf(own)) for law, own in zip(laws(given), x.T, strict=True))

    result = dr.estimate(dr.Model(laws(given), score, copula=copula), above=7, rng=0)
    assert_within_errors(result, differences(probability, given))


@pytest.mark.parametrize("family", ["gamma", "weibull_min", "gumbel_r", "logistic", "lognorm"])
def test_each_family(family):
    def law(moments):
        return dr.from_moments(family, mean=moments[0][0], std=moments[0][1])

    level = law([[4, 1]]).isf(1e-5)
    result = dr.estimate(dr.Model(law([[4, 1]]), lambda x: x[:, 0]), above=level, rng=0)
    assert_within_errors(result, differences(lambda own: law(own).sf(level), [[4, 1]]))


def test_a_fault_has_birnbaums_importance():
    a, b, c = chances = 1e-3, 2e-2, 3e-2
    laws = [stats.bernoulli(p) for p in chances]
    model = dr.Model(laws, lambda x: x[:, 0] + np.maximum(x[:, 1], x[:, 2]))
    exact = {("x0", "p"): b + c - b * c, ("x1", "p"): a * (1 - c), ("x2", "p"): a * (1 - b)}
    assert_within_errors(dr.estimate(model, above=2, rng=0), exact)


# Pearson's law claims the whole line, although with this skewness it is exponential.
@pytest.mark.parametrize(
    "law", [stats.uniform(), stats.expon(), stats.truncnorm(-1, 1), stats.pearson3(2)]
)
def test_a_parameter_that_moves_the_support_has_nan(law):
    result = dr.estimate(dr.Model([law, Z], lambda x: x.sum(axis=1)), above=5, rng=0)
    derivatives = result.sensitivities["derivative"].to_numpy()
    assert np.isnan(derivatives).tolist() == [True, True, False, False]


def test_inputs_that_are_functions_of_each_other_have_nan():
    copula = dr.GaussianCopula([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    result = dr.estimate(dr.Model([Z] * 3, lambda x: x.sum(axis=1), copula=copula), above=9, rng=0)
    assert np.isnan(result.sensitivities["derivative"]).tolist() == [True] * 4 + [False] * 2


def test_they_are_stored(tmp_path):
    result = dr.estimate(dr.Model(MEMBER, member), below=0, rng=0, out=tmp_path)
    assert dr.load(tmp_path).sensitivities.equals(result.sensitivities)
