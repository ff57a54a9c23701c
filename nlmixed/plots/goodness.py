"""The goodness-of-fit panel of a population analysis."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from nlmixed.core.compiled import CompiledModel
from nlmixed.plots.axis import Covariate, response_label
from nlmixed.plots.canvas import REFERENCE, normal_quantiles, panels, points, trend

_PANELS = 6  # of an outcome


def plot_gof(model: CompiledModel, table: pd.DataFrame, axis: Covariate, fig: Any) -> Any:
    """`table` has the columns of `residual_table`, by entry."""
    fig, axes = panels(_PANELS * model.rows.n_outcomes, fig, 3, (3.0, 2.6))
    for k in range(model.rows.n_outcomes):
        part = table.assign(axis=axis.values)[model.rows.outcome == k]
        population, individual, shape, course, spread, errors = axes[_PANELS * k : _PANELS * (k + 1)]
        for ax, name in ((population, "PRED"), (individual, "IPRED")):
            points(ax, part[name], part["DV"])
            trend(ax, part[name].to_numpy(), part["DV"].to_numpy())
            centre = part["DV"].mean()
            ax.axline((centre, centre), slope=1, **REFERENCE)
            ax.set(xlabel=name, ylabel=response_label(model, k))
        normal_quantiles(shape, part["NPDE"].to_numpy())
        shape.set_ylabel("NPDE")
        for ax, across, name in ((course, "axis", "CWRES"), (spread, "PRED", "CWRES"), (errors, "IPRED", "IWRES")):
            placed = part[np.isfinite(part[across])]
            points(ax, placed[across], placed[name])
            ax.axhline(0, **REFERENCE)
            if ax is not course or axis.categories is None:
                trend(ax, placed[across].to_numpy(), placed[name].to_numpy())
            ax.set(xlabel=across, ylabel=name)
        axis.label(course)
    return fig
