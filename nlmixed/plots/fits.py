"""Each subject's data with its own curve and the population's."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.labelled import subject_number
from nlmixed.core.space import Array
from nlmixed.design import doses
from nlmixed.design.columns import Codes, Columns, names_in
from nlmixed.design.table import Index
from nlmixed.errors import ModelError, require_choice, require_count
from nlmixed.formula.expression import leaves
from nlmixed.plots.axis import Covariate, chosen_outcomes, main_covariate, response_label
from nlmixed.plots.canvas import COLOURS, GREY, MAIN, colour, legend_above, panels, plain

if TYPE_CHECKING:
    from nlmixed.results.plotting import Plots

_GRID = 120
_DEFAULT_PANELS = 36
_BANDS = {"confidence": "95% confidence band", "prediction": "95% prediction band"}


def _series(model: CompiledModel, x: Covariate, entries: Index, k: int) -> list[tuple[str, Index]]:
    """A subject's entries, labelled and split by inner group, and by treatments that each run along x."""
    design, visits = model.design, model.rows.visit[entries]
    groups = names_in(part for _, source in design.order.levels[1:] for part in source)
    others = [name for name in design.curve_names(k) if name not in (x.name, *groups)]
    others = [name for name in others if len(visits) and np.ptp(design.table.labels(name).codes[visits])]

    def split(names: list[str]) -> list[tuple[str, Index]]:
        if not names:
            return [("", entries)] * bool(len(entries))
        codes, levels = Columns(design.table, visits).labels(tuple(names))
        values = [level if len(names) > 1 else (level,) for level in levels]
        texts = [", ".join(plain(f"{name} {value}") for name, value in zip(names, own, strict=True)) for own in values]
        return [(text, entries[codes == code]) for code, text in enumerate(texts)]

    coarse = split(groups)
    if (
        not others
        or design.order.schedule
        or len(Columns(design.table, visits).labels(tuple(others)).levels) > len(COLOURS)
    ):
        return coarse
    fine = split(groups + others)
    return fine if all(len(np.unique(x.values[own])) > 2 for _, own in fine) else coarse


def _grid(model: CompiledModel, x: Covariate, entries: Index, k: int, with_errors: bool) -> pd.DataFrame | None:
    """One group's first row at many values of x. None if the curve changes with more than x, or x is a factor."""
    design, schedule, visits = model.design, model.design.order.schedule, model.rows.visit[entries]
    table, drawn = design.table, [model.equations.curves()[k], *[model.equations.log_sd] * with_errors]
    names = design.curve_names(k) + names_in(drawn)
    as_factor = names_in(part for key in leaves(drawn, "column") if isinstance(key, Codes) for part in key.source)
    if x.categories is not None or not x.is_column or x.name in as_factor or table.kind(x.name) == "category":
        return None
    if any(np.ptp(table.labels(name).codes[visits]) for name in names if name != x.name):
        return None
    values, edges = x.values[entries], np.empty(0)
    if schedule:
        if names_in([schedule.time]) != [x.name]:
            return None
        subject = table.labels(schedule.subject).codes
        edges = table.numbers(x.name)[doses.is_dose(Columns(table), schedule) & (subject == subject[visits[0]])]
        edges = edges[edges < values.max()]
    low, high = min(values.min(), edges.min(initial=np.inf)), values.max()
    grid = np.unique(np.concatenate([np.linspace(low, high, _GRID), values, edges, edges + 1e-6 * (high - low)]))
    return table.frame.iloc[np.full(len(grid), visits[0])].assign(**{x.name: grid})


def _curves(results: Plots, x: Covariate, series: list[Index], k: int, band: str | None) -> list[tuple[Array, bool]]:
    """For each series of entries: the rows [x, population, group, lower, upper], and whether they are smooth."""
    model, schedule = results._compiled, results._compiled.design.order.schedule
    name, grids = model.spec.outcomes[k].name, [_grid(model, x, entries, k, band == "prediction") for entries in series]
    frames, places = [], []
    for entries, grid in zip(series, grids, strict=True):
        entries = entries[np.argsort(x.values[entries], kind="stable")]
        frames.append(model.design.table.frame.iloc[model.rows.visit[entries]] if grid is None else grid)
        places.append(x.values[entries] if grid is None else grid[x.name])
    new = pd.concat(frames, ignore_index=True).drop(columns=names_in([schedule.dose]) if schedule else [])
    found = [results.predict(new, 0), results.predict(new)]
    found += [results.get_prediction(new).conf_int(obs=band == "prediction")] if band else []
    values = np.column_stack(
        [np.concatenate(places), *(own[name] if model.rows.n_outcomes > 1 else own for own in found)]
    )
    parts = np.split(values.T, np.cumsum([len(frame) for frame in frames[:-1]], dtype=int), axis=1)
    return [(part, grid is not None) for part, grid in zip(parts, grids, strict=True)]


def _draw(ax: Axes, curve: Array, is_smooth: bool, color: str, has_effects: bool) -> None:
    """Fitted values that share an x cannot be joined, and are drawn as dashes."""
    at, population, own, *limits = curve
    if not is_smooth and np.any(np.diff(at) == 0) or np.ptp(at) == 0:
        for values, shade in [(population, GREY)] * has_effects + [(own, color)]:
            ax.plot(at, values, "_", color=shade, markersize=12)
        if limits:
            ax.vlines(at, *limits, color=color, alpha=0.25, linewidth=5)
        return
    if has_effects:
        ax.plot(at, population, "--", color=GREY, linewidth=1)
    ax.plot(at, own, color=color, linewidth=1.4)
    if limits:
        ax.fill_between(at, *limits, color=color, alpha=0.18, linewidth=0)


