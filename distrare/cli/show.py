"""The commands that read a stored run."""

import click

import distrare
from distrare.cli.common import json_option, print_result


@click.command()
@click.argument("out")
@json_option
def show(out: str, as_json: bool) -> None:
    """Print the result stored in OUT."""
    print_result(distrare.load(out), as_json)
