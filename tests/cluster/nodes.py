"""A cluster of real nodes on this machine, whose head has no CPUs."""

import contextlib
import secrets

import pytest
import ray
from ray.cluster_utils import Cluster


@contextlib.contextmanager
def started_cluster(ray_home, metrics_port=None):
    folder, private = ray_home
    with pytest.MonkeyPatch.context() as patch:
        for name, value in private.items():
            patch.setenv(name, value)
        # Whatever its own folder, a cluster writes its address to the default, which must exist.
        (folder / "ray").mkdir(exist_ok=True)
        patch.setenv("RAY_TMPDIR", str(folder))
        # By default Ray takes many seconds to call a node dead.
        prompt = {"health_check_period_ms": 500, "health_check_failure_threshold": 3}
        config = prompt | {"enable_metrics_collection": bool(metrics_port)}
        config |= {"metrics_report_interval_ms": 1000}
        options = {"num_cpus": 0, "include_dashboard": False, "_system_config": config}
        own = {"temp_dir": f"{folder}/{secrets.token_hex(1)}", "metrics_export_port": metrics_port}
        cluster = Cluster(initialize_head=True, head_node_args=options | own)
        try:
            yield cluster
        finally:
            ray.shutdown()
            cluster.shutdown()
