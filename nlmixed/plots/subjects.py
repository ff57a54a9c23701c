"""The subjects side by side: their random effects, distances and weights."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from nlmixed.core.labelled import effects_frame
from nlmixed.errors import DataError, ModelError, require_choice, require_count
from nlmixed.plots.axis import covariate
from nlmixed.plots.canvas import (
    ACCENT,
    GREY,
    MAIN,
    REFERENCE,
    name_ticks,
    normal_quantiles,
    panels,
    plain,
    points,
    trend,
)

if TYPE_CHECKING:
    from nlmixed.results.plotting import Plots

_MOST_NAMES = 60


def plot_ranef(results: Plots, kind: Any, level: Any, against: Any, fig: Any) -> Any:
    k = results._effect_level(level)
    effects = effects_frame(results._compiled, results._b, k)
    if against is not None:
        if kind is not None:
            raise ModelError("`against` is a kind of plot of its own. Leave `kind` out.")
        return _against(results, effects, k, list(against) if pd.api.types.is_list_like(against) else [against], fig)
    require_choice("kind", kind or "caterpillar", ("caterpillar", "qq"))
    if kind == "qq":
        fig, axes = panels(effects.shape[1], fig)
        for ax, (name, own) in zip(axes, effects.items(), strict=True):
            normal_quantiles(ax, own.to_numpy())
            ax.set_ylabel(f"Random effect: {plain(name)}")
        return fig
    return _caterpillar(results.ranef_table(k + 1), effects, fig)


def _caterpillar(table: pd.DataFrame, effects: pd.DataFrame, fig: Any) -> Any:
    n, order = len(effects), np.argsort(effects.iloc[:, 0].to_numpy(), kind="stable")
    ncols, is_named = min(effects.shape[1], 4), n <= _MOST_NAMES
    fig, axes = panels(effects.shape[1], fig, ncols, (2.6, 0.6 + 0.15 * n if is_named else 4.5))
    for j, (ax, name) in enumerate(zip(axes, effects.columns, strict=True)):
        own = table.loc[name].iloc[order]
        ax.hlines(
            range(n),
            own["lower"],
            own["upper"],
            color=MAIN,
            alpha=0.6,
            linewidth=1.2 if is_named else 0.4,
            rasterized=n > 5000,
        )
        points(ax, own["estimate"], np.arange(n), alpha=1)
        ax.axvline(0, **REFERENCE)
        ax.set_yticks(range(n * is_named), [plain(label) for label in own.index[: n * is_named]])
        ax.tick_params(axis="y", labelleft=j % ncols == 0, labelsize="small", length=0)
        ax.set(xlabel=plain(name), ylabel="" if j % ncols else plain(tuple(effects.index.names)), ylim=(-1, n))
    return fig


def _against(results: Plots, effects: pd.DataFrame, k: int, names: list[Any], fig: Any) -> Any:
    """A number that changes within a group is shown by its mean."""
    model, starts = results._compiled, results._compiled.rows.grouping.entry_starts[k]
    if not names:
        raise ModelError("`against` is empty. Name a column.")
    group, covariates = np.repeat(np.arange(len(effects)), np.diff(starts)), []
    for name in names:
        own = covariate(model, name, "against")
        by_group = pd.Series(own.values).groupby(group)
        is_varying = (by_group.nunique() > 1).any()
        if not is_varying and len(np.unique(own.values)) <= min(5, len(effects) / 3):  # codes, most likely
            own = covariate(model, name, "against", as_factor=True)
            by_group = pd.Series(own.values).groupby(group)
        if is_varying and own.categories is not None:
            raise DataError(f"{name!r} changes within a group, so it has no one value to set beside a random effect.")
        covariates.append(own._replace(values=by_group.mean().to_numpy(), name=f"Mean {name}" if is_varying else name))
    fig, axes = panels(effects.shape[1] * len(names), fig, len(names) if len(names) > 1 else None, (2.9, 2.4))
    cells = iter(axes)
    for effect, column in effects.items():
        for j, own in enumerate(covariates):
            ax, is_known = next(cells), np.isfinite(own.values)
            at, values = own.values[is_known], column.to_numpy()[is_known]
            if own.categories is None:
                trend(ax, at, values)
            else:
                medians = pd.Series(values).groupby(at).median()
                ax.hlines(medians, medians.index - 0.28, medians.index + 0.28, color=ACCENT, linewidth=1.5)
                at = at + 0.3 * ((np.arange(len(at)) * 0.618) % 1 - 0.5)
            points(ax, at, values)
            ax.axhline(0, **REFERENCE)
            own.label(ax)
            ax.set_ylabel("" if j else plain(effect))
    return fig


def plot_outliers(results: Plots, n_labels: Any, fig: Any) -> Any:
    table, evidence, n_labels = results.outliers(), results._evidence, require_count("n_labels", n_labels, 0)
    weights = evidence.weights_at_modes
    parts = [
        ("error", "errors", evidence.sizes[0], weights.errors),
        ("effect", "random effects", evidence.sizes[1], weights.effects),
    ]
    parts = parts[: 1 + bool(results._compiled.space.q)]
    weighted = [part for part in parts if not part[3].is_normal][: 1 if weights.is_shared else 2]
    fig, axes = panels(len(parts) + len(weighted), fig, 2 if len(parts) + len(weighted) == 4 else None, (3.6, 2.7))
    for ax, (column, name, size, _) in zip(axes, parts, strict=False):
        values, limit = table[f"{column}_distance"] / size, special.chdtri(size, 0.025) / size
        ax.step(range(len(table)), limit, where="mid", **REFERENCE)
        excess = (values / limit).to_numpy()
        _needles(ax, values, [k for k in np.argsort(-excess)[:n_labels] if excess[k] > 1])
        ax.set(title=f"Distance of the {name}", ylabel="Squared distance / dimension")
    for ax, (column, name, _, _) in zip(axes[len(parts) :], weighted, strict=True):
        values = table[f"{column}_weight"]
        _needles(
            ax, values, [k for k in np.argsort(values.to_numpy())[:n_labels] if values.iloc[k] < 0.6 * values.median()]
        )
        ax.set(title="Shared weight" if weights.is_shared else f"Weight of the {name}", ylabel="Weight")
    for ax in axes:
        ax.title.set_fontsize("medium")
    return fig


def _needles(ax: Axes, values: pd.Series, marked: list[int]) -> None:
    if len(values) <= 300:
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
