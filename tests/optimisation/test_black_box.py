"""A user's own score, over every space and with every method."""

import itertools

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks.instances import rastrigin, rosenbrock

METHODS = ["splitting", "cross-entropy"]
SPACES = [
    dr.Bits(30),
    dr.Choices(12, 5),
    dr.Subsets(25, 6),
    dr.Partitions([3, 0, 5, 4]),
    dr.Permutations(9),
]


def some_point(space, seed):
    return space._from_normal(np.random.default_rng(seed).normal(size=(1, space.n)))[0].astype(int)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("space", SPACES, ids=lambda space: type(space).__name__)
def test_a_hidden_point_is_found_without_leaving_the_space(space, method):
    hidden = some_point(space, 0)

    def matches(x):
        assert x.dtype == np.int64
        assert space._sizes is None or (np.sort(x) == np.sort(hidden)).all()
        return (x == hidden).sum(axis=1)

    result = dr.maximize(dr.Model(space, matches), method=method, rng=0)
    assert (result.fun, result.status, result.method) == (space.n, "converged", method)
    assert result.x.tolist() == hidden.tolist()
    assert result.history["best"][-1].as_py() == space.n


@pytest.mark.parametrize("method", METHODS)
def test_the_tour_of_a_circle_goes_round_it(method):
    places = np.exp(2j * np.pi * np.random.default_rng(0).permutation(16) / 16)
    model = dr.Model(dr.Tours(16), lambda x: abs(places[x] - places[np.roll(x, 1, 1)]).sum(axis=1))
    assert dr.minimize(model, method=method, rng=0).fun == pytest.approx(32 * np.sin(np.pi / 16))


@pytest.mark.parametrize(("function", "best"), [(rosenbrock, 1), (rastrigin, 0)])
def test_valleys_and_ripples_are_solved(function, best):
    model = dr.Model(dr.Box([-5] * 5, 5), lambda x: function(x - 1.3))
    result = dr.minimize(model, rng=0)
    assert result.x == pytest.approx(best + 1.3, abs=1e-6)
    assert result.fun == model.score(result.x[None])[0]


@pytest.mark.parametrize("method", METHODS)
def test_an_optimum_on_the_boundary_is_reached_from_inside(method):
    def score(x):
        assert ((x >= [0, 2, -1]) & (x <= [1, 2, 3])).all()
        return x[:, 0] - x[:, 1] + (x[:, 2] - 4) ** 2

    result = dr.minimize(dr.Model(dr.Box([0, 2, -1], [1, 2, 3]), score), method=method, rng=0)
    assert result.x == pytest.approx([0, 2, 3], abs=1e-6)


def test_many_continuous_variables_get_a_diagonal_family():
    model = dr.Model(dr.Box([-1] * 150, 1), lambda x: ((x - 0.3) ** 2).sum(axis=1))
    assert dr.minimize(model, rng=0, max_evaluations=25_000).fun < 1e-4


def test_mixed_inputs_keep_their_names_and_types(tmp_path):
    def score(on, size, teeth, offset, fixed):
        wrong = (on != [1, 0, 1, 1]).sum(axis=1)
        return wrong + (size - on.sum(axis=1) / 2) ** 2 + abs(teeth - 17) + (offset - fixed) ** 2

    inputs = {"on": dr.Bits(4), "size": dr.Box(0, 5), "teeth": stats.randint(5, 60)}
    model = dr.Model(inputs | {"offset": stats.norm(), "fixed": 4.5}, score)
    result = dr.minimize(model, rng=0, out=tmp_path)
    for x in (result.x, dr.load(tmp_path).x):
        assert (x["on"].tolist(), x["teeth"], x["fixed"]) == ([1, 0, 1, 1], 17, 4.5)
        assert isinstance(x["teeth"], int)
        assert [x["size"], x["offset"]] == pytest.approx([1.5, 4.5], abs=1e-5)


def noisy_bowl(x, rng):
    return 3 + ((x - 1) ** 2).sum(axis=1) + rng.normal(size=len(x))


@pytest.mark.parametrize("method", METHODS)
def test_a_noisy_score_is_not_reported_at_its_luckiest(method):
    model = dr.Model(dr.Box([-5] * 3, 5), noisy_bowl, noisy=True)
    results = [dr.minimize(model, method=method, rng=i, max_evaluations=8000) for i in range(12)]
    truths = np.array([3 + ((result.x - 1) ** 2).sum() for result in results])
    misses = [(r.fun - truth) / r.fun_error for r, truth in zip(results, truths, strict=True)]
    assert abs(np.mean(misses)) < 4 / np.sqrt(12)
    assert truths.mean() < 3.3


