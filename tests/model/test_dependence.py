"""Inputs from moments and data, and the ways to make them dependent."""

import math
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import pyvinecopulib as pv
from scipy import integrate, stats

import distrare as dr
from benchmarks.inputs import INPUTS
from benchmarks.reference import total
from benchmarks.trials import one_at_a_time
from distrare.inputs.columns import Inputs
from distrare.model.pickling import dumps
from tests.helpers import assert_near

Z, COUNT = stats.norm(), 40_000
LABELLED = pd.DataFrame([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]], [*"abc"], [*"abc"])


def drawn(inputs, copula=None, count=COUNT):
    return Inputs(inputs, copula).draw(count, np.random.default_rng(0))


def assert_follows(values, cdf):
    assert stats.kstest(values, cdf).pvalue > 1e-4


def pair(correlation):
    return [[1, correlation], [correlation, 1]]


@pytest.mark.parametrize("name", INPUTS)
def test_a_rare_event_on_each_kind_of_input(name):
    case = INPUTS[name]
    assert case.log_truth < math.log(1e-6)
    result = case.estimate(rng=0)
    assert (result.status, result.warnings) == ("converged", [])
    assert abs(case.errors_off(result)) < 4


@pytest.mark.parametrize("name", [name for name in INPUTS if name != "observed rows"])
def test_each_travels_and_has_a_way_back_to_the_normals(name):
    inputs = INPUTS[name].model._inputs
    z = 1.3 * np.random.default_rng(0).standard_normal((50, inputs.dimension))
    x = inputs.from_normal(z)
    assert (pickle.loads(dumps(inputs)).from_normal(z) == x).all()
    assert inputs.from_normal(inputs.to_normal(x)) == pytest.approx(x, rel=1e-6, abs=1e-7)


def test_a_surrogate_serves_a_conditional_input_and_reuses_its_calls():
    case = one_at_a_time(INPUTS["conditional"])
    first = case.estimate(rng=0)
    again = case.estimate(rng=1, reuse=first)
    assert first.method == again.method == "surrogate"
    assert abs(case.errors_off(again)) < 4
    assert again.evaluations < first.evaluations


@pytest.mark.parametrize("variation", [0.002, 0.3, 2])
@pytest.mark.parametrize(
    "family",
    ["normal", "lognormal", "Gumbel", stats.gumbel_l, "weibull", stats.gamma, "uniform", "frechet"],
)
def test_moments_are_met(family, variation):
    law = dr.from_moments(family, mean=30, std=30 * variation)
    assert (law.mean(), law.std()) == pytest.approx((30, 30 * variation), rel=1e-6)
    assert law.support()[0] in (0, -math.inf) or law.dist.name == "uniform"


@pytest.mark.parametrize("shape", [(1,), (7,), (1, 3), (7, 2), (50, 3), (11, 9)])
def test_every_observation_is_as_likely(shape):
    data = np.random.default_rng(0).integers(1000, size=shape)
    rows, counts = np.unique(drawn(dr.Empirical(data)), axis=0, return_counts=True)
    wanted, times = np.unique(data.reshape(len(data), -1), axis=0, return_counts=True)
    assert rows.dtype == np.int64
    assert rows.tolist() == wanted.tolist()
    assert len(rows) == 1 or stats.chisquare(counts, times * COUNT / len(data)).pvalue > 1e-4


@pytest.mark.parametrize("wrap", [pd.DataFrame, pa.table, dict])
def test_observations_from_tables(wrap):
    data = dr.Empirical(wrap({"a": [1.0, 2.0], "b": [3, 4]}))
    assert np.unique(drawn(data, count=50), axis=0).tolist() == [[1, 3], [2, 4]]
    assert set(drawn(dr.Empirical(pd.Series([1.5, 2.5])), count=50).flat) == {1.5, 2.5}


