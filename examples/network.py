"""Network reliability: how likely are failed links to cut a ring of stations in two?"""

import numpy as np
from scipy import stats

import distrare as dr

STATIONS = 8
RING = [(i, (i + 1) % STATIONS) for i in range(STATIONS)]
LINKS = RING + [(i, i + STATIONS // 2) for i in range(STATIONS // 2)]


def is_cut(failed):
    """Whether some station cannot be reached from the first."""
    reached = np.zeros((len(failed), STATIONS), bool)
    reached[:, 0] = True
    for _ in range(STATIONS - 1):
        for link, (a, b) in enumerate(LINKS):
            joined = (reached[:, a] | reached[:, b]) & (failed[:, link] == 0)
            reached[:, a] |= joined
            reached[:, b] |= joined
    return ~reached.all(axis=1)


model = dr.Model([stats.bernoulli(1e-4)] * len(LINKS), is_cut)

if __name__ == "__main__":
    print(dr.estimate(model, above=True, rel_error=0.02, rng=1))
    print("\nEach of the 8 stations is cut off by its 3 links, so the answer is close to 8e-12.")
