"""A stored run takes its own model again, and no other."""

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from tests.runtime.models import EVENT, assert_same, contents, model

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def total(x):
    return x.sum(axis=1)


def capped(x):
    return total(np.minimum(x, 6))


def risk(scale=lambda rate: 1 / rate, score=total):
    return dr.Probability(
        lambda rate: dr.Model(stats.expon(scale=np.full(3, scale(rate))), score), above=15
    )


def gradient(measure, **options):
    return dr.sensitivity(measure, at={"rate": 1.0}, **options)


def cheapest(objective=lambda rate: rate, measure=None, **options):
    measures, limits = {"risk": measure or risk()}, {"risk": (None, 1e-4)}
    bounds = {"rate": (0.5, 1.5)}
    return dr.design(objective, measures=measures, bounds=bounds, limits=limits, **options)


def queue(faster_above=np.inf, load=0.5):
    return dr.Process(
        {"work": stats.expon(scale=load), "gap": stats.expon()},
        lambda wait, work, gap: np.maximum(wait + work - gap * (1 + (wait > faster_above)), 0),
    )


def chain(rare):
    return dr.problems.markov_chain([[0.5, 0.5, 0], [0.9 - rare, 0.1, rare], [1, 0, 0]])


def roads(edit):
    distances = np.random.default_rng(0).uniform(1, 2, (30, 30))
    distances[7, 19] += edit
    return dr.problems.travelling_salesman(distances)


EDITS = {
    "a parameter's role": lambda edited, **o: gradient(risk(abs) if edited else risk(), **o),
    "the tail of a gradient's score": lambda edited, **o: gradient(
        risk(score=capped if edited else total), **o
    ),
    "the tail of a design's score": lambda edited, **o: cheapest(
        measure=risk(score=capped if edited else total), **o
    ),
    "an objective away from the start": lambda edited, **o: cheapest(
        lambda rate: rate ** (1 + edited), **o
    ),
    "the tail of a process": lambda edited, **o: dr.estimate(
        queue(7 if edited else np.inf), above=12, **o
    ),
    "the tail of a measure's process": lambda edited, **o: gradient(
        dr.Probability(lambda rate: queue(7 if edited else np.inf, 0.5 / rate), above=12), **o
    ),
    "a compiled queue": lambda edited, **o: dr.estimate(
        dr.problems.single_queue(stats.expon(), stats.expon(scale=0.5 + edited / 100)), above=9, **o
    ),
    "a rare transition": lambda edited, **o: dr.estimate(chain(1e-6 * (1 + edited)), above=2, **o),
    "one road": lambda edited, **o: dr.minimize(roads(edited), **o),
    "a capacity": lambda edited, **o: dr.maximize(
        dr.problems.knapsack([3, 4, 5], [2, 3, 4], 20 + edited), **o
    ),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_is_refused_and_the_same_model_is_not(edit, tmp_path):
    call = {"out": tmp_path, "rng": 1, "rel_error": 0.2}
    first, before = EDITS[edit](False, **call), contents(tmp_path)
    with pytest.raises(dr.InputError, match="different model"):
        EDITS[edit](True, **call)
    assert contents(tmp_path) == before
    assert_same(EDITS[edit](False, **call), first)


def broken():
    raise OSError("No licence.")


def test_a_score_that_has_broken_down_does_not_spoil_a_run(tmp_path):
    dr.estimate(model(on_error="safe"), **EVENT, out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(dr.RunError, match="failed on all 4 samples"):
        dr.estimate(model(broken, on_error="safe"), **EVENT | {"rel_error": 0.001}, out=tmp_path)
    assert contents(tmp_path) == before


def test_a_mended_score_does_not_get_the_result_of_one_that_never_worked(tmp_path):
    dr.minimize(model(broken, on_error="safe"), max_evaluations=100, out=tmp_path)
    with pytest.raises(dr.InputError, match="different model"):
        dr.minimize(model(on_error="safe"), max_evaluations=100, out=tmp_path)


def test_inputs_cannot_be_swapped_under_a_model():
    with pytest.raises(AttributeError):
        model().inputs = stats.expon()


def test_a_noisy_score_that_always_failed_on_its_first_samples_goes_on(tmp_path):
    def score(x, rng):
        return np.where(x[:, 0] < 2, np.nan, x[:, 0] + 0.01 * rng.random(len(x)))

    partly = dr.Model(stats.norm(), score, noisy=True, on_error="safe")
    dr.estimate(partly, above=4.5, max_evaluations=100_000, rng=0, out=tmp_path)
    assert dr.estimate(partly, above=4.5, max_evaluations=110_000, out=tmp_path).evaluations > 1e5
