"""The commands for optima and counts."""

from typing import Any

import click

import distrare
from distrare.cli.common import level_options, run_options, run_verb


@click.command()
@run_options
def minimize(**options: Any) -> None:
    """The point with the lowest score of MODEL."""
    run_verb(distrare.minimize, **options)


@click.command()
@run_options
def maximize(**options: Any) -> None:
    """The point with the highest score of MODEL."""
    run_verb(distrare.maximize, **options)


@click.command()
@level_options
@run_options
def count(**options: Any) -> None:
    """The number of points whose score reaches a level; for a CNF file, its models."""
    run_verb(distrare.count, **options)