def test_rel_error_sets_the_precision_of_a_noisy_optimum():
    result = dr.minimize(dr.Model(dr.Box(-5, 5), noisy_bowl, noisy=True), rel_error=1e-3, rng=0)
    assert result.status == "converged"
    assert result.fun_error <= 1e-3 * result.fun


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", [*METHODS, dr.CrossEntropy(adaptive=True)])
def test_the_budget_is_never_exceeded(method):
    spaces = [dr.Bits(12), dr.Box([0, 0], 1)]
    for space, noisy, budget in itertools.product(spaces, [False, True], [10, 47, 333, 2000]):
        calls = []

        def score(x, rng=None, calls=calls):
            calls.append(len(x))
            return x.sum(axis=1) + (rng.normal(size=len(x)) if rng else 0)

        model = dr.Model(space, score, noisy=noisy)
        result = dr.maximize(model, method=method, max_evaluations=budget, rng=0)
        assert 0.8 * budget <= sum(calls) == result.evaluations <= budget
        assert np.isfinite(result.fun)


@pytest.mark.parametrize("on_error", ["event", "safe"])
def test_a_failure_is_the_worst_score(on_error):
    def score(x):
        return 1 / int(x[0] < 0.8) * x[0]

    model = dr.Model(dr.Box([0], 1), score, vectorized=False, on_error=on_error)
    result = dr.maximize(model, rng=0, max_evaluations=400)
    assert 0.799 < result.fun < 0.8
    assert result.failed_evaluations > 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("value", "status", "message"),
    [
        (1.0, "unreliable", "nothing to follow"),
        (np.inf, "infeasible", "No feasible point"),
        (np.nan, "unreliable", "failed"),
    ],
)
def test_a_score_with_nothing_to_follow_is_reported(value, status, message, method):
    model = dr.Model(dr.Bits(40), lambda x: np.full(len(x), value), on_error="safe")
    with pytest.warns(RuntimeWarning) as caught:
        assert dr.minimize(model, method=method, rng=0).status == status
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("monte-carlo", "method must be one of"),
        (dr.Splitting(levels=[1, 2]), "Leave levels out"),
        (dr.CrossEntropy(screening=0.1), "Leave screening out"),
        (dr.CrossEntropy(family="mixture"), "for estimates"),
        ("deterministic-cross-entropy", "enumerates at most"),
    ],
)
def test_a_setting_that_means_nothing_is_refused(method, message):
    with pytest.raises(dr.InputError, match=message):
        dr.minimize(dr.Model(dr.Bits(30), lambda x: x.sum(axis=1)), method=method)


def test_a_users_search_is_used_and_checked():
    def model(search):
        return dr.SearchModel(dr.Bits(200), lambda x: x.all(axis=1), search=search)

    assert dr.maximize(model(lambda x, bound, rng: x | bound.above), rng=0).fun == 1
    with pytest.raises(dr.InputError, match="must return an array of shape"):
        dr.maximize(model(lambda x, bound, rng: x[0]))


def test_an_endless_slope_is_no_optimum_but_the_end_of_a_support_is():
    model = dr.Model(stats.expon(), lambda x: x[:, 0])
    assert dr.minimize(model, rng=0).fun == pytest.approx(0, abs=1e-9)
    with pytest.warns(RuntimeWarning, match="x0 ran to the far end"):
        assert dr.maximize(model, rng=0).status == "unreliable"


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_named_inputs_keep_their_names_when_no_point_has_a_score(tmp_path):
    inputs = {"width": dr.Box([0.0], [1.0]), "order": dr.Permutations(3)}
    model = dr.Model(inputs, lambda width, order: np.full(len(order), np.nan), on_error="safe")
    dr.minimize(model, max_evaluations=500, rng=0, out=tmp_path)
    x = dr.load(tmp_path).x
    assert (list(x), x["order"].shape) == (["width", "order"], (3,))
    assert np.isnan(x["order"]).all()


@pytest.mark.parametrize(
    ("model", "hint"), [(dr.Model([(0, 1), (2, 5)], np.sum), "Box"), ("cities.csv", "read")]
)
def test_habits_from_other_tools_get_a_hint(model, hint):
    with pytest.raises(dr.InputError, match=hint):
        dr.minimize(model)