@pytest.mark.parametrize("size", [30, 30_000])
def test_a_kernel_density_keeps_its_law(size):
    rng = np.random.default_rng(0)
    estimate = stats.gaussian_kde(rng.gamma(2, size=size), weights=rng.random(size))
    for z in (-7, -1, 0.3, 7):
        [[x]] = Inputs(estimate).from_normal(np.array([[z]], float))
        gaps = np.sign(z) * (x - estimate.dataset[0]) / math.sqrt(estimate.covariance[0, 0])
        assert estimate.weights @ Z.sf(gaps) == pytest.approx(Z.sf(abs(z)), rel=1e-3)


def test_joint_laws_keep_theirs():
    data = np.random.default_rng(0).gamma(2, size=(3, 20)).cumsum(axis=0)
    estimate, way = stats.gaussian_kde(data), np.array([1, -2, 0.5])
    spread = math.sqrt(way @ estimate.covariance @ way)
    values = drawn(estimate, count=5000) @ way
    assert_follows(values, lambda y: Z.cdf((y[:, None] - way @ data) / spread).mean(axis=1))
    student = stats.multivariate_t([1, 2, 3], np.cov(data), 3)
    scale = math.sqrt(way @ student.shape @ way)
    assert_follows(drawn(student) @ way, stats.t(3, way @ student.loc, scale).cdf)
    shares = drawn(stats.dirichlet([0.3, 2, 1]))
    assert total(shares) == pytest.approx(1)
    assert_follows(shares[:, 1], stats.beta(2, 1.3).cdf)


@pytest.mark.parametrize(
    ("kind", "measure"),
    [("pearson", stats.pearsonr), ("spearman", stats.spearmanr), ("kendall", stats.kendalltau)],
)
@pytest.mark.parametrize("correlation", [-0.4, 0.7])
def test_inputs_get_their_own_correlation(kind, measure, correlation):
    second = stats.gumbel_r() if kind == "kendall" else stats.poisson(1)
    x = drawn([stats.gamma(2), second], dr.GaussianCopula(pair(correlation), kind=kind))
    found = [measure(*part.T).statistic for part in np.split(x, 20)]
    assert abs(np.mean(found) - correlation) < 4 * stats.sem(found)


def test_natafs_transform_of_two_lognormals():
    law, copula = (
        dr.from_moments("lognormal", mean=1, std=0.6),
        dr.GaussianCopula(pair(-0.5), kind="pearson"),
    )
    factor = Inputs([law, law], copula).coupling.factor
    assert (factor @ factor)[0, 1] == pytest.approx(math.log(0.82) / math.log(1.36), abs=1e-7)


def test_copulas_keep_the_marginals_and_have_their_own_ranks():
    clayton = pv.Bicop(family=pv.BicopFamily.clayton, parameters=np.array([[2.0]]))
    vine = pv.Vinecop.from_structure(pv.DVineStructure([2, 1]), pair_copulas=[[clayton]])
    for copula in (dr.StudentCopula(pair(math.sqrt(0.5)), 3), clayton, vine):
        x = drawn([stats.expon(), dr.Empirical(np.arange(10_000))], copula)
        assert_follows(x[:, 0], stats.expon.cdf)
        assert_follows(x[:, 1], stats.uniform(0, 10_000).cdf)
        taus = [stats.kendalltau(*part.T).statistic for part in np.split(x, 20)]
        assert abs(np.mean(taus) - 0.5) < 4 * stats.sem(taus)


def test_a_result_in_a_clipped_tail_warns():
    with pytest.warns(dr.ResultWarning) as caught:
        dr.estimate(INPUTS["Clayton"].model, above=6.2, rng=0)
    assert "clipped-tails" in [each.message.code for each in caught]


@pytest.mark.parametrize(
    "table", [LABELLED, LABELLED.loc[[*"cba"]], LABELLED.iloc[:2, :2], pa.table(dict(LABELLED))]
)
def test_labels_are_matched_to_names(table):
    model = dr.Model(
        dict.fromkeys("cab", Z), lambda c, a, b: a + b, copula=dr.GaussianCopula(table)
    )
    assert_near(dr.estimate(model, above=9, rng=0), Z.sf(9 / math.sqrt(3.6)))


