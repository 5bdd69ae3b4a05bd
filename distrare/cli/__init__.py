"""The command line. Each command's module imports the library only when the command runs."""

import importlib
import pkgutil

import click

from distrare.cli.common import Group


@click.group(cls=Group)
@click.version_option(package_name="distrare")
def main() -> None:
    """Estimate, count and optimise where events are too rare for plain Monte Carlo.

    MODEL is file.py (its `model`), file.py:name, package.module:name, or an instance file.
    Exit status: 0 done, 1 the run failed, 2 bad usage or input.
    """


for _module in pkgutil.iter_modules(__path__, "distrare.cli."):
    for _value in vars(importlib.import_module(_module.name)).values():
        if isinstance(_value, click.Command):
            main.add_command(_value)
