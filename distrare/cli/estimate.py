"""The commands for probabilities and quantiles."""

from typing import Any

import click

import distrare
from distrare.cli.common import level_options, run_options, run_verb

_kind_option = click.option(
    "--kind", type=click.Choice(["steady-state", "overflow"]), help="For a process."
)


@click.command()
@level_options
@_kind_option
@run_options
def estimate(**options: Any) -> None:
    """The probability that MODEL's score reaches a level."""
    run_verb(distrare.estimate, **options)


@click.command()
@click.option("--probability", type=float, required=True, help="The probability of the tail.")
@click.option("--tail", type=click.Choice(["upper", "lower"]), default="upper", show_default=True)
@_kind_option
@run_options
def quantile(**options: Any) -> None:
    """The level that MODEL's score passes with a probability."""
    run_verb(distrare.quantile, **options)
