"""Each input's law in words and numbers, for a reader who has no model at hand."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from scipy import special

from distrare.arrays import Floats
from distrare.inputs.columns import Inputs, Joint
from distrare.inputs.conditional import Conditional
from distrare.inputs.empirical import Empirical
from distrare.inputs.joint import Dirichlet, Multivariate
from distrare.inputs.kde import KernelDensity
from distrare.inputs.laws import Law, Marginal
from distrare.inputs.score_functions import moments_of
from distrare.inputs.spaces import Box
from distrare.inputs.tables import DiscreteTable, mapped, table_of

_GRID = np.linspace(-8, 8, 1601)  # of a standard normal
_MOST_TABLED = 50  # laws whose moments have no formula
_NEGLIGIBLE = 1e-5  # of the variance, at the ends of a sum that has converged
_LONGEST = 160  # characters
_WORDS = {
    "norm": "normal",
    "lognorm": "lognormal",
    "expon": "exponential",
    "gumbel_r": "Gumbel, of maxima",
    "gumbel_l": "Gumbel, of minima",
    "weibull_min": "Weibull",
    "invweibull": "Fréchet",
    "genextreme": "generalised extreme value",
    "genpareto": "generalised Pareto",
    "truncnorm": "truncated normal",
    "triang": "triangular",
    "binom": "binomial",
    "t": "Student",
}


@dataclass
class Summary:
    """`below` is the chance of at most the `design` value, and `above` that of more.

    A number that is not known is NaN.
    """

    law: str
    mean: float = math.nan
    std: float = math.nan
    design: float = math.nan
    below: float = math.nan
    above: float = math.nan


def summaries(inputs: Inputs, columns: Sequence[int], point: Floats | None) -> list[Summary]:
    """Of columns that are no field's. The design `point` has all the values that a score gets."""
    joints = {j: own for own in inputs.joints for j in range(own.columns.start, own.columns.stop)}
    found: list[Summary] = []
    families: dict[Any, list[tuple[Marginal, Summary]]] = {}
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for j in columns:
            summary = Summary("", design=math.nan if point is None else point[inputs.place(j)])
            found.append(summary)
            if not (marginal := inputs.marginals[j]):
                with suppress(Exception):  # a user's function may fail at the design point
                    marginal = _of_joint(summary, inputs, joints[j], j, point)
            if marginal:
                summary.law += in_words(marginal)
                if law := marginal.law:
                    families.setdefault(law.name or law, []).append((marginal, summary))
                else:
                    summary.mean, summary.std = marginal.loc, 0.0
        tabled: dict[Law, tuple[float, float]] = {}
        for members in families.values():
            with suppress(Exception):  # so may a user's law, and its numbers then stay unknown
                _fill(members, tabled)
    return found


def field_summary(inputs: Inputs, joint: Joint, point: Floats | None) -> Summary:
    """The moments are those at a point, if all points have one law."""
    field = joint.source
    first, alike = summaries(field._marginal, [0], None)[0], field._marginal.dimension == 1
    words = repr(field).strip("<>").replace("RandomField", "random field")
    words += f"; {field._correlation}; at {'each' if alike else 'the first'} point {first.law}"
    if point is not None:
        own = point[inputs.place(joint.columns.start) :][: len(field._points)]
        words += f"; design values from {own.min():.5g} to {own.max():.5g}"
    return Summary(words, first.mean, first.std) if alike else Summary(words)


def in_words(marginal: Marginal) -> str:
    """With the parameters as SciPy takes them, so that the law can be typed in again."""
    if not (law := marginal.law):
        return "constant"
    if not law.classic:
        return named(law.source, str) + (f", entry {list(law.entry)}" if law.entry else "")
    if hasattr(law.source, "xk"):
        return f"table of {len(law.source.xk):,} values"
    given = dict(zip((law.source.shapes or "").replace(",", " ").split(), law.shapes, strict=False))
    given |= {"loc": marginal.loc} if marginal.loc else {}
    given |= {"scale": marginal.scale} if marginal.scale != 1 else {}
    family = law.source.name if law.is_scipys else type(law.source).__name__
    call = f"{family}({', '.join(f'{name}={value:.6g}' for name, value in given.items())})"
    return f"{_WORDS[law.name]}: {call}" if law.name in _WORDS else call


def named(thing: Any, spell: Any = repr) -> str:
    """An object in one short line, without the address that would differ from run to run."""
    text = " ".join(spell(thing).split())
    text = type(thing).__name__ if " at 0x" in text else text
    return text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"


