"""Systems of parts, and other events that only the inputs' own levels lead to."""

import itertools
import math
import os
import signal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import distrare as dr
from benchmarks.applications import top_event
from benchmarks.trees import tree
from distrare.algorithms.repair import minimal_sets
from distrare.families.cut_sets import CutSetMixture, InNormals
from distrare.inputs.cut_sets import CutSets
from distrare.model.target import Target
from distrare.results.report import page
from tests.helpers import assert_near, context
from tests.runtime.models import assert_same

FAULT, NORMAL = stats.bernoulli, stats.norm()
CHANCES = np.array([1e-3, 2e-3, 5e-4, 1e-3, 6e-3, 6e-3, 6e-3, 1e-5])
CUTS = [(0, 1, 2), (2, 3, 4), (4, 5, 6), (0, 7)]
quietly = pytest.mark.filterwarnings("ignore::RuntimeWarning")
seeded = settings(derandomize=True, deadline=None, max_examples=30, database=None)
families = st.lists(
    st.frozensets(st.integers(0, 7), min_size=1, max_size=4), min_size=1, max_size=6
)


def any_of(cuts):
    return lambda x: np.any([x[..., [*cut]].all(axis=-1) for cut in cuts], axis=0)


def vote(least, parts, chance, **keywords):
    return dr.Model(FAULT(np.full(parts, chance)), lambda x: x.sum(axis=-1) >= least, **keywords)


def counted(chances, score):
    """The exact probability, from all the states."""
    states = np.array([*itertools.product([0, 1], repeat=len(chances))])
    return np.where(states, chances, 1 - chances).prod(axis=1) @ score(states)


def sets_of(result):
    return [
        tuple(int(name[1:]) for name in names) for names in result.cut_sets["inputs"].to_pylist()
    ]


@pytest.mark.parametrize("method", ["auto", "splitting"])
def test_a_small_tree_has_all_its_cut_sets_in_order(method):
    result = dr.estimate(dr.Model(FAULT(CHANCES), any_of(CUTS)), above=1, method=method, rng=0)
    assert_near(result, top_event(CUTS, CHANCES))
    assert sets_of(result) == sorted(CUTS, key=lambda cut: -CHANCES[[*cut]].prod())
    assert result.cut_sets["probability"][0].as_py() == pytest.approx(6e-3**3)
    assert result.design_point.tolist() == [0, 0, 0, 0, 1, 1, 1, 0]


def test_cut_sets_are_printed_reported_and_stored(tmp_path):
    inputs = {"<pump>": FAULT(1e-3), "valves": FAULT([1e-3, 1e-4])}
    model = dr.Model(inputs, lambda **x: x["<pump>"] * x["valves"].any(axis=1))
    result = dr.estimate(model, above=1, rng=0, out=tmp_path / "run")
    assert "<pump> and valves[0]: 1e-06" in str(result)
    assert "<td>&lt;pump&gt; and valves[1]</td>" in page(result, "A run")
    assert dr.load(tmp_path / "run").cut_sets == result.cut_sets


@pytest.mark.parametrize("method", ["monte-carlo", "cross-entropy"])
def test_other_methods_give_cut_sets_too(method):
    model = dr.Model(FAULT([0.05] * 4), lambda x: x[:, :2].sum(axis=1))
    assert sets_of(dr.estimate(model, above=2, method=method, rng=0)) == [(0, 1)]


def test_other_inputs_have_no_cut_sets():
    model = dr.Model([FAULT(0.1), NORMAL], lambda x: x.sum(axis=1))
    assert dr.estimate(model, above=3, rng=0).cut_sets is None


def test_every_single_fault_is_found_and_equal_ones_are_equally_important():
    model = dr.Model(FAULT(np.full(300, 1e-8)), lambda x: x[:, :111].any(axis=1))
    result = dr.estimate(model, above=1, rel_error=0.01, rng=2)
    assert_near(result, 1 - (1 - 1e-8) ** 111)
    assert result.importance["share"].to_pylist() == pytest.approx([1 / 111] * 111 + [0] * 189)


