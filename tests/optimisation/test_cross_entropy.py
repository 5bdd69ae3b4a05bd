"""The variants of cross-entropy optimisation, and its families."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.spatial import distance

import distrare as dr
from benchmarks.instances import dodecahedron, hammersley, two_blocks
from distrare.families.search.discrete import Table


@pytest.mark.parametrize(
    ("weights", "levels", "means"),
    [
        # De Boer et al., example 3.1, and Rubinstein and Kroese, example 8.8.
        ([1, 3, 5, 6, 3, 6, 5, 2, 2, 2], [26, 28], [[1, 1, 0.5, 0, 0], [1, 1, 0, 0, 0]]),
        ([2, 2, 5, 0, 1, 0, 3, 4, 2, 1], [15, 16], [[1, 0, 0.5, 0, 1], [1, 0, 1, 0, 1]]),
    ],
)
def test_the_deterministic_version_repeats_the_five_node_examples(weights, levels, means):
    cut = dr.problems.max_cut(distance.squareform(weights))
    result = dr.maximize(dr.Model([1, dr.Bits(4)], cut.score), method="deterministic-cross-entropy")
    assert result.history["level"].to_pylist() == levels
    assert result.details["means"] == means
    assert (result.x.tolist(), result.fun, result.status) == (means[-1], levels[-1], "converged")


@pytest.mark.parametrize("option", ["weighted", "adaptive"])
def test_the_variants_cut_two_blocks_apart(option):
    method = dr.CrossEntropy(population=300, **{option: True})
    result = dr.maximize(dr.problems.max_cut(two_blocks(20)), method=method, rng=0)
    assert (result.fun, result.status) == (400, "converged")


def test_weights_favour_the_best_of_the_elite():
    def first_step(weighted):
        model = dr.Model(dr.Bits(20), lambda x: 3.0 ** x.sum(axis=1))
        method = dr.CrossEntropy(population=2000, rarity=0.5, weighted=weighted)
        return dr.maximize(model, method=method, rng=0).history["level"][2].as_py()

    assert first_step(True) > first_step(False)


def test_the_adaptive_variant_calls_a_patternless_score_unreliable():
    keys = np.random.default_rng(0).normal(size=300)
    model = dr.Model(dr.Bits(300), lambda x: np.sin(1e6 * (x * keys).sum(axis=1)))
    method = dr.CrossEntropy(population=50, smoothing=0.01, adaptive=True)
    with pytest.warns(RuntimeWarning, match="found the problem hard"):
        result = dr.maximize(model, method=method, rng=0)
    assert result.status == "unreliable"
    sizes = result.history["samples"].to_pylist()
    assert min(sizes) == 50 < max(sizes) <= 1000


def test_the_dodecahedron_is_cut_in_24_edges():
    model = dr.problems.max_cut(dodecahedron())
    assert dr.maximize(model, method="cross-entropy", rng=0).fun == 24


def test_a_transition_matrix_tours_the_hammersley_points():
    model = dr.problems.travelling_salesman(points=hammersley(5))
    method = dr.CrossEntropy(population=5 * 32**2, rarity=0.03, smoothing=0.7, patience=3)
    assert dr.minimize(model, method=method, rng=0).fun < 1.03 * dr.minimize(model, rng=0).fun


def test_tours_are_drawn_with_the_probabilities_of_the_matrix():
    rng = np.random.default_rng(0)
    table = rng.dirichlet(np.ones(5), 5)
    exact = {}
    for tour in itertools.permutations(range(5)):
        steps = [table[a, tour[k]] / table[a, tour[k:]].sum() for k, a in enumerate(tour[:-1], 1)]
        start = tour.index(0)
        key = tour[start:] + tour[:start]
        exact[key] = exact.get(key, 0) + np.prod(steps) / 5
    tours, counts = np.unique(
        Table(dr.Tours(5)).sample(table, 10**5, rng), axis=0, return_counts=True
    )
    assert stats.chisquare(counts, [1e5 * exact[tuple(tour)] for tour in tours]).pvalue > 1e-4


class Poissons:
    nominal = np.full(3, 5.0)

    def statistics(self, x):
        return x

    def sample(self, means, n, rng):
        return rng.poisson(means, (n, 3))


def test_a_models_own_family_is_used():
    inputs = [stats.poisson(5)] * 3
    model = dr.Model(inputs, lambda x: abs(x - [1, 8, 14]).sum(axis=1), family=Poissons())
    assert dr.minimize(model, rng=0).x.tolist() == [1, 8, 14]
