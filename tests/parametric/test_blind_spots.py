"""Systems on which a first sample misleads: the answer is right, or the result says why not."""

import math
import time

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from benchmarks.reference import total
from distrare.algorithms.gradients.stencil import Range
from distrare.algorithms.program import Limit, Program
from distrare.diagnostics.parametric import missed_limits
from distrare.methods.estimation.choice import Chooser
from distrare.model.measures import ByName
from distrare.stats.moments import Moments, Terms
from tests.parametric.test_sensitivity import agrees

NORMAL = stats.norm()
SAFE = dr.Probability(lambda margin: dr.Model(stats.norm(margin), total), above=0)
BEST_STOCK = 10 * math.log(10)  # and the least cost too


def faulty(p, mean, damage=50):
    return dr.Model([stats.bernoulli(p), stats.norm(mean)], lambda x: damage * x[:, 0] + x[:, 1])


def newsvendor(stock):
    return dr.Model(
        stats.expon(scale=10), lambda x: np.maximum(stock - x[:, 0], 9 * (x[:, 0] - stock))
    )


def machine(failure=1e-8, repair=1e-3):
    moves = [[0.5, 0.5, 0], [1 - failure, 0, failure], [repair, 0, 1 - repair]]
    return dr.problems.markov_chain(moves, costs=[1, 2, 10])


def assert_optimum(result, name, best):
    assert result.status == "converged"
    assert abs(result.x[name] - best) < 4 * result.errors[name] < 0.1 * best


@pytest.fixture
def splitting(monkeypatch):
    def refuse(self, state, engine):
        state.phase = "splitting"
        yield

    monkeypatch.setattr(Chooser, "choose", refuse)


@pytest.mark.parametrize(
    ("measure", "at", "method", "exact"),
    [
        (
            dr.Probability(faulty, above=1),
            {"p": 1e-5, "mean": 0},
            "auto",
            [NORMAL.cdf(1), NORMAL.pdf(1)],
        ),
        (dr.Expectation(faulty), {"p": 1e-12, "mean": 3}, "auto", [50, 1]),
        (dr.Expectation(lambda p: faulty(p, 3)), {"p": 1e-5}, "differences", 50),
        (dr.Expectation(lambda p: faulty(p, 3)), {"p": 1 - 1e-6}, "auto", 50),
        (dr.Probability(lambda p: faulty(p, 0), above=5), {"p": 1e-9}, "auto", 1),
        (
            dr.Probability(lambda p: faulty(p, 0, damage=1), above=6),
            {"p": 1e-5},
            "auto",
            NORMAL.sf(5) - NORMAL.sf(6),
        ),
    ],
)
def test_a_small_probability_has_its_derivative(measure, at, method, exact):
    assert agrees(dr.sensitivity(measure, at, method=method, rng=1), exact)


def test_a_small_probability_can_be_designed():
    result = dr.design(
        lambda p, loss: loss + 1e-6 / p,
        measures={"loss": dr.Expectation(lambda p: faulty(p, 1, damage=1e4))},
        bounds={"p": (1e-6, 3e-5)},
        rel_error=0.04,
        rng=1,
    )
    assert_optimum(result, "p", 1e-5)
    assert abs(result.fun - 1.2) < 4 * result.fun_error


@pytest.mark.parametrize(("name", "value"), [("failure", 1e-8), ("repair", 1e-3)])
def test_a_transition_that_was_never_taken_is_reported(name, value):
    measure, options = dr.Expectation(machine), {"rel_error": 0.05, "max_evaluations": 30_000}
    with pytest.warns(RuntimeWarning, match=f"{name} moves probability to an outcome"):
        assert dr.sensitivity(measure, {name: value}, rng=1, **options).status == "unreliable"


@pytest.mark.parametrize("p", [0, 1])
def test_the_derivative_at_the_edge_of_a_range_is_one_sided(p):
    measure = dr.Expectation(lambda p: dr.Model(stats.bernoulli(p), total))
    assert agrees(dr.sensitivity(measure, {"p": p}, rng=1), 1)


@pytest.mark.parametrize(("low", "high", "origin"), [(0, 1e6, 0), (-1e6, 3e6, 0), (1e6, 2e6, 1e6)])
def test_bounds_may_be_far_wider_than_the_system(low, high, origin):
    result = dr.design(
        lambda cost: cost,
        measures={"cost": dr.Expectation(lambda q: newsvendor(q - origin))},
        bounds={"q": (low, high)},
        rel_error=0.04,
        rng=1,
    )
    assert result.status == "converged"
    assert abs(result.x["q"] - origin - BEST_STOCK) < 4 * result.errors["q"] < BEST_STOCK / 2
    assert abs(result.fun - BEST_STOCK) < 4 * result.fun_error


