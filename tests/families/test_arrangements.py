"""Tilts of finite spaces: their densities, and the permutation tests that they serve."""

import itertools
import math

import numpy as np
import pytest

import distrare as dr
from benchmarks.awkward import permutation_test
from distrare.families.arrangements import Arrangements
from tests.compatibility.calls import stopping_after
from tests.runtime.models import assert_same


@pytest.mark.parametrize("sizes", [None, [2, 3], [1, 1, 1, 1, 1], [2, 0, 3]])
def test_draws_follow_the_density_that_weighs_them(sizes):
    rng, values = np.random.default_rng(0), len(sizes or "ab")
    chances = rng.dirichlet(np.ones(values), (2, 5))
    own = Arrangements(
        chances, np.array([0.7, 0.28]), rng.permutation(5), sizes and np.array(sizes)
    )
    points = np.array([*itertools.product(range(values), repeat=5)])
    if sizes:
        points = points[[np.bincount(x, minlength=values).tolist() == sizes for x in points]]
    density = np.exp(-own.log_ratio(points)) / len(points)
    assert density.sum() == pytest.approx(1)
    digits, count = values ** np.arange(5), 100_000
    seen = np.bincount(own.sample(count, rng) @ digits, minlength=values**5)[points @ digits]
    assert seen.sum() == count
    assert (abs(seen - count * density) < 5 * np.sqrt(count * density)).all()


@pytest.mark.parametrize("space", ["subsets", "orders"])
def test_a_permutation_test_is_tilted(space, tmp_path):
    case = permutation_test(space, 30, 1e-10)
    result = case.estimate(rel_error=0.02, rng=0)
    assert result.method == "cross-entropy"
    assert abs(case.errors_off(result)) < 4
    with stopping_after(result.evaluations // 2):
        case.estimate(rel_error=0.02, rng=0, out=tmp_path)
    assert_same(case.estimate(rel_error=0.02, rng=0, out=tmp_path), result)


def test_both_sides_of_a_two_sided_test_count():
    case = permutation_test("subsets", 30, 1e-10)
    middle = case.model.score(np.ones((1, 60)))[0] / 2
    model = dr.Model(case.model.inputs, lambda x: abs(case.model.score(x) - middle))
    result = dr.estimate(model, above=case.event["above"] - middle, rel_error=0.02, rng=0)
    assert abs(result.log_probability - case.log_truth - math.log(2)) < 4 * result.relative_error
