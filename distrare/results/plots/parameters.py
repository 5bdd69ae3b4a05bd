"""Ranked sensitivities, and the response around a design."""

import math
from typing import Any

import numpy as np
import pyarrow.compute as pc
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from distrare.results.plots.style import ANSWER, MAIN, column, label, nothing, panels

_MOST_BARS = 20
_MOST_PARAMETERS = 4
_MOST_MEASURES = 2


def draw_sensitivity(result: Any, figure: Figure) -> None:
    (panel,) = panels(figure, 1)
    ranking = result.ranking.slice(0, _MOST_BARS)
    figure.set_size_inches(7, 1.4 + 0.35 * max(len(ranking), 2))
    # An elasticity says nothing about a parameter that is 0, or a measure that is.
    relative = np.isfinite(column(ranking, "elasticity")).all() and column(ranking, "at").all()
    name = "elasticity" if relative else "gradient"
    values, errors = column(ranking, name), column(ranking, f"{name}_error")
    colours = [ANSWER if value > 0 else MAIN for value in values]
    panel.barh(range(len(values)), values, 0.6, xerr=1.96 * errors, color=colours)
    panel.set_yticks(range(len(values)), map(label, ranking["parameter"].to_pylist()))
    panel.set_ylim(len(values) - 0.3, -0.7)
    panel.axvline(0, color="black", linewidth=0.8)
    panel.set_title("What drives the measure, with 95% intervals")
    panel.set_xlabel(
        "% change in the measure for 1% in the parameter" if relative else "derivative"
    )


def draw_design(result: Any, figure: Figure) -> None:
    parameters = list(result.x)[:_MOST_PARAMETERS]
    measures = sorted(result.measures, key=lambda name: name not in result.limits)[:_MOST_MEASURES]
    if not len(result.slices):
        nothing(panels(figure, 1)[0], "no design was found")
        return
    axes = panels(
        figure,
        len(parameters) * (1 + len(measures)),
        max(len(parameters), 1 + 2 * (len(parameters) == 1)),
    )
    for k, parameter in enumerate(parameters):
        rows = result.slices.filter(pc.field("parameter") == parameter)
        for panel, name in zip(axes[k :: len(parameters)], [None, *measures], strict=True):
            values = column(rows, "fun" if name is None else f"measures.{name}")
            panel.plot(column(rows, "at"), values, color=MAIN)
            chosen = result.fun if name is None else result.measures[name]
            panel.plot(result.x[parameter], chosen, "o", color=ANSWER)
            panel.set(xlabel=label(parameter), ylabel="objective" if name is None else label(name))
            if name is not None:
                _limits(panel, result.limits.get(name, []), name in result._probabilities)
    figure.suptitle("The response around the chosen design; limits are dotted")


def _limits(panel: Axes, limits: list[float], is_probability: bool) -> None:
    for limit in filter(math.isfinite, limits):
        panel.axhline(limit, color=ANSWER, linestyle=":")
    if is_probability:
        panel.set_yscale("log")
