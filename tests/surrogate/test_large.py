"""Slow scores of many inputs, and what may steer their surrogate."""

import math

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks import large_models
from distrare import tuning
from distrare.algorithms import slopes
from distrare.algorithms.regression import regress
from distrare.algorithms.strata import stratified
from distrare.families.clusters import covering
from distrare.families.points import Points
from distrare.methods.budget import Goal
from distrare.methods.estimation.questions import AtLevel
from distrare.methods.estimation.splitting import SplittingEstimator
from distrare.methods.worker import nested
from distrare.model.gradients import by_normals
from distrare.model.model import normals_model
from distrare.model.target import Target
from tests.helpers import assert_near, context
from tests.runtime.models import assert_same
from tests.surrogate.test_calls import Interrupting

NORMAL = stats.norm()
WEIGHTS = np.random.default_rng(0).permutation(slopes.unit(np.arange(1, 61) ** -1.0))
ROUGH = np.where(WEIGHTS > 0.015, WEIGHTS, 0)


def slow(score, count=60, **options):
    return dr.Model([NORMAL] * count, score, vectorized=False, **options)


def two_sided(z):
    return abs(WEIGHTS @ z)


def codes(caught):
    return [each.message.code for each in caught]


@pytest.mark.parametrize("seed", range(3))
def test_a_regression_finds_few_weights_among_many_and_knows_its_error(seed):
    rng = np.random.default_rng(seed)
    columns, weights = rng.normal(size=(1100, 400)), rng.permutation(np.arange(1, 401) ** -1.5)
    values = columns @ weights
    found = regress(columns[:100], np.ones((1, 400)), values[:100, None])
    error = (columns[100:] @ found.weights[:, 0] - values[100:]).std()
    assert error < 0.15 * values.std()
    assert found.errors.std() > error / 2


def test_steps_are_known_by_their_places_alone():
    rng, moving = np.random.default_rng(0), np.arange(40) > 2
    z = rng.normal(size=(30, 40))
    steps = [slopes.steps_around(z[call], 20, moving, rng) for call in (7, 3)]
    found = slopes.centres(np.vstack([z, *steps, z[:1], z[:1] + 0.01]), moving)
    assert found.tolist() == [*range(30), *[7] * 20, *[3] * 20, 70, 71]


def test_a_lifted_mixture_has_the_density_that_it_draws_from():
    rng = np.random.default_rng(0)
    basis, u = (
        np.linalg.qr(rng.normal(size=(50, 3)))[0].T,
        rng.normal([3, 0, 0], [0.4, 1, 1.5], (999, 3)),
    )
    mixture = covering(Points.independent(u, u[:, 0], np.zeros(999)), edges=False).lifted(basis)
    z = mixture.sample(40_000, rng)
    terms = np.exp(mixture.log_ratio(z)) * (z @ basis[0] > 2.5)
    assert abs(terms.mean() - NORMAL.sf(2.5)) < 4 * stats.sem(terms)


def test_strata_weigh_every_part_of_the_space_without_bias():
    target = Target(normals_model(5, lambda z: z[:, 0]))
    state = (splitting := SplittingEstimator(target, AtLevel(4.5), cools=False)).start()
    list(splitting.pilot(state, nested(target, context(), Goal()), hasty=True))
    runs = [stratified(state.pilot.levels, 400, target, context(seed)) for seed in range(60)]
    for level in (-1, 2, 4.5):
        tails = [np.exp(logs[scores > level]).sum() for _, scores, logs in runs]
        assert abs(np.mean(tails) - NORMAL.sf(level)) < 4 * stats.sem(tails)


