"""Every example law of SciPy, at its 1e-5 and 1e-12 points in both tails.

The point comes from the map of a model's inputs. Its tail is then found again by quadrature of the
density or by summing the mass, and a whole estimate of it is timed from empty caches.
"""

import itertools
import math
import sys
import time
import warnings

import numpy as np
from scipy import integrate, special, stats
from scipy.stats._distr_params import distcont, distdiscrete

import distrare as dr
from distrare.inputs import integrated, tables
from distrare.inputs.columns import Inputs

TAILS, PATIENCE = (1e-5, 1e-12), 9


def beyond(law, x, side):
    """The probability strictly beyond x, and that of x itself or of a few floats around it."""
    end = law.support()[side > 0]
    if law.dist.name == "pearson3" and side * law.args[0] < 0:  # an end that SciPy does not state
        end = -2 / law.args[0]
    if isinstance(law.dist, stats.rv_discrete):
        steps = np.arange(1, min(abs(end - x), 10**6) + 1)
        return law.pmf(x + side * steps).sum(), law.pmf(x)
    unit = max(abs(x), 1e-300) if math.isinf(end) else abs(end - x)
    if math.isinf(end):
        edges = np.concatenate([[0], np.geomspace(1e-9, 1e30, 79)])
    else:
        edges = 1 - np.concatenate([[1], np.geomspace(0.9, 1e-16, 40), [0]])
    total = 0.0
    for low, high in itertools.pairwise(edges):
        part = (
            integrate.fixed_quad(
                lambda s: np.nan_to_num(law.pdf(x + side * unit * s), posinf=0), low, high, n=12
            )[0]
            * unit
        )
        total += part
        if low > 0.01 and part < 1e-9 * total:
            break
    # Near a finite end, a float cannot tell the tail's points apart.
    blur = 64 * np.spacing(abs(x)) / unit
    return total, math.inf if blur > 0.01 else 0.0


def check(law, side, tail):
    """The seconds of an estimate beyond the tail's point, and what is wrong with it."""
    x = Inputs(law).from_normal(np.array([[-side * special.ndtri(tail)]]))[0, 0]
    for cached in (tables.table_of, integrated.integrated_tail, integrated._median):
        cached.cache_clear()
    began, event = time.process_time(), {"above" if side > 0 else "below": x}
    result = dr.estimate(
        dr.Model(law, lambda x: x[:, 0]), **event, rel_error=0.05, max_time=PATIENCE, rng=0
    )
    seconds = time.process_time() - began
    further, own = beyond(
        stats.vonmises_line(*law.args) if law.dist.name == "vonmises" else law, x, side
    )
    if result.warnings:
        return seconds, "warned", result.warnings[0][:60]
    ratio = result.probability / (further + own or 1e-300)
    right = own == math.inf or abs(ratio - 1) < 0.002 + 4.5 * result.relative_error
    return seconds, "" if right else "wrong", f"{ratio:.3g} times the sum"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for usual in (stats.expon(), stats.poisson(3), stats.t(3)):
        check(usual, 1, 1e-5)  # compiles the kernels
    times, flaws = [], []
    for name, shapes in [*distcont, *distdiscrete]:
        if not isinstance(name, str) or name not in (sys.argv[1:] or [name]):
            continue
        cases = [(side, tail) for side in (-1, 1) for tail in TAILS]
        rows = [check(getattr(stats, name)(*shapes), *case) for case in cases]
        times.append(max(seconds for seconds, _, _ in rows))
        flaws.append({flaw for _, flaw, _ in rows})
        notes = [
            f"{flaw} at {case}: {why}"
            for case, (_, flaw, why) in zip(cases, rows, strict=True)
            if flaw
        ]
        if notes or times[-1] > 1:
            print("; ".join([f"{name}{shapes}: {times[-1]:.1f} s", *notes]), flush=True)
    wrong, warned = (sum(word in each for each in flaws) for word in ("wrong", "warned"))
    print(
        f"Of {len(times)} laws, {np.mean(np.less(times, 1)):.0%} took under 1 s at each point, and "
        f"the slowest {max(times):.1f} s. {warned} warned, and {wrong} were silently wrong."
    )
