"""A column of 128 memory cells in ngspice: how often is a read too weak, at over five sigma?

    distrare estimate examples/memory_column.py --below 32 --rel-error 0.1 --workers -1

One cell pulls its bit line down, and the other 127 leak from the opposite line. The inputs are the
shifts of 129 threshold voltages, and the score is the difference of the lines' currents, in
microamperes. It needs ``ngspice``, from Debian's package of that name.
"""

import re
import subprocess

from scipy import stats

import distrare as dr


def transistor(name, nodes, width, shift):
    return f"""
.model {name} nmos level=3 vto={0.35 + shift:.9g} kp=300u tox=2n nsub=1e17 nfs=2e13
m{name} {nodes} 0 {name} w={width}u l=0.1u"""


def current(access, driver, others):
    parts = [
        transistor("access", "line high inner", 0.1, access),
        transistor("driver", "inner high 0", 0.2, driver),
        *(transistor(f"off{k}", "other 0 0", 0.1, shift) for k, shift in enumerate(others)),
    ]
    netlist = f"""column{"".join(parts)}
vhigh high 0 1
vline line 0 1
vother other 0 1
.options reltol=1e-7
.control
set numdgt=9
op
print 1e6 * (i(vother) - i(vline))
quit
.endc
.end
"""
    run = subprocess.run(["ngspice", "-b"], input=netlist, text=True, capture_output=True)
    if not (found := re.search(r"\) = (\S+)", run.stdout)):
        raise RuntimeError(run.stderr)
    return float(found[1])


SHIFT = stats.norm(0, 0.035)  # V
inputs = {"access": SHIFT, "driver": SHIFT, "others": [SHIFT] * 127}
model = dr.Model(inputs, current, vectorized=False, retries=1)
LEVEL = 32

if __name__ == "__main__":
    print(dr.estimate(model, below=LEVEL, rel_error=0.1, rng=1))
