"""Three rows of ten bridges: 150 exponential edges, of which six are slow.

    distrare estimate examples/bridge_grid.py --above 6 --rel-error 0.01 --workers -1

The shortest path is at least 6 with probability 5.96e-8.
"""

import numpy as np

import distrare as dr

rates = np.full((3, 10, 5), 4.0)
rates[:, 0, :2] = 1.0
model = dr.problems.bridge_grid(rates)

if __name__ == "__main__":
    print(dr.estimate(model, above=6, rng=1))