def test_a_limit_may_be_met_only_very_near_a_bound():
    late = dr.Probability(lambda s: dr.Model(stats.expon(scale=s), total), above=1e-3)
    result = dr.design(
        lambda s: -s,
        measures={"late": late},
        bounds={"s": (0, 1)},
        limits={"late": (None, 1e-9)},
        start={"s": 1e-3},
        rng=1,
    )
    assert_optimum(result, "s", 1e-3 / math.log(1e9))


@pytest.mark.parametrize(("at", "penalty", "seed"), [(3.3, 1000, 6), (3.3, 1000, 8), (3, 300, 4)])
def test_an_occasional_jump_counts_in_the_gradient(at, penalty, seed):
    """The first samples of these seeds never cross the jump."""

    def system(c):
        return dr.Model([NORMAL] * 2, lambda x: c * (10 + x[:, 1]) + penalty * (x[:, 0] > c))

    result = dr.sensitivity(dr.Expectation(system), {"c": at}, rng=seed)
    assert agrees(result, 10 - penalty * NORMAL.pdf(at))


@pytest.mark.parametrize("method", ["auto", "differences"])
def test_a_mean_that_rare_outcomes_carry_has_its_gradient(method):
    def system(mean):
        return dr.Model(stats.norm(mean), lambda x: np.maximum(x[:, 0] - 6, 0))

    result = dr.sensitivity(dr.Expectation(system), {"mean": 0.5}, method=method, rng=0)
    assert agrees(result, NORMAL.sf(5.5))
    assert abs(result.value - NORMAL.pdf(5.5) + 5.5 * NORMAL.sf(5.5)) < 4 * result.value_error


def test_the_step_suits_the_rare_part_of_a_mean():
    def system(k):
        return dr.Model([NORMAL] * 2, lambda x: x[:, 1] + k + 1e6 * (x[:, 0] > k))

    result = dr.sensitivity(dr.Expectation(system), {"k": 5}, rng=0)
    assert agrees(result, 1 - 1e6 * NORMAL.pdf(5))


def test_a_rare_term_in_the_difference_of_equal_parameters_counts():
    def system(a, b):
        return dr.Model(
            [NORMAL] * 2, lambda x: (a + b) * x[:, 1] ** 2 + 1e7 * (a - b) * (x[:, 0] > 5)
        )

    result = dr.sensitivity(dr.Expectation(system), {"a": 1, "b": 1}, rng=0)
    assert abs(result.gradient["a"] - 1 - 1e7 * NORMAL.sf(5)) < 4 * result.gradient_error["a"]


def test_an_expectation_that_does_not_exist_warns():
    measure = dr.Expectation(lambda s: dr.Model(stats.pareto(1, scale=s), total))
    with pytest.warns(dr.ResultWarning, match="does not seem to exist"):
        assert dr.sensitivity(measure, {"s": 1}, rng=0).status == "unreliable"


def test_higher_moments_do_not_depend_on_the_blocks():
    top = np.random.default_rng(1).exponential(size=(3, 40))
    parts = [
        Moments.of(Terms(top[:, [k]] / 2**k, np.ones((1, 1)), k * math.log(2))) for k in range(40)
    ]
    whole = Moments.of(Terms(top / 2**39, np.ones((1, 40))))
    assert sum(parts[1:], parts[0]).fourth == pytest.approx(whole.fourth, rel=1e-9, abs=0)


def test_a_probability_near_one_is_known_as_well_as_its_complement():
    result = dr.sensitivity(SAFE, {"margin": 4.5}, rng=3)
    assert agrees(result, NORMAL.pdf(4.5))
    assert abs(result.value - NORMAL.cdf(4.5)) < 4 * result.value_error < NORMAL.sf(4.5)
    assert abs(result.hessian[0, 0] + 4.5 * NORMAL.pdf(4.5)) < 4 * result.hessian_error[0, 0]
    assert abs(result.surface(margin=4.6) - NORMAL.cdf(4.6)) < 4 * result.value_error
    elasticity = 4.5 * result.gradient["margin"] / result.value
    assert result.ranking["elasticity"][0].as_py() == pytest.approx(elasticity)


