import itertools
import math

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from distrare.model.target import Target
from distrare.moves import walker_for
from tests.helpers import context


def assert_counts(result, exact):
    assert result.status == "converged"
    assert abs(result.log_count - math.log(exact)) <= 4 * result.relative_error


@pytest.mark.parametrize(("n", "level", "exact"), [(10, 375, 2903), (32, 11440, 1)])
def test_the_permutation_counts(n, level, exact):
    model = dr.problems.permutation_sum(n)
    result = dr.count(model, above=level, rng=0)
    assert_counts(result, exact)
    assert (model.score(result.samples) >= level).all()


@pytest.mark.parametrize(
    ("space", "score", "level", "exact"),
    [
        (dr.Bits(60), lambda x: x.sum(axis=1), 3, sum(math.comb(60, k) for k in range(4))),
        (dr.Choices(12, 6), lambda x: x.sum(axis=1), 5, math.comb(17, 5)),
        (dr.Subsets(40, 10), lambda x: x[:, 15:].sum(axis=1), 0, math.comb(15, 10)),
        (dr.Partitions([4, 4, 8]), lambda x: x[:, :4].sum(axis=1), 0, math.comb(12, 4)),
        (dr.Permutations(12), lambda x: (x != np.arange(12)).sum(axis=1), 3, 1 + 66 + 440),
        ([dr.Bits(20), 7, dr.Subsets(5, 2)], lambda x: x.sum(axis=1), 10, 21 * 10),
    ],
)
def test_a_users_score_is_counted_on_every_space(space, score, level, exact):
    assert_counts(dr.count(dr.Model(space, score), below=level, rng=0), exact)


def random_clauses(rng, variables, count):
    literals = rng.integers(1, variables + 1, (count, 3)) * rng.choice([-1, 1], (count, 3))
    return literals.tolist()


def test_a_formula_knows_its_level_and_has_the_count_of_brute_force():
    clauses = random_clauses(np.random.default_rng(0), 14, 45)  # some repeat or negate a literal
    x = np.array(list(itertools.product([0, 1], repeat=15)))
    satisfied = sum(np.any([x[:, abs(v) - 1] == (v > 0) for v in c], axis=0) for c in clauses)
    model = dr.problems.cnf(clauses, 15)
    assert (model.score(x) == satisfied).all()
    assert_counts(dr.count(model, rng=0), (satisfied == 45).sum())
    assert dr.maximize(model, rng=0).fun == 45


def test_a_formula_without_models_gets_a_bound():
    with pytest.warns(RuntimeWarning):
        result = dr.count(dr.problems.cnf([[1], [-1], [2, 3]]), rng=0, max_evaluations=10**5)
    assert math.isnan(result.count)
    assert result.interval()[0] == 0
    assert "unknown" in repr(result)


def test_a_count_past_the_range_of_floats_is_stored_and_shown(tmp_path):
    model = dr.Model(dr.Bits(1500), lambda x: x[:, 0])
    dr.count(model, above=1, rng=0, out=tmp_path)
    result = dr.load(tmp_path)
    assert_counts(result, 2**1499)
    assert result.count == math.inf
    assert "e+451" in repr(result)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (dr.Model(stats.norm(), lambda x: x[:, 0]), "finite spaces"),
        (dr.Model([dr.Bits(2), dr.Box(0, 1)], lambda x: x[:, 0]), "finite spaces"),
        (dr.Model(dr.Bits(2), lambda x, rng: x[:, 0], noisy=True), "noisy"),
    ],
)
def test_what_has_no_count_is_refused(model, message):
    with pytest.raises(dr.InputError, match=message):
        dr.count(model, above=1)


def weighted(space):
    return dr.Model(space, lambda x: x @ np.arange(x.shape[1]))


MODELS = {
    "bits": lambda: weighted(dr.Bits(6)),
    "choices": lambda: weighted(dr.Choices(2, 9)),
    "subsets": lambda: weighted(dr.Subsets(8, 2)),
    "partitions": lambda: weighted(dr.Partitions([1, 2, 3])),
    "permutations": lambda: weighted(dr.Permutations(5)),
    "tours": lambda: weighted(dr.Tours(5)),
    "several": lambda: weighted([dr.Permutations(1), dr.Bits(3), dr.Permutations(3)]),
    "permutation sum": lambda: dr.problems.permutation_sum(5),
    "formula": lambda: dr.problems.cnf(random_clauses(np.random.default_rng(0), 6, 12), 6),
}


@pytest.mark.parametrize("above", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_a_move_on_a_finite_space_keeps_the_uniform_law(name, above):
    target, work = Target(MODELS[name](), above), context()
    walker = walker_for(target)
    states, scores = walker.draw(20_000, work)
    level = np.median(scores)
    states, scores = states[scores >= level], scores[scores >= level]
    before = states.copy()
    for _ in range(20):
        walker.step(states, scores, level, 0.1, work)
    points, counts = np.unique(states, axis=0, return_counts=True)
    assert np.array_equal(points, np.unique(before, axis=0))
    assert stats.chisquare(counts).pvalue > 1e-4
    assert (states != before).any(axis=1).mean() > 0.5
    assert (scores == target.score(states, work)).all()
