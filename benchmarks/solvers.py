"""The examples on real solvers: the surrogate's answer beside that of sampling alone."""

import argparse
import math
import shutil

import distrare as dr
from examples import bracket, memory_cell

EXAMPLES = {
    "ccx": (bracket.model, {"above": bracket.LIMITS}),
    "ngspice": (memory_cell.model, {"below": memory_cell.LEVEL}),
}


def sampled(model, event, calls):
    """A vectorised score gets no surrogate, and one margin needs no parts."""
    ((side, levels),) = event.items()

    def score(**columns):
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        outputs = [model.score(**row) for row in rows]
        if isinstance(levels, dict):
            return [max(each[name] / level for name, level in levels.items()) for each in outputs]
        return outputs

    level = 1 if isinstance(levels, dict) else levels
    return dr.estimate(dr.Model(model.inputs, score), **{side: level}, max_evaluations=calls, rng=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=20_000)
    calls = parser.parse_args().calls
    print(
        "| Solver | Surrogate | Calls | Sampling | Calls | Apart, in errors |\n" + "|---" * 6 + "|"
    )
    for solver, (model, event) in EXAMPLES.items():
        if shutil.which(solver):
            both = dr.estimate(model, **event, rng=1), sampled(model, event, calls)
            cells = (
                f"{r.probability:.3g} ± {r.relative_error:.1%} | {r.evaluations:,}" for r in both
            )
            gap = abs(both[0].log_probability - both[1].log_probability)
            gap /= math.hypot(*(r.relative_error for r in both))
            print(f"| {solver} | {' | '.join(cells)} | {gap:.1f} |", flush=True)
