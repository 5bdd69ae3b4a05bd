"""The commands for the runs that were submitted to a cluster."""

import dataclasses
import json

import click

import distrare
from distrare.cli.common import json_option
from distrare.results.text import printable

_address_option = click.option(
    "--address", help="auto or ray://host:10001. Default: RAY_ADDRESS, or this machine's cluster."
)


@click.command()
@_address_option
@json_option
def runs(address: str | None, as_json: bool) -> None:
    """List the runs that were submitted to a cluster."""
    from distrare.verbs import submit

    found = submit.runs(address)
    if as_json:
        click.echo(json.dumps({name: dataclasses.asdict(each) for name, each in found.items()}))
        return
    rows = [
        [
            printable(name),
            each.state,
            f"{each.evaluations:,}",
            str(each.workers),
            printable(each.message)[:100],
        ]
        for name, each in found.items()
    ]
    rows.insert(0, ["name", "state", "evaluations", "workers", "message"])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    click.echo("\n".join(lines) if found else "No run has been submitted to this cluster.")


@click.command()
@click.argument("name")
@_address_option
def cancel(name: str, address: str | None) -> None:
    """Stop the submitted run NAME, saving it first if it has an out."""
    run = distrare.attach(name, address)
    run.cancel()
    click.echo(printable(f"{name}: {run.status()!r}"))
