import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import distrare as dr
from distrare.inputs.columns import Inputs

Z = np.array([-30, -12.3, -8.2, -3.3, -0.4, 0.0, 0.01, 1.7, 5.5, 9.1, 17.7, 33.0])
CONTINUOUS = [
    stats.norm(3, 2),
    stats.expon(scale=3),
    stats.lognorm(0.7),
    stats.weibull_min(0.2),
    stats.gumbel_r(),
    stats.gumbel_l(),
    stats.logistic(),
    stats.laplace(),
    stats.lomax(3),
    stats.rayleigh(),
    stats.gamma(2.5),
    stats.t(4),
    stats.f(5, 10),
    stats.cauchy(),
]


def mapped(source, z):
    return Inputs(source).from_normal(np.asarray(z, dtype=float)[:, None])[:, 0]


@pytest.mark.parametrize("law", CONTINUOUS, ids=lambda law: law.dist.name)
def test_the_map_keeps_ranks_far_into_both_tails(law):
    x = mapped(law, Z)
    with np.errstate(all="ignore"):
        tail = np.where(Z > 0, law.logsf(x), law.logcdf(x))
    representable = np.abs(x) > 1e-300
    assert tail[representable] == pytest.approx(special.log_ndtr(-abs(Z))[representable], rel=1e-7)


def test_a_tail_below_the_smallest_float_comes_from_the_density():
    x = mapped(stats.gamma(3), [45.0])[0]
    assert -x + np.log(1 + x + x * x / 2) == pytest.approx(special.log_ndtr(-45), rel=1e-7)


def test_a_law_whose_tail_is_one_minus_its_cdf_is_still_exact():
    class Plain(stats.rv_continuous):
        def _pdf(self, x):
            return np.exp(-x)

        def _cdf(self, x):
            return 1 - np.exp(-x)

    z = np.array([7.3, 7.9, 9.5])
    assert mapped(Plain(a=0)(), z) == pytest.approx(-special.log_ndtr(-z), rel=1e-6)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.floats(0.3, 20), st.floats(0.3, 20))
def test_any_beta_maps_in_order_and_inside_its_support(a, b):
    x = mapped(stats.beta(a, b), np.linspace(-3.9, 3.9, 400))
    assert (np.diff(x) >= 0).all()
    assert 0 < x[0] < x[-1] < 1


@pytest.mark.parametrize(
    "law",
    [
        stats.poisson(3),
        stats.binom(40, 0.1),
        stats.geom(0.3, loc=2),
        stats.geom(1e-7),
        stats.randint(-3, 9),
        stats.rv_discrete(values=([-1.5, 0, 4], [0.2, 0.8 - 1e-9, 1e-9])),
    ],
)
def test_a_discrete_value_is_the_one_whose_step_holds_the_rank(law):
    z = np.array([-5.1, -1.2, 0.3, 2.2, 6.4])
    x, tail = mapped(law, z), special.ndtr(-z)
    assert (law.sf(x) <= tail).all()
    assert (law.sf(x) + law.pmf(x) >= tail).all()


@pytest.mark.parametrize(("power", "z"), [(2, 1.0), (2, 5.0), (3, 7.0), (6, 9.0), (6, 12.0)])
def test_a_discrete_power_law_is_exact_where_scipys_tail_is_not(power, z):
    [[k]] = Inputs(stats.zipf(power)).from_normal(np.array([[z]]))
    beyond, onward = special.zeta(power, [k + 1.0, k]) / special.zeta(power)
    assert beyond * (1 - 1e-8) <= stats.norm.sf(z) <= onward * (1 + 1e-8)


def test_a_law_with_a_vector_for_its_parameter_is_one_input():
    law, z = stats.poisson_binom([0.1, 0.2, 0.3]), np.linspace(-3, 3, 25)
    assert np.array_equal(Inputs(law).from_normal(z[:, None])[:, 0], law.ppf(stats.norm.cdf(z)))


