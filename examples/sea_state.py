"""The chance that a sea state drives a floating platform past its limit of heave.

The period is conditional on the wave height. The platform resonates at 16 s, so the worst seas
are long as well as high.
"""

import numpy as np
from scipy import stats

import distrare as dr


def period(height):
    median = np.exp(1.3 + 0.45 * np.sqrt(height))
    return stats.lognorm(0.06 + 0.14 * np.exp(-0.3 * height), scale=median)


def heave(height, period):
    tuning = 16 / period
    return 0.3 * height / np.hypot(1 - tuning**2, 0.4 * tuning)


height = dr.from_moments("weibull", mean=2.4, std=1.5)
model = dr.Model({"height": height, "period": period}, heave)

if __name__ == "__main__":
    print(dr.estimate(model, above=9, rng=1))
