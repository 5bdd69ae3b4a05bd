"""A particle that is shaken out of one well of a potential, over the barrier and into the other.

    python examples/double_well.py
    distrare estimate examples/double_well.py --above 1 --kind overflow

The exact answer is 1.51e-5.
"""

import math

from scipy import stats

import distrare as dr

STEP, TEMPERATURE = 0.01, 0.1


def step(x, kick):
    force = -4 * x * (x**2 - 1)
    return x + STEP * force + math.sqrt(2 * TEMPERATURE * STEP) * kick


model = dr.Process({"kick": stats.norm()}, step, start=-0.9, regenerates=lambda x: x <= -1)

if __name__ == "__main__":
    result = dr.estimate(model, above=1, kind="overflow", rng=1)
    print(result)
    print(result.paths.slice(0, 3).to_pylist())
