import numpy as np
import pytest
from scipy import stats

import distrare as dr
from distrare.families.clusters import fit_mixture
from distrare.families.component import Component, fit_component
from distrare.families.mixture import Mixture
from distrare.families.natural import Natural
from distrare.families.points import Points
from distrare.families.standard import Shifted, Transform
from distrare.inputs.columns import Inputs

COUNT = 40_000
NATURAL = [
    stats.expon(1, 2),
    stats.norm(3, 2),
    stats.lognorm(0.5),
    stats.gamma(3, scale=2),
    stats.weibull_min(0.3),
    stats.beta(2, 5),
    stats.uniform(1, 2),
    stats.bernoulli(0.2),
    stats.binom(7, 0.4),
    stats.poisson(2.5),
    stats.geom(0.3),
    stats.randint(2, 6),
    stats.rv_discrete(values=([0.5, 1, 4], [0.5, 0.3, 0.2])),
    dr.Choices(1, 3),
]


def assert_mean(values, truth):
    error = values.std(axis=0) / np.sqrt(len(values))
    assert (abs(values.mean(axis=0) - truth) <= 4.5 * error).all()


def check(family, own, rng):
    """A tilted member has the means it was given, and its weights undo the tilt."""
    assert_mean(family.statistics(own), family.nominal)
    higher = own[:, 0] >= np.quantile(own[:, 0], 0.6)
    means = (family.nominal + family.statistics(own[higher]).mean(axis=0)) / 2
    x = family.sample(means, COUNT, rng)
    weights = np.exp(family.log_ratio(means, x))
    assert_mean(family.statistics(x), means)
    assert_mean(weights, 1)
    assert_mean(weights[:, None] * family.statistics(x), family.nominal)


@pytest.mark.parametrize("law", NATURAL)
def test_natural_families(law):
    rng, inputs = np.random.default_rng(0), Inputs([law, law, 7])
    check(Natural(inputs), inputs.from_normal(rng.normal(size=(COUNT, 3))), rng)


@pytest.mark.parametrize("family", [Shifted(3), Transform(3)])
def test_standard_families(family):
    rng = np.random.default_rng(0)
    check(family, rng.normal(size=(COUNT, 3)), rng)


def test_a_mixtures_weights_undo_its_draws():
    tilted = Component(np.array([1.0, 0.5, 0]), np.array([[0.6, 0.8, 0]]), np.array([0.3]), 1.3)
    narrow = Component(np.array([-1.0, 0, 1]), np.empty((0, 3)), np.empty(0), 0.6)
    mixture = Mixture([tilted, narrow], np.array([0.7, 0.3]), radius=1.5)
    z = mixture.sample(10 * COUNT, np.random.default_rng(0))
    weights = np.exp(mixture.log_ratio(z))[:, None]
    assert_mean(weights, 1)
    assert_mean(weights * z, 0)
    assert_mean(weights * z**2, 1)


def test_a_fit_finds_a_light_mode_and_leaves_noise_alone():
    z = np.random.default_rng(0).normal(size=(600, 60))
    z[:570, 0] += 5
    z[570:, 1] -= 5
    mixture = fit_mixture(Points.independent(z, z[:, 0] ** 2 + z[:, 1] ** 2, np.zeros(600)))
    means = np.array([component.mean for component in mixture.components])
    for mode in (5 * np.eye(60)[0], -5 * np.eye(60)[1]):
        # The light mode's plain mean would be sqrt(60 / 30) = 1.4 away.
        assert np.linalg.norm(means - mode, axis=1).min() < 4 / np.sqrt(30)


@pytest.mark.parametrize("crashed", [False, True])
def test_a_component_keeps_to_a_plane_only_where_that_is_the_events_edge(crashed):
    z = np.random.default_rng(0).normal(size=(800, 50)) + 3 * np.eye(50)[0]
    inside = np.flatnonzero(z[:, 0] > 3)[:8]
    z = np.concatenate([z[inside], z[z[:, 0] < 3]])
    z[:8, 1] += 4
    z[0, 0] -= 3 * crashed
    scores = np.where(crashed & (np.arange(len(z)) == 0), np.inf, z[:, 0])
    points = Points.independent(z, scores, np.where(np.arange(len(z)) < 8, 0.0, -np.inf))
    assert (abs(fit_component(points)[0].mean[1]) > 3) == crashed
