"""Runs that earlier releases stored. They are never rewritten."""

import shutil

import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats

import distrare as dr
from distrare.diagnostics.verdict import codes_of
from tests.compatibility.calls import CALLS, RUNS, stopping_after
from tests.runtime.models import assert_same, contents

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

STORED = pytest.mark.parametrize(
    "run", sorted(RUNS.glob("*/*")), ids=lambda run: f"{run.parent.name}-{run.name}"
)
# Their method has changed, so they start again if they are asked for more.
OUTDATED = ("expect", "expect-surrogate", "slow-expect")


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
def test_a_repeated_call_returns_the_stored_result_and_writes_nothing(run, tmp_path):
    out = shutil.copytree(run / "finished", tmp_path / "run")
    assert_same(CALLS[run.name][0](out=out), dr.load(run / "finished"))
    assert contents(out) == contents(run / "finished")


@STORED
def test_a_half_finished_run_goes_on(run, tmp_path):
    call, interval, truth = CALLS[run.name]
    out = shutil.copytree(run / "half", tmp_path / "run")
    result = call(out=out)
    low, high = interval(result)
    assert low <= truth <= high
    assert result.entropy == 0
    assert_went_on(run, out, result)
    assert_same(dr.load(out), result)


@STORED
def test_a_finished_run_goes_on_with_a_larger_budget(run, tmp_path):
    call, interval, truth = CALLS[run.name]
    out = shutil.copytree(run / "finished", tmp_path / "run")
    before = dr.load(out)
    result = call(out=out, max_evaluations=2 * before.evaluations)
    low, high = interval(result)
    assert low <= truth <= high
    assert result.evaluations >= before.evaluations
    assert len(result.settings.get("earlier stopping", ())) == (run.name not in OUTDATED)
    assert_went_on(run, out, result)
    if before.calls:
        assert set(before.calls[0].to_pylist()) <= set(result.calls[0].to_pylist())


def assert_went_on(run, out, result):
    started_again = run.name in OUTDATED
    assert len([*out.glob("checkpoint-*")]) == started_again
    assert ("started-again" in codes_of(result)) == started_again


def test_a_run_whose_inputs_were_drawn_wrongly_starts_again(tmp_path):
    """The first release took a labelled matrix in its own order, and stored about 1e-10."""
    out = shutil.copytree(RUNS.with_name("misordered-copula"), tmp_path / "run")
    frame = pd.DataFrame([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]], [*"abc"], [*"abc"])

    def call(score):
        model = dr.Model(dict.fromkeys("cab", stats.norm()), score, copula=dr.GaussianCopula(frame))
        return dr.estimate(model, above=9, max_evaluations=20_000, out=out)

    with pytest.raises(dr.InputError, match="different model"):
        call(lambda c, a, b: a + c)
    with stopping_after(1500):
        call(lambda c, a, b: a + b)
    with pytest.raises(dr.InputError, match="has not finished"):
        dr.load(out)
    with pytest.warns(dr.ResultWarning, match="started again"):
        result = call(lambda c, a, b: a + b)
    assert result.probability == pytest.approx(
        stats.norm.sf(9 / 3.6**0.5), 4 * result.relative_error
    )
    assert dr.load(out).probability == result.probability
    assert len([*out.glob("checkpoint-*.arrow")]) == 1
