"""The commands for probabilities, quantiles, means and FORM."""

from typing import Any

import click

import distrare
from distrare.cli.common import F, run_options, run_verb

_kind_option = click.option(
    "--kind", type=click.Choice(["steady-state", "overflow"]), help="For a process."
)
_within_option = click.option(
    "--within", type=float, metavar="TIME", help="A horizon, for a process or a simulator."
)
_reuse_option = click.option(
    "--reuse", metavar="PATH", help="Learn from an earlier run, or a table of old ones."
)
_output_option = click.option("--output", metavar="NAME", help="Which of the score's outputs.")
_LEVEL: dict[str, Any] = {"multiple": True, "metavar": "[OUTPUT=]LEVEL"}


def _levels(flag: str, given: tuple[str, ...]) -> float | dict[str, float] | None:
    """A number, of which the last counts; or a level for each named output."""
    pairs = [text.rpartition("=") for text in given]
    try:
        levels = {name: float(level) for name, _, level in pairs}
    except ValueError as error:
        raise click.BadParameter(f"{error}; give LEVEL or OUTPUT=LEVEL.", param_hint=flag) from None
    if "" in levels and len(levels) > 1:
        raise click.BadParameter("name the output of every level, or of none.", param_hint=flag)
    return levels.get("", levels or None)


def _event_options(command: F) -> F:
    when = click.option(
        "--when", type=click.Choice(["any", "all"]), default="any", help="Of the outputs."
    )
    return _level_options(when(command))


def _level_options(command: F) -> F:
    for flag, sign in (("--below", "<="), ("--above", ">=")):
        text = f"The event is score {sign} LEVEL. Repeat for named outputs."
        command = click.option(flag, **_LEVEL, help=text)(command)
    return command


@click.command()
@_event_options
@click.option("--parts/--no-parts", default=True, help="Measure each output's own probability.")
@_kind_option
@_within_option
@_reuse_option
@run_options
def estimate(above: tuple[str, ...], below: tuple[str, ...], **options: Any) -> None:
    """The probability that MODEL's score reaches a level."""
    run_verb(
        distrare.estimate,
        above=_levels("--above", above),
        below=_levels("--below", below),
        **options,
    )


@click.command()
@click.option(
    "--of", metavar="NAME", help="A function to average: in MODEL's file, or file.py:name."
)
@_output_option
@_event_options
@_within_option
@_reuse_option
@run_options
def expect(above: tuple[str, ...], below: tuple[str, ...], **options: Any) -> None:
    """The mean of MODEL's score or of a function, given any event."""
    event = {"above": _levels("--above", above), "below": _levels("--below", below)}
    run_verb(distrare.expect, **event | options)


@click.command()
@_level_options
@run_options
def form(above: tuple[str, ...], below: tuple[str, ...], method: str, **options: Any) -> None:
    """The design point of MODEL's event, and its probability by FORM and SORM."""
    if method != "auto":
        raise click.BadParameter("form has only one method.", param_hint="--method")
    event = {"above": _levels("--above", above), "below": _levels("--below", below)}
    run_verb(distrare.form, **event | options)


@click.command()
@click.option("--probability", type=float, required=True, help="The probability of the tail.")
@click.option("--tail", type=click.Choice(["upper", "lower"]), default="upper", show_default=True)
@_output_option
@_kind_option
@_within_option
@_reuse_option
@run_options
def quantile(**options: Any) -> None:
    """The level that MODEL's score passes with a probability."""
    run_verb(distrare.quantile, **options)