def test_a_vote_with_too_many_cut_sets_to_list():
    result = dr.estimate(vote(7, 400, 5e-4), above=1, rel_error=0.1, rng=0)
    assert_near(result, stats.binom(400, 5e-4).sf(6))


def test_a_very_rare_pair_among_many_likelier_faults():
    chances = np.r_[np.full(60, 1e-3), 1e-7, 1e-7]
    model = dr.Model(FAULT(chances), lambda x: (x[:, :60].sum(1) >= 8) | x[:, 60:].all(axis=1))
    result = dr.estimate(model, above=1, rel_error=0.1, rng=0)
    assert_near(result, stats.binom(60, 1e-3).sf(7) + 1e-14)
    assert sets_of(result)[0] == (60, 61)


@pytest.mark.parametrize(
    ("parts", "chance", "small", "large"), [(300, 1e-5, 2, 4), (100, 1e-3, 3, 6)]
)
def test_a_small_cut_set_among_very_many_large_ones(parts, chance, small, large):
    def score(x):
        return x[:, :small].all(axis=1) | (x[:, small:].sum(axis=1) >= large)

    result = dr.estimate(dr.Model(FAULT(np.full(parts, chance)), score), above=1, rng=0)
    assert_near(result, chance**small + stats.binom(parts - small, chance).sf(large - 1))


def test_a_cut_set_that_other_faults_nearly_always_mend_is_not_counted_as_nothing():
    def score(x):
        return (x[:, 0] > x[:, 1:101].any(axis=1)) | (x[:, 101:].sum(axis=1) > 3)

    model = dr.Model(FAULT(np.r_[1e-3, [0.1] * 100, [1e-3] * 20]), score)
    with pytest.warns(dr.ResultWarning, match="rule out a separate part"):
        result = dr.estimate(model, above=1, max_evaluations=300_000, rng=0)
    assert result.status == "unreliable"


@quietly
def test_a_few_of_very_many_cut_sets_are_not_passed_off_as_the_answer():
    result = dr.estimate(vote(4, 20, 1e-3), above=1, max_evaluations=1000, rng=0)
    assert result.status == "unreliable" or result.interval()[1] > stats.binom(20, 1e-3).sf(3)


def test_cut_sets_that_differ_in_one_fault_are_not_hidden_by_each_other():
    model = dr.Model(FAULT(np.full(153, 1e-3)), lambda x: x[:, :3].all(1) & x[:, 3:].any(1))
    for seed in range(3):
        assert_near(dr.estimate(model, above=1, rng=seed), 1e-9 * (1 - 0.999**150))


@pytest.mark.parametrize("method", ["auto", "splitting"])
def test_a_system_that_more_faults_can_mend(method):
    model = dr.Model(FAULT(np.full(40, 2e-3)), lambda x: x.sum(axis=1) == 5)
    result = dr.estimate(model, above=1, method=method, rel_error=0.1, rng=0)
    assert_near(result, stats.binom(40, 2e-3).pmf(5))


def test_an_event_of_unusually_few_faults():
    model = dr.Model(FAULT(np.full(150, 0.1)), lambda x: x.sum(axis=1))
    assert_near(dr.estimate(model, below=1, rel_error=0.1, rng=0), stats.binom(150, 0.1).cdf(1))


def test_chances_of_0_and_1_are_constants_and_a_likely_value_is_no_fault():
    chances = np.array([0, 1, 1e-4, 1 - 1e-3, 1e-2])

    def score(x):
        assert (x[:, :2] == [0, 1]).all()
        return x[:, 0] | (x[:, 1] & x[:, 2] & (1 - x[:, 3]))

    result = dr.estimate(dr.Model(FAULT(chances), score), above=1, rng=0)
    assert_near(result, 1e-7)
    assert sets_of(result) == [(2, 3)]


@pytest.mark.parametrize("parts", [12, 110])
def test_faults_of_several_values_with_normals(parts):
    derated = stats.rv_discrete(
        values=([0, 1, 2], [1 - 0.02 / parts, 0.015 / parts, 0.005 / parts])
    )
    inputs = {"unit": [derated] * parts, "load": [NORMAL] * 2}
    model = dr.Model(inputs, lambda unit, load: (unit.sum(1) >= 5) & (load.sum(1) > 4))
    masses = np.polynomial.polynomial.polypow(derated.pk, parts, maxpower=None)
    result = dr.estimate(model, above=1, rel_error=0.1, rng=0)
    assert_near(result, masses[5:].sum() * NORMAL.sf(4 / math.sqrt(2)))


