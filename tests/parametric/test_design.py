"""Designs with known optima."""

import math
import time

import pytest
from scipy import stats

import distrare as dr
from benchmarks import column
from benchmarks.reference import total
from benchmarks.systems import DESIGNS

SLOWEST = DESIGNS["slowest server"][0]
METHODS = ["sample-path", "stochastic-approximation"]


def assert_near(result, x, fun):
    assert result.status == "converged"
    for name, best in x.items():
        assert abs(result.x[name] - best) < 4 * result.errors[name] < 0.045 * abs(best)
    assert abs(result.fun - fun) < 4 * result.fun_error


@pytest.mark.parametrize(
    "name", ["shortest path (7.8)", "response (15.5)", "queue cost (4.1)", "member"]
)
def test_sample_path_finds_the_optimum(name):
    arguments, x, fun = DESIGNS[name]
    assert_near(dr.design(**arguments, rel_error=0.04, rng=1), x, fun)


@pytest.mark.parametrize(
    ("name", "gradient"),
    [
        ("response (15.5)", "hybrid"),
        ("slowest server", "score-function"),
        ("member", "differences"),
    ],
)
def test_stochastic_approximation_finds_the_optimum(name, gradient):
    arguments, x, fun = DESIGNS[name]
    method = dr.StochasticApproximation(gradient=gradient)
    assert_near(dr.design(**arguments, method=method, rel_error=0.04, rng=1), x, fun)


def test_rare_and_ordinary_limits_an_equality_and_a_fixed_parameter_together():
    def system(a, b, spread):
        return dr.Model(stats.norm([a, b], spread), total)

    result = dr.design(
        lambda a, b: -a - b,
        measures={
            "risk": dr.Probability(system, above=20),
            "first": dr.Expectation(lambda a: dr.Model(stats.expon(scale=a), total)),
            "gap": lambda first, b: b - first,
        },
        bounds={"a": (1, 9), "b": (1, 12), "spread": (1, 1)},
        limits={"risk": (None, 1e-8), "gap": (2, 2)},
        rng=1,
    )
    room = 20 - stats.norm.isf(1e-8) * math.sqrt(2)
    assert_near(result, {"a": room / 2 - 1, "b": room / 2 + 1}, -room)
    assert set(result.slices["parameter"].to_pylist()) == {"a", "b"}


def test_a_start_at_which_failure_is_certain_is_left():
    arguments, x, fun = DESIGNS["member"]
    assert_near(dr.design(**arguments, start={"area": 1}, rng=1), x, fun)


@pytest.mark.parametrize("method", METHODS)
def test_limits_that_cannot_be_met_give_no_design(method):
    with pytest.warns(RuntimeWarning, match="No design was found"):
        result = dr.design(**SLOWEST | {"bounds": {"rate": (1.5, 2)}}, method=method, rng=1)
    assert result.status == "infeasible"
    assert math.isnan(result.x["rate"])
    assert result.details["nearest"]["rate"] == pytest.approx(2, rel=0.002)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("budget", [10, 3000, 50_000])
def test_a_budget_is_kept_and_its_end_reported(method, budget):
    with pytest.warns(RuntimeWarning, match="budget ran out"):
        result = dr.design(**DESIGNS["member"][0], method=method, max_evaluations=budget, rng=1)
    assert result.evaluations <= budget
    assert result.status != "converged"


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", METHODS)
def test_an_interrupted_design_resumes_to_the_same_bits(tmp_path, monkeypatch, method):
    whole = dr.design(**SLOWEST, method=method, rng=1)
    ticks = iter(range(10**9))
    with monkeypatch.context() as patch:  # a clock that counts its readings
        patch.setattr(time, "monotonic", lambda: next(ticks))
        part = dr.design(**SLOWEST, method=method, rng=1, out=tmp_path, max_time=90)
    assert 0 < part.evaluations < whole.evaluations
    resumed = dr.design(**SLOWEST, method=method, out=tmp_path)
    for result in (resumed, dr.load(tmp_path)):
        assert (result.x, result.measures) == (whole.x, whole.measures)
        assert result.interval("p") == whole.interval("p")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": {"rate": (5, 2)}}, "'rate' are reversed"),
        ({"bounds": {"rate": (2, None)}}, "finite"),
        ({"bounds": {"rate": (2, 5), "speed": (0, 1)}}, "unknown parameter 'speed'"),
        ({"bounds": {"rate": (0.1, 0.9)}}, "unstable"),
        ({"limits": {"loss": (None, 1e-9)}}, "unknown measure 'loss'"),
        ({"limits": {"p": (1e-3, 1e-9)}}, "'p' are reversed"),
        ({"objective": lambda price: price}, "'price'"),
        ({"objective": lambda rate: None}, "finite number"),
        ({"start": {"rate": 9}}, "outside its bounds"),
        ({"method": "newton"}, "newton"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(dr.InputError, match=message):
        dr.design(**SLOWEST | change)


def test_an_optimum_where_two_ways_to_fail_meet():
    result = column.design(0)
    low, high = result.interval("diameter", confidence=0.9999)
    assert low - 5e-4 < column.DIAMETER < high + 5e-4  # it is known to three decimals
    assert result.evaluations < 6_000_000
