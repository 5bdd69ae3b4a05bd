"""A random field in the event: its mean there, and one sample."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from distrare.arrays import Floats
from distrare.results.plots.style import ANSWER, FAINT, label

_MOST_FIELDS, _LINES = 2, 5
_INK = 45_000  # square points, which the marks share


def field_panels(result: Any) -> int:
    return sum(1 + (own["points"].shape[1] > 1) for own in _shown(result).values())


def draw_fields(axes: list[Axes], result: Any) -> None:
    panels = iter(axes)
    for name, own in _shown(result).items():
        points, columns = own["points"], slice(own["start"], own["start"] + len(own["mean"]))
        samples, name = result.samples[:, columns], label(name)
        if points.shape[1] == 1:
            usual = result.usual_samples[:_LINES, columns]
            _lines(next(panels), name, points[:, 0], own["mean"], samples[:_LINES], usual)
            continue
        ends = np.quantile(np.append(own["mean"], samples[0]), [0.002, 0.998])
        for title, values in (("mean in the event", own["mean"]), ("one sample", samples[0])):
            _map(next(panels), f"{name}: {title}", points, values, ends)


def _shown(result: Any) -> dict[str, Any]:
    return dict([*(result._fields or {}).items()][:_MOST_FIELDS])


def _lines(
    panel: Axes, name: str, places: Floats, mean: Floats, event: Floats, usual: Floats
) -> None:
    order = places.argsort()
    for rows, colour, text in ((usual, FAINT, "usually"), (event, ANSWER, "in the event")):
        lines = panel.plot(places[order], rows[:, order].T, color=colour, alpha=0.4, linewidth=0.7)
        lines[0].set_label(text)
    panel.plot(places[order], mean[order], color=ANSWER, linewidth=2, label="its mean there")
    panel.set(xlabel="position", ylabel=name, title=f"{name} in the event")
    panel.legend(frameon=False)


def _map(panel: Axes, title: str, points: Floats, values: Floats, ends: Floats) -> None:
    """A solid is seen along its thinnest axis, with the most unusual points in front."""
    across = np.sort(np.argsort(-np.ptp(points, axis=0), kind="stable")[:2])
    order = np.abs(values - np.median(values)).argsort()
    size = min(_INK / len(values) ** (2 / points.shape[1]), 150)
    style = {"s": size, "marker": "s", "linewidths": 0, "vmin": ends[0], "vmax": ends[1]}
    x, y = points[order][:, across].T
    marks = panel.scatter(x, y, c=values[order], rasterized=True, **style)
    panel.figure.colorbar(marks, ax=panel)
    panel.set(xlabel="xyz"[across[0]], ylabel="xyz"[across[1]], title=title)
