"""A power system's loss of load: how likely are outages to leave some demand unserved?

It needs ``pip install pypower``, for the network of the IEEE Reliability Test System of 1979. Each
call dispatches the units by a linear program, so the score is slow, and it is 0 almost always.
"""

import numpy as np
from pypower.case24_ieee_rts import case24_ieee_rts
from scipy import optimize, stats

import distrare as dr

CASE = case24_ieee_rts()
UNITS, LINES = CASE["gen"][CASE["gen"][:, 8] > 0], CASE["branch"]
CAPACITY, RATING, REACTANCE = UNITS[:, 8], LINES[:, 5], LINES[:, 3]
DEMAND = CASE["bus"][:, 2] / 2  # MW, at half of the peak

# A unit's forced outage rate goes by its size. A line has so many outages a year, of so many hours.
SIZES = [12, 20, 50, 76, 100, 155, 197, 350, 400]
UNIT_OUT = np.interp(CAPACITY, SIZES, [0.02, 0.1, 0.01, 0.02, 0.04, 0.04, 0.05, 0.08, 0.12])
OUTAGES = (
    np.array(
        [
            *(24, 51, 33, 39, 48, 38, 2, 36, 34, 33, 30, 44, 44, 2, 2, 2, 2, 40, 39),
            *(40, 52, 49, 38, 33, 41, 41, 41, 35, 34, 32, 54, 35, 35, 38, 38, 34, 34, 45),
        ]
    )
    / 100
)
HOURS = np.where(np.arange(len(LINES)) < 17, 10, 11)
HOURS[[0, 9]], HOURS[LINES[:, 8] > 0] = (16, 35), 768  # two cables, and the transformers
LINE_OUT = 1 / (1 + 8760 / (OUTAGES * HOURS))

BUSES = np.eye(len(DEMAND))
AT_BUS = BUSES[:, UNITS[:, 0].astype(int) - 1]
FROM_TO = BUSES[LINES[:, 0].astype(int) - 1] - BUSES[LINES[:, 1].astype(int) - 1]


def load_shed(unit, line):
    """The least demand, in MW, that must be dropped. An input is 1 where that part is out."""
    flows = (FROM_TO / REACTANCE[:, None])[line == 0]  # for each bus's angle
    balance = np.hstack([AT_BUS, BUSES, -FROM_TO[line == 0].T @ flows])
    limits = np.hstack([np.zeros((len(flows), len(UNITS) + len(BUSES))), flows])
    most = np.concatenate([CAPACITY * (unit == 0), DEMAND, np.full(len(BUSES), np.inf)])
    dispatch = optimize.milp(
        np.repeat([0, 1, 0], [len(UNITS), len(BUSES), len(BUSES)]),
        bounds=(np.where(most < np.inf, 0, -np.inf), most),
        constraints=[(balance, DEMAND, DEMAND), (limits, -RATING[line == 0], RATING[line == 0])],
    )
    return round(dispatch.fun, 4)


outages = {"unit": stats.bernoulli(UNIT_OUT), "line": stats.bernoulli(LINE_OUT)}
model = dr.Model(outages, load_shed, vectorized=False)

if __name__ == "__main__":
    print(dr.estimate(model, above=0.01, rel_error=0.1, rng=1))
