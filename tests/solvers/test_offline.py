"""A score that the user evaluates gives what a function would, and loses no call."""

import csv
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import distrare as dr
from distrare.inputs.columns import Inputs
from distrare.runtime.folder import Folder
from tests.helpers import assert_near
from tests.runtime.models import assert_same, python_environment
from tests.solvers.member import INPUTS, exact, margin, offline, scored

NORMALS = {"a": stats.norm(), "b": stats.norm()}


def member(score=None, **keywords):
    model = dr.Model(INPUTS, score or dr.Offline(), vectorized=False, **keywords)
    return partial(dr.estimate, model, below=0, rng=1)


def answers(result):
    table = result.pending.to_pandas()
    return table.assign(score=margin(**table[[*INPUTS]]))


def test_the_member_has_the_bits_of_a_function_in_few_round_trips(tmp_path):
    result, trips = offline(member(), tmp_path / "run")
    assert_same(result, member(margin)())
    assert_near(result, exact())
    assert len(trips) <= 5
    assert sum(trips) == result.evaluations
    assert result.pending is None
    assert not (tmp_path / "run/pending.csv").exists()
    assert_same(member()(out=tmp_path / "run"), result)


def system(score, size):
    return dr.Model(NORMALS | {"size": size}, score, vectorized=False)


VERBS = {
    "quantile": lambda score: partial(dr.quantile, system(score, 0.0), 1e-5, rel_error=0.1),
    "expect": lambda score: partial(dr.expect, system(score, 1.0), below=-6),
    "expect of": lambda score: partial(dr.expect, system(score, 0.0), above=6, of=lambda a, **_: a),
    "sensitivity": lambda score: partial(
        dr.sensitivity,
        dr.Probability(partial(system, score), above=0),
        {"size": 6.0},
        rel_error=0.2,
    ),
    "design": lambda score: partial(
        dr.design,
        lambda size: size,
        measures={"p": dr.Probability(partial(system, score), above=0)},
        bounds={"size": (4, 9)},
        limits={"p": (None, 1e-5)},
        rel_error=0.2,
    ),
}


@pytest.mark.filterwarnings("ignore::distrare.ResultWarning")
@pytest.mark.parametrize("verb", VERBS)
def test_every_verb_of_a_surrogate_gives_a_functions_bits(verb, tmp_path):
    def solve(row):
        assert row.get("at.size", row["size"]) == row["size"]
        return {"score": row["a"] + row["b"] - row["size"]}

    result, _ = offline(partial(VERBS[verb](dr.Offline()), rng=2), tmp_path / "run", solve)
    assert_same(result, VERBS[verb](lambda a, b, size: a + b - size)(rng=2))


def test_several_outputs_come_back_by_name_and_an_array_by_its_entries(tmp_path):
    def call(score):
        model = dr.Model(NORMALS, score, vectorized=False)
        return partial(dr.estimate, model, above={"id": 4, "drift": 4.5}, rng=3)

    def solve(row):
        return {"output.id": row["a"], "drift[0]": row["b"], "drift[1]": -row["b"]}

    result, trips = offline(call(dr.Offline(["id", "drift"])), tmp_path / "run", solve)
    assert min(trips) >= 16
    assert_same(result, call(lambda a, b: {"id": a, "drift": [b, -b]})())


def test_a_round_waits_for_its_last_call_and_survives_any_kill(tmp_path, monkeypatch):
    class Killed(BaseException):
        pass

    def dying(folder, data):
        if (writes := writes_left.pop()) == 0:
            raise Killed
        writes_left.append(writes - 1)
        return stage(folder, data)

    first, stage, out = member()(out=tmp_path / "run"), Folder._stage, tmp_path / "run"
    assert dr.load(out).pending.equals(first.pending)
    assert dr.tell(out, answers(first)[3:]) == 3
    assert member()(out=out).pending.equals(first.pending[:3])
    dr.tell(out, answers(first))
    for writes in range(100):
        writes_left = [writes]
        with monkeypatch.context() as patch:
            patch.setattr(Folder, "_stage", dying)
            try:
                second = member()(out=out)
                break
            except Killed:
                continue
    assert writes > 3
    assert second.pending["id"][0].as_py() == first.pending["id"][-1].as_py() + 1
    result, trips = offline(member(), out)
    assert len(first.pending) + sum(trips) == result.evaluations
    assert_same(result, member(margin)())


