"""Events that the score does not lead to, and scores that only say yes or no."""

import math
import signal

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks.applications import RISKS, STRUCTURES, top_event
from benchmarks.generated import GENERATORS
from distrare.algorithms import widening
from distrare.diagnostics.estimates import failing_score
from distrare.families.clusters import covering
from distrare.families.points import Points
from distrare.model.target import Target
from tests.helpers import assert_near, context
from tests.runtime.models import assert_same

NORMAL, FAULT = stats.norm(), stats.bernoulli
CASES = STRUCTURES | RISKS


def two_cut_sets(x):
    return x[:, :2].all(axis=1) | x[:, 2:].all(axis=1)


def tree(chance=1e-4):
    return dr.Model([FAULT(chance)] * 2 + [FAULT(2e-3)] * 3, two_cut_sets)


@pytest.mark.parametrize(
    "name",
    [
        "3 + 4 lifetimes",
        "3 + 4 counts",
        "tree of 16",
        "dodecahedron 1e-6",
        "triple in 60",
        "piecewise in 20",
        "metaball",
    ],
)
def test_every_part_is_found(name):
    for seed in range(2):
        assert abs(CASES[name].errors_off(CASES[name].estimate(rng=seed))) < 4


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("budget", [None, 10_000])
@pytest.mark.parametrize("name", GENERATORS)
def test_a_random_event_is_right_or_warns(name, budget):
    for seed in range(3):
        case = GENERATORS[name](seed)
        result = case.estimate(max_evaluations=budget, rng=seed)
        assert (budget and result.warnings) or abs(case.errors_off(result)) < 4


def test_inclusion_and_exclusion_agrees_with_a_count_of_all_states():
    cuts, chances = [(0, 1), (1, 2, 3), (0, 3)], np.array([0.1, 0.2, 0.3, 0.4])
    states = np.indices([2] * 4).reshape(4, -1).T
    fails = np.any([states[:, list(cut)].all(axis=1) for cut in cuts], axis=0)
    exact = np.where(states, chances, 1 - chances).prod(axis=1) @ fails
    assert top_event(cuts, chances) == pytest.approx(exact)


def test_narrowed_chains_have_the_law_of_the_inputs_within_the_event():
    target, own = Target(dr.Model([NORMAL] * 3, lambda x: x[:, 0] > 4)), context()
    event = widening.Event(1.0, 38.0, np.empty((0, 3)))
    chains = widening.narrow(event, 80, widening.widen(event, 4, 2000, target, own), target, own)
    assert stats.kstest(chains.z[:, 0], stats.truncnorm(4, np.inf).cdf).pvalue > 1e-3
    assert stats.kstest(chains.z[:, 1], NORMAL.cdf).pvalue > 1e-3


def test_a_light_part_keeps_a_component():
    z = np.random.default_rng(0).standard_normal((1020, 8))
    z[:1000, 0] += 5
    z[1000:, 1:4] += 3
    weights = np.repeat([1.0, 0.05], [1000, 20])
    ratios = covering(Points(z, np.zeros(1020), weights, np.arange(1020))).log_ratio(z)
    assert np.median(ratios[1000:]) < np.median(ratios[:1000]) + math.log(30)


def test_a_derivative_of_a_fault_tree():
    result = dr.sensitivity(dr.Probability(tree, above=True), {"chance": 1e-4}, rng=0)
    assert abs(result.value - 1.8e-8) < 4 * result.value_error
    assert abs(result.gradient["chance"] - 2e-4) < 4 * result.gradient_error["chance"]


def test_an_impossible_event_ends_with_a_bound():
    with pytest.warns(dr.ResultWarning, match="flat"):
        result = dr.estimate(dr.Model([FAULT(0.01)] * 4, lambda x: x.sum(axis=1) > 4), above=True)
    assert result.status == "level not reached"
    assert result.interval()[1] < 1e-5


