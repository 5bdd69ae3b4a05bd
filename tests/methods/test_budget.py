"""The planner never spends what there is not, and its rounds survive a stop."""

import itertools
import math
from dataclasses import dataclass
from types import SimpleNamespace

from hypothesis import given, settings
from hypothesis import strategies as st

from distrare.methods.budget import Budget, Goal, shortfall
from distrare.methods.protocol import Engine, pieces
from distrare.methods.rounds import Rounds, Source, Standing, next_round, sample
from distrare.model.context import Usage

seeded = settings(derandomize=True, deadline=None, database=None)
counts, errors = st.integers(1, 10**6), st.floats(1e-4, 10)


@seeded
@given(counts, counts, counts, st.integers(1, 50), st.floats(0.01, 1))
def test_what_is_affordable_is_the_most_that_fits(limit, spent, wanted, cost, share):
    budget = Budget(Goal(max_evaluations=limit), lambda: spent)
    units, room = budget.affordable(wanted, cost, share), share * max(limit - spent, 0)
    assert 0 <= units * cost <= room * (1 + 1e-12)
    assert units == wanted or (units + 1) * cost > room


@seeded
@given(counts, errors, errors)
def test_a_round_reaches_its_goal_or_grows_as_fast_as_it_may(count, error, wanted):
    more = shortfall(count, error, wanted)
    assert (more == 0) == (error <= wanted)
    assert error * math.sqrt(count / (count + more)) <= wanted or more == 15 * count


@seeded
@given(counts, errors)
def test_an_unsettled_sample_grows_until_patience_ends(count, error):
    unsettled = Standing(error, settled=False, trusted=False)
    assert count <= next_round(count, unsettled, count + 1, 0.05) <= 3 * count
    assert next_round(count, unsettled, count, 0.05) == 0
    assert next_round(count, unsettled, count, None) > 0


@dataclass
class Units(Rounds):
    drawn: int = 0

    @property
    def count(self):
        return self.drawn


@dataclass(frozen=True, kw_only=True)
class Counting(Source):
    stride: int

    def draw(self, count, summing):
        for size in pieces(count, self.stride):
            self.state.drawn += size
            self.engine.runner.usage.evaluations += size * self.cost
            yield


@seeded
@given(st.integers(10, 5000), st.integers(1, 7), st.integers(1, 300))
def test_rounds_that_are_left_half_done_keep_their_course(limit, cost, stride):
    def ends(resumed):
        state, found = Units(), []
        engine = Engine(SimpleNamespace(usage=Usage()), Goal(max_evaluations=limit))
        source = Counting(
            state=state, engine=engine, first=5, patience=100, cost=cost, stride=stride
        )
        functional = SimpleNamespace(
            summing=None,
            standing=lambda _: Standing(state.count**-0.5),
            record=lambda _: found.append(state.count),
        )
        while [*itertools.islice(sample(source, functional), 1 if resumed else None)]:
            pass
        return found

    assert ends(resumed=True) == ends(resumed=False)
    assert ends(resumed=False)[-1] == limit // cost
