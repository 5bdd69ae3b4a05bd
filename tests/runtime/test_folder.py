"""The run folder: what it holds, and what it refuses."""

import shutil

import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

import distrare as dr
from distrare.runtime import folder
from distrare.runtime.folder import Folder, TakenOver
from tests.runtime.models import EVENT, INPUTS, assert_same, contents, model, on_call

CALL = EVENT | {"method": "splitting"}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    return out, dr.estimate(model(), **CALL, out=out)


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "run")


def refused(out, cause, given=None, **changes):
    before = contents(out)
    with pytest.raises(dr.InputError, match=cause):
        dr.estimate(given or model(), **CALL | changes, out=out)
    return contents(out) == before


def test_out_changes_no_bit_and_plain_arrow_reads_it(finished):
    out, result = finished
    assert_same(result, dr.estimate(model(), **CALL))
    assert_same(dr.load(out), result)
    tables = {path.stem: pa.ipc.open_file(path).read_all() for path in out.glob("*.arrow")}
    assert tables["result"]["probability"].to_pylist() == [result.probability]
    assert tables["samples"].shape == result.samples.shape
    assert len(tables["history"]) == len(result.history)


def test_the_same_call_without_a_seed_gives_the_stored_result_and_writes_nothing(finished, out):
    before, counter = contents(out), on_call(0, None)
    assert_same(dr.estimate(model(counter), **CALL | {"rng": None}, out=out), finished[1])
    assert counter.calls == 2
    assert contents(out) == before


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"above": 10.0}, "level was 9.0 and is now 10.0"),
        ({"rng": 8}, "different seed: rng=7, not 8"),
        ({"method": "cross-entropy"}, "method was"),
        ({"method": dr.Splitting(population=300)}, "population was None and is now 300"),
    ],
)
def test_other_settings_are_refused(out, changes, cause):
    assert refused(out, cause, **changes)


@pytest.mark.parametrize(
    ("inputs", "score"),
    [
        (INPUTS, lambda x: x.sum(axis=1) * 1.000001),
        (INPUTS, lambda x: np.minimum(x.sum(axis=1), 9.5)),
        (stats.norm(np.zeros(4), 1.01), lambda x: x.sum(axis=1)),
    ],
    ids=["score", "only in the tail", "inputs"],
)
def test_another_model_is_refused(out, inputs, score):
    assert refused(out, "different model", dr.Model(inputs, score, block_size=128))


def test_a_simulator_that_fails_while_it_is_checked_is_the_same_model(tmp_path):
    def flaky():
        counter()
        if counter.calls < 20:
            raise OSError

    counter = on_call(0, None)
    first = dr.estimate(model(on_error="safe"), **CALL, out=tmp_path)
    with pytest.warns(dr.ResultWarning, match="still the same model"):
        again = dr.estimate(model(flaky, on_error="safe"), **CALL, out=tmp_path)
    assert (again.probability, again.evaluations) == (first.probability, first.evaluations)
    assert_same(dr.estimate(model(on_error="safe"), **CALL, out=tmp_path), first)


@pytest.mark.parametrize("name", ["checkpoint", "result", "samples"])
@pytest.mark.parametrize("damage", ["emptied", "cut short", "one bit"])
def test_a_damaged_file_is_refused(out, name, damage):
    path = out / f"{name}.arrow"
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes({"emptied": b"", "cut short": data[:-9], "one bit": data}[damage])
    assert refused(out, f"{name}.arrow is damaged")
    if name != "checkpoint":
        with pytest.raises(dr.InputError, match=f"{name}.arrow is damaged"):
            dr.load(out)


def test_a_missing_table_is_written_again(finished, out):
    (out / "samples.arrow").unlink()
    with pytest.raises(dr.InputError, match=r"samples\.arrow is missing"):
        dr.load(out)
    dr.estimate(model(), **CALL, out=out)
    assert_same(dr.load(out), finished[1])


def test_tables_of_two_results_are_not_mixed(finished, out):
    dr.estimate(model(), **CALL | {"rel_error": finished[1].relative_error / 1.2}, out=out)
    shutil.copy(finished[0] / "result.arrow", out)
    with pytest.raises(dr.InputError, match="belongs to another result"):
        dr.load(out)


def test_a_result_without_its_checkpoint_is_kept(finished, out):
    (out / "checkpoint.arrow").unlink()
    assert refused(out, "no checkpoint.arrow")
    assert_same(dr.load(out), finished[1])


def test_tables_of_the_users_own_are_not_overwritten(tmp_path):
    (tmp_path / "samples.arrow").write_bytes(b"field data")
    assert refused(tmp_path, "samples.arrow, but no checkpoint")


def test_a_lower_level_is_recorded_as_it_was_given(tmp_path):
    assert dr.estimate(model(), below=-1, out=tmp_path).settings["question"]["level"] == -1


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("goal", [{"max_evaluations": 1000}, {"rel_error": 0.5}])
def test_a_call_that_asks_for_less_leaves_the_run_as_it_is(finished, out, goal):
    before = contents(out)
    again = dr.estimate(model(), above=9.0, method="splitting", out=out, **goal)
    assert again.probability == finished[1].probability
    assert contents(out) == before


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(folder, "FORMAT_VERSION", 99)
        dr.estimate(model(), above=2.0, out=tmp_path)
    assert refused(tmp_path, "newer format version 99")
    with pytest.raises(dr.InputError, match="Upgrade distrare"):
        dr.load(tmp_path)


@pytest.mark.parametrize("data", [b"[", b'["list"]', b'["record", "checkpoint", {}]'])
def test_a_checkpoint_with_a_good_checksum_and_no_sense_is_refused(out, data):
    files = Folder(str(out))
    header = files.read("checkpoint").schema.metadata[b"run"].decode()
    files.claim()
    files.write("checkpoint", pa.table({"data": [data]}), run=header)
    assert refused(out, "checkpoint.arrow is damaged")


def test_an_unwritable_out_fails_before_any_work(tmp_path, s3):
    (tmp_path / "file").touch()
    counter = on_call(0, None)
    for out in (tmp_path / "file", tmp_path / "file" / "run", "s3://no-bucket/run", "odd://run"):
        with pytest.raises(dr.InputError, match=r"Cannot (write to|open|read)"):
            dr.estimate(model(counter), **CALL, out=out, workers=2)
    assert counter.calls == 0


def test_messages_hide_the_keys_in_a_uri(s3):
    with pytest.raises(dr.InputError, match=f"There is no run in {s3}") as caught:
        dr.load(s3.replace("://", "://name:hidden@"))
    assert "hidden" not in str(caught.value)


@pytest.mark.parametrize("place", ["disk", "s3"])
def test_a_writer_that_was_paused_after_its_check_cannot_overwrite(place, tmp_path, s3):
    out = str(tmp_path) if place == "disk" else s3
    older, newer = Folder(out), Folder(out)
    older.claim()
    check = older._check_owner

    def check_then_pause():
        check()
        newer.claim()
        newer.write("checkpoint", pa.table({"writer": ["newer"]}))

    older._check_owner = check_then_pause
    with pytest.raises(TakenOver):
        older.write("checkpoint", pa.table({"writer": ["older"]}))
    assert newer.read("checkpoint")["writer"].to_pylist() == ["newer"]
