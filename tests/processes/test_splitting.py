"""Splitting the paths of a process, against exact answers."""

import math
import warnings

import numpy as np
import pytest
from scipy import linalg, sparse, stats

import distrare as dr
from benchmarks import paths
from benchmarks.systems import mm1, tandem
from distrare import tuning
from distrare.algorithms.splitting import split
from distrare.algorithms.trajectories import Course, Ensemble, FixedLegs
from distrare.model.legs import Leg, Starts, Trace
from distrare.model.stepping import Steps
from examples import plant
from tests.helpers import assert_near, context
from tests.processes.test_processes import RUIN, walk

pytestmark = pytest.mark.filterwarnings("error::distrare.ResultWarning")
chain = dr.problems.markov_chain


def assert_holds(interval, truth):
    low, high = interval(confidence=0.9999)
    assert low <= truth <= high


@pytest.mark.parametrize(
    "name", ["double well", "two channels", "Ornstein-Uhlenbeck", "balanced tandem", "repairs"]
)
def test_the_reference_paths(name):
    case = paths.PATHS[name]
    result = case.estimate(rel_error=0.1, rng=0)
    assert (result.method, result.status) == ("splitting", "converged")
    assert abs(case.errors_off(result)) < 4
    assert result.details["steps"] > result.evaluations


@pytest.mark.parametrize(
    ("build", "question", "exact"),
    [
        (walk, {"above": 25, "kind": "overflow"}, 0.3 * RUIN),
        (lambda: walk(score=np.negative), {"below": -12}, (3 / 7) ** 12),
        (lambda: walk(duration=lambda k: 1 + (k == 0)), {"above": 9}, (3 / 7) ** 9 * 7 / 11),
        (lambda: mm1(2), {"above": 9}, math.exp(-9) / 2),
        (lambda: mm1(2), {"below": 0}, 0.5),
        (lambda: tandem(0.2, 0.3, 0.5, 0.1), {"above": 20, "kind": "overflow"}, 3.26941e-4),
        (lambda: plant.model, {"above": 3}, 1.79461e-8),
        (paths.with_a_clock, {"above": 5, "kind": "overflow"}, 1.02473e-5),
        (lambda: paths.repairs(race=False), {"above": 3}, 1.79461e-8),
    ],
)
def test_forced_splitting(build, question, exact):
    assert_near(dr.estimate(build(), **question, method="splitting", rel_error=0.1, rng=0), exact)


def test_a_population_is_unbiased_however_small():
    steps, levels = Steps(walk()), np.array([1.0, 2.0, 4.0])
    course = Course([Leg(level, 2.0) for level in levels], [4, 3, 3], levels[-1:])
    ensemble = Ensemble.of(np.arange(3000))
    for _ in split(FixedLegs(ensemble, course, lambda *leg: steps.run(*leg, context()))):
        pass
    estimates = np.exp(ensemble.logs)
    exact = 0.3 * (7 / 3 - 1) / ((7 / 3) ** levels - 1)
    assert (abs(estimates.mean(axis=0) - exact) < 4 * stats.sem(estimates)).all()


@pytest.mark.parametrize("level", [-1.0, 2.5, 6.0])
def test_wide_draws_keep_the_law_of_a_step(level):
    once = Steps(dr.Process([stats.norm()] * 2, lambda s, x: x[:, 1], start=-9), within=1)
    streams = np.random.default_rng(0).integers(1, 2**52, 400_000).astype(float)
    outcome = once.run([Leg(math.inf)], Starts(streams, np.ones(len(streams))), context())
    terms = outcome.weights * (outcome.peaks >= level)
    assert abs(terms.mean() - stats.norm.sf(level)) < 4 * stats.sem(terms)


def test_quantiles():
    options = {"method": "splitting", "rel_error": 0.1, "rng": 0}
    assert_holds(dr.quantile(mm1(2), 1e-5, **options).interval, math.log(0.5e5))
    assert_holds(dr.quantile(mm1(2), 0.2, **options).interval, math.log(2.5))
    peak = dr.quantile(paths.ornstein_uhlenbeck(), 1.02473e-5, within=100, **options)
    assert_holds(peak.interval, 5)
    assert dr.quantile(walk(), 0.5 * RUIN, kind="overflow", **options).value == 24
    assert dr.quantile(plant.model, 1e-6, **options).value == 2


