"""What every verb promises, on every kind of model that it takes."""

import signal
from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy import stats

import distrare as dr
from distrare.diagnostics.verdict import codes_of
from tests.runtime.models import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@dataclass
class Log:
    """The rows that a score was called on. It presses Ctrl-C once it has had so many."""

    interrupt: int | None = None
    rows: list = field(default_factory=list)

    def total(self, x, *parameters):
        rows = [(*row, *parameters) for row in np.atleast_2d(x).tolist()]
        if self.interrupt and len(self.rows) + len(rows) >= self.interrupt:
            self.interrupt = None
            signal.raise_signal(signal.SIGINT)
        self.rows += rows
        return x.sum(axis=-1)

    def at(self, mean):
        """The same inputs at another design are another call."""
        return lambda x: self.total(x, mean)

    @property
    def repeats(self):
        return len(self.rows) - len(set(self.rows))


def normals(mean):
    return [stats.norm(mean), stats.norm(), stats.norm()]


def outputs(log, mean, **how):
    return dr.Model(normals(mean), lambda x: {"sum": log.total(x, mean), "gap": x[..., 1]}, **how)


def noisy(log, mean):
    return dr.Model(
        normals(mean), lambda x, rng: log.total(x) + rng.normal(0, 0.1, len(x)), noisy=True
    )


def failing(log, mean):
    def score(x):
        return np.where(x[:, 1] < -3, np.nan, log.total(x))

    return dr.Model(normals(mean), score, on_error="safe")


def queue(log, mean):
    def step(wait, x):
        return np.maximum(wait + log.total(x) - 1, 0)

    return dr.Process(stats.norm(mean), step)


def walk(log, mean):
    def advance(state, rng):
        return state[0] + float(log.total(rng.normal(mean - 0.4, size=1))), state[1] + 1

    return dr.Simulator(lambda rng: (1.0, 0), advance, lambda s: s[0], lambda s: s[0] <= 0)


# For each kind: the model at a mean of its first input, and a budget.
KINDS = {
    "cheap": (lambda log, mean: dr.Model(normals(mean), log.total), 60_000),
    "slow": (lambda log, mean: dr.Model(normals(mean), log.at(mean), vectorized=False), 500),
    "small blocks": (lambda log, mean: dr.Model(normals(mean), log.at(mean), block_size=8), 500),
    "slow and discrete": (
        lambda log, mean: dr.Model(
            [*normals(mean), stats.bernoulli(0.1)], log.at(mean), block_size=8
        ),
        6000,
    ),
    "outputs": (outputs, 60_000),
    "slow outputs": (lambda log, mean: outputs(log, mean, vectorized=False), 800),
    "noisy": (noisy, 60_000),
    "failing": (failing, 60_000),
    "process": (queue, 60_000),
    "simulator": (walk, 30_000),
    "bits": (lambda log, mean: dr.Model(dr.Bits(40), log.total), 30_000),
    "slow bits": (lambda log, mean: dr.Model(dr.Bits(40), log.total, block_size=8), 3000),
    "box": (lambda log, mean: dr.Model(dr.Box([0] * 5, [1] * 5), log.total), 5000),
}
RANDOM = [*KINDS][:10]


def level(kind):
    return {"sum": 6, "gap": 4.5} if "outputs" in kind else 6


def output(kind):
    return {"output": "sum"} if "outputs" in kind else {}


def risk(system, kind):
    return dr.Probability(system, above=level(kind))


def design(system, kind, **options):
    limits = {"bounds": {"mean": (-3, 0.5)}, "limits": {"risk": (None, 1e-4)}}
    return dr.design(lambda mean: -mean, measures={"risk": risk(system, kind)}, **limits, **options)


