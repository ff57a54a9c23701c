"""Doubts about the event records of a model with differential equations."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nlmixed.design.design import Design
from nlmixed.design.events import Events, coded_column
from nlmixed.design.history import series_of
from nlmixed.design.rows import Rows
from nlmixed.errors import listing
from nlmixed.formula.unknown import Mask
from nlmixed.specification.differential import Timeline

_DURATIONS = ("DUR", "TINF")  # of an infusion, in the files of nlmixr2 and Monolix


def doubts_about(design: Design) -> Iterator[str]:
    timeline = design.spec.timeline
    if timeline is None or timeline.events is None:
        return
    rows = design.rows
    events = Events(rows.table, timeline)
    is_read = np.zeros(rows.table.size, bool)
    is_read[rows.columns.positions] = True
    if not (events.is_dose & is_read).any():
        yield "No dose comes before a response. If the amounts are not in AMT, name them: events={'amt': 'dose'}."
        return
    for option, state in timeline.dosing:
        if not (events.takes(option, state) & is_read).any():
            which = {"rate": " with RATE = -1", "duration": " with RATE = -2"}.get(option, "")
            yield f"`{option}` of {timeline.states[state]!r} has no effect, since no dose{which} goes into that state."
    yield from _doses_left_out(rows, timeline, events.is_event & design.selection.doses_left_out)
    yield from _unread_durations(design, events.is_dose & is_read & (events.rate == 0))
    for k in range(len(design.spec.outcomes)):
        yield from _pooled_compartments(design, events, k)
        yield from _unread_censoring(design, k)


def _doses_left_out(rows: Rows, timeline: Timeline, is_left_out: Mask) -> Iterator[str]:
    table = rows.table
    series = series_of(table, timeline)
    last = np.full(series.max() + 2, -1)
    np.maximum.at(last, series[rows.visit], rows.visit)
    if (at := np.flatnonzero(is_left_out & (np.arange(table.size) < last[series]))).size:
        yield (
            f"`subset` leaves out the events in {table.rows_text(at)}, which come before responses that it keeps. To "
            "leave out only responses, set MDV to 1 in their rows."
        )


def _unread_durations(design: Design, is_bolus: Mask) -> Iterator[str]:
    table = design.table
    for name, values in filter(None, (coded_column(table, wanted) for wanted in _DURATIONS)):
        if name not in design.column_names and (at := np.flatnonzero(is_bolus & (values > 0))).size:
            yield (
                f"The model does not read {name}, so the dose in {table.rows_text(at)} is a bolus. If {name} is the "
                f"duration of an infusion, set RATE to the amount over {name} there."
            )


def _pooled_compartments(design: Design, events: Events, k: int) -> Iterator[str]:
    """In NONMEM an observation's CMT picks what it measures. Here only the formula does."""
    name = events.names.get("cmt")
    if name is None or name in design.needs[k].others:
        return
    numbers = np.unique(events.compartment[design.wanted[:, k]])
    observed = [int(number) for number in numbers if number > 0]
    if len(observed) > 1:
        outcome = design.spec.outcomes[k]
        yield (
            f"The responses of {outcome.name!r} lie in the compartments {listing(observed)} of {name}, but one curve "
            f"is fitted to them all. Give each its own formula, as in {outcome.response}[{name} == ...] ~ ..."
        )


def _unread_censoring(design: Design, k: int) -> Iterator[str]:
    """nlmixr2 and Monolix censor the rows in which CENS is not 0."""
    outcome = design.spec.outcomes[k]
    found = coded_column(design.table, "CENS")
    if found is None or outcome.censoring:
        return
    name, values = found
    if name not in design.column_names and (at := np.flatnonzero(design.wanted[:, k] & (values != 0))).size:
        yield (
            f"{name} marks {design.table.rows_text(at)} as censored, but the response there is fitted as exact. For "
            f'values under a limit write Surv({outcome.response}, {name} == 0, type = "left").'
        )
