"""What a checker asks: FORM and SORM beside OpenTURNS's, and sensitivities against quadrature."""

import argparse
import math
import warnings

import numpy as np
from scipy import stats

import distrare as dr
from benchmarks.large_models import MEMBER, member
from benchmarks.reference import PUBLISHED, below
from benchmarks.trials import SLOW, one_at_a_time

FAMILIES = {"fy": "lognorm", "theta": "lognorm", "G": "norm", "Q": "gumbel_r"}
SMOOTH = [
    *("member", "beam", "truss", "oscillator", "RP8", "RP22", "RP54", "strength and load"),
    *("exponential sum", "gamma sum", "small sum", "small ball", "lognormal product"),
    *("correlated normals", "linear", "diffusion", "uniform product", "RP28"),
]
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(80)


def member_failure(laws):
    """By quadrature over the resistance, which is lognormal, and the permanent load."""
    logs = [np.log(laws[name].ppf([0.5, stats.norm.cdf(1)])) for name in ("fy", "theta")]
    centre, spread = sum(own[0] for own in logs), math.hypot(*(own[1] - own[0] for own in logs))
    room = np.exp(centre + spread * NODES)[:, None] - laws["G"].mean() - laws["G"].std() * NODES
    return WEIGHTS @ laws["Q"].sf(room) @ WEIGHTS / WEIGHTS.sum() ** 2


def member_derivatives():
    """By each input and parameter."""
    found = {}
    for name, law in MEMBER.items():
        moments, step = {"mean": law.mean(), "std": law.std()}, 1e-4 * law.std()
        for parameter, value in moments.items():
            up, down = (
                member_failure(
                    MEMBER | {name: dr.from_moments(FAMILIES[name], **moments | {parameter: moved})}
                )
                for moved in (value + step, value - step)
            )
            found[name, parameter] = (up - down) / (2 * step)
    return found


def sensitivities(seeds):
    exact = member_derivatives()
    print(
        "| Score | Input | Parameter | Elasticity | Stated error | Real error | Worst | Covered |"
    )
    print("|---" * 8 + "|")
    for label, vectorized in (("slow", False), ("cheap", True)):
        model = dr.Model(MEMBER, member, vectorized=vectorized)
        tables = [dr.estimate(model, below=0, rng=seed).sensitivities for seed in range(seeds)]
        for rows in zip(*(table.to_pylist() for table in tables), strict=True):
            truth = exact[(key := (rows[0]["input"], rows[0]["parameter"]))]
            found, errors, elasticities = (
                np.array([row[name] for row in rows])
                for name in ("derivative", "error", "elasticity")
            )
            misses = np.abs(found / truth - 1)
            covered = (np.abs(found - truth) <= 1.96 * errors).sum()
            print(
                f"| {label} | {' | '.join(key)} | {elasticities.mean():.3g} "
                f"| {errors.mean() / abs(truth):.1%} | {np.sqrt(np.mean(misses**2)):.1%} "
                f"| {misses.max():.1%} | {covered} of {seeds} |"
            )


def openturns_form(case):
    """Both indices and the calls, by Abdo and Rackwitz's search from the median inputs."""
    import openturns as ot

    from benchmarks.slow_peers import Margin

    ot.Log.Show(ot.Log.NONE)
    margin = Margin(case)
    function = ot.PythonFunction(margin.dimension, 1, func_sample=margin)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(margin.dimension)))
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.0] * margin.dimension)
    solver.setCheckStatus(False)
    sorm = ot.SORM(solver, ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0))
    sorm.run()
    result = sorm.getResult()
    try:
        second = result.getGeneralisedReliabilityIndexBreitung()
    except (TypeError, RuntimeError):  # its formula does not hold at a saddle
        second = math.nan
    sign = -1 if result.getIsStandardPointOriginInFailureSpace() else 1
    return sign * result.getHasoferReliabilityIndex(), second, margin.calls


def form(seeds):
    cases = PUBLISHED | SLOW | {"member": below(MEMBER, member, 0, member_failure(MEMBER))}
    print("| Problem | Inputs | FORM | Less its | SORM | Less its | Calls | Its calls | Exact |")
    print("|---" * 9 + "|")
    for name in SMOOTH:
        case = one_at_a_time(cases[name])
        results = [dr.form(case.model, **case.event, rng=seed) for seed in range(seeds)]
        first, second, calls = openturns_form(case)
        index, curved = np.median(
            [(own.reliability_index, stats.norm.isf(own.second_order)) for own in results], axis=0
        )
        print(
            f"| {name} | {case.model.dimension} | {index:.4f} | {index - first:+.4f} "
            f"| {curved:.4f} | {curved - second:+.4f} "
            f"| {np.median([own.evaluations for own in results]):.0f} | {calls} "
            f"| {stats.norm.isf(math.exp(case.log_truth)):.3f} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["form", "sensitivities"])
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dr.ResultWarning)
    {"form": form, "sensitivities": sensitivities}[arguments.what](arguments.seeds)
