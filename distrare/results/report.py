"""A result as one HTML page that needs nothing else, for a checker to read, print and sign."""

import base64
import io
import json
import math
import re
from typing import Any

from matplotlib.figure import Figure

from distrare.results.base import Result
from distrare.results.markup import UNKNOWN, Number, document, grid, number, pairs, table, tag
from distrare.results.plots import draw
from distrare.results.text import percent

_ROWS, _ERRORS, _SENSITIVITIES = 200, 20, 400
_ELSEWHERE = ("warning", "cut set", "part")  # lines of the answer that have a section of their own
_NOT_RECORDED = "not recorded with this run"
_PARAMETERS = {"std": "standard deviation", "p": "probability of the fault"}


def page(result: Result, title: str) -> str:
    """The answer, its warnings, what it rests on, and what is needed to repeat the run."""
    record = result._provenance or {}
    models = record.get("models", [])
    sections = {
        "Answer": _answer(result),
        "Warnings": _warnings(result),
        "Limits": _limits(result),
        "Inputs": _each(models, _inputs) or _bare_inputs(result),
        "Dependence": _each(models, _dependence) or tag("p", _absent(result)),
        "Sensitivities": _sensitivities(result),
        "Cut sets": _cut_sets(result),
        "Failed calls": _failures(result),
        "Picture": _picture(result),
        "Model and versions": _identity(result, record),
        "To repeat the run": _repeat(result),
    }
    parts = [tag("p", f"Date of the result: {record.get('date', _NOT_RECORDED)}", "note")]
    parts += [tag("h2", name) + content for name, content in sections.items() if content]
    return document(title, [*parts, _signatures(), _history(result)])


def _answer(result: Result) -> str:
    lines = [(label, text) for label, text in result._lines() if label not in _ELSEWHERE]
    names = [*result.names, *(getattr(result, "_limits", None) or [])]
    missing = re.compile(r"(?<![\w./-])nan(?![\w./])%?")
    if any(map(missing.search, names)):  # the word is then the user's own
        return pairs(lines)
    return pairs((label, missing.sub("unknown", text)) for label, text in lines)


def _warnings(result: Result) -> str:
    return "".join(tag("p", own, "warning") for own in result.warnings) or tag("p", "None.")


def _limits(result: Any) -> str:
    if result._kind == "design":
        rows = [
            (name, *map(float, ends), result.measures.get(name), number(error, ".2g"))
            for name, ends in result.limits.items()
            for error in [result.errors.get(name)]
        ]
        head = ["measure", "lowest allowed", "highest allowed", "at the design", "standard error"]
        return grid(head, rows) if rows else ""
    if not (event := dict(result._answer()).get("event")):
        return ""
    lead = tag("p", f"The event is: {event}", "lead")
    parts = getattr(result, "parts", None)
    if parts is None or len(parts) < 2:
        return lead
    own = [
        (limit, number(row["probability"], ".3g"), Number(percent(row["relative_error"])))
        if row["relative_error"] < math.inf
        else (limit, Number("not reached"), None)
        for limit, row in zip(result._limits or [], parts.to_pylist(), strict=False)
    ]
    return lead + grid(["limit", "probability of passing it", "relative error"], own)


def _each(models: list[dict[str, Any]], section: Any) -> str:
    """A system has a model for each measure."""
    return "".join(
        (tag("h3", f"Measure {model['name']}") if len(models) > 1 else "") + content
        for model in models
        if (content := section(model))
    )


def _absent(result: Result) -> str:
    if (result._provenance or {}).get("models"):
        return "The model makes its own random draws, and declares no inputs."
    return f"The inputs' laws and their dependence are {_NOT_RECORDED}."