def test_the_newer_kind_of_distribution_matches_the_classic_one():
    gamma = stats.make_distribution(stats.gamma)
    newer = [stats.Normal(mu=[1, 2], sigma=3), stats.Uniform(a=2, b=5), gamma(a=np.array([2.0, 3]))]
    classic = [stats.norm([1, 2], 3), stats.uniform(2, 3), stats.gamma([2, 3])]
    newer.append(stats.Binomial(n=9, p=0.3))
    classic.append(stats.binom(9, 0.3))
    z = np.tile([[-5.0], [0.3], [11.0]], 6)
    assert Inputs(newer).from_normal(z) == pytest.approx(Inputs(classic).from_normal(z), rel=1e-7)


def test_named_inputs_keep_their_shapes_and_types():
    inputs = Inputs(
        {
            "load": stats.norm(),
            "plate": stats.norm(np.zeros((2, 3))),
            "faults": stats.poisson(2),
            "order": dr.Permutations(4),
            "gravity": 9.81,
        }
    )
    named = inputs.by_name(inputs.from_normal(np.random.default_rng(0).normal(size=(5, 13))))
    assert {name: (value.shape, value.dtype.kind) for name, value in named.items()} == {
        "load": ((5,), "f"),
        "plate": ((5, 2, 3), "f"),
        "faults": ((5,), "i"),
        "order": ((5, 4), "i"),
        "gravity": ((5,), "f"),
    }
    assert (np.sort(named["order"]) == np.arange(4)).all()
    assert inputs.names[:2] == ["load", "plate[0, 0]"]


def test_a_multivariate_normal_has_its_covariance():
    covariance = np.array([[4e6, 1.2], [1.2, 1e-6]])
    source = stats.multivariate_normal([1, 2], covariance, allow_singular=True)
    factor = Inputs(source).from_normal(np.eye(2)) - [1, 2]
    assert factor.T @ factor == pytest.approx(covariance)


def test_a_copula_correlates_ranks_and_keeps_marginals():
    inputs = Inputs([stats.expon(), stats.beta(2, 3)], dr.GaussianCopula([[1, -0.6], [-0.6, 1]]))
    x = inputs.from_normal(np.random.default_rng(0).normal(size=(10_000, 2)))
    assert stats.kstest(x[:, 1], stats.beta(2, 3).cdf).pvalue > 1e-4
    exact = 6 / np.pi * np.arcsin(-0.3)
    assert abs(stats.spearmanr(x).statistic - exact) < 4 / np.sqrt(len(x))


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ([stats.norm(), stats.expon], "Input 1 is the family expon"),
        ({"load": stats.Normal}, "Input 'load' is the family Normal"),
        ({"load": stats.norm(5, -1)}, r"'load' has invalid parameters: norm\(loc=5, scale=-1\)"),
        (stats.gamma([1, -2]), r"at entry 1: gamma\(a=-2\)"),
        ([stats.binom(10, 1.5)], r"binom\(n=10, p=1.5\)"),
        ({"gap": stats.Normal(mu=1, sigma=-2)}, "'gap' has invalid parameters.*sigma="),
        (["normal"], "Input 0 is 'normal'"),
        ([], "at least one input"),
    ],
)
def test_a_bad_input_is_named(inputs, message):
    with pytest.raises(dr.InputError, match=message):
        dr.Model(inputs, np.sum)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 0.5, 0]], "square"),
        ([[4, 1], [1, 4]], "diagonal"),
        ([[1, 0.5], [0.2, 1]], "symmetric"),
        ([[1, 2], [2, 1]], "between -1 and 1"),
        ([[1, np.nan], [np.nan, 1]], "finite"),
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "positive semidefinite"),
        (np.eye(3), "3 by 3, but the model has 2"),
    ],
)
def test_a_bad_copula_is_refused_with_its_cause(matrix, message):
    with pytest.raises(dr.InputError, match=message):
        dr.Model([stats.norm()] * 2, np.sum, copula=dr.GaussianCopula(matrix))


def test_exponentials_that_are_drawn_directly_keep_their_parameters():
    laws = [stats.expon(2, 0.5), stats.expon(-1, 3)]
    x = Inputs(laws).draw(20_000, np.random.default_rng(0))
    assert all(stats.kstest(x[:, j], law.cdf).pvalue > 1e-4 for j, law in enumerate(laws))
    assert stats.pearsonr(*x.T).pvalue > 1e-4
