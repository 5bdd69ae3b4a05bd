"""FORM and SORM, against design points that are known in closed form."""

import json
import math
import signal

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import distrare as dr
from distrare.cli import main
from distrare.diagnostics.verdict import codes_of
from tests.runtime.models import assert_same

Z = stats.norm()

pytestmark = pytest.mark.filterwarnings("ignore::distrare.ResultWarning")


def parabola(bend, **keywords):
    """Its surface is 4 from the origin along the first axis, with the curvature `bend`."""
    return dr.Model([Z] * 3, lambda x: x[..., 0] - bend * x[..., 1] ** 2 / 2, **keywords)


@pytest.mark.parametrize("seed", range(8))
def test_a_plane_in_the_normals_is_exact(seed):
    rng = np.random.default_rng(seed)
    size, index = rng.integers(1, 12), rng.uniform(-3, 8)
    powers, spreads = rng.normal(size=size), rng.uniform(0.05, 0.3, size)
    length = np.linalg.norm(powers * spreads)
    model = dr.Model(stats.lognorm(spreads), lambda x: np.prod(x**powers, axis=1))
    result = dr.form(model, above=math.exp(index * length), rng=seed)
    assert result.status == "converged"
    assert result.reliability_index == pytest.approx(index, abs=1e-4)
    assert result.probability == pytest.approx(Z.sf(index), rel=1e-3)
    assert result.second_order == pytest.approx(Z.sf(index), rel=3e-3)
    assert result.alphas == pytest.approx(powers * spreads / length, abs=2e-3)
    assert np.log(result.design_point) / spreads == pytest.approx(index * result.alphas, abs=1e-4)


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("bend", [0.3, -0.15])
def test_the_second_order_is_breitungs(bend, vectorized):
    result = dr.form(parabola(bend, vectorized=vectorized), above=4, rng=0)
    assert result.reliability_index == pytest.approx(4, abs=1e-4)
    assert result.second_order == pytest.approx(Z.sf(4) / math.sqrt(1 + 4 * bend), rel=1e-3)
    assert "no error bar" in str(result)


def test_a_saddle_gives_way_to_the_two_points_beside_it():
    result = dr.form(parabola(-0.5), above=4, rng=0)
    assert result.reliability_index == pytest.approx(math.sqrt(12), abs=1e-4)
    assert codes_of(result) == ["several-design-points"]


@pytest.mark.parametrize("seed", range(3))
def test_a_nearer_point_than_the_first_is_found(seed):
    model = dr.Model([Z] * 4, lambda x: np.maximum(x[:, 0], -2 * x[:, 0] - 3))
    result = dr.form(model, above=4, rng=seed)
    assert result.reliability_index == pytest.approx(3.5, abs=1e-4)
    assert codes_of(result) == ["several-design-points"]


@pytest.mark.parametrize("seed", range(5))
def test_the_far_edge_of_a_bounded_event_is_no_design_point(seed):
    model = dr.Model([Z] * 2, lambda x: np.hypot(x[:, 0] - 3, x[:, 1]))
    result = dr.form(model, below=1.5, rng=seed, max_evaluations=2000)
    assert (result.status, result.reliability_index) == ("converged", pytest.approx(1.5, abs=1e-3))


def test_a_steeper_mode_does_not_hide_behind_a_gentle_one():
    model = dr.Model([Z] * 2, lambda x: np.maximum(x[:, 0] - 6, 1e4 * (x @ [0.8, 0.6] - 4)))
    result = dr.form(model, above=0, rng=0)
    assert abs(result.reliability_index - 4) < 1e-3 or "unconverged-search" in codes_of(result)


@pytest.mark.parametrize(
    ("value", "on_error", "warns"),
    [(99, "raise", True), (np.nan, "event", True), (np.nan, "safe", False)],
)
def test_a_part_of_the_event_with_no_slope_is_warned_of(value, on_error, warns):
    model = dr.Model([Z] * 2, lambda x: np.where(x[:, 1] > 2, value, x[:, 0]), on_error=on_error)
    assert codes_of(dr.form(model, above=4, rng=0)) == ["unconverged-search"] * warns


def test_a_flat_output_that_is_usually_passed_is_warned_of():
    model = dr.Model({"a": Z, "b": Z}, lambda a, b: {"smooth": a, "flag": 1.0 * (b < 2)})
    result = dr.form(model, above={"smooth": 4, "flag": 0.5}, rng=0)
    assert codes_of(result) == ["unconverged-search"]


def test_a_common_event_has_further_starts_too():
    model = dr.Model([Z] * 2, lambda x: np.minimum(1 - x[:, 0] / 6, 3 - x[:, 1]))
    usual, rare = dr.form(model, above=0, rng=0), dr.form(model, below=0, rng=0)
    assert -usual.reliability_index == pytest.approx(3, abs=1e-3) == rare.reliability_index


def test_correlated_inputs():
    copula = dr.GaussianCopula([[1, 0.6], [0.6, 1]])
    result = dr.form(dr.Model([Z] * 2, lambda x: x.sum(axis=1), copula=copula), above=8, rng=0)
    assert result.reliability_index == pytest.approx(8 / math.sqrt(3.2), abs=1e-4)
    assert result.design_point == pytest.approx([4, 4], abs=1e-2)


