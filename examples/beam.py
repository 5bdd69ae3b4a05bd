"""A cantilever with named, dependent inputs: how likely is it to yield, and under what loads?"""

import numpy as np
from scipy import stats

import distrare as dr

LENGTH = 2.5  # m


def margin(strength, vertical, lateral, width, height):
    """Yield strength less the stress at the root, in MPa."""
    stress = 6e-3 * LENGTH * (vertical / (width * height**2) + lateral / (width**2 * height))
    return strength - stress


correlation = np.eye(5)
correlation[1, 2] = correlation[2, 1] = 0.5  # one storm brings both loads
model = dr.Model(
    {
        "strength": stats.lognorm(0.07, scale=355),  # MPa
        "vertical": stats.gumbel_r(4, 0.6),  # kN
        "lateral": stats.gumbel_r(1, 0.25),
        "width": stats.norm(0.06, 0.001),  # m
        "height": stats.norm(0.12, 0.002),
    },
    margin,
    copula=dr.GaussianCopula(correlation),
)

if __name__ == "__main__":
    result = dr.estimate(model, below=0, rel_error=0.02, rng=1)
    print(result)
    print("\nTypical inputs when it yields:")
    for name, value in zip(result.names, np.median(result.samples, axis=0), strict=True):
        print(f"  {name:9}{value:.3g}")
    least = dr.quantile(model, 1e-6, "lower", rng=1).value
    print(f"\nThe margin falls below {least:.0f} MPa once in a million.")
