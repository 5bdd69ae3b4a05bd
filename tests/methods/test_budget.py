"""The planner never spends what there is not, and its rounds survive a stop."""

import math
from types import SimpleNamespace

from hypothesis import given, settings
from hypothesis import strategies as st

from distrare.methods.budget import Budget, Goal, shortfall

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
    budget = Budget(Goal(rel_error=0.05), lambda: 0)
    assert count <= budget.next_round(count, error, count + 1, False, False) <= 3 * count
    assert budget.next_round(count, error, count, False, False) == 0
    assert Budget(Goal(max_time=1), lambda: 0).next_round(count, error, count, False, False) > 0


@seeded
@given(st.integers(10, 5000), st.integers(1, 7), st.integers(1, 300))
def test_rounds_that_are_left_half_done_keep_their_course(limit, cost, stride):
    def ends(step):
        state, planned = SimpleNamespace(count=0, planned=0), set()
        budget = Budget(Goal(max_evaluations=limit), lambda: cost * state.count)
        while due := next(budget.rounds(state, lambda: state.count + 5, cost), 0):
            planned.add(state.planned)
            state.count += min(due, step)
        return planned, state.count

    assert ends(stride) == ends(limit)
    assert ends(limit)[1] == limit // cost


def test_a_round_counts_from_the_units_that_are_left_after_planning_it():
    state = SimpleNamespace(count=100, planned=100)

    def start_again():
        state.count = 0
        return 200

    assert next(Budget(Goal(), lambda: 0).rounds(state, start_again)) == 200
