"""NONMEM's columns of events, read and checked."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nlmixed.design.columns import Array, Columns
from nlmixed.design.table import Table
from nlmixed.errors import MANY, DataError, UnsupportedError, listing
from nlmixed.formula.dynamics import ROW, RateCode, Route
from nlmixed.formula.expression import Expr, column
from nlmixed.formula.unknown import Mask
from nlmixed.specification.differential import EVENT_COLUMNS, Timeline, event_column

OBSERVATION, DOSE, OTHER, RESET, RESET_AND_DOSE = range(5)  # the values of EVID
TRANSIENT, REPLACES, ADDS = range(3)  # the values of SS
_KINDS = (OBSERVATION, DOSE, OTHER, RESET, RESET_AND_DOSE)
_MOST_FURTHER = 1_000_000  # doses in one row: more is a misplaced column, and would take hours


def without_dots(table: Table) -> Table:
    """With "." as a missing value. A column that has nothing else but numbers becomes numbers."""
    replaced = {}
    for name in table.columns:
        if table.columns.count(name) == 1 and (values := _without_dots(table.series(name))) is not None:
            replaced[name] = values
    if not replaced:
        return table
    frame = table.frame.copy(deep=False)
    for name, values in replaced.items():
        frame[name] = values
    return Table(frame, table.as_version_1)


def _without_dots(series: pd.Series) -> Any:
    """The column's values, or None if it has no dot."""
    if series.dtype.kind not in "OU":  # Arrow's text is "U"
        return None
    values = series.to_numpy(object, na_value=None)
    is_dot = np.array([isinstance(value, str) and value.strip() == "." for value in values], bool)
    if not is_dot.any():
        return None
    others = np.where(is_dot, None, values)
    try:
        return pd.to_numeric(others).astype(float)
    except (TypeError, ValueError):
        if not isinstance(series.dtype, pd.CategoricalDtype):
            return others
    dots = set(values[is_dot])
    return series.array.set_categories([level for level in series.dtype.categories if level not in dots])


def in_any_case(table: Table, wanted: str) -> str | None:
    """The column whose name in capitals is the one `wanted`."""
    return next((name for name in table.columns if name.upper() == wanted), None)


def coded_column(table: Table, wanted: str) -> tuple[str, Array] | None:
    """The name and the numbers of a column that the model may not read, with 0 for "." and for a missing value."""
    if (name := in_any_case(table, wanted)) is None:
        return None
    try:
        return name, np.nan_to_num(pd.to_numeric(table.series(name), errors="coerce").to_numpy(float))
    except (DataError, TypeError, ValueError):
        return None


def columns_of(table: Table, timeline: Timeline) -> dict[str, str]:
    """By role, the columns of events that the table has."""
    if timeline.events is None:
        return {}
    found = {role: event_column(table.columns, timeline.events, role) for role in EVENT_COLUMNS}
    return {role: name for role, name in found.items() if name is not None}


def spelt_alike(table: Table, fitted: Table, timeline: Timeline) -> Table:
    """With the fit's names for its columns of events, and NONMEM's for others, so that the two can be stacked."""
    known = columns_of(fitted, timeline)
    names = {name: known.get(role, role.upper()) for role, name in columns_of(table, timeline).items()}
    is_same = all(old == new for old, new in names.items())
    return table if is_same else Table(table.frame.rename(columns=names))


