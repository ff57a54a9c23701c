"""Each subject's data with its own curve and the population's."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import require_count
from nlmixed.plots.axis import response_label, set_log_scale, split_by_censoring
from nlmixed.plots.canvas import ACCENT, COLOURS, GREY, MAIN, MOST_MARKERS, colour, legend_above, panels, plain
from nlmixed.plots.series import BANDS, Plan, Series, imputed_in

_SHADE = 0.18  # the opacity of a band
_FEW = 4  # subjects, which get one row of large panels
# Of the whole x axis. With less, a few subjects who are followed far longer would squeeze the rest into a line.
_LEAST_SPAN = 0.15
# The factors by which a log y axis that is cut off goes on past the data.
_UNDER_THE_DATA = 3
_OVER_THE_DATA = 1.3


def plot_fits(
    model: CompiledModel, plan: Plan, predicted: Mapping[int, Array], ahead: Array | None, ncols: Any, fig: Any
) -> Any:
    """`predicted` has, by outcome, the columns [population, group] at the rows of its series, and then the limits of
    each band that runs along them. `ahead` has those of the one-step-ahead forecasts, by entry.
    """
    n_subjects = len(plan.subjects)
    outcomes = list(plan.series)
    ncols = _default_columns(n_subjects, len(outcomes)) if ncols is None else require_count("ncols", ncols)
    fig, cells = _cells(n_subjects, len(outcomes), ncols, fig)
    y = model.rows.values(model.equations.y)
    shades: dict[str, str] = {}
    for j, k in enumerate(outcomes):
        first = 0
        for series in plan.series[k]:
            ax = cells[series.panel, j]
            color = shades.setdefault(series.label, colour(len(shades))) if series.label else MAIN
            _draw(ax, series, predicted[k][first : first + len(series.at)], color, bool(model.space.q))
            first += len(series.at)
            entries = series.entries
            if ahead is not None:
                _draw_forecasts(ax, plan.axis.values[entries], ahead[entries])
            style: dict[str, Any] = {"markersize": 2.8, "rasterized": len(entries) > MOST_MARKERS}
            style["color"] = color if series.label else "black"
            for marker, chosen in split_by_censoring(model, entries):
                hollow = {} if marker == "o" else {"markerfacecolor": "white", "markersize": 4.5}
                ax.plot(plan.axis.values[chosen], y[chosen], marker, **(style | hollow))
        for ax, subject in zip(cells[:, j], plan.subjects, strict=True):
            if plan.imputed is not None:
                _draw_imputed(ax, imputed_in(plan.imputed, subject, k))
    _join_axes(model, plan, cells, ncols)
    _set_scales(model, plan, cells, y)
    _titles(model, plan, cells, fig)
    _legend(fig, model, shades, plan)
    return fig


def _default_columns(n_subjects: int, n_outcomes: int) -> int:
    """About square, and with a full last row if one column more or less gives that."""
    if n_subjects <= _FEW:
        return n_subjects
    square = min(6, math.ceil(math.sqrt(n_subjects * n_outcomes)))
    return next((n for n in (square, square + 1, square - 1) if n_subjects % n == 0), square)


def _cells(n_subjects: int, n_outcomes: int, ncols: int, fig: Any) -> tuple[Any, Any]:
    """The figure, and its axes by (subject, outcome). A subject's outcomes lie below each other."""
    n_cells = math.ceil(n_subjects / ncols) * ncols * n_outcomes
    size = (2.1, 1.9) if n_cells <= 12 else (1.75, 1.5)
    fig, axes = panels(n_cells, fig, ncols, (2.8, 2.5) if n_subjects <= _FEW else size)
    cells = np.array(axes, object).reshape(-1, n_outcomes, ncols).transpose(0, 2, 1).reshape(-1, n_outcomes)
    for ax in cells[n_subjects:].ravel():
        ax.remove()
    return fig, cells[:n_subjects]


def _draw(ax: Axes, series: Series, predicted: Array, color: str, has_effects: bool) -> None:
    """Fitted values that share an x cannot be joined, and are drawn as dashes."""
    at = series.at
    population, individual = predicted.T[:2]
    bands = predicted.T[2:].reshape(-1, 2, len(at))
    if not series.is_smooth and np.any(np.diff(at) == 0) or np.ptp(at) == 0:
        if has_effects:
            ax.plot(at, population, "_", color=GREY, markersize=12)
        ax.plot(at, individual, "_", color=color, markersize=12)
        for ends in bands:
            ax.vlines(at, *ends, color=color, alpha=0.25, linewidth=5)
        return
    if has_effects:
        ax.plot(at, population, "--", color=GREY, linewidth=1)
    ax.plot(at, individual, color=color, linewidth=1.4)
    for ends in bands:
        ax.fill_between(at, *ends, color=color, alpha=_SHADE, linewidth=0)