def test_a_bad_table_is_refused_whole(tmp_path):
    good = answers(member()(out=tmp_path))
    dr.tell(tmp_path, good[:1])
    rest = good[1:]
    for table, cause in [
        (rest.assign(id=rest["id"] + 1), r"row 31: the id '\d+' is unknown"),
        (good.assign(score=good["score"] + 1e-3), "was told before as"),
        (good.assign(score=None), "is now a failed call"),
        (pd.concat([rest, rest[-1:].assign(score=0.0)]), "was told before as"),
        (rest.assign(G=rest["G"] * 1.0001), "has G=.* edited"),
        (rest.assign(Q=rest["Q"].round(-1)), "rounded too far"),
        (rest.assign(id=rest["id"].to_numpy()[::-1]), "out of step"),
        (rest.drop(columns="score"), "no column 'score'. Its columns are 'id', 'fy'"),
        (rest.assign(score="diverged"), "expected a number for 'score', but found 'diverged'"),
        (3, "must be a table"),
    ]:
        with pytest.raises(dr.InputError, match=cause):
            dr.tell(tmp_path, table)
    assert dr.tell(tmp_path, good[:1].round(8)) == len(rest)
    assert dr.tell(tmp_path, pa.Table.from_pandas(rest.round({"fy": 1, "theta": 3, "G": 1}))) == 0
    with pytest.raises(dr.InputError, match="has asked for calls"):
        dr.tell(tmp_path / "other", good)


def test_the_results_of_another_run_are_not_taken(tmp_path):
    member()(out=tmp_path / "one")
    other = answers(member()(out=tmp_path / "two", rng=2))
    with pytest.raises(dr.InputError, match="unknown"):
        dr.tell(tmp_path / "one", other[["id", "score"]])


def test_a_failed_call_raises_with_its_id_and_can_be_told_again(tmp_path):
    good = answers(member()(out=tmp_path))
    dr.tell(tmp_path, good.assign(error=["no licence"] + [""] * 31))
    with pytest.raises(dr.ScoreError, match=rf"(?s)id {good['id'][0]}.*no licence"):
        member()(out=tmp_path)
    dr.tell(tmp_path, good[:1])
    assert member()(out=tmp_path).evaluations == 32


def test_failed_calls_go_out_again_and_then_count_as_the_model_says(tmp_path):
    def solve(row):
        return {"score": None} if row["fy"] == first else scored(row)

    first = member()(out=tmp_path / "other").pending["fy"][0].as_py()
    with pytest.warns(dr.ResultWarning, match="calls failed"):
        result, trips = offline(member(on_error="safe", retries=2), tmp_path / "run", solve)
    assert trips[:3] == [32, 1, 1]
    assert result.calls["error"].drop_null().to_pylist() == ["no output was told"]


def test_outputs_that_were_typed_into_the_listing_are_not_overwritten(tmp_path, caplog):
    answers(member()(out=tmp_path)).to_csv(tmp_path / "pending.csv", index=False)
    member()(out=tmp_path)
    [kept] = tmp_path.glob("pending-*.csv")
    assert kept.name in caplog.text
    assert dr.tell(tmp_path, kept) == 0


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.lists(st.text('=+-@,;\t\n" a', min_size=1, max_size=5), min_size=2, max_size=2, unique=True)
)
def test_no_name_becomes_a_formula(tmp_path_factory, names):
    out = tmp_path_factory.mktemp("run")
    model = dr.Model(dict.fromkeys(names, stats.uniform(1, 1)), dr.Offline())
    result = dr.estimate(model, above=4, out=out)
    assert result.pending.column_names == ["id", *names]
    for delimiter in ",;\t":
        with (out / "pending.csv").open(newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]


def test_a_field_goes_out_by_its_values_and_a_noisy_call_with_a_seed(tmp_path):
    field = dr.RandomField(np.arange(5), stats.lognorm(0.1), length=9, terms=2)
    inputs = {"soil": field, "kind": stats.randint(0, 2), "score": stats.norm()}
    pending = dr.estimate(dr.Model(inputs, dr.Offline(), noisy=True), above=3, out=tmp_path).pending
    soil = [f"soil[{k}]" for k in range(5)]
    assert pending.column_names == ["id", "seed", *soil, "kind", "input.score"]
    assert pending["kind"].type == pending["seed"].type == pa.int64()
    assert min(pending["soil[0]"].to_pylist()) > 0


