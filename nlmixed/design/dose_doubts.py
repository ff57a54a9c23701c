"""Doubts about dose rows, and about the columns of NONMEM's files, which no curve reads by itself.

They are the same for the data of a fit, for a history, and for rows to predict at.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from nlmixed.design import doses
from nlmixed.design.columns import Array, Columns, names_in
from nlmixed.design.design import Design
from nlmixed.design.events import coded_column, in_any_case
from nlmixed.design.rows import Rows
from nlmixed.design.selection import Selection, any_outcome
from nlmixed.design.table import Index, Table
from nlmixed.errors import DataError, listing
from nlmixed.formula import labels
from nlmixed.formula.compartments import DOSES
from nlmixed.formula.translate import Schedule
from nlmixed.formula.unknown import Mask

_EVENTS = (0, 1, 2, 3, 4)  # the values of EVID
_DOSE_EVENTS = (1, 4)
_RESETS = (3, 4)  # these empty the compartments
_CODED_DOSES = 100  # above it, as in 101, rxode2's EVID is a dose with its compartment
# What each column says where it is not 0, and how to say it here.
_DOSING_COLUMNS = {
    "ADDL": "further doses. Give each dose a row of its own",
    "SS": "a steady state. Pass the curve an `interval`, as in interval = II * SS",
    "RATE": "an infusion. Use infusion1 or infusion2, with a duration such as ifelse(RATE > 0, AMT / RATE, 0)",
}


def doubts_about(design: Design) -> Iterator[str]:
    yield from about_responses(design, design.table, design.selection)
    yield from _changing_parameters(design, design.rows)


def about_responses(design: Design, table: Table, selection: Selection) -> Iterator[str]:
    """For the data of the fit, or a history."""
    is_response = any_outcome(selection.wanted)
    yield from _marked_as_no_observation(design, table, is_response)
    schedule = design.translator.schedule
    if schedule and table.has(_dosing_names(schedule)):
        dosing = _Dosing(design, schedule, table.without_doses(selection.doses_left_out), is_response)
        yield from dosing.responses_in_dose_rows(selection)
        yield from dosing.doses_left_out(selection.doses_left_out)
        yield from dosing.doubts(selection.chosen)


def about_new_data(design: Design, table: Table, wanted: Mask) -> Iterator[str]:
    """For rows to predict at, whose responses are not read."""
    schedule = design.translator.schedule
    if schedule and table.has(_dosing_names(schedule)):
        yield from _Dosing(design, schedule, table, any_outcome(wanted)).doubts(np.ones(table.size, bool))


def about_new_rows(design: Design, rows: Rows) -> Iterator[str]:
    """For rows to predict at, once they have the doses of the fit and of a history."""
    schedule = design.translator.schedule
    if schedule is None:
        return
    if not any(_changing_parameters(design, design.rows)):  # or the fit has said so
        yield from _changing_parameters(design, rows)
    codes, subjects = rows.columns.labels((schedule.subject,))
    undosed = subjects[np.setdiff1d(codes, codes[rows.columns.array(DOSES.amount) != 0])].tolist()
    if not undosed:
        return
    fitted = design.used.labels((schedule.subject,)).levels.tolist()
    if new := [label for label, place in zip(undosed, labels.match(undosed, fitted), strict=True) if place < 0]:
        yield (
            f"{schedule.subject} {listing(new)} has no dose, here or in the fitted data, so its concentration is 0 "
            "whatever the parameters. Add its dose rows, or check its label."
        )


def _dosing_names(schedule: Schedule) -> list[str]:
    return names_in(part for part in schedule if part is not None)


def _is_event_code(values: Array) -> bool:
    return bool(np.all(np.isin(values, _EVENTS) | (values > _CODED_DOSES)))


def _marked_as_no_observation(design: Design, table: Table, is_response: Mask) -> Iterator[str]:
    for name, values in filter(None, (coded_column(table, wanted) for wanted in ("MDV", "EVID"))):
        is_marked = is_response & (values != 0)
        if is_marked.any() and (values == 0).any() and _is_event_code(values) and name not in design.column_names:
            remedy = f"give subset='{name} == 0', which keeps the doses" if table is design.table else "set it to NaN"
            yield (
                f"{name} marks {table.rows_text(np.flatnonzero(is_marked))} as no observation, but the response "
                f"there is fitted. To leave it out {remedy}."
            )
            return


class _Dosing:
    """The doses in a table, for the subjects that have a row that `is_wanted`."""

    def __init__(self, design: Design, schedule: Schedule, table: Table, is_wanted: Mask) -> None:
        self.design = design
        self.schedule = schedule
        self.table = table
        self.is_wanted = is_wanted
        self.columns = Columns(table, is_new=True, allows_infinity=True)
        self.subject = table.labels(schedule.subject).codes
        self.time = self.columns.array(schedule.time)
        self.is_relevant = np.isin(self.subject, self.subject[is_wanted])
        self.is_dose = doses.is_dose(self.columns, schedule) & self.is_relevant
        self.given = np.flatnonzero(self.is_dose)

    def doubts(self, is_chosen: Mask) -> Iterator[str]:
        yield from self._doubled_doses()
        yield from self._unread_columns()
        yield from self._pooled_compartments()
        found = coded_column(self.table, "EVID")
        if found and _is_event_code(found[1]):
            yield from self._contradicted_events(*found)
            yield from self._resets(*found, is_chosen)

    @cached_property
    def _dose_names(self) -> list[str]:
        return names_in([self.schedule.dose])

    def responses_in_dose_rows(self, selection: Selection) -> Iterator[str]:
        table = self.table
        if selection.fillers.any():
            yield (
                "Every dose row has one and the same response, so it is taken for a filler, and those "
                f"{selection.fillers.sum():,} values are not fitted. Set them to NaN. A measurement that is meant "
                "needs a row of its own."
            )
        for need, wanted in zip(self.design.needs, selection.wanted.T, strict=True):
            if len(need.response) != 1 or table.kind(name := need.response[0]) != "number":
                continue
            values = table.numbers(name)
            is_fitted = self.is_dose & wanted
            is_constant = is_fitted.sum() > 2 and np.ptp(values[is_fitted]) == 0
            if (at := np.flatnonzero(is_fitted & ((values == 0) | is_constant))).size:
                yield (
                    f"{name!r} is {values[at[0]]:g} in the dose {table.rows_text(at)}, and is fitted as a measurement "
                    "just before the dose. If it only fills the cell, set it to NaN."
                )

    def doses_left_out(self, left_out: Mask) -> Iterator[str]:
        """Not those with a dose at the same time in their place, as when each period's clock starts afresh."""
        if not left_out.any():
            return
        last_response = pd.Series(np.where(self.is_wanted, self.time, -np.inf)).groupby(self.subject).transform("max")
        moments = pd.MultiIndex.from_arrays([self.subject, self.time])
        is_replaced = moments.isin(moments[self.is_dose])
        if (at := np.flatnonzero(left_out & (self.time < last_response.to_numpy()) & ~is_replaced)).size:
            yield (
                f"`subset` leaves out the dose in {self.table.rows_text(at)}, though later responses of the subject "
                f"are fitted. To keep every dose, add `| {self._dose_names[0]} > 0` to the condition."
            )

    def _doubled_doses(self) -> Iterator[str]:
        keys = [self.subject, self.time]
        if self.schedule.duration is not None:
            keys.append(np.nan_to_num(self.columns.array(self.schedule.duration)))
        moments = np.array([key[self.given] for key in keys])
        order = np.lexsort(moments)
        repeats = np.flatnonzero(~np.diff(moments[:, order]).any(axis=0))
        if repeats.size:
            at = self.given[order[np.append(repeats, repeats + 1)]]
            yield (
                f"A {self.schedule.subject} has several doses at one time, in {self.table.rows_text(at)}, and they add "
                "up. If they belong to periods whose clocks start afresh, give each period its own subject label in "
                "the curve."
            )

    def _unread_columns(self) -> Iterator[str]:
        is_said = {"SS": self.schedule.interval is not None, "RATE": self.schedule.duration is not None}
        for wanted, meaning in _DOSING_COLUMNS.items():
            if is_said.get(wanted) or not (found := coded_column(self.table, wanted)):
                continue
            name, values = found
            elsewhere = values[self.is_wanted & ~self.is_dose]
            is_about_doses = not (elsewhere.size and elsewhere.all())  # and not, say, a heart rate
            at = self.given[values[self.given] != 0]
            if at.size and is_about_doses and name not in self.design.column_names:
                yield f"The curve does not read {name}, which in {self.table.rows_text(at)} would mean {meaning}."

    def _pooled_compartments(self) -> Iterator[str]:
        name = in_any_case(self.table, "CMT")
        is_read = name in self._dose_names or any(name in need.others for need in self.design.needs)
        if name is None or is_read:
            return
        try:
            compartments = Columns(self.table, self.given).labels((name,)).levels.tolist()
        except DataError:  # the model does not use the column
            return
        if len(compartments) > 1:
            yield (
                f"The doses go into the compartments {listing(compartments)} of {name}, but the curve does not read "
                "that column, and gives them all by one route. Keep only the doses of its own route."
            )

    def _contradicted_events(self, name: str, events: Array) -> Iterator[str]:
        if name in self._dose_names or not self._dose_names:
            return
        amount = self._dose_names[0]
        is_marked = np.isin(events, _DOSE_EVENTS) | (events > _CODED_DOSES)
        if (at := np.flatnonzero(self.is_dose & ~is_marked)).size:
            yield (
                f"{name} marks {self.table.rows_text(at)} as no dose, but the curve takes the {amount} there for one. "
                f"If {name} is right, set {amount} to 0 in those rows."
            )
        if len(self._dose_names) == 1:  # an expression in several columns may pick its doses
            amounts = self.columns.array(self.schedule.dose)
            is_treated = np.isin(self.subject, self.subject[self.given])  # a placebo's doses are all 0
            is_empty = np.isnan(amounts) | (amounts == 0) & is_treated
            if (at := np.flatnonzero(is_marked & is_empty & self.is_relevant)).size:
                yield (
                    f"{name} marks {self.table.rows_text(at)} as a dose, but {amount} has no amount there, so the "
                    f"curve gives none. Fill it in, or if no dose was given set {name} to 2."
                )

    def _resets(self, name: str, events: Array, is_chosen: Mask) -> Iterator[str]:
        """One that follows no dose of its subject, in the frame or in time, has nothing to empty."""
        resets = np.flatnonzero(np.isin(events, _RESETS) & (is_chosen | self.is_dose))
        follows_dose = self._after_first_dose(np.arange(self.table.size), resets)
        follows_dose |= self._after_first_dose(self.time, resets)
        if (at := resets[follows_dose]).size:
            yield (
                f"The curve does not read {name}, which in {self.table.rows_text(at)} would empty the compartments. "
                "Give the rows from each reset on their own subject label in the curve."
            )

    def _after_first_dose(self, clock: Array | Index, rows: Index) -> Mask:
        first = np.full(self.subject.max() + 2, np.inf)  # the last place is for rows with no subject
        np.fmin.at(first, self.subject[self.given], clock[self.given])
        return clock[rows] > first[self.subject[rows]]


def _changing_parameters(design: Design, rows: Rows) -> Iterator[str]:
    """A row's parameters act from the last dose before it, so a change also alters what earlier rows had left."""
    columns = rows.columns
    of_effects = {effect.column for effect in design.effects}
    for node, expression in design.translator.dosing_parameters:
        is_carried = columns.array(DOSES.carry)[1:] != 0
        for data in design.parameter_columns(expression):
            if node.value == "quinModel" and data not in of_effects:  # nlme defines it so, for covariates
                continue
            if not rows.table.has(names_in([data])):
                continue
            if (at := 1 + np.flatnonzero(is_carried & (np.abs(np.diff(columns.array(data))) > 0))).size:
                yield (
                    f"A parameter of {node.value} changes within a subject, as in {columns.rows_text(at[:1])}. Its new "
                    "value acts from the last dose before that row, and so rewrites what was left of earlier doses: "
                    "the amount is not continuous. That is right only if they have washed out."
                )
                return
