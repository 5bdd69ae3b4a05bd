"""The commands that read a stored run."""

from pathlib import Path

import click

import distrare
from distrare.cli.common import json_option, print_result
from distrare.errors import InputError
from distrare.results.text import printable


@click.command()
@click.argument("out")
@json_option
def show(out: str, as_json: bool) -> None:
    """Print the result stored in OUT."""
    print_result(distrare.load(out), as_json)


@click.command()
@click.argument("out")
@click.option("--output", "-o", metavar="FILE", help="Where to write. Default: OUT/report.html.")
def report(out: str, output: str | None) -> None:
    """Write the result stored in OUT as one HTML page."""
    from distrare.results.report import page
    from distrare.runtime.folder import Folder

    result = distrare.load(out)
    name = out.rstrip("/").rpartition("/")[2].partition("?")[0]
    kind = "FORM" if result._kind == "form" else result._kind.capitalize()
    content = page(result, f"{kind}: {name}").encode()
    try:
        if output:
            Path(output).write_bytes(content)
        else:
            output = Folder(out).write_bytes("report.html", content)
    except OSError as error:
        raise InputError(f"Cannot write the report: {error}. Name a file with --output.") from None
    click.echo(printable(output))
