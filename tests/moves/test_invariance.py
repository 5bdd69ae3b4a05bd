"""One harness for every move: started from the exact conditional law, it must stay in it."""

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks.reference import grid_score, total
from distrare.model.target import Target
from distrare.model.tempered import Cooling, Start, Tempered
from distrare.moves import walker_for
from tests.helpers import assert_near, context

RATES = np.array([[[1, 1, 4, 2, 3], [2, 1, 3, 4, 1]], [[1, 2, 1, 1, 3], [3, 1, 2, 1, 2]]])
TERMS = [stats.expon(1, 2), stats.weibull_min(0.5), stats.pareto(3), stats.norm(), stats.lognorm(1)]
MODELS = {
    "black box": lambda: dr.Model([stats.expon(), stats.poisson(2), stats.t(3)], total),
    "exponential grid": lambda: dr.problems.bridge_grid(RATES),
    "Weibull grid": lambda: dr.problems.bridge_grid(RATES, shape=0.4),
    "sum": lambda: dr.problems.independent_sum(TERMS),
    "two tails": lambda: dr.problems.two_tailed_sum(4, 1.3),
}


@pytest.mark.parametrize("above", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_a_move_keeps_the_conditional_law(name, above):
    target, work = Target(MODELS[name](), above), context()
    walker = walker_for(target)
    states, scores = walker.draw(60_000, work)
    level = np.quantile(scores, 0.8)
    states, scores = states[scores >= level], scores[scores >= level]
    exact = np.column_stack([walker.inputs(states[::2]), scores[::2]])
    states, scores = states[1::2].copy(), scores[1::2].copy()
    before = states.copy()
    for _ in range(10):
        walker.step(states, scores, level, 0.6, work)
    moved = np.column_stack([walker.inputs(states), scores])
    assert (states != before).any(axis=1).mean() > 0.9
    assert scores == pytest.approx(target.score(walker.inputs(states), work))
    assert stats.ks_2samp(moved, exact, method="asymp").pvalue.min() > 1e-4 / moved.shape[1]


THREE_VALUES = stats.rv_discrete(values=([0, 1, 5], [0.9, 0.09, 0.01]))
COOLED = {
    "normals": (lambda: MODELS["black box"](), 6.0),
    "faults": (lambda: dr.Model(stats.bernoulli([0.01, 0.03, 0.1, 0.4, 0.9] * 14), total), 21.0),
    "parity": (lambda: dr.Model(stats.bernoulli([0.01, 0.05] * 4), lambda x: total(x) % 2), 1.0),
    "both": (lambda: dr.Model([stats.bernoulli(0.01), THREE_VALUES, stats.norm()], total), 2.5),
}


@pytest.mark.parametrize("name", COOLED)
def test_the_moves_on_the_inputs_levels_keep_the_conditional_law(name):
    make, level = COOLED[name]
    inner, work = Target(make()), context()
    cooling = Cooling(inner.parts, level, Start(0.5, 0.15, 2.0))
    walker = walker_for(Tempered.of(cooling, inner))
    states, times = walker.draw(100_000, work)
    states, times = states[times >= 0.3], times[times >= 0.3]

    def described(states, times):
        x = cooling.inputs(states, inner, times)
        return np.column_stack([x, total(x), times])

    exact, states, times = (
        described(states[::2], times[::2]),
        states[1::2].copy(),
        times[1::2].copy(),
    )
    before = states.copy()
    for _ in range(30):
        walker.step(states, times, 0.3, 1.0, work)
    moved = described(states, times)
    assert (states != before).any(axis=1).mean() > 0.1
    assert cooling.scores(states) == pytest.approx(inner.score(moved[:, :-2], work))
    assert stats.ks_2samp(moved, exact, method="asymp").pvalue.min() > 1e-4 / moved.shape[1]


def test_the_compiled_grid_has_the_grids_score():
    x = np.random.default_rng(0).exponential(size=(50, 20))
    assert dr.problems.bridge_grid(RATES).score(x) == pytest.approx(grid_score(RATES.shape)(x))


def gibbs(x, bound, rng):
    for j in range(x.shape[1]):
        rest = x.sum(axis=1) - x[:, j]
        x[:, j] = np.maximum(bound.level - rest, 0) + rng.exponential(size=len(x))
    return x


def with_move(move):
    return dr.Model([stats.expon()] * 4, total, move=move)


def test_a_users_own_move_is_used():
    result = dr.estimate(with_move(gibbs), above=30, rng=0)
    assert_near(result, stats.gamma(4).sf(30))
    assert "move of its own" in result.details["reason"]


@pytest.mark.parametrize(
    ("move", "message"),
    [(lambda x, bound, rng: x / 2, "left the set"), (lambda x, bound, rng: x[0], "shape")],
)
def test_a_wrong_move_is_refused(move, message):
    with pytest.raises(dr.InputError, match=message):
        dr.estimate(with_move(move), above=30, rng=0)


def test_chains_that_do_not_move_are_reported():
    with pytest.warns(RuntimeWarning, match="chains do not move"):
        result = dr.estimate(with_move(lambda x, bound, rng: x), above=30, rng=0)
    assert result.status == "level not reached"
    assert len(result.warnings) == 1
