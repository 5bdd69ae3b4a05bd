"""A method picked up again from its state, at every yield, ends where it would have."""

import pytest
from scipy import stats

import distrare as dr
from benchmarks.reference import total
from distrare.methods.estimation.estimator import Estimator

MODEL = dr.Model([stats.norm()] * 3, total)


def restarting(run):
    def restarted(self, state, engine):
        while next(steps := run(self, state, engine), "done") != "done":
            steps.close()
            yield

    return restarted


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("method", "budget"),
    [
        ("auto", 15_000),
        ("splitting", 15_000),
        ("splitting", 90_000),
        (dr.Splitting(population=20), 8000),
        ("cross-entropy", 15_000),
        (dr.CrossEntropy(screening=0.1), 30_000),
        (dr.CrossEntropy(single_level=True), 30_000),
        ("monte-carlo", 30_000),
    ],
)
def test_restarts_change_nothing(method, budget, monkeypatch):
    def answer():
        result = dr.estimate(MODEL, above=7, method=method, max_evaluations=budget, rng=0)
        return result.log_interval(), result.evaluations, result.samples.tolist()

    undisturbed = answer()
    for kind in Estimator.__subclasses__():
        monkeypatch.setattr(kind, "run", restarting(kind.run))
    assert answer() == undisturbed
