"""A credit portfolio: its value at risk, its shortfall, and which sectors make those losses."""

import numpy as np
from scipy import stats

import distrare as dr

SECTORS = {"property": (0.02, 0.5, 2.0), "retail": (0.01, 0.3, 1.0), "energy": (0.005, 0.4, 4.0)}
CHANCES, LOADINGS, EXPOSURES = np.array([*SECTORS.values()]).T
LOANS = 80  # in each sector


def chances(economy):
    """Given the economy, loans default independently."""
    shifted = stats.norm.ppf(CHANCES) - LOADINGS * economy[:, None]
    return stats.norm.cdf(shifted / np.sqrt(1 - LOADINGS**2))


def by_sector(economy, luck):
    counts = stats.binom.ppf(luck, LOANS, chances(economy)).clip(0)
    return dict(zip(SECTORS, (counts * EXPOSURES).T, strict=True))


def loss(economy, luck):
    return sum(by_sector(economy, luck).values())


model = dr.Model({"economy": stats.norm(), "luck": [stats.uniform()] * len(SECTORS)}, loss)

if __name__ == "__main__":
    at_risk = dr.quantile(model, 1e-4, rng=1)
    print(at_risk, end="\n\n")
    print(dr.expect(model, of=by_sector, above=at_risk.value, rng=1))
