"""Tails and quantiles of regenerative processes, against closed forms."""

import math

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks.systems import mm1, tandem
from distrare.algorithms.regenerative import CycleSample
from distrare.inputs import bins
from distrare.model.paths import Paths, Switch
from distrare.stats.moments import Moments, Terms

problems = dr.problems
RUIN = (7 / 3 - 1) / ((7 / 3) ** 25 - 1)


def walk(**options):
    """It goes up with probability 0.3, and is reflected at 0."""
    return dr.Process(
        stats.bernoulli(0.3), lambda k, x: np.maximum(k + 2 * x[:, 0] - 1, 0), start=0, **options
    )


def ladder_chain():
    table = 0.3 * np.eye(40, k=1) + 0.7 * np.eye(40, k=-1)
    table[0, 0], table[-1, -1] = 0.7, 0.3
    return problems.markov_chain(table)


def feedback():
    return problems.queueing_network([1, 0], [5, 3], [[0, 1], [0.25, 0]], queue=1)


@pytest.mark.parametrize(
    ("build", "question", "exact"),
    [
        (lambda: tandem(0.2, 0.3, 0.5, 0.1), {"above": 20, "kind": "overflow"}, 3.26941e-4),
        (lambda: tandem(0.1, 0.7, 0.2, 0.2), {"above": 20, "kind": "overflow"}, 2.38963e-8),
        (feedback, {"above": 20}, (4 / 9) ** 20),
        (lambda: problems.base_stock(stats.expon(), 1.25), {"above": 50}, 5.42242e-9),
        (lambda: mm1(2), {"above": 25}, math.exp(-25) / 2),
        (lambda: mm1(2), {"below": 0}, 0.5),
        (walk, {"above": 25, "kind": "overflow"}, 0.3 * RUIN),
        (lambda: walk(score=np.negative), {"below": -25}, (3 / 7) ** 25),
        (lambda: walk(duration=lambda k: 1 + (k == 0)), {"above": 9}, (3 / 7) ** 9 * 7 / 11),
        (ladder_chain, {"above": 25}, (3 / 7) ** 25),
    ],
)
def test_a_tail_agrees_with_its_closed_form(build, question, exact):
    result = dr.estimate(build(), **question, rng=1)
    assert result.status == "converged"
    assert abs(result.log_probability - math.log(exact)) < 4 * result.relative_error


def test_quantiles_of_continuous_and_whole_scores():
    low, high = dr.quantile(mm1(2), 1e-9, rng=1).interval(confidence=0.9999)
    assert low < math.log(0.5e9) < high < low + 1
    assert dr.quantile(problems.queueing_network(1, 2), 1e-10, rng=1).value == 33
    assert dr.quantile(walk(), 0.5 * RUIN, kind="overflow", rng=1).value == 24


def test_a_level_beyond_the_states_is_not_reached():
    with pytest.warns(RuntimeWarning, match="No change of measure"):
        result = dr.estimate(problems.markov_chain([[0.5, 0.5], [0.5, 0.5]]), above=2, rng=1)
    assert result.status == "level not reached"


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("budget", [10, 700, 5000, 20_000])
def test_a_budget_is_kept(budget):
    assert dr.estimate(mm1(2), above=9, max_evaluations=budget, rng=1).evaluations <= budget
    assert dr.quantile(mm1(2), 1e-4, max_evaluations=budget, rng=1).evaluations <= budget