def _chosen_subjects(results: Plots, subjects: Any, most: int) -> list[int]:
    if not results._compiled.rows.order.levels:
        if subjects is not None:
            raise ModelError("This model has no groups, so it has no `subjects` to choose from.")
        return [0]
    if subjects is None:
        return list(range(min(len(results._subject_index), most)))
    labels = list(subjects) if pd.api.types.is_list_like(subjects) else [subjects]
    if not labels:
        raise ModelError("`subjects` is empty. Name some, or leave it out.")
    return [subject_number(results._subject_index, label) for label in labels]


def plot_fits(results: Plots, x: Any, subjects: Any, outcome: Any, band: Any, ncols: Any, fig: Any) -> Any:
    model, rows, grouping = results._compiled, results._compiled.rows, results._compiled.rows.grouping
    if band is not None:
        require_choice("band", band, _BANDS)
    axis, outcomes, has_groups = main_covariate(model, x), chosen_outcomes(model, outcome), bool(rows.order.levels)
    shown, r = _chosen_subjects(results, subjects, _DEFAULT_PANELS // (2 * len(outcomes) - 1) or 1), len(outcomes)
    if ncols is None:
        ncols = len(shown) if len(shown) <= 4 else min(6, int(np.ceil(np.sqrt(len(shown) * r))))
        ncols = next((n for n in (ncols, ncols + 1, ncols - 1) if n and len(shown) % n == 0), ncols)
    n_cells = -(-len(shown) // require_count("ncols", ncols)) * ncols * r
    fig, axes = panels(
        n_cells, fig, ncols, (2.8, 2.5) if len(shown) <= 4 else (2.1, 1.9) if n_cells <= 12 else (1.75, 1.5)
    )
    cells = np.array(axes, object).reshape(-1, r, ncols).transpose(0, 2, 1).reshape(-1, r)  # (subject, outcome)
    for ax in cells[len(shown) :].ravel():
        ax.remove()

    subject, y = grouping.subject_of_entry * has_groups, rows.values(model.equations.y)
    shades: dict[str, str] = {}
    for j, k in enumerate(outcomes):
        is_shown = (rows.outcome == k) & np.isfinite(axis.values)
        series = [
            (cells[place, j], label, entries)
            for place, number in enumerate(shown)
            for label, entries in _series(model, axis, np.flatnonzero(is_shown & (subject == number)), k)
        ]
        curves = _curves(results, axis, [entries for *_, entries in series], k, band) if series else []
        for (ax, label, entries), (curve, is_smooth) in zip(series, curves, strict=True):
            color = shades.setdefault(label, colour(len(shades))) if label else MAIN
            _draw(ax, curve, is_smooth, color, bool(model.space.q))
            style = {"markersize": 2.8, "rasterized": len(entries) > 5000}
            ax.plot(axis.values[entries], y[entries], "o", color=color if label else "black", **style)

    spans = [cell.dataLim.intervalx for cell in cells[: len(shown), 0] if np.isfinite(cell.dataLim.width)]
    # One axis for all would squeeze most subjects into a line where a few are followed far longer.
    is_shared = bool(axis.categories) or not spans or np.median(np.ptp(spans, axis=1)) >= 0.15 * np.ptp(spans)
    for place, number in enumerate(shown):
        if has_groups and grouping.names[0]:
            cells[place, 0].set_title(
                plain(f"{grouping.names[0]} {results._subject_index[number]}"), fontsize="medium", pad=3
            )
        for j, ax in enumerate(cells[place]):
            if j or (place and is_shared):
                ax.sharex(cells[0 if is_shared else place, 0])
            if place:
                ax.sharey(cells[0, j])
            axis.label(ax, with_name=False)
            ax.tick_params(
                labelleft=place % ncols == 0, labelbottom=j == r - 1 and (not is_shared or place + ncols >= len(shown))
            )
            ax.set_ylabel(response_label(model, outcomes[j]) if r > 1 and place % ncols == 0 else "")
    for ax in cells[0]:
        ax.autoscale(axis="y" if axis.categories else "both")
    is_cut = subjects is None and has_groups and len(shown) < grouping.n_subjects
    note = f"   (the first {len(shown)} of {grouping.n_subjects} subjects)" if is_cut else ""
    fig.supxlabel(plain(axis.name) + note, fontsize="medium")
    if r == 1:
        fig.supylabel(response_label(model, outcomes[0]), fontsize="medium")
    _legend(fig, model, shades, band)
    return fig


def _legend(fig: Any, model: CompiledModel, shades: dict[str, str], band: str | None) -> None:
    lines = {"Individual" if model.space.q else "Fitted": MAIN}
    if shades:
        lines = shades if len(shades) <= len(COLOURS) else {}
    handles: list[Any] = [Line2D([], [], color=color, label=label) for label, color in lines.items()]
    handles += [Line2D([], [], color=GREY, linestyle="--", linewidth=1, label="Population")] * bool(model.space.q)
    handles += [Patch(color=MAIN, alpha=0.18, linewidth=0, label=_BANDS[band])] if band else []
    legend_above(fig, handles)
