"""Gradients, Hessians and response surfaces, against closed forms."""

import math

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks import systems
from benchmarks.reference import total
from distrare.methods.estimation.choice import Chooser

RISK = dr.Probability(systems.exponential_sum, above=60)
SUPPORT = dr.Expectation(systems.uniform_loss)
MEMBER = dr.Probability(systems.member, below=0)
MEMBER_SLOPE = -stats.norm.pdf(math.log(3) / systems.MEMBER_SPREAD) / systems.MEMBER_SPREAD / 10
RISK_SLOPE = -60 * stats.gamma(10).pdf(60)


def replacement(age):
    """A failure before the planned age costs 5 more, so the cost jumps with the age."""
    return dr.Model(
        stats.expon(), lambda life: 5 * (life[:, 0] < age) - np.minimum(life[:, 0], age)
    )


def correlated(rho):
    return dr.Model([stats.norm()] * 2, total, copula=dr.GaussianCopula([[1, rho], [rho, 1]]))


def coins(p):
    return dr.Model([stats.bernoulli(p)] * 20, total)


def chain(p):
    return dr.problems.markov_chain([[1 - p, p], [0.5, 0.5]])


def agrees(result, exact):
    found, errors = np.array([[*result.gradient.values()], [*result.gradient_error.values()]])
    return (
        result.status == "converged"
        and (abs(found - exact) <= 4 * errors + 1e-9 * abs(found)).all()
    )


@pytest.mark.parametrize(
    ("measure", "at", "method", "exact"),
    [
        (
            dr.Probability(systems.bridge_of, above=6),
            systems.BRIDGE_AT,
            "score-function",
            systems.BRIDGE_GRADIENT,
        ),
        (
            dr.Probability(coins, above=19),
            {"p": 0.5},
            "score-function",
            20 * stats.binom.pmf(18, 19, 0.5),
        ),
        (SUPPORT, {"theta": 3}, "pathwise", 1),
        (dr.Expectation(systems.response), {"chance": 0.5, "beta": 0.5}, "hybrid", [-0.5, 1.5]),
        (dr.Expectation(replacement), {"age": 1}, "differences", 4 / math.e),
        (MEMBER, {"area": 10}, "push-out", MEMBER_SLOPE),
        (
            dr.Probability(correlated, above=8),
            {"rho": 0.5},
            "push-out",
            8 * 3**-1.5 * stats.norm.pdf(8 / 3**0.5),
        ),
        (
            dr.Probability(lambda: dr.Model(stats.pareto(1), total), above=lambda g: g),
            {"g": 1e6},
            "push-out",
            -1e-12,
        ),
        (dr.Expectation(systems.mm1), {"rate": 2}, "score-function", -0.75),
        (dr.Expectation(chain), {"p": 0.25}, "score-function", 0.5 / 0.75**2),
        (systems.CROWDED, {"rate": 2}, "score-function", -20 * 2.0**-21),
        (
            dr.Probability(lambda: systems.mm1(2), above=lambda g: g),
            {"g": 10},
            "differences",
            -math.exp(-10) / 2,
        ),
    ],
)
def test_auto_picks_a_valid_estimator(measure, at, method, exact):
    result = dr.sensitivity(measure, at, rng=1)
    assert result.method == method
    assert agrees(result, exact)


@pytest.mark.parametrize("method", ["score-function", "pathwise", "hybrid", "differences"])
def test_every_estimator_of_a_mean_gives_its_gradient_and_hessian(method):
    measure = dr.Expectation(lambda a, b: dr.Model(stats.expon(scale=[a, b]), lambda x: x.min(1)))
    result = dr.sensitivity(measure, {"a": 1, "b": 2}, method=method, rel_error=0.02, rng=1)
    assert agrees(result, [4 / 9, 1 / 9])
    assert (
        abs(result.hessian - np.array([[-8, 4], [4, -2]]) / 27) < 4 * result.hessian_error
    ).all()


@pytest.mark.parametrize(
    ("measure", "at", "exact"),
    [(RISK, {"rate": 1}, RISK_SLOPE), (MEMBER, {"area": 10}, MEMBER_SLOPE)],
)
def test_splitting_gives_the_gradient_where_no_proposal_will_do(monkeypatch, measure, at, exact):
    def refuse(self, state, engine):
        state.phase = "splitting"
        yield

    monkeypatch.setattr(Chooser, "choose", refuse)
    assert agrees(dr.sensitivity(measure, at, rel_error=0.1, rng=1), exact)


def test_one_sample_gives_the_hessian_and_the_surface_and_survives_storage(tmp_path):
    result = dr.sensitivity(RISK, {"rate": 1}, rel_error=0.04, rng=1, out=tmp_path)
    assert abs(result.hessian[0, 0] + 51 * RISK_SLOPE) < 4 * result.hessian_error[0, 0]
    assert result.surface() == pytest.approx(result.value, abs=0)
    for rate in (0.9, 1.2):
        miss = math.log(result.surface(rate=rate)) - stats.gamma(10).logsf(60 * rate)
        assert abs(miss) < 4 * result.value_error / result.value
    with pytest.warns(RuntimeWarning, match="trust region"):
        result.surface(rate=0.02)
    stored = dr.load(tmp_path)
    assert (stored.gradient, stored.ranking) == (result.gradient, result.ranking)
    with pytest.raises(dr.InputError, match="your system's function"):
        stored.surface(rate=1.1)
    again = dr.sensitivity(RISK, {"rate": 1}, rel_error=0.04, out=tmp_path)
    assert again.surface(rate=1.1) == result.surface(rate=1.1)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("budget", [10, 500, 6000, 40_000])
def test_a_budget_is_kept(budget):
    for measure, at in (
        (MEMBER, {"area": 10}),
        (SUPPORT, {"theta": 3}),
        (systems.CROWDED, {"rate": 2}),
    ):
        assert dr.sensitivity(measure, at, max_evaluations=budget, rng=1).evaluations <= budget


@pytest.mark.parametrize(
    ("measure", "at", "method", "message"),
    [
        (SUPPORT, {"theta": 3}, "score-function", "theta moves the support"),
        (dr.Expectation(replacement), {"age": 1}, "pathwise", "jumps with age"),
        (RISK, {"rate": 1}, "pathwise", "indicator"),
        (RISK, {"rate": 1, "speed": 2}, "auto", "'speed'"),
        (RISK, {"rate": math.nan}, "auto", "rate"),
        (dr.Expectation(systems.response), {"beta": 0}, "auto", "'chance'"),
        (dr.Expectation(lambda a: a), {"a": 1}, "auto", "must return a Model"),
        (dr.Probability(coins, above=3, kind="overflow"), {"p": 0.5}, "auto", "for a Process"),
    ],
)
def test_bad_input_is_named(measure, at, method, message):
    with pytest.raises(dr.InputError, match=message):
        dr.sensitivity(measure, at, method=method, rng=1)
