"""Properties of the pieces that fold blocks together."""

from functools import reduce
from operator import add

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from distrare.stats.quantiles import Top
from distrare.stats.resampling import Offer, Reservoir
from distrare.stats.tails import Tally

seeded = settings(derandomize=True, deadline=None, max_examples=60)


def blocks_of(elements):
    return st.lists(st.lists(elements, min_size=1, max_size=30), min_size=1, max_size=12)


@seeded
@given(blocks_of(st.integers(-9, 9) | st.sampled_from([-np.inf, np.inf, 0.5])), st.integers(1, 40))
def test_the_tops_of_blocks_give_the_exact_global_quantile(blocks, rank):
    merged = Top.merged((Top.of(np.array(block, float), rank) for block in blocks), rank)
    everything = np.sort(np.concatenate(blocks))[::-1]
    assert merged.scores[-1] == everything[min(rank, len(everything)) - 1]
    assert merged.counts.sum() == (everything >= merged.scores[-1]).sum()


@seeded
@given(blocks_of(st.floats(-3, 3)), st.floats(-2000, 2000))
def test_tallies_add_up_at_any_magnitude(blocks, shift):
    tally = reduce(add, (Tally.of(np.array(block)[:, None] + shift) for block in blocks))
    logs = np.concatenate(blocks)
    assert tally.log_mean[0] == pytest.approx(special.logsumexp(logs) - np.log(len(logs)) + shift)
    if len(logs) > 1:
        exact = stats.sem(np.exp(logs)) / np.exp(logs).mean()
        assert tally.relative_error[0] == pytest.approx(exact, abs=1e-7)


def test_a_reservoir_draws_by_weight_across_blocks():
    rng, reservoir = np.random.default_rng(0), Reservoir()
    for order in range(10):
        rows = np.full((2000, 1), order)
        reservoir.add(Offer.of(rows, np.full(2000, np.log(order + 1) - 900), order, rng))
    counts = np.bincount(reservoir.rows[:, 0])
    assert stats.chisquare(counts, np.arange(1, 11) / 55 * counts.sum()).pvalue > 1e-3
