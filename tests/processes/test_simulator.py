"""Simulators whose states are any Python objects."""

import math
import random
import tracemalloc

import numpy as np
import pytest
from scipy import linalg, stats

import distrare as dr
from benchmarks import paths
from distrare import tuning
from distrare.methods.trajectories import running
from distrare.model.advancing import Advances
from distrare.model.cloning import Cloning
from examples import service_desk
from tests.helpers import assert_near, context
from tests.runtime.models import assert_same

pytestmark = pytest.mark.filterwarnings("error::distrare.ResultWarning")
EVENT, EXACT = {"above": 8, "rel_error": 0.15, "rng": 0}, 1 / (2**8 - 1)


def step(rng):
    return 1 if rng.random() < 1 / 3 else -1


class Kept:
    """It keeps a method of the generator."""

    def __init__(self, rng):
        self.random, self.size = rng.random, 1

    def advance(self, rng):
        self.size += step(self)
        return self


class Large(Kept):
    def __init__(self, rng):
        super().__init__(rng)
        self.field = np.zeros(10_000)


class Generating(Kept):
    """It cannot be copied."""

    def __init__(self, rng):
        self.steps, self.size = (step(rng) for _ in iter(int, 1)), 1

    def advance(self, rng):
        self.size += next(self.steps)
        return self


class Sharing(Kept):
    """A copy seems to work, but shares a list with its original."""

    def __init__(self, rng):
        sizes, self.size = [1], 1
        self.grow = lambda change: sizes.append(sizes.pop() + change) or sizes[0]

    def advance(self, rng):
        self.size = self.grow(step(rng))
        return self


class Changing(Kept):
    """It can be copied until it has got far."""

    def advance(self, rng):
        if super().advance(rng).size == 7:
            self.steps = (each for each in "")
        return self


def queue(kind):
    return dr.Simulator(kind, kind.advance, lambda q: q.size, lambda q: not q.size)


def plain(advance=lambda size, rng: size + step(rng), score=float, start=lambda rng: 1):
    return dr.Simulator(start, advance, score, lambda size: size <= 0)


@pytest.fixture(scope="module")
def expected():
    result = dr.estimate(plain(), **EVENT)
    assert_near(result, EXACT)
    return result


@pytest.mark.parametrize("kind", [Kept, Large, Generating, Sharing, Changing])
def test_every_way_to_clone_gives_the_same_bits(kind, expected):
    result = dr.estimate(queue(kind), **EVENT)
    assert result.log_probability == expected.log_probability
    assert result.details == expected.details
    assert result.paths == expected.paths.drop_columns("state")


@pytest.mark.parametrize(
    ("kind", "cloning"),
    [(Kept, "PACK"), (Large, "COPY"), (Generating, "REPLAY"), (Sharing, "REPLAY")],
)
def test_a_state_is_copied_where_that_works(kind, cloning):
    found = [Advances(queue(kind), 1.0).inspect(context(seed)).cloning for seed in range(6)]
    assert min(found) == Cloning[cloning]


def test_a_clock_outside_the_state_is_replayed():
    clock = [0]

    def start(rng):
        clock[0] = 0
        return 0.0

    def advance(x, rng):
        clock[0] += 1
        return x + rng.normal()

    simulator = Advances(dr.Simulator(start, advance, float, lambda x: clock[0] >= 90), 1.0)
    assert simulator.inspect(context()).cloning == Cloning.REPLAY


def test_a_slow_simulator_is_spread_with_the_same_bits(monkeypatch, expected):
    monkeypatch.setattr(running, "_LONGEST_POPULATION", 0)
    monkeypatch.setattr(running, "_PACKING_SECONDS", 0)
    monkeypatch.setattr(running, "_BLOCK_SECONDS", 1e-3)
    assert_same(dr.estimate(plain(), **EVENT), expected)
    assert dr.estimate(queue(Kept), **EVENT).log_probability == expected.log_probability


def test_the_double_well():
    result = dr.estimate(paths.double_well_simulator(), above=1, rel_error=0.15, rng=0)
    assert_near(result, 1.51043e-5)
    assert result.mean_time is None


