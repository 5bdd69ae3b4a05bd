"""No verb is less careful than `estimate`, or takes less."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import distrare as dr
from benchmarks.large import KNOCK_IN
from distrare.diagnostics.verdict import codes_of
from distrare.methods.estimation.estimator import Estimator
from tests.compatibility.calls import stopping_after
from tests.engine.test_contract import Log, hidden, outputs
from tests.runtime.models import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

Z, WIDE = stats.norm(), {"confidence": 0.9999}
SUM = stats.norm(0, math.sqrt(3))
TAIL_MEAN = 3 * SUM.pdf(6) / SUM.sf(6)  # of three normals whose sum is above 6


def covers(result, truth, *name):
    low, high = result.interval(*name, **WIDE)
    return low <= truth <= high


def system(score, **how):
    return lambda mean: dr.Model([stats.norm(mean)] + [Z] * 5, score, **how)


@pytest.mark.parametrize("budget", [3000, 6000])
def test_a_gradient_beside_a_hidden_part_answers_and_is_right_or_warns(budget):
    measure, truth = dr.Probability(system(hidden), above=5), Z.sf(5) + Z.sf(1.6) ** 4
    for seed in range(20):
        result = dr.sensitivity(measure, {"mean": 0}, max_evaluations=budget, rng=seed)
        assert result.evaluations > 0.9 * budget
        assert result.value > 0
        is_right = abs(result.value - truth) < 4 * result.value_error
        assert is_right or "unexplored" in codes_of(result)


def test_a_slow_mean_that_goes_on_repeats_no_call(tmp_path):
    log = Log()
    model = dr.Model([Z] * 3, log.total, vectorized=False)
    for budget in (250, 700):
        result = dr.expect(model, above=6, max_evaluations=budget, rng=0, out=tmp_path)
    assert covers(result, TAIL_MEAN)
    assert log.repeats <= 4  # they check that it is the same model


@pytest.mark.parametrize("method", ["auto", "score-function"])
def test_small_blocks_are_as_slow_as_single_calls(method):
    one, eight = (
        dr.sensitivity(
            dr.Probability(system(Log().total, block_size=size), above=9),
            {"mean": 0},
            method=method,
            rng=0,
        )
        for size in (1, 8)
    )
    assert covers(eight, stats.norm(0, 6**0.5).pdf(9), "mean")
    assert eight.evaluations < 2 * one.evaluations


@pytest.mark.parametrize("chance", [5e-4, 2e-4])
def test_a_shortfall_finds_the_rare_losses_that_carry_it(chance):
    model = dr.Model([stats.bernoulli(chance), Z], lambda x: 1000 * x[:, 0] + x[:, 1])
    level = Z.isf((0.01 - chance) / (1 - chance))
    truth = (1000 * chance + (1 - chance) * Z.pdf(level)) / 0.01
    for seed in range(10):
        low, high = dr.quantile(model, 0.01, rng=seed).shortfall_interval(**WIDE)
        assert 0.6 * truth < low < truth < high < 1.4 * truth


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("budget", [None, 50_000])
@pytest.mark.parametrize(("chance", "jump"), [(3e-4, 8), (1e-3, 10), (2e-3, 6), (5e-4, 1000)])
def test_a_shortfall_does_not_trust_the_curve_across_a_jump(chance, jump, budget):
    model = dr.Model([stats.bernoulli(chance), Z], lambda x: jump * x[:, 0] + x[:, 1])
    shares, centres = np.array([1 - chance, chance]), np.array([0, jump])
    level = optimize.brentq(lambda t: shares @ Z.sf(t - centres) - 0.01, 0, 5)
    truth = shares @ (Z.pdf(level - centres) + centres * Z.sf(level - centres)) / 0.01
    for seed in range(5):
        result = dr.quantile(model, 0.01, max_evaluations=budget, rng=seed)
        low, high = result.shortfall_interval(**WIDE)
        assert low < truth < high
        assert low < result.shortfall < high


@pytest.mark.slow
def test_a_gradient_turns_to_splitting_where_nothing_leads_to_its_mean():
    def model(mean):
        def pays(x):
            return 3.0 * ((x[:, 0] > 1) & ((x[:, 1:] > 2.5).sum(axis=1) > 4))

        return dr.Model([stats.norm(mean)] + [Z] * 39, pays)

    result = dr.sensitivity(dr.Expectation(model), {"mean": 0}, rel_error=0.2, rng=0)
    assert covers(result, 3 * Z.pdf(1) * stats.binom(39, Z.sf(2.5)).sf(4), "mean")


def test_a_mean_by_splitting_answers_on_a_budget_that_serves_its_event():
    asked = {"above": 3, "method": "splitting", "max_evaluations": 4000, "rng": 0}
    result = dr.expect(dr.Model([Z] * 2, lambda x: x[:, 0]), **asked)
    assert "uneven-populations" in codes_of(result)
    assert covers(result, Z.pdf(3) / Z.sf(3))
    assert result.error < 0.1 * result.value


def test_a_function_of_the_inputs_needs_no_output_of_the_score():
    assert covers(dr.expect(outputs(Log(), 0), of=lambda x: x[:, 0] ** 2, rng=0), 1)


@pytest.mark.slow
def test_the_mean_of_a_knock_in_is_served_by_splitting():
    model, truth = KNOCK_IN
    result = dr.expect(model, rel_error=0.15, rng=0)
    assert result.interval()[0] > 0
    assert covers(result, truth)
    assert result.error < 0.3 * truth


@pytest.mark.parametrize("vectorized", [True, False])
def test_every_verb_takes_named_outputs(vectorized):
    def model(mean=0):
        return outputs(Log(), mean, vectorized=vectorized)

    assert covers(dr.quantile(model(), 1e-4, output="gap", rng=0), Z.isf(1e-4))
    assert covers(dr.expect(model(), above={"sum": 6}, output="gap", rng=0), TAIL_MEAN / 3)
    assert covers(dr.expect(model(2), output="sum", rng=0), 2)
    risk = dr.Probability(model, above={"sum": 6}, below={"gap": -9})
    assert covers(dr.sensitivity(risk, {"mean": 0}, rng=0), SUM.pdf(6), "mean")
    result = dr.sensitivity(dr.Expectation(model, output="sum"), {"mean": 1}, rng=0)
    assert abs(result.gradient["mean"] - 1) <= 4 * result.gradient_error["mean"] + 1e-6


@pytest.mark.parametrize(
    "method",
    ["splitting", "cross-entropy", "monte-carlo", "surrogate", dr.Splitting(population=500)],
)
def test_a_mean_takes_each_method(method):
    result = dr.expect(dr.Model([Z] * 3, Log().total), above=4, method=method, rng=0)
    assert result.method == (method if isinstance(method, str) else "splitting")
    assert covers(result, 3 * SUM.pdf(4) / SUM.sf(4))


def test_a_mean_and_a_design_reuse_calls():
    def model(mean=0):
        return dr.Model([stats.norm(mean), Z, Z], Log().total, vectorized=False)

    def design(**options):
        asked = {"bounds": {"mean": (-3, 3)}, "limits": {"risk": (None, 1e-4)}}
        risk = dr.Probability(model, above=6)
        return dr.design(lambda mean: -mean, measures={"risk": risk}, **asked, **options)

    earlier = dr.estimate(model(), above=6, rng=0)
    fresh, helped = (dr.expect(model(), above=6, reuse=each, rng=1) for each in (None, earlier))
    assert covers(helped, TAIL_MEAN)
    assert helped.evaluations < fresh.evaluations
    assert covers(design(reuse=earlier, rng=1), 6 - SUM.isf(1e-4), "mean")


@pytest.mark.parametrize(
    ("call", "known"),
    [
        (lambda model: dr.quantile(model, 0.01, output="sun"), "'sum'"),
        (lambda model: dr.expect(model, output="sun"), "'sum'"),
        (lambda model: dr.expect(model, above={"sum": 1}, output="sun"), "'sum'"),
        (lambda model: dr.expect(model, output="sum", method="quick"), "'splitting'"),
        (
            lambda model: dr.sensitivity(
                dr.Probability(lambda mean: model, above={"sun": 1}), {"mean": 0}
            ),
            "'sum'",
        ),
    ],
)
def test_an_unknown_name_gets_the_known_ones_at_once(call, known):
    """Only a call can say which outputs there are."""
    log = Log()
    with pytest.raises(dr.InputError, match=known):
        call(outputs(log, 0, vectorized=False))
    assert len(log.rows) <= (known == "'sum'")


def test_the_calls_of_a_slow_function_are_recorded_and_survive_a_stop(tmp_path):
    def call(log, **options):
        model = dr.Model([Z] * 3, sum, vectorized=False)
        return dr.expect(
            model, of=lambda x: log.total(x) ** 2, max_evaluations=300, rng=0, **options
        )

    whole = call(Log())
    assert whole.calls["of"].null_count < 10
    log = Log(150)
    with pytest.raises(KeyboardInterrupt):
        call(log, out=tmp_path)
    assert_same(call(log, out=tmp_path), whole)
    call(checks := Log(), out=tmp_path)
    assert log.repeats <= len(checks.rows) + 1 < 15


def test_a_run_that_starts_again_keeps_its_paid_calls(tmp_path, monkeypatch):
    log = Log()
    model = dr.Model([Z] * 3, log.total, vectorized=False)
    with stopping_after(60):
        dr.estimate(model, above=6, rng=0, out=tmp_path)
    paid = set(log.rows)
    monkeypatch.setattr(Estimator, "version", 99)
    result = dr.estimate(model, above=6, out=tmp_path)
    assert "started-again" in codes_of(result)
    assert covers(result, SUM.sf(6))
    assert paid <= set(zip(*result.calls.select(result.names).to_pydict().values(), strict=True))
    assert log.repeats <= 4


def test_more_evaluations_are_offered_only_where_they_help():
    heavy = dr.Model([stats.cauchy()] * 40, lambda x: np.sort(x, axis=1)[:, -8])
    asked = {"above": 200, "method": dr.CrossEntropy(family="normal"), "rng": 0}
    gave_up = dr.estimate(heavy, **asked, rel_error=0.01, max_evaluations=10**8)
    assert gave_up.status == "unreliable"
    assert gave_up.evaluations < 10**7
    assert "llow more" not in " ".join(gave_up.warnings)
    short = dr.estimate(dr.Model(Z, Log().total), above=4, rel_error=1e-3, max_evaluations=3e4)
    assert "llow more" in " ".join(short.warnings)


def test_an_error_beyond_all_use_leaves_a_bound():
    least = dr.Model([stats.expon()] * 8, lambda x: x.min(axis=1))
    asked = {"above": 8, "method": "splitting", "max_evaluations": 8000}
    runs = [dr.estimate(least, **asked, rng=seed) for seed in range(10)]
    vague = [run for run in runs if 10 < run.relative_error < math.inf]
    assert vague
    for run in vague:
        assert math.isnan(run.probability)
        assert "at most" in str(run)
        assert run.log_interval()[1] > -64
