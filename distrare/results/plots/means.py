"""The picture of a mean."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from distrare.results.plots.style import ANSWER, MAIN, column, label, nothing, panels

_MOST_BARS = 20


def draw_mean(result: Any, figure: Figure) -> None:
    """The largest of several columns; or how a single mean settled."""
    [panel] = panels(figure, 1)
    if not (len(result.history) and np.isfinite(result.error).all()):
        nothing(panel, "There is no estimate with an error.")
    elif result.columns:
        shown = np.argsort(-np.abs(result.value), kind="stable")[:_MOST_BARS]
        reach, places = (result.interval()[1] - result.value)[shown], -np.arange(len(shown))
        panel.barh(places, result.value[shown], 0.6, xerr=reach, color=MAIN)
        panel.set_yticks(places, [label(result.columns[k]) for k in shown])
        panel.set(xlabel="mean", title="The means, with 95% intervals")
    else:
        x, values, errors = (column(result.history, n) for n in ("evaluations", "value", "error"))
        panel.errorbar(x, values, 1.96 * errors, fmt="o", color=MAIN, capsize=3)
        panel.axhline(result.value, color=ANSWER, linewidth=1)
        panel.set(xlabel="evaluations", ylabel="mean", title="The mean, with 95% intervals")
        panel.set_xlim(left=0)