def test_what_needs_thousands_of_calls_is_refused_before_any(tmp_path):
    model, bits = dr.Model(INPUTS, dr.Offline()), dr.Model(dr.Bits(30), dr.Offline())
    for call, cause in [
        (
            partial(dr.estimate, bits, above=29),
            r"no input is continuous. Sampling may take about [\d,]+",
        ),
        (partial(dr.count, bits, above=29), "needs a surrogate"),
        (partial(dr.minimize, model), "needs a surrogate"),
        (partial(dr.estimate, model, below=0, method="splitting"), "needs a surrogate"),
        (partial(dr.estimate, model, below=0, max_evaluations=30), "too small"),
        (partial(dr.estimate, model, below=0, max_time=60), "Give max_evaluations"),
        (partial(dr.estimate, model, below=0, out=None), "needs an out"),
        (partial(dr.estimate, model, below={"sag": 0}), "names the outputs 'sag'"),
    ]:
        with pytest.raises(dr.InputError, match=cause):
            call(**{"out": tmp_path} | call.keywords)
    assert not (tmp_path / "pending.csv").exists()


def test_a_run_stops_where_its_surrogate_does_not_fit(tmp_path):
    with pytest.warns(dr.ResultWarning) as caught:
        result, trips = offline(member(), tmp_path / "run", lambda row: {"score": 1.0})
    assert "needs-sampling" in [warning.message.code for warning in caught]
    assert result.status == "unreliable"
    assert sum(trips) < 200


def test_changed_inputs_are_refused_with_no_call(tmp_path):
    member()(out=tmp_path)
    model = dr.Model(INPUTS | {"G": stats.norm(101, 10)}, dr.Offline())
    with pytest.raises(dr.InputError, match="different model"):
        dr.estimate(model, below=0, out=tmp_path)


def test_a_run_waits_on_s3(s3):
    assert dr.tell(s3, answers(member()(out=s3))) == 0
    assert member()(out=s3).evaluations == 32


def test_the_command_line_has_a_status_for_waiting(tmp_path):
    def run(*words):
        command = [sys.executable, "-m", "distrare", *words]
        return subprocess.run(
            command, cwd=tmp_path, env=python_environment(), capture_output=True, text=True
        )

    (tmp_path / "model.py").write_text(
        "import distrare as dr\nmodel = dr.Model(dr.Box([0], [1]), dr.Offline())"
    )
    waiting = run("estimate", "model.py", "--above", "0.999", "--out", "run")
    assert waiting.returncode == 75
    assert "pending.csv" in waiting.stdout
    pd.read_csv(tmp_path / "run/pending.csv").eval("score = x0")[2:].to_excel(tmp_path / "a.xlsx")
    assert run("tell", "run", "a.xlsx").stdout == "2 pending.\n"
    assert run("tell", "run", "run/pending.csv").returncode == 2


def test_points_that_are_close_are_still_two_calls(tmp_path):
    def call(score):
        model = dr.Model({"a": stats.lognorm(4)}, score, vectorized=False)
        return partial(dr.estimate, model, below=-18, rng=0)

    result, _ = offline(
        call(dr.Offline()), tmp_path / "run", lambda row: {"score": np.log(row["a"])}
    )
    assert_same(result, call(lambda a: np.log(a))())


def test_another_machines_last_digits_ask_for_no_call_again(tmp_path, monkeypatch):
    dr.tell(tmp_path, answers(member()(out=tmp_path)))
    monkeypatch.setattr(Inputs, "values", lambda self, x: np.nextafter(x, np.inf))
    assert member()(out=tmp_path).evaluations == 32


def test_an_array_of_the_wrong_length_is_named_and_can_be_mended(tmp_path):
    model = dr.Model(NORMALS, dr.Offline(["drift", "unused"]), retries=1)
    call = partial(dr.estimate, model, above={"drift": 4}, out=tmp_path)
    rows = [
        row | {"drift": [row["a"], row["b"]], "unused": None} for row in call().pending.to_pylist()
    ]
    dr.tell(tmp_path, [rows[0] | {"drift": [1, 2, 3]}])
    with pytest.raises(dr.InputError, match=rf"the id {rows[0]['id']} has \(3,\)"):
        dr.tell(tmp_path, rows[1:])
    dr.tell(tmp_path, rows)
    assert call().evaluations == len(rows)
