"""Runs that earlier releases stored. They are never rewritten."""

import shutil

import pyarrow as pa
import pytest

import distrare as dr
from tests.compatibility.calls import CALLS, RUNS

STORED = pytest.mark.parametrize(
    "run", sorted(RUNS.glob("*/*")), ids=lambda run: f"{run.parent.name}-{run.name}"
)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_every_verb_has_stored_runs():
    assert {run.name for run in RUNS.glob("*/*")} == set(CALLS)


@STORED
def test_a_finished_run_opens_whole(run):
    _, interval, truth = CALLS[run.name]
    result = dr.load(run / "finished")
    stored = pa.ipc.open_file(run / "finished" / "result.arrow").read_all().to_pylist()[0]
    low, high = interval(result)
    assert low <= truth <= high
    assert (result.evaluations, result.status) == (stored["evaluations"], stored["status"])
    history = pa.ipc.open_file(run / "finished" / "history.arrow").read_all()
    assert repr(result.history.to_pylist()) == repr(history.to_pylist())  # so that NaN matches NaN


@STORED
@pytest.mark.parametrize("state", ["half", "finished"])
def test_a_run_resumes_or_says_that_its_method_has_changed(run, state, tmp_path):
    call, interval, truth = CALLS[run.name]
    out = shutil.copytree(run / state, tmp_path / "run")
    try:
        result, refusal = call(out=out), None
    except dr.InputError as error:
        refusal = str(error)
    if refusal:
        assert "state version" in refusal
        assert contents(out) == contents(run / state)
    else:
        low, high = interval(result)
        assert low <= truth <= high
        assert result.entropy == 0
