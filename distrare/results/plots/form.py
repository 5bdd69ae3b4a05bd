"""FORM's direction cosines."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from distrare.results.plots.style import ANSWER, FAINT, MAIN, label, nothing, panels

_SHOWN = 12  # inputs


def draw_form(result: Any, figure: Figure) -> None:
    (panel,) = panels(figure, 1)
    if not (ranked := result._ranked()[:_SHOWN]):
        nothing(panel, "no design point was found")
        return
    places, alphas = np.arange(len(ranked))[::-1], [alpha for _, alpha in ranked]
    panel.barh(places, alphas, color=[ANSWER if alpha > 0 else MAIN for alpha in alphas])
    panel.set_yticks(places, [label(name) for name, _ in ranked])
    panel.axvline(0, color=FAINT)
    title = f"Reliability index {result.reliability_index:.3f}"
    panel.set(
        xlim=(-1, 1), xlabel="alpha: resistances to the left, loads to the right", title=title
    )
