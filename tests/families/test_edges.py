"""Proposals with edges: their densities are those of their draws, and they fit corners."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

from distrare.families.clusters import fit_mixture
from distrare.families.edges import log_mass
from distrare.families.faults import fit_faults
from distrare.families.points import Points


def points(z):
    return Points(z, np.zeros(len(z)), np.ones(len(z)), np.arange(len(z)))


def assert_unbiased(proposal, inside, truth, most_variance):
    z = proposal.sample(40_000, np.random.default_rng(1))
    weights = np.exp(proposal.log_ratio(z)) * inside(z) / truth
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights)
    assert weights.var() < most_variance


@pytest.mark.parametrize(
    ("place", "soft"), [(-1, 2), (0.5, 0.3), (4, 0.02), (34, 0.01), (60, 0.01)]
)
def test_the_mass_is_the_integral_of_the_density(place, soft):
    def before(t):
        return math.exp((place**2 - t**2 - ((place - t) / soft) ** 2) / 2)

    own = math.log(integrate.quad(before, place - 20 * soft, place)[0]) + stats.norm.logpdf(place)
    assert log_mass(place, soft) == pytest.approx(np.logaddexp(own, special.log_ndtr(-place)))


@pytest.mark.parametrize("faults", [1, 2, 5])
def test_a_corner_gets_nearly_even_weights(faults):
    rng = np.random.default_rng(faults)
    edges, signs = rng.uniform(2, 4, faults), rng.choice([-1, 1], faults)
    z = rng.standard_normal((300, 12))
    z[:, :faults] = signs * stats.norm.isf(rng.random((300, faults)) * stats.norm.sf(edges))

    def inside(z):
        return (z[:, :faults] * signs > edges).all(axis=1)

    mixture = fit_mixture(points(z))
    assert_unbiased(mixture, inside, stats.norm.sf(edges).prod(), 2)
    assert_unbiased(mixture.astride(), inside, stats.norm.sf(edges).prod(), 20)


@pytest.mark.parametrize("alike", [True, False])
def test_independent_faults_serve_any_three_of_twenty(alike):
    rng = np.random.default_rng(0)
    z = rng.standard_normal((400, 20))
    z[:, :3] = stats.norm.ppf(rng.random((400, 3)) * 1e-3)

    def inside(z):
        return (z < stats.norm.ppf(1e-3)).sum(axis=1) >= 3

    proposal = fit_faults(points(rng.permuted(z, axis=1)), alike)
    assert_unbiased(proposal, inside, stats.binom(20, 1e-3).sf(2), 15)