def _of_joint(
    summary: Summary, inputs: Inputs, joint: Joint, column: int, point: Floats | None
) -> Marginal | None:
    """The column's own law if it is one of SciPy's. Otherwise the summary is filled in here."""
    source, k, stats = joint.source, column - joint.columns.start, scipy.stats
    if isinstance(source, Box):
        low, high = source.lower.flat[k], source.upper.flat[k]
        return Marginal(Law(stats.uniform) if high > low else None, low, high - low)
    if isinstance(source, Multivariate):
        law = Law(stats.norm) if source.df == math.inf else Law(stats.t, (source.df,))
        spread = float(np.linalg.norm(source.factor[:, k]))
        summary.law = "jointly "
        return Marginal(law if spread else None, source.mean[k], spread)
    if isinstance(source, Dirichlet):
        summary.law = "Dirichlet share: "
        shapes = source.pairs[k] if k < len(source.pairs) else source.pairs[-1, ::-1]
        return Marginal(Law(stats.beta, (shapes[0], source.pairs[0].sum() - shapes[0])))
    z = math.nan
    if isinstance(source, Empirical):
        data = source._rows[:, k]
        summary.law = f"empirical, of {len(data):,} observations"
        summary.mean, summary.std = data.mean(), data.std()
        z = z if point is None else special.ndtri((data <= summary.design).mean())
    elif isinstance(source, KernelDensity):
        centres, weights = source.factor[k] @ source.centres, np.exp(source.log_weights)
        width = np.linalg.norm(source.factor[k])
        summary.law, summary.mean = "kernel density estimate", weights @ centres
        summary.std = math.sqrt(weights @ (centres - summary.mean) ** 2 + width**2)
        summary.below = weights @ special.ndtr((summary.design - centres) / width)
        summary.above = weights @ special.ndtr((centres - summary.design) / width)
        return None
    elif isinstance(source, Conditional):
        summary.law = f"conditional on {', '.join(source.parents) or 'nothing'}"
        if point is not None and not (inputs.fields or source.discrete):
            z = source.normals(inputs.by_name(point[None]), np.array([summary.design]))[0]
    else:
        summary.law = f"part of a uniform draw from {named(source)}"
    summary.below, summary.above = special.ndtr([z, -z])
    return None


def _fill(members: list[tuple[Any, Summary]], tabled: dict[Law, tuple[float, float]]) -> None:
    """The numbers of one family's inputs, in one call of SciPy for each kind."""
    law, laws = members[0][0].law, [own.law for own, _ in members]
    shapes = np.array([own.shapes for own in laws]).T
    loc, scale, design = np.array([(own.loc, own.scale, to.design) for own, to in members]).T
    if law.classic and law.defines("_stats", "_munp") and not hasattr(law.source, "xk"):
        mean, std = moments_of(law, shapes)
    else:  # SciPy would integrate the quantile function, which can take minutes
        for own in laws:
            if own not in tabled and len(tabled) < _MOST_TABLED:
                tabled[own] = _tabled_moments(own)
        mean, std = np.array([tabled.get(own, (math.nan, math.nan)) for own in laws]).T
    for (_, summary), m, s in zip(members, loc + scale * mean, scale * std, strict=True):
        summary.mean, summary.std = m, s
    if np.isnan(u := (design - loc) / scale).all():
        return
    if not law.classic:
        below, above = law.call("cdf", u), law.call("ccdf", u)
    elif law.discrete or law.defines("_cdf"):
        below, above = law.source.cdf(u, *shapes), law.source.sf(u, *shapes)
    else:
        values = {own: mapped(own, _GRID) for own in [*dict.fromkeys(laws)][:_MOST_TABLED]}
        z = [
            np.interp(at, values[own], _GRID, math.nan, math.nan) if own in values else math.nan
            for own, at in zip(laws, u, strict=True)
        ]
        below, above = special.ndtr(z), special.ndtr(np.negative(z))
    for (_, summary), low, high in zip(members, below, above, strict=True):
        summary.below, summary.above = low, high


def _tabled_moments(law: Law) -> tuple[float, float]:
    """From the table that the draws come from. NaN where the tails are too heavy to sum."""
    if isinstance(table := table_of(law), DiscreteTable):
        if table.values is None:
            return math.nan, math.nan
        values, masses = table.values, np.exp(law.log_density(table.values))
    else:
        values, masses = mapped(law, _GRID), np.exp(-(_GRID**2) / 2)
    mean = float(np.average(values, weights=masses))
    squares = masses * (values - mean) ** 2
    if (squares[[0, -1]][np.isinf(law.support)] > _NEGLIGIBLE * squares.sum()).any():
        return math.nan, math.nan
    std = math.sqrt(squares.sum() / masses.sum())
    return (0.0 if abs(mean) < 1e-9 * std else mean), std
