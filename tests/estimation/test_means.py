"""Means: against exact answers, where there is none, and with bad functions."""

import json
import math

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import distrare as dr
from benchmarks.means import MEANS
from benchmarks.reference import Z, total
from distrare.cli import main
from distrare.results.report import page
from distrare.stats.ratios import Ratios
from tests.compatibility.calls import stopping_after
from tests.runtime.models import assert_same

NORMALS = dr.Model([Z] * 3, total)


def codes(model, **options):
    with pytest.warns(dr.ResultWarning) as caught:
        result = dr.expect(model, **options, rng=0)
    return result, {each.message.code for each in caught}


@pytest.mark.parametrize("name", MEANS)
def test_means_with_exact_answers(name):
    model, options, exact = MEANS[name]
    result = dr.expect(model, **options, rng=0)
    assert (result.status, result.warnings) == ("converged", [])
    assert np.all(np.abs(result.value - exact) < 4 * result.error)
    assert np.all(result.relative_error <= 0.05)


def test_the_sums_give_the_delta_methods_error_about_any_centre():
    w, v = np.random.default_rng(0).exponential(size=(2, 500))
    mean = w @ v / w.sum()
    for centre in (0.0, 7.0):
        halves = [
            Ratios.of(np.array([centre]), np.array([3.0]), w[k::2], v[k::2, None]) for k in (0, 1)
        ]
        whole = halves[0] + halves[1]
        assert whole.means == pytest.approx(mean)
        assert whole.errors == pytest.approx(np.linalg.norm(w * (v - mean)) / w.sum())


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (dr.Model([stats.cauchy()] * 5, total), {}),
        (dr.Model(stats.pareto(1), total), {}),
        (dr.Model(stats.pareto(0.7), total), {"above": 1e3}),
        (dr.Model([Z, stats.pareto(1)], lambda x: 5 + x[:, 0] + 1e-9 * x[:, 1]), {}),
    ],
    ids=["Cauchy", "Pareto", "Pareto tail", "a faint input"],
)
def test_a_mean_that_does_not_exist_warns(model, options):
    result, found = codes(model, **options)
    assert "no-mean" in found
    assert (result.status, result.error) == ("unreliable", math.inf)


def test_a_pole_ends_with_a_warning():
    result, found = codes(dr.Model([Z, Z], lambda x: x[:, 0] / (2 + x[:, 1])))
    assert (result.status, "heavy-tailed-weights" in found) == ("unreliable", True)


def test_a_mean_of_zero_ends_with_an_absolute_error():
    result, found = codes(NORMALS)
    assert (result.status, found) == ("converged", {"mean-near-zero"})
    assert abs(result.value) < 4 * result.error < 0.02
    assert result.evaluations < 2_000_000


def test_a_function_that_is_0_everywhere_is_no_answer():
    result, found = codes(NORMALS, of=lambda x: 0 * x[:, 0], max_evaluations=100_000)
    assert (result.value, result.status) == (0, "unreliable")
    assert "constant-sample" in found


@pytest.mark.parametrize("budget", [10, 100, 1000, 10_000])
@pytest.mark.parametrize("event", [{}, {"above": 8}])
def test_a_small_budget_is_kept_and_warns_or_is_right(budget, event, recwarn):
    model = dr.Model([stats.expon()] * 2, total)
    result = dr.expect(model, **event, max_evaluations=budget, rng=0)
    assert result.evaluations <= budget
    assert recwarn or abs(result.value - (82 / 9 if event else 2)) < 4 * result.error


@pytest.mark.parametrize(
    ("of", "error", "message"),
    [
        (lambda x: x[0, 0], dr.InputError, r"of gave the shape \(\) .* first of them \["),
        (lambda x: x[:, :, None], dr.InputError, "of gave the shape"),
        (lambda x: None, dr.InputError, "of gave None"),
        (lambda x: np.sqrt(x[:, 0] + 2), dr.ScoreError, r"of gave NaN for the sample \[-"),
        (lambda x: x[:, 7], dr.ScoreError, r"(?s)of raised an exception.*IndexError"),
        (lambda: 1, dr.InputError, "of cannot be called"),
        (3, dr.InputError, "of must be a function"),
    ],
)
def test_a_bad_function_is_shown_with_its_sample(of, error, message):
    with pytest.raises(error, match=message):
        dr.expect(NORMALS, of=of, rng=0)


def test_a_slow_score_with_named_columns_resumes_and_is_stored_and_shown(tmp_path):
    model = dr.Model({"a": Z, "b": Z}, lambda a, b: a + b, vectorized=False)
    call = {"of": lambda a, b: {"<a>": a, "b": b * b}, "above": 6, "rng": 1}
    with stopping_after(3000):
        dr.expect(model, **call, out=tmp_path)
    result = dr.expect(model, **call, out=tmp_path)
    assert_same(result, dr.expect(model, **call))
    assert_same(dr.load(tmp_path), result)
    assert result.columns == ["<a>", "b"]
    assert abs(result.value[0] - Z.pdf(18**0.5) / Z.sf(18**0.5) / 2**0.5) < 4 * result.error[0]
    assert "mean of &lt;a&gt;" in page(result, "Shares")
    with pytest.raises(dr.InputError, match="different model"):
        dr.expect(model, **call | {"of": lambda a, b: {"<a>": a, "b": b}}, out=tmp_path)


def test_the_command(tmp_path):
    (file := tmp_path / "averaged.py").write_text(
        "import distrare as dr\nfrom scipy import stats\n"
        "model = dr.Model(stats.expon(), lambda x: x[:, 0])\ndef twice(x): return 2 * x[:, 0]"
    )
    words = ["expect", str(file), "--of", "twice", "--above", "20", "--seed", "0", "--json"]
    printed = json.loads(CliRunner().invoke(main, [*words, "--out", str(tmp_path / "run")]).stdout)
    assert abs(printed["value"] - 42) < 4 * printed["error"]
    assert CliRunner().invoke(main, ["report", str(tmp_path / "run")]).exit_code == 0
