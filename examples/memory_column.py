"""A column of 128 memory cells in ngspice: how often is a read too weak, at over five sigma?

    distrare estimate examples/memory_column.py --below 32 --rel-error 0.1 --workers -1

One cell pulls its bit line down, and the other 127 leak from the opposite line. The inputs are the
shifts of 129 threshold voltages, and the score is the difference of the lines' currents, in
microamperes. It needs ``ngspice``, from Debian's package of that name.
"""

from scipy import stats

import distrare as dr

netlist, current = __file__.removesuffix("py") + "cir", ("stdout", r"\) = (\S+)")
solver = dr.Program("ngspice -b memory_column.cir", templates=[netlist], outputs=current)
SHIFT = stats.norm(0, 0.035)  # V
inputs = {"access": SHIFT, "driver": SHIFT, "others": [SHIFT] * 127}
model = dr.Model(inputs, solver, retries=1)
LEVEL = 32

if __name__ == "__main__":
    print(dr.estimate(model, below=LEVEL, rel_error=0.1, rng=1))
