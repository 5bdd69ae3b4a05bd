"""A quantile's expected shortfall, against exact answers."""

import math

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks.means import SHORTFALLS
from benchmarks.reference import Z, total
from distrare.stats.quantiles import paired
from distrare.stats.shortfall import Shortfall
from distrare.stats.tails import Curve

WIDE = {"confidence": 0.9999}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["auto", "splitting"])
@pytest.mark.parametrize("name", [name for name in SHORTFALLS if "credit" not in name])
def test_shortfalls_with_exact_answers(name, method):
    model, probability, exact = SHORTFALLS[name]
    result = dr.quantile(model, probability, method=method, rng=0)
    low, high = result.shortfall_interval(**WIDE)
    assert result.value < low < exact < high < 1.3 * exact
    assert low < result.shortfall < high


@pytest.mark.parametrize("shape", [-0.4, 0.0, 0.3, 0.7])
def test_a_pareto_curve_with_no_error_gives_the_exact_figure(shape):
    law, logs = stats.genpareto(shape), -np.linspace(3, 10, 12)
    curve = Curve(law.isf(np.exp(logs)), logs, np.full(12, 1e-6), np.full(12, np.inf))
    level = law.isf(0.01)
    exact = level + (1 + shape * level) / (1 - shape)
    assert Shortfall(curve, level, 0.01, None).value == pytest.approx(exact, rel=1e-4)


def test_only_part_of_a_tie_at_the_quantile_counts():
    levels = paired(np.array([0.0, 10.0, 100.0]))
    with np.errstate(divide="ignore"):
        logs = np.log([1, 0.05, 0.05, 0.002, 0.002, 0])
    curve = Curve(levels, logs, np.full(6, 0.01), np.full(6, np.inf))
    assert Shortfall(curve, 10.0, 0.01, None).value == pytest.approx(0.8 * 10 + 0.2 * 100)


@pytest.mark.parametrize(
    ("probability", "tail", "sign"),
    [(1e-3, "lower", -1), (0.999, "lower", 1), (0.999, "upper", -1)],
)
def test_it_is_of_the_rarer_tail(probability, tail, sign):
    result = dr.quantile(dr.Model(Z, total), probability, tail, rng=0)
    low, high = result.shortfall_interval(**WIDE)
    assert low < sign * Z.pdf(Z.isf(1e-3)) / 1e-3 < high < low + 0.2
    assert f"{result.shortfall:.2f}"[:3] in str(result).split("shortfall")[1]


def test_a_process_has_one_and_a_stored_run_keeps_it(tmp_path):
    queue = dr.problems.single_queue(stats.expon(), stats.expon(scale=0.5))
    result = dr.quantile(queue, 1e-6, rng=0, out=tmp_path)
    low, high = result.shortfall_interval(**WIDE)
    assert low < math.log(5e5) + 1 < high < low + 2
    assert dr.load(tmp_path).shortfall == result.shortfall


@pytest.mark.parametrize("law", [stats.cauchy(), stats.pareto(1)])
def test_a_tail_with_no_mean_warns_only_those_who_ask(law):
    result = dr.quantile(dr.Model(law, total), 1e-4, rng=0)
    assert "too heavy" in str(result)
    assert result.shortfall_interval()[1] == math.inf
    with pytest.warns(dr.ResultWarning, match="too heavy"):
        assert result.shortfall > result.value


def test_a_run_that_fell_short_gives_a_bound():
    with pytest.warns(dr.ResultWarning):
        result = dr.quantile(dr.Model(Z, total), 1e-30, max_evaluations=500, rng=0)
    assert math.isnan(result.shortfall)
    assert result.shortfall_interval() == (result.interval()[0], math.inf)


@pytest.mark.parametrize("seed", range(3))
def test_a_loss_that_is_mostly_nothing(seed):
    result = dr.quantile(dr.Model(Z, lambda x: np.maximum(x[:, 0] - 2.5, 0)), 0.05, rng=seed)
    low, high = result.shortfall_interval(**WIDE)
    assert 0 < low < (Z.pdf(2.5) - 2.5 * Z.sf(2.5)) / 0.05 < high


def test_a_tail_that_the_quantile_never_saw_is_found():
    result = dr.quantile(dr.Model(Z, lambda x: 1.0 * (x[:, 0] > 6)), 0.01, rng=0)
    low, high = result.shortfall_interval(**WIDE)
    assert 0 < low < Z.sf(6) / 0.01 < high < 2 * low


def test_a_geometric_curve_is_continued_in_strides():
    levels = paired(np.arange(15.0, 24))
    logs = -math.log(2) * np.ceil(levels)
    curve = Curve(levels, logs, np.full(18, 0.01), np.full(18, np.inf))
    assert Shortfall(curve, 19.0, 1e-6, None).value == pytest.approx(19 + 2**-19 / 1e-6)
