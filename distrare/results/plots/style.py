"""What the pictures share."""

import math
from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator

from distrare.arrays import Floats
from distrare.results.text import printable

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
    axis.set_major_locator(_RoundValues())
    axis.set_major_formatter(FuncFormatter(lambda power, _: _spelled(power)))


class _RoundValues(Locator):
    """Powers of ten. A short axis also gets 2 and 5 times those, or else evenly spaced values."""

    def __call__(self) -> Any:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((vmin, vmax))
        if math.floor(high) - math.ceil(low) >= 2:
            return MaxNLocator(7, integer=True).tick_values(low, high)
        first = math.floor(low)
        ticks = (np.arange(first, high + 1)[:, None] + np.log10([1, 2, 5])).ravel()
        if len(ticks := ticks[(low <= ticks) & (ticks <= high)]) >= 3:
            return ticks
        even = MaxNLocator(5, steps=[1, 2, 5, 10])
        values = np.asarray(even.tick_values(10 ** (low - first), 10 ** (high - first)))
        return first + np.log10(values[values > 0])


def _spelled(power: float) -> str:
    exponent = math.floor(power + 1e-9)
    return f"{10 ** (power - exponent):.7g}" + (f"e{exponent}" if exponent else "")


def nothing(panel: Axes, why: str) -> None:
    panel.text(0.5, 0.5, why, ha="center", color=FAINT, transform=panel.transAxes)
    panel.set(xticks=[], yticks=[])
