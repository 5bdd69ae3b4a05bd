"""The pieces of an HTML page. Each escapes the text that it is given."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import pyarrow as pa

from distrare.results.text import printable

UNKNOWN = "—"
_STYLE = """
@page { size: A4; margin: 18mm 16mm;
        @bottom-right { content: "Page " counter(page) " of " counter(pages);
                        font: 8pt system-ui, sans-serif; color: #56616a } }
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2328; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6em; margin-bottom: .2em } h3 { font-size: 1em }
h2 { font-size: 1.15em; margin: 1.5em 0 .4em; border-bottom: 1px solid #9aa3ab }
h2, h3, .lead { break-after: avoid } tr, img, .warning, .signatures { break-inside: avoid }
p { margin: .4em 0 } .note { color: #56616a; font-size: .9em; break-before: avoid }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .15em 1em .15em 0 }
th { color: #56616a; font-weight: 500 } .pairs th { width: 11em; min-width: 11em }
thead th { overflow-wrap: normal; vertical-align: bottom }
.grid td, .grid th { border-bottom: 1px solid #dde1e4 } .grid td:first-child { min-width: 5em }
.number { text-align: right } td.number { white-space: nowrap }
img { max-width: 100% }
details { overflow-x: auto; margin-top: 2rem } details td { white-space: nowrap }
.warning { background: #fdf1e3; border-left: 4px solid #d9822b; padding: .5em 1em }
.signatures table { width: 100%; table-layout: fixed }
.signatures td { height: 2.8em; vertical-align: bottom; border-bottom: 1px solid #56616a }
@media print { body { font-size: 9pt; max-width: none; margin: 0; padding: 0 }
               details { display: none } }
"""


def document(title: str, parts: Iterable[str]) -> str:
    """A page that may load nothing and run nothing, from parts that are HTML already."""
    body = "\n".join(filter(None, parts))
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{text(title)}</title>
<style>{_STYLE}</style>
{tag("h1", title)}
{body}
</html>
"""


class Number(str):
    """One that is spelled already, and is aligned as numbers are."""


def text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(text, value))
    if isinstance(value, float):
        value = number(value)
    return escape(printable(UNKNOWN if value is None else str(value)))


def number(value: Any, form: str = ".6g") -> Number:
    if isinstance(value, str):
        return Number(value)
    if value is None or math.isnan(value):
        return Number(UNKNOWN)
    return Number(format(value + 0, form).replace("inf", "∞"))  # the sum drops the sign of a zero


def tag(name: str, content: Any, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{text(content)}</{name}>"


def pairs(items: Iterable[tuple[str, Any]]) -> str:
    rows = "".join(f"<tr>{tag('th', name)}{tag('td', value)}</tr>" for name, value in items)
    return f'<table class="pairs">{rows}</table>'


def grid(head: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """A table whose head is repeated on each printed page."""
    styles = [
        "number" * any(isinstance(row[k], int | float | Number) for row in rows)
        for k in range(len(head))
    ]

    def line(cell: str, values: Sequence[Any]) -> str:
        return f"<tr>{''.join(tag(cell, *own) for own in zip(values, styles, strict=True))}</tr>"

    body = "".join(line("td", row) for row in rows)
    return f'<table class="grid"><thead>{line("th", head)}</thead><tbody>{body}</tbody></table>'


def table(given: pa.Table) -> str:
    rows = zip(*(column.to_pylist() for column in given.columns), strict=True)
    return grid(given.column_names, [*rows])
