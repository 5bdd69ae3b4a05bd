"""A member in four inputs, its exact probability, and a user who runs its calls offline."""

import csv

import numpy as np
import pandas as pd

import distrare as dr
from benchmarks.solvers import MEMBER

INPUTS, margin = MEMBER.inputs, MEMBER.score


def exact():
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    resistance = 400 * np.exp(np.hypot(0.07, 0.05) * z)
    return weights @ INPUTS["Q"].sf(resistance[:, None] - 100 - 10 * z) @ weights / (2 * np.pi)


def old_runs(count=200, seed=0):
    rng = np.random.default_rng(seed)
    runs = pd.DataFrame({name: law.rvs(count, random_state=rng) for name, law in INPUTS.items()})
    return runs.assign(score=margin(**runs))


def scored(row):
    return {"score": margin(*(row[name] for name in INPUTS))}


def offline(call, out, solve=scored):
    """The result, and the size of each round. A round comes back through two files, in reverse."""
    trips = []
    while (result := call(out=out)).status == "waiting":
        with (out / "pending.csv").open(newline="") as file:
            rows = [
                {
                    name: cell if name in ("id", "measure") else float(cell)
                    for name, cell in row.items()
                }
                for row in csv.DictReader(file)
            ]
        assert [int(row["id"]) for row in rows] == result.pending["id"].to_pylist()
        trips.append(len(rows))
        done, file = pd.DataFrame([row | solve(row) for row in rows[::-1]]), out.with_suffix(".csv")
        for part, left in ((done[::2], len(rows) // 2), (done[1::2], 0)):
            part.to_csv(file, index=False)
            assert dr.tell(out, file) == left
    return result, trips
