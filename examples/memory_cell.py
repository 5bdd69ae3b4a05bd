"""A six-transistor memory cell in ngspice: how often is its read margin too small?

    distrare estimate examples/memory_cell.py --below 0.08 --workers -1

The inputs are the shifts of the six threshold voltages. The score is the static noise margin while
the cell is read, in volts. It needs ``ngspice``, from Debian's package of that name.
"""

import subprocess

import numpy as np
from scipy import stats

import distrare as dr

SUPPLY = 1.0  # V


def half(side, down, up, access):
    """An inverter with its access transistor, whose bit line is held high."""
    return f"""
.model down{side} nmos level=1 vto={0.35 + down:.9g} kp=300u lambda=0.1
.model up{side} pmos level=1 vto={-0.35 - up:.9g} kp=100u lambda=0.1
.model access{side} nmos level=1 vto={0.35 + access:.9g} kp=300u lambda=0.1
md{side} {side} in 0 0 down{side} w=0.2u l=0.1u
mu{side} {side} in high high up{side} w=0.1u l=0.1u
ma{side} high high {side} 0 access{side} w=0.1u l=0.1u"""


def margin(shifts):
    netlist = f"""cell{half("left", *shifts[:3])}{half("right", *shifts[3:])}
vhigh high 0 {SUPPLY}
vin in 0 0
.options reltol=1e-7 vntol=1e-9
.dc vin 0 {SUPPLY} 0.004
.print dc v(left) v(right)
.end
"""
    run = subprocess.run(["ngspice", "-b"], input=netlist, text=True, capture_output=True)
    rows = [line.split()[1:] for line in run.stdout.splitlines() if line[:1].isdigit()]
    if run.returncode or not rows:
        raise RuntimeError(run.stderr)
    given, left, right = np.array(rows, float).T
    # The largest square in each eye of the two curves has its diagonal along x = y.
    across = np.linspace(-SUPPLY / 2, SUPPLY / 2, 501)
    gap = np.interp(across, given - left, given + left)
    gap -= np.interp(-across, given - right, given + right)
    return min(gap[across < 0].max(), -gap[across > 0].min()) / 2


model = dr.Model({"shifts": [stats.norm(0, 0.03)] * 6}, margin, vectorized=False, retries=1)
LEVEL = 0.08

if __name__ == "__main__":
    print(dr.estimate(model, below=LEVEL, rng=1))