class Events:
    """Each array has a place for every row of the table. A column that is absent, or a missing value, is 0."""

    def __init__(self, table: Table, timeline: Timeline) -> None:
        self.table = table
        self.timeline = timeline
        self.names = columns_of(table, timeline)
        self.columns = Columns(table)
        self.amount = self._numbers("amt")
        self.rate = self._numbers("rate")
        self.steady = self._numbers("ss")
        self.interval = self._numbers("ii")
        self.n_further = self._numbers("addl")
        self.is_endless = (self.steady != 0) & (self.amount == 0) & (self.interval == 0) & (self.rate != 0)
        given = self._given("evid")
        self.kind = np.where(np.isnan(given), (self.amount != 0) | self.is_endless, given)
        self.is_dose = (self.kind == DOSE) | (self.kind == RESET_AND_DOSE)
        self.is_reset = (self.kind == RESET) | (self.kind == RESET_AND_DOSE)
        self.is_event = self.is_dose | self.is_reset

    def _given(self, role: str) -> Array:
        return self.columns.array(column(self.names[role])) if role in self.names else np.full(self.table.size, np.nan)

    def _numbers(self, role: str) -> Array:
        return np.nan_to_num(self._given(role))

    @property
    def is_unobserved(self) -> Mask:
        """Whatever the row's response."""
        return np.asarray((self.kind != OBSERVATION) | (self._numbers("mdv") != 0))

    @cached_property
    def compartment(self) -> Array:
        """Its number from 1, which a name is turned into. 0 is the default, and NaN a name that is not known."""
        if "cmt" not in self.names:
            return np.zeros(self.table.size)
        codes, levels = self.table.labels(self.names["cmt"])
        states = self.timeline.states
        numbers = [states.index(x) + 1 if x in states else pd.to_numeric(x, errors="coerce") for x in levels.tolist()]
        return np.array([*numbers, 0], float)[codes]

    @property
    def state(self) -> Array:
        return np.where(self.is_dose, np.maximum(self.compartment - 1, 0), 0)

    def takes(self, option: str, state: int) -> Mask:
        """The doses on which an option of the model acts."""
        codes = {"rate": RateCode.MODELLED_RATE, "duration": RateCode.MODELLED_DURATION}
        return np.asarray(self.is_dose & (self.state == state) & (option not in codes or self.rate == codes[option]))

    def require_sound(self, is_read: Mask) -> None:
        states = self.timeline.states
        is_dose = self.is_dose
        is_periodic = is_dose & (self.steady != 0) & ~self.is_endless
        faults = {
            "EVID is not 0, 1, 2, 3 or 4": ~np.isin(self.kind, _KINDS),
            "The amount is negative": self.amount < 0,
            "There is an amount, but EVID is not 1 or 4,": (self.amount != 0) & ~is_dose,
            "The dose has no amount": is_dose & np.isnan(self._given("amt")) & ~self.is_endless,
            f"The dose's compartment is neither one of {listing(states, MANY)} nor a number from 1 to {len(states)}": (
                is_dose & ~np.isin(self.compartment, range(len(states) + 1))
            ),
            "RATE is negative, but not -1 or -2,": is_dose & (self.rate < 0) & ~np.isin(self.rate, list(RateCode)),
            "II is negative": is_dose & (self.interval < 0),
            f"ADDL is not a whole number from 0 to {_MOST_FURTHER:,}": (
                is_dose & ((self.n_further % 1 != 0) | (self.n_further < 0) | (self.n_further > _MOST_FURTHER))
            ),
            "SS is not 0, 1 or 2": is_dose & ~np.isin(self.steady, (TRANSIENT, REPLACES, ADDS)),
            "ADDL or SS has no interval II": (is_periodic | is_dose & (self.n_further > 0)) & (self.interval == 0),
            "An endless infusion has RATE = -2": is_dose & self.is_endless & (self.rate == RateCode.MODELLED_DURATION),
        }
        for problem, is_faulty in faults.items():
            self._refuse(is_faulty & is_read, problem, "Correct it: an event cannot be dropped.")
        for option, code in (("rate", RateCode.MODELLED_RATE), ("duration", RateCode.MODELLED_DURATION)):
            for k, name in enumerate(states):
                if (option, k) not in self.timeline.dosing:
                    remedy = f"Give it, as in {option}={ {name: option[0].upper() + '1'} }."
                    self._refuse(self.takes(option, k) & is_read, f"RATE = {code} asks for a modelled {option}", remedy)
        for key, names in self.timeline.dosing.items():
            for name in filter(self.table.columns.__contains__, names):
                is_missing = self.takes(*key) & is_read & self.table.is_missing(name)
                self._refuse(is_missing, f"{name!r}, which `{key[0]}` reads, is missing", "Fill it in.")
        self._require_supported(is_read)

    def _require_supported(self, is_read: Mask) -> None:
        system = self.timeline.system
        is_steady = self.is_dose & (self.steady != 0)
        one_by_one = "Give the earlier doses themselves, with ADDL."
        cases = [
            (self.compartment < 0, "A negative CMT turns a compartment off", "Take differences of the state instead."),
            (is_steady & system.reads_time, "Equations that read the time have no steady state for SS", one_by_one),
            (
                is_steady & (self.steady == ADDS) & (not system.is_homogeneous),
                "SS = 2 adds up solutions, which holds only for linear equations with no input but the doses",
                one_by_one,
            ),
        ]
        for is_case, problem, remedy in cases:
            if (at := np.flatnonzero(is_case & is_read)).size:
                raise UnsupportedError(f"{problem} ({self.table.rows_text(at)}). {remedy}")

    def _refuse(self, is_faulty: Mask, problem: str, remedy: str) -> None:
        if (at := np.flatnonzero(is_faulty)).size:
            raise DataError(f"{problem} in {self.table.rows_text(at)}. {remedy}")

    def dose_columns(self) -> dict[Expr, Array]:
        """Each is 0 in a row with no dose."""
        route = np.select([self.is_endless, self.rate != 0], [Route.ENDLESS_INFUSION, Route.INFUSION], Route.BOLUS)
        values = {
            ROW.route: route,
            ROW.state: self.state,
            ROW.amount: self.amount,
            ROW.interval: self.interval,
            ROW.n_further: self.n_further,
            ROW.steady: self.steady,
            ROW.rate: self.rate,
        }
        return {key: np.where(self.is_dose, value, 0.0) for key, value in values.items()}

    @property
    def is_fresh(self) -> Mask:
        """Where no earlier row counts."""
        return np.asarray(self.is_reset | self.is_dose & (self.steady == REPLACES))
