"""Keeps every Ray and S3 client that a test starts on loopback, and out of the user's home."""

import gc
import logging
import os
import secrets
import signal

import pytest

pytest.register_assert_rewrite("tests.runtime.models")

for name in [name for name in os.environ if name.startswith(("RAY_", "AWS_"))]:
    del os.environ[name]

# The tests start some hundred processes, and each would compile the package's source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ["OPENBLAS_THREAD_TIMEOUT"] = "4"  # idle threads would spin on the other test's core
gc.set_threshold(50_000)  # Numba's compiler makes a great many objects

# Ray reads these when it is imported, so they cannot wait for a fixture.
os.environ.update(
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
    RAY_ENABLE_UV_RUN_RUNTIME_ENV="0",
    RAY_USAGE_STATS_ENABLED="0",
    RAY_USAGE_STATS_REPORT_URL="http://127.0.0.1:9/",
    REPORTER_UPDATE_INTERVAL_MS="600000",  # each node's agent would survey every process
    RAY_worker_niceness="0",  # or the tests that run beside them would starve the actors
    RAY_AUTH_TOKEN=secrets.token_hex(32),
    AWS_EC2_METADATA_DISABLED="true",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    no_proxy="127.0.0.1,localhost,::1",
)


# `make test` leaves these files to `make test-slow`.
SLOW = {
    *(f"cluster/test_{name}" for name in ("bad_nodes", "entry", "nodes", "slurm", "solvers")),
    *("parametric/test_blind_spots", "parametric/test_design", "processes/test_path_means"),
    *("surrogate/test_estimates", "surrogate/test_slow_means"),
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests that start Ray share one process, so that only one cluster runs at a time."""
    for item in items:
        if item.path.parent.name == "cluster":
            item.add_marker(pytest.mark.xdist_group("ray"))
        if f"{item.path.parent.name}/{item.path.stem}" in SLOW:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def interruptible():
    """A shell starts a background job with Ctrl-C ignored, and some tests press it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def s3_server():
    """Moto's server, with the bucket ``runs``."""
    import boto3
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    boto3.client("s3", endpoint_url=endpoint).create_bucket(Bucket="runs")
    yield endpoint
    server.stop()


@pytest.fixture
def s3(s3_server, monkeypatch):
    """The URI of a fresh folder on S3."""
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3_server)
    return f"s3://runs/{secrets.token_hex(4)}"


@pytest.fixture
def no_surrogate(monkeypatch):
    monkeypatch.setattr("distrare.verbs.surrogate._needs_none", lambda target: "sampling is tested")
