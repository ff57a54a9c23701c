"""The visual predictive check: quantiles of the data beside those of data simulated from the fit."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.table import Index
from nlmixed.errors import DataError, ModelError, require_count
from nlmixed.plots.axis import Covariate, chosen_outcomes, covariate, main_covariate, response_label
from nlmixed.plots.canvas import ACCENT, GREY, MAIN, legend_above, panels, plain, points
from nlmixed.structures.text import numbers

_FEW_VALUES = 15  # of x, which then get a class each
_LEAST_REPEATS = 5  # of those values, on average
_IN_CLASS = 12  # points
_CLASSES = (2, 12)  # the fewest and the most
_RANGE = (0.025, 0.975)  # of the simulated data sets
_NEARBY = 0.45  # of a class: under a half, so that two cuts never move to the same gap


class Check(NamedTuple):
    """The arguments of `plot_vpc`, read before anything is simulated."""

    axis: Covariate
    strata: Covariate
    outcomes: list[int]
    bins: int | Array | None
    levels: Array  # of the quantiles
    is_corrected: bool


def _classes(values: Array, bins: int | Array) -> Index:
    """Numbered from 0. Counts are about equal, and each cut moves to the widest gap nearby to keep visits whole."""
    distinct, counts = np.unique(values, return_counts=True)
    edges = distinct if isinstance(bins, int) else bins
    if isinstance(bins, int) and len(distinct) > bins:
        share = np.cumsum(counts)[:-1] / len(values) * bins
        gaps = np.diff(distinct)
        cuts = []
        for wanted in range(1, bins):
            away = np.abs(share - wanted)
            cuts.append(np.argmax(gaps * (1 - away / _NEARBY) if away.min() < _NEARBY else -away))
        edges = distinct[np.unique(cuts).astype(np.intp)]
        centres = pd.Series(values).groupby(np.searchsorted(edges, values)).median().to_numpy()
        edges = edges[np.diff(centres) > 0.5 / bins * (centres[1:] - distinct[0])]  # two halves of one visit
    return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]


def _prediction_correction(population: Array, classes: Index) -> Array:
    """The factor that takes each response to its class's median prediction (Bergstrand et al. 2011)."""
    medians = pd.Series(population).groupby(classes).transform("median").to_numpy()
    if np.any(population < 0):
        raise DataError("corrected=True divides by the population's predictions, and some are negative. Leave it out.")
    return np.divide(medians, population, out=np.ones(len(medians)), where=population > 0)


def read_check(model: CompiledModel, x: Any, by: Any, outcome: Any, bins: Any, quantiles: Any, corrected: Any) -> Check:
    axis = main_covariate(model, x)
    outcomes = chosen_outcomes(model, outcome)
    one_stratum = Covariate("", np.zeros(model.rows.n), [None])
    strata = one_stratum if by is None else covariate(model, by, "by", as_factor=True)
    if bins is not None:
        bins = np.unique(numbers(list(bins), "bins")) if np.ndim(bins) else require_count("bins", bins)
    levels = np.unique(numbers(list(np.atleast_1d(quantiles)), "quantiles"))
    if not len(levels) or levels[0] <= 0 or levels[-1] >= 1:
        raise ModelError(f"`quantiles` must lie between 0 and 1, as in (0.05, 0.5, 0.95), not {quantiles!r}.")
    return Check(axis, strata, outcomes, bins, levels, bool(corrected))


