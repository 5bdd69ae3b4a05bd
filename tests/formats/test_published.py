"""Public instance files, checked by their published solutions."""

import os
from pathlib import Path

import numpy as np
import pytest

import distrare as dr
from benchmarks.optimisation import known

pytestmark = pytest.mark.skipif(
    "DISTRARE_DATA" not in os.environ, reason="DISTRARE_DATA does not name the instance files"
)


def path(name):
    return Path(os.environ["DISTRARE_DATA"], name)


def test_published_tours_have_their_lengths():
    checked = 0
    for name, model, best in known("tsp"):
        if (file := path(f"tsplib/{name}").with_suffix(".opt.tour")).exists():
            words = file.read_text().split("TOUR_SECTION")[1].split()[: model.dimension]
            assert model.score(np.array([words], int) - 1) == best, name
            checked += 1
    assert checked >= 5


def test_published_assignments_have_their_costs():
    for name, model, best in known("qap"):
        words = path(f"qaplib/{name}").with_suffix(".sln").read_text().replace(",", " ").split()
        assert model.score(np.array([words[2:]], int) - 1) == best, name


@pytest.mark.parametrize(
    ("verb", "name", "problem", "best"),
    [
        (dr.minimize, "tsplib/berlin52.tsp", None, 7542),
        (dr.minimize, "tsplib/bayg29.tsp", None, 1610),
        (dr.minimize, "tsplib/ftv33.atsp", None, 1286),
        (dr.minimize, "qaplib/chr15a.dat", None, 9896),
        (dr.maximize, "knapsack/sento1.dat", None, 7772),
        (dr.maximize, "knapsack/mknap2.txt", "sento1", 7772),
        (dr.maximize, "knapsack/mknap1.txt", 2, 8706.1),
    ],
)
def test_known_optima_are_found(verb, name, problem, best):
    assert verb(dr.read(path(name), problem=problem), rng=0).fun == pytest.approx(best)


def test_a_satlib_formula_has_its_count():
    result = dr.count(dr.read(path("cnf/uf20-01.cnf")), rng=0)
    assert abs(result.count / 8 - 1) < 4 * result.relative_error
