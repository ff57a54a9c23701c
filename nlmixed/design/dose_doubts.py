"""Doubts about dose rows, and about the columns of NONMEM's files, which no curve reads by itself."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nlmixed.design import doses
from nlmixed.design.columns import Array, Columns, names_in
from nlmixed.design.design import Design
from nlmixed.design.table import Table
from nlmixed.errors import DataError
from nlmixed.formula.compartments import DOSES
from nlmixed.formula.translate import Schedule

_FIRST_RESET = 3  # EVID 3 and 4 empty the compartments
_LAST_RESET = 4
# What each column says where it is not 0, and how to say it here.
_DOSING_COLUMNS = {
    "ADDL": "further doses. Give each dose a row of its own",
    "SS": "a steady state. Pass the curve an `interval`, as in interval = II * SS",
    "RATE": "an infusion. Use infusion1 or infusion2, with a duration such as ifelse(RATE > 0, AMT / RATE, 0)",
}


def doubts_about(design: Design) -> Iterator[str]:
    yield from _marked_as_no_observation(design)
    if schedule := design.translator.schedule:
        yield from _responses_in_dose_rows(design, schedule)
        yield from _doses_left_out(design, schedule)
        yield from _doubled_doses(design, schedule)
        yield from _unread_columns(design, schedule)
        yield from _changing_parameters(design)


def _nonmem_column(table: Table, wanted: str) -> tuple[str, Array] | None:
    """By its name in any case, with 0 for "." and for a missing value."""
    for name in table.columns:
        if name.upper() == wanted:
            try:
                return name, np.nan_to_num(pd.to_numeric(table.series(name), errors="coerce").to_numpy(float))
            except (DataError, TypeError, ValueError):
                return None
    return None


def _marked_as_no_observation(design: Design) -> Iterator[str]:
    for name, values in filter(None, (_nonmem_column(design.table, own) for own in ("MDV", "EVID"))):
        is_marked = design.wanted.any(axis=1) & (values != 0)
        is_flag = (values == 0).any() and np.isin(values, (0, 1, 2, 3, 4)).all() | (values.max() > 100)  # 101: a dose
        if is_marked.any() and is_flag and name not in design.column_names:
            yield (
                f"{name} marks {design.table.rows_text(np.flatnonzero(is_marked))} as no observation, but the response "
                f"there is fitted. To leave it out give subset='{name} == 0', which keeps the doses."
            )
            return


def _responses_in_dose_rows(design: Design, schedule: Schedule) -> Iterator[str]:
    table, fillers = design.table, design.selection.fillers
    if fillers.any():
        yield (
            f"Every dose row has one and the same response, so it is taken for a filler, and those {fillers.sum():,} "
            "values are not fitted. Set them to NaN. A measurement that is meant needs a row of its own."
        )
    is_dose = doses.is_dose(Columns(table), schedule)
    for k, outcome in enumerate(design.spec.outcomes):
        names = design.names([outcome.response])
        if len(names) != 1 or table.kind(names[0]) != "number":
            continue
        values, is_fitted = table.numbers(names[0]), is_dose & design.wanted[:, k]
        is_constant = is_fitted.sum() > 2 and np.ptp(values[is_fitted]) == 0
        if (at := np.flatnonzero(is_fitted & ((values == 0) | is_constant))).size:
            yield (
                f"{names[0]!r} is {values[at[0]]:g} in the dose {table.rows_text(at)}, and is fitted as a measurement "
                "just before the dose. If it only fills the cell, set it to NaN."
            )


def _doses_left_out(design: Design, schedule: Schedule) -> Iterator[str]:
    """Not those with a dose at the same time in their place, as when each period's clock starts afresh."""
    table, left_out = design.table, design.selection.doses_left_out
    if not left_out.any():
        return
    subject, time = table.labels(schedule.subject).codes, Columns(table, allows_infinity=True).array(schedule.time)
    last_response = pd.Series(np.where(design.wanted.any(axis=1), time, -np.inf)).groupby(subject).transform("max")
    moments = pd.MultiIndex.from_arrays([subject, time])
    is_replaced = moments.isin(moments[doses.is_dose(Columns(table), schedule)])
    if (at := np.flatnonzero(left_out & (time < last_response.to_numpy()) & ~is_replaced)).size:
        yield (
            f"`subset` leaves out the dose in {table.rows_text(at)}, though later responses of the subject are fitted. "
            f"To keep every dose, add `| {names_in([schedule.dose])[0]} > 0` to the condition."
        )


def _doubled_doses(design: Design, schedule: Schedule) -> Iterator[str]:
    columns = design.rows.columns
    given = np.flatnonzero(columns.array(DOSES.amount) != 0)
    keys = columns.labels((schedule.subject,)).codes, columns.array(schedule.time), columns.array(DOSES.duration)
    if (at := given[pd.MultiIndex.from_arrays([key[given] for key in keys]).duplicated(keep=False)]).size:
        yield (
            f"A {schedule.subject} has several doses at one time, in {columns.rows_text(at)}, and they add up. If they "
            "belong to periods whose clocks start afresh, give each period its own subject label in the curve."
        )


def _unread_columns(design: Design, schedule: Schedule) -> Iterator[str]:
    table, rows = design.table, design.rows.columns
    given = np.unique(rows.positions[rows.array(DOSES.amount) != 0])
    is_said = {"SS": schedule.interval is not None, "RATE": schedule.duration is not None}
    for wanted, meaning in _DOSING_COLUMNS.items():
        if not is_said.get(wanted) and (found := _nonmem_column(table, wanted)):
            name, values = found
            is_about_doses = not values[design.wanted.any(axis=1)].all()  # and not, say, a heart rate
            if (at := given[values[given] != 0]).size and is_about_doses and name not in design.column_names:
                yield f"The curve does not read {name}, which in {table.rows_text(at)} would mean {meaning}."
    if found := _nonmem_column(table, "EVID"):
        name, values = found
        if (at := np.flatnonzero((values >= _FIRST_RESET) & (values <= _LAST_RESET) & design.selection.chosen)).size:
            yield (
                f"The curve does not read {name}, which in {table.rows_text(at)} would empty the compartments. Give "
                "the rows from each reset on their own subject label in the curve."
            )


def _changing_parameters(design: Design) -> Iterator[str]:
    """A row's parameters act from the last dose before it, so a change also alters what earlier rows had left."""
    columns, of_effects = design.rows.columns, {effect.column for effect in design.effects}
    is_carried = columns.array(DOSES.carry)[1:] != 0
    for node, expression in design.translator.dosing_parameters:
        for data in design.parameter_columns(expression):
            if node.value == "quinModel" and data not in of_effects:  # nlme defines it so, for covariates
                continue
            if (at := 1 + np.flatnonzero(is_carried & (np.abs(np.diff(columns.array(data))) > 0))).size:
                yield (
                    f"A parameter of {node.value} changes within a subject, as in {columns.rows_text(at[:1])}. Its new "
                    "value acts from the last dose before that row, and so rewrites what was left of earlier doses: "
                    "the amount is not continuous. That is right only if they have washed out."
                )
                return