def test_ties_at_the_level_stay_out_of_the_complement():
    few = dr.Probability(lambda m: dr.Model(stats.poisson(m), total), below=9)
    assert agrees(dr.sensitivity(few, {"m": 2}, rng=1), -stats.poisson(2).pmf(9))
    short = dr.Probability(lambda rate: dr.problems.queueing_network(1, rate), below=19)
    assert agrees(dr.sensitivity(short, {"rate": 2}, rng=1), 20 * 2.0**-21)


@pytest.mark.parametrize(("on_error", "edge"), [("safe", 3), ("event", 3.5)])
def test_failed_samples_keep_their_side_in_the_complement(on_error, edge):
    def system(mean):
        def score(x):
            return np.where((x[:, 0] > 3) & (x[:, 0] < 3.5), np.nan, x[:, 0])

        return dr.Model(stats.norm(mean), score, on_error=on_error)

    result = dr.sensitivity(dr.Probability(system, below=3), {"mean": 0}, rng=1)
    assert agrees(result, -NORMAL.pdf(edge))


def test_a_limit_may_be_a_reliability():
    result = dr.design(
        lambda margin: margin,
        measures={"safe": SAFE},
        bounds={"margin": (1, 8)},
        limits={"safe": (1 - 1e-6, None)},
        rng=2,
    )
    assert_optimum(result, "margin", NORMAL.isf(1e-6))
    low, high = result.interval("safe", confidence=0.9999)
    assert 1 - 2e-6 < low < NORMAL.cdf(result.x["margin"]) < high < 1 - 5e-7


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("readings", range(14, 28, 3))
def test_a_run_resumes_across_its_turn_to_the_complement(tmp_path, monkeypatch, readings):
    short = dr.Probability(lambda rate: dr.problems.queueing_network(1, rate), below=19)
    arguments = {"measure": short, "at": {"rate": 2}, "rel_error": 0.05, "rng": 1}
    whole, ticks = dr.sensitivity(**arguments), iter(range(10**9))
    with monkeypatch.context() as patch:  # a clock that counts its readings
        patch.setattr(time, "monotonic", lambda: next(ticks))
        dr.sensitivity(**arguments, out=tmp_path, max_time=readings)
    resumed = dr.sensitivity(**arguments, out=tmp_path)
    assert (resumed.gradient, resumed.evaluations) == (whole.gradient, whole.evaluations)


def test_a_sure_event_ends_the_run_with_a_reason():
    sure = dr.Probability(lambda s: dr.Model(stats.expon(scale=s), total), above=-1)
    with pytest.warns(RuntimeWarning, match="cannot be told from 1"):
        assert dr.sensitivity(sure, {"s": 2}, rng=1).status == "level not reached"
    busy = dr.Probability(lambda r: dr.problems.queueing_network(1, r), above=1, kind="overflow")
    with pytest.warns(RuntimeWarning, match="Nearly every cycle"):
        assert dr.sensitivity(busy, {"r": 2}, rng=1).status == "unreliable"


def excess(d):
    return dr.Model(stats.norm(1e-7, 1e-7), lambda x: np.maximum(x[:, 0] + d, 0))


@pytest.mark.parametrize(
    ("measure", "exact"),
    [
        (dr.Expectation(excess), NORMAL.cdf(1)),
        (dr.Expectation(lambda d: dr.Model(stats.norm(d, 1e-9), total)), 1),
        (
            dr.Probability(lambda d: dr.Model(stats.norm(d, 1e-9), total), above=5e-9),
            1e9 * NORMAL.pdf(5),
        ),
    ],
)
def test_steps_shrink_to_the_scale_of_the_system(measure, exact):
    assert agrees(dr.sensitivity(measure, {"d": 0}, rng=1), exact)


def test_a_measure_that_jumps_has_no_derivative():
    measure = dr.Probability(lambda: dr.Model(stats.poisson(3), total), above=lambda g: g)
    with pytest.warns(RuntimeWarning, match="No step in g"):
        assert dr.sensitivity(measure, {"g": 4}, rng=1).status == "unreliable"


def test_a_tiny_mean_is_not_taken_for_one_that_never_changes():
    measure = dr.Expectation(lambda s: dr.Model(stats.expon(scale=s), lambda x: 1e-20 * x[:, 0]))
    result = dr.sensitivity(measure, {"s": 1}, method="differences", rng=1)
    assert agrees(result, 1e-20)
    assert not result.warnings


