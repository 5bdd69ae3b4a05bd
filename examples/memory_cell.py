"""A six-transistor memory cell in ngspice: how often is its read margin too small?

    distrare estimate examples/memory_cell.py --below 0.08 --workers -1

The inputs are the shifts of the six threshold voltages. The score is the static noise margin while
the cell is read, in volts. It needs ``ngspice``, from Debian's package of that name.
"""

import numpy as np
from scipy import stats

import distrare as dr


def margin(folder):
    lines = (folder / "stdout.txt").read_text().splitlines()
    given, left, right = np.array([row.split()[1:] for row in lines if row[:1].isdigit()], float).T
    # The largest square in each eye of the two curves has its diagonal along x = y.
    across = np.linspace(-0.5, 0.5, 501)
    gap = np.interp(across, given - left, given + left)
    gap -= np.interp(-across, given - right, given + right)
    return min(gap[across < 0].max(), -gap[across > 0].min()) / 2


netlist = __file__.removesuffix("py") + "cir"
solver = dr.Program("ngspice -b memory_cell.cir", templates=[netlist], outputs=margin)
model = dr.Model({"shifts": [stats.norm(0, 0.03)] * 6}, solver, retries=1)
LEVEL = 0.08

if __name__ == "__main__":
    print(dr.estimate(model, below=LEVEL, rng=1))
