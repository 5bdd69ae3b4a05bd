"""What a stored result records of its model, so that a report needs no model at hand."""

import datetime
import functools
import hashlib
import logging
import math
import shlex
from typing import Any

import numpy as np

from distrare.arrays import Floats
from distrare.inputs.columns import Inputs
from distrare.inputs.conditional import Conditional
from distrare.inputs.dependence import GaussianCopula, StudentCopula
from distrare.inputs.joint import Multivariate
from distrare.inputs.summaries import Summary, field_summary, named, summaries
from distrare.model.model import Model
from distrare.model.systems import Measures
from distrare.results.base import Result

_MOST_INPUTS, _MOST_PAIRS = 2000, 200
_CORRELATIONS = {
    "normal": "those of the underlying normals",
    "pearson": "Pearson's, of the inputs themselves",
    "spearman": "Spearman's",
    "kendall": "Kendall's",
}

log = logging.getLogger("distrare")


def provenance(
    problem: Any, result: Result, fingerprint: Floats | None, mute: bool
) -> dict[str, Any]:
    """JSON values. The fingerprint is `mute` if it called no score."""
    record: dict[str, Any] = {"date": f"{datetime.datetime.now(datetime.UTC):%Y-%m-%d %H:%M} UTC"}
    if fingerprint is not None:
        # Six digits, since the last bits of a score differ from machine to machine.
        digits = " ".join(f"{value:.5e}" for value in np.ravel(fingerprint).tolist())
        record |= {"fingerprint": hashlib.sha256(digits.encode()).hexdigest()[:16], "mute": mute}
    try:
        record["models"] = _models(problem, result)
    except Exception as error:  # it runs users' code, and must not cost them their result
        log.warning("The model could not be described for the report: %r", error)
    return record


def _models(problem: Any, result: Result) -> list[dict[str, Any]]:
    if not isinstance(problem, Measures):
        held = (getattr(problem, name, None) for name in ("model", "process", "simulator"))
        return [_described(own, result) for own in held if own is not None][:1]
    found = []
    for name, measure in problem.measures.items():
        at, final = problem.start, result._parameters or {}
        # Building a process may call its score, so it is described where it was built already.
        movable = isinstance(problem.model(name, at), Model) and final.keys() == at.keys()
        if movable and np.isfinite([*final.values()]).all() and problem.exists(name, final):
            at = final
        own = _described(problem.model(name, at), None)
        own["identity"] = {
            "measure": named(measure).strip("<>"),
            "system": _name(measure.system),
            "described at": ", ".join(f"{key}={value:.6g}" for key, value in at.items()),
        } | own["identity"]
        found.append(own | {"name": name})
    return found


def _described(model: Any, result: Result | None) -> dict[str, Any]:
    identity = {"model": named(model).strip("<>")}
    functions = {name: getattr(model, name, None) for name in ("advance", "score", "ends")}
    for name, function in getattr(model, "_functions", functions).items():
        if callable(function):
            identity[name] = _name(function)
    if coarse := getattr(model, "_coarse", None):
        identity["approximate"] = _name(coarse.score)
    if not isinstance(inputs := getattr(model, "_inputs", None), Inputs):
        return {"identity": identity}
    return {"identity": identity} | _inputs(inputs, result) | _dependence(inputs)


def _name(function: Any) -> str:
    """A function's name, or a program's command."""
    while isinstance(function, functools.partial):
        function = function.func
    if words := getattr(function, "_words", None):
        return "the program " + shlex.join(word.text for word in words)
    if name := getattr(function, "__qualname__", None):
        return f"{getattr(function, '__module__', None) or ''}.{name}".lstrip(".")
    return named(function)


