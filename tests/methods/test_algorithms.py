"""The algorithms on their own, with no driver, against the formulas that they show."""

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from distrare.algorithms.chains import Stage
from distrare.algorithms.cross_entropy import Multilevel, multilevel
from distrare.algorithms.gradients import estimators
from distrare.algorithms.splitting import Schedule, replicate
from distrare.inputs.columns import Inputs
from distrare.inputs.densities import Ratios
from distrare.model.target import Target
from tests.helpers import context


def test_the_level_loop_is_unbiased_even_where_most_replicates_die():
    target, levels = Target(dr.Model(stats.norm(), lambda x: x[:, 0])), [1.0, 2.0, 3.0]
    stages = [Stage(floor, 2, 3, 2, 0.7) for floor in [None, *levels[:-1]]]
    batch = replicate(Schedule(stages, np.array(levels)), 100_000, target, context())
    estimates = np.exp(batch.logs)
    assert len(batch.alive) < len(estimates) / 2
    assert (abs(estimates.mean(axis=0) - stats.norm.sf(levels)) < 4 * stats.sem(estimates)).all()


def test_the_cross_entropy_loop_takes_the_exact_steps_for_an_exponential():
    """Rubinstein and Kroese, example 8.2: the level is -v log(0.1), and then v is 1 + level."""
    state = Multilevel(parameters=1.0)
    loop = multilevel(state, float, lambda mean: mean * np.log(10), lambda _, level: 1 + level, 32)
    assert [level for _, level in loop] == pytest.approx([2.303, 7.604, 19.81, 32, 32], rel=1e-3)
    assert (state.parameters, state.setbacks) == (33, 0)


def laws(scale):
    return Inputs([stats.expon(scale=scale)] * 2)


def product(x):
    return x.prod(axis=1)


@pytest.mark.parametrize("estimator", ["score_function", "pathwise", "hybrid"])
def test_a_gradient_estimator_gives_its_formula_on_every_sample(estimator):
    z = np.random.default_rng(0).normal(size=(50, 2))
    x, step = laws(2.0).from_normal(z), 1e-4
    rows, ratios = estimators.Rows(z, x, product(x), np.zeros(len(x))), Ratios(laws(2.0), x)
    score, path = (x - 2) / 4, 1 / 2  # the derivatives of log f, and of log x, in the scale
    carry, formula = {
        "score_function": (lambda law: estimators.score_function(rows, ratios, law), score.sum(1)),
        "pathwise": (lambda law: estimators.pathwise(rows, law, product), 2 * path),
        "hybrid": (
            lambda law: estimators.hybrid(rows, ratios, law, product, np.array([True, False])),
            score[:, 0] + path,
        ),
    }[estimator]
    carried = [carry(laws(2 + offset)) for offset in (0, step, -step)]
    slopes = estimators.differences(step, -step)[0] @ [h * np.exp(logs) for h, logs in carried]
    assert slopes == pytest.approx(product(x) * formula, rel=1e-5, abs=1e-6)


def test_push_out_spreads_the_level_by_its_kernel():
    t = np.linspace(-1, 1, 2001)
    density = np.gradient(estimators.push_out(3 + t / 2, 3, 0.5), t, edge_order=2)
    assert density == pytest.approx(15 / 32 * (3 - 10 * t**2 + 7 * t**4), abs=1e-4)
