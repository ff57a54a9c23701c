"""Dose rows, turned into the event columns that the compartment curves read."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlmixed.design.columns import Array, Columns, names_in
from nlmixed.design.table import Index, Table
from nlmixed.errors import DataError
from nlmixed.formula.compartments import DOSES
from nlmixed.formula.translate import Schedule


class Events(NamedTuple):
    """Doses and the ends of infusions. An end borrows the covariates of its dose's row."""

    source: Index
    time: Array
    is_end: NDArray[np.bool_]


def _optional(rows: Columns, schedule: Schedule, name: str) -> Array:
    expression = getattr(schedule, name)
    return np.zeros(rows.size) if expression is None else np.nan_to_num(rows.array(expression))


def is_dose(frame: Columns, schedule: Schedule) -> NDArray[np.bool_]:
    """A dose of 0 is no dose, since some formats fill the column with it."""
    is_given = np.nan_to_num(frame.array(schedule.dose)) != 0
    left_out = frame.table.doses_left_out
    return is_given if left_out is None else is_given & ~frame.take(left_out)


def dose_rows(table: Table, schedule: Schedule | None) -> NDArray[np.bool_]:
    """There are none if the model has no dosing curve, or if new data lack the column of doses."""
    if schedule is None or not table.has(names_in([schedule.dose])):
        return np.zeros(table.size, bool)
    return is_dose(Columns(table), schedule)


def find_events(frame: Columns, schedule: Schedule, observed: Index) -> Events:
    """The events of the subjects that have one of the `observed` rows."""
    subject = frame.labels((schedule.subject,)).codes
    time = frame.array(schedule.time)
    dosed = is_dose(frame, schedule)
    duration, interval = (_optional(frame, schedule, name) for name in ("duration", "interval"))
    faults = {
        f"has no {schedule.subject}": subject < 0,
        "has no time": ~np.isfinite(time),
        "is negative, or has a negative duration or interval": (frame.array(schedule.dose) < 0)
        | (np.minimum(duration, interval) < 0),
        "is at steady state and lasts longer than its interval": (interval > 0) & (duration > interval),
    }
    dosed &= np.isin(subject, subject[observed]) | (subject < 0)
    for problem, is_faulty in faults.items():
        if (dosed & is_faulty).any():
            raise DataError(
                f"The dose in {frame.rows_text(dosed & is_faulty)} {problem}. Correct it: a dose cannot be "
                "dropped without changing every later concentration."
            )
    doses = np.flatnonzero(dosed)
    if not len(doses):
        raise DataError("The data have no dose rows for these subjects. Keep the rows with a dose and no response.")
    infusions = doses[duration[doses] > 0]
    times = np.concatenate([time[doses], time[infusions] + duration[infusions]])
    return Events(np.concatenate([doses, infusions]), times, np.arange(len(times)) >= len(doses))


def event_columns(
    rows: Columns, schedule: Schedule, time: Array, is_event: NDArray[np.bool_], is_end: NDArray[np.bool_]
) -> dict[Hashable, Array]:
    """The columns of `Doses`, for rows that are sorted by subject and time."""
    number = np.arange(rows.size)
    subject = rows.labels((schedule.subject,)).codes
    is_first = np.diff(subject, prepend=-1) != 0
    if is_first.sum() > subject.max() + 1 or np.any(np.diff(time)[~is_first[1:]] < 0):
        raise DataError(
            f"The doses of one {schedule.subject} span several groups of the random effects or the correlation. "
            "If each occasion's doses wash out before the next, give each occasion its own subject label in the curve."
        )
    is_given = is_event & ~is_end
    amount, duration, interval = (_optional(rows, schedule, name) for name in ("dose", "duration", "interval"))
    is_steady = is_given & (interval > 0)
    last_event = np.append(-1, np.maximum.accumulate(np.where(is_event, number, -1))[:-1])
    carry = (last_event >= np.maximum.accumulate(np.where(is_first, number, 0))) & ~is_steady

    # A steady-state dose replaces the whole history, so it also cancels the end of an infusion under way.
    era = np.cumsum(is_first | is_steady)
    era_of_dose = np.zeros(rows.table.size, np.intp)
    era_of_dose[rows.positions[is_given]] = era[is_given]
    change = (is_given & (duration > 0)) * 1 - (is_end & (era_of_dose[rows.positions] == era))
    restart = np.maximum.accumulate(np.where(is_first | is_steady, number, 0))
    rates = change * amount / np.where(duration > 0, duration, 1)
    n_running, rate = (total - total[restart] for total in (np.cumsum(change) - change, np.cumsum(rates) - rates))
    values = {
        "event": is_event,
        "carry": carry,
        "since": np.where(carry, time - time[last_event], 0),
        "amount": amount * is_given,
        "duration": duration * is_given,
        "interval": interval * is_given,
        "rate": rate * (n_running > 0),
    }
    return {getattr(DOSES, name).value: np.asarray(column, float) for name, column in values.items()}
