"""The command that gives a waiting run its outputs."""

import click

import distrare


@click.command()
@click.argument("out")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
def tell(out: str, files: tuple[str, ...]) -> None:
    """Give the run in OUT the outputs in each FILE, by id. Then repeat the run's command."""
    for file in files:
        left = distrare.tell(out, file)
    click.echo(f"{left:,} pending." if left else "None pending. Repeat the run's command.")