def _inputs(model: dict[str, Any]) -> str:
    if not (rows := model.get("inputs")):
        return ""
    columns = {
        "input": [row["name"] for row in rows],
        "law": [row["law"] for row in rows],
        "mean": [number(row["mean"]) for row in rows],
        "standard deviation": [number(row["std"]) for row in rows],
    }
    optional = {
        "design value": [number(row["design"]) for row in rows],
        "its quantile": [_quantile(row["below"], row["above"]) for row in rows],
        "alpha": [number(row["alpha"], "+z.3f") for row in rows],
        "importance": [number(row["share"], ".1%") for row in rows],
    }
    columns |= {name: own for name, own in optional.items() if set(own) != {UNKNOWN}}
    notes = []
    if model["count"] > len(rows):
        which = "most important" if "importance" in columns else "first"
        notes.append(f"These are the {len(rows):,} {which} of {model['count']:,} inputs.")
    if "its quantile" in columns:
        notes.append(
            "The design values are about the likeliest inputs in the event. A quantile is the "
            "probability of at most that value, under the input's own law."
        )
        if any(row["law"].startswith("conditional") for row in rows):
            notes.append("For a conditional input, that is its law at the other design values.")
    if any(UNKNOWN in own for own in columns.values()):
        notes.append("A dash is a number that does not exist or was not computed.")
    content = grid([*columns], [*zip(*columns.values(), strict=True)])
    return content + (tag("p", " ".join(notes), "note") if notes else "")


def _quantile(below: float | None, above: float | None) -> Number:
    """Far up, the digits are in the distance from 1."""
    if above and above < 1e-4:
        return Number(f"1 - {above:.2e}")
    if below and below > 0.99:
        return number(below, ".6g")
    return number(below, ".2e" if below and below < 1e-4 else ".4g")


def _bare_inputs(result: Result) -> str:
    """What a result knows without a record of its model."""
    note, point = tag("p", _absent(result), "lead"), getattr(result, "design_point", None)
    if point is None:
        return note
    own = getattr(result, "importance", None)
    shares = [math.nan] * len(point) if own is None else own["share"].to_pylist()
    ranked = sorted(zip(result.names, point.tolist(), shares, strict=True), key=lambda r: -r[2])
    rows = [(name, value, number(share, ".1%")) for name, value, share in ranked[:_ROWS]]
    return note + grid(["input", "design value", "importance"], rows) + _rest(rows, len(point))


def _rest(shown: Any, count: int) -> str:
    note = f"These are the first {len(shown):,} of {count:,}."
    return tag("p", note, "note") if count > len(shown) else ""


def _dependence(model: dict[str, Any]) -> str:
    if "dependence" not in model:
        return ""
    notes = model["dependence"] or ["The inputs are independent."]
    content = "".join(tag("p", note, "lead" * bool(model["pairs"])) for note in notes)
    if not (rows := model["correlations"]):
        return content
    rest = _rest(rows, model["pairs"]) or tag("p", "Other pairs have the correlation 0.", "note")
    return content + grid(["input", "and input", "correlation"], rows) + rest


def _sensitivities(result: Any) -> str:
    elasticity = "An elasticity is the change in percent for a change of 1% in the parameter."
    if result._kind == "sensitivity":
        return table(result.ranking) + tag("p", elasticity, "note")
    if result._kind == "form":
        ranked = result._ranked()
        alphas = [(name, number(own, "+z.3f"), number(own**2, ".1%")) for name, own in ranked]
        signs = "Alpha is positive for a load, and negative for a resistance."
        note = tag("p", f"{signs} It is of the independent normals behind the inputs.", "note")
        shown = grid(["input", "alpha", "its square"], alphas[:_ROWS])
        return shown + _rest(alphas[:_ROWS], len(alphas)) + note if alphas else ""
    if result._kind != "probability":
        return ""
    if result.sensitivities is None:
        return tag("p", "This run has none." if result._provenance else "They are not recorded.")
    places = {name: place for place, (name, _) in enumerate(result._ranked())}
    found = sorted(result.sensitivities.to_pylist(), key=lambda row: places.get(row["input"], 0))
    rows = [
        (
            row["input"],
            _PARAMETERS.get(row["parameter"], row["parameter"]),
            number(row["derivative"], ".2e"),
            number(row["error"], ".1e"),
            number(row["elasticity"], ".3g"),
        )
        for row in found[:_SENSITIVITIES]
    ]
    notes = f"The derivatives are those of the probability. {elasticity}"
    if any(UNKNOWN in row[2:] for row in rows):
        notes += (
            " A dash is one that this run's samples cannot give, as where the parameter would "
            "move the ends of the input's range."
        )
    head = ["input", "parameter", "derivative", "standard error", "elasticity"]
    return grid(head, rows) + _rest(rows, len(found)) + tag("p", notes, "note")


