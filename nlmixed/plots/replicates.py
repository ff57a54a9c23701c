"""The posterior predictive check: the data and their statistics, among those of replicated data sets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from nlmixed.core.space import Array
from nlmixed.plots.canvas import MAIN, REFERENCE, legend_above, panels, plain, points

_COLUMNS = 5  # the usual checks of a normal outcome then fill two rows
_BINS = 25
_SHOWN = (0.005, 0.995)  # of the replicates: the few beyond would squeeze the rest under heavy tails
_STEPS = 300  # of a distribution function


def plot_replicates(
    responses: Mapping[str, Array],
    observed: pd.DataFrame,
    replicated: pd.DataFrame,
    pvalues: pd.Series,
    ncols: Any,
    fig: Any,
) -> Any:
    """`responses` has, by outcome, the observed ones as a first row and then some data sets'."""
    count = len(responses) + len(pvalues)
    fig, axes = panels(count, fig, min(count, _COLUMNS) if ncols is None else ncols, (2.5, 2.1))
    cells = iter(axes)
    for outcome, values in responses.items():
        _distributions(next(cells), values, outcome)
        for key, pvalue in pvalues.items():
            if len(responses) == 1 or key[0] == outcome:
                ax = next(cells)
                _statistic(ax, observed[key].to_numpy(), replicated[key].to_numpy())
                name = key if len(responses) == 1 else ": ".join(key)
                ax.set_title(f"{plain(name)}\np = {pvalue:.3f}", fontsize="medium")
    handles = [Line2D([], [], color="black", label="Observed"), Patch(color=MAIN, alpha=0.4, label="Replicated")]
    legend_above(fig, handles)
    return fig


def _distributions(ax: Axes, values: Array, outcome: str) -> None:
    shares = np.linspace(0, 1, min(values.shape[1], _STEPS) + 1)
    quantiles = np.quantile(values, shares, axis=1, method="inverted_cdf")
    ax.plot(quantiles[:, 1:], shares, color=MAIN, alpha=0.15, linewidth=0.7, drawstyle="steps-post")
    ax.plot(quantiles[:, 0], shares, color="black", linewidth=1.3, drawstyle="steps-post")
    _limit(ax.set_xlim, values[0], values[1:])
    ax.set(xlabel=plain(outcome), ylabel="Cumulative share")


def _statistic(ax: Axes, observed: Array, replicated: Array) -> None:
    """One that depends on the draw gets a scatter plot, whose share over the diagonal is the p-value."""
    is_known = np.isfinite(observed + replicated)
    observed = observed[is_known]
    replicated = replicated[is_known]
    if not is_known.any():
        return
    if np.ptp(observed) == 0:
        ends = _limit(ax.set_xlim, observed, replicated)
        ax.hist(replicated, _BINS, range=ends, color=MAIN, alpha=0.4)
        ax.axvline(observed[0], color="black", linewidth=1.3)
        ax.set_yticks([])
        return
    points(ax, observed, replicated)
    ax.axline((observed.mean(), observed.mean()), slope=1, **REFERENCE)
    ax.set_ylim(_limit(ax.set_xlim, np.quantile(observed, _SHOWN), replicated))
    ax.set(xlabel="Observed", ylabel="Replicated")


def _limit(set_limits: Any, observed: Array, replicated: Array) -> tuple[float, float]:
    ends = np.concatenate([observed, np.quantile(replicated, _SHOWN)])
    room = 0.05 * np.ptp(ends) or 0.5
    low, high = set_limits(ends.min() - room, ends.max() + room)
    return low, high
