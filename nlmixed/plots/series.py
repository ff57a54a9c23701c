"""The curves that a plot of the fits shows, and the rows at which each is to be predicted."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.labelled import subject_number
from nlmixed.core.space import Array
from nlmixed.design import doses, events, history
from nlmixed.design.columns import Codes, Columns, names_in
from nlmixed.design.table import Index
from nlmixed.errors import ModelError, require_choice, require_flag
from nlmixed.formula.expression import leaves
from nlmixed.plots.axis import Covariate, chosen_outcomes, drawn_levels, main_covariate, straight_part
from nlmixed.plots.canvas import COLOURS, plain

BANDS = {
    "prediction": "95% prediction band",
    "forecast": "95% one-step-ahead band",
    "confidence": "95% confidence band",
}
_MOST_STEPS = 100  # of one-step-ahead forecasts, each of which finds the random effects again
_GRID = 120  # points along a smooth curve
_WIDE_RANGE = 50  # the largest value over the smallest, past which an even grid has few points among the small ones
_NEAR_ZERO = 0.01  # of a log axis's straight part: where its grid begins
_DEFAULT_PANELS = 36
_JUST_AFTER = 1e-6  # of the axis: a point so near a dose draws its jump upright


class Series(NamedTuple):
    """One curve, with the data that it runs through."""

    panel: int  # its subject's place among those shown
    label: str
    entries: Index
    frame: pd.DataFrame  # the rows to predict at
    at: Array  # their places on the x axis
    is_smooth: bool  # whether they are a grid, and not the data's rows


class Plan(NamedTuple):
    axis: Covariate
    subjects: list[int]
    is_cut: bool  # whether the default left some subjects out
    series: dict[int, list[Series]]  # by outcome
    bands: list[str]  # the widest first
    logx: bool
    logy: bool
    imputed: pd.DataFrame | None  # the columns subject, outcome, at, mean, lower and upper


def plan(
    model: CompiledModel,
    x: Any,
    subjects: Any,
    outcome: Any,
    band: Any,
    logx: Any,
    logy: Any,
    imputed: pd.DataFrame | None,
) -> Plan:
    """From the arguments of `plot_fits`."""
    asked = [] if band is None else list(band) if isinstance(band, list | tuple) else [band]
    for name in asked:
        require_choice("band", name, BANDS)
    bands = [name for name in BANDS if name in asked]
    rows = model.rows
    axis = main_covariate(model, x)
    if require_flag("logx", logx) and axis.categories is not None:
        raise ModelError(f"logx=True needs numbers on the x axis, and {axis.name!r} is a factor. Give another `x`.")
    outcomes = chosen_outcomes(model, outcome)
    shown = _chosen_subjects(model, subjects, _DEFAULT_PANELS // (2 * len(outcomes) - 1) or 1)
    has_groups = bool(rows.order.levels)
    subject = rows.grouping.nodes(0) if has_groups else np.zeros(rows.n, np.intp)
    series: dict[int, list[Series]] = {k: [] for k in outcomes}
    for k in outcomes:
        is_shown = (rows.outcome == k) & np.isfinite(axis.values)
        for panel, number in enumerate(shown):
            reach = np.empty(0) if imputed is None else imputed_in(imputed, number, k)["at"].to_numpy()
            for label, entries in _split(model, axis, np.flatnonzero(is_shown & (subject == number)), k):
                grid = _grid(model, axis, entries, k, "prediction" in bands, logx, reach)
                points = _points(model, axis, entries, grid)
                series[k].append(Series(panel, label, entries, *points))
    is_cut = subjects is None and has_groups and len(shown) < rows.grouping.counts[0]
    return Plan(axis, shown, is_cut, series, bands, bool(logx), require_flag("logy", logy), imputed)


def imputed_in(imputed: pd.DataFrame, subject: int, outcome: int) -> pd.DataFrame:
    return imputed[(imputed["subject"] == subject) & (imputed["outcome"] == outcome)]


def steps(model: CompiledModel, plan: Plan) -> Index:
    """By entry: how many distinct values of x its subject has had before it, or -1 if its subject is not shown."""
    rows = model.rows
    if not rows.order.levels:
        raise ModelError(
            "band='forecast' needs subjects to follow, and this model has no groups. Use band='prediction'."
        )
    subject = rows.grouping.subject_of_entry
    shown = pd.Series(plan.axis.values).where(np.isin(subject, plan.subjects))
    step = shown.groupby(subject).rank("dense").fillna(0).to_numpy(np.intp) - 1
    if step.max() > _MOST_STEPS:
        raise ModelError(
            f"A subject has {step.max():,} steps to forecast, and the limit is {_MOST_STEPS}. Use band='prediction'."
        )
    return np.asarray(step)


def rows_to_predict(model: CompiledModel, series: list[Series]) -> pd.DataFrame:
    """With no column of doses, so that each subject keeps those of the fit."""
    frame = pd.concat([one.frame for one in series], ignore_index=True)
    if timeline := model.spec.timeline:
        needed = {name for need in model.design.needs for name in (*need.response, *need.others)}
        names = events.columns_of(model.design.table, timeline).values()
        return frame.drop(columns=[name for name in names if name not in needed])
    schedule = model.design.order.schedule
    return frame.drop(columns=names_in([schedule.dose])) if schedule else frame


def _chosen_subjects(model: CompiledModel, subjects: Any, most: int) -> list[int]:
    if not model.rows.order.levels:
        if subjects is not None:
            raise ModelError("This model has no groups, so it has no `subjects` to choose from.")
        return [0]
    index = model.rows.grouping.index()
    if subjects is None:
        return list(range(min(len(index), most)))
    labels = list(subjects) if pd.api.types.is_list_like(subjects) else [subjects]
    if not labels:
        raise ModelError("`subjects` is empty. Name some, or leave it out.")
    return [subject_number(index, label) for label in labels]


def _split(model: CompiledModel, x: Covariate, entries: Index, k: int) -> list[tuple[str, Index]]:
    """A subject's entries, labelled and split by inner group, and by treatments that each run along x."""
    if not len(entries):
        return []
    design = model.design
    visits = model.rows.visit[entries]
    columns = Columns(design.table, visits)
    groups = names_in(part for _, source in design.order.levels[1 : drawn_levels(model)] for part in source)
    others = [name for name in design.curve_names(k, drawn_levels(model)) if name not in (x.name, *groups)]
    varying = [name for name in others if np.ptp(design.table.labels(name).codes[visits])]
    if timeline := design.spec.timeline:  # one solution is one curve, whatever changes along it
        varying = [name for name in varying if name in timeline.series]
    coarse = _by_columns(columns, entries, groups)
    if not varying or design.order.schedule or len(columns.labels(tuple(varying)).levels) > len(COLOURS):
        return coarse
    fine = _by_columns(columns, entries, groups + varying)
    return fine if all(len(np.unique(x.values[part])) > 2 for _, part in fine) else coarse