def _usual_bins(axis: Covariate, at: Array) -> int:
    """One for each value if there are few, and otherwise a dozen points in each."""
    n_distinct = len(np.unique(at))
    if axis.categories or n_distinct <= min(_FEW_VALUES, len(at) / _LEAST_REPEATS):
        return n_distinct
    return int(np.clip(len(at) // _IN_CLASS, *_CLASSES))


def plot_vpc(model: CompiledModel, check: Check, simulated: Array, population: Array, fig: Any) -> Any:
    """`simulated` is (entries, data sets), and `population` is each entry's mean with no random effects."""
    axis = check.axis
    strata = check.strata
    rows = model.rows
    responses = np.column_stack([rows.values(model.equations.y), simulated])
    assert strata.categories
    n_strata = len(strata.categories)
    is_censored = _is_censored(model, responses)
    lines = [
        (k, is_share)
        for k in check.outcomes
        for is_share in (False, True)
        if not is_share or model.spec.outcomes[k].censoring
    ]
    size = (5.2, 3.5) if len(lines) * n_strata == 1 else (3.6, 3.0)
    fig, axes = panels(len(lines) * n_strata, fig, n_strata if len(lines) > 1 and strata.name else None, size)
    for j, ax in enumerate(axes):
        k, is_share = lines[j // n_strata]
        stratum = j % n_strata
        if stratum:
            ax.sharey(axes[j - stratum])
        is_shown = (rows.outcome == k) & (strata.values == stratum) & np.isfinite(axis.values)
        if is_shown.any():
            if is_share:
                _draw_shares(ax, axis.values[is_shown], is_censored[is_shown], _classes_of(check, is_shown))
            else:
                _draw_quantiles(ax, check, is_shown, responses, population)
        axis.label(ax)
        response = response_label(model, k)
        response = f"{response}, prediction-corrected" if check.is_corrected else response
        ax.set_ylabel("Share censored" if is_share else response)
        ax.set_title(plain(f"{strata.name} = {strata.categories[stratum]}") if strata.name else "", fontsize="medium")
    legend_above(fig, _handles(check.levels))
    return fig


def _is_censored(model: CompiledModel, responses: Array) -> Any:
    ends = [response.ends for response in model.design.responses]
    left, right, _ = (model.rows.values(model.equations.pick(part))[:, None] for part in zip(*ends, strict=True))
    return (responses <= left) | (responses >= right)


def _classes_of(check: Check, is_shown: Any) -> Index:
    at = check.axis.values[is_shown]
    return _classes(at, _usual_bins(check.axis, at) if check.bins is None else check.bins)


def _handles(levels: Array) -> list[Any]:
    names = ", ".join(f"{100 * level:g}" for level in levels)
    return [
        Line2D([], [], color="black", linewidth=1.2, label=f"Observed percentiles ({names})"),
        Patch(color=MAIN if np.any(levels != 0.5) else ACCENT, alpha=0.25, linewidth=0, label="Simulated, 95% range"),
    ]


def _draw_quantiles(ax: Any, check: Check, is_shown: Any, responses: Array, population: Array) -> None:
    """`responses` has the observed ones in its first column, and then the simulated ones."""
    at = check.axis.values[is_shown]
    levels = check.levels
    classes = _classes_of(check, is_shown)
    values = responses[is_shown]
    if check.is_corrected:
        values = values * _prediction_correction(population[is_shown], classes)[:, None]
    members = [classes == c for c in range(classes.max() + 1)]
    centres = [np.median(at[is_member]) for is_member in members]
    quantile = np.nanquantile if np.isnan(values).any() else np.quantile
    found = np.stack([quantile(values[is_member], levels, axis=0) for is_member in members], axis=1)
    points(ax, at, values[:, 0], GREY, alpha=0.3)
    for level, by_class in zip(levels, found, strict=True):  # (class, data set)
        _band(ax, centres, by_class, ACCENT if level == 0.5 else MAIN, ".-" if level == 0.5 else ".--")


def _draw_shares(ax: Any, at: Array, is_censored: Any, classes: Index) -> None:
    members = [classes == c for c in range(classes.max() + 1)]
    shares = np.array([is_censored[is_member].mean(axis=0) for is_member in members])
    _band(ax, [np.median(at[is_member]) for is_member in members], shares, ACCENT, ".-")


def _band(ax: Any, centres: list[Any], by_class: Array, color: str, line: str) -> None:
    limits = np.quantile(by_class[:, 1:], _RANGE, axis=1)
    if len(centres) > 1:
        ax.fill_between(centres, *limits, color=color, alpha=0.25, linewidth=0)
    else:
        ax.vlines(centres, *limits, color=color, alpha=0.25, linewidth=12)
    ax.plot(centres, by_class[:, 0], line, color="black", linewidth=1.2, markersize=4)
