"""The tail curve, and the inputs in the event beside their usual distributions."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from distrare.arrays import Array
from distrare.results.plots.fields import draw_fields, field_panels
from distrare.results.plots.style import (
    ANSWER,
    FAINT,
    MAIN,
    column,
    label,
    nothing,
    panels,
    powers_of_ten,
)
from distrare.stats.intervals import critical

_INPUTS_SHOWN, _INPUTS_RANKED = 5, 8
_DECADE = math.log(10)


def draw_probability(result: Any, figure: Figure, log_size: float = 0.0) -> None:
    ranked, maps = result._ranked()[:_INPUTS_RANKED], field_panels(result)
    ranked = ranked if len(ranked) > 1 else []
    shown = _most_changed(result)[: _INPUTS_SHOWN - bool(ranked) - maps]
    first, *others = panels(figure, 1 + bool(ranked) + maps + len(shown) + _path_panels(result))
    if result.paths is not None:
        _paths(others, result)
        others = []
    if ranked:
        _importance(others.pop(0), result, ranked)
    draw_fields(others[:maps], result)
    others = others[maps:]
    _curve(first, result, log_size)
    if math.isfinite(result.level):
        first.axvline(result.level, color=ANSWER, linestyle=":")
    if not math.isnan(result.log_probability):
        height = (result.log_probability + log_size) / _DECADE
        first.plot(result.level, height, "o", color=ANSWER, label="answer")
    for panel, j in zip(others, shown, strict=True):
        _input(panel, result.samples[:, j], result.usual_samples[:, j])
        if result.design_point is not None:
            panel.axvline(result.design_point[j], color=MAIN, label="design point")
        panel.set_xlabel(label(result.names[j]))
    if others:
        others[0].legend(frameon=False)
        others[0].set_title(f"Inputs that change most ({len(shown)} of {len(result.names)})")


def draw_count(result: Any, figure: Figure) -> None:
    draw_probability(result, figure, result.log_size)
    figure.axes[0].set(ylabel="points that reach it", title="Count, with its 95% band")


def draw_quantile(result: Any, figure: Figure) -> None:
    (panel,) = panels(figure, 1)
    _curve(panel, result, 0.0)
    height = math.log10(min(result.probability, 1 - result.probability))
    panel.axhline(height, color=ANSWER, linestyle=":")
    if not math.isnan(result.value):
        panel.plot(result.interval(), [height] * 2, color=ANSWER, linewidth=3)
        panel.plot(result.value, height, "o", color=ANSWER)


def _curve(panel: Axes, result: Any, log_size: float) -> None:
    level, log_tail, error, freedom = (column(result.curve, n) for n in result.curve.column_names)
    known = np.isfinite(level) & np.isfinite(log_tail) & np.isfinite(error)
    panel.set(xlabel="level of the score", ylabel="probability", title="Tail, with its 95% band")
    if not known.any():
        nothing(panel, "no level was reached")
        return
    level, height = level[known], (log_tail[known] + log_size) / _DECADE
    reach = critical(0.95, freedom[known]) * error[known] / _DECADE
    top = np.minimum(height + reach, log_size / _DECADE)
    panel.fill_between(level, height - reach, top, color=MAIN, alpha=0.25, linewidth=0)
    panel.plot(level, height, color=MAIN)
    if len(level) == 1:
        panel.vlines(level, height - reach, top, color=MAIN)
    if level.min() > 0 and level.max() > 1e3 * level.min():
        panel.set_xscale("log")
    powers_of_ten(panel.yaxis)


def _importance(panel: Axes, result: Any, ranked: list[tuple[str, float]]) -> None:
    places = np.arange(len(ranked))[::-1]
    panel.barh(places, [100 * share for _, share in ranked], color=MAIN)
    panel.set_yticks(places, [label(name) for name, _ in ranked])
    panel.set(xlabel="importance, %", title=f"Reliability index {result.reliability_index:.2f}")


def _path_panels(result: Any) -> int:
    """The score in time; and where the state has several numbers, the plane of the first two."""
    return 0 if result.paths is None else 1 + ("state[1]" in result.paths.column_names)


def _paths(axes: list[Axes], result: Any) -> None:
    numbers = column(result.paths, "path")
    for panel, names in zip(axes, [("time", "score"), ("state[0]", "state[1]")], strict=False):
        for number in np.unique(numbers):
            x, y = (column(result.paths, name)[numbers == number] for name in names)
            panel.plot(x, y, color=MAIN, alpha=0.5, linewidth=0.8)
            panel.plot(x[-1], y[-1], "o", color=ANSWER, markersize=3)
        panel.set(xlabel=names[0], ylabel=names[1], title="Paths to the event")
    if math.isfinite(result.level):
        axes[0].axhline(result.level, color=ANSWER, linestyle=":")


def _most_changed(result: Any) -> list[int]:
    """Among the inputs that are no field's."""
    samples, usual, plain = result.samples, result.usual_samples, np.ones(len(result.names), bool)
    for own in (result._fields or {}).values():
        plain[own["start"] :][: len(own["mean"])] = False
    if not (len(samples) and plain.any()) or usual is None:
        return []
    change = np.zeros(len(plain))
    change[plain] = stats.ks_2samp(samples[:, plain], usual[:, plain], method="asymp").statistic
    return [j for j in np.argsort(-change, kind="stable")[:_INPUTS_SHOWN].tolist() if change[j] > 0]


def _input(panel: Axes, event: Array, usual: Array) -> None:
    both = np.concatenate([event, usual]).astype(float)
    low, middle, high = np.quantile(both, [0.002, 0.5, 0.998])
    if (both % 1 == 0).all() and np.ptp(both) < 60:
        edges = np.arange(both.min() - 0.5, both.max() + 1)
        panel.locator_params(axis="x", integer=True)
    elif low > 0 and high > 100 * middle:
        edges = np.geomspace(low, high, 35)
        panel.set_xscale("log")
    else:
        edges = np.linspace(low, high, 35) if high > low else np.array([low - 0.5, low + 0.5])
    for values, colour, name in ((usual, FAINT, "usually"), (event, ANSWER, "in the event")):
        shares = np.histogram(values, edges)[0] / len(values)
        panel.stairs(shares, edges, fill=True, color=colour, alpha=0.65, label=name)
    if panel.get_xscale() == "linear":  # long labels would overlap
        panel.locator_params(axis="x", nbins=4)
    panel.set_yticks([])
    panel.spines["left"].set_visible(False)
