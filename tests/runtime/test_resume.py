"""Stopping a run in this process, and going on from its folder."""

import os
import signal
import subprocess
import sys
import time
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import distrare as dr
from distrare.runtime import coordinator, journal
from tests.runtime.models import EVENT, METHODS, assert_same, model, on_call, python_environment


def interrupt():
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("method", [*METHODS, "auto", "monte-carlo"])
def test_ctrl_c_at_random_moments_changes_no_bit(method, tmp_path):
    call = EVENT | {"method": method} | ({"above": 4.0} if method == "monte-carlo" else {})
    counter = on_call(0, None)
    expected = dr.estimate(model(counter), **call)
    rng, stops = np.random.default_rng(0), 0
    while True:
        hook = on_call(rng.integers(4, counter.calls // 4 + 8) + 4 * stops, interrupt)
        try:
            result = dr.estimate(model(hook), **call, out=tmp_path)
            break
        except KeyboardInterrupt:
            stops += 1
    assert stops >= 2
    assert_same(result, expected)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_sigterm_saves_and_exits_without_waiting_for_a_slow_evaluation(tmp_path, capsys):
    def terminate():
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(1000)

    previous = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        with pytest.raises(SystemExit, match="143"):
            dr.estimate(model(on_call(300, terminate)), **EVENT, method="splitting", out=tmp_path)
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert f"stopped and saved in {tmp_path}" in capsys.readouterr().err
    with pytest.raises(dr.InputError, match="has not finished"):
        dr.load(tmp_path)
    whole, rest = on_call(0, None), on_call(0, None)
    expected = dr.estimate(model(whole), **EVENT, method="splitting")
    assert_same(dr.estimate(model(rest), **EVENT, method="splitting", out=tmp_path), expected)
    assert rest.calls < whole.calls - 100


def test_a_score_that_swallows_the_interrupt_adds_nothing_to_the_run(tmp_path):
    def score(x):
        try:
            hook()
        except BaseException:
            return np.full(len(x), 99.0)
        return x.sum(axis=1)

    hook = on_call(30, interrupt)
    careless = dr.Model(model().inputs, score, block_size=128)
    with pytest.raises(KeyboardInterrupt):
        dr.estimate(careless, **EVENT, out=tmp_path)
    assert_same(dr.estimate(careless, **EVENT, out=tmp_path), dr.estimate(model(), **EVENT))


def test_sigkill_at_random_moments_changes_no_bit(tmp_path):
    command = [sys.executable, "-m", "tests.runtime.sigkill", tmp_path]
    kills = subprocess.check_output(command, env=python_environment(), text=True).split()
    for method, count in zip(METHODS, kills, strict=True):
        assert int(count) >= 2
        assert_same(dr.load(tmp_path / method), dr.estimate(model(), **EVENT, method=method))
        assert not list((tmp_path / method).glob(".staged*"))


def test_a_failing_score_keeps_the_work_before_it(tmp_path):
    def fail_from_now_on():
        counter()
        if counter.calls > 100:
            raise OSError("no licence")

    counter = on_call(0, None)
    with pytest.raises(dr.ScoreError, match="no licence"):
        dr.estimate(model(fail_from_now_on), **EVENT, method="splitting", out=tmp_path)
    whole, rest = on_call(0, None), on_call(0, None)
    expected = dr.estimate(model(whole), **EVENT, method="splitting")
    assert_same(dr.estimate(model(rest), **EVENT, method="splitting", out=tmp_path), expected)
    assert rest.calls < whole.calls - 50


def test_resume_from_s3(s3):
    with pytest.raises(KeyboardInterrupt):
        dr.estimate(model(on_call(40, interrupt)), **EVENT, out=s3)
    expected = dr.estimate(model(), **EVENT)
    assert_same(dr.estimate(model(), **EVENT, out=s3), expected)
    assert_same(dr.load(s3), expected)


def test_a_tighter_goal_continues_the_run(tmp_path):
    first = dr.estimate(model(), **EVENT, out=tmp_path)
    counted = []
    counting = dr.Model(
        model().inputs, lambda x: counted.append(len(x)) or x.sum(axis=1), block_size=128
    )
    second = dr.estimate(counting, above=9.0, rel_error=first.relative_error / 2, out=tmp_path)
    assert second.relative_error <= first.relative_error / 2
    assert second.entropy == first.entropy
    # Three samples of the fingerprint and the best so far are scored again, and not counted.
    assert sum(counted) == second.evaluations - first.evaluations + 4
    assert_same(dr.load(tmp_path), second)
    assert second.settings["earlier stopping"] == [{"rel_error": EVENT["rel_error"]}]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_max_time_counts_over_the_whole_run(tmp_path):
    call = {"above": 9.0, "method": "splitting", "out": tmp_path}
    first = dr.estimate(model(), **call, max_time=0.3)
    assert_same(dr.estimate(model(), **call, max_time=0.3), first)
    assert dr.estimate(model(), **call, max_time=0.2).evaluations <= first.evaluations


def test_an_optimum_from_a_round_that_time_cut_short_is_never_lost(tmp_path, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: len(scores))
    monkeypatch.setattr(coordinator, "time", clock)
    scores = []

    def score(x):
        scores.append(x @ x)
        return scores[-1]

    slow = dr.Model(dr.Box([-5] * 4, 5), score, vectorized=False)
    call = {"method": dr.CrossEntropy(population=100), "rng": 2, "out": tmp_path}
    first = dr.minimize(slow, max_time=80, **call)
    for goal in ({"max_time": 90}, {"max_evaluations": 20}):
        assert dr.minimize(slow, **goal, **call).fun <= first.fun
        assert dr.load(tmp_path).fun <= first.fun


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "verb", [partial(dr.estimate, above=9), partial(dr.quantile, probability=1e-4)]
)
def test_a_run_that_starts_again_keeps_its_result_until_it_catches_up(verb, tmp_path, monkeypatch):
    counter = on_call(0, None)
    monkeypatch.setattr(coordinator, "time", SimpleNamespace(monotonic=lambda: counter.calls))
    first = verb(model(counter), max_evaluations=6000, rng=0, out=tmp_path)
    assert first.relative_error < 0.2
    limit = counter.calls + 10
    for _ in range(2):
        assert verb(model(counter), max_time=limit, out=tmp_path).relative_error < 0.2
        assert dr.load(tmp_path).relative_error < 0.2
    assert verb(model(), rel_error=0.01, out=tmp_path).status == "converged"
    assert dr.load(tmp_path).relative_error <= 0.01


def test_the_newest_writer_takes_over_and_the_older_one_stops(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_LEAST_INTERVAL", 0)
    monkeypatch.setattr(journal, "_WORK_PER_SAVE", 0)
    newer = on_call(40, lambda: dr.estimate(model(), **EVENT, out=tmp_path))
    with pytest.raises(dr.RunError, match="Another run has taken over"):
        dr.estimate(model(newer, on_error="raise"), **EVENT, out=tmp_path)
    assert_same(dr.load(tmp_path), dr.estimate(model(), **EVENT))


def test_a_different_run_that_starts_at_the_same_moment_is_not_overwritten(tmp_path):
    other = on_call(1, lambda: dr.estimate(model(), above=2.0, rng=1, out=tmp_path))
    with pytest.raises(dr.InputError, match=r"level was 2\.0"):
        dr.estimate(model(other), **EVENT, out=tmp_path)
    assert dr.load(tmp_path).level == 2.0


def test_when_storage_fails_the_caller_still_gets_the_result(tmp_path):
    out, aside = tmp_path / "run", tmp_path / "aside"
    with pytest.warns(RuntimeWarning, match="could not be stored"):
        result = dr.estimate(model(on_call(40, lambda: out.rename(aside))), **EVENT, out=out)
    expected = dr.estimate(model(), **EVENT)
    assert result.probability == expected.probability
    assert_same(dr.estimate(model(), **EVENT, out=aside), expected)
