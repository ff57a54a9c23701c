"""Each random effect against each other, within the contours of their distribution."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy import optimize

from nlmixed.core.space import Array
from nlmixed.errors import ModelError
from nlmixed.plots.canvas import ACCENT, MAIN, REFERENCE, figure, legend_above, plain, points, styled
from nlmixed.prediction.weights import WeightLaw

_MASSES = (0.5, 0.8, 0.95)  # that the contours hold
_MOST_EFFECTS = 8
_MOST_NAMES = 5  # of the groups that lie outside the last contour
_MARGIN = 0.28  # the size of a histogram with its boxplot, where a scatter plot's is 1
_LOG_RANGE = (-20, 60)  # of a squared distance: the heaviest tails have their contours within it


def plot_pairs(effects: pd.DataFrame, scale: Array | None, law: WeightLaw, fig: Any) -> Any:
    """`scale` is the effects' scale matrix, or None for no contours, and `law` that of their weight."""
    count = effects.shape[1]
    if not 1 < count <= _MOST_EFFECTS:
        raise ModelError(
            f"kind='pairs' takes 2 to {_MOST_EFFECTS} random effects at a level, and this one has {count}. Use 'qq'."
        )
    n = count - 1
    side = 4.6 if n == 1 else 2.3 * n + 1
    fig = figure(fig, side, side + 0.3)
    grid = fig.add_gridspec(n + 1, n + 1, width_ratios=[1] * n + [_MARGIN], height_ratios=[_MARGIN] + [1] * n)
    radii = [_radius(law, mass) for mass in _MASSES]
    tops = [fig.add_subplot(grid[0, column]) for column in range(n)]
    for column, top in enumerate(tops):
        _margin(top, effects.iloc[:, column], "vertical")
    for row in range(1, count):
        right = fig.add_subplot(grid[row, n])
        _margin(right, effects.iloc[:, row], "horizontal")
        for column in range(row):
            ax = styled(fig.add_subplot(grid[row, column], sharex=tops[column], sharey=right))
            pair = effects.iloc[:, [column, row]]
            points(ax, *pair.to_numpy().T)
            if scale is not None:
                _contours(ax, pair, scale[np.ix_([column, row], [column, row])], radii)
            ax.set(xlabel=plain(pair.columns[0]) if row == n else "", ylabel="" if column else plain(pair.columns[1]))
            ax.tick_params(labelbottom=row == n, labelleft=column == 0)
    if scale is not None:
        masses = ", ".join(f"{mass:.0%}" for mass in _MASSES)
        legend_above(fig, [Line2D([], [], label=f"Fitted distribution: {masses}", **REFERENCE)])
    return fig


def _radius(law: WeightLaw, mass: float) -> float:
    """The Mahalanobis distance within which two effects lie with this probability."""

    def excess(log_square: float) -> float:
        return float(law.survival(np.exp([log_square]), np.array([2.0]))[0]) - (1 - mass)

    return float(np.exp(optimize.brentq(excess, *_LOG_RANGE) / 2))


def _contours(ax: Axes, pair: pd.DataFrame, scale: Array, radii: list[float]) -> None:
    sd = np.sqrt(scale.diagonal())
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(scale / np.outer(unit, unit))
    root = vectors * np.sqrt(np.maximum(values, 0))
    angles = np.linspace(0, 2 * np.pi, 181)
    outline = unit[:, None] * (root @ [np.cos(angles), np.sin(angles)])
    for radius in radii:
        ax.plot(*(radius * outline), **REFERENCE)
    distances = np.linalg.norm((pair.to_numpy() / unit) @ np.linalg.pinv(root, 1e-4).T, axis=1)
    for k in np.argsort(-distances)[: min(_MOST_NAMES, np.count_nonzero(distances > radii[-1]))]:
        place = tuple(pair.iloc[k])
        ax.plot(*place, "o", color=ACCENT, markersize=5)
        ax.annotate(plain(pair.index[k]), place, (4, 3), textcoords="offset points", color=ACCENT, fontsize="small")


def _margin(ax: Axes, values: pd.Series, orientation: Any) -> None:
    """A histogram, with a boxplot on the side of the scatter plots."""
    data = values.dropna().to_numpy()
    counts, _, _ = ax.hist(data, "sturges", orientation=orientation, color=MAIN, alpha=0.35, edgecolor="white")
    height = float(np.max(counts))
    first, median, third = np.quantile(data, [0.25, 0.5, 0.75])
    is_near = (data >= first - 1.5 * (third - first)) & (data <= third + 1.5 * (third - first))  # Tukey's fences
    parts: list[tuple[Any, dict[str, Any]]] = [
        ([data[is_near].min(), data[is_near].max()], {"linewidth": 0.8, "color": MAIN}),
        ([first, third], {"linewidth": 6, "color": MAIN, "solid_capstyle": "butt"}),
        ([median], {"marker": "o", "markersize": 3, "color": "white"}),
        (data[~is_near], {"marker": "o", "markersize": 3, "linestyle": "", "color": MAIN}),
    ]
    for along, style in parts:
        across = np.full(len(along), -0.2 * height)
        ax.plot(*((along, across) if orientation == "vertical" else (across, along)), **style)
    (ax.set_ylim if orientation == "vertical" else ax.set_xlim)(-0.4 * height, 1.05 * height)
    ax.set_axis_off()
