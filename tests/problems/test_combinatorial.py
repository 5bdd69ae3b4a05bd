"""The built-in optimisation models against brute force and other exact methods."""

import itertools

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.cluster import vq

import distrare as dr
from benchmarks.instances import blobs, least_maze_cost
from distrare.compiled import seed_from
from distrare.problems.three_opt import improve_tours


def orderings(n):
    return np.array(list(itertools.permutations(range(n))))


def labellings(n, k):
    return np.array(list(itertools.product(range(k), repeat=n)))


def assert_optimal(verb, model, points, score):
    """The model has this score, and the verb finds its best value among the points."""
    scores = score(points)
    assert model.score(points) == pytest.approx(scores)
    result = verb(model, rng=0)
    assert result.fun == pytest.approx(scores.max() if verb is dr.maximize else scores.min())
    assert result.fun == model.score(result.x[None])[0]
    assert (points == result.x).all(axis=1).any()


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("n", [1, 2, 4, 5, 8])
def test_travelling_salesman(n, symmetric):
    d = np.random.default_rng(n).normal(size=(n, n)) * (1 - np.eye(n))
    d[0, 2:3] = np.inf
    d = d + d.T if symmetric else d
    model = dr.problems.travelling_salesman(d + 9999 * np.eye(n))
    assert_optimal(dr.minimize, model, orderings(n), lambda x: d[np.roll(x, 1, 1), x].sum(axis=1))


@pytest.mark.parametrize("symmetric", [True, False])
def test_kicks_keep_their_accounts_so_a_tour_never_lengthens(symmetric):
    rng = np.random.default_rng(0)
    d = rng.integers(0, 30, (70, 70))
    model = dr.problems.travelling_salesman(d + d.T if symmetric else d)
    own, tours = model.search, rng.permuted(np.tile(np.arange(70), (10, 1)), axis=1)
    for _ in range(10):
        before = model.score(tours)
        improve_tours(seed_from(rng), tours, own.distances, own.nearest, symmetric, own.tolerance)
        assert (np.sort(tours) == np.arange(70)).all()
        assert (model.score(tours) <= before).all()


@pytest.mark.parametrize("n", [1, 2, 8])
def test_quadratic_assignment_with_asymmetry_and_diagonals(n):
    a, b = np.random.default_rng(n).normal(size=(2, n, n))
    model = dr.problems.quadratic_assignment(a, b)
    assert_optimal(
        dr.minimize, model, orderings(n), lambda x: (a * b[x[:, :, None], x[:, None]]).sum((1, 2))
    )


@pytest.mark.parametrize("seed", range(3))
def test_knapsack_matches_integer_programming(seed):
    rng = np.random.default_rng(seed)
    weights = rng.integers(0, 100, (4, 30))
    profits, room = weights.mean(axis=0) + rng.integers(0, 40, 30), weights.sum(axis=1) // 4
    exact = optimize.milp(
        -profits,
        integrality=1,
        bounds=(0, 1),
        constraints=(weights, 0, room),
        options={"mip_rel_gap": 0},
    )
    model = dr.problems.knapsack(profits, weights, room)
    assert dr.maximize(model, rng=0).fun == pytest.approx(-exact.fun)
    assert (weights @ dr.maximize(model, rng=0, max_evaluations=10).x <= room).all()


def test_an_overloaded_knapsack_is_called_infeasible():
    model = dr.problems.knapsack([1] * 60, [1] * 60, 2)
    with pytest.warns(RuntimeWarning, match="No feasible point"):
        result = dr.maximize(model, method="cross-entropy", max_evaluations=50, rng=0)
    assert result.status == "infeasible"
    with pytest.warns(RuntimeWarning) as caught:
        dr.minimize(model, max_evaluations=50, rng=0)
    assert "serves maximize only" in str(caught[-1].message)


@pytest.mark.parametrize("verb", [dr.maximize, dr.minimize])
@pytest.mark.parametrize(("parts", "sizes"), [(2, None), (3, None), (2, [3, 6]), (3, [2, 3, 4])])
def test_cuts(parts, sizes, verb):
    w = np.triu(np.random.default_rng(parts).integers(-3, 6, (9, 9)), 1)
    points = labellings(9, parts)
    if sizes:
        points = points[(np.sort(points) == np.repeat(range(parts), sizes)).all(axis=1)]
    model = dr.problems.max_cut(sparse.csr_array(w + w.T), parts, sizes=sizes)
    assert_optimal(verb, model, points, lambda x: (w * (x[:, :, None] != x[:, None])).sum((1, 2)))


@pytest.mark.parametrize("k", [1, 3])
def test_clustering_of_a_few_points(k):
    data = np.random.default_rng(0).normal(size=(7, 2))

    def loss(x):
        return np.array([sum(data[y == j].var(0).sum() * sum(y == j) for j in set(y)) for y in x])

    assert_optimal(dr.minimize, dr.problems.clustering(data, k), labellings(7, k), loss)


def test_clustering_is_no_worse_than_ten_starts_of_k_means():
    data = blobs(300, 2, 12)
    model = dr.problems.clustering(data, 12)
    starts = [vq.kmeans2(data, 12, 50, minit="++", rng=seed)[1] for seed in range(10)]
    assert dr.minimize(model, rng=0).fun <= model.score(np.array(starts)).min() * (1 + 1e-12)


def test_the_maze_policy_matches_value_iteration(tmp_path):
    model = dr.problems.maze(10)
    result = dr.minimize(model, rng=0, out=tmp_path)
    assert result.fun == pytest.approx(least_maze_cost(model.points), rel=0.02)
    assert result.fun == model.score(result.x[None])[0]
    assert dr.minimize(model, rng=0, max_evaluations=1500).evaluations <= 1500


def test_policy_search_is_not_taken_in_by_a_gamble():
    # From state 0: pay 5 and finish, or pay 1 for a chance of one in ten to finish.
    transitions = [[[0, 1], [0.9, 0.1]], [[0, 1], [0, 1]]]
    result = dr.minimize(dr.problems.policy_search(transitions, [[5, 1], [0, 0]]), rng=0)
    assert (result.x[0], result.fun) == (0, 5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.travelling_salesman(np.ones((5, 2))), "square"),
        (lambda p: p.travelling_salesman(points=np.zeros((5001, 2))), "limit of 5,000"),
        (lambda p: p.travelling_salesman(points=[[0, 1], [np.nan, 2]]), r"\[1, 0\] is nan"),
        (lambda p: p.quadratic_assignment(np.eye(2), np.eye(3)), "has 2 rows"),
        (lambda p: p.quadratic_assignment(np.eye(2), np.eye(2)).score([[1, 2]]), "from 0 to 1"),
        (lambda p: p.knapsack([1, 2], [[1, 2, 3]], [4]), "a column for each"),
        (lambda p: p.knapsack([1, 2], [1, -2], 4), "negative"),
        (lambda p: p.max_cut([[0, 1], [0, 0]]), "symmetric"),
        (lambda p: p.max_cut(np.ones((4, 4)), sizes=[2, 3]), "all 4 nodes"),
        (lambda p: p.cnf([[1, 0]]), "not a literal"),
        (lambda p: p.cnf([[1, 5]], 3), "variables"),
        (lambda p: p.clustering(np.eye(3), 4), "from 1 to 3"),
        (lambda p: p.policy_search(np.ones((2, 1, 2)), np.ones((2, 1))), "sum to 1"),
    ],
)
def test_bad_data_is_refused(call, message):
    with pytest.raises(dr.InputError, match=message):
        call(dr.problems)
