"""Scores with several outputs, and what an engineer reports of any estimate."""

import json
import math

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import distrare as dr
from distrare.cli import main
from tests.compatibility.calls import RUNS
from tests.helpers import assert_near
from tests.runtime.models import assert_same

NORMAL = stats.norm()


def outputs(a, b):
    return {"stress": 300 + 25 * a, "frequency": 0.004 + 0.0002 * b, "mass": 0 * a}


MODEL = dr.Model({"a": NORMAL, "b": NORMAL}, outputs)
SLOW = dr.Model({"a": NORMAL, "b": NORMAL}, outputs, vectorized=False)
EVENT = {"above": {"stress": 400}, "below": {"frequency": 0.0031}}
PARTS = NORMAL.sf([4, 4.5])


@pytest.mark.parametrize("model", [MODEL, SLOW], ids=["cheap", "slow"])
@pytest.mark.parametrize(("when", "truth"), [("any", PARTS.sum()), ("all", PARTS.prod())])
def test_any_or_all_of_several_outputs(model, when, truth, tmp_path):
    result = dr.estimate(model, **EVENT, when=when, rng=0, out=tmp_path)
    assert result.status == "converged"
    assert_near(result, truth)
    assert result.parts["output"].to_pylist() == ["stress", "frequency"]
    for row, part in zip(result.parts.to_pylist(), PARTS, strict=True):
        assert abs(math.log(row["probability"] / part)) < 4 * row["relative_error"] < 0.41
    assert f"stress >= 400 {'or' if when == 'any' else 'and'} frequency <= 0.0031" in repr(result)
    assert_same(dr.estimate(model, **EVENT, when=when, out=tmp_path), result)
    assert model is MODEL or (result.evaluations < 500 and "mass" in result.calls.column_names)


def test_one_output_keeps_its_units():
    result = dr.estimate(MODEL, below={"frequency": 0.0031}, rng=0)
    assert_near(result, PARTS[1])
    assert (result.level, result.tail) == (0.0031, "lower")
    assert result.parts["probability"].to_pylist() == pytest.approx([result.probability])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_budget_covers_the_parts_and_an_impossible_one_has_no_figure():
    result = dr.estimate(MODEL, above={"stress": 400, "mass": 1}, max_evaluations=50_000, rng=0)
    assert_near(result, PARTS[0])
    assert result.evaluations <= 50_000
    assert math.isnan(result.parts["probability"][1].as_py())


def changing(a, b):
    return {"stress": a} | ({"note": b} if b > 0 else {})


@pytest.mark.parametrize(
    ("model", "event", "cause"),
    [
        (MODEL, {"above": {"strain": 1}}, "no output 'strain'; it returned 'stress'"),
        (MODEL, {"above": 1}, "returned the outputs 'stress'"),
        (MODEL, {"above": {}}, "name no output"),
        (MODEL, {"above": {"stress": 1}, "below": 2}, "below must be a dict"),
        (MODEL, {"above": {"stress": math.nan}}, "level of 'stress'"),
        (MODEL, EVENT | {"when": "both"}, "'any' or 'all'"),
        (dr.Model(NORMAL, lambda x: x[:, 0]), {"above": {"stress": 1}}, "Return a dict"),
        (dr.Model(MODEL.inputs, changing, vectorized=False), {"above": {"stress": 3}}, "same keys"),
    ],
)
def test_bad_outputs_are_named(model, event, cause):
    with pytest.raises(dr.InputError, match=cause):
        dr.estimate(model, **event, rng=0)


def test_outputs_on_the_command_line():
    levels = ["--above", "stress=400", "--below", "frequency=0.0031", "--when", "all"]
    command = ["estimate", "tests.estimation.test_outputs:MODEL", *levels, "--seed", "0", "--json"]
    found = json.loads(CliRunner().invoke(main, command).stdout)
    assert abs(math.log(found["probability"] / PARTS.prod())) < 4 * found["relative_error"]
    assert [part["output"] for part in found["parts"]] == ["stress", "frequency"]
    assert CliRunner().invoke(main, [*command, "--above", "3"]).exit_code == 2


@pytest.mark.parametrize(
    "method", ["auto", "splitting", "cross-entropy", "surrogate", "monte-carlo"]
)
def test_a_linear_margin_has_forms_figures(method):
    cosines, index = np.array([0.8, -0.6, 0]), 2.5 if method == "monte-carlo" else 4.0
    model = dr.Model(stats.norm([10, 20, 30], 2), lambda x: (x - [10, 20, 30]) @ cosines / 2)
    result = dr.estimate(model, above=index, method=method, rng=0)
    assert result.reliability_index == pytest.approx(NORMAL.isf(result.probability))
    assert (result.design_point - [10, 20, 30]) / 2 == pytest.approx(index * cosines, abs=0.3)
    assert result.importance["share"].to_numpy() == pytest.approx(cosines**2, abs=0.06)
    assert "design point" in repr(result)


def test_the_design_point_is_that_of_the_main_part():
    result = dr.estimate(
        dr.Model([NORMAL] * 2, lambda x: np.maximum(x[:, 0], -x[:, 0] - 0.2)), above=4, rng=0
    )
    assert result.design_point == pytest.approx([4, 0], abs=0.2)
    assert result.importance["share"][0].as_py() > 0.98


def test_the_design_point_of_a_curved_event_is_on_its_edge():
    result = dr.estimate(dr.Model([stats.expon()] * 10, lambda x: x.sum(axis=1)), above=60, rng=0)
    assert result.design_point == pytest.approx([6] * 10, rel=0.15)
    assert result.design_point.sum() == pytest.approx(60, rel=0.05)


def test_an_earlier_run_has_none_of_what_it_lacks():
    result = dr.load(RUNS / "format-1/slow/finished")
    assert result.design_point is result.importance is result.parts is result.calls is None
    assert result.reliability_index > 3
