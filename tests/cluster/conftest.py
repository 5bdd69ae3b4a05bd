"""One head, started by ``ray start``, for all the tests that need no cluster of their own."""

import os
import socket
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest
import ray

from distrare.runtime.cluster.embedded import private_environment
from tests.cluster.waiting import until
from tests.runtime.models import ROOT

# An editable install would give the cluster a distrare of its own.
HIDE_PACKAGE = f"import sys; sys.path[:] = [p for p in sys.path if p != {str(ROOT)!r}]"


@dataclass
class Head:
    address: str
    dashboard: str
    client: str
    environment: dict


def free_ports(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [held.getsockname()[1] for held in sockets]
    for held in sockets:
        held.close()
    return ports


@pytest.fixture(scope="session")
def ray_home():
    """A short folder for Ray's files, and the variables that keep Ray on loopback."""
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder:
        yield Path(folder), private_environment(Path(folder))


@pytest.fixture(scope="session")
def head(ray_home):
    folder, private = ray_home
    (folder / "sitecustomize.py").write_text(HIDE_PACKAGE)
    environment = os.environ | private | {"PYTHONPATH": str(folder)}
    environment["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    environment["GRPC_ENABLE_FORK_SUPPORT"] = "0"
    gcs, dashboard, client, agent = free_ports(4)
    options = (
        f"--head --block --num-cpus=5 --num-gpus=1 --temp-dir={folder} --port={gcs} "
        f"--dashboard-port={dashboard} --ray-client-server-port={client} "
        f"--dashboard-agent-listen-port={agent} --min-worker-port=0 --max-worker-port=0 "
        # Logs and metrics that nobody reads would take CPU from the actors.
        '--include-log-monitor=false --system-config={"enable_metrics_collection":false}'
    )
    log = folder / "head.log"
    with log.open("w") as output:
        process = psutil.Popen(
            ["ray", "start", *options.split()],
            env=environment | {"PYTHONUNBUFFERED": "1"},
            cwd=folder,
            stdout=output,
            stderr=subprocess.STDOUT,
        )
    try:
        until(lambda: "--block" in log.read_text() or process.poll() is not None)
        assert process.poll() is None, log.read_text()
        host = "127.0.0.1"
        yield Head(
            f"{host}:{gcs}", f"http://{host}:{dashboard}", f"ray://{host}:{client}", environment
        )
    finally:
        started = [process, *process.children(recursive=True)] if process.poll() is None else []
        for each in started:
            if each.is_running():
                each.kill()
        process.wait()


@pytest.fixture(scope="module")
def connected(head):
    ray.init(head.address, log_to_driver=False)
    yield
    ray.shutdown()
