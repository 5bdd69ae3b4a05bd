"""Optimisers on the shared runtime: resuming, Ray, and the commands."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

import distrare as dr
from distrare.cli import main

CASES = {
    "splitting": (dr.Permutations(6), False, "splitting"),
    "cross-entropy": ([dr.Bits(3), dr.Box([0, 0], 1)], False, "cross-entropy"),
    "noisy": (dr.Box([0, 0], 1), True, "cross-entropy"),
    "deterministic": (dr.Bits(11), False, "deterministic-cross-entropy"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_run_that_failed_midway_resumes_to_the_same_answer(case, tmp_path):
    inputs, noisy, method = CASES[case]
    left = [np.inf]

    def score(x, rng=None):
        left[0] -= len(x)
        if left[0] < 0:
            raise OSError("The licence server is down.")
        return np.cos(x + np.arange(x.shape[1])).sum(axis=1) + (rng.random(len(x)) if rng else 0)

    model = dr.Model(inputs, score, noisy=noisy)
    options = {"method": method, "rng": 0, "max_evaluations": 4000}
    whole = dr.minimize(model, **options)
    left[0] = 1500
    with pytest.raises(dr.ScoreError):
        dr.minimize(model, out=tmp_path, **options)
    left[0] = np.inf
    resumed = dr.minimize(model, out=tmp_path, **options)
    assert (resumed.fun, resumed.evaluations) == (whole.fun, whole.evaluations)
    assert resumed.history == whole.history


def test_a_larger_budget_continues_a_run(tmp_path):
    model = dr.Model(dr.Bits(60), lambda x: x.sum(axis=1))
    first = dr.maximize(model, max_evaluations=200, out=tmp_path, rng=0)
    second = dr.maximize(model, max_evaluations=20_000, out=tmp_path)
    assert (first.status, second.fun) == ("out of budget", 60)
    assert second.history[: len(first.history)] == first.history


def command(*words):
    return CliRunner().invoke(main, [*map(str, words)], catch_exceptions=False)


def test_the_commands_read_instance_files(tmp_path):
    (tmp_path / "square.csv").write_text("x,y\n0,0\n1,1\n0,1\n1,0\n")
    (tmp_path / "path.txt").write_text("3 2\n1 2 5\n2 3 4\n")
    (tmp_path / "either.cnf").write_text("p cnf 3 1\n1 2 0\n")
    tour = command("minimize", tmp_path / "square.csv", "--json", "--out", tmp_path / "run")
    assert json.loads(tour.stdout)["fun"] == 4
    stored = dr.load(tmp_path / "run")
    assert (stored.picture, stored.points.tolist()) == ("tour", [[0, 0], [1, 1], [0, 1], [1, 0]])
    assert command("maximize", tmp_path / "path.txt").stdout.split()[:2] == ["maximum", "9"]
    count = json.loads(command("count", tmp_path / "either.cnf", "--json", "--seed", 0).stdout)
    assert abs(count["count"] / 6 - 1) < 4 * count["relative_error"]
    assert command("minimize", tmp_path / "missing.tsp").exit_code == 2
