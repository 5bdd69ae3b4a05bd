"""Optimisation and counting on public instances, with default settings on one core.

    python -m benchmarks.optimisation [PART ...] [--seeds N]

DISTRARE_DATA names a folder with the instance files and their best known values, optima.csv.
Times are CPU seconds for one run, compilation aside.
"""

import argparse
import csv
import os
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy import optimize

import distrare as dr
from benchmarks import instances

_BUDGET = 100_000  # evaluations of a continuous function, for each solver


def known(kind):
    """The name, model and best known value of each instance of a kind."""
    folder = Path(os.environ["DISTRARE_DATA"])
    with (folder / "optima.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["kind"] == kind]
    for row in rows:
        path, _, problem = row["file"].partition("#")
        model = dr.read(folder / path, problem=problem or None)
        yield Path(row["file"]).name, model, float(row["best_known"])


def timed(function, *arguments, **keywords):
    start = time.process_time()
    return function(*arguments, **keywords), time.process_time() - start


def runs(verb, model, seeds, **options):
    """The result and the time of each seed, after a short run that compiles the kernels."""
    verb(model, max_evaluations=50, rng=0, progress=False, **options)
    pairs = [timed(verb, model, rng=seed, progress=False, **options) for seed in range(seeds)]
    for result, _ in pairs:
        if result.fun != model.score(result.x[None])[0]:
            raise AssertionError(f"fun is not the score of x:\n{result}")
    return np.array([result.fun for result, _ in pairs]), np.array([pair[1] for pair in pairs])


def header(title, *columns):
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")


def line(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def gaps(title, verb, cases, seeds, method=lambda model: "auto", peer=None):
    columns = ["Instance", "Best known", "Mean gap", "Runs at the best", "Mean s", "Longest s"]
    header(title, *columns, *(["LKH gap", "LKH s"] if peer else []))
    rows = []
    for name, model, best in cases:
        values, seconds = runs(verb, model, seeds, method=method(model))
        gap = np.abs(values / best - 1)
        rows.append([gap.mean(), (gap < 1e-12).sum(), seconds.mean(), seconds.max()])
        if peer:
            length, spent = peer(model)
            rows[-1] += [length / best - 1, spent]
        line(name, f"{best:.10g}", *_cells(rows[-1], seeds))
    total = np.mean(rows, axis=0)
    total[1], total[3] = total[1] * len(rows), np.max(rows, axis=0)[3]
    line(f"**all {len(rows)}**", "", *_cells(total, seeds * len(rows)))


def _cells(row, count):
    own = [f"{row[0]:.3%}", f"{row[1]:.0f} of {count}", f"{row[2]:.2f}", f"{row[3]:.2f}"]
    return own + ([f"{row[4]:.3%}", f"{row[5]:.2f}"] if len(row) > 4 else [])


def lkh(model):
    """One run of LKH on the model's own matrix."""
    import elkai

    matrix = elkai.DistanceMatrix(model.search.distances.astype(int).tolist())
    tour, seconds = timed(matrix.solve_tsp, runs=1)
    return model.score(np.array([tour[:-1]]))[0], seconds


def tsp(seeds):
    cases = list(known("tsp"))
    small = [case for case in cases if case[1].dimension <= 175]
    gaps("Travelling salesman, up to 175 cities", dr.minimize, small, seeds, peer=lkh)
    medium = [case for case in cases if 175 < case[1].dimension <= 300]
    gaps("Travelling salesman, up to 300 cities", dr.minimize, medium, seeds, peer=lkh)


def atsp(seeds):
    gaps("Asymmetric travelling salesman", dr.minimize, known("atsp"), seeds, peer=lkh)


def tutorial(seeds):
    def settings(model):
        size = 10 * model.dimension**2
        return dr.CrossEntropy(population=size, rarity=0.01, smoothing=0.7, patience=5)

    title = "Asymmetric travelling salesman, by plain cross-entropy with the tutorial's settings"
    gaps(title, dr.minimize, known("atsp"), seeds, settings)


def qap(seeds):
    cases = [case for case in known("qap") if case[0].startswith("chr")]
    gaps("Quadratic assignment", dr.minimize, cases, seeds)


def knapsack(seeds):
    cases = [case for case in known("knapsack") if "#" in case[0]]
    gaps("Multidimensional knapsack", dr.maximize, cases, seeds)


def maxcut(seeds):
    cases = [
        ("two blocks of 200", dr.problems.max_cut(instances.two_blocks(200)), 40_000),
        ("dodecahedron", dr.problems.max_cut(instances.dodecahedron()), 24),
    ]
    gaps("Max-cut", dr.maximize, [*cases, *known("maxcut")], seeds)
    method = dr.CrossEntropy(population=1000, rarity=0.1, smoothing=1.0, patience=3)
    title = "Max-cut, by plain cross-entropy with the tutorial's settings"
    gaps(title, dr.maximize, cases, seeds, lambda model: method)


def counts(seeds):
    columns = ["Exact", "Mean estimate", "Largest error", "Largest miss, in errors", "Mean s"]
    header("Counts at rel_error=0.05", "Problem", *columns)
    cases = [
        ("permutations of 10", dr.problems.permutation_sum(10), 2903, 375),
        ("permutations of 32", dr.problems.permutation_sum(32), 1, 11440),
        *((*case, None) for case in known("cnf_count")),
    ]
    dr.count(cases[0][1], above=300), dr.count(cases[-1][1], above=0)
    for name, model, exact, level in cases:
        pairs = [timed(dr.count, model, above=level, rng=seed) for seed in range(seeds)]
        values, errors, seconds = np.array([(r.count, r.relative_error, s) for r, s in pairs]).T
        miss = np.abs(values - exact) / (errors * values)
        cells = f"{errors.max():.1%}", f"{miss.max():.1f}", f"{seconds.mean():.2f}"
        line(name, f"{exact:.0f}", f"{values.mean():.4g}", *cells)


def clustering(seeds):
    from sklearn.cluster import KMeans

    columns = ["Mean loss over k-means'", "Worst", "Mean s", "k-means s"]
    header("Clustering, beside the best of ten k-means++ starts", "Points, dimension, k", *columns)
    for n, d, k in [(200, 2, 5), (1000, 2, 25), (1000, 10, 12), (3000, 2, 40)]:
        points = instances.blobs(n, d, k)
        values, seconds = runs(dr.minimize, dr.problems.clustering(points, k), seeds)
        peers = [timed(KMeans(k, n_init=10, random_state=s).fit, points) for s in range(seeds)]
        ratios = values / [fitted.inertia_ for fitted, _ in peers]
        times = f"{seconds.mean():.2f}", f"{np.mean([spent for _, spent in peers]):.2f}"
        line(f"{n}, {d}, {k}", f"{ratios.mean():.5f}", f"{ratios.max():.5f}", *times)


def maze(seeds):
    model = dr.problems.maze(20)
    cases = [("20 by 20 maze", model, instances.least_maze_cost(model.points))]
    gaps("Policy search, beside value iteration", dr.minimize, cases, seeds)


def continuous(seeds):
    columns = ["Evaluations", "Mean s", "distrare", "cma", "Differential evolution"]
    header("Mean minimum in 10 dimensions, at equal evaluations", "Function", *columns)
    for function, reach in instances.CONTINUOUS:
        rows = []
        for seed in range(seeds):
            shift = np.random.default_rng(seed).uniform(-0.4, 0.4, 10) * reach
            score = partial(_shifted, function, shift)
            model = dr.Model(dr.Box([-reach] * 10, reach), score)
            dr.minimize(model, max_evaluations=50)
            result, seconds = timed(dr.minimize, model, rng=seed, max_evaluations=_BUDGET)
            peers = [peer(score, reach, result.evaluations, seed) for peer in (_cma, _evolution)]
            rows.append([result.evaluations, seconds, result.fun, *peers])
        spent, seconds, *values = np.mean(rows, axis=0)
        line(function.__name__, f"{spent:,.0f}", f"{seconds:.2f}", *(f"{v:.2g}" for v in values))


def _shifted(function, shift, x):
    return function(x - shift)


def _cma(score, reach, budget, seed):
    """CMA-ES with restarts that double the population."""
    import cma

    rng, best, size = np.random.default_rng(seed), np.inf, 10
    while budget >= size:
        options = {"bounds": [-reach, reach], "popsize": size, "verbose": -9, "verb_log": 0}
        options["seed"] = int(rng.integers(1, 2**31))
        search = cma.CMAEvolutionStrategy(rng.uniform(-0.8, 0.8, 10) * reach, 0.6 * reach, options)
        while budget >= size and not search.stop():
            points = search.ask()
            values = score(np.array(points))
            search.tell(points, values.tolist())
            best, budget = min(best, values.min()), budget - size
        if best < 1e-10:  # solved: the rest of the budget would only take time
            break
        size *= 2
    return best


def _evolution(score, reach, budget, seed):
    """SciPy's defaults, run to the budget and without the final gradient search."""
    options = {"tol": 0, "polish": False, "vectorized": True, "updating": "deferred", "rng": seed}
    return optimize.differential_evolution(
        lambda x: score(x.T), [(-reach, reach)] * 10, maxiter=budget // 150 - 1, **options
    ).fun


PARTS = (tsp, atsp, tutorial, qap, knapsack, maxcut, counts, clustering, maze, continuous)


def main(arguments=()):
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args(arguments)
    if "DISTRARE_DATA" not in os.environ:
        print("Skipped: set DISTRARE_DATA to the folder of instance files.")
        return
    for name in options.parts or parts:
        parts[name](options.seeds)


if __name__ == "__main__":
    main(None)
