"""Budgets with no room for a run that validates the proposal."""

import signal

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks.reference import CASES
from benchmarks.trials import one_at_a_time
from distrare import tuning
from distrare.algorithms.corners import beyond, corner
from distrare.algorithms.widening import Event
from distrare.model.context import Context, Usage
from distrare.model.target import Target
from distrare.stats.tails import Curve
from tests.runtime.models import assert_same, model, on_call

pytestmark = pytest.mark.filterwarnings("ignore:Too few evaluations")
SMALL = {"above": 11, "max_evaluations": 2500, "rng": 0}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["linear", "RP28", "strength and load", "two of 50"])
def test_a_few_thousand_evaluations_give_a_useful_error(name):
    case = CASES[name]
    results = [case.estimate(max_evaluations=3000, rng=seed) for seed in range(10)]
    ends = np.array([result.log_interval() for result in results]) - case.log_truth
    assert (ends.prod(axis=1) <= 0).sum() >= stats.binom(10, 0.95).ppf(1e-3)
    # Splitting's error is above 0.5 at this budget.
    assert np.median([result.relative_error for result in results]) < 0.15
    assert all(result.evaluations <= 3000 for result in results)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["RP110", "RP111", "series", "grid 3x10"])
def test_a_part_that_may_be_missed_is_never_missed_silently(name):
    for seed in range(4):
        result = CASES[name].estimate(max_evaluations=2000, rng=seed)
        assert result.warnings or abs(CASES[name].errors_off(result)) < 4


def test_a_quantile_on_a_small_budget():
    result = dr.quantile(model(), 1e-7, max_evaluations=3000, rng=0)
    low, high = result.interval(confidence=0.9999)
    assert result.method == "cross-entropy"
    assert low <= 2 * stats.norm.isf(1e-7) <= high


def test_a_larger_budget_brings_the_judge_back(tmp_path):
    first = dr.estimate(model(), **SMALL, out=tmp_path)
    assert "Too few evaluations" in first.warnings[0]
    more = dr.estimate(model(), **SMALL | {"max_evaluations": 100_000}, out=tmp_path)
    assert not more.warnings
    assert abs(more.log_probability - stats.norm.logsf(5.5)) < 4 * more.relative_error


def test_an_interrupt_at_any_call_changes_no_bit(tmp_path):
    counter = on_call(0, None)
    expected = dr.estimate(model(counter), **SMALL)
    for call in range(counter.calls - 20, counter.calls, 2):
        hook, out = on_call(call, lambda: signal.raise_signal(signal.SIGINT)), tmp_path / str(call)
        with pytest.raises(KeyboardInterrupt):
            dr.estimate(model(hook), **SMALL, out=out)
        assert_same(dr.estimate(model(), **SMALL, out=out), expected)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_trial_that_misses_the_event_does_not_count_against_the_next_proposal():
    """In 100 dimensions the first trial can miss, and yet show the score's direction."""
    results = [CASES["linear"].estimate(max_evaluations=10_000, rng=seed) for seed in range(20)]
    assert {result.method for result in results} == {"cross-entropy"}


def test_a_hit_is_traced_to_its_causes():
    def score(z):
        return np.minimum(z[:, 2] - 2, -z[:, 7] - 3)

    event, context = Event(0.0, 8.0, np.empty((0, 10))), Context(np.random.default_rng(0), Usage())
    hit = np.array([4, -5, 6, 1, 0.5, -2, 7, -5, 3, -1.0])
    found = corner(event, hit, Target(dr.Model([stats.norm()] * 10, score)), context)
    assert np.flatnonzero(found).tolist() == [2, 7]
    assert 2 <= found[2] <= 2 + 6 / 16
    assert 3 <= -found[7] <= 3 + 5 / 16
    assert context.usage.evaluations <= tuning.CORNER_COST
    assert (score(beyond(found, 0.0, context.rng).z) >= 0).all()


def test_a_hidden_pair_is_mostly_found_with_no_room_for_the_second_route():
    case = CASES["hidden pair"]
    with pytest.warns(dr.ResultWarning):
        runs = [case.estimate(max_evaluations=2000, rng=seed) for seed in range(20)]
    # The part that the score leads to is a tenth of the whole.
    assert np.mean([run.log_probability > case.log_truth - 1 for run in runs]) > 0.6


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_few_of_many_faults_get_a_proposal_with_independent_inputs():
    case = CASES["rare faults"]
    runs = [case.estimate(max_evaluations=10_000, rng=seed) for seed in range(20, 32)]
    # A mixture gives about 40%.
    assert np.median([run.relative_error for run in runs]) < 0.15
    assert np.median([abs(case.errors_off(run)) for run in runs]) < 2


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(3))
def test_every_one_of_many_single_faults_is_found(seed):
    model = dr.Model([stats.gumbel_r()] * 20, lambda x: x.max(axis=1))
    result = dr.estimate(model, above=16, max_evaluations=2000, rng=seed)
    assert result.relative_error < 0.2
    assert abs(result.log_probability - (np.log(20) - 16)) < 4 * result.relative_error


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_sum_of_like_inputs_gets_one_tilt_for_them_all():
    model = dr.Model([stats.binom(3, 0.2)] * 12, lambda x: x.sum(axis=1))
    runs = [dr.estimate(model, above=22, max_evaluations=2000, rng=seed) for seed in range(15)]
    misses = np.array([run.log_probability for run in runs]) - stats.binom(36, 0.2).logsf(21)
    errors = np.array([run.relative_error for run in runs])
    assert np.median(errors) < 0.2
    assert np.nanmedian(np.abs(misses) / errors) < 2


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_part_of_many_is_not_passed_off_as_the_whole():
    case = one_at_a_time(CASES["coins"])
    for seed in range(10):
        result = case.estimate(max_evaluations=3000, rng=seed)
        assert result.warnings or abs(case.errors_off(result)) < 4


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_runs_whose_survivors_are_all_related_still_cover(no_surrogate):
    case = one_at_a_time(CASES["grid 3x10"])
    runs = [case.estimate(max_evaluations=3000, rng=seed) for seed in range(30)]
    covered = sum(run.log_interval()[1] >= case.log_truth for run in runs)
    assert covered >= stats.binom(30, 0.975).ppf(1e-3)


