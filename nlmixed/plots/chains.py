"""Trace and density plots of a posterior. Each parameter's draws are (chains, draws)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from nlmixed.core.space import Array
from nlmixed.plots import canvas

_BINS = 400
_STRAY = 0.001  # the share of draws at each end that may fall off the axis
_CONSTANT = 1e-12  # a relative range that is only rounding, and has no density


def traces(draws: Mapping[str, Array], rhat: pd.Series, fig: Any, ncols: int | None) -> Any:
    fig, axes = canvas.panels(len(draws), fig, ncols, (3.3, 1.9))
    for ax, (name, values) in zip(axes, draws.items(), strict=True):
        for k, chain in enumerate(values):
            ax.plot(chain, color=canvas.colour(k), linewidth=0.4, alpha=0.65, rasterized=values.size > 20_000)
        title = canvas.plain(name)
        if math.isfinite(rhat[name]):
            title += f"  (R-hat {rhat[name]:.3f})"
        ax.set_title(title, fontsize="medium")
        ax.margins(x=0)
    fig.supxlabel("Draw", fontsize="medium")
    return fig


def _smoothed(values: Array, low: float, high: float) -> tuple[Array, Array]:
    """The grid, and each chain's kernel estimate on it. An end of the parameter's range reflects."""
    least, lower, upper, most = np.quantile(values, [_STRAY, 0.25, 0.75, 1 - _STRAY])
    width = 1.2 * min(values.std(), (upper - lower) / 1.34 or math.inf) * values.size**-0.2  # after Silverman
    edges = np.linspace(max(least - 3 * width, low), min(most + 3 * width, high), _BINS + 1)
    step = edges[1] - edges[0]
    counts = np.array([np.histogram(chain, edges)[0] for chain in values]) / (values.shape[1] * step)
    return edges[:-1] + step / 2, gaussian_filter1d(counts, width / step, axis=1, mode="reflect")


def densities(
    draws: Mapping[str, Array],
    intervals: pd.DataFrame,
    ranges: Mapping[str, tuple[float, float]],
    fig: Any,
    ncols: int | None,
) -> Any:
    fig, axes = canvas.panels(len(draws), fig, ncols, (3.0, 2.0))
    for ax, (name, values) in zip(axes, draws.items(), strict=True):
        ax.set_title(canvas.plain(name), fontsize="medium")
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
        if np.ptp(np.quantile(values, [_STRAY, 1 - _STRAY])) <= _CONSTANT * np.abs(values).max():
            ax.axvline(values[0, 0], color=canvas.MAIN)
            continue
        grid, by_chain = _smoothed(values, *ranges[name])
        density = by_chain.mean(axis=0)
        low, high = intervals.loc[name]
        ax.fill_between(grid, density, where=(grid >= low) & (grid <= high), color=canvas.MAIN, alpha=0.2, linewidth=0)
        ax.plot(grid, by_chain.T, color=canvas.GREY, linewidth=0.5, alpha=0.6)
        ax.plot(grid, density, color=canvas.MAIN, linewidth=1.6)
        ax.set_ylim(bottom=0)
    return fig
