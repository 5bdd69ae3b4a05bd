"""The files in k8s/ and cluster/, as far as they can be checked without a cloud."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
import ray
import yaml

import distrare as dr
from tests.cluster.manifests import built, tool
from tests.runtime.models import ROOT

FOLDERS = ["base", "overlays/s3", "overlays/volume", "notebook"]


def strict(schema):
    """A schema that refuses unknown fields, as the API server does in strict mode."""
    if "properties" in schema:
        schema["additionalProperties"] = False
    for inner in (*schema.get("properties", {}).values(), *filter(None, [schema.get("items")])):
        strict(inner)
    return schema


@pytest.fixture(scope="module")
def schemas():
    if "DISTRARE_KUBERAY" not in os.environ:
        pytest.skip("DISTRARE_KUBERAY does not name a folder of KubeRay's schemas")
    loader, found = getattr(yaml, "CSafeLoader", yaml.SafeLoader), {}
    for path in Path(os.environ["DISTRARE_KUBERAY"]).glob("*.yaml"):
        spec = yaml.load(path.read_text(), loader)["spec"]
        [version] = [version for version in spec["versions"] if version["name"] == "v1"]
        schema = strict(version["schema"]["openAPIV3Schema"])
        found[spec["names"]["kind"]] = jsonschema.Draft4Validator(schema)
    return found


def ray_object(folder):
    return built(folder).get("RayJob") or built(folder)["RayCluster"]


def cluster_and_pods(folder):
    spec = ray_object(folder)["spec"]
    cluster = spec.get("rayClusterSpec", spec)
    groups = [cluster["headGroupSpec"], *cluster["workerGroupSpecs"]]
    pods = [group["template"] for group in groups]
    return cluster, pods + ([spec["submitterPodTemplate"]] if cluster is not spec else [])


@pytest.mark.parametrize("folder", FOLDERS)
def test_manifests_fit_kuberays_schemas_strictly(folder, schemas):
    manifest = ray_object(folder)
    validator = schemas[manifest["kind"]]
    assert manifest["apiVersion"] == "ray.io/v1"
    validator.validate(manifest)
    assert not validator.is_valid(json.loads(json.dumps(manifest).replace('"limits"', '"limit"')))


@pytest.mark.parametrize("folder", FOLDERS)
def test_pods_are_authenticated_limited_restricted_and_fenced(folder):
    cluster, pods = cluster_and_pods(folder)
    assert cluster["authOptions"] == {"mode": "token"}
    assert f"ray=={cluster['rayVersion']}" in (ROOT / "constraints.txt").read_text().split()
    assert cluster["headGroupSpec"]["rayStartParams"]["num-cpus"] == "0"
    assert "Secret" not in built(folder)
    fenced = built(folder)["NetworkPolicy"]["spec"]["podSelector"]["matchLabels"]
    for pod in pods:
        assert fenced.items() <= pod["metadata"]["labels"].items()
        assert pod["spec"]["securityContext"]["runAsNonRoot"]
        assert pod["spec"]["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        for container in pod["spec"]["containers"]:
            assert container["image"].endswith(f"/distrare:{dr.__version__}")
            assert container["resources"]["requests"] == container["resources"]["limits"]
            assert container["securityContext"] == {
                "allowPrivilegeEscalation": False,
                "capabilities": {"drop": ["ALL"]},
            }


@pytest.mark.parametrize("folder", FOLDERS)
def test_prometheus_finds_and_may_reach_every_nodes_metrics(folder):
    name = ray_object(folder)["metadata"]["name"]
    monitors = yaml.safe_load_all((ROOT / "k8s/monitoring/pod-monitor.yaml").read_text())
    [monitor] = [each["spec"] for each in monitors if each["metadata"]["name"] == name]
    wanted, [endpoint] = monitor["selector"]["matchLabels"], monitor["podMetricsEndpoints"]
    assert endpoint["authorization"]["credentials"] == {"name": name, "key": "auth_token"}
    for pod in cluster_and_pods(folder)[1][:2]:
        assert wanted.items() <= pod["metadata"]["labels"].items()
        ports = pod["spec"]["containers"][0]["ports"]
        assert {"name": endpoint["port"], "containerPort": 8080} in ports
    rules = built(folder)["NetworkPolicy"]["spec"]["ingress"]
    [rule] = [rule for rule in rules if "prometheus" in str(rule["from"])]
    assert rule["ports"] == [{"protocol": "TCP", "port": 8080}]
    assert "PodMonitor" in built("monitoring").keys() - built(folder).keys()


def test_a_job_without_its_workers_or_its_head_fails_in_a_way_that_is_retried():
    job = ray_object("base")["spec"]
    assert job["backoffLimit"] > 0
    assert job["preRunningDeadlineSeconds"] > 0
    assert "activeDeadlineSeconds" not in job
    assert job["submitterConfig"] == {"backoffLimit": 0}
    pod = job["submitterPodTemplate"]["spec"]
    probe = pod["containers"][0]["livenessProbe"]
    seconds = probe["failureThreshold"] * (probe["periodSeconds"] + probe["timeoutSeconds"])
    assert seconds + pod["terminationGracePeriodSeconds"] < 300  # KubeRay's own patience


def test_the_submitters_probe_needs_no_token_and_tells_a_head_from_none(head):
    [submitter] = ray_object("base")["spec"]["submitterPodTemplate"]["spec"]["containers"]
    command = [sys.executable, *submitter["livenessProbe"]["exec"]["command"][1:]]

    def probe(address):
        return subprocess.run(command, env={"RAY_DASHBOARD_ADDRESS": address}).returncode

    assert probe(head.dashboard.removeprefix("http://")) == 0
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        assert probe("{}:{}".format(*deaf.getsockname())) == 1


def test_the_volume_overlay_mounts_the_jobs_out():
    out = ray_object("overlays/volume")["spec"]["entrypoint"].split()[-1]
    head = cluster_and_pods("overlays/volume")[1][0]["spec"]
    claim = built("overlays/volume")["PersistentVolumeClaim"]["metadata"]["name"]
    assert out.startswith(head["containers"][0]["volumeMounts"][0]["mountPath"] + "/")
    assert head["volumes"][0]["persistentVolumeClaim"]["claimName"] == claim


def test_the_launchers_configuration_fits_rays_schema():
    schema = json.loads((Path(ray.__file__).parent / "autoscaler/ray-schema.json").read_text())
    configuration = yaml.safe_load((ROOT / "cluster/aws.yaml").read_text())
    jsonschema.validate(configuration, schema)
    assert all((ROOT / path).exists() for path in configuration["file_mounts"].values())


def test_the_launchers_nodes_have_one_named_system_and_the_images_python():
    configuration = yaml.safe_load((ROOT / "cluster/aws.yaml").read_text())
    nodes = configuration["available_node_types"].values()
    [image] = {node["node_config"]["ImageId"] for node in nodes}
    assert "/ubuntu/server/24.04/" in image
    [python] = re.findall(r"FROM python:(\d+\.\d+\.\d+)", (ROOT / "cluster/Dockerfile").read_text())
    assert any(f"--python {python} " in command for command in configuration["setup_commands"])


def test_the_dockerfile_is_clean_and_copies_only_what_its_context_has():
    dockerfile = ROOT / "cluster/Dockerfile"
    subprocess.run([tool("hadolint"), dockerfile], check=True)
    context = (ROOT / ".dockerignore").read_text().split()
    for line in dockerfile.read_text().splitlines():
        for source in line.split()[1:-1] if line.startswith("COPY") else []:
            assert (ROOT / source).exists()
            assert f"!{source}" in context
