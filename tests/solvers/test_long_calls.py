"""Scores as solvers make them: slow, jittery, forking and exiting."""

import errno
import itertools
import multiprocessing
import os
import signal
import sys
import time

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks.slow import rounds_of
from distrare.methods.trajectories.running import Runner
from distrare.runtime.coordinator import Coordinator
from distrare.runtime.folder import Folder
from distrare.runtime.journal import Journal
from tests.helpers import assert_near
from tests.runtime.models import assert_same
from tests.solvers.member import INPUTS, exact, margin

NORMALS = [stats.norm()] * 3
SUM = stats.norm(0, 3**0.5)


def member(score=margin, **keywords):
    return dr.Model(INPUTS, score, **{"vectorized": False} | keywords)


def handler_of_sigterm():
    return repr(signal.getsignal(signal.SIGTERM))


def test_a_score_may_use_a_pool_of_processes_in_a_stored_run(tmp_path):
    usual = handler_of_sigterm()

    def score(x):
        with multiprocessing.get_context("fork").Pool(1) as pool:
            handler = pool.apply(handler_of_sigterm)
            pool.apply_async(time.sleep, [600])
        assert handler == usual
        return x.sum()

    model = dr.Model(NORMALS, score, vectorized=False)
    result = dr.estimate(
        model, above=0, max_evaluations=10, method="monte-carlo", out=tmp_path, rng=0
    )
    assert result.evaluations == 10


@pytest.mark.filterwarnings("ignore::distrare.ResultWarning")
@pytest.mark.parametrize("limit", [None, 60])
def test_a_score_that_exits_has_failed_and_its_status_is_named(limit):
    def model(status, **keywords):
        def score(x):
            return sys.exit(status) if x[0] > 1 else x.sum()

        return dr.Model(NORMALS, score, vectorized=False, time_limit=limit, **keywords)

    call = {"above": 1, "method": "monte-carlo", "max_evaluations": 64, "rng": 0}
    result = dr.estimate(model(0, on_error="safe"), **call)
    assert result.failed_evaluations == sum(result.calls["x0"].to_numpy() > 1) > 0
    with pytest.raises(dr.ScoreError, match="status 3"):
        dr.estimate(model(3), **call)


def test_an_exit_from_a_signals_handler_is_no_failed_call():
    def score(x):
        os.kill(os.getpid(), signal.SIGUSR1)
        return x.sum()

    before = signal.signal(signal.SIGUSR1, lambda *_: sys.exit(9))
    try:
        with pytest.raises(SystemExit):
            dr.estimate(dr.Model(NORMALS, score, vectorized=False, on_error="safe"), above=6)
    finally:
        signal.signal(signal.SIGUSR1, before)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_solver_that_jitters_resumes_within_its_tolerance(vectorized, tmp_path):
    def jittery(shift=0.0, **keywords):
        def score(**x):
            return margin(**x) + shift + noise.uniform(-1e-3, 1e-3, np.shape(x["G"]))

        return member(score, vectorized=vectorized, **keywords)

    noise, call = np.random.default_rng(0), {"below": 0, "rng": 1, "out": tmp_path}
    first = dr.estimate(jittery(), **call)
    with pytest.raises(dr.InputError, match="tolerance="):
        dr.estimate(jittery(), **call)
    assert dr.estimate(jittery(tolerance=0.002), **call).probability == first.probability
    with pytest.raises(dr.InputError, match="different model"):
        dr.estimate(jittery(0.01, tolerance=0.002), **call)
    other = dr.Model(
        INPUTS | {"theta": stats.lognorm(0.0501)}, margin, vectorized=vectorized, tolerance=9
    )
    with pytest.raises(dr.InputError, match="different model"):
        dr.estimate(other, **call)
    if not vectorized:
        with pytest.raises(dr.InputError, match="tolerance="):
            dr.estimate(jittery(), below=10, reuse=first)
        assert_near(dr.estimate(jittery(tolerance=0.002), below=0, reuse=first, rng=2), exact())


