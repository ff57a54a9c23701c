"""The subjects side by side: their random effects, distances, weights and local influence."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import DataError, ModelError, require_count
from nlmixed.plots.axis import Covariate, covariate
from nlmixed.plots.canvas import (
    ACCENT,
    GREY,
    MAIN,
    MOST_MARKERS,
    REFERENCE,
    name_ticks,
    normal_quantiles,
    panels,
    plain,
    points,
    trend,
)

_MOST_NAMES = 60
_MOST_NEEDLES = 300  # more would merge into a grey block
_MOST_CODES = 5  # distinct numbers, which are then shown as the levels of a factor
_TAIL = 0.025  # the chance that a subject passes the dashed line under normal tails
_LOW_WEIGHT = 0.6  # of the median: a subject under it is named
_LARGE_PART = 2  # of a unit vector, in its root mean squares: a larger one is named
_GOLDEN = 0.618  # its multiples spread evenly over (0, 1), which jitters points with no random numbers


class Part(NamedTuple):
    """The errors or the random effects, as `outliers` has them."""

    prefix: str  # of their columns
    name: str
    sizes: Array  # their dimension in each subject
    weight_title: str | None  # if their weights get a panel


def plot_quantiles(effects: pd.DataFrame, fig: Any) -> Any:
    fig, axes = panels(effects.shape[1], fig)
    for ax, (name, values) in zip(axes, effects.items(), strict=True):
        normal_quantiles(ax, values.to_numpy())
        ax.set_ylabel(f"Random effect: {plain(name)}")
    return fig


def plot_caterpillar(table: pd.DataFrame, effects: pd.DataFrame, fig: Any) -> Any:
    n = len(effects)
    order = np.argsort(effects.iloc[:, 0].to_numpy(), kind="stable")
    ncols = min(effects.shape[1], 4)
    is_named = n <= _MOST_NAMES
    fig, axes = panels(effects.shape[1], fig, ncols, (2.6, 0.6 + 0.15 * n if is_named else 4.5))
    for j, (ax, name) in enumerate(zip(axes, effects.columns, strict=True)):
        ranked = table.loc[name].iloc[order]
        ax.hlines(
            range(n),
            ranked["lower"],
            ranked["upper"],
            color=MAIN,
            alpha=0.6,
            linewidth=1.2 if is_named else 0.4,
            rasterized=n > MOST_MARKERS,
        )
        points(ax, ranked["estimate"], np.arange(n), alpha=1)
        ax.axvline(0, **REFERENCE)
        labels = [plain(label) for label in ranked.index] if is_named else []
        ax.set_yticks(range(len(labels)), labels)
        ax.tick_params(axis="y", labelleft=j % ncols == 0, labelsize="small", length=0)
        ax.set(xlabel=plain(name), ylabel="" if j % ncols else plain(tuple(effects.index.names)), ylim=(-1, n))
    return fig


def _by_group(model: CompiledModel, level: int, name: Any) -> Covariate:
    """A column's value in each group. A number that changes within a group is shown by its mean."""
    sizes = model.rows.grouping.sizes(level)
    group = model.rows.grouping.nodes(level)
    column = covariate(model, name, "against")
    is_varying = (pd.Series(column.values).groupby(group).nunique() > 1).any()
    if not is_varying and len(np.unique(column.values)) <= min(_MOST_CODES, len(sizes) / 3):  # codes, most likely
        column = covariate(model, name, "against", as_factor=True)
    if is_varying and column.categories is not None:
        raise DataError(f"{name!r} changes within a group, so it has no one value to set beside a random effect.")
    means = pd.Series(column.values).groupby(group).mean().reindex(range(len(sizes))).to_numpy()
    return column._replace(values=means, name=f"Mean {name}" if is_varying else name)