def test_a_gradient_goes_back_through_a_copula_and_a_conditional_input():
    laws = {"a": stats.gumbel_r(), "b": stats.lognorm(0.5), "c": lambda a: stats.norm(a, 2)}
    inputs = dr.Model(
        laws, dict, copula=dr.GaussianCopula([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
    )._inputs
    z, weights = np.array([0.3, -1, 2]), np.array([[1.0, 2, 3]])
    rises = (inputs.from_normal(z + 1e-5 * np.eye(3)) - inputs.from_normal(z[None])) @ weights[0]
    np.testing.assert_allclose(by_normals(weights, inputs, z)[0], rises / 1e-5, rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "event", "exact", "most"),
    [
        (slow(np.sum, 121), {"above": 49.5}, NORMAL.sf(4.5), 400),
        (slow(two_sided), {"above": 4.5}, 2 * NORMAL.sf(4.5), 1200),
        (slow(large_models.read_swing, 35), {"below": 0}, 2.089e-8, 2000),
        (slow(lambda z: z @ z), {"above": 125}, stats.chi2(60).sf(125), 600),
        (slow(lambda z: z[[5, 700]].sum(), 800), {"above": 6}, NORMAL.sf(6 / 2**0.5), 700),
    ],
    ids=["sum", "two sides", "column", "sphere", "two of 800"],
)
def test_many_inputs_take_few_calls(model, event, exact, most):
    result = dr.estimate(model, **event, rel_error=0.1, rng=0)
    assert (result.method, result.warnings) == ("surrogate", [])
    assert result.evaluations < most
    assert_near(result, exact)


def test_a_jump_that_no_slope_shows_is_named():
    model = slow(lambda z: z[:30].sum() / 30**0.5 + 9 * (z[30:].sum() > 4 * 30**0.5))
    with pytest.warns(dr.ResultWarning) as caught:
        dr.estimate(model, above=4.4, method="surrogate", max_evaluations=1000, rng=0)
    assert "unexplained-calls" in codes(caught)


def test_the_entries_of_an_array_need_no_common_directions():
    model = slow(lambda z: {"x": np.append(z, z[0] * np.linspace(0, 0.5, 5000))}, 40)
    result = dr.estimate(model, above={"x": 4.5}, rel_error=0.1, rng=0)
    assert (result.method, result.warnings) == ("surrogate", [])
    assert result.evaluations < 800
    assert_near(result, 40 * NORMAL.sf(4.5))


def rough(z):
    return 0.9 * np.abs(z @ ROUGH) + 0.2


@pytest.mark.parametrize(
    "steering",
    [
        {"approximate": rough},
        {"approximate": dr.Model([NORMAL] * 60, rough)},
        {"gradient": lambda z: WEIGHTS * np.sign(WEIGHTS @ z)},
    ],
    ids=["function", "model", "gradient"],
)
def test_what_steers_saves_calls_and_biases_nothing(steering):
    result = dr.estimate(slow(two_sided, **steering), above=4.5, rel_error=0.1, rng=0)
    assert (result.method, result.warnings) == ("surrogate", [])
    assert result.evaluations == len(result.calls) < 500
    assert ("approximate evaluations" in result.details) == ("approximate" in steering)
    assert_near(result, 2 * NORMAL.sf(4.5))


@pytest.mark.parametrize("count", [3, 60])
@pytest.mark.parametrize(
    ("steering", "code"),
    [
        ({"approximate": lambda z: z[1]}, "useless-approximation"),
        ({"gradient": lambda z: -np.eye(len(z))[0]}, "wrong-gradient"),
        ({"gradient": lambda z: 1 / 0}, "wrong-gradient"),
    ],
)
def test_what_misleads_is_named_and_biases_nothing(steering, code, count):
    with pytest.warns(dr.ResultWarning) as caught:
        result = dr.estimate(slow(lambda z: z[0], count, **steering), above=4, rng=0)
    assert (codes(caught), result.status) == ([code], "converged")
    assert_near(result, NORMAL.sf(4))


def test_gradients_of_named_inputs_and_outputs():
    def score(load, parts):
        slopes = {"a": {"load": -1.0, "parts": WEIGHTS}, "b": {"load": 1.0}}
        return {"a": WEIGHTS @ parts - load, "b": load}, slopes

    inputs = {"load": stats.norm(0, 0.75), "parts": [NORMAL] * 60}
    model = dr.Model(inputs, score, vectorized=False, gradient=True)
    result = dr.estimate(model, below={"a": -5, "b": -3}, rel_error=0.1, rng=0)
    assert (result.method, result.warnings) == ("surrogate", [])
    assert_near(result, 2 * NORMAL.sf(4))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"approximate": slow(np.sum, 59)}, "it has 59 and the model has 60"),
        ({"approximate": dr.Model([stats.expon()] * 60, np.sum)}, "x0 has another law"),
        ({"approximate": lambda z: {"a": 0.0}}, "approximate does not work.*outputs 'a'"),
        ({"approximate": lambda z: z[60]}, "(?s)approximate does not work.*IndexError"),
        ({"approximate": 3}, "approximate must be a function or a Model"),
        ({"gradient": lambda z: z[1:]}, r"must have the shape \(60,\)"),
        ({"gradient": True}, r"must return \(value, gradient\)"),
        ({"gradient": "yes"}, "gradient must be a function or True"),
    ],
)
def test_bad_steering_is_refused_within_a_round(options, cause):
    log = []
    with pytest.raises(dr.InputError, match=cause):
        dr.estimate(slow(lambda z: log.append(z) or z[0], **options), above=4, rng=0)
    assert len(log) < tuning.ROUND