def test_splitting_takes_the_spread_where_the_score_is_flat():
    model = dr.Model([NORMAL] * 30, lambda x: x.sum(axis=1) > 6 * math.sqrt(30))
    result = dr.estimate(model, above=1, method="splitting", rel_error=0.1, rng=0)
    assert_near(result, NORMAL.sf(6))
    assert (result.samples.sum(axis=1) > 6 * math.sqrt(30)).all()


def test_an_event_that_no_wide_draw_of_normals_meets():
    model = dr.Model([FAULT(0.01)] * 24 + [NORMAL], lambda x: x[:, :24].all(axis=1))
    assert_near(dr.estimate(model, above=1, rel_error=0.15, rng=0), 1e-48)


@pytest.mark.parametrize("probability", [1e-7, 1e-9, 1e-12])
def test_a_quantile_beyond_a_plateau(probability):
    model = dr.Model(FAULT(np.full(60, 1e-3)), lambda x: np.maximum(x.sum(axis=1) - 4, 0))
    result = dr.quantile(model, probability, rel_error=0.15, rng=0)
    assert result.value == max(stats.binom(60, 1e-3).isf(probability) - 4, 0)
    assert result.status == "converged"


def test_a_mean_given_a_systems_failure():
    law, counts = stats.binom(50, 0.01), np.arange(6, 51)
    result = dr.expect(vote(6, 50, 0.01), above=1, of=lambda x: x.sum(axis=1), rng=0)
    assert abs(result.value - counts @ law.pmf(counts) / law.sf(5)) < 4 * result.error


def test_a_derivative_of_a_large_vote():
    measure = dr.Probability(lambda chance: vote(5, 80, chance), above=1)
    result = dr.sensitivity(measure, {"chance": 1e-3}, rel_error=0.1, rng=0)
    exact = 80 * stats.binom(79, 1e-3).pmf(4)
    assert abs(result.gradient["chance"] - exact) < 4 * result.gradient_error["chance"]


def test_plain_draws_serve_a_common_event():
    result = dr.estimate(vote(2, 100, 0.01), above=1, rng=0)
    assert result.method == "monte-carlo"
    assert_near(result, stats.binom(100, 0.01).sf(1))


def test_a_system_that_never_fails_ends_with_a_bound():
    with pytest.warns(dr.ResultWarning, match="flat"):
        result = dr.estimate(vote(201, 200, 1e-3), above=1, rng=0)
    assert result.interval()[1] < 1e-4
    assert result.evaluations < 10**6


def test_a_system_that_always_fails_says_so():
    with pytest.warns(dr.ResultWarning, match="fails with no fault at all"):
        assert dr.estimate(vote(0, 200, 1e-3), above=1, rng=0).probability == 1


def breaking(most):
    def score(x):
        if (x.sum(axis=1) > most).any():
            raise ArithmeticError("too many faults")
        return x[:, :2].all(axis=1)

    return dr.Model(FAULT(np.full(20, 1e-4)), score)


def test_a_score_that_breaks_only_on_many_faults_does_no_harm():
    assert_near(dr.estimate(breaking(6), above=1, rng=0), 1e-8)


def test_a_score_that_breaks_where_it_matters_is_an_error():
    with pytest.raises(dr.ScoreError, match="too many faults"):
        dr.estimate(breaking(2), above=1, rng=0)


def test_a_slow_score_never_meets_a_state_twice():
    states, score = [], any_of(CUTS)
    model = dr.Model(
        FAULT(CHANCES), lambda x: states.append(tuple(x)) or score(x), vectorized=False
    )
    assert_near(dr.estimate(model, above=1, rng=0), top_event(CUTS, CHANCES))
    assert len(states) == len(set(states))


