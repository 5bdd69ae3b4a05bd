"""The lightest tie rod whose probability of yielding is at most 1e-6, and what drives it."""

import numpy as np
from scipy import stats

import distrare as dr


def rod(diameter, strength=355.0, live=40e3):
    """The margin of safety in newtons, for a diameter in millimetres."""
    inputs = {
        "yield_stress": stats.lognorm(0.07, scale=strength),
        "dead_load": stats.norm(60e3, 5e3),
        "live_load": stats.gumbel_r(live, 8e3),
    }
    area = np.pi * diameter**2 / 4
    return dr.Model(
        inputs,
        lambda yield_stress, dead_load, live_load: area * yield_stress - dead_load - live_load,
    )


failure = dr.Probability(rod, below=0)
best = dr.design(
    lambda diameter: 7.85e-3 * np.pi * diameter**2 / 4,  # kilograms a metre
    measures={"failure": failure},
    bounds={"diameter": (20, 45)},
    limits={"failure": (None, 1e-6)},
    rng=1,
)
print(best, end="\n\n")
print(dr.sensitivity(failure, at=best.x | {"strength": 355, "live": 40e3}, rng=2))
