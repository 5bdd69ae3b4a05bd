import ctypes
import os
import subprocess
import sys

import numpy as np
import psutil
import pytest
from scipy import stats

import distrare as dr
from distrare.model import time_limit
from distrare.model.context import Context
from distrare.model.target import Target
from tests.runtime.models import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture(autouse=True)
def _no_child_is_left():
    yield
    time_limit.close()


def test_overruns_and_crashes_count_under_on_error_and_leave_no_program(tmp_path):
    def score(x):
        if x[0] == 1:
            program = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(999)"])
            (tmp_path / "pid").write_text(str(program.pid))
            ctypes.PyDLL(None).sleep(999)  # compiled code that keeps the interpreter's lock
        if x[0] == 2:
            os._exit(3)
        return x[0]

    model = dr.Model(stats.norm(), score, vectorized=False, time_limit=3, on_error="event")
    context = Context(np.random.default_rng(0))
    scores = Target(model).score(np.arange(4.0)[:, None], context)
    assert scores.tolist() == [0, np.inf, np.inf, 3]
    assert context.usage.failures == 2
    pid = int((tmp_path / "pid").read_text())
    assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (lambda x: __import__("time").sleep(999), "longer than its time_limit of 0.5 s for the"),
        (lambda x: os.kill(os.getpid(), 9), r"ended its process \(Killed.*\) for the sample"),
        (lambda x: 1 // 0, "(?s)raised an exception for the sample.*1 // 0.*ZeroDivisionError"),
    ],
)
def test_by_default_the_sample_is_named(score, message):
    limit = 0.5 if "time_limit" in message else 60  # only the sleeper may race the clock
    with pytest.raises(dr.ScoreError, match=message):
        dr.estimate(dr.Model(stats.norm(), score, vectorized=False, time_limit=limit), above=2)


def test_a_limit_that_never_fires_changes_no_bit_of_a_noisy_score():
    def run(**limit):
        model = dr.Model(
            stats.norm(), lambda x, rng: x[0] + rng.normal(), vectorized=False, noisy=True, **limit
        )
        return dr.estimate(model, above=1, method="monte-carlo", max_evaluations=300, rng=1)

    before = psutil.Process().children()
    assert_same(run(time_limit=60), run())
    assert psutil.Process().children() == before


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"time_limit": 1}, "needs vectorized=False"),
        ({"time_limit": 0, "vectorized": False}, "time_limit must be"),
        ({"resources": {"CPU": 2}}, "is called 'cpus'"),
        ({"resources": {"gpus": 1.5}}, "must be whole"),
        ({"resources": {"memory": "4G"}}, "must be a number"),
        ({"resources": 2}, "must be a dict"),
    ],
)
def test_bad_limits_are_refused(keywords, message):
    with pytest.raises(dr.InputError, match=message):
        dr.Model(stats.norm(), abs, **keywords)
