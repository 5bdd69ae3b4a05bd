import numpy as np
import pytest
from scipy import stats

from distrare import compiled
from distrare.compiled import exponential, normal, normal_beyond, seed_from

COUNT = 2_000_000


@compiled.inline
def fill(state, out):
    for i in range(out.shape[1]):
        state, out[0, i] = normal(state)
        state, out[1, i] = exponential(state)
        state, out[2, i] = normal_beyond(state, -0.5)
        state, out[3, i] = normal_beyond(state, 3.0)


@pytest.fixture(scope="module")
def draws():
    out = np.empty((7, COUNT))
    fill(seed_from(rng := np.random.default_rng(0)), out)
    out[4] = compiled.normals(rng, COUNT, 1)[:, 0]
    out[5] = compiled.exponentials(rng, COUNT, np.zeros(1), np.ones(1))[:, 0]
    out[6] = compiled.normals(rng, COUNT, 3).sum(axis=1)  # neighbours share a radius
    return out


@pytest.mark.parametrize(
    ("row", "law"),
    list(
        enumerate(
            [
                stats.norm(),
                stats.expon(),
                stats.truncnorm(-0.5, 99),
                stats.truncnorm(3, 99),
                stats.norm(),
                stats.expon(),
                stats.norm(0, 3**0.5),
            ]
        )
    ),
)
def test_compiled_draws_follow_their_law_into_the_tails(draws, row, law):
    edges = np.concatenate([[0, 2e-5, 1e-4], np.linspace(1e-3, 0.999, 200), [0.9999, 0.99998, 1]])
    counts, _ = np.histogram(draws[row], law.ppf(edges))
    assert stats.chisquare(counts, np.diff(edges) * COUNT).pvalue > 1e-4