def test_a_fault_that_no_plain_step_would_meet():
    """A shock starts a drift that the score shows only later."""

    def step(state, noise, shock):
        hurt = np.maximum(state[:, 1], shock)
        return np.column_stack([0.5 * state[:, 0] + 0.1 * noise + 10 * state[:, 1], hurt])

    inputs = {"noise": stats.norm(), "shock": stats.bernoulli(1e-9)}
    process = dr.Process(inputs, step, start=[0, 0], score=lambda state: state[:, 0])
    assert_near(dr.estimate(process, above=12, within=12, rel_error=0.1, rng=0), 1e-8)


def test_two_rare_faults_in_one_step():
    inputs = [stats.bernoulli(1e-4)] * 2 + [stats.norm()]
    process = dr.Process(inputs, lambda s, x: x[:, 2] + 20 * x[:, 0] * x[:, 1])
    assert_near(dr.estimate(process, above=7, within=5, rel_error=0.15, rng=0), 5e-8)


def test_the_lot_among_long_paths_keeps_their_weight():
    inputs = {"storm": stats.bernoulli(1e-7)}
    dam = Steps(dr.Process(inputs, lambda w, storm: np.maximum(w + 100 * storm - 1, 0)))
    streams = np.random.default_rng(0).integers(1, 2**52, 500_000).astype(float)
    outcome = dam.run([Leg(math.inf, 3.0)], Starts(streams, np.ones(len(streams))), context())
    terms = outcome.weights * (outcome.peaks > 50)
    assert abs(terms.mean() - 1e-7) < 4 * stats.sem(terms)


def test_a_horizon_includes_the_start():
    first = chain(rates=[[0, 1e-3], [1, 0]], costs=[1, 0])
    assert dr.estimate(first, above=1, within=3, rng=0).probability == pytest.approx(1)
    assert dr.quantile(plant.model, 0.3, within=10, rng=0).value == 0


@pytest.mark.parametrize("within", [50, 500])
def test_mean_durations_under_a_horizon_are_doubted(within):
    with pytest.warns(dr.ResultWarning) as caught:
        dr.estimate(paths.repairs(), above=2, within=within, rel_error=0.3, rng=0)
    assert "coarse-durations" in [each.message.code for each in caught]


def test_heavy_tails():
    steps = dr.Process(stats.lomax(1.5), lambda s, x: s + x[:, 0])
    # One step of the five does it, and the others add too little to matter.
    assert_near(dr.estimate(steps, above=1e6, within=5, rel_error=0.1, rng=0), 5e-9)


def test_paths_that_are_cut_are_reported():
    inputs = {"claim": stats.lomax(2.5), "premium": 4 / 3}
    process = dr.Process(
        inputs, lambda w, claim, premium: np.maximum(w + claim - premium, 0), max_steps=300
    )
    with pytest.warns(dr.ResultWarning, match="had not ended after max_steps") as caught:
        dr.estimate(process, above=100, rel_error=0.2, rng=0)
    assert not any("unstable" in str(each.message) for each in caught)


def test_a_step_that_fails_after_a_wide_draw_matters_only_if_that_is_likely_enough():
    def process(edge):
        return dr.Process(stats.norm(), lambda s, x: np.where(x[:, 0] < -edge, np.nan, x[:, 0]))

    assert_near(dr.estimate(process(7), above=4, within=1, rng=0), stats.norm.sf(4))
    with pytest.warns(dr.ResultWarning, match="step fails after rare inputs"):
        dr.estimate(process(5.5), above=6, within=1, rng=0)


def test_a_rare_choice_within_a_uniform_is_doubted():
    with pytest.warns(dr.ResultWarning, match="narrow band"):
        dr.estimate(paths.repairs(1e-8, race=False), above=2, rel_error=0.3, rng=0)


