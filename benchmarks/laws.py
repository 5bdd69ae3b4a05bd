"""Every example law of SciPy, at its 1e-5 and 1e-12 points in both tails.

The point comes from the map of a model's inputs. Its tail is then found again by quadrature of the
density or by summing the mass.
"""

import itertools
import math
import signal
import sys
import time
import warnings

import numpy as np
from scipy import integrate, special, stats
from scipy.stats._distr_params import distcont, distdiscrete

from distrare.inputs.columns import Inputs

TAILS, PATIENCE = (1e-5, 1e-12), 10


def beyond(law, x, side):
    """The probability strictly beyond x, and that of x itself or of a few floats around it."""
    end = law.support()[side > 0]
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


def is_right(law, x, side, tail):
    further, own = beyond(law, x, side)
    if own:
        return own == math.inf or further * 0.99 <= tail <= (further + own) * 1.01
    return abs(further / tail - 1) < 0.01


def _time_is_up(*_):
    raise TimeoutError


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, _time_is_up)
    Inputs(stats.expon()).from_normal(np.zeros((1, 1)))  # compiles the kernels
    times, wrong = [], []
    for name, shapes in [*distcont, *distdiscrete]:
        if not isinstance(name, str) or name not in (sys.argv[1:] or [name]):
            continue
        law, began = getattr(stats, name)(*shapes), time.process_time()
        cases = [(side, tail) for side in (-1, 1) for tail in TAILS]
        z = np.array([[-side * special.ndtri(tail)] for side, tail in cases])
        try:
            signal.alarm(PATIENCE)
            points = Inputs(law).from_normal(np.vstack([z, [[-1], [1]]]))[:4, 0]
        except TimeoutError:
            points = []
        signal.alarm(0)
        times.append(time.process_time() - began)
        law = stats.vonmises_line(*shapes) if name == "vonmises" else law
        misses = [
            case for x, case in zip(points, cases, strict=False) if not is_right(law, x, *case)
        ]
        wrong += misses[:1]
        if misses or times[-1] > 1:
            print(
                f"{name}{shapes}: {times[-1]:.1f} s" + f", wrong at {misses}" * bool(misses),
                flush=True,
            )
    print(
        f"Of {len(times)} laws, {np.mean(np.less(times, 1)):.0%} took under 1 s, "
        f"{np.greater(times, PATIENCE - 1).sum()} did not end within {PATIENCE} s, and "
        f"{len(wrong)} were wrong by over 1% at some point."
    )