@pytest.mark.parametrize("seed", [1, 2])
def test_push_out_narrows_its_kernel_at_a_kink(seed):
    def system(d):
        return dr.Model(NORMAL, lambda x: np.maximum(x[:, 0], 2 * x[:, 0] - 3.95) + d)

    result = dr.sensitivity(dr.Probability(system, above=4), {"d": 0}, rng=seed)
    assert result.method == "push-out"
    assert agrees(result, NORMAL.pdf(3.975) / 2)


def noisy(shift=0.0, noise=0.5):
    return dr.Model(
        NORMAL, lambda x, rng: x[:, 0] + shift + rng.normal(0, noise, len(x)), noisy=True
    )


def test_splitting_carries_a_score_with_its_own_noise(splitting):
    law = stats.norm(0, math.hypot(1, 0.5))
    result = dr.sensitivity(dr.Probability(noisy, above=4), {"shift": 0}, rng=1)
    assert agrees(result, law.pdf(4))
    assert abs(result.hessian[0, 0] - 4 / law.var() * law.pdf(4)) < 4 * result.hessian_error[0, 0]


def test_splitting_cannot_follow_a_parameter_of_the_noise(splitting):
    with pytest.warns(RuntimeWarning, match="noise depends on the score's own noise"):
        result = dr.sensitivity(dr.Probability(noisy, above=4), {"noise": 0.5}, rng=1)
    assert result.status == "unreliable"


def test_a_tiny_limit_on_a_formula_can_be_refuted():
    formulas = {"both": ByName("both", lambda p: 2 * p)}
    limits = {"both": Limit(-math.inf, 1e-15)}
    program = Program(ByName("", lambda a: a), formulas, {"a": Range(1, 9)}, limits, frozenset("p"))
    for p, refuted in ((5e-16, False), (5e-15, True)):
        missed = missed_limits(program, {"a": 8}, {"p": math.log(p)}, {"p": 0.01}, None)
        assert bool(missed) == refuted


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("budget", [700, 3000, 40_000])
def test_longer_diagnoses_keep_to_a_budget(budget):
    for measure, at in (
        (dr.Expectation(excess), {"d": 0}),
        (dr.Expectation(faulty), {"p": 1e-5, "mean": 0}),
        (SAFE, {"margin": 4.5}),
        (dr.Probability(lambda: dr.Model(stats.poisson(3), total), above=lambda g: g), {"g": 4}),
    ):
        assert dr.sensitivity(measure, at, max_evaluations=budget, rng=1).evaluations <= budget


HIDDEN = dr.Probability(lambda mean: faulty(1e-7, mean), above=6)


def test_a_fault_that_the_score_does_not_lead_to_counts_in_a_gradients_value():
    result = dr.sensitivity(HIDDEN, {"mean": 0.0}, rng=0)
    assert abs(result.value - NORMAL.sf(6) - 1e-7) < 4 * result.value_error
    assert abs(result.gradient["mean"] - NORMAL.pdf(6)) < 4 * result.gradient_error["mean"]


def test_splitting_names_a_fault_that_it_cannot_reach(splitting):
    with pytest.warns(RuntimeWarning, match="misses a part of the event, where x0 >= 1"):
        assert dr.sensitivity(HIDDEN, {"mean": 0.0}, rng=0).status == "unreliable"


def test_a_chains_mean_is_checked_against_its_balance_equations():
    def machine(wear):
        moves = [[1 - wear, wear, 0], [1 - 1e-8, 0, 1e-8], [1, 0, 0]]
        return dr.problems.markov_chain(moves, costs=[1, 2, 1e9])

    with pytest.warns(RuntimeWarning, match="balance equations contradict the value"):
        result = dr.sensitivity(dr.Expectation(machine), {"wear": 0.5}, rng=0)
    assert result.status == "unreliable"


def repairable(repair, fault):
    moves = [[0.8 - fault, 0.2, fault], [0.9, 0.1, 0], [repair, 0, 1 - repair]]
    return dr.problems.markov_chain(moves, costs=[0, 1, 1])


@pytest.mark.parametrize(
    ("system", "at", "method"),
    [
        (lambda repair: repairable(repair, 1e-6), {"repair": 1e-3}, "auto"),
        (lambda fault: repairable(1e-3, fault), {"fault": 1e-6}, "differences"),
    ],
)
def test_a_derivative_in_a_state_that_no_cycle_met_is_not_believed(system, at, method):
    down = dr.Probability(system, above=1)
    with pytest.warns(RuntimeWarning, match="balance equations contradict"):
        result = dr.sensitivity(down, at, method=method, max_evaluations=60_000, rng=0)
    assert result.status == "unreliable"
