"""A cluster whose nodes come and go."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import ray

import distrare as dr
from tests.cluster.light import model
from tests.cluster.nodes import started_cluster
from tests.cluster.waiting import until
from tests.runtime.models import EVENT, METHODS, assert_same, on_call


@pytest.fixture
def cluster(ray_home):
    with started_cluster(ray_home) as started:
        yield started


def test_runs_wait_for_a_node_outlive_it_and_take_in_the_next(cluster, tmp_path):
    def run(method):
        def hold_the_first_node():
            node = ray.get_runtime_context().get_node_id()
            (tmp_path / f"{method} {node}").touch()
            if not (tmp_path / "removed").exists():
                time.sleep(999)

        hook = on_call(4, hold_the_first_node)
        return dr.estimate(model(hook), **EVENT, method=method, workers=1)

    expected = [dr.estimate(model(), **EVENT, method=method) for method in METHODS]
    ray.init(cluster.address, log_to_driver=False)
    threads = ThreadPoolExecutor()
    results = [threads.submit(run, method) for method in METHODS]
    first = cluster.add_node(num_cpus=2)
    until(lambda: len(os.listdir(tmp_path)) == 2)
    (tmp_path / "removed").touch()
    cluster.remove_node(first, allow_graceful=False)
    cluster.add_node(num_cpus=2)
    for result, undisturbed in zip(results, expected, strict=True):
        assert_same(result.result(), undisturbed)
    assert len({name.split()[1] for name in os.listdir(tmp_path) if " " in name}) == 2
