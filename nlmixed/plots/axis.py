"""What goes on the axes: the outcomes to show, and the covariate to show them against."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.columns import Columns, names_in
from nlmixed.errors import require_choice
from nlmixed.plots.canvas import name_ticks, plain
from nlmixed.structures.family import Binomial


class Covariate(NamedTuple):
    name: str
    values: Array  # by entry: numbers, or the places of `categories`; NaN where missing
    categories: list[Any] | None = None
    is_column: bool = True

    def label(self, ax: Axes, with_name: bool = True) -> None:
        if self.categories is not None:
            name_ticks(ax, self.categories)
        if with_name:
            ax.set_xlabel(plain(self.name))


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
    groups = names_in(part for _, source in design.order.levels for part in source)
    names = dict.fromkeys(n for k in range(rows.n_outcomes) for n in design.curve_names(k) if n not in groups)
    leaf = np.repeat(np.arange(rows.grouping.counts[-1]), np.diff(rows.grouping.entry_starts[-1]))
    if not design.order.levels:
        leaf[:] = 0

    def variety(candidate: Covariate) -> tuple[int, bool]:
        """The number of distinct (group, value) pairs. In a tie, a number beats a factor."""
        is_known = np.isfinite(candidate.values)
        return len(np.unique(leaf[is_known] + 1j * candidate.values[is_known])), candidate.categories is None

    best = max((covariate(model, column, "x") for column in names), key=variety, default=None)
    if best is not None and variety(best)[0] > leaf[-1] + 1:
        return best
    visit = np.cumsum(np.append(True, np.diff(rows.visit) != 0))
    return Covariate("Row in group", visit - visit[np.searchsorted(leaf, leaf)] + 1.0, is_column=False)
