import dataclasses
import json
import math

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from distrare.results.tables import from_tables, to_json, to_tables
from distrare.results.text import from_log

NAME = "<b>\x1b[31m"


@pytest.fixture(scope="module")
def result():
    model = dr.Model({NAME: stats.norm(), "n": stats.poisson(1)}, lambda **x: x[NAME] + x["n"])
    return dr.estimate(model, above=9, max_evaluations=10_000, rng=2**100)


def test_a_result_survives_its_tables(result):
    tables = to_tables(result)
    again = from_tables(tables.__getitem__)
    assert tables["samples"].column_names == [NAME, "n"]
    assert tables["result"]["probability"].to_pylist() == [result.probability]
    assert to_json(again) == to_json(result)
    assert np.array_equal(again.samples, result.samples)
    assert again.history.equals(result.history)


def test_json_has_null_for_what_is_not_finite(result):
    record = json.loads(to_json(dataclasses.replace(result, log_probability=math.nan)))
    assert record["probability"] is None
    assert record["log_interval"][0] is None
    assert record["interval"][0] == 0


def test_users_text_stays_text(result):
    shown = dataclasses.replace(result, warnings=[NAME])
    assert "\x1b" not in repr(shown)
    assert "&lt;b&gt;" in shown._repr_html_()


@pytest.mark.parametrize(
    ("log10", "text"), [(-349.437, "3.656e-350"), (-400.000001, "1.000e-400"), (-3, "0.001")]
)
def test_numbers_print_from_their_logarithms(log10, text):
    assert from_log(log10 * math.log(10)) == text
