"""Three real nodes, of which some are broken. Each tells its name in the variable NODE."""

import json
import logging
import os
import time

import numpy as np
import pytest
import ray
from click.testing import CliRunner
from scipy import special

import distrare as dr
from distrare.cli import main
from tests.cluster.light import BOX
from tests.cluster.nodes import started_cluster
from tests.cluster.test_actors import here
from tests.cluster.waiting import until

CALL = {"above": 7.0, "rel_error": 0.1, "rng": 7}


@pytest.fixture(scope="module")
def nodes(ray_home):
    """The id of each node, by its name."""
    with started_cluster(ray_home) as cluster:
        ids = {
            n: cluster.add_node(num_cpus=1, env_vars={"NODE": n}, resources={n: 1}).node_id
            for n in "abc"
        }
        ray.init(cluster.address, log_to_driver=False)
        yield ids


def model(spoil, **options):
    """`spoil` gets the node's name and the right scores."""

    def score(x):
        return spoil(os.environ.get("NODE", "caller"), special.ndtri(x).sum(axis=-1))

    return dr.Model(BOX, score, **{"on_error": "event", "block_size": 256} | options)


def lacking(*names):
    def spoil(node, scores):
        if node in names:
            raise FileNotFoundError("no solver")
        return scores

    return spoil


def assert_unspoilt(spoil, named, nodes, call=CALL, workers=None, **options):
    with pytest.warns(dr.ResultWarning) as caught:
        result = dr.estimate(model(spoil, **options), **call, workers=workers)
    expected = here(dr.estimate, model(lacking(), **options), **call)
    assert (result.interval(), result.evaluations) == (expected.interval(), expected.evaluations)
    assert result.failed_evaluations == 0
    notes = [str(each.message) for each in caught if each.message.code == "node-set-aside"]
    assert {name for name, id in nodes.items() if id in "".join(notes)} == set(named)
    return "".join(notes)


def test_a_node_without_the_solver_and_one_that_differs_slightly_are_named(nodes, caplog):
    def spoil(node, scores):
        return lacking("a")(node, scores * (1 + 1e-11 * (node == "b")))

    with caplog.at_level(logging.INFO, "distrare"):
        notes = assert_unspoilt(spoil, "ab", nodes)
    assert "no solver" in notes
    assert "in place of" in notes
    assert "Set aside the node" in caplog.text
    assert "A worker joined" in caplog.text


def test_where_the_caller_cannot_score_the_majority_decides_even_for_one_worker(nodes):
    def spoil(node, scores):
        return lacking("caller")(node, scores + 0.1 * (node == "a"))

    assert_unspoilt(spoil, "a", nodes, workers=1)


def test_a_node_that_breaks_in_mid_run_adds_no_failure_and_costs_few_calls(nodes, tmp_path):
    def spoil(node, scores):
        with (tmp_path / node).open("a") as file:
            file.write("x")
        # The run is slow enough for it to have a say, even if its first answer is late and ignored.
        broken = (tmp_path / "a").exists() and (tmp_path / "a").stat().st_size > 3
        time.sleep(0.1 if len(os.listdir(tmp_path)) < 4 or not broken else 0.05)
        return np.nan if node == "a" and broken else scores

    call = {"above": 3.0, "method": "monte-carlo", "max_evaluations": 400, "rng": 1}
    assert_unspoilt(spoil, "a", nodes, call, vectorized=False, block_size=1)
    sizes = {path.name: path.stat().st_size for path in tmp_path.iterdir()}
    assert sizes["caller"] == 1
    assert 400 <= sizes["b"] + sizes["c"] + 2 <= 406


def test_the_models_own_failures_count_as_they_do_in_process(nodes):
    failing = model(lambda node, scores: np.where(scores < -5, np.nan, scores), on_error="safe")
    with pytest.warns(dr.ResultWarning):
        result, expected = dr.estimate(failing, **CALL), here(dr.estimate, failing, **CALL)
    assert result.failed_evaluations == expected.failed_evaluations > 0
    assert (result.interval(), result.warnings) == (expected.interval(), expected.warnings)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lacking("a", "b", "c"), r"works here, but on no node.*no solver.*data file"),
        (lacking("a", "b", "c", "caller"), r"works on no node.*no solver"),
        (lambda node, scores: scores + (node == "caller"), r"disagree.*a variable.*runtime_env"),
    ],
    ids=["every node", "the caller too", "a variable of the caller's"],
)
def test_with_no_good_node_there_is_no_probability(spoil, message, nodes, tmp_path):
    with pytest.raises(dr.RunError, match=message):
        dr.estimate(model(spoil), **CALL, out=tmp_path)
    assert not os.listdir(tmp_path)


def test_a_second_run_gets_room_from_the_first_and_gives_it_back(nodes):
    slow = model(lambda node, scores: (time.sleep(0.02), scores)[1])
    endless = {"above": 3.0, "method": "monte-carlo", "max_time": 250}
    first = dr.submit(dr.estimate, slow, **endless, name="first")
    until(lambda: first.status().workers == 3)
    assert dr.estimate(model(lacking(), resources={"a": 1}), **CALL).status == "converged"
    assert first.status().state == "running"
    until(lambda: first.status().workers == 3)
    listed = CliRunner().invoke(main, ["runs"]).output.splitlines()
    assert listed[1].split()[:2] == ["first", "running"]
    assert CliRunner().invoke(main, ["cancel", "first"]).output.startswith("first: cancelled")
    assert json.loads(CliRunner().invoke(main, ["runs", "--json"]).output)["first"]["workers"] == 0
    assert CliRunner().invoke(main, ["cancel", "other"]).exit_code == 2


def test_a_flaky_node_does_not_override_the_models_own_failures(nodes):
    def spoil(node, scores):
        lost = np.random.default_rng().random(len(scores)) < 0.2 * (node == "a")
        time.sleep(0.02)
        return np.where((scores < -4) | lost, np.nan, scores)

    call = {"above": 3.0, "method": "monte-carlo", "max_evaluations": 40_000, "rng": 1}
    with pytest.warns(dr.ResultWarning):
        result, expected = (
            dr.estimate(model(spoil), **call),
            here(dr.estimate, model(spoil), **call),
        )
    assert result.interval() == expected.interval()


def test_a_node_that_kills_its_workers_ends_no_run(nodes):
    def spoil(node, scores):
        if node == "a" and len(scores) == 256:
            os._exit(1)
        time.sleep(0.1)
        return scores

    call = {"above": 3.0, "method": "monte-carlo", "max_evaluations": 30_000, "rng": 1}
    assert (
        dr.estimate(model(spoil), **call).interval()
        == here(dr.estimate, model(lacking()), **call).interval()
    )
