"""Slow scores and programs on real actors."""

import collections
import os
import signal
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy

import distrare as dr
from distrare.methods.protocol import Block
from distrare.runtime import isolation
from distrare.runtime.cluster import dispatch
from tests.cluster.light import BOX
from tests.cluster.test_actors import here
from tests.cluster.toy import play, wait_for_workers
from tests.cluster.waiting import until
from tests.runtime.models import assert_same, first_to

pytestmark = pytest.mark.usefixtures("connected")

EVENT = {"above": 3.7, "rel_error": 0.2, "rng": 7}
PLAIN = dr.Model(BOX, lambda x: x.sum(), vectorized=False)


def test_a_programs_files_travel_to_the_workers(tmp_path):
    (tmp_path / "deck").write_text("{{ x | sum }}")
    (tmp_path / "solve").write_text("#!/bin/sh\ncat deck")
    (tmp_path / "solve").chmod(0o755)
    parts = {"templates": [tmp_path / "deck"], "files": [tmp_path / "solve"]}
    model = dr.Model(BOX, dr.Program("./solve", **parts, outputs=("stdout", ".+")), time_limit=60)
    for file in tmp_path.iterdir():
        file.unlink()
    assert_same(dr.estimate(model, **EVENT, workers=2), here(dr.estimate, model, **EVENT))


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_caller_survives_a_score_that_ends_any_process_but_a_workers(vectorized):
    def score(x, caller=os.getpid()):  # noqa: B008
        if caller in (os.getpid(), os.getppid()):
            os._exit(1)
        return x.sum(axis=-1)

    assert dr.estimate(dr.Model(BOX, score, vectorized=vectorized), **EVENT, workers=2).evaluations


def test_a_value_that_only_the_caller_has_set_is_still_noticed(monkeypatch):
    monkeypatch.setattr(scipy, "shift", 1.0, raising=False)
    with pytest.raises(dr.RunError, match="disagree"):
        dr.estimate(dr.Model(BOX, lambda x: x.sum(1) + getattr(scipy, "shift", 0)), **EVENT)


def test_a_fork_that_hangs_gives_way_to_a_new_process(monkeypatch):
    def work(caller=psutil.Process().cmdline()):  # noqa: B008
        threading.Event().wait(600 * (psutil.Process().cmdline() == caller))
        return "done"

    monkeypatch.setattr(isolation, "_IDLE_SECONDS", 0.2)
    with isolation.Isolated(work) as apart:
        assert apart.result() == "done"


def test_a_long_call_runs_once_and_the_probe_goes_with_the_first_round(tmp_path):
    def score(x, caller=os.getpid()):  # noqa: B008
        if os.getppid() == caller:  # the caller's probe ends only once the round has begun
            until(lambda: (tmp_path / "long").exists())
            return x.sum()
        with (tmp_path / "log").open("a") as log:
            print(x.tobytes().hex(), file=log)
        late = len((tmp_path / "log").read_text().split()) > 10 and first_to(tmp_path / "long")
        time.sleep(8 if late else 0.01)
        return x.sum()

    result = dr.estimate(dr.Model(BOX, score, vectorized=False), **EVENT, workers=2)
    assert_same(result, here(dr.estimate, PLAIN, **EVENT))
    counts = collections.Counter((tmp_path / "log").read_text().split())
    assert (len(counts), max(counts.values())) == (result.evaluations + 1, 1)


def test_a_copy_that_loses_is_ended(tmp_path):
    def task(problem, context):
        if first_to(tmp_path / "hung"):
            (tmp_path / "pid").write_text(str(os.getpid()))
            time.sleep(600)

    def script(engine):
        wait_for_workers(engine, 2)
        pool, dispatch._HUNG = engine.runner._executor.pool, (1.0, 20)
        pool.slow = True
        list(engine.map(Block((i,), task) for i in range(4)))
        hung = int(Path(tmp_path / "pid").read_text())
        wait_for_workers(engine, 2)
        return psutil.pid_exists(hung) and psutil.Process(hung).status() != psutil.STATUS_ZOMBIE

    assert not play(script, 2)


def test_a_worker_that_is_told_to_stop_adds_no_failed_call(tmp_path):
    def score(x, caller=os.getpid()):  # noqa: B008
        made.append(x)
        if len(made) == 10 and os.getppid() != caller and first_to(tmp_path / "told"):
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(60)
        return x.sum()

    made, model = [], dr.Model(BOX, score, vectorized=False, on_error="safe")
    result = dr.estimate(model, **EVENT, workers=1)
    assert (tmp_path / "told").exists()
    assert result.calls["error"].null_count == result.evaluations


def test_nodes_agree_within_the_tolerance():
    def score(x, caller=os.getpid()):  # noqa: B008
        return x.sum() + 1e-3 * (os.getppid() == caller)

    with pytest.raises(dr.RunError, match="tolerance="):
        dr.estimate(dr.Model(BOX, score, vectorized=False), **EVENT, workers=2)
    result = dr.estimate(dr.Model(BOX, score, vectorized=False, tolerance=0.01), **EVENT, workers=2)
    assert np.isfinite(result.probability)
