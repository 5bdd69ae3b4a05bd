import numpy as np
import pytest

import distrare as dr

SHIFT = np.linspace(-3, 4, 8)


def ridges(x):
    return (np.abs(x - SHIFT) / 4 + np.abs(np.sin(2 * (x - SHIFT)))).sum(axis=1)


@pytest.mark.parametrize("seed", range(3))
def test_variables_stuck_in_other_basins_are_freed_one_at_a_time(seed):
    model = dr.Model(dr.Box([-8] * 8, 8), ridges)
    result = dr.minimize(model, max_evaluations=60_000, rng=seed)
    assert result.x == pytest.approx(SHIFT, abs=1e-3)
    assert result.evaluations <= 60_000
