"""What goes on the axes: the outcomes to show, and the covariate to show them against."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.columns import Columns, names_in
from nlmixed.design.table import Index, Table
from nlmixed.errors import require_choice
from nlmixed.plots.canvas import name_ticks, plain
from nlmixed.structures.family import Binomial

_DEEPEST = 12  # powers of ten that an axis with a 0 shows under its largest value: less is the rounding of 0
_STRAIGHT_WIDTH = 0.8  # of the part from 0 to the first power of ten, where one power of ten is 1 wide
_FEW_POWERS = 2  # of ten: an axis that spans fewer has labels at 2 and 5 too


class Covariate(NamedTuple):
    name: str
    values: Array  # by entry: numbers, or the places of `categories`; NaN where missing
    categories: list[Any] | None = None
    is_column: bool = True

    def places_in(self, table: Table) -> Array:
        """By row of a table that has this column. A category that is not on the axis has NaN."""
        if self.categories is None:
            return table.numbers(self.name)
        places = pd.Index(self.categories, dtype=object).get_indexer(table.series(self.name).astype(object))
        return np.where(places < 0, np.nan, places)

    def label(self, ax: Axes, with_name: bool = True) -> None:
        if self.categories is not None:
            name_ticks(ax, self.categories)
        if with_name:
            ax.set_xlabel(plain(self.name))


def straight_part(values: Array) -> float:
    """The power of ten under which a log axis that must show a 0 is linear. No value but 0 lies there."""
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        return 1.0
    least = max(sizes.min(), sizes.max() / 10**_DEEPEST)
    return float(10.0 ** np.floor(np.log10(least)))


def set_log_scale(ax: Axes, which: str, values: Array) -> None:
    """For the axis "x" or "y" and these data. If some are 0 or negative it is linear near 0, so that none is lost."""
    values = values[np.isfinite(values)]
    axis = ax.xaxis if which == "x" else ax.yaxis
    set_scale = ax.set_xscale if which == "x" else ax.set_yscale
    if len(values) and values.min() > 0:
        set_scale("log")
        if np.ptp(np.log10(values)) < _FEW_POWERS:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    else:
        set_scale("symlog", linthresh=straight_part(values), linscale=_STRAIGHT_WIDTH)
        axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def chosen_outcomes(model: CompiledModel, outcome: str | None) -> list[int]:
    names = model.spec.outcome_names
    if outcome is None:
        return list(range(len(names)))
    require_choice("outcome", outcome, names)
    return [names.index(outcome)]


def response_label(model: CompiledModel, k: int) -> str:
    outcome = model.spec.outcomes[k]
    is_counted = isinstance(outcome.family, Binomial) and outcome.response.bare().is_call("cbind")
    return "Proportion" if is_counted else plain(outcome.name)


def covariate(model: CompiledModel, name: Any, option: str, as_factor: bool = False) -> Covariate:
    table = model.design.table
    visit = model.rows.visit
    require_choice(option, name, table.columns)
    if table.kind(name) in ("number", "duration") and not as_factor:
        return Covariate(name, table.numbers(name)[visit])
    codes, levels = Columns(table, visit).labels((name,))
    return Covariate(name, np.where(codes < 0, np.nan, codes), levels.tolist())


def drawn_levels(model: CompiledModel) -> int:
    """How many levels' effects a panel's curve has. Under crossing it is the first level's alone."""
    return 1 if model.is_crossed else len(model.design.levels)


def main_covariate(model: CompiledModel, name: Any = None) -> Covariate:
    """By default the model's time, or else the curve's column that changes most often within subjects."""
    if name is not None:
        return covariate(model, name, "x")
    design = model.design
    rows = model.rows
    schedule = design.order.schedule
    for time in (schedule and schedule.time, design.time, design.order.time):
        if time is not None and len(columns := names_in([time])) == 1:
            return covariate(model, columns[0], "x")
    leaf = rows.grouping.nodes(0 if model.is_crossed else -1) if design.order.levels else np.zeros(rows.n, np.intp)
    if (changing := _most_changing(model, leaf)) is not None:
        return changing
    visit = np.cumsum(np.append(True, np.diff(rows.visit) != 0))
    place = pd.Series(visit).groupby(leaf).rank("dense").to_numpy()
    return Covariate("Row in group", place, is_column=False)


def _most_changing(model: CompiledModel, leaf: Index) -> Covariate | None:
    """Of the curves' columns, within the groups that `leaf` gives by entry. None if no column changes there."""
    design = model.design
    rows = model.rows
    groups = names_in(part for _, source in design.order.levels[: drawn_levels(model) or None] for part in source)
    names = dict.fromkeys(
        n for k in range(rows.n_outcomes) for n in design.curve_names(k, drawn_levels(model)) if n not in groups
    )

    def variety(candidate: Covariate) -> tuple[int, bool]:
        """The number of distinct (group, value) pairs. In a tie, a number beats a factor."""
        is_known = np.isfinite(candidate.values)
        return len(np.unique(leaf[is_known] + 1j * candidate.values[is_known])), candidate.categories is None

    best = max((covariate(model, column, "x") for column in names), key=variety, default=None)
    return best if best is not None and variety(best)[0] > leaf.max() + 1 else None


def split_by_censoring(model: CompiledModel, entries: Index) -> list[tuple[str, Index]]:
    """The entries under the marker for each: a circle, or a triangle that points to where a censored value lies."""
    responses = model.design.responses
    side = model.equations.pick(r.ends.is_right(r.y) - r.ends.is_left(r.y) + r.ends.is_between for r in responses)
    sides = model.rows.values(side)[entries]
    found = [(marker, entries[sides == value]) for marker, value in (("o", 0), ("v", -1), ("^", 1))]
    return [(marker, chosen) for marker, chosen in found if len(chosen) or marker == "o"]
