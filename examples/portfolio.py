"""The loss that three holdings pass once in 10,000 days, under two copulas with one matrix.

Under Student's, the holdings fall together more often, and the loss is larger.
"""

import numpy as np
from scipy import stats

import distrare as dr

HOLDINGS = np.array([50, 30, 20])  # millions
RETURNS = [stats.t(5, scale=scale) for scale in (0.008, 0.011, 0.015)]
CORRELATION = [[1, 0.4, 0.2], [0.4, 1, 0.3], [0.2, 0.3, 1]]


def loss(returns):
    return -returns @ HOLDINGS


model = dr.Model(RETURNS, loss, copula=dr.StudentCopula(CORRELATION, df=4))
gaussian = dr.Model(RETURNS, loss, copula=dr.GaussianCopula(CORRELATION))

if __name__ == "__main__":
    for name, each in (("Gaussian", gaussian), ("Student", model)):
        low, high = dr.quantile(each, 1e-4, rng=1).interval()
        print(f"{name} copula: {low:.2f} to {high:.2f} million")