def _cut_sets(result: Result) -> str:
    if not (found := getattr(result, "cut_sets", None)):
        return ""
    shown = found.slice(0, _ROWS)
    sets = [" and ".join(inputs) for inputs in shown["inputs"].to_pylist()]
    lead = tag("p", f"The likeliest {len(shown)} of {len(found):,} that were met.", "lead")
    return lead + table(shown.set_column(0, "inputs", [sets]))


def _failures(result: Result) -> str:
    calls = result.calls
    if calls is None or not len(failed := calls.filter(calls["error"].is_valid())):
        return ""
    errors = failed.group_by("error", use_threads=False).aggregate([([], "count_all")])
    errors = errors.rename_columns({"count_all": "calls"}).sort_by([("calls", "descending")])
    return table(shown := errors.slice(0, _ERRORS)) + _rest(shown, len(errors))


def _picture(result: Result) -> str:
    figure, image = draw(result, Figure()), io.BytesIO()
    figure.savefig(image, format="png", dpi=170)
    data = base64.b64encode(image.getvalue()).decode()
    width = round(figure.get_figwidth() * 75)
    return f'<img alt="The {result._kind}" width="{width}" src="data:image/png;base64,{data}">'


def _identity(result: Result, record: dict[str, Any]) -> str:
    fingerprint = record.get("fingerprint", _NOT_RECORDED)
    if "fingerprint" in record:
        what = "inputs alone" if record["mute"] else "inputs and their scores"
        fingerprint += f" (a digest of a few draws of the {what}, for this rng)"
    versions = result.settings.get("versions", {})
    common = [
        ("fingerprint", fingerprint),
        ("versions", ", ".join(f"{name} {own}" for name, own in versions.items()) or _NOT_RECORDED),
    ]
    models = _each(record.get("models", []), lambda model: pairs(model["identity"].items()))
    return (models or pairs([("model", _NOT_RECORDED)])) + pairs(common)


def _repeat(result: Result) -> str:
    def spelled(value: Any) -> str:
        if isinstance(value, list):
            return "; then ".join(map(spelled, value))
        if not isinstance(value, dict):
            return str(value)
        return ", ".join(
            f"{key}={json.dumps(item, ensure_ascii=False)}" for key, item in value.items()
        )

    how = "Call the verb on the same model with these settings."
    if "earlier stopping" in result.settings:
        how += " The run was continued: first use each earlier stopping rule, all with one out."
    settings = {"rng": result.entropy} | result.settings
    rows = ((name, spelled(own) or "none") for name, own in settings.items() if name != "versions")
    return tag("p", how, "lead") + pairs(rows)


def _signatures() -> str:
    head = "".join(tag("th", name) for name in ("", "Name", "Signature", "Date"))
    rows = (f"<tr>{tag('td', who)}{'<td></td>' * 3}</tr>" for who in ("Prepared by", "Checked by"))
    content = f"{tag('h2', 'Signatures')}<table><tr>{head}</tr>{''.join(rows)}</table>"
    return f'<div class="signatures">{content}</div>'


def _history(result: Result) -> str:
    """For the screen only: it is too wide for paper, and no part of what is signed."""
    shown = result.history.slice(max(len(result.history) - _ROWS, 0))
    summary = tag("summary", f"History: the last {len(shown)} of {len(result.history)} iterations")
    return f"<details>{summary}{table(shown)}</details>"
