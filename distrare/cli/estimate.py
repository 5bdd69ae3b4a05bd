"""The commands for probabilities and quantiles."""

from typing import Any

import click

import distrare
from distrare.cli.common import level_options, run_options, run_verb


@click.command()
@level_options
@run_options
def estimate(**options: Any) -> None:
    """The probability that MODEL's score reaches a level."""
    run_verb(distrare.estimate, **options)


@click.command()
@click.option("--probability", type=float, required=True, help="The probability of the tail.")
@click.option("--tail", type=click.Choice(["upper", "lower"]), default="upper", show_default=True)
@run_options
def quantile(**options: Any) -> None:
    """The level that MODEL's score passes with a probability."""
    run_verb(distrare.quantile, **options)
