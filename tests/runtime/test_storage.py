"""Storage that stalls, fails or is full."""

import errno
import itertools
import logging
import time
from types import SimpleNamespace

import numba.core.caching
import pytest
import threadpoolctl
from scipy import stats

import distrare as dr
from distrare.compiled.jit import kernel
from distrare.runtime import journal
from distrare.runtime.folder import Folder
from tests.runtime.models import model

SAMPLES = {"above": 3.0, "method": "monte-carlo", "max_evaluations": 60_000, "rng": 0}


@pytest.mark.parametrize("stalls", [[18], [0.01, 0.01, 18], [18] * 99, [2.5] * 99])
def test_no_work_waits_a_minute_for_its_save(stalls, tmp_path, monkeypatch):
    """On a clock of the test's own, by which each call of the score takes a second."""
    clock, saves, write = SimpleNamespace(now=0.0), [], Folder.write
    monkeypatch.setattr(journal, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def stalling(folder, name, *arguments, **more):
        if name == "checkpoint":
            began, clock.now = clock.now, clock.now + [*stalls[len(saves) :], 0.01][0]
            saves.append((began, clock.now))
        return write(folder, name, *arguments, **more)

    monkeypatch.setattr(Folder, "write", stalling)
    dr.estimate(model(lambda: setattr(clock, "now", clock.now + 1)), **SAMPLES, out=tmp_path)
    assert len(saves) > 10
    assert max(done - before for (before, _), (_, done) in itertools.pairwise(saves)) <= 62


def test_a_save_that_fails_is_logged_at_once(tmp_path, monkeypatch, caplog):
    write, seen = Folder.write, []

    def failing_once(*arguments, **more):
        monkeypatch.setattr(Folder, "write", write)
        raise OSError("the disk is full")

    monkeypatch.setattr(Folder, "write", failing_once)
    with caplog.at_level(logging.WARNING, "distrare"):
        dr.estimate(model(lambda: seen.append(caplog.text)), **SAMPLES, out=tmp_path)
    assert "Cannot save" in seen[1]
    assert "works again" in caplog.text


def test_no_name_is_written_twice_in_a_second_on_googles_storage(tmp_path):
    folder, moves = Folder(str(tmp_path)), []
    files = folder._files

    class Google:
        type_name = "gcs"

        def __getattr__(self, name):
            return getattr(files, name)

        def move(self, source, target):
            moves.append((source, time.monotonic()))
            files.move(source, target)

    folder._files = Google()
    for _ in range(2):
        folder.write("history", dr.estimate(model(), **SAMPLES).history)
    assert moves[0][0] != moves[1][0]
    assert moves[1][1] - moves[0][1] >= 1


def test_a_kernel_compiles_though_its_cache_is_full(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "_save_data", full)
    assert kernel(lambda x: x + 1)(1) == 2
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["lock"]


def test_blas_keeps_to_one_thread_under_a_time_limit():
    def threads(x):
        pools = threadpoolctl.threadpool_info()
        return max(pool["num_threads"] for pool in pools if pool["user_api"] == "blas")

    limited = dr.Model(stats.norm(), threads, vectorized=False, time_limit=60)
    assert dr.minimize(limited, max_evaluations=100, rng=0).fun == 1