def test_another_coarse_model_cannot_resume_a_run(tmp_path):
    keywords = {"above": 4, "out": tmp_path, "rng": 0}
    dr.estimate(slow(np.sum, 2, approximate=np.sum), **keywords)
    with pytest.raises(dr.InputError, match="different model"):
        dr.estimate(slow(np.sum, 2, approximate=np.mean), rel_error=0.01, **keywords)


@pytest.mark.parametrize(
    "steering",
    [{}, {"approximate": rough}, {"gradient": True}],
    ids=["alone", "coarse", "gradient"],
)
def test_a_stop_changes_no_bit(steering, tmp_path):
    def run(log, **keywords):
        def score(z):
            log.append(z)
            slope = WEIGHTS * np.sign(WEIGHTS @ z)
            return (
                ({"x": np.array([0, slope @ z])}, {"x": slope})
                if "gradient" in steering
                else slope @ z
            )

        above = {"x": 3} if "gradient" in steering else 3
        return dr.estimate(slow(score, **steering), above=above, rel_error=0.1, rng=0, **keywords)

    expected, after = run([]), []
    with pytest.raises(KeyboardInterrupt):
        run(before := Interrupting(expected.evaluations * 2 // 3), out=tmp_path)
    assert_same(run(after, out=tmp_path), expected)
    assert len(before) + len(after) <= expected.evaluations + 4


def test_reuse_gives_the_slopes_back():
    first = dr.estimate(slow(two_sided), above=4.5, rel_error=0.1, rng=0)
    again = dr.estimate(slow(two_sided), above=4.3, rel_error=0.1, reuse=first, rng=1)
    assert again.evaluations < first.evaluations / 2
    assert_near(again, 2 * NORMAL.sf(4.3))


@pytest.mark.parametrize(
    "steering", [{}, {"approximate": lambda z: z @ ROUGH}], ids=["alone", "coarse"]
)
def test_a_quantile_and_a_mean_of_many_inputs(steering):
    model = slow(lambda z: WEIGHTS @ z, **steering)
    quantile, mean = dr.quantile(model, 1e-5, rng=0), dr.expect(model, below=-4, rng=0)
    assert quantile.method == mean.method == "surrogate"
    low, high = quantile.interval(confidence=0.9999)
    assert low < NORMAL.isf(1e-5) < high
    assert abs(mean.value + NORMAL.pdf(4) / NORMAL.sf(4)) < 4 * mean.error


def test_a_gradient_and_a_design_of_many_inputs():
    measure = dr.Probability(lambda a: slow(lambda z: WEIGHTS @ z - a), above=0)
    found = dr.sensitivity(measure, {"a": 4}, rng=0)
    assert abs(found.gradient["a"] + NORMAL.pdf(4)) < 4 * found.gradient_error["a"]
    limits = {"measures": {"p": measure}, "limits": {"p": (None, 1e-5)}}
    best = dr.design(lambda a: a, bounds={"a": (2, 7)}, **limits, rng=0)
    assert found.method == best.method == "surrogate"
    assert abs(best.x["a"] - NORMAL.isf(1e-5)) < 4 * best.errors["a"]


@pytest.mark.parametrize(
    ("more", "noisy", "exact", "most"),
    [({"supplier": large_models.SUPPLIER}, False, 7.5738e-6, 400), ({}, True, 2.3547e-6, 1000)],
    ids=["supplier", "noise"],
)
def test_a_discrete_input_and_noise(more, noisy, exact, most):
    model = dr.Model(large_models.MEMBER | more, large_models.member, vectorized=False, noisy=noisy)
    result = dr.estimate(model, below=0, rng=0)
    assert (result.method, result.warnings) == ("surrogate", [])
    assert result.evaluations < most
    assert_near(result, exact)


@pytest.mark.filterwarnings("ignore::distrare.ResultWarning")
@pytest.mark.parametrize(
    ("diverged", "own_way"), [(200.0, False), (math.inf, True), (1e30, True), (28.0, True)]
)
def test_diverged_runs_are_a_region_of_their_own(diverged, own_way):
    def score(z):
        u, v = z.reshape(2, 5).sum(axis=1) / math.sqrt(5)
        return diverged if (v if own_way else u) > 3.5 else 10 * math.exp(u / 4)

    result = dr.estimate(slow(score, 10), above=10 * math.e, max_evaluations=600, rng=0)
    assert result.relative_error < 0.1
    assert_near(result, NORMAL.sf(3.5) + own_way * NORMAL.sf(4))


def test_the_parts_of_an_array_outside_the_known_directions_are_drawn_too():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 3)))[0].T
    result = dr.estimate(slow(lambda z: {"u": axes @ z}, 40), above={"u": 4}, rng=0)
    assert_near(result, 3 * NORMAL.sf(4))


