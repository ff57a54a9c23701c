"""Which rows of a table are used, and why the others are not. Nothing else drops a row."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from nlmixed.design import doses, events
from nlmixed.design.columns import Columns, names_in
from nlmixed.design.conditions import Conditions, Truth, conjuncts
from nlmixed.design.needs import Needs
from nlmixed.design.table import Table
from nlmixed.errors import DataError, listing
from nlmixed.formula.parser import parse
from nlmixed.formula.syntax import Syntax
from nlmixed.formula.translate import Schedule
from nlmixed.formula.unknown import Mask
from nlmixed.specification.specification import Specification


@dataclass(frozen=True)
class Selection:
    """Each mask has a place for every row of the table."""

    wanted: Mask  # (rows, outcomes): the responses that are fitted
    chosen: Mask  # by `subset`
    missing: Mask  # rows that are dropped for a missing value, in `subset` too
    left_out: Mask  # by `subset`, doses included
    doses_left_out: Mask
    fillers: Mask  # dose rows whose response is no measurement
    subset: Subset

    def counts(self) -> list[str]:
        """In words, each reason for which rows are not fitted."""
        reasons = {
            "dropped for missing values": self.missing,
            "left out by subset": self.left_out,
            "with a dose and a filler for its response": self.fillers,
        }
        counts = {reason: np.count_nonzero(rows) for reason, rows in reasons.items()}
        return [f"{n:,} {'row' if n == 1 else 'rows'} {reason}" for reason, n in counts.items() if n]


@dataclass(frozen=True)
class Subset:
    """What `subset` says of the rows of a table."""

    condition: Truth
    doses_left_out: Mask
    dose_parts: Sequence[Syntax] = ()  # the parts of the condition that apply to doses too
    is_number: bool = False  # and not a condition


def any_outcome(by_outcome: Mask) -> Mask:
    """From (rows, outcomes) to rows."""
    return by_outcome[:, 0] if by_outcome.shape[1] == 1 else np.asarray(by_outcome.any(axis=1))


def complete(table: Table, names: Iterable[str]) -> Mask:
    is_missing = np.zeros(table.size, bool)
    for name in set(names):
        if table.can_be_missing(name):
            is_missing |= table.is_missing(name)
    return ~is_missing


def dose_rows(spec: Specification, table: Table) -> Mask:
    """Those of a dosing curve, or the doses and resets of differential equations."""
    if spec.timeline:
        return events.Events(table, spec.timeline).is_event
    return doses.dose_rows(table, spec.translator.schedule)


def own_rows(spec: Specification, table: Table, need: Needs) -> Mask:
    """Those that an outcome in long form picks, and for any other all."""
    return _picking(spec, table, need).is_true


def _picking(spec: Specification, table: Table, need: Needs) -> Truth:
    if need.rows is None:
        return Truth(np.ones(table.size, bool), np.zeros(table.size, bool))
    conditions = Conditions(spec.translator, table, table)
    if conditions.is_number(need.rows):
        raise need.rows.error(
            f"A response's rows are picked by a condition, as in DV[DVID == 1], and {need.rows} is none."
        )
    return conditions.truth(need.rows)


def _has_response(table: Table, need: Needs) -> Mask:
    if need.is_interval:
        return np.logical_or.reduce([complete(table, [name]) for name in need.response])
    return complete(table, need.response)


def select(spec: Specification, table: Table, needs: Sequence[Needs]) -> Selection:
    """The rows to fit."""
    is_dose = dose_rows(spec, table)
    subset = _subset(spec, table, is_dose, {name for need in needs for name in need.response})
    selection = _selection(spec, table, needs, subset, is_dose)
    for outcome, need, wanted in zip(spec.outcomes, needs, selection.wanted.T, strict=True):
        if not wanted.any():
            raise _no_rows(table, outcome.name, [*need.response, *need.others], subset.condition)
    if spec.options.get("missing") == "raise":
        _refuse_missing(spec, table, needs, selection)
    return selection


def select_history(
    spec: Specification, fitted: Table, table: Table, needs: Sequence[Needs], parts: Sequence[Syntax], fit: Selection
) -> Selection:
    """The responses in other data that meet these parts of `subset`. A part applies to doses if it did in the fit."""
    conditions = Conditions(spec.translator, fitted, table)
    is_dose = dose_rows(spec, table)
    is_true = np.ones(table.size, bool)
    is_false = np.zeros(table.size, bool)
    doses_left_out = np.zeros(table.size, bool)
    for part in parts:
        truth = conditions.truth(part)
        is_true &= truth.is_true
        is_false |= truth.is_false
        if part in fit.subset.dose_parts:
            doses_left_out |= is_dose & truth.is_false
    return _selection(spec, table, needs, Subset(Truth(is_true, is_false), doses_left_out), is_dose)


def _selection(spec: Specification, table: Table, needs: Sequence[Needs], subset: Subset, is_dose: Mask) -> Selection:
    is_true, is_false = subset.condition
    schedule = None if spec.as_version_1 else spec.translator.schedule
    wanted = np.empty((table.size, len(needs)), bool, order="F")
    fillers = np.zeros(table.size, bool)
    is_unobserved = events.Events(table, spec.timeline).is_unobserved if spec.timeline else None
    is_visit = ~(is_dose if is_unobserved is None else is_unobserved)
    # The solver reads the covariates of rows with no response too, so it must be told of all that are left out.
    doses_left_out = subset.doses_left_out | is_false & ~is_dose if spec.timeline else subset.doses_left_out
    is_unpicked = np.ones(table.size, bool)  # by every outcome, and not just for want of a value
    for k, need in enumerate(needs):
        is_filler = filled_responses(table, schedule, need.response)
        is_own, is_foreign = _picking(spec, table, need)
        is_unpicked &= is_foreign
        is_measured = is_own & _has_response(table, need) & ~(is_filler if is_unobserved is None else is_unobserved)
        wanted[:, k] = is_true & is_measured & complete(table, need.others)
        fillers |= is_filler
        is_visit |= is_measured
    is_false = is_false | is_visit & is_unpicked
    return Selection(
        wanted=wanted,
        chosen=is_true,
        missing=is_visit & ~is_false & ~any_outcome(wanted),
        left_out=is_visit & is_false | subset.doses_left_out,
        doses_left_out=doses_left_out,
        fillers=fillers & ~is_false,
        subset=subset,
    )


def filled_responses(table: Table, schedule: Schedule | None, response: Sequence[str]) -> Mask:
    """The dose rows, if one value fills the response in all of them, as 0 does in NONMEM's files.

    That is certain only if some subject has two doses. Before a single dose, 0 can be a measurement.
    """
    nowhere = np.zeros(table.size, bool)
    if schedule is None or len(response) != 1 or table.kind(response[0]) != "number":
        return nowhere
    is_dose = doses.dose_rows(table, schedule)
    values = table.numbers(response[0])[is_dose]
    subjects = table.labels(schedule.subject).codes[is_dose]
    has_later_dose = len(np.unique(subjects)) < len(subjects)
    return is_dose if has_later_dose and np.all(values == values[0]) else nowhere


def _subset(spec: Specification, table: Table, is_dose: Mask, responses: set[str]) -> Subset:
    nowhere = np.zeros(table.size, bool)
    if "subset" not in spec.options:
        return Subset(Truth(~nowhere, nowhere), nowhere)
    node = parse(spec.options["subset"], "subset")
    if spec.as_version_1:
        condition = spec.translator.with_parameters(()).data(node)
        is_true = (Columns(table).array(condition) != 0) & complete(table, names_in([condition]))
        return Subset(Truth(is_true, ~is_true), nowhere)
    conditions = Conditions(spec.translator, table, table)
    conditions.require_condition(node)
    doses_left_out = np.zeros(table.size, bool)
    dose_parts = []
    for part in conjuncts(node) if is_dose.any() else ():
        is_false = conditions.truth(part).is_false
        # A part that reads the response, or that no dose meets, as EVID == 0, picks among the observations.
        if not is_false[is_dose].all() and responses.isdisjoint(conditions.columns_in([part])):
            doses_left_out |= is_dose & is_false
            dose_parts.append(part)
    return Subset(conditions.truth(node), doses_left_out, dose_parts, conditions.is_number(node))


def _refuse_missing(spec: Specification, table: Table, needs: Sequence[Needs], selection: Selection) -> None:
    condition = selection.subset.condition
    is_visit = selection.missing | any_outcome(selection.wanted)
    remedy = "Use missing='drop' to go on."
    for need in needs:
        is_checked = is_visit & condition.is_true & own_rows(spec, table, need)
        is_open = _has_response(table, need) & need.is_interval
        for name in (*need.response, *need.others):
            if (at := np.flatnonzero(table.is_missing(name) & is_checked & ~(is_open & (name in need.response)))).size:
                raise DataError(f"{name!r} is missing in {table.rows_text(at)}. {remedy}")
    if (at := np.flatnonzero(is_visit & ~condition.is_true & ~condition.is_false)).size:
        raise DataError(f"subset={spec.options['subset']!r} meets a missing value in {table.rows_text(at)}. {remedy}")
    if (at := np.flatnonzero(selection.missing)).size:
        raise DataError(f"The choice of an outcome's rows meets a missing value in {table.rows_text(at)}. {remedy}")


def _no_rows(table: Table, outcome: str, names: Sequence[str], condition: Truth) -> DataError:
    if not table.size:
        return DataError("The data have no rows.")
    if empty := [name for name in names if table.is_missing(name).all()]:
        cause = f"{listing(empty)} is missing throughout"
    else:
        cause = "each is missing a value or left out" if condition.is_true.any() else "`subset` leaves all of them out"
    return DataError(f"No rows are left for {outcome!r}: {cause}.")