VERBS = {
    "estimate": lambda system, kind, **o: dr.estimate(system(0), above=level(kind), **o),
    "quantile": lambda system, kind, **o: dr.quantile(system(0), 1e-4, **output(kind), **o),
    "expect": lambda system, kind, **o: dr.expect(
        system(0), above=level(kind), **output(kind), **o
    ),
    "sensitivity": lambda system, kind, **o: dr.sensitivity(risk(system, kind), {"mean": 0}, **o),
    "design": design,
    "count": lambda system, kind, **o: dr.count(system(0), above=32, **o),
    "maximize": lambda system, kind, **o: dr.maximize(system(0), **o),
}
TAKES = {
    "estimate": RANDOM,
    "quantile": RANDOM,
    "expect": [kind for kind in RANDOM if kind != "failing"],
    "sensitivity": RANDOM[:-1],
    "design": RANDOM[:-1],
    "count": ["bits", "slow bits"],
    "maximize": ["bits", "slow bits", "box"],
}
PAIRS = [(verb, kind) for verb, kinds in TAKES.items() for kind in kinds]


def run(verb, kind, log, times=1, **options):
    build, budget = KINDS[kind]
    budget *= times * (3 if verb == "design" else 1)
    result = VERBS[verb](lambda mean: build(log, mean), kind, max_evaluations=budget, **options)
    return result, budget


@pytest.mark.parametrize(("verb", "kind"), PAIRS)
def test_a_budget_is_kept_and_used_and_an_interrupt_changes_no_bit(verb, kind, tmp_path):
    whole, budget = run(verb, kind, log := Log(), rng=0)
    assert whole.evaluations <= budget
    if verb == "design":  # it ends once it is precise, and holds back a quarter for its check
        assert whole.status == "converged" or whole.evaluations > 0.7 * budget
    else:
        assert whole.evaluations > 0.8 * budget
    if kind not in ("process", "simulator"):  # their evaluations are whole paths
        assert len(log.rows) <= budget
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            run(verb, kind, Log(len(log.rows) // 3), rng=0, out=tmp_path)
    assert_same(run(verb, kind, Log(), out=tmp_path)[0], whole)


@pytest.mark.parametrize(
    ("verb", "kind"), [pair for pair in PAIRS if pair[1].startswith(("slow", "small"))]
)
def test_no_slow_call_is_paid_for_twice(verb, kind, tmp_path):
    """Each new call checks the model on a few samples, which is all that it may repeat."""
    log = Log(KINDS[kind][1] // 3)
    with pytest.raises(KeyboardInterrupt):
        run(verb, kind, log, rng=0, out=tmp_path)
    for times in (1, 3):
        run(verb, kind, log, times, out=tmp_path)
    run(verb, kind, checks := Log(), 3, out=tmp_path)
    assert log.repeats <= 2 * len(checks.rows) < 30


def hidden(x):
    return np.where((x[..., 1:5] > 1.6).all(axis=-1), 9.0, x[..., 0])


# For each event: a model, a level, a budget, and the code that every verb gives; or else an error.
FLAWED = {
    "out of reach": (lambda x: np.minimum(x[:, 0], 1), {}, 5, None, "flat-score"),
    "hardly explored": (hidden, {}, 5, 3000, "unexplored"),
    "failing nearby": (lambda x: np.where(x[:, 1] > 5.3, np.nan, x[:, 0]), {}, 6, 200_000, None),
    "failures that count": (
        lambda x: np.where(x[:, 1] > 3, np.nan, x[:, 0]),
        {"on_error": "event"},
        4,
        200_000,
        "failed-calls",
    ),
}


@pytest.mark.parametrize("event", FLAWED)
@pytest.mark.parametrize("verb", ["estimate", "expect", "sensitivity", "design"])
def test_the_same_event_draws_the_same_warning(verb, event):
    score, how, above, budget, code = FLAWED[event]

    def system(mean):
        return dr.Model([stats.norm(mean)] + [stats.norm()] * 5, score, **how)

    def call():
        options = {"max_evaluations": budget, "rng": 0}
        measure = dr.Probability(system, above=above)
        if verb == "design":
            limits = {"bounds": {"mean": (-0.1, 0.1)}, "limits": {"risk": (None, 0.1)}}
            return dr.design(lambda mean: -mean, measures={"risk": measure}, **limits, **options)
        if verb == "sensitivity":
            return dr.sensitivity(measure, {"mean": 0}, **options)
        return getattr(dr, verb)(system(0), above=above, **options)

    if verb == "expect" and how:
        with pytest.raises(dr.InputError, match="the mean has no value"):
            call()
    elif code is None:
        with pytest.raises(dr.ScoreError, match="gave NaN"):
            call()
    else:
        assert code in codes_of(call())