@pytest.mark.parametrize(
    ("law", "tail"),
    [
        (lambda rate: stats.poisson(rate), stats.nbinom(3, 0.5).sf),
        (lambda rate: stats.expon(scale=1 / rate), stats.lomax(3).sf),
        (lambda rate: stats.gamma(2, scale=1 / rate), stats.betaprime(2, 3).sf),
        (lambda rate: stats.Normal(mu=0, sigma=(3 / rate) ** 0.5), stats.t(6).sf),
    ],
)
def test_a_conditional_input_keeps_its_law(law, tail):
    x = drawn({"rate": stats.gamma(3), "x": law})[:, 1]
    for level in (1, 4):
        assert abs((x > level).mean() - tail(level)) < 4 * stats.sem(x > level)


def test_a_conditional_count_far_in_its_tail():
    inputs = Inputs({"rate": 2.0, "count": lambda rate: stats.poisson(rate)})
    [[_, count]] = inputs.from_normal(np.array([[0.0, 12.0]]))
    assert stats.poisson.sf(count, 2) <= Z.sf(12) < stats.poisson.sf(count - 1, 2)


def test_a_gradient_through_a_conditional_input():
    def system(mean):
        inputs = {"a": stats.norm(mean), "b": lambda a: stats.norm(2 * a, 1)}
        return dr.Model(inputs, lambda a, b: b)

    result = dr.sensitivity(dr.Probability(system, above=9), {"mean": 0.5}, rng=0)
    exact = 2 * stats.norm(1, math.sqrt(5)).pdf(9)
    assert abs(result.gradient["mean"] - exact) < 4 * result.gradient_error["mean"]


def test_a_model_with_nothing_random_warns():
    with pytest.warns(dr.ResultWarning, match="dr.Empirical"):
        dr.estimate(dr.Model(np.array([1.0, 2.0, 3.0]), total), above=5, rng=0)


def test_a_conditional_count_may_be_shifted_and_moments_may_be_arrays():
    x = drawn({"a": Z, "n": lambda a: stats.poisson(3, loc=a)})
    inputs = Inputs({"a": Z, "n": lambda a: stats.poisson(3, loc=a)})
    assert (inputs.by_name(x)["n"] >= x[:, 0]).all()
    x = drawn({"a": stats.uniform(1), "b": lambda a: dr.from_moments("weibull", mean=a, std=a / 2)})
    assert_follows(x[:, 1] / x[:, 0], dr.from_moments("weibull", mean=1, std=0.5).cdf)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dr.from_moments("lognormal", mean=-1, std=1), "mean must be above 0"),
        (lambda: dr.from_moments("exponential", mean=1, std=2), "1 times its mean"),
        (lambda: dr.from_moments("beta", mean=0.5, std=0.6), "variance must be less"),
        (lambda: dr.from_moments(stats.cauchy, mean=0, std=1), "infinite"),
        (lambda: dr.from_moments(stats.t, mean=0, std=1), "do not fix"),
        (lambda: dr.from_moments("normal", mean=0, std=0), "std must be above 0"),
        (lambda: dr.Empirical([]), "empty"),
        (lambda: dr.Empirical([[1, 2], [np.nan, 3]]), r"data\[1, 0\] is nan"),
        (lambda: dr.Empirical(pd.DataFrame({"a": ["1"], "b": [2]})), "columns of text"),
        (lambda: dr.Empirical(np.ma.masked_equal([1, -99], -99)), "missing"),
        (lambda: dr.StudentCopula(pair(0), 0), "df"),
        (lambda: dr.GaussianCopula(pair(0), kind="linear"), "'pearson'"),
        (lambda: dr.GaussianCopula(LABELLED.rename({"a": "d"})), "rows are labelled"),
        (lambda: Inputs(dict.fromkeys("abd", Z), dr.GaussianCopula(LABELLED)), "label 'c'"),
        (
            lambda: Inputs([stats.expon()] * 2, dr.GaussianCopula(pair(-0.9), kind="pearson")),
            "x0 and x1 .* between -0.6449 and 1",
        ),
        (
            lambda: Inputs([Z, stats.t(2)], dr.GaussianCopula(pair(0.1), kind="pearson")),
            "x1 has no",
        ),
        (
            lambda: Inputs([Z, stats.poisson(1)], dr.GaussianCopula(pair(0.1), kind="kendall")),
            "ties",
        ),
        (lambda: Inputs([Z] * 3, pv.Bicop()), "of 2 inputs"),
        (lambda: Inputs(stats.dirichlet([1, 1]), dr.StudentCopula(pair(0), 3)), "joint law"),
        (lambda: Inputs({"a": lambda b: Z, "b": Z}), "'a' depends on 'b', which does not come"),
        (lambda: Inputs({"a": Z, "b": lambda c: Z}), "'c', which is no input"),
        (lambda: Inputs({"a": Z, "b": lambda a: 2 * a}), "must return a frozen"),
        (lambda: Inputs({"a": Z, "b": lambda a: stats.norm(math.exp(a))}), "takes arrays"),
        (
            lambda: drawn({"a": Z, "b": lambda a: stats.norm(0, 2 + a)}),
            "invalid parameters where a=",
        ),
        (lambda: Inputs({"a": stats.dirichlet}), "is the family dirichlet"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dr.InputError, match=message):
        call()


