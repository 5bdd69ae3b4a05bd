"""Means along the paths of processes and simulators."""

import math

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks.means import MEANS
from distrare.diagnostics.verdict import codes_of
from tests.compatibility.calls import far_walk, stopping_after
from tests.runtime.models import assert_same

QUEUE, BUSY = MEANS["queue, far waits"][0], MEANS["busy period's length"][0]


def assert_near(result, exact):
    assert np.all(abs(result.value - exact) <= 4 * result.error)


def test_a_rare_cost_is_found_beside_a_usual_one():
    result = dr.expect(QUEUE, of=lambda w: {"cost": w + 1e7 * (w > 15), "square": w * w}, rng=0)
    assert result.columns == ["cost", "square"]
    assert_near(result, np.array([(1 + 1e7 * math.exp(-15)) / 2, 1]))


def walk(score, p=1 / 3):
    return dr.Process(
        stats.bernoulli(p), lambda s, x: np.maximum(s + 2 * x[:, 0] - 1, 0), score=score
    )


def test_a_score_that_cannot_rise_is_followed_downward():
    result = dr.expect(walk(lambda s: -1e-7 * s - np.maximum(s - 20, 0)), rng=0)
    assert_near(result, -1e-7 - 2.0**-20)


def test_a_gradient_finds_a_mean_that_rare_cycles_carry():
    def exact(p):
        ratio = p / (1 - p)
        return ratio / (1 - ratio) + 1e9 * ratio**30

    measure = dr.Expectation(lambda p: walk(lambda s: s + 1e9 * (s >= 30), p))
    result = dr.sensitivity(measure, {"p": 1 / 3}, rng=0)
    slope = (exact(1 / 3 + 1e-7) - exact(1 / 3 - 1e-7)) / 2e-7
    assert result.status == "converged"
    assert result.value == pytest.approx(exact(1 / 3), rel=4 * result.relative_error)
    assert abs(result.gradient["p"] - slope) < 4 * result.gradient_error["p"]


@pytest.mark.filterwarnings("ignore::distrare.ResultWarning")
@pytest.mark.parametrize("budget", [1000, 3000, 10_000])
def test_a_rare_part_is_covered_or_doubted_on_a_small_budget(budget):
    process = walk(lambda s: s + 1e9 * (s >= 30))
    for seed in range(10):
        result = dr.expect(process, max_evaluations=budget, rng=seed)
        assert result.warnings or abs(result.value - 1 - 1e9 * 2.0**-30) < 4 * result.error


def jump(p):
    return dr.Model([stats.norm(p)] * 3, lambda x: x[:, 0] + 10 + 1e8 * (x[:, 0] > 5.1))


@pytest.mark.filterwarnings("ignore::distrare.ResultWarning")
@pytest.mark.parametrize("budget", [2000, 20_000])
@pytest.mark.parametrize(
    ("system", "exact"),
    [(far_walk, 1 / 8 + 1e8 / 9**8), (jump, 10.1 + 1e8 * stats.norm.sf(5))],
    ids=["process", "model"],
)
def test_a_gradient_warns_of_a_short_search_until_it_is_finished(system, exact, budget, tmp_path):
    options = {"measure": dr.Expectation(system), "at": {"p": 0.1}, "rng": 0, "out": tmp_path}
    short = dr.sensitivity(**options, max_evaluations=budget)
    assert "unexplored" in codes_of(short)
    assert short.evaluations > 0.9 * budget
    whole = dr.sensitivity(**options, rel_error=0.1)
    assert not whole.warnings
    assert whole.value == pytest.approx(exact, rel=4 * whole.relative_error)


def test_a_design_warns_of_a_short_search():
    with pytest.warns(dr.ResultWarning) as caught:
        dr.design(
            lambda p, load: load,
            measures={"load": dr.Expectation(jump)},
            bounds={"p": (0, 1)},
            max_evaluations=10_000,
            rng=0,
        )
    assert "unexplored" in [each.message.code for each in caught]


