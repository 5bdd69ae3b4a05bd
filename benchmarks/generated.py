"""Random events with several parts and exact answers. Tune on even seeds, and report odd ones."""

import math

import numpy as np

from benchmarks.applications import fault_tree
from benchmarks.reference import Z, above

SCORINGS = ("lifetimes", "counts", "yes or no")


def random_tree(seed, scoring):
    """Two to eight cut sets of two to five faults. They may share faults, and several matter."""
    rng = np.random.default_rng([1, seed])
    sizes, faults = rng.integers(2, 6, rng.integers(2, 9)), []
    log_cut, cuts = -rng.uniform(6, 12) * math.log(10), []
    for size in sizes:
        shared = [int(rng.integers(len(faults)))] if faults and rng.random() < 0.4 else []
        left = log_cut + rng.uniform(-3, 0) - sum(faults[i] for i in shared)
        new = np.minimum(left * rng.dirichlet(np.full(size - len(shared), 20)), math.log(0.2))
        cuts.append([*shared, *range(len(faults), len(faults) + len(new))])
        faults += new.tolist()
    idle = rng.uniform(-8, -3, rng.integers(0, 8))  # faults that are in no cut set
    return fault_tree(cuts, np.exp([*faults, *idle]), scoring)


def random_union(seed):
    """Two to four half-spaces at right angles, turned at random in 2 to 100 inputs.

    The first one's margin is true. Each other's is true, far too steep, or flat until it is nearly
    reached, so the score may lead away from the parts that matter most.
    """
    rng = np.random.default_rng([2, seed])
    dimension = round(math.exp(rng.uniform(math.log(2), math.log(100))))
    count = min(int(rng.integers(2, 5)), dimension)
    normals = np.linalg.qr(rng.normal(size=(dimension, count)))[0]
    depths = Z.isf(10 ** (-rng.uniform(4, 10) + rng.uniform(-1, 1, count)))
    kinds = np.append(0, rng.integers(3, size=count - 1))

    def score(x):
        margins = x @ normals - depths
        hidden = np.where(margins > -0.3, margins, -20.0)
        return np.choose(kinds, [margins, 10 * margins, hidden]).max(axis=1)

    return above([Z] * dimension, score, 0, -math.expm1(Z.logcdf(depths).sum()))


GENERATORS = {
    **{f"trees, {kind}": lambda seed, kind=kind: random_tree(seed, kind) for kind in SCORINGS},
    "half-spaces": random_union,
}