def test_an_error_that_is_not_measured_reaches_to_the_last_limit_that_is():
    curve = Curve.from_rows([[1, -2, 0.3, 50], [2, -5, 1.2, 2], [3, -30, 1.5, 2]])
    bound = -2 + 0.3**2 / 2 + 0.3 * stats.t(50).ppf(0.975)
    assert curve.log_bound() == pytest.approx(bound)
    errors = curve.measured_up_to(1).relative_error
    assert errors == pytest.approx([0.3, 1.2, (bound + 30) / stats.t(2).ppf(0.975)])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("budget", [600, 2000, 5000])
def test_a_slow_score_that_fails_far_out_is_called_within_its_budget(budget, no_surrogate):
    called = []

    def score(x):
        called.append(x)
        return np.nan if np.abs(x).max() > 6.5 else x[0] + x[1]

    slow = dr.Model([stats.norm()] * 4 + [stats.bernoulli(0.5)], score, vectorized=False)
    result = dr.estimate(slow, above=5, max_evaluations=budget, rng=0)
    assert np.abs(called).max() > 6.5
    assert len(called) <= result.evaluations <= budget


def two_groups():
    """Either of two groups of twelve loses eleven."""
    inputs = [stats.bernoulli(0.3)] * 24
    return dr.Model(inputs, lambda x: x.reshape(2, 12).sum(axis=1).max(), vectorized=False)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(6))
def test_a_tilt_that_a_short_run_validated_is_right_or_warns_until_a_longer_one_has(seed, tmp_path):
    truth = np.log(2 * stats.binom(12, 0.3).sf(10))
    call = {"above": 11, "rng": seed, "out": tmp_path}
    first = dr.estimate(two_groups(), max_evaluations=10_000, **call)
    assert first.warnings or abs(first.log_probability - truth) < 4 * first.relative_error
    more = dr.estimate(two_groups(), max_evaluations=100_000, **call)
    assert not more.warnings
    assert abs(more.log_probability - truth) < 4 * more.relative_error


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_proposal_that_the_pilot_shaped_is_right_or_warns():
    sizes, states = np.arange(1, 11), (np.arange(1024)[:, None] >> np.arange(10)) & 1
    truth = np.where(states, 0.05, 0.95).prod(axis=1) @ (states @ sizes >= 36)
    faults = dr.Model([stats.bernoulli(0.05)] * 10, lambda x: x @ sizes, vectorized=False)
    for seed in range(25):
        result = dr.estimate(faults, above=36, max_evaluations=10_000, rng=seed)
        miss = abs(result.log_probability - np.log(truth))
        assert result.warnings or miss < 4 * result.relative_error


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_runs_that_shrink_to_one_family_on_the_way_cover_tails_and_quantiles():
    least, level = dr.Model([stats.expon()] * 8, lambda x: x.min(axis=1)), 14 * np.log(10) / 8
    small = {"method": "splitting", "max_evaluations": 2500}
    tails = [dr.estimate(least, above=level, **small, rng=k).log_interval() for k in range(40)]
    quantiles = [dr.quantile(least, 1e-14, **small, rng=k).interval() for k in range(40)]
    for ends in (np.add(tails, 8 * level), np.subtract(quantiles, level)):
        assert ((ends[:, 0] <= 0) & (ends[:, 1] >= 0)).sum() >= stats.binom(40, 0.95).ppf(1e-3)


def interrupted(inputs, score, after, **call):
    """The model, once a call on it has been stopped after so many evaluations."""
    left = [after]

    def counting(x):
        left[0] -= len(x)
        if -len(x) <= left[0] < 0:
            signal.raise_signal(signal.SIGINT)
        return score(x)

    with pytest.raises(KeyboardInterrupt):
        dr.estimate(dr.Model(inputs, counting), **call)
    return dr.Model(inputs, counting)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_trials_that_use_up_the_room_do_not_divert_a_resumed_run(tmp_path):
    parts = [stats.norm()] * 8, lambda x: 1.0 * ((x > 3.09).sum(axis=1) >= 3)
    call = {"above": 1, "max_evaluations": 26_000, "rng": 1}
    whole = dr.estimate(dr.Model(*parts), **call)
    trials = [row["evaluations"] for row in whole.history.to_pylist() if row["stage"] == "trial"]
    assert "too small" not in whole.details["reason"]
    vote = interrupted(*parts, trials[1] + 50, **call, out=tmp_path)
    assert_same(dr.estimate(vote, **call, out=tmp_path), whole)


def test_a_run_stopped_in_a_short_validation_gets_a_full_one_when_the_budget_is_lifted(tmp_path):
    parts = [stats.bernoulli(0.3)] * 24, lambda x: x.sum(axis=1)
    call = {"above": 19, "rng": 1, "out": tmp_path}
    result = dr.estimate(interrupted(*parts, 2700, **call, max_evaluations=12_000), **call)
    assert not result.warnings
    assert abs(result.log_probability - stats.binom(24, 0.3).logsf(18)) < 4 * result.relative_error
