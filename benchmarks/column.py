"""The cost of a design whose optimum lies where two ways to fail meet."""

import math

import numpy as np

import distrare as dr
from benchmarks.applications import column
from benchmarks.reference import Z

DIAMETER = 1.360  # at the optimum, to the digits shown


def design(seed):
    return dr.design(
        lambda diameter, wall, p: 5e5 * math.pi * diameter * wall + 1e9 * p,
        measures={"p": dr.Probability(column, below=0)},
        bounds={"diameter": (1, 3), "wall": (0.004, 0.015)},
        limits={"p": (None, Z.sf(4))},
        rng=seed,
    )


if __name__ == "__main__":
    results = [design(seed) for seed in range(100, 120)]
    costs = [result.evaluations for result in results]
    misses = [abs(result.x["diameter"] / DIAMETER - 1) for result in results]
    print(
        f"Of {len(results)} designs, {sum(bool(r.warnings) for r in results)} warned. They took "
        f"{np.median(costs):,.0f} evaluations in the median and {max(costs):,} at most, and the "
        f"diameter was within {max(misses):.2%}."
    )