def test_a_tilt_is_kept_only_where_it_agrees_and_pays(monkeypatch):
    monkeypatch.setattr(tuning, "TILT_STEPS", 10**6)
    monkeypatch.setattr(tuning, "CHECK_STEPS", 2 * 10**6)
    kept = dr.estimate(walk(), above=20, rel_error=0.01, rng=0)
    assert kept.method == "switching"
    assert_near(kept, (3 / 7) ** 20)
    case = paths.PATHS["two channels"]
    dropped = case.estimate(rel_error=0.025, rng=0)
    assert dropped.method == "splitting"
    assert abs(case.errors_off(dropped)) < 4


@pytest.mark.parametrize("method", ["auto", "splitting"])
@pytest.mark.parametrize("build", [lambda: plant.model, paths.repairs])
def test_the_mean_time_to_failure(build, method):
    result = dr.estimate(build(), above=3, kind="overflow", method=method, rel_error=0.1, rng=0)
    assert_holds(result.mean_time_interval, paths.MEAN_TIME_TO_FAILURE)
    assert "mean time" in repr(result)


@pytest.mark.parametrize("method", ["cross-entropy", "splitting"])
@pytest.mark.parametrize(
    ("build", "level", "exact"),
    [(walk, 2, 1 / 0.3 + 1 / 0.09), (lambda: dr.problems.queueing_network(1, 2), 3, 1 + 3 + 7)],
)
def test_the_mean_time_to_a_common_event(build, level, exact, method):
    result = dr.estimate(
        build(), above=level, kind="overflow", method=method, rel_error=0.01, rng=0
    )
    assert_holds(result.mean_time_interval, exact)


def test_only_an_overflow_has_a_mean_time():
    result = dr.estimate(mm1(2), above=5, rng=0)
    assert result.mean_time is None
    with pytest.raises(dr.InputError, match="kind='overflow'"):
        result.mean_time_interval()


@pytest.mark.parametrize("method", ["cross-entropy", "splitting"])
def test_paths_lead_step_by_step_to_the_event(method, tmp_path):
    result = dr.estimate(walk(), above=8, method=method, rel_error=0.1, out=tmp_path, rng=0)
    assert result.paths.column_names == ["path", "time", "score", "state"]
    assert dr.load(tmp_path).paths == result.paths
    numbers, times, scores, states = (column.to_numpy() for column in result.paths.columns)
    assert numbers.max() > 1
    assert (scores == states).all()
    for own in (numbers == number for number in set(numbers)):
        assert times[own].tolist() == [*range(1, own.sum() + 1)]
        assert (abs(np.diff(scores[own], prepend=0)) == 1).all()
        assert scores[own].argmax() == own.sum() - 1
        assert scores[own][-1] == 8


def test_a_long_trace_is_thinned_and_keeps_its_ends():
    trace = Trace()
    for time in range(50_001):
        trace.add(time, 0.0, [1, 2])
    assert 400 < len(trace.rows) <= 1001
    assert trace.rows[[0, -1]].tolist() == [[0, 0, 1, 2], [50_000, 0, 1, 2]]


def ladder(size, up=1.0, down=2.0):
    return sparse.diags_array([[up] * (size - 1), [down] * (size - 1)], offsets=[1, -1])


@pytest.mark.parametrize(
    "build", [lambda: chain(rates=ladder(30)), lambda: dr.problems.queueing_network(1, 2)]
)
def test_a_horizon_in_continuous_time(build):
    rates = ladder(13).toarray()
    rates[-1] = 0
    exact = linalg.expm(3.5 * (rates - np.diag(rates.sum(axis=1))))[0, -1]
    result = dr.estimate(build(), above=12, within=3.5, rng=0)
    assert_near(result, exact)
    assert max(result.paths["time"].to_pylist()) <= 3.5
    assert "within 3.5" in repr(result)


def test_a_horizon_goes_on_through_regenerations_and_counts_durations():
    moves = 0.3 * np.eye(9, k=1) + 0.7 * np.eye(9, k=-1)
    moves[0, 0], moves[-1] = 0.7, np.eye(9)[-1]
    exact = np.linalg.matrix_power(moves, 30)[0, -1]
    process = walk(duration=lambda k: np.full(len(k), 0.1))
    assert_near(dr.estimate(process, above=8, within=3, rng=0), exact)


