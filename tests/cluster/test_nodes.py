"""A cluster whose nodes come and go."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import ray
from ray.cluster_utils import Cluster

import distrare as dr
from tests.cluster.light import model
from tests.cluster.waiting import until
from tests.runtime.models import EVENT, METHODS, assert_same, on_call


@pytest.fixture
def cluster(ray_home, monkeypatch):
    folder, private = ray_home
    for name, value in private.items():
        monkeypatch.setenv(name, value)
    # Whatever its own folder, a cluster writes its address to the default one, which must exist.
    (folder / "ray").mkdir(exist_ok=True)
    monkeypatch.setenv("RAY_TMPDIR", str(folder))
    # By default Ray takes many seconds to call a node dead.
    prompt = {"health_check_period_ms": 500, "health_check_failure_threshold": 3}
    config = prompt | {"enable_metrics_collection": False}
    options = {"num_cpus": 0, "include_dashboard": False, "_system_config": config}
    started = Cluster(initialize_head=True, head_node_args=options | {"temp_dir": f"{folder}/n"})
    yield started
    ray.shutdown()
    started.shutdown()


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
