"""Checks of the residuals: their size and shape, and their correlation."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import special

from nlmixed.errors import require_alpha
from nlmixed.plots.axis import chosen_outcomes, main_covariate, response_label
from nlmixed.plots.canvas import REFERENCE, colour, normal_quantiles, panels, plain, points, single, trend
from nlmixed.prediction.targets import read_level
from nlmixed.structures.correlation import CorSymm
from nlmixed.structures.family import Gaussian

if TYPE_CHECKING:
    from nlmixed.results.plotting import Plots


def plot_residuals(results: Plots, kind: Any, level: Any, x: Any, outcome: Any, fig: Any) -> Any:
    model, rows, evidence = results._compiled, results._compiled.rows, results._evidence
    outcomes, axis, level = chosen_outcomes(model, outcome), main_covariate(model, x), read_level(model, level)
    y, fitted = rows.values(model.equations.y), rows.evaluate([model.equations.mean(level)], evidence.x, evidence.b)[0]
    is_correlated = model.spec.serial or model.correlation.outcome_pairs
    kinds = [
        kind
        or (
            "deviance"
            if not isinstance(model.equations.families[k], Gaussian)
            else "normalized"
            if is_correlated
            else "pearson"
        )
        for k in outcomes
    ]
    found = {own: results._residuals(own, level) for own in kinds}
    fig, axes = panels(4 * len(outcomes), fig, *((2, (3.4, 2.8)) if len(outcomes) == 1 else (4, (2.7, 2.5))))
    for j, (k, own_kind) in enumerate(zip(outcomes, kinds, strict=True)):
        own, name, values = rows.outcome == k, response_label(model, k), found[own_kind]
        label = f"{own_kind.capitalize()} residual"
        if own_kind != "response" and not evidence.weights.errors.is_normal:  # normal, given the subject's weight
            values = values * np.sqrt(evidence.weights.errors.mean())[rows.grouping.subject_of_entry]
            label += "\n(weighted)"
        agreement, spread, course, shape = axes[4 * j : 4 * j + 4]
        points(agreement, fitted[own], y[own])
        agreement.axline((y[own].mean(),) * 2, slope=1, **REFERENCE)
        agreement.set(xlabel="Fitted value", ylabel=name)
        is_placed = own & np.isfinite(axis.values)
        for ax, across, chosen in ((spread, fitted, own), (course, axis.values, is_placed)):
            points(ax, across[chosen], values[chosen])
            ax.axhline(0, **REFERENCE)
            if ax is spread or axis.categories is None:
                trend(ax, across[chosen], values[chosen])
            ax.set(xlabel="Fitted value", ylabel=label)
        axis.label(course)
        normal_quantiles(shape, values[own])
        shape.set_ylabel(label)
    return fig


def _series(table: pd.DataFrame) -> Iterator[tuple[str, str | None, pd.DataFrame]]:
    """A colour, a name and a table for each outcome."""
    if table.index.nlevels == 1:
        yield colour(0), None, table
    else:
        for k, name in enumerate(table.index.unique(0)):
            yield colour(k), plain(name), table.loc[name]


def plot_acf(table: pd.DataFrame, alpha: float, ax: Axes | None) -> Axes:
    multiplier, series = -special.ndtri(require_alpha(alpha) / 2), list(_series(table))
    ax = single(ax)
    for k, (color, name, own) in enumerate(series):
        lags = own.index.to_numpy() + (k - (len(series) - 1) / 2) * 0.5 / len(series)
        ax.vlines(lags, 0, own["acf"], color=color, linewidth=1.3)
        ax.plot(lags, own["acf"], "o", color=color, markersize=4, label=name)
        bound = multiplier / np.sqrt(own["n_pairs"].iloc[1:])
        ax.fill_between(bound.index, -bound, bound, color=color, alpha=0.15 / len(series) ** 0.5, linewidth=0)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Lag", ylabel="Autocorrelation")
    if len(series) > 1:
        ax.legend(frameon=False)
    return ax


def plot_variogram(results: Plots, table: pd.DataFrame, kind: str, is_own_distance: bool, ax: Axes | None) -> Axes:
    """The model's curve is drawn for Pearson residuals over the correlation's own distance."""
    correlation, ax = results._compiled.correlation, single(ax)
    for color, name, own in _series(table):
        sizes = 10 + 50 * own["n_pairs"] / table["n_pairs"].max()
        ax.scatter(own["distance"], own["semivariance"], sizes, color, linewidths=0, label=name)
    serial, furthest = correlation.serial, table["distance"].max()
    if kind in ("pearson", "deviance") and serial and is_own_distance and not isinstance(serial.structure, CorSymm):
        distance = (
            np.arange(1.0, max(furthest, 1) + 1) if serial.structure._is_discrete else np.linspace(0, furthest, 201)[1:]
        )
        level = 1 - correlation.serial_values(results._estimate.x, distance / correlation.unit)[0]
        ax.plot(distance, level * results._inflations[0], color="black", linewidth=1.2, label="Fitted correlation")
    if kind != "response" and np.isfinite(results._inflations[0]):
        ax.axhline(results._inflations[0], **REFERENCE)
    ax.set(xlabel="Distance", ylabel="Semivariance", xlim=(0, 1.04 * furthest or 1), ylim=(0, 1.05 * ax.get_ylim()[1]))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax
