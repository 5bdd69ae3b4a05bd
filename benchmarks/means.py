"""Means with exact answers: how often the interval covers, and how long 5% takes."""

import argparse
import math
import time
import warnings
import zlib
from functools import partial

import numpy as np
from scipy import stats

import distrare as dr
from benchmarks.applications import gaussian_defaults
from benchmarks.kept import kept
from benchmarks.reference import Case, Z, total
from benchmarks.trials import one_at_a_time

_NORMAL, _LOGNORMALS = dr.Model(Z, total), [stats.lognorm(1)] * 8
_D = math.log(1 / 3) / 0.2  # of a call with a strike three times the spot


def _call(x):
    return np.maximum(100 * np.exp(0.2 * x[:, 0] - 0.02) - 300, 0)


def _disaster(x):
    return x[:, 0] + 1e10 * x[:, 1] * x[:, 2]


def _queue(service):
    inputs = {"service": service, "gap": stats.expon()}
    return dr.Process(inputs, lambda wait, service, gap: np.maximum(wait + service - gap, 0))


def _customer(state, rng):
    return state[0] + (1 if rng.random() < 1 / 3 else -1), state[1] + 1


_QUEUE, _WALK = _queue(stats.expon(scale=0.5)), dr.Process(Z, lambda at, x: at + x[:, 0])
_BUSY = dr.Simulator(lambda rng: (1, 0), _customer, lambda s: s[0], lambda s: s[0] == 0)
MEANS = {
    "plain": (dr.Model([stats.expon()] * 10, total), {}, 10),
    "call": (dr.Model(Z, _call), {}, 100 * Z.cdf(_D + 0.1) - 300 * Z.cdf(_D - 0.1)),
    "lognormal product": (dr.Model(_LOGNORMALS, lambda x: x.prod(axis=1)), {}, math.exp(4)),
    "Pareto sum": (dr.Model([stats.pareto(1.3)] * 3, total), {}, 13),
    "hidden disaster": (
        dr.Model([stats.expon(), stats.bernoulli(1e-4), stats.bernoulli(1e-5)], _disaster),
        {},
        11,
    ),
    "normal tail": (_NORMAL, {"below": -7}, -Z.pdf(7) / Z.sf(7)),
    "Pareto tail": (dr.Model(stats.pareto(1.5), total), {"above": 1e4}, 3e4),
    "shares of a sum": (
        dr.Model(stats.norm(0, [1, 2, 3]), total),
        {"above": 20, "of": lambda x: x},
        np.array([1, 4, 9]) / 14**0.5 * Z.pdf(20 / 14**0.5) / Z.sf(20 / 14**0.5),
    ),
    "credit": (dr.Model([Z] * 251, gaussian_defaults), {"above": 100}, 109.383),
    "queue, far waits": (_QUEUE, {"of": lambda w: np.maximum(w - 12, 0)}, math.exp(-12) / 2),
    "queue, given a long wait": (_QUEUE, {"above": 10}, 11),
    "queue, heavy services": (_queue(stats.lomax(3.5)), {}, 4 / 9),
    "walk, far call": (
        _WALK,
        {"within": 16, "of": lambda at: np.maximum(at - 16, 0)},
        4 * Z.pdf(4) - 16 * Z.sf(4),
    ),
    "busy period's length": (_BUSY, {"of": lambda state: state[1]}, 3),
}


def _shortfall(law, p):
    level = law.isf(p)
    return level + law.expect(lambda x: x - level, lb=level) / p


SHORTFALLS = {
    "shortfall, credit": (MEANS["credit"][0], 1e-4, 69.367),
    "shortfall, exponential sum": (MEANS["plain"][0], 1e-9, _shortfall(stats.gamma(10), 1e-9)),
    "shortfall, Poisson sum": (
        dr.Model([stats.poisson(2)] * 6, total),
        1e-6,
        _shortfall(stats.poisson(12), 1e-6),
    ),
    "shortfall, lognormal product": (
        dr.Model([stats.lognorm(0.5)] * 4, lambda x: x.prod(axis=1)),
        1e-5,
        math.exp(0.5) * Z.sf(Z.isf(1e-5) - 1) / 1e-5,
    ),
    "shortfall, Pareto": (dr.Model(stats.pareto(2.5), total), 1e-4, 1e-4**-0.4 / 0.6),
    "shortfall, 2.5%": (_NORMAL, 0.025, Z.pdf(Z.isf(0.025)) / 0.025),
}
VALUES_AT_RISK = {"value at risk, credit": (MEANS["credit"][0], 1e-4, 59)}
EVERY = MEANS | SHORTFALLS | VALUES_AT_RISK


def trial(name, slow, seed):
    """Whether it covers; its miss and its error, from the interval; whether it warns; its work."""
    model, question, exact = EVERY[name]
    model = one_at_a_time(Case(model, {}, 0)).model if slow else model
    began, rng = time.process_time(), [seed, zlib.crc32(name.encode())]
    if name in MEANS:
        result = dr.expect(model, **question, rng=rng)
        value, (low, high) = result.value, result.interval()
    elif name in VALUES_AT_RISK:
        result = dr.quantile(model, question, rng=rng)
        value, (low, high) = result.value, result.interval()
    else:
        result = dr.quantile(model, question, rng=rng)
        value, (low, high) = result.shortfall, result.shortfall_interval()
    seconds, covered = time.process_time() - began, np.mean((low <= exact) & (exact <= high))
    reach = np.where(exact > value, high - value, value - low)
    off = 1.96 * abs(value - exact) / np.maximum(reach, 1e-300)
    error = np.max((high - low) / 3.92 / abs(value))
    return covered, np.max(off), bool(result.warnings), error, seconds, result.evaluations


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*EVERY])
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument(
        "--first-seed", type=int, default=100, help="earlier ones served for tuning"
    )
    parser.add_argument("--slow", action="store_true", help="with vectorized=False")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds, every = range(given.first_seed, given.first_seed + given.seeds), []
    print("| Mean | Covered | Worst miss, in errors | Warned | Median error ", end="")
    print("| Median CPU s | Median evaluations |\n" + "|---" * 7 + "|")
    for name in given.names:
        covered, off, warned, error, seconds, calls = np.transpose(
            [*map(partial(kept, trial, name, given.slow), seeds)]
        )
        every += [*covered]
        print(
            f"| {name} | {covered.mean():.0%} | {off.max():.1f} | {warned.mean():.0%} "
            f"| {np.median(error):.2%} | {np.median(seconds):.2f} | {np.median(calls):,.0f} |",
            flush=True,
        )
    print(f"\nOf {len(every):,} runs, {np.mean(every):.1%} covered.")