def test_a_score_that_fails_only_on_wide_draws_does_not_raise():
    def score(x):
        if (np.linalg.norm(x, axis=1) > 14).any():
            raise ArithmeticError("no convergence")
        return x[:, 0]

    result = dr.estimate(dr.Model([NORMAL] * 20, score), above=4, rng=0)
    assert_near(result, NORMAL.sf(4))
    assert result.failed_evaluations == 0


@pytest.mark.parametrize("causes", [[1], range(1, 20)])
def test_a_score_that_fails_where_it_could_matter_is_named(causes):
    def score(x):
        return np.where(x[:, causes].sum(axis=1) < -5.5 * len(causes) ** 0.5, np.nan, x[:, 0])

    target = Target(dr.Model([NORMAL] * 20, score))
    wide = widening.widen(widening.Event(9.0, 38.0, np.empty((0, 20))), 4, 4000, target, context())
    [z] = widening.nearest_failure(wide.z[np.isnan(wide.scores)], 7.0, target, context())
    assert 5.5 <= np.linalg.norm(z) < 6
    [found] = failing_score(target, z, (NORMAL.logsf(5.5), 0.05))
    assert found.code == "failing-score"
    assert not failing_score(target, z, (NORMAL.logsf(4), 0.05))


def test_any_four_faults_of_many():
    model = dr.Model([NORMAL] * 16, lambda x: (x > 3).sum(axis=1))
    result = dr.estimate(model, above=4, rng=0)
    assert_near(result, stats.binom(16, NORMAL.sf(3)).sf(3))
    assert result.evaluations < 10**6


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("on_error", ["raise", "safe"])
def test_an_interrupt_at_any_call_changes_no_bit(on_error, tmp_path):
    def run(hook, **keywords):
        def score(x):
            hook(x)
            top = two_cut_sets(x[:, 1:] > 3)
            return top if on_error == "raise" else np.where(x[:, 0] > 4.5, np.nan, top)

        model = dr.Model([NORMAL] * 6, score, on_error=on_error)
        return dr.estimate(model, above=True, max_evaluations=60_000, rng=0, **keywords)

    calls = []
    expected = run(calls.append)
    for call in np.linspace(5, len(calls) - 1, 8).astype(int):
        seen, out = [], tmp_path / str(call)

        def interrupt(x, seen=seen, call=call):
            seen.append(None)
            if len(seen) == call:
                signal.raise_signal(signal.SIGINT)

        with pytest.raises(KeyboardInterrupt):
            run(interrupt, out=out)
        assert_same(run(len, out=out), expected)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_growing_budgets_end_as_well_as_the_last_alone(tmp_path):
    model = dr.Model([NORMAL] * 10, lambda x: x.sum() / math.sqrt(10), vectorized=False)
    for budget in (200, 500, 1000, 2000, 5000):
        result = dr.estimate(model, above=4, max_evaluations=budget, rng=0, out=tmp_path)
    alone = dr.estimate(model, above=4, max_evaluations=5000, rng=0)
    assert_near(result, NORMAL.sf(4))
    assert result.evaluations == 5000
    assert result.relative_error < 2 * alone.relative_error


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_stuck_pilot_leaves_evaluations_for_the_modes():
    model = dr.Model([NORMAL] * 20, lambda x: x[:, :10].sum(axis=1) > 3.5 * math.sqrt(10))
    for seed in range(4):
        result = dr.estimate(model, above=True, max_evaluations=1000, rng=seed)
        assert result.warnings
        assert all(row["samples"] > 10 for row in result.history.to_pylist())


def test_opposite_tails_of_one_input_have_a_gap_between_them():
    assert widening.halfway(np.array([[-4.9]]), np.array([[4.2], [4.1]])) == 0


def test_a_score_that_fails_only_on_a_proposals_remote_draws_does_not_raise():
    model = dr.Model([NORMAL] * 2, lambda x: np.where(x[:, 1] < -8.5, np.nan, x[:, 0]))
    assert_near(dr.estimate(model, above=4, rel_error=0.005, rng=0), NORMAL.sf(4))
