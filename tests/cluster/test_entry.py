"""The ways in from outside: a job, a notebook, and a driver that is killed."""

import json
import os
import shlex
import shutil
import subprocess
import sys

import nbclient
import nbformat
import psutil
import pytest
import ray
import yaml
from scipy import stats

import distrare as dr
from tests.cluster.light import model
from tests.cluster.manifests import built, tool
from tests.cluster.waiting import until
from tests.runtime.models import EVENT, METHODS, ROOT, assert_same, python_environment


def test_the_rayjobs_entry_point_runs_as_a_job_and_again(head, s3, s3_server, tmp_path):
    job = built("overlays/s3")["RayJob"]["spec"]
    entry = shlex.split(job["entrypoint"].replace("s3://your-bucket/bridge-grid", s3))
    # These options keep the test short.
    entry += ["--rel-error", "0.1", "--workers", "1", "--method", "splitting"]
    environment = yaml.safe_load((ROOT / "cluster/runtime-env.yaml").read_text())
    environment["env_vars"] |= yaml.safe_load(job["runtimeEnvYAML"])["env_vars"]
    environment["env_vars"]["AWS_ENDPOINT_URL"] = s3_server
    # This stands for the image's /app.
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    environment["working_dir"] = str(tmp_path)
    submit = [tool("ray"), "job", "submit", "--address", head.dashboard, "--runtime-env-json"]
    done = subprocess.run(
        [*submit, json.dumps(environment), "--", *entry],
        cwd=ROOT,
        env=head.environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "1 worker" in done.stdout
    result = dr.load(s3)
    assert abs(result.probability / 5.96e-8 - 1) < 4 * result.relative_error

    retry = [sys.executable, *entry[1:], "--json"]
    printed = subprocess.check_output(retry, cwd=ROOT, env=python_environment())
    assert json.loads(printed)["probability"] == result.probability


@pytest.mark.parametrize("out", ["runs/x", "/tmp/ray/runtime_resources/working_dir_files/x"])
def test_a_job_refuses_an_out_that_would_be_lost(out, monkeypatch):
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")
    with pytest.raises(dr.InputError, match="would be lost"):
        dr.estimate(model(), **EVENT, out=out)


def test_the_example_notebook_survives_a_restart_of_its_kernel(head, tmp_path):
    (tmp_path / "only_here.py").write_text("def total(x):\n    return x.sum(axis=1)\n")
    environment = python_environment(RAY_ADDRESS=head.client, HOME=str(tmp_path))

    def execute(*tags):
        notebook = nbformat.read(ROOT / "examples/cluster.ipynb", 4)
        cells = [cell for cell in notebook.cells if set(tags) & set(cell.metadata.get("tags", []))]
        # The notebook's score calls a module beside it, which the cluster does not have.
        for cell in cells:
            cell.source = cell.source.replace("x.sum(axis=1)", "only_here.total(x)")
            cell.source = cell.source.replace("workers=2", "workers=1")  # each would compile
        cells[0].source += "\nimport only_here"
        notebook.cells = cells
        client = nbclient.NotebookClient(notebook, shutdown_kernel="immediate")
        client.execute(cwd=str(tmp_path), env=environment)
        return [out["data"]["text/plain"] for out in cells[-1].outputs if "data" in out]

    assert execute("setup", "submit")[-1].startswith("running")
    *bar, shown = execute("setup", "attach")
    assert bar
    expected = dr.estimate(dr.Model([stats.expon()] * 10, lambda x: x.sum(axis=1)), above=60, rng=1)
    assert shown == repr(expected)


def test_a_plain_call_over_ray_client_gives_the_same_bits_and_disconnects(head, tmp_path):
    result = dr.estimate(model(), **EVENT, address=head.client, workers=1, out=tmp_path)
    assert not ray.is_initialized()
    assert_same(result, dr.estimate(model(), **EVENT))
    assert_same(dr.load(tmp_path), result)


DRIVER = f"""
import sys, time
import distrare as dr
from tests.cluster.light import model
slow = model(lambda: time.sleep(0.3))
dr.estimate(slow, **{EVENT}, method=sys.argv[1], address=sys.argv[2], out=sys.argv[3], workers=1)
"""


def test_drivers_that_are_killed_leave_runs_that_resume_to_the_same_bits(head, tmp_path):
    def both_have_saved_twice():
        for path in tmp_path.glob("*/checkpoint.arrow"):
            saves[path.parent.name].add(path.stat().st_mtime_ns)
        return min(map(len, saves.values())) >= 2

    saves = {method: set() for method in METHODS}
    drivers = [
        psutil.Popen(
            [sys.executable, "-c", DRIVER, method, head.address, tmp_path / method],
            env=python_environment(),
        )
        for method in METHODS
    ]
    try:
        until(both_have_saved_twice)
    finally:
        for driver in drivers:
            driver.kill()
            driver.wait()
    for method in METHODS:
        assert "result.arrow" not in os.listdir(tmp_path / method)
        resumed = dr.estimate(model(), **EVENT, method=method, out=tmp_path / method)
        assert_same(resumed, dr.estimate(model(), **EVENT, method=method))
