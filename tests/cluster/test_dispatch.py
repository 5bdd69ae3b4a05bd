"""How blocks are spread over real actors."""

import itertools
import os
import pickle
import signal
import time
from functools import partial

import numpy as np
import pytest
import ray

import distrare as dr
from distrare.methods.protocol import Block
from distrare.model.calls import Call
from tests.cluster.toy import play, wait_for_workers
from tests.cluster.waiting import until

pytestmark = pytest.mark.usefixtures("connected")


def draw(problem, context):
    return os.getpid(), context.rng.random()


def whole(problem, value):
    return value


def test_blocks_are_read_lazily_kept_where_they_ran_and_redone_if_a_worker_hangs():
    def script(engine):
        wait_for_workers(engine, 2)
        read = itertools.count()
        endless = (Block((i,), partial(lambda i, *_: i, i)) for i in read)
        in_order = list(itertools.islice(engine.map(endless), 3000))
        wait_for_workers(engine, 2)

        blocks = [Block((1, i), draw, whole) for i in range(2000)]
        first = list(engine.map(blocks))
        again = list(engine.map(block.again(whole) for block in blocks))
        os.kill(first[0][0], signal.SIGSTOP)
        redone = list(engine.map(block.again(whole) for block in blocks))
        os.kill(first[0][0], signal.SIGKILL)
        return in_order, next(read), first, again, redone

    in_order, read, first, again, redone = play(script, 2)
    assert in_order == list(range(3000))
    assert read < 30_000
    assert len({pid for pid, _ in first}) == 2
    assert again == first
    assert [value for _, value in redone] == [value for _, value in first]
    assert first[0][0] not in {pid for pid, _ in redone}


def test_a_short_round_is_shared_evenly_and_a_late_worker_hands_back_the_rest(tmp_path):
    def task(i, problem, context):
        with (tmp_path / "ran").open("a") as ran:
            print(i, file=ran)
        time.sleep(0.3 if i == 0 else 0)
        return i

    def script(engine):
        wait_for_workers(engine, 2)
        dispatcher, sent = engine.runner._executor, []
        dispatcher.block_seconds, call = 0.01, dispatcher.pool.call

        def watched(member, arguments, then):
            sent.append([block.key[-1] for block in pickle.loads(arguments[0])])
            call(member, arguments, then)

        dispatcher.pool.call = watched
        return list(engine.map(Block((i,), partial(task, i)) for i in range(10))), sent

    summaries, sent = play(script, 2)
    assert summaries == list(range(10))
    assert sent[:2] == [[0, 1, 2, 3, 4], [5, 6, 7, 8, 9]]
    assert set(itertools.chain(*sent[2:])) >= {1, 2, 3, 4}
    assert sorted(map(int, (tmp_path / "ran").read_text().split())) == summaries


def test_blocks_that_take_their_calls_back_do_not_make_the_others_seem_late(tmp_path):
    def task(i, problem, context):
        if i:
            (tmp_path / str(os.getpid())).touch()
            time.sleep(7)
        context.usage.calls.append(Call(["x"], (), np.zeros(1), {"score": 0.0}, None, 7.0))

    def script(engine):
        wait_for_workers(engine, 2)
        engine.runner._executor.block_seconds = 7.0
        return list(engine.map(Block((i,), partial(task, i)) for i in range(2)))

    play(script, 2)
    assert len(os.listdir(tmp_path)) == 1


def test_a_block_that_always_kills_its_worker_is_named():
    def script(engine):
        blocks = (Block((i,), (lambda *_: os._exit(1)) if i == 37 else draw) for i in range(100))
        return list(engine.map(blocks))

    with pytest.raises(dr.RunError, match=r"Block \(0, 37\) killed its worker 4 times"):
        play(script, 2)


def test_a_run_uses_the_workers_that_fit_with_their_resources_and_frees_them():
    def task(problem, context):
        return ray.get_runtime_context().get_assigned_resources(), ray.get_gpu_ids()

    def script(engine):
        return list(engine.map(Block((i,), task) for i in range(20)))

    seen = play(script, 3, cpus=2, gpus=1, memory=2**28)
    assert seen == [({"CPU": 2, "GPU": 1, "memory": 2**28}, [0])] * 20
    until(lambda: ray.available_resources().get("CPU") == 5)
    assert ray.is_initialized()


def test_a_run_with_every_cpu_and_a_backlog_asks_only_an_autoscaler_for_more():
    def script(engine):
        pool = engine.runner._executor.pool
        pool.demand.began -= 60
        asked = []
        for i, _ in enumerate(
            engine.map(Block((i,), lambda *_: time.sleep(0.2)) for i in range(500))
        ):
            if i == 12:
                asked, pool.demand.autoscales = [len(pool.members)], True
            if len(pool.members) > 1:
                return [*asked, len(pool.members), pool.size]
        return asked

    assert play(script, None, cpus=5) == [1, 2, 1]


def test_a_cluster_with_no_room_says_so(monkeypatch):
    monkeypatch.setenv("DISTRARE_WAIT_SECONDS", "0.5")
    with pytest.raises(dr.RunError, match="no room for a worker: each needs 64 CPU, and it has"):
        play(None, None, cpus=64)