@pytest.mark.parametrize("size", [60, 100_000])
def test_rates_dense_sparse_and_as_a_generator(size):
    rates = ladder(size)
    forms = [rates, rates - sparse.diags_array(rates.sum(axis=1))]
    for form in forms[:1] if size > 60 else [*forms, rates.toarray()]:
        assert_near(dr.estimate(chain(rates=form), above=50, rng=0), 0.5**50 - 0.5**size)


def test_sparse_transitions_and_costs():
    moves = sparse.lil_array(ladder(3000, 0.3, 0.7))
    moves[0, 0], moves[-1, -1] = 0.7, 0.3
    costs = sparse.csr_array(([5.0], ([19], [20])), shape=moves.shape)
    exact = (3 / 7) ** 19 * 4 / 7 * 0.3
    assert_near(dr.estimate(chain(moves, costs), above=5, rng=0), exact)


def test_heavy_traffic():
    assert_near(
        dr.estimate(mm1(1 / 0.95), above=200, rel_error=0.15, rng=0), 0.95 * math.exp(-200 / 19)
    )


def test_a_score_with_no_sign_of_the_way_ends_with_a_bound(monkeypatch):
    monkeypatch.setattr(tuning, "PATH_EFFORT", tuning.Allowance(10**5, 10**5))
    with pytest.warns(dr.ResultWarning, match="The score is flat"):
        result = dr.estimate(walk(score=lambda k: k >= 60), above=1, within=100, rng=0)
    assert result.status == "level not reached"
    assert 0 < result.interval()[1] < 0.01


def test_settings_give_the_levels_and_the_size():
    method = dr.Splitting(levels=[2, 4, 6], population=50)
    result = dr.estimate(walk(), above=8, kind="overflow", method=method, rel_error=0.1, rng=0)
    assert result.curve["level"].to_pylist() == [2, 4, 6, 8]
    assert_near(result, 0.4 / ((7 / 3) ** 8 - 1))


@pytest.mark.parametrize("budget", [10, 300, 3000, 30_000])
@pytest.mark.parametrize("method", ["auto", "splitting"])
def test_a_budget_is_kept(budget, method):
    options = {"method": method, "max_evaluations": budget, "rng": 0}
    with warnings.catch_warnings(action="ignore"):
        assert dr.estimate(walk(), above=9, **options).evaluations <= budget
        assert dr.quantile(walk(), 1e-4, **options).evaluations <= budget


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: chain([[-1, 1], [2, -2]]), "give the matrix as rates="),
        (lambda: chain(rates=[[0, -1], [2, 0]]), r"rates\[0, 1\] is -1"),
        (lambda: chain(rates=[[-1, 2], [1, -2]]), "rates out of a state"),
        (lambda: chain(rates=[[0, 1], [0, 0]]), "give it a way back"),
        (lambda: chain(rates=[[0, np.nan], [1, 0]]), "finite"),
        (lambda: chain(rates=[[0, 0], [1, 0]]), "no way out"),
        (lambda: chain(rates=[1, 2]), "square"),
        (lambda: chain(rates=sparse.csr_array((100_001, 100_001))), "100,000"),
        (lambda: chain(), "exactly one"),
        (lambda: dr.estimate(walk(duration=np.zeros_like), above=3), "not all 0"),
        (lambda: dr.estimate(walk(), above=3, within=0), "within must be above 0"),
        (lambda: dr.estimate(walk(), above=3, within=9, kind="steady-state"), "no steady state"),
        (lambda: dr.estimate(walk(), above=3, within=9, method="cross-entropy"), "'splitting'"),
        (lambda: dr.estimate(walk(), above=3, method=dr.Splitting(moves=2)), "moves"),
        (lambda: dr.estimate(dr.Model(stats.norm(), np.ravel), above=3, within=9), "within"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dr.InputError, match=message):
        call()
