"""The record of a slow score's calls: none is paid for twice."""

import math
import signal

import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

import distrare as dr
from distrare.results.report import page
from distrare.runtime import journal
from tests.helpers import assert_near
from tests.runtime.models import assert_same

NORMAL = stats.norm()
SUM = stats.norm(0, math.sqrt(2))


def model(log=None, factor=1, **options):
    def score(a, error):
        if log is not None:
            log.append((a, error))
        return factor * (a + error)

    return dr.Model({"a": NORMAL, "error": NORMAL}, score, vectorized=False, **options)


@pytest.mark.parametrize("method", ["auto", "monte-carlo", "splitting"])
def test_there_is_a_row_for_each_call(method, tmp_path):
    log = []
    result = dr.estimate(model(log), above=2.5, method=method, rel_error=0.2, rng=0, out=tmp_path)
    calls = result.calls.to_pydict()
    assert list(calls) == ["a", "input.error", "score", "error", "seconds"]
    assert list(zip(calls["a"], calls["input.error"], strict=True)) == log
    assert calls["score"] == [a + b for a, b in log]
    assert dr.load(tmp_path).calls.equals(result.calls)


def test_a_cheap_score_has_no_record():
    assert dr.estimate(dr.Model(NORMAL, lambda x: x[:, 0]), above=1, rng=0).calls is None


class Interrupting(list):
    def __init__(self, at):
        self.at = at

    def append(self, call):
        if len(self) == self.at:
            signal.raise_signal(signal.SIGINT)
        super().append(call)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("method", "level"), [("auto", 6), ("splitting", 3)])
def test_a_stop_loses_only_the_call_in_flight(method, level, tmp_path):
    def run(log, **keywords):
        keywords |= {"rel_error": 0.1, "max_evaluations": 1000}
        return dr.estimate(model(log), above=level, method=method, rng=0, **keywords)

    expected = run(None)
    for at in np.linspace(9, expected.evaluations - 2, 4).astype(int):
        before, after, out = Interrupting(at), [], tmp_path / str(at)
        with pytest.raises(KeyboardInterrupt):
            run(before, out=out)
        assert len(pa.ipc.open_file(out / "calls.arrow").read_all()) == at
        assert_same(run(after, out=out), expected)
        assert len(before) + len(after) <= expected.evaluations + 4  # those that know the model


def test_calls_are_stored_in_the_middle_of_a_round(tmp_path, monkeypatch):
    monkeypatch.setattr(journal.Journal, "due", True)
    stored = []

    class Watching(list):
        def append(self, call):
            if len(self) > 3:
                stored.append(
                    len(self) - len(pa.ipc.open_file(tmp_path / "calls.arrow").read_all())
                )
            super().append(call)

    dr.estimate(model(Watching()), above=6, rel_error=0.2, rng=0, out=tmp_path)
    assert set(stored) == {0}


def test_reuse_answers_other_questions(tmp_path):
    first = dr.estimate(model(), above=6, rng=0, out=tmp_path)
    second = dr.estimate(model(), above=5.5, reuse=tmp_path, rng=1)
    assert_near(second, SUM.sf(5.5))
    assert second.evaluations == len(second.calls) < first.evaluations / 2
    low, high = dr.quantile(model(), 1e-5, reuse=first, rng=2).interval(confidence=0.9999)
    assert low < SUM.isf(1e-5) < high


def test_reuse_of_a_different_model_is_refused(tmp_path):
    first, log = dr.estimate(model(), above=6, rel_error=0.2, rng=0), []
    with pytest.raises(dr.InputError, match="no longer gives the value"):
        dr.estimate(model(log, factor=2), above=6, reuse=first)
    assert len(log) == 2
    for inputs, cause in [
        ({"b": NORMAL}, "its inputs are a, error"),
        ({"a": stats.norm(1), "error": NORMAL}, "the input a had another law"),
    ]:
        with pytest.raises(dr.InputError, match=cause):
            dr.estimate(dr.Model(inputs, pytest.fail, vectorized=False), above=6, reuse=first)
    for reuse, cause in [(tmp_path, "no run in"), (3, "a result or a run folder")]:
        with pytest.raises(dr.InputError, match=cause):
            dr.estimate(model(), above=6, reuse=reuse)
    with pytest.raises(dr.InputError, match="needs method='auto'"):
        dr.estimate(model(), above=6, reuse=first, method="splitting")


def test_a_larger_budget_goes_on(tmp_path):
    with pytest.warns(dr.ResultWarning):
        dr.estimate(model(), above=6, max_evaluations=20, rng=0, out=tmp_path)
    for budget in (120, 400):
        result = dr.estimate(model(), above=6, max_evaluations=budget, out=tmp_path)
    assert_near(result, SUM.sf(6))
    assert result.relative_error < 0.02


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("crashes", [False, True])
def test_retries_get_past_a_flaky_call(vectorized, crashes):
    rng = np.random.default_rng(0)

    def flaky(x):
        fails = rng.random(x.shape[:-1]) < 0.02
        if crashes and fails.any():
            raise OSError("no licence")
        return np.where(fails, np.nan, x[..., 0])

    options = {"above": 1, "method": "monte-carlo", "rng": 0}
    result = dr.estimate(dr.Model(NORMAL, flaky, vectorized=vectorized, retries=5), **options)
    assert_near(result, NORMAL.sf(1))
    assert result.failed_evaluations == 0
    with pytest.raises((dr.ScoreError, dr.InputError)):
        dr.estimate(dr.Model(NORMAL, flaky, vectorized=vectorized), **options)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_solvers_error_stays_text():
    def score(x):
        if x[0] < 0:
            raise ValueError("<script>alert(1)</script>")
        return x[0]

    own = dr.Model(NORMAL, score, vectorized=False, on_error="safe")
    result = dr.estimate(own, above=1, method="monte-carlo", max_evaluations=100, rng=0)
    assert result.calls["error"].null_count == (result.calls["x0"].to_numpy() >= 0).sum()
    assert "<script>" not in (text := page(result, "A run"))
    assert "&lt;script&gt;" in text