def _by_columns(columns: Columns, entries: Index, names: list[str]) -> list[tuple[str, Index]]:
    """The entries of each combination of these columns' values, with its label."""
    if not names:
        return [("", entries)]
    codes, levels = columns.labels(tuple(names))
    parts = []
    for code, level in enumerate(levels):
        values = level if len(names) > 1 else (level,)
        text = ", ".join(plain(f"{name} {value}") for name, value in zip(names, values, strict=True))
        parts.append((text, entries[codes == code]))
    return parts


def _points(model: CompiledModel, x: Covariate, entries: Index, grid: Array | None) -> tuple[pd.DataFrame, Array, bool]:
    """The `frame`, `at` and `is_smooth` of a series."""
    frame = model.design.table.frame
    if grid is None:
        in_order = entries[np.argsort(x.values[entries], kind="stable")]
        return frame.iloc[model.rows.visit[in_order]], x.values[in_order], False
    first_row = frame.iloc[np.full(len(grid), model.rows.visit[entries[0]])]
    return first_row.assign(**{x.name: grid}), grid, True


def _grid(
    model: CompiledModel, x: Covariate, entries: Index, k: int, with_errors: bool, is_log: bool, reach: Array
) -> Array | None:
    """Many values of x, which span `reach` too. None if the curve changes with more than x, or x is a factor."""
    design = model.design
    table = design.table
    visits = model.rows.visit[entries]
    drawn = [model.equations.curves()[k]]
    if with_errors:
        drawn.append(model.equations.log_sd)
    as_factor = names_in(part for key in leaves(drawn, "column") if isinstance(key, Codes) for part in key.source)
    if x.categories is not None or not x.is_column or x.name in as_factor or table.kind(x.name) == "category":
        return None
    names = design.curve_names(k, drawn_levels(model)) + names_in(drawn)
    if any(np.ptp(table.labels(name).codes[visits]) for name in names if name != x.name):
        return None
    values = np.concatenate([x.values[entries], reach])
    dose_times = np.empty(0)
    if schedule := design.order.schedule:
        if names_in([schedule.time]) != [x.name]:
            return None
        subject = table.labels(schedule.subject).codes
        dose_times = table.numbers(x.name)[doses.is_dose(Columns(table), schedule) & (subject == subject[visits[0]])]
        dose_times = dose_times[dose_times < values.max()]
    if timeline := design.spec.timeline:
        if x.name != timeline.time:
            return None
        subject = history.series_of(table, timeline)
        dose_times = table.numbers(x.name)[events.Events(table, timeline).is_dose & (subject == subject[visits[0]])]
        dose_times = dose_times[dose_times < values.max()]
    low = min(values.min(), dose_times.min(initial=np.inf))
    high = values.max()
    after_doses = dose_times + _JUST_AFTER * (high - low)
    by_ratios = _log_grid(x.values[np.isfinite(x.values)], is_log)
    by_ratios = by_ratios[(low <= by_ratios) & (by_ratios <= high)]
    return np.unique(np.concatenate([np.linspace(low, high, _GRID), by_ratios, values, dose_times, after_doses]))


def _log_grid(values: Array, is_log: bool) -> Array:
    """Points that are even on a log axis, and reach far into the straight part of one with a 0.

    Data that span several powers of ten get them on any axis: their curve bends most where an even grid is sparse.
    """
    sizes = np.abs(values[values != 0])
    if not len(sizes) or not is_log and sizes.max() < _WIDE_RANGE * sizes.min():
        return np.empty(0)
    positive = np.geomspace(straight_part(values) * _NEAR_ZERO, sizes.max(), 2 * _GRID)
    return np.concatenate([-positive, positive])
