"""The far tails of single laws."""

import math
import time

import numpy as np
import pytest
from scipy import integrate, stats

import distrare as dr
from benchmarks.reference import Z, total
from distrare.inputs.columns import Inputs
from distrare.inputs.integrated import integrated_tail
from distrare.inputs.laws import Law
from distrare.inputs.tails import quantile_at
from tests.helpers import assert_near


@pytest.mark.parametrize(
    ("law", "event", "exact"),
    [
        (stats.exponnorm(0.5), {"above": 10}, 1.523e-8),
        (stats.skewnorm(4), {"below": -1.1}, 1.161e-7),
        (stats.vonmises(20), {"above": 2}, 5.034e-14),
        (stats.t(3), {"below": -1e85}, 1.10e-255),
    ],
)
def test_laws_whose_own_inverse_is_slow_or_wrong(law, event, exact):
    assert_near(dr.estimate(dr.Model(law, total), **event, rng=0), exact)


def test_a_value_stays_in_its_support_and_does_not_depend_on_earlier_draws():
    assert Inputs(stats.vonmises(4)).from_normal(np.array([[5.0], [30.0]])).max() <= math.pi

    class Own(stats.rv_continuous):
        def _pdf(self, x):
            return np.exp(-(abs(x) ** 1.5)) / (2 * math.gamma(5 / 3))

    near, far = np.array([[3.0]]), np.array([[20.0]])
    first, second = Inputs(Own()()), Inputs(Own()())
    second.from_normal(far)
    assert first.from_normal(near) == second.from_normal(near)
    tail = integrate.quad(Own().pdf, first.from_normal(near)[0, 0], 50)[0]
    assert tail == pytest.approx(Z.sf(3), rel=1e-8)


@pytest.mark.parametrize("has_tail", [False, True])
def test_a_law_of_ones_own_keeps_its_rare_second_mode(has_tail):
    class Density(stats.rv_continuous):
        def _pdf(self, x):
            return (1 - 1e-5) * Z.pdf(x) + 1e-5 * Z.pdf(x - 20)

        def _cdf(self, x):
            return 1 - (1 - 1e-5) * Z.sf(x) - 1e-5 * Z.sf(x - 20)

    law = Law(Density())
    z = np.array([Z.isf(5e-6)])
    found = quantile_at(law, z) if has_tail else integrated_tail(law, True).inverse(Z.logsf(z))
    assert found == pytest.approx(20, abs=1e-6)


def test_a_time_limit_stops_the_building_of_a_tail():
    asked = []

    class Slow(stats.rv_continuous):
        def _pdf(self, x):
            asked.append(len(x))
            time.sleep(0.05)
            return Z.pdf(x)

        def _ppf_single(self, q):
            return Z.ppf(q)

    with pytest.warns(dr.ResultWarning, match="budget ran out"):
        dr.estimate(dr.Model(Slow()(), total), above=20, max_time=0.01, rng=0)
    assert len(asked) < 10


def test_a_frozen_law_keeps_its_settings():
    law = stats.levy_stable(1.5, 1)
    law.parameterization = "S0"
    [marginal] = Inputs(law).marginals
    assert 1 - marginal.law.call("cdf", 3) == pytest.approx(0.107, abs=1e-3)


def test_an_event_beyond_the_last_digits_of_a_density_warns():
    class Cancelling(stats.rv_continuous):
        def _pdf(self, x):
            return (1 + np.exp(-x)) - 1

    model = dr.Model(Cancelling(a=0)(), total)
    assert_near(dr.estimate(model, above=12, rng=0), math.exp(-12))
    with pytest.warns(dr.ResultWarning, match="no digits left beyond"):
        dr.estimate(model, above=45, rng=0)
    scaled = {"a": stats.uniform(1, 0.1), "y": lambda a: Cancelling(a=0)(scale=a)}
    with pytest.warns(dr.ResultWarning, match="input y has no digits left beyond"):
        dr.estimate(dr.Model(scaled, lambda a, y: y), above=50, rng=0)


def test_a_skewed_stable_law_of_index_1_moves_with_its_scale():
    law = stats.levy_stable(1, 0.5, loc=1, scale=5)
    [own] = Inputs(law).marginals
    assert law.cdf(own.loc + own.scale * 0.7) == pytest.approx(
        math.exp(own.law.call("logcdf", 0.7))
    )


def test_an_erratic_density_is_refused_with_the_reason():
    class Erratic(stats.rv_continuous):
        def _pdf(self, x):
            return np.exp(-x) * (1 + 0.9 * np.sin(3e11 * x) * (x > 5))

    with pytest.raises(dr.InputError, match=r"erratic beyond about [45]"):
        dr.estimate(dr.Model(Erratic(a=0)(), total), above=12, rng=0)


def test_an_estimate_just_under_a_common_probability_has_no_doubts():
    law = stats.binom(5, 1 - 0.0196**0.2)
    assert not any(
        dr.estimate(dr.Model(law, total), below=0, rng=seed).warnings for seed in range(8)
    )
