"""A simulator that is another program: one sample a call, with a time limit.

    distrare estimate examples/external_program.py --above 0.02 --workers -1 --out runs/beam

Here awk stands in for the simulator. It reads an input file, and prints the deflection of a
cantilever's tip in metres.
"""

import subprocess
import tempfile
from pathlib import Path

from scipy import stats

import distrare as dr

SOLVER = ["awk", "{ print $1 * 2 ^ 3 / (3 * $2 * 8e-6) }"]


def deflection(load, stiffness):
    # Each call gets its own folder, since many run at once on one machine.
    with tempfile.TemporaryDirectory() as folder:
        deck = Path(folder, "beam.in")
        deck.write_text(f"{load} {stiffness}\n")
        return float(subprocess.check_output([*SOLVER, deck]))


model = dr.Model(
    {"load": stats.gumbel_r(5e3, 600), "stiffness": stats.lognorm(0.05, scale=2e11)},
    deflection,
    vectorized=False,
    time_limit=30,  # seconds; the solver is killed after that
    on_error="event",  # a solve that fails or overruns counts as a failed beam
    resources={"cpus": 1, "memory": 300e6},
)

if __name__ == "__main__":
    print(dr.estimate(model, above=0.014, max_evaluations=1000, rng=1))
