"""The course of a fit."""

from __future__ import annotations

from typing import Any

import pandas as pd
from matplotlib.ticker import MaxNLocator

from nlmixed.errors import require_choice
from nlmixed.plots.canvas import MAIN, REFERENCE, panels, plain


def plot_history(history: pd.DataFrame, final: pd.Series, params: Any, fig: Any) -> Any:
    """`final` has the values that were reported, for the columns to show by default."""
    if params is None:
        names = [name for name in final.index if history[name].notna().mean() >= 0.5]
    else:
        names = [params] if isinstance(params, str) else list(params)
    for name in names or [params]:
        require_choice("params", name, history.columns)
    fig, axes = panels(len(names), fig, size=(2.6, 1.8))
    for ax, name in zip(axes, names, strict=True):
        values = history[name].dropna()
        ax.plot(values.index, values, ".-" if len(values) <= 40 else "-", color=MAIN, linewidth=1)
        if name in final:
            ax.axhline(final[name], **REFERENCE)
        ax.set_title("Log-likelihood" if name == "llf" else plain(name), fontsize="medium", pad=3)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        ax.yaxis.set_major_locator(MaxNLocator(4))
        ax.ticklabel_format(axis="y", useOffset=False)
        if ax is not axes[0]:
            ax.sharex(axes[0])
    axes[0].autoscale(axis="x")
    fig.supxlabel("Iteration", fontsize="medium")
    return fig
