"""Solvers as they are run: real ones, a program's own cost, wide rounds, parts and old runs."""

import argparse
import math
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from timeit import timeit

import numpy as np
from scipy import stats

import distrare as dr
from benchmarks.slow import SETS, rounds_of
from benchmarks.trials import SLOW, one_at_a_time
from examples import bracket, memory_cell

EXAMPLES = {
    "ccx": (bracket.model, {"above": bracket.LIMITS}),
    "ngspice": (memory_cell.model, {"below": memory_cell.LEVEL}),
}
MEMBER = dr.Model(
    {
        "fy": stats.lognorm(0.07, scale=400),
        "theta": stats.lognorm(0.05),
        "G": stats.norm(100, 10),
        "Q": stats.gumbel_r(80, 14),
    },
    lambda fy, theta, G, Q: fy * theta - G - Q,
    vectorized=False,
)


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


def examples(calls):
    """The surrogate's answer beside that of sampling alone."""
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


def overhead(calls=1000):
    """A deck of 200 lines, a mesh of 100 kB and a time limit, beside starting the same command."""
    with tempfile.TemporaryDirectory() as folder:
        (deck := Path(folder, "deck")).write_text("a line of a deck\n" * 199 + "{{ x | sum }}\n")
        (mesh := Path(folder, "mesh")).write_bytes(b"0" * 100_000)
        solver = dr.Program(
            "tail -n1 deck", templates=[deck], files=[mesh], outputs=("stdout", ".+")
        )
        model = dr.Model([stats.norm()] * 4, solver, time_limit=60)
        run = partial(
            dr.estimate, model, above=0, method="monte-carlo", max_evaluations=calls // 10
        )
        start = partial(
            subprocess.run, ["tail", "-n1", "deck"], cwd=folder, stdout=subprocess.DEVNULL
        )
        run()
        times = [(timeit(run, number=1), timeit(start, number=calls // 10)) for _ in range(10)]
    ours, bare = 1e4 / calls * np.transpose(times)
    extra = f"{np.mean(ours - bare):.2f} ± {stats.sem(ours - bare):.2f}"
    print(f"A call takes {ours.mean():.2f} ms, and its command {bare.mean():.2f}: {extra} more.")


def busy(seeds, batch, workers=200):
    """Each round lasts as long as its busiest worker, if all calls take as long."""
    print(
        "| Problem | Calls | Rounds | Busy | With a probe in the first round |\n" + "|---" * 5 + "|"
    )
    method, cases = (
        dr.Surrogate(batch=batch),
        {name: one_at_a_time(SLOW[name]) for name in SETS["default"]},
    )
    calls = {name: partial(case.estimate, method=method) for name, case in cases.items()}
    calls["member"] = partial(dr.estimate, MEMBER, below=0, method=method)
    for name, call in calls.items():
        rows = []
        for seed in seeds:
            result, rounds = rounds_of(partial(call, rng=seed))
            times = [math.ceil(len(blocks) / workers) * max(blocks) for blocks in rounds]
            probed = sum(times[1:]) + math.ceil((len(rounds[0]) + 1) / workers)
            rows.append([result.evaluations, len(rounds), sum(times), probed])
        made, rounds, *times = np.mean(rows, axis=0)
        shares = " | ".join(f"{made / workers / own:.0%}" for own in times)
        print(f"| {name} | {made:,.0f} | {rounds:.1f} | {shares} |", flush=True)


def parts(seeds):
    """Each output is curved, and has a direction of its own in six inputs."""
    print(
        "| Outputs | Calls | Rounds | Stated error of a part | Real error | Covered |\n"
        + "|---" * 6
        + "|"
    )
    axes = 1 + np.random.default_rng(0).standard_normal((20, 6))
    axes, depths = axes / np.linalg.norm(axes, axis=1, keepdims=True), np.linspace(4, 5, 20)

    def score(x):
        return {f"s{k}": own + own**3 / 20 for k, own in enumerate(axes @ x)}

    model = dr.Model([stats.norm()] * 6, score, vectorized=False)
    for count in (1, 3, 20):
        levels = {f"s{k}": own + own**3 / 20 for k, own in enumerate(depths[:count])}
        runs = [rounds_of(partial(dr.estimate, model, above=levels, rng=seed)) for seed in seeds]
        found, errors = (
            np.array([result.parts[name] for result, _ in runs])
            for name in ("probability", "relative_error")
        )
        misses = np.log(found / stats.norm.sf(depths[:count]))
        made, rounds = np.mean([(result.evaluations, len(own)) for result, own in runs], axis=0)
        print(
            f"| {count} | {made:.0f} | {rounds:.1f} | {np.median(errors):.0%} "
            f"| {np.sqrt(np.mean(misses**2)):.1%} | {np.mean(abs(misses) < 1.96 * errors):.0%} |",
            flush=True,
        )


def old_runs(seeds):
    """The member, after 200 plain draws that were rounded to four digits."""
    rows = []
    for seed in seeds:
        rng = np.random.default_rng([seed, 1])
        runs = {name: law.rvs(200, random_state=rng) for name, law in MEMBER.inputs.items()}
        runs["score"] = MEMBER.score(**runs)
        runs = {name: [float(f"{value:.4g}") for value in own] for name, own in runs.items()}
        both = (
            rounds_of(partial(dr.estimate, MEMBER, below=0, reuse=own, rng=seed))
            for own in (None, runs)
        )
        rows.append(
            [(result.evaluations, len(rounds), result.probability) for result, rounds in both]
        )
    for name, own in zip(("Alone", "With old runs"), np.transpose(rows, (1, 2, 0)), strict=True):
        made, rounds, found = own.mean(axis=1)
        print(
            f"{name}: {made:.0f} calls, {rounds:.1f} rounds; {found:.4g} ± {stats.sem(own[2]):.1g}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["examples", "overhead", "busy", "parts", "old-runs"])
    parser.add_argument("--calls", type=int, default=20_000, help="of sampling, for the examples")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--batch", type=int, default=200)
    options = parser.parse_args()
    seeds = range(100, 100 + options.seeds)
    {
        "examples": partial(examples, options.calls),
        "overhead": overhead,
        "busy": partial(busy, seeds, options.batch),
        "parts": partial(parts, seeds),
        "old-runs": partial(old_runs, seeds),
    }[options.what]()