@quietly
@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("budget", [10, 60, 400, 3000, 30_000])
def test_a_small_budget_is_kept_and_is_right_or_warns(budget, vectorized):
    model = vote(4, 30, 1e-3, vectorized=vectorized)
    result = dr.estimate(model, above=1, max_evaluations=budget, rng=0)
    assert result.evaluations <= budget
    if not result.warnings:
        assert_near(result, stats.binom(30, 1e-3).sf(3))


@quietly
def test_a_larger_budget_or_a_finer_goal_goes_on_to_the_right_answer(tmp_path):
    goals = [*({"max_evaluations": most} for most in (10, 50, 300, 5000)), {"rel_error": 0.2}, {}]
    for goal in goals:
        result = dr.estimate(vote(4, 30, 1e-3), above=1, rng=0, out=tmp_path, **goal)
    assert not result.warnings
    assert_near(result, stats.binom(30, 1e-3).sf(3))


@quietly
@pytest.mark.parametrize(
    ("method", "budget", "keywords"),
    [("auto", 300_000, {}), ("splitting", 300_000, {}), ("auto", 4000, {"block_size": 8})],
)
def test_an_interrupt_at_any_call_changes_no_bit(method, budget, keywords, tmp_path):
    def run(hook, **more):
        model = dr.Model(FAULT([1e-3] * 30), lambda x: hook() or x.sum(axis=1) >= 3, **keywords)
        return dr.estimate(model, above=1, method=method, max_evaluations=budget, rng=0, **more)

    calls = []
    expected = run(lambda: calls.append(None))
    for call in np.geomspace(3, len(calls) - 1, 8).astype(int):
        count = itertools.count(1)

        def interrupt(count=count, call=call):
            if next(count) == call:
                signal.raise_signal(signal.SIGINT)

        with pytest.raises(KeyboardInterrupt):
            run(interrupt, out=tmp_path / str(call))
        assert_same(run(lambda: None, out=tmp_path / str(call)), expected)


@pytest.mark.skipif(
    "DISTRARE_DATA" not in os.environ, reason="DISTRARE_DATA does not name the trees"
)
@pytest.mark.parametrize(("name", "truth"), [("isp9607", 9.4951e-7), ("CEA9601", 2.38155e-6)])
def test_an_industrial_tree(name, truth):
    assert_near(dr.estimate(tree(name), above=1, rel_error=0.1, rng=0), truth)


@seeded
@given(families)
def test_a_repaired_state_is_a_minimal_cut_set(cuts):
    target = Target(dr.Model(FAULT(CHANCES), any_of(cuts)))
    bits = target.parts.of_sets([range(8)] * 4)
    found = minimal_sets(target.parts, 1.0, 100, bits, target, context())
    assert len(found) == 4
    assert all(set(own) in cuts and not any(cut < set(own) for cut in cuts) for own in found)


@seeded
@given(families)
def test_a_mixtures_ratio_is_that_of_its_draws(cuts):
    chances, rng = np.linspace(0.05, 0.4, 8), np.random.default_rng(0)
    parts = Target(dr.Model(FAULT(chances), any_of(cuts))).parts
    known = CutSets.of(map(sorted, cuts), parts)
    mixture = CutSetMixture(parts, known, parts.hazards * [[1], [3]], np.array([5, 3, 2]) / 10, 0)
    z = (proposal := InNormals(mixture)).sample(20_000, rng)
    terms = np.exp(proposal.log_ratio(z)) * (z[:, 1:4] > NORMAL.isf(chances[1:4])).any(axis=1)
    exact = counted(chances, lambda x: x[:, 1:4].any(axis=1))
    assert abs(terms.mean() - exact) < 4.5 * stats.sem(terms)


def test_parts_keep_their_laws_as_faults_and_as_normals():
    laws = [FAULT(0.3), FAULT(0.8, loc=2), stats.binom(4, 0.3), stats.randint(1, 7)]
    inputs, rng = dr.Model([*laws, 2.5], np.sum)._inputs, np.random.default_rng(0)
    bits = inputs.parts.draw(40_000, rng)
    x, z = inputs.parts.inputs(bits), inputs.parts.normals(bits, rng)
    assert (inputs.from_normal(z) == x).all()
    assert stats.kstest(z[:, :4], NORMAL.cdf).pvalue.min() > 1e-4