def test_named_outputs_have_a_surface_each():
    model = dr.Model({"a": Z, "k": 2.0, "b": Z}, lambda a, k, b: {"up": a * k, "down": b})
    result = dr.form(model, above={"up": 12}, below={"down": -3}, rng=0)
    assert result.reliability_index == pytest.approx(3, abs=1e-4)
    assert result.design_point == pytest.approx([0, 2, -3], abs=1e-3)
    assert result.status == "converged"


def test_a_solver_that_prints_six_digits():
    def stress(x):
        return float(f"{300 * math.exp(0.06 * x[0] + 0.08 * x[1]):.6g}")

    model = dr.Model([Z] * 2, stress, vectorized=False)
    result = dr.form(model, above=300 * math.exp(0.4), rng=0)
    assert (result.status, result.reliability_index) == ("converged", pytest.approx(4, abs=2e-3))


def test_a_kink_is_warned_of():
    model = dr.Model([Z] * 2, lambda x: np.minimum(x[:, 0], 0.5 + 1.3 * x[:, 1]))
    result = dr.form(model, above=3, rng=0)
    assert codes_of(result) == ["unconverged-search"]
    assert result.reliability_index >= math.hypot(3, 2.5 / 1.3) - 0.01
    assert model.score(result.design_point[None])[0] == pytest.approx(3, abs=0.01)
    assert math.isnan(result.second_order)


def test_a_level_out_of_reach_has_no_number():
    result = dr.form(dr.Model([Z] * 2, lambda x: np.tanh(x[:, 0])), above=2, rng=0)
    assert codes_of(result) == ["no-design-point"]
    assert math.isnan(result.probability)
    assert result.design_point is None


@pytest.mark.parametrize("sign", [1, -1])
def test_a_gradient_saves_calls_and_a_wrong_one_is_set_aside(sign):
    def gradient(x):
        return np.r_[1, -0.2 * sign * x[1] + 0.1 * sign, np.zeros(18)]

    def score(x):
        return x[0] - 0.1 * (x[1] - 0.5) ** 2

    plain = dr.form(dr.Model([Z] * 20, score, vectorized=False), above=4, rng=0)
    model = dr.Model([Z] * 20, score, vectorized=False, gradient=gradient)
    result = dr.form(model, above=4, rng=0)
    assert result.reliability_index == pytest.approx(plain.reliability_index, abs=1e-4)
    assert result.second_order == pytest.approx(plain.second_order, rel=1e-2)
    assert codes_of(result) == ["wrong-gradient"] * (sign < 0)
    assert (result.evaluations < plain.evaluations / 4) == (sign > 0)


def test_a_budget_is_kept_and_a_larger_one_goes_on(tmp_path):
    model = parabola(0.3, vectorized=False)
    short = dr.form(model, above=4, max_evaluations=10, rng=0, out=tmp_path)
    assert short.evaluations <= 10
    assert codes_of(short) == ["short-of-goal"]
    assert math.isnan(short.second_order)
    whole = dr.form(model, above=4, max_evaluations=100, out=tmp_path)
    assert whole.second_order == pytest.approx(Z.sf(4) / math.sqrt(2.2), rel=1e-3)
    assert_same(dr.load(tmp_path), whole)


def test_an_interrupt_changes_no_bit_and_repeats_few_calls(tmp_path):
    def model(rows, interrupt=None):
        def score(x):
            rows.append(tuple(x))
            if len(rows) == interrupt:
                signal.raise_signal(signal.SIGINT)
            return x[0] + 0.25 * x[1] ** 2

        return dr.Model([Z] * 3, score, vectorized=False)

    whole, rows = dr.form(model([]), above=4, rng=0), []
    with pytest.raises(KeyboardInterrupt):
        dr.form(model(rows, 30), above=4, rng=0, out=tmp_path)
    assert_same(dr.form(model(rows), above=4, out=tmp_path), whole)
    assert len(rows) <= whole.evaluations + 5


def test_a_random_field_has_its_design_point_in_values():
    field = dr.RandomField(np.linspace(0, 1, 30), Z, length=0.3)
    result = dr.form(dr.Model({"e": field}, lambda e: e.mean(axis=1)), above=3, rng=0)
    assert result.design_point.shape == (30,)
    assert result.design_point.mean() == pytest.approx(3, abs=1e-3)
    assert "e[" in str(result)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (dr.Model({"a": Z, "n": stats.poisson(3)}, lambda a, n: a + n), "n is discrete"),
        (dr.Model([Z] * 2, lambda x: (x[:, 0] > 3) * 5.0), "flat at every start"),
        (dr.Model([Z], lambda x, rng: x[:, 0] + rng.random(len(x)), noisy=True), "noisy"),
        (dr.Model(dr.Bits(4), lambda x: x.sum(axis=1)), "continuous"),
        (dr.Process(Z, lambda s, x: s + x[:, 0]), "Model"),
    ],
)
def test_what_it_cannot_serve_is_refused(model, cause):
    with pytest.raises(dr.InputError, match=cause):
        dr.form(model, above=4, rng=0)


def test_the_command_and_the_plot(tmp_path):
    (file := tmp_path / "plane.py").write_text(
        "import distrare as dr\nfrom scipy import stats\n"
        "model = dr.Model([stats.norm()] * 4, lambda x: x.sum(axis=1))\n"
    )
    words = ["form", str(file), "--above", "8", "--json", "--out", str(tmp_path / "run")]
    answer = json.loads(CliRunner().invoke(main, words, catch_exceptions=False).stdout)
    assert answer["reliability_index"] == pytest.approx(4, abs=1e-4)
    assert "4.000" in dr.load(tmp_path / "run").plot().axes[0].get_title()
