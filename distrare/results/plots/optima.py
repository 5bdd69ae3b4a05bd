"""An optimiser's convergence, and its answer as a tour, clusters, a maze or plain values."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from distrare.results.plots.style import ANSWER, FAINT, MAIN, column, label, nothing, panels

_MOST_NAMES = 16


def draw_optimum(result: Any, figure: Figure) -> None:
    progress, answer = panels(figure, 2)
    figure.set_size_inches(10, 4.4)
    _convergence(progress, result)
    answer.set_title(f"The {result.sense}: {result.fun:.7g}")
    if np.isnan(result.fun):
        nothing(answer, "no point had a score")
    elif result.picture in _PICTURES and result.points is not None:
        _PICTURES[result.picture](answer, np.asarray(result.x), result.points)
    else:
        _values(answer, result)


def _convergence(panel: Axes, result: Any) -> None:
    spent, level, best = (column(result.history, n) for n in ("evaluations", "level", "best"))
    panel.plot(spent, level, ".", color=FAINT, markersize=3, label="level")
    panel.step(spent, best, where="post", color=MAIN, label="best so far")
    panel.set(xlabel="evaluations", ylabel="score", title="Convergence")
    panel.locator_params(axis="x", nbins=5)
    panel.legend(frameon=False)
    finite = best[np.isfinite(best)]
    if len(finite) and finite.min() > 0 and finite.max() > 100 * finite.min():
        panel.set_yscale("log")


def _plane(points: Any) -> Any:
    """Two coordinates for each point: its own, or the two principal ones."""
    if points.shape[1] == 1:
        return np.column_stack([points, np.zeros(len(points))])
    if points.shape[1] == 2:
        return points
    centred = points - points.mean(axis=0)
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, :-3:-1]


def _tour(panel: Axes, order: Any, points: Any) -> None:
    panel.plot(*_plane(points)[np.append(order, order[0])].T, "o-", color=MAIN, markersize=3)
    panel.set_aspect("equal", adjustable="datalim")


def _clusters(panel: Axes, labels: Any, points: Any) -> None:
    across, up = _plane(points).T
    panel.scatter(across, up, c=labels % 10, cmap="tab10", vmin=-0.5, vmax=9.5, s=12)


def _maze(panel: Axes, actions: Any, walls: Any) -> None:
    panel.imshow(walls, cmap="Greys", vmin=0, vmax=1.6)
    rows, columns = np.nonzero(walls == 0)
    steps = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])[
        actions.reshape(walls.shape)[rows, columns]
    ]
    panel.quiver(columns, rows, *steps.T, color=MAIN, pivot="middle", scale=1.6 * max(walls.shape))
    panel.set(xticks=[], yticks=[])


def _values(panel: Axes, result: Any) -> None:
    parts = result.x.values() if isinstance(result.x, dict) else [result.x]
    values = np.concatenate([np.ravel(part) for part in parts])
    panel.plot(values, "o", color=ANSWER, markersize=4)
    panel.set_xlabel("input")
    if len(values) == len(result.names) <= _MOST_NAMES:
        panel.set_xticks(range(len(values)), map(label, result.names), rotation=45, ha="right")


_PICTURES = {"tour": _tour, "clusters": _clusters, "maze": _maze}