@pytest.mark.parametrize("size", [1, 8])
def test_a_noisy_slow_score_is_known_by_its_own_calls(size, tmp_path):
    def model(scale):
        def score(x, rng):
            return x.sum(axis=-1) + scale * rng.spawn(1)[0].normal(size=x.shape[:-1])

        return dr.Model(NORMALS, score, noisy=True, vectorized=size > 1, block_size=size)

    call = {"above": 0, "method": "monte-carlo", "rel_error": 0.3, "out": tmp_path}
    assert dr.estimate(model(1), **call).probability == dr.estimate(model(1), **call).probability
    with pytest.raises(dr.InputError, match="different model"):
        dr.estimate(model(2), **call)


@pytest.mark.parametrize(("verb", "calls"), [("estimate", 140), ("expect", 250)])
def test_a_time_limit_gives_what_its_calls_would(verb, calls, monkeypatch):
    def score(**x):
        now[0] += 60
        return margin(**x)

    now = [0.0]
    monkeypatch.setattr(Coordinator, "_clock", lambda self: now[0])
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    timed = getattr(dr, verb)(member(score), below=0, max_time=60 * calls, rng=1)
    assert 0.9 * calls < now[0] / 60 <= calls
    counted = getattr(dr, verb)(member(score), below=0, max_evaluations=calls, rng=1)
    assert timed.relative_error < 1.5 * counted.relative_error
    ample = getattr(dr, verb)(member(score), below=0, max_time=1e9, rel_error=0.05, rng=1)
    assert ample.interval() == getattr(dr, verb)(member(), below=0, rng=1).interval()


@pytest.mark.parametrize("verb", [dr.estimate, dr.expect])
def test_a_vectorised_slow_score_gets_whole_rounds(verb):
    def score(x):
        sizes.append(len(x))
        return x.sum(axis=1)

    sizes = []
    verb(dr.Model(NORMALS, score, block_size=63), above=7, method=dr.Surrogate(batch=63), rng=0)
    assert len(sizes) <= sum(sizes) / 30


def test_a_batch_fills_every_round():
    result, rounds = rounds_of(
        lambda: dr.estimate(member(), below=0, method=dr.Surrogate(batch=200), rng=0)
    )
    assert_near(result, exact())
    assert all(len(blocks) > 180 and max(blocks) == 1 for blocks in rounds)


def test_many_workers_are_told_of_batch(monkeypatch, caplog):
    monkeypatch.setattr("distrare.runtime.launch.where", lambda *_: None)
    dr.estimate(member(), below=0, workers=200, rng=0)
    assert caplog.text.count("Surrogate(batch=190)") == 1


