"""Estimates that are skewed lie low and look even together, so their errors allow for that."""

import math

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks.large import PROBLEMS
from distrare.algorithms.chains import Stage
from distrare.algorithms.splitting import Schedule
from distrare.diagnostics.verdict import codes_of
from distrare.methods.estimation.replication import Replication
from distrare.stats.intervals import critical
from distrare.stats.tails import Tally

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def test_few_skewed_populations_cover_with_the_variance_of_earlier_runs():
    rng, variance, trials = np.random.default_rng(0), 0.6, 2000
    schedule, spread = Schedule([Stage(None, 1, 1, 1, 0.0)], np.zeros(1)), math.log1p(variance)
    covered = 0
    for _ in range(trials):
        logs = rng.normal(-spread / 2, math.sqrt(spread), (16, 1))
        earlier = variance * rng.chisquare(20) / 20, 20
        _, miss, error, freedom = (
            Replication(schedule, Tally.of(logs), expected=earlier).curve().rows[0]
        )
        covered += abs(miss) < critical(0.95, freedom) * error
    assert covered >= stats.binom(trials, 0.95).ppf(0.001)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seeds"), [("Bouc-Wen", 2), ("column of 259", 4), ("slope of 100", 4)]
)
def test_slow_scores_of_hundreds_of_inputs_scatter_as_their_errors_say(name, seeds):
    case = PROBLEMS[name][0]()
    misses = [case.errors_off(case.estimate(rel_error=0.1, rng=100 + k)) for k in range(seeds)]
    assert np.square(misses).sum() < stats.chi2(seeds).isf(0.001)


def test_runs_that_stop_short_on_a_system_of_many_cut_sets_are_covered():
    sizes = [2, 3, 3, 4] * 6
    chances = np.repeat(np.geomspace(1e-7, 1e-9, len(sizes)) ** (1 / np.array(sizes)), sizes)
    starts = np.cumsum([0, *sizes[:-1]])
    model = dr.Model(
        [stats.bernoulli(chance) for chance in chances],
        lambda x: np.minimum.reduceat(x, starts, axis=1).max(axis=1),
    )
    truth = math.log(1 - np.prod(1 - np.multiply.reduceat(chances, starts)))
    asked = {"above": 1, "rel_error": 1e-3, "max_evaluations": 200_000}
    runs = [dr.estimate(model, **asked, rng=seed) for seed in range(10)]
    short = [run for run in runs if codes_of(run) == ["short-of-goal"]]
    assert len(short) >= 5
    misses = [(run.log_probability - truth) / run.relative_error for run in short]
    assert np.square(misses).sum() < stats.chi2(len(short)).isf(0.001)
