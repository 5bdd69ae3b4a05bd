"""The process, the audit and the way back to standard normals, each against a plain calculation."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import distrare as dr
from distrare.algorithms.audit import Draws, Mistakes, log_ceiling, wide_points
from distrare.algorithms.emulator import Warp, chosen
from distrare.algorithms.gaussian_process import GaussianProcess
from distrare.algorithms.matern import matern
from distrare.stats.tails import Tally


def process(count=25):
    z = np.random.default_rng(0).normal(size=(count, 3))
    return GaussianProcess.first(np.hstack([z, np.exp(z)]), np.sin(z[:, 0]) + z[:, 1] * z[:, 2], 3)


def test_the_likelihoods_gradient_is_its_slope():
    own = process()
    slopes = optimize.approx_fprime(own.logs, lambda logs: own._loss(logs)[0], 1e-5)
    assert own._loss(own.logs)[1] == pytest.approx(slopes, rel=1e-3, abs=1e-2)


def test_the_correlation_is_materns_to_the_last_digits():
    a = np.geomspace(1e-3, 1e3, 500)[:, None]
    r = math.sqrt(5) * a[:, 0]
    exact = np.exp(-r) * (1 + r + r**2 / 3)
    assert matern(a, np.zeros((1, 1)))[:, 0] == pytest.approx(exact, rel=1e-12, abs=1e-290)


def test_its_errors_are_about_as_large_as_it_says():
    own, z = process(80).fitted(30)[0], np.random.default_rng(1).normal(size=(300, 3))
    mean, deviation = own.predict(rows := np.hstack([z, np.exp(z)]))
    misses = mean - np.sin(z[:, 0]) - z[:, 1] * z[:, 2]
    assert own.mean(rows) == pytest.approx(mean, abs=1e-6)
    assert np.median(np.abs(misses)) < 0.01
    assert np.median(np.abs(misses / deviation)) < 2
    assert np.median(np.abs(own.left_out() - own.values)) < 0.02


@pytest.mark.parametrize("side", [1, -1])
def test_a_bound_gives_the_moments_of_a_truncated_normal(side):
    own, row = process(8), np.hstack([np.full((1, 3), 0.5), np.full((1, 3), math.exp(0.5))])
    own.logs[[-3, -1]] = -20  # no noise, which a second call at the row would draw anew
    rows, sides = np.vstack([own.rows, row]), side * (np.arange(9) == 8)
    [mean], [deviation] = own.censored(rows, np.append(own.values, side * 1e6), sides).predict(row)
    bounded = own.censored(rows, np.append(own.values, mean - side * deviation / 2), sides)
    law = stats.truncnorm(*sorted([-side * np.inf, -side / 2]), mean, deviation)
    assert np.ravel(bounded.predict(row)) == pytest.approx([law.mean(), law.std()], rel=0.01)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("zero", [0.0, 1.0])
def test_a_warp_keeps_order_and_can_be_undone(sign, zero):
    values = np.sort(sign * np.random.default_rng(0).lognormal(size=50))
    for warp in Warp.candidates(values, sign * 2.0, zero):
        assert warp(sign * 2.0) == pytest.approx(0, abs=1e-12)
        assert (np.diff(warp(values)) > 0).all()
        assert warp.undone(warp(values)) == pytest.approx(values)


def test_a_fit_takes_a_bounded_number_of_calls():
    rows = chosen(np.random.default_rng(0).normal(size=10_000), 2.0, 600)
    assert len(set(rows)) == 600
    assert {0, 9999} <= set(rows)


@pytest.mark.parametrize("edge", [2.8, 3.0, 3.15])
def test_an_audit_is_unbiased_however_sure_a_wrong_surrogate_is(edge):
    rng, level, estimates, covered = np.random.default_rng(0), np.array([3.0]), [], []
    for _ in range(150):
        z = rng.normal(3, 1, 4000)
        logs, scores = stats.norm.logpdf(z) - stats.norm.logpdf(z, 3), z + 3 - edge
        draws = Draws(z, np.exp(logs) / len(z), 0.0, scores, 1e6 * (scores - 3), np.zeros(len(z)))
        rows, weights = draws.audited(100, 0.03, rng)
        rows, first, times = np.unique(rows, return_index=True, return_counts=True)
        mistakes = Mistakes.of(z[rows], scores[rows], weights[first] / draws.mass, times, level)
        baseline = Tally.of_tails(scores, logs, level, len(z))
        size, error = mistakes.curve(level, baseline, math.log(draws.mass)).at(3.0)
        assert error > 0.01
        estimates.append(math.exp(size) / stats.norm.sf(3))
        covered.append(abs(math.log(estimates[-1])) < 2 * error)
    assert abs(np.mean(estimates) - 1) < 4 * stats.sem(estimates)
    assert np.mean(covered) > 0.9


def test_inputs_lead_back_to_their_normals():
    inputs = [
        stats.gumbel_r(3),
        stats.beta(2, 5),
        stats.multivariate_normal([1, 2], [[2, 1], [1, 3]]),
    ]
    matrix = np.eye(5)
    matrix[0, 1] = matrix[1, 0] = 0.6
    own = dr.Model([*inputs, dr.Box(0, 1)], sum, copula=dr.GaussianCopula(matrix))._inputs
    z = 1.5 * np.random.default_rng(0).normal(size=(50, 5))
    assert own.to_normal(own.from_normal(z)) == pytest.approx(z, abs=1e-6)


def test_a_draw_that_is_picked_many_times_counts_as_one_call():
    level, baseline = np.zeros(1), Tally.of(np.zeros((10, 1)))
    real = np.repeat([1.0, -1.0], [5, 95])

    def error(real, times):
        mistakes = Mistakes.of(real, -np.ones(len(real)), np.ones(len(real)), times, level)
        return mistakes.curve(level, baseline, 0.0).relative_error[0]

    repeated = error(real, np.full(100, 9))
    assert repeated == pytest.approx(error(real, np.ones(100, int)), rel=0.05)
    assert repeated > 2 * error(np.tile(real, 9), np.ones(900, int))


def test_a_heavy_mistake_at_a_lower_level_leaves_the_audited_one_alone():
    levels, scores = np.array([-2.0, 0.0]), np.repeat([1.0, -1.0], 5000)
    baseline = Tally.of_tails(scores, np.full(10_000, math.log(2)), levels, 10_000)
    emulated, weights = np.r_[-1.0, np.ones(99)], np.r_[500.0, np.ones(99)]
    mistakes = Mistakes.of(np.r_[-3.0, np.ones(99)], emulated, weights, np.ones(100, int), levels)
    curve = mistakes.curve(levels, baseline, 0.0)
    assert curve.at(0.0)[0] == pytest.approx(0, abs=1e-9)
    assert curve.log_probability[0] >= curve.log_probability[1]


@pytest.mark.parametrize(("dimension", "parts"), [(1, 1), (2, 1), (10, 1), (10, 6), (40, 30)])
def test_wide_points_bound_the_half_spaces_that_they_hit(dimension, parts):
    rng, truth = np.random.default_rng(dimension), math.log(parts * stats.norm.sf(4.5))
    draws = (wide_points(np.geomspace(1, 5, 150), dimension, rng) for _ in range(20))
    ceilings = np.array([log_ceiling(z, z[:, :parts].max(axis=1) > 4.5) for z in draws])
    assert np.mean(ceilings > truth) >= 0.85
    assert np.median(ceilings) < math.log(0.02)
