"""What a model with differential equations needs of its sorted rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nlmixed.design.columns import Codes
from nlmixed.design.grouping import changes, owners
from nlmixed.design.history import series_of
from nlmixed.design.rows import Rows
from nlmixed.errors import DataError, UnsupportedError
from nlmixed.formula.expression import Expr, column, leaves
from nlmixed.specification.differential import Timeline, event_column


def require_sound(rows: Rows, timeline: Timeline, columns: Sequence[Expr]) -> None:
    """For the rows of a fit. `columns` are the data that the equations read."""
    _require_known_levels(rows, columns)
    _require_whole_subjects(rows, timeline)
    _require_unsplit_solutions(rows, timeline)


def _require_known_levels(rows: Rows, columns: Sequence[Expr]) -> None:
    """A factor learns its levels from the responses, and its columns would read another one as the reference."""
    for key in leaves(columns, "column"):
        if isinstance(key, Codes) and (is_unknown := np.isnan(rows.columns.array(column(key)))).any():
            raise DataError(
                f"{key.name} has a level in {rows.columns.rows_text(is_unknown)} that no response has. Give those rows "
                "one of the responses' levels."
            )


def _require_whole_subjects(rows: Rows, timeline: Timeline) -> None:
    """If the subjects are no level of the groups, each must lie in one group."""
    subject = event_column(rows.table.columns, timeline.events, "id") if timeline.events is not None else None
    grouped = [part for source in (*(source for _, source in rows.order.levels), *rows.order.blocks) for part in source]
    if subject is None or subject in grouped:
        return
    subjects = rows.table.labels(subject).codes
    series = series_of(rows.table, timeline)
    is_labelled = series >= 0
    if len(np.unique(series[is_labelled])) > len(np.unique(subjects[is_labelled])):
        inner = rows.grouping.names[-1]
        raise UnsupportedError(
            f"The rows of one {subject} span several groups of {inner}. For occasions, nest them in the subjects, as "
            f"in list({subject} = ..., {inner} = ...). If each group has its own doses, give events={{'id': None}}."
        )


def _require_unsplit_solutions(rows: Rows, timeline: Timeline) -> None:
    """The solver starts afresh in each innermost group. Only a further predictor's terms can add one in a series."""
    series = rows.columns.take(series_of(rows.table, timeline))
    leaf = owners(rows.grouping.row_starts[-1])
    n_pieces = np.count_nonzero(changes(series) | changes(leaf))
    if n_pieces > len(np.unique(series)):
        whole = ":".join(timeline.series)
        raise UnsupportedError(
            f"The groups of {rows.grouping.names[-1]} split the rows of one {whole}, which have one solution of `ode`. "
            f"In `ziformula` and `dispformula` use groups that are the same in all those rows, as in (1 | {whole})."
        )
