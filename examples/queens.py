"""Count the ways to place ten queens so that none attacks another. There are 724.

distrare count examples/queens.py --below 0
distrare minimize examples/queens.py
"""

import numpy as np

import distrare as dr

SIDE = 10
FIRST, SECOND = np.triu_indices(SIDE, 1)


def attacks(columns):
    """With one queen in each row and each column, only the diagonals can clash."""
    return (np.abs(columns[:, FIRST] - columns[:, SECOND]) == SECOND - FIRST).sum(axis=1)


model = dr.Model(dr.Permutations(SIDE), attacks)

if __name__ == "__main__":
    result = dr.count(model, below=0, rng=1)
    print(result)
    print("One of them:", result.samples[0])
