"""Tables of old runs save calls, and cannot move an answer."""

import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

import distrare as dr
from distrare.formats.records import records
from tests.helpers import assert_near
from tests.solvers.member import INPUTS, exact, margin, old_runs

MEMBER = dr.Model(INPUTS, margin, vectorized=False)


def test_rounded_runs_in_a_spreadsheets_file_save_calls(tmp_path):
    runs = old_runs().rename(columns={"fy": "FY (MPa)"}).assign(remark="ok")
    runs.loc[3, "score"] = runs.loc[4, "G"] = np.nan
    runs.to_csv(tmp_path / "old.csv", sep=";", decimal=",", float_format="%.4g")
    result = dr.estimate(MEMBER, below=0, reuse=tmp_path / "old.csv", rng=1)
    assert_near(result, exact())
    assert not result.warnings
    assert result.evaluations <= 0.7 * dr.estimate(MEMBER, below=0, rng=1).evaluations


def test_every_kind_of_table_gives_the_same_numbers(tmp_path):
    runs = old_runs(5).round(6)
    runs.to_parquet(tmp_path / "a.parquet")
    runs.to_feather(tmp_path / "a.arrow")
    runs.to_excel(tmp_path / "a.xlsx")
    runs.to_csv(tmp_path / "a.txt", sep=" ", index=False)
    runs.to_csv(tmp_path / "a.csv.gz", encoding="utf-16")
    tables = [
        runs,
        runs.set_index("fy"),
        pa.table(runs),
        runs.to_dict("list"),
        runs.to_dict("records"),
    ]
    for table in [*tables, *tmp_path.iterdir()]:
        rows = records(table, runs.columns, "reuse")
        assert {name: rows.numbers(name).tolist() for name in runs} == runs.to_dict("list")


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        ("Results of May\n\nid;Score [kN]\n;kN\n1;1.234,5\n2;-2,5E-3\n", [1234.5, -0.0025]),
        (
            "id,score\n1,1.5D+02\n2,1.5-103\n3,#N/A\n4,\n5,-Inf\n",
            [150, 1.5e-103, np.nan, np.nan, -np.inf],
        ),
        ("id,score\n1,2\nid,score\n2,3\nTotal,5\n", [2, 3]),
        ("id\tscore\n1\t\u22121,5\n2\t(2,25)\n3\t\uff13\n", [-1.5, -2.25, 3]),
        ("%eval_id id   score\n1  7  0.5\n", [0.5]),
    ],
)
def test_a_file_is_read_as_it_was_meant(text, numbers, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    found = records(tmp_path / "a.csv", ["id", "score"], "").numbers("score")
    np.testing.assert_array_equal(found, numbers)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,score\n1,2,5\n", "line 2: the row has 3 cells"),
        ("id,x,score\n1,2,3\n2,4", "line 3: the row is cut short"),
        ('id,score\n1,"1,500"\n', "ambiguous"),
        ("id,SCORE,Score\n1,2,3\n", "could each be 'score'"),
    ],
)
def test_a_doubtful_file_is_refused(text, cause, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(dr.InputError, match=cause):
        records(tmp_path / "a.csv", ["id", "score"], "").numbers("score")


def test_runs_of_another_model_are_left_out():
    runs = old_runs()
    with pytest.warns(dr.ResultWarning, match="left out"):
        result = dr.estimate(
            MEMBER, below=0, reuse=runs.assign(score=1.3 * runs["score"] + 30), rng=2
        )
    assert_near(result, exact())


@pytest.mark.filterwarnings("ignore::distrare.ResultWarning")
@pytest.mark.parametrize("seed", range(4))
def test_wide_runs_that_lack_a_way_to_fail_do_not_hide_it(seed):
    x = 2.5 * np.random.default_rng(seed).standard_normal((200, 2))
    runs = {"x0": x[:, 0], "x1": x[:, 1], "score": x[:, 0]}
    model = dr.Model([stats.norm()] * 2, lambda x: max(x[0], 10 * x[1] - 34), vectorized=False)
    result = dr.estimate(model, above=4, reuse=runs, rel_error=0.1, rng=seed)
    assert_near(result, 1 - stats.norm.cdf([4, 3.8]).prod())


def test_a_bad_table_is_refused_before_any_call(tmp_path):
    model, runs = dr.Model(INPUTS, lambda **_: 1 / 0, vectorized=False), old_runs(20)
    for table, cause in [
        (runs.drop(columns="G"), "no column 'G'. Its columns are 'fy', 'theta', 'Q', 'score'"),
        (runs.drop(columns="score"), "no column 'score'"),
        (runs.assign(theta=[1.0] * 19 + [-1.0]), "row 20: theta=-1.0 is outside the support"),
        (runs.assign(G=None), "row 1: there is no number for 'G'"),
        (runs[:0], "no row has a run"),
        (runs.assign(G=runs["G"] * 3), "far outside the law of G"),
        (runs.assign(error="diverged"), "no row has a run that succeeded"),
        (tmp_path / "gone.csv", "Cannot read"),
    ]:
        with pytest.raises(dr.InputError, match=cause):
            dr.estimate(model, below=0, reuse=table)


def test_rounding_may_pass_an_end_and_a_constant_needs_no_column():
    inputs = {"a": stats.uniform(0.12345, 1), "k": stats.randint(0, 3), "c": 2.0}
    model = dr.Model(inputs, lambda a, k, c: a + k + c, vectorized=False)
    runs = {"a": [0.123, 0.5], "k": [0, 2], "score": [2.123, 4.5]}
    assert_near(dr.estimate(model, above=5.12, reuse=runs, rng=0), 0.00345 / 3)
    with pytest.raises(dr.InputError, match=r"k=1.5 is outside"):
        dr.estimate(model, above=5.12, reuse=runs | {"k": [0, 1.5]})


def test_a_fields_values_stand_for_its_terms():
    field = dr.RandomField(np.linspace(0, 1, 30), stats.norm(), length=2, kernel="gaussian")
    model = dr.Model({"soil": field}, lambda soil: soil[0], vectorized=False)
    values = dr.estimate(
        dr.Model({"soil": field}, lambda soil: soil[:, 0]), above=1, rng=0
    ).usual_samples
    runs = {f"soil[{k}]": own.round(4) for k, own in enumerate(values[:100].T)}
    result = dr.estimate(model, above=4, reuse=runs | {"score": runs["soil[0]"]}, rng=0)
    assert len(result.history) == 2
    assert not result.warnings
