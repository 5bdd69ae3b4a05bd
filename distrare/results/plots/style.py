"""What the pictures share."""

import math
from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from distrare.arrays import Floats
from distrare.results.text import from_log, printable

MAIN, ANSWER, FAINT = "#1f5f99", "#c8442c", "#9aa3ab"


def panels(figure: Figure, count: int, most_across: int = 3) -> list[Axes]:
    """`count` axes in rows, with the figure sized to hold them."""
    rows = math.ceil(count / most_across)
    across = math.ceil(count / rows)
    figure.set_size_inches(max(3.9 * across, 6), 3.1 * rows + 0.5)
    axes = [figure.add_subplot(rows, across, place + 1) for place in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def label(text: str) -> str:
    """A user's name as plain text, which Matplotlib would read as mathematics between dollars."""
    text = printable(text)
    return (text if len(text) <= 32 else text[:31] + "…").replace("$", r"\$")


def column(table: pa.Table, name: str) -> Floats:
    return np.asarray(table[name].to_numpy(), dtype=float)


def powers_of_ten(axis: Any) -> None:
    """Label an axis of base-10 logarithms, which reaches beyond the range of floats."""
    axis.set_major_locator(MaxNLocator(7, integer=True))
    axis.set_major_formatter(
        FuncFormatter(
            lambda power, _: (
                f"1e{power:.0f}".replace("1e-0", "1").replace("1e0", "1")
                if power == round(power)
                else from_log(power * math.log(10), 3)
            )
        )
    )


def nothing(panel: Axes, why: str) -> None:
    panel.text(0.5, 0.5, why, ha="center", color=FAINT, transform=panel.transAxes)
    panel.set(xticks=[], yticks=[])
