"""The mean time to failure of a repairable plant, and its risk over a day.

It has three pumps, three valves and three generators, and is down when all three of one kind are
out. A unit fails once in 1,000 hours. Each kind has one repairer, who takes an hour a unit.
"""

import itertools

from scipy import sparse

import distrare as dr

UNITS, FAILURE, REPAIR = 3, 1e-3, 1.0

states = [*itertools.product(range(UNITS + 1), repeat=3)]  # how many of each kind are out
number = {state: i for i, state in enumerate(states)}
rates = sparse.dok_array((len(states), len(states)))
for state, kind in itertools.product(states, range(3)):
    for change, rate in ((1, (UNITS - state[kind]) * FAILURE), (-1, REPAIR)):
        after = (*state[:kind], state[kind] + change, *state[kind + 1 :])
        if after in number:
            rates[number[state], number[after]] = rate

model = dr.problems.markov_chain(rates=rates, costs=[max(state) for state in states])

if __name__ == "__main__":
    failure = dr.estimate(model, above=UNITS, kind="overflow", rel_error=0.01, rng=1)
    low, high = failure.mean_time_interval()
    print(f"mean time to failure: {failure.mean_time:.3g} hours ({low:.3g} to {high:.3g})")
    print(f"unavailability: {dr.estimate(model, above=UNITS, rng=1).probability:.2g}")
    print(f"within a day: {dr.estimate(model, above=UNITS, within=24, rng=1).probability:.2g}")
