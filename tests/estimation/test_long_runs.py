"""A long run's later blocks hold several pieces."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import distrare as dr
from distrare.methods.protocol import lengthening
from distrare.stats.resampling import Offer


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 20_000), st.integers(1, 50), st.integers(0, 2000), st.booleans(), st.data())
def test_the_blocks_left_are_the_same_after_a_resume(total, size, first, cheap, data):
    blocks = [*lengthening(total, size, first, cheap)]
    assert sum(share for _, share in blocks) == total
    for order, share in blocks:
        assert share <= (16 if cheap else 1 if order < 512 else 32) * size
    done = data.draw(st.integers(0, len(blocks)))
    left = total - sum(share for _, share in blocks[:done])
    assert [*lengthening(left, size, first + done, cheap)] == blocks[done:]


def test_a_merged_offer_keeps_the_weights_of_its_parts():
    parts = [
        Offer(np.zeros((400, 1)), np.log(1.0), 400),
        Offer(np.empty((0, 1)), -np.inf, 0),
        Offer(np.ones((100, 1)), np.log(3.0), 700),
    ]
    merged = Offer.merged(parts, 0, np.random.default_rng(0))
    assert (merged.count, merged.log_weight) == (1100, pytest.approx(np.log(4)))
    assert merged.rows.mean() == pytest.approx(0.75, abs=1 / len(merged.rows))


@pytest.mark.parametrize(
    ("method", "level"),
    [("monte-carlo", 3.0), ("cross-entropy", 7.0), (dr.Splitting(population=100), 4.0)],
)
def test_long_blocks_give_the_right_answer_and_samples(method, level):
    model = dr.Model([stats.norm()] * 2, lambda x: x.sum(axis=1), block_size=64)
    result = dr.estimate(model, above=level, method=method, max_evaluations=400_000, rng=0)
    total = stats.norm(0, 2**0.5)
    assert abs(result.log_probability - total.logsf(level)) < 4 * result.relative_error
    # The difference of the inputs is independent of the event.
    across = np.unique(result.samples @ [1, -1])
    assert len(across) > 500
    assert stats.kstest(across, total.cdf).pvalue > 1e-4