def _inputs(inputs: Inputs, result: Result | None) -> dict[str, Any]:
    """A row for each input, the most important first. A field is one input."""
    point, alphas = (getattr(result, name, None) for name in ("design_point", "alphas"))
    point = None if point is None or len(point) != inputs.width else np.asarray(point, float)
    shares, unknown = _shares(inputs, result), np.full(inputs.dimension, math.nan)
    alphas = unknown if alphas is None else alphas
    fields, kept = {own.columns.start: own for own in inputs.fields}, np.ones(len(shares), bool)
    for start, field in fields.items():
        shares[start], kept[start + 1 : field.columns.stop] = shares[field.columns].sum(), False
    order = np.argsort(-np.nan_to_num(shares), kind="stable")
    columns = order[kept[order]][:_MOST_INPUTS].tolist()
    plain = iter(summaries(inputs, [j for j in columns if j not in fields], point))

    def row(name: str, summary: Summary, share: float, alpha: float = math.nan) -> dict[str, Any]:
        values = {"name": name, **vars(summary), "share": share, "alpha": alpha}
        return {key: _plain(value) for key, value in values.items()}

    rows = [
        row(name.removesuffix(".term[0]"), field_summary(inputs, fields[j], point), shares[j])
        if j in fields
        else row(name, next(plain), shares[j], alphas[j])
        for j, name in ((j, inputs.names[j]) for j in columns)
    ]
    return {"inputs": rows, "count": int(kept.sum())}


def _shares(inputs: Inputs, result: Result | None) -> Floats:
    """Of each column. A field's may be all in its first."""
    if (alphas := getattr(result, "alphas", None)) is not None:
        return np.asarray(alphas**2)
    table = getattr(result, "importance", None)
    if table is None or len(table) != inputs.width:
        return np.full(inputs.dimension, math.nan)
    shares = np.array(table["share"].to_numpy(), float)
    for field in inputs.fields:
        start, source = field.columns.start, field.source
        before, own, after = np.split(shares, [start, start + len(source._points)])
        shares = np.concatenate([before, [own.sum()], np.zeros(source._terms - 1), after])
    return shares


def _plain(value: Any) -> Any:
    if isinstance(value, str):
        return value
    if math.isinf(value):
        return "infinite"
    return None if math.isnan(value) else float(value)


def _dependence(inputs: Inputs) -> dict[str, Any]:
    """In sentences, and the strongest correlations."""
    notes, matrices, copula, names = [], [], inputs.copula, inputs.names
    if isinstance(copula, GaussianCopula):
        notes.append(f"A Gaussian copula. Its correlations are {_CORRELATIONS[copula._kind]}.")
    elif isinstance(copula, StudentCopula):
        notes.append(
            f"A Student copula of all the inputs, with {copula._df:g} degrees of freedom. Its "
            "correlations are those of the underlying Student variables."
        )
    elif copula is not None:
        notes.append(f"A copula of all the inputs: {named(copula)}")
    if isinstance(copula, GaussianCopula | StudentCopula):
        matrices.append((copula._labels or names, copula.matrix))
    for joint in inputs.joints[:_MOST_PAIRS]:
        source, own = joint.source, names[joint.columns]
        if isinstance(source, Conditional):
            notes.append(f"The law of {own[0]} is a function of {', '.join(source.parents)}.")
        elif len(own) > 1 and not inputs.is_marginal[joint.columns.start]:
            notes.append(f"{own[0]} to {own[-1]} are drawn together.")
            if isinstance(source, Multivariate):
                factor = source.factor / np.maximum(np.linalg.norm(source.factor, axis=0), 1e-300)
                matrices.append((own, (factor.T @ factor).round(9)))
    if (more := len(inputs.joints) - _MOST_PAIRS) > 0:
        notes.append(f"{more:,} more joint or conditional laws are not listed.")
    for field in inputs.fields:
        name = names[field.columns.start].removesuffix(".term[0]")
        notes.append(f"The points of {name} are correlated: {field.source._correlation}.")
    pairs, count = [], 0
    for labels, matrix in matrices:
        rows, columns = np.nonzero(np.triu(matrix, 1))
        values, count = matrix[rows, columns], count + len(rows)
        strongest = np.argsort(-np.abs(values), kind="stable")[:_MOST_PAIRS]
        pairs += [[labels[rows[k]], labels[columns[k]], float(values[k])] for k in strongest]
    pairs.sort(key=lambda pair: -abs(pair[2]))
    return {"dependence": notes, "correlations": pairs[:_MOST_PAIRS], "pairs": count}