def test_twenty_parts_share_two_rounds_at_most():
    axes = 1 + np.random.default_rng(0).standard_normal((20, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    model = dr.Model(
        NORMALS,
        lambda x: {f"s{k}": np.exp(own / 4) for k, own in enumerate(axes @ x)},
        vectorized=False,
    )
    depths = np.linspace(4, 5, 20)
    levels = {f"s{k}": np.exp(depth / 4) for k, depth in enumerate(depths)}
    result, rounds = rounds_of(lambda: dr.estimate(model, above=levels, rng=0))
    misses = np.log(result.parts["probability"].to_numpy() / stats.norm.sf(depths))
    assert (np.abs(misses) < 3 * result.parts["relative_error"].to_numpy()).all()
    assert max(result.parts["relative_error"].to_pylist()) < 0.6
    assert (
        result.evaluations <= 2 * dr.estimate(model, above={"s0": levels["s0"]}, rng=0).evaluations
    )
    without, fewer = rounds_of(lambda: dr.estimate(model, above=levels, parts=False, rng=0))
    assert (without.parts, without.probability) == (None, result.probability)
    assert len(fewer) < len(rounds) <= len(fewer) + 2


@pytest.mark.filterwarnings("ignore::distrare.ResultWarning")
def test_no_column_of_the_calls_is_lost_to_another(tmp_path):
    def score(**x):
        made.append(x)
        return {"a": x["a"] + x["input.a"], "error": 1.0, "output.error": 2.0}

    made, model = (
        [],
        dr.Model(dict.fromkeys(["a", "input.a"], stats.norm()), score, vectorized=False),
    )
    call = {"above": {"a": 6}, "out": tmp_path, "rng": 0}
    calls = dr.estimate(model, **call, max_evaluations=100).calls
    assert calls.select(["input.input.a", "input.a"]).to_pylist()[0] == {
        "input.input.a": made[0]["a"],
        "input.a": made[0]["input.a"],
    }
    assert [
        calls[name][0].as_py() for name in ("output.output.error", "output.error", "error")
    ] == [1, 2, None]
    assert dr.estimate(model, above={"a": 5.5}, reuse=tmp_path, rng=1).evaluations < 100


def test_a_full_disk_is_refused_before_any_call(tmp_path, monkeypatch):
    def full(folder, data):
        if data:
            raise OSError(errno.ENOSPC, "No space left on device")
        return stage(folder, data)

    stage = Folder._stage
    monkeypatch.setattr(Folder, "_stage", full)
    with pytest.raises(dr.InputError, match="No space left"):
        dr.estimate(member(lambda **_: 1 / 0), below=0, out=tmp_path)


def test_a_slow_simulator_that_is_killed_loses_only_its_latest_block(tmp_path, monkeypatch):
    class Killed(BaseException):
        pass

    def queue(dies=None):
        def advance(size, rng):
            if next(count) == dies:
                raise Killed
            return size + (1 if rng.random() < 1 / 3 else -1)

        return dr.Simulator(lambda rng: 1, advance, float, lambda size: not size)

    inspected, count = Runner.inspected, itertools.count()
    monkeypatch.setattr(
        Runner, "inspected", lambda engine: Runner(0, 0.005, inspected(engine).cloning)
    )
    monkeypatch.setattr(Journal, "due", True)
    call = {"above": 4, "rel_error": 0.2, "rng": 7}
    whole, advances = dr.estimate(queue(), **call), next(count)
    count = itertools.count()
    with pytest.raises(Killed):
        dr.estimate(queue(advances * 3 // 4), **call, out=tmp_path)
    assert_same(dr.estimate(queue(), **call, out=tmp_path), whole)
    assert next(count) < 1.05 * advances


@pytest.mark.parametrize(
    "seconds", [lambda x, n: 1 + 2 * (x.sum() > 5), lambda x, n: 1 + 7 * (n < 3)]
)
def test_a_time_limit_allows_for_calls_of_uneven_length(seconds, monkeypatch):
    def score(x):
        now[0] += seconds(x, next(count))
        return x.sum()

    now, count = [0.0], itertools.count()
    monkeypatch.setattr(Coordinator, "_clock", lambda self: now[0])
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    result = dr.estimate(dr.Model(NORMALS, score, vectorized=False), above=7, max_time=250, rng=0)
    assert_near(result, SUM.sf(7))
    assert result.relative_error < 0.2


def test_one_outputs_tolerance_hides_no_change_in_another(tmp_path):
    def model(shift, **tolerance):
        def score(x):
            return {"stress": 100 * x[:, 0], "sag": 1e-3 * x[:, 1] + shift}

        return dr.Model(NORMALS, score, tolerance={"stress": 0.3} | tolerance)

    call = {"above": {"stress": 400, "sag": 4e-3}, "parts": False, "out": tmp_path}
    dr.estimate(model(0), **call)
    with pytest.raises(dr.InputError, match="different model"):
        dr.estimate(model(1e-3), **call)
    with pytest.raises(dr.InputError, match="tolerance names 'stres'"):
        dr.estimate(model(0, stres=1), **call)


def test_a_stored_result_says_so_if_its_model_cannot_be_checked(tmp_path):
    first = dr.estimate(member(on_error="safe"), below=0, out=tmp_path)
    with pytest.warns(dr.ResultWarning, match="stored result"):
        again = dr.estimate(member(lambda **_: 1 / 0, on_error="safe"), below=0, out=tmp_path)
    assert again.probability == first.probability


def test_a_vectorised_slow_system_gets_its_rounds_in_few_calls():
    def system(shift):
        return dr.Model(NORMALS, lambda x: sizes.append(len(x)) or x.sum(1) + shift, block_size=63)

    sizes, measure = [], dr.Probability(system, above=7)
    result = dr.sensitivity(measure, {"shift": 0.0}, method=dr.Surrogate(batch=63), rng=0)
    assert abs(result.gradient["shift"] - SUM.pdf(7)) < 4 * result.gradient_error["shift"]
    assert len(sizes) < sum(sizes) / 10
