"""Runs each method in children that are killed at random moments, and prints how many were."""

import os
import signal
import sys
import time

import numpy as np

import distrare as dr
from distrare.runtime import journal
from tests.runtime.models import EVENT, METHODS, model, on_call


def kills_until_done(method, out, rng):
    counter = on_call(0, None)
    dr.estimate(model(counter), **EVENT, method=method)
    # Sleeping makes the run last a second or more on any machine.
    slow = model(lambda: time.sleep(1 / counter.calls))
    kills = 0
    while True:
        if not (child := os.fork()):
            dr.estimate(slow, **EVENT, method=method, out=out)
            os._exit(0)
        time.sleep(rng.uniform(0.05, 0.3) * (1 + kills / 5))
        os.kill(child, signal.SIGKILL)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if status != -signal.SIGKILL:
            return kills if status == 0 else sys.exit(status)
        kills += 1


if __name__ == "__main__":
    # Saving at every chance makes many of the kills land inside a write.
    journal._LEAST_INTERVAL = journal._WORK_PER_SAVE = 0
    rng = np.random.default_rng(0)
    for method in METHODS:
        print(kills_until_done(method, f"{sys.argv[1]}/{method}", rng), flush=True)
