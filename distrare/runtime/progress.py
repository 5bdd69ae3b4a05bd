"""Showing progress: a bar on a terminal, a line that changes in a notebook, lines in a log."""

import contextlib
import math
import sys
import time
from collections.abc import Iterator
from typing import Any

from distrare.methods.protocol import Progress
from distrare.results.text import printable
from distrare.runtime.coordinator import Report

_LOG_SECONDS = 10.0
_BAR_WIDTH = 20


@contextlib.contextmanager
def display(wanted: bool | None) -> Iterator[Report | None]:
    """Something to report to; by default only where a person is watching."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if wanted is not None and not wanted:
        yield None
    elif _in_notebook():
        yield from _notebook()
    elif terminal:
        yield from _terminal()
    else:
        yield _log() if wanted else None


def line(progress: Progress, evaluations: int) -> str:
    return f"{printable(progress.text)}; {evaluations:,} evaluations"


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _terminal() -> Iterator[Report]:
    from rich import console, progress

    bar = progress.Progress(
        progress.BarColumn(_BAR_WIDTH),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
        console=console.Console(stderr=True),
        transient=True,
        refresh_per_second=5,
        redirect_stdout=sys.stdout is not None and sys.stdout.isatty(),
    )
    task = bar.add_task("starting", total=None)

    def report(now: Progress, evaluations: int) -> None:
        # A full bar would stop Rich's clock, and an estimate of the work left can rise again.
        bar.tasks[task].total = None if now.fraction is None else 1.0
        bar.update(task, description=line(now, evaluations), completed=min(now.fraction or 0, 0.99))

    with bar:
        yield report


def _notebook() -> Iterator[Report]:
    # Rich's live display needs widgets there; a display handle needs nothing.
    show: Any = sys.modules["IPython.display"].display
    handle = show({"text/plain": "starting"}, raw=True, display_id=True)

    def report(now: Progress, evaluations: int) -> None:
        bar = ("█" * round(_BAR_WIDTH * min(now.fraction or 0, 1))).ljust(_BAR_WIDTH, "░")
        handle.update({"text/plain": f"{bar} {line(now, evaluations)}"}, raw=True)

    try:
        yield report
    finally:
        handle.update({"text/plain": ""}, raw=True)


def _log() -> Report:
    printed, last = -math.inf, ""

    def report(now: Progress, evaluations: int) -> None:
        nonlocal printed, last
        text = line(now, evaluations)
        if text != last and time.monotonic() > printed + _LOG_SECONDS:
            printed, last = time.monotonic() if evaluations else -math.inf, text
            print(text, file=sys.stderr, flush=True)

    return report
