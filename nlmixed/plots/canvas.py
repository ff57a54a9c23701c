"""Figures, grids of axes and the look that the plots share. No global setting of matplotlib is changed."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.font_manager import FontProperties
from scipy import special

from nlmixed.core.space import Array
from nlmixed.errors import ModelError, require_count

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")  # Okabe and Ito's
MAIN = COLOURS[0]
ACCENT = COLOURS[1]
GREY = "#666666"
REFERENCE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": "--", "zorder": 1}
MOST_PANELS = 200
MOST_MARKERS = 5000  # with more, a vector file is slow to open, so they are drawn as an image
_FEW_VALUES = 12  # of x, for a trend through the mean at each
_LEAST_REPEATS = 3  # of those values, on average
_LEAST_FOR_LOWESS = 30  # points
_SPAN = 0.66  # the share of the points in each local fit, as in R's lowess
_MOST_TICKS = 30  # with more, no names could be read
_SMALL_TICKS = 12  # with more, they get a smaller font
_LETTERS_ACROSS = 30  # of all names, past which they are turned upright
_POINTS_AN_INCH = 72
_SAME_FIT = 0.01  # of the x range: lowess interpolates between points that are nearer, as R's does


def colour(k: int) -> str:
    return COLOURS[k % len(COLOURS)]


def plain(text: object) -> str:
    """Text from the data, which matplotlib must not read as mathematics."""
    return ("/".join(map(str, text)) if isinstance(text, tuple) else str(text)).replace("$", r"\$")


def figure(fig: Any, width: float, height: float) -> Any:
    if fig is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=(width, height), layout="constrained")
    if not isinstance(fig, FigureBase):
        raise ModelError(
            f"This plot has several panels, so `fig` must be a Figure or SubFigure, not {type(fig).__name__}."
        )
    return fig


def styled(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def single(ax: Axes | None) -> Axes:
    if ax is not None and not isinstance(ax, Axes):
        raise ModelError(f"`ax` must be a matplotlib Axes, not {type(ax).__name__}.")
    return ax or styled(figure(None, 5, 3.5).add_subplot())


def panels(
    n: int, fig: Any = None, ncols: int | None = None, size: tuple[float, float] = (3.3, 2.8)
) -> tuple[Any, list[Axes]]:
    """A figure with n axes, row by row. `size` is that of one panel in inches, for a new figure."""
    if n > MOST_PANELS:
        raise ModelError(f"This plot would have {n} panels, and the limit is {MOST_PANELS}. Choose fewer.")
    usual = n if n <= 3 else math.ceil(math.sqrt(n))
    ncols = usual if ncols is None else require_count("ncols", ncols)
    nrows = math.ceil(n / ncols)
    fig = figure(fig, max(size[0] * ncols + 0.4, 4.5), max(size[1] * nrows + 0.4, 3.2))
    grid = fig.add_gridspec(nrows, ncols)
    return fig, [styled(fig.add_subplot(grid[divmod(k, ncols)])) for k in range(n)]


def points(ax: Axes, x: Any, y: Any, color: str = MAIN, **options: Any) -> None:
    """Markers that get smaller and fainter as they get many."""
    n = max(len(x), 1)
    style = {"markersize": np.clip(9 * n**-0.2, 1, 4.5), "alpha": np.clip(5 * n**-0.4, 0.1, 0.85)} | options
    ax.plot(x, y, "o", color=color, markeredgewidth=0, rasterized=n > MOST_MARKERS, **style)


def trend(ax: Axes, x: Array, y: Array) -> None:
    """The mean at each x if x takes few values, a straight line through few points, and else a local linear fit."""
    distinct, codes = np.unique(x, return_inverse=True)
    style: dict[str, Any] = {"color": ACCENT, "linewidth": 1.3}
    if 1 < len(distinct) <= _FEW_VALUES and len(x) >= _LEAST_REPEATS * len(distinct):
        ax.plot(distinct, np.bincount(codes, y) / np.bincount(codes), **style)
    elif len(distinct) > 2 and len(x) < _LEAST_FOR_LOWESS:
        ends = distinct[[0, -1]]
        ax.plot(ends, np.polynomial.Polynomial.fit(x, y, 1)(ends), **style)
    elif len(distinct) > 2:
        from statsmodels.nonparametric.smoothers_lowess import lowess

        with np.errstate(all="ignore"):
            ax.plot(*lowess(y, x, frac=_SPAN, it=0, delta=_SAME_FIT * np.ptp(x)).T, **style)


def normal_quantiles(ax: Axes, values: Array) -> None:
    """A Q-Q plot, with the line through the quartiles."""
    values = np.sort(values[np.isfinite(values)])
    offset = 0.375 if len(values) <= 10 else 0.5  # as R's ppoints
    points(ax, special.ndtri((np.arange(1, len(values) + 1) - offset) / (len(values) + 1 - 2 * offset)), values)
    if len(values):
        low, high = np.quantile(values, [0.25, 0.75])
        ax.axline((0, (low + high) / 2), slope=(high - low) / (2 * special.ndtri(0.75)), **REFERENCE)
    ax.set_xlabel("Normal quantile")


def name_ticks(ax: Axes, labels: list[Any]) -> None:
    """Categories at 0, 1, ... on the x axis, if there is room for their names."""
    texts = [plain(label) for label in labels]
    if len(texts) > _MOST_TICKS:
        ax.set_xticks([])
    else:
        is_crowded = len(texts) * max(map(len, texts)) > _LETTERS_ACROSS
        fontsize = "x-small" if len(texts) > _SMALL_TICKS else None
        ax.set_xticks(range(len(texts)), texts, rotation=90 if is_crowded else 0, fontsize=fontsize)
    ax.set_xlim(-0.6, len(texts) - 0.4)


def legend_above(fig: Any, handles: list[Any]) -> None:
    """In as few rows as fit the figure's width."""
    place = "outside upper center" if fig.get_constrained_layout() else "upper center"
    em = FontProperties(size=rcParams["legend.fontsize"]).get_size_in_points()
    room = fig.bbox.width / fig.dpi * _POINTS_AN_INCH / em
    widths = sorted((4 + 0.56 * len(handle.get_label()) for handle in handles), reverse=True)  # in ems
    most = max(int(np.searchsorted(np.cumsum(widths), room)), 1)
    if handles:
        ncols = math.ceil(len(handles) / math.ceil(len(handles) / most))
        fig.legend(handles=handles, loc=place, ncols=ncols, frameon=False, columnspacing=1.2)
