"""Pictures of results. Importing this package loads Matplotlib, so nothing does until asked."""

from typing import Any

from matplotlib.figure import Figure

from distrare.results.plots.form import draw_form
from distrare.results.plots.means import draw_mean
from distrare.results.plots.optima import draw_optimum
from distrare.results.plots.parameters import draw_design, draw_sensitivity
from distrare.results.plots.tails import draw_count, draw_probability, draw_quantile

_PICTURES = {
    "probability": draw_probability,
    "count": draw_count,
    "quantile": draw_quantile,
    "mean": draw_mean,
    "optimum": draw_optimum,
    "sensitivity": draw_sensitivity,
    "design": draw_design,
    "form": draw_form,
}


def draw(result: Any, figure: Figure) -> Figure:
    """Fill an empty figure with the picture of a result."""
    figure.set_layout_engine("constrained")
    _PICTURES[result._kind](result, figure)
    return figure
