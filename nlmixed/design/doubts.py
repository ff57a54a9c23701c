"""What can be fitted, but probably does not mean what the user meant. Each doubt is a warning and a note."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nlmixed.design import dose_doubts, lookalikes
from nlmixed.design.columns import Columns
from nlmixed.design.design import Design
from nlmixed.design.grouping import changes, owners
from nlmixed.design.table import Index
from nlmixed.structures.correlation import CorSymm

_MOST_OCCASIONS = 1.5  # distinct values of a column that numbers the visits, over the most rows that a group has


def doubts_about(design: Design) -> list[str]:
    found = [*_labels(design), *_idle_powers(design), *_shifted_occasions(design), *dose_doubts.doubts_about(design)]
    return list(dict.fromkeys(found))


def _labels(design: Design) -> Iterator[str]:
    """A twin matters in each row that `subset` reads, since it can decide whether the row is used."""
    table, in_subset, groups = design.table, design.subset_names, design.group_names
    for name in design.column_names:
        if table.kind(name) in ("text", "category"):
            used = Columns(table, design.rows.columns.source).labels((name,)).levels.tolist()
            read = table.labels(name).levels.tolist() if name in in_subset or _is_dosed(design, name) else used
            yield from lookalikes.twins(name, read, are_groups=name in groups)
            yield from lookalikes.placeholders(name, read if _is_dosed(design, name) else used)


def _is_dosed(design: Design, name: str) -> bool:
    """Whether the column says whose dose a row is. A dose under an odd label is among no subject's rows."""
    schedule = design.translator.schedule
    return schedule is not None and schedule.subject == name


def _idle_powers(design: Design) -> Iterator[str]:
    random = [part.terms for level in design.levels for block in level.blocks for part in block.parts]
    for terms in (*design.spec.fixed.values(), *random):
        for node in terms.idle_powers:
            yield f"In a linear formula {node} is only {node.args[0]}, as in R. For the power write I({node})."


def _shifted_occasions(design: Design) -> Iterator[str]:
    """A correlation with no time counts each group's rows, so a gap moves the later ones up an occasion."""
    serial, rows = design.spec.serial, design.rows
    if serial is None or serial.coordinates or not serial.structure._uses_time:
        return
    is_first = changes(rows.visit)
    visits, block = rows.visit[is_first], owners(rows.block_start)[is_first]
    by_position = isinstance(serial.structure, CorSymm)
    name = serial.structure._name()
    remedy = "Name a column that numbers the visits, with time= or in `form`."
    candidates = _occasion_columns(design, visits, block)
    irregular = {own: _out_of_step(codes, block, by_position) for own, codes in candidates.items()}
    if any(not _out_of_step(codes, block, True).any() for codes in candidates.values()) and by_position:
        return  # each position is one occasion, whatever rows are blank
    if (is_late := _out_of_step(_places_in_frame(design)[visits], block, by_position)).any():
        yield (
            f"{name} has no time, so it counts each group's rows as occasions. A row before "
            f"{design.table.rows_text(visits[is_late])} is dropped, which moves the later ones up. {remedy}"
        )
    elif irregular and all(mask.any() for mask in irregular.values()):
        column, is_odd = next(iter(irregular.items()))
        if _out_of_step(candidates[column], block, True).any():
            yield (
                f"{name} has no time, so it counts each group's rows as occasions. But by {column!r}, visits are "
                f"absent or out of order, as at {design.table.rows_text(visits[is_odd])}. {remedy}"
            )


def _places_in_frame(design: Design) -> Index:
    """Each row's number in its group of correlated errors, were no row dropped."""
    order, table = design.order, design.table
    source = tuple(part for own in (*(source for _, source in order.levels), *order.blocks) for part in own)
    groups = Columns(table, allows_infinity=True).labels(source).codes if source else np.zeros(table.size, np.intp)
    is_visit = design.wanted.any(axis=1) | design.selection.missing | design.selection.left_out
    return pd.Series(is_visit).groupby(groups).cumsum().to_numpy()


def _occasion_columns(design: Design, visits: Index, block: Index) -> dict[str, Index]:
    """The codes of the model's columns that have a few values, and none of them twice in a group."""
    responses = design.names(outcome.response for outcome in design.spec.outcomes)
    found, most_rows = {}, np.bincount(block).max()
    for name in design.column_names:
        codes, levels = Columns(design.table, visits).labels((name,))
        is_short = 2 < len(levels) <= _MOST_OCCASIONS * most_rows and block[-1] > 0
        if name not in responses and is_short and pd.Index(block * len(levels) + codes).is_unique:
            found[name] = codes
    return found


def _out_of_step(occasion: Index, block: Index, by_position: bool) -> np.ndarray:
    """By visit. With `by_position` the k-th rows of all groups must be one occasion, and else all steps alike."""
    position = np.arange(len(block)) - np.searchsorted(block, block)
    if by_position:
        longest = occasion[block == np.bincount(block).argmax()]
        return occasion != longest[position]
    steps = np.abs(np.diff(occasion, prepend=0))
    return (position > 0) & (steps != steps[position > 0].min(initial=np.iinfo(np.intp).max))
