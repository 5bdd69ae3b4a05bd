"""The verbs on real actors: the same bits and the same errors as in this process."""

import os
import signal
import time
from functools import partial

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks import paths, systems
from benchmarks.means import MEANS
from distrare.runtime.cluster import driver
from tests.cluster.light import BOX, model
from tests.cluster.waiting import until
from tests.runtime.models import EVENT, METHODS, assert_same, first_to, on_call

pytestmark = pytest.mark.usefixtures("connected")


def here(verb, *args, **options):
    """Run in this process although Ray is connected."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("distrare.runtime.launch.where", lambda *_: None)
        return verb(*args, **options)


@pytest.mark.parametrize("workers", [1, 2, 5])
def test_the_same_bits_on_any_number_of_actors(workers, tmp_path):
    def dawdle_until_all_have_worked():
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.1 * (len(os.listdir(tmp_path)) <= workers))

    gated = model(dawdle_until_all_have_worked, block_size=16)
    call = {"above": 9.0, "method": "splitting", "max_evaluations": 20_000, "rng": 7}
    result = dr.estimate(gated, **call, workers=workers)
    assert len(os.listdir(tmp_path)) == workers + 1  # the caller scores a probe
    assert_same(result, here(dr.estimate, model(block_size=16), **call))


def test_a_systems_populations_give_the_same_bits_when_a_worker_is_killed(tmp_path):
    def system(hook):
        return dr.Model(stats.bernoulli([1e-3] * 40), lambda x: (hook(), x.sum(axis=1) >= 4)[1])

    def die():
        if first_to(tmp_path / "died"):
            os.kill(os.getpid(), signal.SIGKILL)

    call = {"above": 1, "method": "splitting", "rel_error": 0.1, "rng": 7}
    result = dr.estimate(system(on_call(700, die)), **call, workers=2)
    assert (tmp_path / "died").exists()
    assert_same(result, here(dr.estimate, system(lambda: None), **call))


def test_no_two_workers_call_a_slow_system_on_one_state(tmp_path):
    def system(log):
        def score(x):
            with log.open("a") as file:
                file.write(f"{x}\n" * int(x.sum() > 1))  # every worker scores the probe
            return x[:2].all() | x[2:5].all()

        return dr.Model(stats.bernoulli([1e-4] * 10), score, vectorized=False)

    result = dr.estimate(system(tmp_path / "states"), above=1, rng=7, workers=2)
    states = (tmp_path / "states").read_text().splitlines()
    assert len(states) == len(set(states)) > 20
    assert_same(result, here(dr.estimate, system(tmp_path / "here"), above=1, rng=7))


@pytest.mark.parametrize("method", METHODS)
def test_workers_killed_in_mid_round_change_no_bit(method, tmp_path):
    def die():
        if first_to(tmp_path / "died"):
            os.kill(os.getpid(), signal.SIGKILL)

    # The 25th call falls inside the pilot, when the worker holds blocks that are needed again.
    result = dr.estimate(model(on_call(25, die)), **EVENT, method=method, workers=2)
    assert (tmp_path / "died").exists()
    assert_same(result, here(dr.estimate, model(), **EVENT, method=method))


def test_a_coarse_models_evaluations_spread_over_actors(tmp_path):
    def model(hook):
        def coarse(x):
            hook()
            return x[:3].sum()

        inputs = [stats.norm(0, 1 / k**2) for k in range(1, 31)]
        return dr.Model(inputs, np.sum, vectorized=False, approximate=coarse)

    def note(seen=set()):  # noqa: B006
        if os.getpid() not in seen:
            seen.add(os.getpid())
            (tmp_path / str(os.getpid())).touch()

    result = dr.estimate(model(note), above=3.5, rel_error=0.1, rng=7, workers=2)
    assert len({path.name for path in tmp_path.iterdir()} - {str(os.getpid())}) == 2
    assert_same(result, here(dr.estimate, model(int), above=3.5, rel_error=0.1, rng=7))


def test_a_surrogates_calls_spread_over_actors_and_outlive_one(tmp_path):
    def slow(hook):
        return dr.Model(BOX, lambda x: (hook(), x.sum())[1], vectorized=False)

    def work(caller=os.getpid()):  # noqa: B008
        if os.getpid() == caller:
            return
        (tmp_path / f"worker-{os.getpid()}").touch()
        time.sleep(0.02)
        if len([*tmp_path.glob("worker-*")]) > 1 and first_to(tmp_path / "died"):
            os.kill(os.getpid(), signal.SIGKILL)

    result = dr.estimate(slow(work), above=3.9, rel_error=0.02, rng=7, workers=3)
    assert result.method == "surrogate"
    assert (tmp_path / "died").exists()
    assert_same(result, here(dr.estimate, slow(int), above=3.9, rel_error=0.02, rng=7))


@pytest.mark.parametrize("mishap", ["a kill", "an error"])
def test_the_calls_that_a_block_made_before_a_mishap_are_not_made_again(mishap, tmp_path):
    def score(x, caller=os.getpid()):  # noqa: B008
        if caller not in (os.getpid(), os.getppid()):
            with (tmp_path / "log").open("a") as log:
                print(x.tobytes().hex(), file=log)
            count = len((tmp_path / "log").read_text().split())
            time.sleep(1.1 * (count in (21, 22) and mishap == "a kill"))
            if count == 22:
                os.kill(os.getpid(), signal.SIGKILL) if mishap == "a kill" else 1 / 0
        return x.sum()

    slow, out = dr.Model(BOX, score, vectorized=False), tmp_path / "run"
    call = {"above": 2.0, "method": "monte-carlo", "max_evaluations": 64, "rng": 7}
    if mishap == "an error":
        with pytest.raises(dr.ScoreError):
            dr.estimate(slow, **call, workers=1, out=out)
    result = dr.estimate(slow, **call, workers=1, out=out)
    assert_same(result, here(dr.estimate, slow, **call))
    made = (tmp_path / "log").read_text().split()
    # After the node's probe, the 22nd call is the fifth of its block. The first shows the model.
    assert [made.count(x) for x in made[18:22]] == [1, 1, 1, 2]


@pytest.mark.parametrize("numbers", [1, 100_000], ids=["small", "large"])
def test_a_slow_simulators_paths_spread_over_actors_and_outlive_one(numbers, tmp_path):
    def queue(hook):
        def advance(state, rng):
            hook()
            state["size"] += 1 if rng.random() < 1 / 3 else -1
            return state

        def start(rng):
            return {"size": 1, "field": np.zeros(numbers)}

        return dr.Simulator(start, advance, lambda s: s["size"], lambda s: not s["size"])

    def work(caller=os.getpid()):  # noqa: B008
        if os.getpid() == caller:
            return
        (tmp_path / f"worker-{os.getpid()}").touch()
        time.sleep(1e-3)
        if len([*tmp_path.glob("worker-*")]) > 1 and first_to(tmp_path / "died"):
            os.kill(os.getpid(), signal.SIGKILL)

    call = {"above": 5, "rel_error": 0.3, "rng": 7}
    result = dr.estimate(queue(work), **call, workers=2, out=tmp_path / "run")
    assert (tmp_path / "died").exists()
    assert (tmp_path / "run/checkpoint.arrow").stat().st_size < 100_000
    assert_same(result, here(dr.estimate, queue(int), **call))


def test_an_error_reads_the_same_from_a_worker():
    def score(x):
        if x.max() > 0.999:
            raise LookupError("off the table")
        return x.sum(axis=1)

    messages = []
    for verb in (partial(here, dr.estimate), partial(dr.estimate, workers=2)):
        with pytest.raises(dr.ScoreError, match=r'raise LookupError\("off the table"\)') as caught:
            verb(dr.Model(BOX, score, block_size=64), above=3.99, rng=7)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_a_submitted_run_can_be_cancelled_and_resumed_under_its_name(tmp_path, s3):
    hold = on_call(10, lambda: ((tmp_path / "held").touch(), time.sleep(999)))
    call = EVENT | {"name": "held", "workers": 1, "out": s3}
    run = dr.submit(dr.estimate, model(hold), **call)
    until((tmp_path / "held").exists)
    assert run.status().state == "running"
    with pytest.raises(TimeoutError):
        run.result(timeout=0.1)
    with pytest.raises(dr.InputError, match="'held' is still going"):
        dr.submit(dr.estimate, model(), **call)
    dr.attach("held").cancel()
    assert run.status().state == "cancelled"
    with pytest.raises(dr.RunError, match="stopped and saved"):
        run.result()

    result = dr.submit(dr.estimate, model(), **call).result()
    assert_same(result, here(dr.estimate, model(), **EVENT))
    assert_same(dr.attach("held").result(), result)
    assert_same(dr.load(s3), result)
    with pytest.raises(dr.InputError, match=r"no run named 'other'; its runs are: .*'held'"):
        dr.attach("other")


TOUR = dr.problems.travelling_salesman(points=np.random.default_rng(0).random((30, 2)))
QUEUE = dr.Expectation(systems.mm1)


@pytest.mark.parametrize(
    ("verb", "args", "options"),
    [
        (dr.minimize, [TOUR], {}),
        (dr.estimate, [paths.double_well()], {"above": 1, "kind": "overflow", "rel_error": 0.1}),
        (dr.sensitivity, [QUEUE, {"rate": 2.0}], {}),
        (dr.expect, [model()], {"above": 7, "of": lambda x: x}),
        (dr.expect, [dr.Model(BOX, np.prod, vectorized=False)], {}),
        (dr.expect, [MEANS["queue, far waits"][0]], {"above": 3, "rel_error": 0.2}),
        (dr.expect, [MEANS["busy period's length"][0]], {"of": lambda state: {"n": state[1]}}),
        (dr.design, [], systems.DESIGNS["slowest server"][0]),
    ],
    ids=[
        "minimize",
        "process",
        "sensitivity",
        "expect",
        "slow mean",
        "steady mean",
        "mean at the end",
        "design",
    ],
)
def test_other_verbs_give_the_same_bits_when_submitted(verb, args, options):
    run = dr.submit(verb, *args, **options, name=verb.__name__, workers=2, rng=1)
    assert_same(run.result(), here(verb, *args, **options, rng=1))


def test_another_address_is_not_silently_ignored():
    with pytest.raises(dr.InputError, match="but Ray is connected to"):
        dr.estimate(model(), **EVENT, address="127.0.0.1:9")


@pytest.mark.parametrize(
    "where", [here, lambda verb, *args, **more: verb(*args, **more, workers=1)]
)
def test_compiling_is_not_charged_to_max_time(where):
    def compile_once():
        from numba.core import event

        with event.trigger_event("numba:compile"):
            time.sleep(4)

    call = {"above": 4.0, "method": "monte-carlo", "max_evaluations": 500, "max_time": 3, "rng": 0}
    assert where(dr.estimate, model(on_call(5, compile_once)), **call).evaluations == 500


def test_a_coordinator_that_is_late_to_start_is_replaced(monkeypatch, caplog):
    patient, deadlines = driver._poll_until, []

    def first_is_late(deadline, poll):
        deadlines.append(deadline)
        patient(0 if deadline == deadlines[0] else deadline, poll)

    monkeypatch.setattr(driver, "_poll_until", first_is_late)
    run = dr.submit(dr.estimate, model(), **EVENT, name="late", workers=1)
    assert_same(run.result(), here(dr.estimate, model(), **EVENT))
    assert "did not start within 60 s" in caplog.text
