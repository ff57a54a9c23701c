"""Other data, read as the fitted data were: a label of another type becomes the fit's own."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from nlmixed.design import events, lookalikes
from nlmixed.design.conditions import Conditions, conjuncts
from nlmixed.design.design import Design
from nlmixed.design.selection import Selection, complete, select_history
from nlmixed.design.table import Table
from nlmixed.errors import MANY, DataWarning, listing, warn
from nlmixed.formula import labels
from nlmixed.formula.parser import parse
from nlmixed.formula.syntax import Syntax


def read_new(design: Design, data: Any, *others: Table) -> Table:
    """Labels that the fit does not have are looked for in the `others`."""
    for function in design.translator.functions:
        function.require_unchanged()
    table = Table(data)
    if (timeline := design.spec.timeline) and timeline.events is not None:
        table = events.spelt_alike(events.without_dots(table), design.table, timeline)
    replaced = {}
    for name in design.label_names:
        if name not in table.columns:
            continue
        sources = [source for source in (design.table, *others) if name in source.columns]
        known = [level for source in sources for level in source.labels(name).levels.tolist()]
        codes, index = table.labels(name)
        levels = index.tolist()
        places = labels.match(levels, known)
        matched = [level if k < 0 else known[k] for level, k in zip(levels, places, strict=True)]
        if matched != levels:
            replaced[name] = pd.Series([*matched, None], dtype=object).to_numpy()[codes]
        _warn_of_unknown(design, name, [levels[k] for k in np.unique(codes) if k >= 0 and places[k] < 0], known)
    return Table(table.frame.assign(**replaced)) if replaced else table


def _warn_of_unknown(design: Design, name: str, unknown: list[Any], known: list[Any]) -> None:
    if not unknown:
        return
    doubts = [*lookalikes.placeholders(name, unknown)]
    doubts += lookalikes.twins(name, unknown, are_groups=name in design.group_names, known=known)
    if not doubts and name in design.compared_names and name not in design.group_names:
        doubts.append(
            f"{name!r} has the value {listing(unknown)}, which the fitted data lack, so it equals no label that the "
            f"formula compares it with. The fitted values are {listing(known, MANY)}."
        )
    warn_of(doubts)


def warn_of(doubts: Iterable[str]) -> None:
    for doubt in doubts:
        warn(doubt, DataWarning)


def history_selection(design: Design, table: Table) -> Selection:
    """The responses in other data that count, by the rules of the fit."""
    parts = _subset_parts(design, table)
    return select_history(design.spec, design.table, table, design.needs, parts, design.selection)


def _subset_parts(design: Design, table: Table) -> list[Syntax]:
    """Those whose columns the table has. One that only picks groups says who was fitted, and not what a row is."""
    if "subset" not in design.spec.options:
        return []
    parts = []
    for part in conjuncts(parse(design.spec.options["subset"], "subset")):
        names = design.names([part])
        if table.has(names) and not design.group_names.issuperset(names):
            parts.append(part)
    return parts


def history_cut_short(design: Design, table: Table) -> Iterator[str]:
    """A doubt, if a part of `subset` such as `time < 100` leaves out responses beyond the end of the fitted ones."""
    covariates = {name for need in design.needs for name in need.others}
    has_response = np.logical_or.reduce([complete(table, need.response) for need in design.needs])
    for part in _subset_parts(design, table):
        name, *others = design.names([part])
        if others or name not in covariates or table.kind(name) not in ("number", "duration"):
            continue
        is_beyond = table.numbers(name) > np.nanmax(design.used.take(design.table.numbers(name)))
        is_false = Conditions(design.translator, design.table, table).truth(part).is_false
        if (at := np.flatnonzero(has_response & is_beyond & is_false)).size:
            yield (
                f"The fit's `subset` applies to the history too, and `{part}` leaves out its {table.rows_text(at)}. "
                "To use them, select the rows to fit from the frame, and give no `subset`."
            )