def two_walks(p):
    def score(s):
        return s.max(axis=1) + 1e9 * (s.max(axis=1) >= 15)

    steps = [stats.bernoulli(p), stats.bernoulli(0.2)]
    return dr.Process(steps, lambda s, x: np.maximum(s + 2 * x - 1, 0), start=[0, 0], score=score)


@pytest.mark.parametrize(
    ("system", "p"),
    [
        (lambda p: walk(lambda s: -1e-7 * s - np.maximum(s - 20, 0), p), 1 / 3),
        (lambda p: walk(lambda s: s + p * (s >= 30)), 1e9),
        (two_walks, 0.2),
    ],
    ids=["falling score", "changing score", "two ways up"],
)
def test_a_gradient_warns_where_no_tilt_serves(system, p):
    with pytest.warns(dr.ResultWarning, match="too rare to be drawn"):
        assert dr.sensitivity(dr.Expectation(system), {"p": p}, rng=0).status == "unreliable"


@pytest.mark.parametrize(
    ("source", "first", "second"),
    [
        (QUEUE, lambda w: np.maximum(w - 5, 0), lambda w: np.maximum(w - 6, 0)),
        (BUSY, lambda state: state[1], lambda state: 2 * state[1]),
        (MEANS["normal tail"][0], lambda x: x[:, 0] > 4, lambda x: 2 * (x[:, 0] > 4)),
    ],
)
def test_a_folder_knows_its_function(source, first, second, tmp_path):
    dr.expect(source, of=first, rel_error=0.2, rng=0, out=tmp_path)
    with pytest.raises(dr.InputError, match="different model"):
        dr.expect(source, of=second, rel_error=0.2, rng=0, out=tmp_path)


def test_a_horizon_takes_the_state_at_that_time():
    chain = dr.problems.markov_chain(rates=[[0, 1], [2, 0]], costs=[0, 1])
    result = dr.expect(chain, within=0.5, rng=0)
    assert_near(result, (1 - math.exp(-1.5)) / 3)


def test_a_simulators_mean_may_be_given_that_its_path_reached_a_level():
    """Given 6, the way up takes as long as the way down would, given no return."""
    result = dr.expect(BUSY, of=lambda state: state[1], above=6, rng=0)
    up = 3 * (6 * (2**6 + 1) / (2**6 - 1) - 3)
    assert_near(result, up + 3 * 6)


def test_a_mean_that_does_not_exist_warns():
    draws = dr.Process(stats.pareto(1), lambda _, x: x[:, 0], regenerates=np.isfinite)
    with pytest.warns(dr.ResultWarning) as caught:
        assert dr.expect(draws, rng=0).error == math.inf
    assert "no-mean" in [each.message.code for each in caught]


@pytest.mark.parametrize("name", ["queue, given a long wait", "busy period's length"])
def test_a_stopped_run_goes_on_to_the_same_bits(name, tmp_path):
    source, options, _ = MEANS[name]
    whole = dr.expect(source, **options, rng=0)
    for share in (0.02, 0.3, 0.9):
        with stopping_after(share * whole.evaluations):
            dr.expect(source, **options, rng=0, out=tmp_path)
    assert_same(dr.expect(source, **options, rng=0, out=tmp_path), whole)


@pytest.mark.parametrize(
    ("source", "of", "error", "cause"),
    [
        (QUEUE, lambda w: w[:1, None, None], dr.InputError, "the shape"),
        (QUEUE, lambda w: np.sqrt(1 - w), dr.ScoreError, r"nan\] for the state"),
        (QUEUE, lambda w: w.missing, dr.ScoreError, "AttributeError"),
        (BUSY, lambda state: {str(state[1] % 4): 1}, dr.InputError, "always give the same"),
        (BUSY, lambda: 1, dr.InputError, "of cannot be called"),
    ],
)
def test_a_bad_function_is_named(source, of, error, cause):
    with pytest.raises(error, match=cause):
        dr.expect(source, of=of, rng=0)


def test_a_model_has_no_horizon():
    with pytest.raises(dr.InputError, match="within=3 is for a Process"):
        dr.expect(MEANS["plain"][0], within=3)