def test_a_gradient_in_a_clipped_tail_warns():
    def system(shift):
        return dr.Model(
            [Z, Z], lambda x: shift - x.max(axis=1), copula=INPUTS["Clayton"].model.copula
        )

    with pytest.warns(dr.ResultWarning) as caught:
        dr.sensitivity(dr.Probability(system, above=7), {"shift": 1.0}, rel_error=0.2, rng=0)
    assert "clipped-tails" in [each.message.code for each in caught]


@pytest.mark.parametrize(
    ("law", "log_tail"),
    [
        (lambda m: stats.truncnorm(-m, np.inf), lambda m, x: Z.logsf(x) - Z.logcdf(m)),
        (lambda m: stats.foldnorm(m), lambda m, x: np.logaddexp(Z.logsf(x - m), Z.logsf(x + m))),
        (lambda m: stats.rice(m), lambda m, x: stats.ncx2.logsf(x**2, 2, m**2)),
        (lambda m: stats.f(2, 2 * m), lambda m, x: -m * np.log1p(x / m)),
    ],
)
def test_a_conditional_shape_holds_beyond_the_digits_of_scipys_inverse(law, log_tail):
    z = np.column_stack([np.linspace(-2, 2, 9), np.linspace(5, 20, 9)])
    m, x = Inputs({"m": stats.uniform(1, 1), "y": law}).from_normal(z).T
    assert log_tail(m, x) == pytest.approx(Z.logsf(z[:, 1]), abs=1e-4)


def test_a_conditional_input_keeps_listed_values_that_are_not_whole():
    law = stats.rv_discrete(values=([0, 0.5, 1.5], [0.9, 0.09, 0.01]))()
    model = dr.Model({"a": Z, "y": lambda a: law}, lambda a, y: y)
    assert_near(dr.estimate(model, above=0.25, rng=0), 0.1)


def test_moments_that_only_wide_draws_make_impossible_end_no_run():
    inputs = {"a": stats.norm(10, 1), "y": lambda a: dr.from_moments("gamma", mean=a, std=1)}
    exact = integrate.quad(lambda a: Z.pdf(a - 10) * stats.gamma.sf(17, a * a, scale=1 / a), 5, 20)
    assert_near(dr.estimate(dr.Model(inputs, lambda a, y: y), above=17, rng=0), exact[0])


def test_labels_on_the_rows_alone_count_too():
    copula = dr.GaussianCopula(pd.DataFrame(LABELLED.to_numpy(), index=[*"abc"]))
    assert np.corrcoef(drawn(dict.fromkeys("cab", Z), copula).T)[1, 2] == pytest.approx(
        0.8, abs=0.02
    )
