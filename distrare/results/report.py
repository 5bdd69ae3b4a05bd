"""A result as one HTML page that needs nothing else."""

import base64
import io
import json
from html import escape
from typing import Any

import pyarrow as pa
from matplotlib.figure import Figure

from distrare.results.base import Result
from distrare.results.plots import draw
from distrare.results.text import printable

_ROWS, _ERRORS = 200, 20
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2328; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem } h2 { font-size: 1.15rem; margin-top: 2rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.5rem .2rem 0;
         overflow-wrap: anywhere }
th { color: #56616a; font-weight: 500; white-space: nowrap }
img { max-width: 100% }
details { overflow-x: auto; margin-top: 2rem } details td { white-space: nowrap }
.warning { background: #fdf1e3; border-left: 4px solid #d9822b; padding: .5rem 1rem }
"""


def page(result: Result, title: str) -> str:
    """The answer, the warnings, the picture, and what is needed to repeat the run."""
    answer = [
        (label, text) for label, text in result._lines() if label not in ("warning", "cut set")
    ]
    warnings = "".join(f'<p class="warning">{_text(warning)}</p>' for warning in result.warnings)
    repeat = [("rng", result.entropy), *result.settings.items()]
    how = "Call the verb on the same model with these settings."
    if "earlier stopping" in result.settings:
        how += " The run was continued: first use each earlier stopping rule, all with one out."
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{_text(title)}</title>
<style>{_STYLE}</style>
<h1>{_text(title)}</h1>
{_pairs(answer)}
<h2>Warnings</h2>
{warnings or "<p>None.</p>"}
<h2>Picture</h2>
{_picture(result)}
{_inputs(result)}
{_cut_sets(result)}
{_failures(result)}
<h2>To repeat the run</h2>
<p>{how}</p>
{_pairs(repeat)}
{_history(result)}
</html>
"""


def _text(value: Any) -> str:
    if isinstance(value, float):
        value = f"{value:.6g}"
    return escape(printable("" if value is None else str(value)))


def _pairs(pairs: list[tuple[str, Any]]) -> str:
    def spelled(value: Any) -> str:
        if isinstance(value, list):
            return "; then ".join(map(spelled, value))
        if not isinstance(value, dict):
            return str(value)
        return ", ".join(
            f"{key}={json.dumps(item, ensure_ascii=False)}" for key, item in value.items()
        )

    rows = (
        f"<tr><th>{_text(name)}</th><td>{_text(spelled(value))}</td></tr>" for name, value in pairs
    )
    return f"<table>{''.join(rows)}</table>"


def _picture(result: Result) -> str:
    figure, image = draw(result, Figure()), io.BytesIO()
    figure.savefig(image, format="png", dpi=170)
    data = base64.b64encode(image.getvalue()).decode()
    width = round(figure.get_figwidth() * 85)
    return f'<img alt="The {result._kind}" width="{width}" src="data:image/png;base64,{data}">'


def _inputs(result: Result) -> str:
    table, point = (getattr(result, name, None) for name in ("importance", "design_point"))
    if table is None or point is None:
        return ""
    table = table.append_column("design point", [point]).sort_by([("share", "descending")])
    return f"<h2>Inputs, by importance</h2>{_table(table.slice(0, _ROWS))}"


def _cut_sets(result: Result) -> str:
    if not (table := getattr(result, "cut_sets", None)):
        return ""
    shown = table.slice(0, _ROWS)
    sets = [" and ".join(inputs) for inputs in shown["inputs"].to_pylist()]
    heading = f"<h2>Cut sets: the likeliest {len(shown)} of {len(table):,} that were met</h2>"
    return heading + _table(shown.set_column(0, "inputs", [sets]))


def _failures(result: Result) -> str:
    calls = result.calls
    if calls is None or not len(failed := calls.filter(calls["error"].is_valid())):
        return ""
    errors = failed.group_by("error", use_threads=False).aggregate([([], "count_all")])
    errors = errors.rename_columns({"count_all": "calls"}).sort_by([("calls", "descending")])
    return f"<h2>Failed calls</h2>{_table(errors.slice(0, _ERRORS))}"


def _history(result: Result) -> str:
    table = result.history
    shown = table.slice(max(len(table) - _ROWS, 0))
    summary = f"<summary>History: the last {len(shown)} of {len(table)} iterations</summary>"
    return f"<details>{summary}{_table(shown)}</details>"


def _table(table: pa.Table) -> str:
    head = "".join(f"<th>{_text(name)}</th>" for name in table.column_names)
    rows = "".join(
        f"<tr>{''.join(f'<td>{_text(value)}</td>' for value in row.values())}</tr>"
        for row in table.to_pylist()
    )
    return f"<table><tr>{head}</tr>{rows}</table>"