def test_a_simpy_model_runs_unchanged():
    up, down = np.full(7, 1 / 6), np.minimum(np.arange(1, 8), 2) / 5
    rates = np.diag(up, 1) + np.diag(down, -1)
    rates[-1] = 0
    exact = linalg.expm(60 * (rates - np.diag(rates.sum(axis=1))))[0, -1]
    assert_near(dr.estimate(service_desk.model, above=7, rel_error=0.2, rng=0), exact)


def test_a_horizon_a_lower_tail_and_a_quantile():
    """Against plain paths, whose own error is far smaller."""
    walk = dr.Simulator(
        lambda rng: (0.0, 0),
        lambda state, rng: (state[0] + rng.normal(), state[1] + 1),
        lambda state: state[0] + 0.8 * (16 - state[1]),
    )
    moves = np.random.default_rng(1).standard_normal((400_000, 16)).cumsum(axis=1)
    lowest = (moves + 0.8 * np.arange(15, -1, -1)).min(axis=1)
    share, options = (lowest <= -8).mean(), {"within": 16, "rel_error": 0.1, "rng": 0}
    result = dr.estimate(walk, below=-8, **options)
    assert_near(result, share)
    assert result.paths.column_names[3:] == ["state[0]", "state[1]"]
    low, high = dr.quantile(walk, share, "lower", **options).interval(confidence=0.9999)
    assert low < -8 < high


def test_memory_does_not_follow_the_length_of_a_path():
    def peak(length):
        simulator = dr.Simulator(lambda rng: 0, lambda t, rng: t + 1 + 0 * rng.random(), float)
        tracemalloc.start()
        with pytest.warns(dr.ResultWarning):
            dr.estimate(simulator, above=1e9, within=length, max_evaluations=70, rng=0)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    peak(10)
    assert peak(3000) < peak(30) + 20_000


def test_heavy_tails_are_named(monkeypatch):
    monkeypatch.setattr(tuning, "PATH_EFFORT", tuning.Allowance(10**5, 10**5))
    ruin = plain(lambda w, rng: w + rng.pareto(2.5) - rng.exponential(4 / 3))
    with pytest.warns(dr.ResultWarning, match="(?i)heavy"):
        result = dr.estimate(ruin, above=1000, rng=0)
    assert result.interval()[1] > stats.lomax(2.5).sf(1000)


def test_a_flat_score_ends_with_a_bound(monkeypatch):
    monkeypatch.setattr(tuning, "PATH_EFFORT", tuning.Allowance(10**5, 10**5))
    with pytest.warns(dr.ResultWarning, match="The score is flat"):
        result = dr.estimate(plain(score=lambda size: size >= 40), above=1, rng=0)
    assert 2.0**-40 < result.interval()[1] < 1e-3


class Own(Kept):
    def __init__(self, rng, seed=1):
        super().__init__(np.random.default_rng(seed))


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (queue(Own), "clones of a path would be identical"),
        (plain(lambda size, rng: size + random.random() - 0.7), "A replay of a path differs"),
        (dr.Simulator(Kept, Kept.advance, lambda q: q.size), "would never end"),
        (plain(lambda size, rng: 1 + rng.random()), "did not end within 100,000"),
        (plain(score=lambda size: math.nan if size > 3 else size), "NaN for the state 4"),
        (plain(score=str), "not a number"),
        (plain(score=lambda size: [size, size]), "not a number"),
        (plain(lambda size, rng: None), "returned None"),
        (plain(lambda size: size), r"advance\(state, rng\)"),
        (plain(lambda size, rng: 1 / 0), "ZeroDivisionError"),
    ],
)
def test_bad_input_is_named(simulator, message):
    with pytest.raises((dr.InputError, dr.ScoreError), match=message):
        dr.estimate(simulator, **EVENT)


def test_arguments_are_checked():
    with pytest.raises(dr.InputError, match="advance must be a function"):
        dr.Simulator(Kept, 3, float)
    with pytest.raises(dr.InputError, match="called 'cpus'"):
        dr.Simulator(Kept, Kept.advance, float, resources={"cpu": 2})
    with pytest.raises(dr.InputError, match="whole number"):
        dr.estimate(plain(), above=3, within=2.5)
    with pytest.raises(dr.InputError, match="no steady state"):
        dr.estimate(plain(), above=3, kind="steady-state")
    with pytest.raises(dr.InputError, match="Model"):
        dr.minimize(plain())