def plot_against(model: CompiledModel, effects: pd.DataFrame, level: int, against: Any, fig: Any) -> Any:
    names = list(against) if pd.api.types.is_list_like(against) else [against]
    if not names:
        raise ModelError("`against` is empty. Name a column.")
    covariates = [_by_group(model, level, name) for name in names]
    fig, axes = panels(effects.shape[1] * len(names), fig, len(names) if len(names) > 1 else None, (2.9, 2.4))
    cells = iter(axes)
    for effect, column in effects.items():
        for j, axis in enumerate(covariates):
            ax = next(cells)
            is_known = np.isfinite(axis.values)
            at = axis.values[is_known]
            values = column.to_numpy()[is_known]
            if axis.categories is None:
                trend(ax, at, values)
            else:
                medians = pd.Series(values).groupby(at).median()
                ax.hlines(medians, medians.index - 0.28, medians.index + 0.28, color=ACCENT, linewidth=1.5)
                at = at + 0.3 * ((np.arange(len(at)) * _GOLDEN) % 1 - 0.5)
            points(ax, at, values)
            ax.axhline(0, **REFERENCE)
            axis.label(ax)
            ax.set_ylabel("" if j else plain(effect))
    return fig


def plot_outliers(table: pd.DataFrame, parts: list[Part], n_labels: Any, fig: Any) -> Any:
    n_labels = require_count("n_labels", n_labels, 0)
    weighted = [part for part in parts if part.weight_title]
    n_panels = len(parts) + len(weighted)
    fig, axes = panels(n_panels, fig, 2 if n_panels == 4 else None, (3.6, 2.7))
    for ax, part in zip(axes, parts, strict=False):
        values = table[f"{part.prefix}_distance"] / part.sizes
        limit = special.chdtri(part.sizes, _TAIL) / part.sizes
        ax.step(range(len(table)), limit, where="mid", **REFERENCE)
        excess = (values / limit).to_numpy()
        _needles(ax, values, [k for k in np.argsort(-excess)[:n_labels] if excess[k] > 1])
        ax.set(title=f"Distance of the {part.name}", ylabel="Squared distance / dimension")
    for ax, part in zip(axes[len(parts) :], weighted, strict=True):
        values = table[f"{part.prefix}_weight"]
        lightest = np.argsort(values.to_numpy())[:n_labels]
        _needles(ax, values, [k for k in lightest if values.iloc[k] < _LOW_WEIGHT * values.median()])
        ax.set(title=part.weight_title, ylabel="Weight")
    for ax in axes:
        ax.title.set_fontsize("medium")
    return fig


def plot_local_influence(
    curvature: pd.Series, benchmark: float, direction: pd.Series, perturbation: str, n_labels: Any, fig: Any
) -> Any:
    n_labels = require_count("n_labels", n_labels, 0)
    fig, (alone, together) = panels(2, fig, None, (4.2, 3.0))
    alone.axhline(benchmark, **REFERENCE)
    _needles(
        alone, curvature, [k for k in np.argsort(-curvature.to_numpy())[:n_labels] if curvature.iloc[k] > benchmark]
    )
    alone.set(title=f"Each alone ({perturbation} perturbation)", ylabel="Normal curvature")
    sizes = direction.abs()
    is_large = sizes.to_numpy() > _LARGE_PART / np.sqrt(len(sizes))
    _needles(together, sizes, [k for k in np.argsort(-sizes.to_numpy())[:n_labels] if is_large[k]])
    together.set(title="Direction of the largest curvature", ylabel="Size of the component")
    for ax in (alone, together):
        ax.title.set_fontsize("medium")
    return fig


def _needles(ax: Axes, values: pd.Series, marked: list[int]) -> None:
    if len(values) <= _MOST_NEEDLES:
        ax.vlines(range(len(values)), 0, values, color=GREY, linewidth=0.5, alpha=0.5)
    points(ax, np.arange(len(values)), values, alpha=1)
    marked = sorted(marked)
    for before, k, after in zip([-np.inf, *marked], marked, [*marked[1:], np.inf], strict=False):
        side = int(k - before < len(values) / 12) - int(after - k < len(values) / 12)  # away from a close neighbour
        place: Any = {"xytext": (3 * side, 4), "textcoords": "offset points", "ha": ("center", "left", "right")[side]}
        ax.plot(k, values.iloc[k], "o", color=ACCENT, markersize=5)
        ax.annotate(plain(values.index[k]), (k, values.iloc[k]), color=ACCENT, fontsize="small", **place)
    name_ticks(ax, values.index.tolist())
    ax.set(xlabel=plain(values.index.name or "Row"), ylim=(0, 1.12 * ax.get_ylim()[1]))