def test_a_few_curved_entries_each_get_a_process():
    model = slow(lambda z: {"r": np.hypot(z[:3], z[3:])}, 6)
    result = dr.estimate(model, above={"r": 5}, rng=0)
    assert (result.method, result.warnings) == ("surrogate", [])
    assert_near(result, 3 * math.exp(-12.5))


def test_a_rare_value_between_two_others_is_sampled():
    kind = stats.rv_discrete(values=([0, 1, 2], [0.7, 0.01, 0.29]))
    model = dr.Model([kind, NORMAL], lambda x: x[1] + 2 * (x[0] == 1), vectorized=False)
    result = dr.estimate(model, above=4, rel_error=0.1, rng=0)
    assert "a rare value between two others" in result.details["reason"]
    assert_near(result, 0.99 * NORMAL.sf(4) + 0.01 * NORMAL.sf(2))


@pytest.mark.parametrize(
    ("model", "code"),
    [
        (
            slow(lambda z, rng: z[0] + rng.normal(0, 1.3 if z[1] > 2 else 0.1), 3, noisy=True),
            "uneven-noise",
        ),
        (slow(lambda z: z[0] if z @ z < 200 else math.nan), "failed-wide-calls"),
    ],
)
def test_wide_calls_that_leave_a_doubt_say_so(model, code):
    with pytest.warns(dr.ResultWarning) as caught:
        dr.estimate(model, above=4.5, method="surrogate", max_evaluations=500, rng=0)
    assert code in codes(caught)
