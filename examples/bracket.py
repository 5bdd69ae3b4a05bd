"""A steel bracket in CalculiX: how likely is it to yield, or to sag too far?

    distrare estimate examples/bracket.py --above stress=355 --above sag=6 --workers -1

It needs the solver ``ccx``, from Debian's package calculix-ccx.
"""

import itertools
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import distrare as dr

LENGTH, ALONG, UP = 400.0, 8, 2  # mm, and elements
CORNERS = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)]


def node(i, j):
    return 1 + i * (2 * UP + 1) + j


def deck(load, modulus, thickness, root, tip):
    """A tapered plate in plane stress, held at its root and loaded along its tip."""
    lines = ["*NODE, NSET=ALL"]
    for i, j in itertools.product(range(2 * ALONG + 1), range(2 * UP + 1)):
        share = i / (2 * ALONG)
        depth = root + share * (tip - root)
        if not (i % 2 and j % 2):
            lines.append(f"{node(i, j)}, {share * LENGTH:.8g}, {-depth * j / (2 * UP):.8g}")
    lines.append("*ELEMENT, TYPE=CPS8, ELSET=PLATE")
    for k, (i, j) in enumerate(itertools.product(range(ALONG), range(UP)), 1):
        nodes = (node(2 * i + a, 2 * j + 2 - b) for a, b in CORNERS)
        lines.append(", ".join(map(str, (k, *nodes))))
    lines += ["*NSET, NSET=ROOT", *(str(node(0, j)) for j in range(2 * UP + 1))]
    lines += ["*NSET, NSET=TIP", *(str(node(2 * ALONG, j)) for j in range(2 * UP + 1))]
    lines += ["*MATERIAL, NAME=STEEL", "*ELASTIC", f"{modulus:.8g}, 0.3"]
    lines += ["*SOLID SECTION, ELSET=PLATE, MATERIAL=STEEL", f"{thickness:.8g}"]
    lines += ["*BOUNDARY", "ROOT, 1, 2", "*STEP", "*STATIC"]
    lines += ["*CLOAD", f"TIP, 2, {-load / (2 * UP + 1):.8g}"]
    lines += ["*NODE PRINT, NSET=TIP", "U", "*EL PRINT, ELSET=PLATE", "S", "*END STEP"]
    return "\n".join(lines) + "\n"


def solve(**inputs):
    """The largest von Mises stress in MPa, and the sag of the tip in mm."""
    # Each call gets its own folder, since many run at once on one machine.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "part.inp").write_text(deck(**inputs))
        subprocess.run(["ccx", "part"], cwd=folder, check=True, capture_output=True)
        rows = [line.split() for line in Path(folder, "part.dat").read_text().splitlines()]
    rows = [row for row in rows if row and row[0].isdigit()]
    moves = np.array([row[1:] for row in rows if len(row) == 4], float)
    stresses = np.array([row[2:8] for row in rows if len(row) >= 8], float)
    normal, shear = stresses[:, :3], stresses[:, 3:]
    squares = ((normal - np.roll(normal, 1, axis=1)) ** 2 / 2 + 3 * shear**2).sum(axis=1)
    return {"stress": np.sqrt(squares.max()), "sag": -moves[:, 1].mean()}


model = dr.Model(
    {
        "load": stats.gumbel_r(2000, 150),  # N
        "modulus": stats.lognorm(0.04, scale=205e3),  # MPa
        "thickness": stats.norm(8, 0.2),  # mm
        "root": stats.norm(55, 1),
        "tip": stats.norm(25, 1),
    },
    solve,
    vectorized=False,
    time_limit=60,  # seconds; the solver is killed after that
    retries=1,  # a lost licence or a full disk says nothing of the bracket
)
LIMITS = {"stress": 355, "sag": 6}

if __name__ == "__main__":
    print(dr.estimate(model, above=LIMITS, rng=1))