@pytest.mark.parametrize(
    ("p", "value", "gradient"),
    [((0.5, 0.2), 1.8, (-0.72, -0.375)), ((0.2, 0.5), 1.8127, (-0.2852, -0.4283))],
)
def test_the_ten_transitions_of_rubinstein_and_kroese_example_7_13(p, value, gradient):
    def chain(first, second):
        return problems.markov_chain([[first, 1 - first], [second, 1 - second]], [[0, 1], [2, 3]])

    states = np.array([0, 1, 1, 1, 0, 1, 0, 0, 1, 1, 0])
    cells = 2 * states[:-1] + states[1:]
    paths = Paths(np.array([0, 4, 6, 7, 10]), 1.0 * cells, np.zeros(10), cells, cells, np.ones(10))
    others = [chain(*(p + step)) for step in 1e-7 * np.eye(3, 2, k=-1)]
    terms = CycleSample(paths, Switch(is_mean=True)).terms(chain(0.5, 0.2), others)
    found = Moments.of(terms).estimates(False)[0]
    assert found[0] == pytest.approx(value, abs=1e-4)
    assert (found[1:] - found[0]) / 1e-7 == pytest.approx(gradient, abs=1e-4)


def test_weighted_draws_of_a_tilt_are_standard_normal():
    tilt = np.exp(np.linspace(-6, 6, len(bins.NOMINAL)))[None]
    tilt /= tilt @ bins.NOMINAL
    z, cells = bins.draw(np.random.PCG64(1).random_raw(1000), 200, 1, tilt)
    for level in (-1.03, 0.01, 2.52):
        terms = ((z > level) / tilt[0, cells]).ravel()
        assert abs(terms.mean() - stats.norm.sf(level)) < 4 * stats.sem(terms)


@pytest.mark.parametrize("seed", range(5))
def test_moments_do_not_depend_on_how_the_units_are_split(seed):
    rng = np.random.default_rng(seed)
    top, bottom = rng.exponential(size=(2, 3, 50))
    cut, shift = rng.integers(1, 49), rng.normal(0, 5)
    first = Terms(top[:, :cut] * math.exp(-shift), bottom[:, :cut], shift)
    parts = Moments.of(first) + Moments.of(Terms(top[:, cut:], bottom[:, cut:]))
    whole = Moments.of(Terms(top, bottom))
    for found, expected in zip(parts.estimates(True), whole.estimates(True), strict=True):
        assert found == pytest.approx(expected)


def run(step, **options):
    return dr.estimate(dr.Process(stats.expon(), step, **options), above=1e9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mm1(0.9), "unstable"),
        (lambda: tandem(1, 2, 0.5, 0.1), "Queue 1 is unstable"),
        (lambda: problems.base_stock(stats.expon(), 1), "unstable"),
        (lambda: problems.queueing_network(1, 2, [[1]]), "no customer can leave"),
        (lambda: problems.markov_chain([[0.5, 0.5], [0, 1]]), "never end"),
        (lambda: problems.markov_chain([[0.5, 0.4], [0, 1]]), "Row 0"),
        (lambda: run(lambda s, x: s + x[:, 0], max_steps=500), "did not end within 500"),
        (lambda: dr.estimate(problems.queueing_network(1, 2), above=1e9), "Lower the level"),
        (lambda: run(lambda s, x: 0.0), "row for each cycle"),
        (lambda: run(lambda s, x: s * np.nan), "NaN"),
        (lambda: run(np.add, start=[0, 0]), "needs a score"),
        (lambda: dr.estimate(mm1(2), above=1, kind="transient"), "transient"),
        (lambda: dr.estimate(mm1(2), above=1, method="monte-carlo"), "monte-carlo"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((dr.InputError, dr.ScoreError), match=message):
        call()


@pytest.mark.parametrize(
    ("module", "build"),
    [
        ("process", lambda: dr.Process(stats.expon(), lambda s, x: s + x[:, 0])),
        ("jumps", lambda: problems.markov_chain([[0, 1], [1e-5, 1 - 1e-5]])),
    ],
)
def test_a_full_memory_is_not_blamed_on_max_steps(module, build, monkeypatch):
    process = build()
    monkeypatch.setattr(f"distrare.model.{module}.MOST_STEPS", 1000)
    with pytest.raises(dr.InputError, match="filled the memory") as caught:
        dr.estimate(process, above=1e9, rng=1)
    assert "max_steps" not in str(caught.value)
