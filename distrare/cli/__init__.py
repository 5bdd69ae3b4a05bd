"""The command line. Each command's module imports the library only when the command runs."""

import click

from distrare.cli.common import Group
from distrare.cli.estimate import estimate, expect, form, quantile
from distrare.cli.optimise import count, maximize, minimize
from distrare.cli.runs import cancel, runs
from distrare.cli.show import report, show
from distrare.cli.tell import tell


@click.group(
    cls=Group,
    commands=[
        estimate,
        quantile,
        expect,
        form,
        count,
        minimize,
        maximize,
        tell,
        show,
        report,
        runs,
        cancel,
    ],
)
@click.version_option(package_name="distrare")
def main() -> None:
    """Estimate, count and optimise where events are too rare for plain Monte Carlo.

    MODEL is file.py (its `model`), file.py:name, package.module:name, or an instance file.
    Exit status: 0 done, 1 the run failed, 2 bad usage or input, 75 waiting for offline calls,
    130 interrupted.
    """
