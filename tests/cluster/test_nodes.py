"""A cluster whose nodes come and go."""

import contextlib
import os
import re
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
import ray

import distrare as dr
from tests.cluster.conftest import free_ports
from tests.cluster.light import model
from tests.cluster.nodes import started_cluster
from tests.cluster.waiting import until
from tests.runtime.models import EVENT, METHODS, assert_same, on_call


@pytest.fixture
def cluster(ray_home):
    [port] = free_ports(1)
    with started_cluster(ray_home, port) as started:
        started.metrics = f"http://127.0.0.1:{port}/metrics"
        yield started


def published(cluster, name):
    """The values of a metric, as Prometheus would read them."""
    token = {"Authorization": f"Bearer {os.environ['RAY_AUTH_TOKEN']}"}
    request = urllib.request.Request(cluster.metrics, headers=token)
    with contextlib.suppress(OSError), urllib.request.urlopen(request) as page:
        found = re.findall(
            rf'^ray_distrare_{name}(?:_1)?{{.*run="\w+".*}} (.+)', page.read().decode(), re.M
        )
        return [*map(float, found)]
    return []


def test_runs_wait_for_a_node_outlive_it_and_take_in_the_next(cluster, tmp_path):
    def run(method):
        def hold_the_first_node():
            node = ray.get_runtime_context().get_node_id()
            (tmp_path / f"{method} {node}").touch()
            if not (tmp_path / "removed").exists():
                time.sleep(999)

        hook = on_call(6, hold_the_first_node)
        return dr.estimate(model(hook), **EVENT, method=method, workers=1)

    expected = [dr.estimate(model(), **EVENT, method=method) for method in METHODS]
    ray.init(cluster.address, log_to_driver=False)
    threads = ThreadPoolExecutor()
    results = [threads.submit(run, method) for method in METHODS]
    first = cluster.add_node(num_cpus=2)
    until(lambda: len(os.listdir(tmp_path)) == 2)
    until(lambda: published(cluster, "workers") == [1, 1])
    until(lambda: min(published(cluster, "evaluations")) > 0)
    (tmp_path / "removed").touch()
    cluster.remove_node(first, allow_graceful=False)
    cluster.add_node(num_cpus=2)
    for result, undisturbed in zip(results, expected, strict=True):
        assert_same(result.result(), undisturbed)
    assert len({name.split()[1] for name in os.listdir(tmp_path) if " " in name}) == 2
