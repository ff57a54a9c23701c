"""Marginal means and their contrasts. A frame has the columns estimate, lower and upper, and perhaps letters."""

from __future__ import annotations

from collections.abc import Collection
from typing import cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from nlmixed.core.space import Array
from nlmixed.errors import ModelError
from nlmixed.plots.canvas import MAIN, REFERENCE, colour, name_ticks, plain, single

MOST_LISTED = 100  # rows of a list, past which their labels cannot be read
_MOST_BARS = 12  # values of a covariate. More are drawn as a curve with a band
_DODGE = 0.4  # of the least gap between places: the room that the series share
_MARKERS = "os^Dv"
_LETTERS_ACROSS = 48  # that fit under the axis without being turned
_WIDTH_WITH_LEGEND = 6.8  # inches
_HEIGHT_WITH_LEGEND = 3.8
_ROW_INCHES = 0.26
_ROWS_FOR_AXIS = 5


def profiles(frame: pd.DataFrame, along: pd.Series, texts: pd.DataFrame, name: str, ax: Axes | None) -> Axes:
    """A series for each combination of the other columns of `texts`, which labels the rows."""
    is_new = ax is None
    ax = single(ax)
    is_number = along.dtype.kind in "iuf"
    codes, levels = pd.factorize(texts[along.name])
    x = along.to_numpy(float) if is_number else codes.astype(float)
    distinct = np.unique(x)
    is_curve = is_number and len(distinct) > _MOST_BARS
    others = texts.drop(columns=along.name)
    series, titles = pd.factorize(np.array([", ".join(row) for row in others.to_numpy()], object))
    room = 0 if is_curve else _DODGE * (np.diff(distinct).min() if len(distinct) > 1 else 1)
    for k, title in enumerate(titles):
        rows = np.flatnonzero(series == k)
        rows = rows[np.argsort(x[rows])]
        part = frame.iloc[rows]
        places = x[rows] + room * ((k + 0.5) / len(titles) - 0.5)
        _draw_intervals(ax, places, part, colour(k), is_curve)
        marker = "" if is_curve else _MARKERS[k % len(_MARKERS)]
        line = "-" if is_number or len(titles) > 1 else ""
        ax.plot(places, part["estimate"], marker + line, color=colour(k), linewidth=1, markersize=5, label=plain(title))
        _write_letters(ax, part, places, part["upper"].to_numpy(), colour(k))
    if not is_number:
        _name_levels(ax, levels.tolist())
    elif not is_curve:
        ax.set_xticks(x[np.unique(codes, return_index=True)[1]], levels)
    if len(titles) > 1:
        ax.legend(title=plain(", ".join(others.columns)), frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
        if is_new:
            _resize(ax, _WIDTH_WITH_LEGEND, _HEIGHT_WITH_LEGEND)
    ax.set_xlabel(plain(along.name))
    ax.set_ylabel(plain(name))
    ax.margins(y=0.08)
    return ax


def _draw_intervals(ax: Axes, places: Array, frame: pd.DataFrame, color: str, as_band: bool) -> None:
    if as_band:
        ax.fill_between(places, frame["lower"], frame["upper"], color=color, alpha=0.15, linewidth=0)
    else:
        ax.vlines(places, frame["lower"], frame["upper"], color=color, linewidth=1.2)


def _name_levels(ax: Axes, levels: list[str]) -> None:
    name_ticks(ax, levels)
    if len(levels) * max(map(len, levels)) <= _LETTERS_ACROSS:
        ax.tick_params(axis="x", labelrotation=0)


def forest(frame: pd.DataFrame, texts: pd.DataFrame, name: str, nulls: Collection[float], ax: Axes | None) -> Axes:
    """The rows from top to bottom, with a line at each value of no effect. Ratios get a logarithmic axis."""
    if len(frame) > MOST_LISTED:
        raise ModelError(f"This plot would list {len(frame):,} rows, and the limit is {MOST_LISTED}. Choose fewer.")
    is_new = ax is None
    ax = single(ax)
    if is_new:
        _resize(ax, _WIDTH_WITH_LEGEND, _ROW_INCHES * (len(frame) + _ROWS_FOR_AXIS))
    y = np.arange(len(frame), dtype=float)
    ax.hlines(y, frame["lower"], frame["upper"], color=MAIN, linewidth=1.2)
    ax.plot(frame["estimate"], y, "o", color=MAIN, markersize=5)
    _write_letters(ax, frame, frame["estimate"].to_numpy(), y, MAIN)
    for null in nulls:
        ax.axvline(null, **REFERENCE)
    if set(nulls) == {1}:
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_yticks(y, [plain(": ".join(row) or "overall") for row in texts.to_numpy()])
    ax.set_ylim(len(frame) - 0.4, -0.6)
    ax.set_xlabel(plain(name))
    return ax


def _resize(ax: Axes, width: float, height: float) -> None:
    cast(Figure, ax.figure).set_size_inches(width, height)


def _write_letters(ax: Axes, frame: pd.DataFrame, x: Array, y: Array, color: str) -> None:
    for text, place in zip(frame.get("letters", ()), zip(x, y, strict=True), strict=False):
        if text:
            ax.annotate(text, place, (0, 3), textcoords="offset points", ha="center", color=color, fontsize="small")
