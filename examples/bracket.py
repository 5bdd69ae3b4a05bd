"""A steel bracket in CalculiX: how likely is it to yield, or to sag too far?

    distrare estimate examples/bracket.py --above stress=355 --above sag=6 --workers -1

The units are N, mm and MPa. It needs the solver ``ccx``, from Debian's package calculix-ccx.
"""

import numpy as np
from scipy import stats

import distrare as dr


def read(folder):
    """The largest von Mises stress, and the sag of the tip."""
    rows = [line.split() for line in (folder / "bracket.dat").read_text().splitlines()]
    rows = [row for row in rows if row and row[0].isdigit()]
    moves = np.array([row[1:] for row in rows if len(row) == 4], float)
    stresses = np.array([row[2:8] for row in rows if len(row) >= 8], float)
    normal, shear = stresses[:, :3], stresses[:, 3:]
    squares = ((normal - np.roll(normal, 1, axis=1)) ** 2 / 2 + 3 * shear**2).sum(axis=1)
    return {"stress": np.sqrt(squares.max()), "sag": -moves[:, 1].mean()}


solver = dr.Program("ccx bracket", templates=[__file__.removesuffix("py") + "inp"], outputs=read)
inputs = {"load": stats.gumbel_r(2000, 150), "modulus": stats.lognorm(0.04, scale=205e3)}
inputs |= {"thickness": stats.norm(8, 0.2), "root": stats.norm(55, 1), "tip": stats.norm(25, 1)}
model = dr.Model(inputs, solver, time_limit=60, retries=1)
LIMITS = {"stress": 355, "sag": 6}

if __name__ == "__main__":
    print(dr.estimate(model, above=LIMITS, rng=1))
