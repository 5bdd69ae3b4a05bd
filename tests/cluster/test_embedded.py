"""The command line on its own Ray, with none of the test suite's safeguards in its environment."""

import ipaddress
import json
import os
import select
import signal
import socket
import subprocess
import sys

import psutil
import pytest
import ray
from ray._raylet import GcsClient

import distrare as dr
from tests.cluster.waiting import until
from tests.runtime.models import EVENT, assert_same, model, python_environment

HAS_TOKEN = hasattr(ray.exceptions, "AuthenticationError")
MODEL = """
import json, os, subprocess, time
import numpy as np
from scipy import stats
import distrare as dr
import neighbour

calls = []

def score(x):
    calls.append(1)
    if len(calls) == 20:
        import late_neighbour
        program = subprocess.Popen(["sleep", "999"])
        with open("environment.part", "w") as file:
            json.dump(dict(os.environ), file)
        os.rename("environment.part", "environment.json")
        program.wait()
    return neighbour.total(x)

model = dr.Model(stats.norm(np.zeros(4)), score, block_size=128)
"""


def running(processes):
    def runs(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return list(filter(runs, processes))


def listeners(processes):
    return [
        (process.name(), ipaddress.ip_address(held.laddr.ip.removeprefix("::ffff:")), held.laddr)
        for process in running(processes)
        for held in process.net_connections()
        if held.status == psutil.CONN_LISTEN
    ]


@pytest.fixture
def proxy():
    """Whatever Ray asked of the outside over HTTP would arrive here instead."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server


def test_it_is_private_leaks_nothing_and_saves_and_leaves_on_sigterm(tmp_path, proxy):
    home, work = tmp_path / "home", tmp_path / "work"
    home.mkdir()
    (work / "models").mkdir(parents=True)
    (work / "models/model.py").write_text(MODEL)
    (work / "models/neighbour.py").write_text("def total(x):\n    return x.sum(axis=1)\n")
    (work / "models/late_neighbour.py").touch()
    url = f"http://127.0.0.1:{proxy.getsockname()[1]}"
    environment = python_environment(HOME=str(home), http_proxy=url, https_proxy=url)
    environment = {name: value for name, value in environment.items() if name[:4] != "RAY_"}
    arguments = "models/model.py --above 9 --seed 7 --method splitting --workers 1 --out run"
    command = psutil.Popen(
        [sys.executable, "-m", "distrare", "estimate", *arguments.split()],
        cwd=work,
        env=environment,
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        until(lambda: (work / "environment.json").exists() or command.poll() is not None)
        assert command.poll() is None, command.stderr.read()
        started = command.children(recursive=True)
        listening = listeners([command, *started])
        assert listening
        assert [entry for entry in listening if not entry[1].is_loopback] == []
        [port] = [address.port for name, _, address in listening if name == "gcs_server"]
        if HAS_TOKEN:
            with pytest.raises(ray.exceptions.AuthenticationError):
                GcsClient(f"127.0.0.1:{port}").internal_kv_keys(b"")
        command.send_signal(signal.SIGTERM)
        assert command.wait() == 128 + signal.SIGTERM
    finally:
        if command.poll() is None:
            command.kill()

    *before, last = command.stderr.read().splitlines()
    assert last == f"The run was stopped and saved in {work / 'run'}. Repeat the call to resume it."
    assert before == [] if HAS_TOKEN else "too old to ask for a token" in before[0]
    until(lambda: not running(started), 10)
    assert not select.select([proxy], [], [], 0)[0]
    assert os.listdir(home) == []
    seen = json.loads((work / "environment.json").read_text())
    changed = {name for name in environment if seen.get(name) != environment[name]}
    assert changed <= {"PYTHONBREAKPOINT"}  # which Ray sets in every worker
    assert not seen.keys() & {"RAY_AUTH_TOKEN", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"}
    call = EVENT | {"method": "splitting"}
    assert_same(dr.estimate(model(), **call, out=work / "run"), dr.estimate(model(), **call))