def _draw_forecasts(ax: Axes, at: Array, limits: Array) -> None:
    order = np.argsort(at, kind="stable")
    order = order[np.isfinite(limits[order, 0])]
    if len(order) > 1 and np.all(np.diff(at[order]) > 0):
        ax.fill_between(at[order], *limits[order].T, color=GREY, alpha=_SHADE, linewidth=0, zorder=0)
    else:
        ax.vlines(at[order], *limits[order].T, color=GREY, alpha=_SHADE, linewidth=5, zorder=0)


def _draw_imputed(ax: Axes, imputed: pd.DataFrame) -> None:
    ax.vlines(imputed["at"], imputed["lower"], imputed["upper"], color=ACCENT, linewidth=1)
    ax.plot(imputed["at"], imputed["mean"], "D", color=ACCENT, markersize=3.2)


def _join_axes(model: CompiledModel, plan: Plan, cells: Any, ncols: int) -> None:
    """Shares the axes, and labels only the outer ones."""
    axis = plan.axis
    n_subjects, n_outcomes = cells.shape
    spans = [ax.dataLim.intervalx for ax in cells[:, 0] if np.isfinite(ax.dataLim.width)]
    is_shared = (
        bool(axis.categories)
        or plan.logx
        or not spans
        or np.median(np.ptp(spans, axis=1)) >= _LEAST_SPAN * np.ptp(spans)
    )
    for place in range(n_subjects):
        is_left = place % ncols == 0
        has_x_labels = not is_shared or place + ncols >= n_subjects
        for j, k in enumerate(plan.series):
            ax = cells[place, j]
            if j or (place and is_shared):
                ax.sharex(cells[0 if is_shared else place, 0])
            if place:
                ax.sharey(cells[0, j])
            axis.label(ax, with_name=False)
            ax.tick_params(labelleft=is_left, labelbottom=j == n_outcomes - 1 and has_x_labels)
            ax.set_ylabel(response_label(model, k) if n_outcomes > 1 and is_left else "")


def _set_scales(model: CompiledModel, plan: Plan, cells: Any, y: Array) -> None:
    for j, k in enumerate(plan.series):
        for ax in cells[:, j] if plan.logx else ():
            set_log_scale(ax, "x", plan.axis.values)
        top = cells[0, j]  # the others share its y axis
        observed = y[model.rows.outcome == k]
        if plan.logy:
            set_log_scale(top, "y", observed)
        top.autoscale(axis="y" if plan.axis.categories else "both")
        if plan.logy and observed.min() > 0:  # a curve that starts from 0 would squeeze the data into a line
            lowest = min(ax.dataLim.y0 for ax in cells[:, j])
            if lowest < observed.min() / _UNDER_THE_DATA:
                highest = max(ax.dataLim.y1 for ax in cells[:, j])
                top.set_ylim(observed.min() / _UNDER_THE_DATA, highest * _OVER_THE_DATA)


def _titles(model: CompiledModel, plan: Plan, cells: Any, fig: Any) -> None:
    grouping = model.rows.grouping
    if model.rows.order.levels and grouping.names[0]:
        labels = grouping.index()
        for ax, number in zip(cells[:, 0], plan.subjects, strict=True):
            ax.set_title(plain(f"{grouping.names[0]} {labels[number]}"), fontsize="medium", pad=3)
    note = f"   (the first {len(plan.subjects)} of {grouping.counts[0]} subjects)" if plan.is_cut else ""
    fig.supxlabel(plain(plan.axis.name) + note, fontsize="medium")
    if len(plan.series) == 1:
        (k,) = plan.series
        fig.supylabel(response_label(model, k), fontsize="medium")


def _legend(fig: Any, model: CompiledModel, shades: dict[str, str], plan: Plan) -> None:
    lines = {"Individual" if model.space.q else "Fitted": MAIN}
    if shades:
        lines = shades if len(shades) <= len(COLOURS) else {}
    handles: list[Any] = [Line2D([], [], color=color, label=label) for label, color in lines.items()]
    if model.space.q:
        handles.append(Line2D([], [], color=GREY, linestyle="--", linewidth=1, label="Population"))
    for band in plan.bands:
        is_overlaid = band == "confidence" and "prediction" in plan.bands
        shade = 1 - (1 - _SHADE) ** 2 if is_overlaid else _SHADE
        handles.append(Patch(color=GREY if band == "forecast" else MAIN, alpha=shade, linewidth=0, label=BANDS[band]))
    if plan.imputed is not None:
        handles.append(
            Line2D([], [], color=ACCENT, marker="D", markersize=3.2, linewidth=1, label="Imputed, 95% interval")
        )
    legend_above(fig, handles)
