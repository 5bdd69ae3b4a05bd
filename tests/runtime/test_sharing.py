"""How runs split a cluster, which nodes they trust, and how many CPUs a process may use."""

import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import distrare as dr
from distrare.model.target import Target
from distrare.runtime import placement
from distrare.runtime.cluster.sharing import Claim, autoscales, share
from distrare.runtime.cluster.vetting import Jury, Node
from distrare.runtime.testimony import THOROUGH, probe_score


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 4), min_size=1, max_size=5), st.integers(30, 200))
def test_elastic_runs_fill_a_cluster_evenly(needs, cpus):
    claims = {str(k): Claim(cpus // need, {"CPU": need}, True) for k, need in enumerate(needs)}
    used = [
        share(name, claims, {"CPU": cpus}) * claim.needs["CPU"] for name, claim in claims.items()
    ]
    assert cpus - max(needs) < sum(used) <= cpus
    assert min(used) > cpus / len(needs) - max(needs)


def test_fixed_and_small_claims_leave_the_rest():
    claims = {
        "fixed": Claim(60, {"CPU": 1}, False),
        "on GPUs": Claim(2, {"CPU": 1, "GPU": 1}, True),
        "wide": Claim(100, {"CPU": 1}, True),
    }
    assert [share(name, claims, {"CPU": 100, "GPU": 2}) for name in claims] == [60, 2, 38]


def test_an_autoscaler_is_told_by_what_it_leaves_on_a_node(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (configuration := tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    assert not autoscales()
    configuration.write_text('{"available_node_types": {}}')
    assert autoscales()
    for command, expected in [("ray start --head", False), ("ray start --head --no-monitor", True)]:
        monkeypatch.setenv("KUBERAY_GEN_RAY_START_CMD", command)
        assert autoscales() == expected


def probed(change, repeats=THOROUGH, **options):
    model = dr.Model([stats.norm()] * 3, lambda x: change(x.sum(axis=-1)), **options)
    return probe_score(Target(model), repeats)


def admitted(caller, *nodes):
    jury = Jury(strict=True)
    jury.hear_caller(caller)
    jury.nodes = {str(k): Node(str(k), str(k), own) for k, own in enumerate(nodes)}
    jury.settle(more=False)
    return [jury.admits(node, node.testimony) for node in jury.nodes.values()]


def test_rounding_is_no_difference_and_another_build_is_none_for_the_caller():
    exact, rounded, other = (probed(lambda s, e=e: s * (1 + e)) for e in (0, 4e-16, 1e-8))
    assert admitted(exact, rounded, other) == [True, False]
    assert admitted(other, exact, rounded) == [True, True]


def test_a_score_that_varies_or_fails_at_random_condemns_no_node():
    rng = np.random.default_rng(0)
    for change in (
        lambda s: s + 1e-9 * rng.normal(size=s.shape),
        lambda s: 1.0 * (rng.random(s.shape) < 0.3),
        lambda s: np.where(rng.random(s.shape) < 0.2, np.nan, s),
    ):
        for _ in range(20):
            assert admitted(*(probed(change) for _ in range(3))) == [True, True]


def test_noise_or_failures_that_only_one_node_has_are_its_own():
    rng, exact = np.random.default_rng(0), probed(lambda s: s)
    noisy = probed(lambda s: s + 1e-6 * rng.normal(size=s.shape))
    partial = probed(lambda s: np.where(s > 2, np.nan, s))
    assert admitted(exact, exact, noisy, partial) == [True, False, False]


def test_two_nodes_that_disagree_with_no_one_to_ask_stop_the_run():
    absent = probed(lambda s: s * np.nan)
    with pytest.raises(dr.RunError, match="no majority"):
        admitted(absent, probed(lambda s: s), probed(lambda s: s + 1))


def test_a_slow_score_is_probed_by_one_call_unless_that_is_disputed():
    calls, jury = [], Jury(strict=True)
    own = probed(lambda s: (calls.append(s), s)[1], 1, vectorized=False)
    jury.hear_caller(own)
    assert (len(calls), jury.rounds_to_repeat(own)) == (1, 0)
    assert jury.rounds_to_repeat(probed(lambda s: s + 1, 1, vectorized=False)) == 1


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}),
        (
            "3:cpu,cpuacct:/job",
            {"cpu,cpuacct/cpu.cfs_quota_us": "250", "cpu,cpuacct/cpu.cfs_period_us": "100"},
        ),
    ],
)
def test_a_containers_limit_is_found(line, files, tmp_path):
    for name, text in (files | {"own": f"5:memory:/job\n{line}"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert [*placement._quotas(tmp_path / "own", tmp_path)] == [2.5]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this system binds no CPUs")
def test_a_process_bound_to_one_cpu_has_one():
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(before)])
    try:
        assert placement.usable_cpus() == 1
    finally:
        os.sched_setaffinity(0, before)


def test_a_varying_score_or_a_failure_at_the_probe_hides_no_wrong_node():
    rng = np.random.default_rng(0)
    for options in ({}, {"vectorized": False}):
        right, also, doubled = (
            probed(lambda s, k=k: k * s * rng.normal(1, 1e-3, s.shape), **options)
            for k in (1, 1, 2)
        )
        assert admitted(right, also, doubled) == [True, False]
    exact = probed(lambda s: s, 1, vectorized=False)
    [known] = exact.values.values()
    elsewhere = probed(lambda s: np.nan if s == known.item() else s + 3, vectorized=False)
    assert admitted(exact, exact, elsewhere) == [True, False]


def test_a_later_node_that_contradicts_a_lone_one_stops_the_run():
    jury = Jury(strict=True)
    jury.nodes["stub"] = Node("stub", "stub", probed(lambda s: 0 * s))
    jury.settle(more=False)
    later = Node("real", "real", probed(lambda s: s))
    with pytest.raises(dr.RunError, match="no majority"):
        jury.admits(later, later.testimony)
