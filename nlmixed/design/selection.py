"""Which rows of a table are used, and why the others are not. Nothing else drops a row."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nlmixed.design import doses
from nlmixed.design.columns import Columns, names_in
from nlmixed.design.table import Table
from nlmixed.errors import DataError, listing
from nlmixed.formula.parser import parse
from nlmixed.formula.syntax import Syntax, column_name
from nlmixed.formula.translate import Schedule, Translator
from nlmixed.formula.unknown import Mask, unknown_rows
from nlmixed.specification.specification import Specification


class Needs(NamedTuple):
    """The columns without which an outcome cannot use a row."""

    response: Sequence[str]
    others: Sequence[str]


@dataclass(frozen=True)
class Selection:
    """Each mask has a place for every row of the table."""

    wanted: Mask  # (rows, outcomes): the responses that are fitted
    chosen: Mask  # by `subset`
    missing: Mask  # rows that are dropped for a missing value, in `subset` too
    left_out: Mask  # by `subset`, doses included
    doses_left_out: Mask
    fillers: Mask  # dose rows whose response is no measurement

    def counts(self) -> list[str]:
        """In words, each reason for which rows are not fitted."""
        reasons = {
            "dropped for missing values": self.missing,
            "left out by subset": self.left_out,
            "with a dose and a filler for its response": self.fillers,
        }
        counts = {reason: np.count_nonzero(rows) for reason, rows in reasons.items()}
        return [f"{n:,} {'row' if n == 1 else 'rows'} {reason}" for reason, n in counts.items() if n]


class Truth(NamedTuple):
    """Where neither holds, the value is R's NA."""

    is_true: Mask
    is_false: Mask


def complete(table: Table, names: Iterable[str]) -> Mask:
    is_missing = np.zeros(table.size, bool)
    for name in set(names):
        is_missing |= table.is_missing(name)
    return ~is_missing


def select(spec: Specification, table: Table, needs: Sequence[Needs]) -> Selection:
    schedule, nowhere = spec.translator.schedule, np.zeros(table.size, bool)
    is_dose = doses.is_dose(Columns(table), schedule) if schedule else nowhere
    condition, doses_left_out = _subset(spec, table, is_dose, {name for own in needs for name in own.response})
    wanted = np.empty((table.size, len(needs)), bool, order="F")
    fillers, has_response = nowhere, nowhere
    for k, own in enumerate(needs):
        is_filler = nowhere if spec.as_version_1 else filled_responses(table, schedule, own.response)
        is_measured = complete(table, own.response) & ~is_filler
        wanted[:, k] = condition.is_true & is_measured & complete(table, own.others)
        fillers, has_response = fillers | is_filler, has_response | is_measured
        if not wanted[:, k].any():
            raise _no_rows(table, spec.outcomes[k].name, [*own.response, *own.others], condition)
    is_visit = has_response | ~is_dose
    if spec.options.get("missing") == "raise":
        _refuse_missing(spec, table, needs, condition, is_visit)
    missing = is_visit & ~condition.is_false & ~wanted.any(axis=1)
    left_out = is_visit & condition.is_false | doses_left_out
    return Selection(wanted, condition.is_true, missing, left_out, doses_left_out, fillers & ~condition.is_false)


def filled_responses(table: Table, schedule: Schedule | None, response: Sequence[str]) -> Mask:
    """The dose rows, if one value fills the response in all of them, as 0 does in NONMEM's files.

    That is certain only if some subject has two doses. Before a single dose, 0 can be a measurement.
    """
    nowhere = np.zeros(table.size, bool)
    if schedule is None or len(response) != 1 or table.kind(response[0]) != "number":
        return nowhere
    if not set(names_in([schedule.dose])) <= set(table.columns):
        return nowhere
    is_dose = doses.is_dose(Columns(table), schedule)
    values, subjects = table.numbers(response[0])[is_dose], table.labels(schedule.subject).codes[is_dose]
    has_later_dose = len(np.unique(subjects)) < len(subjects)
    return is_dose if has_later_dose and np.all(values == values[0]) else nowhere


def _subset(spec: Specification, table: Table, is_dose: Mask, responses: set[str]) -> tuple[Truth, Mask]:
    """The condition, and the doses that it leaves out."""
    nowhere = np.zeros(table.size, bool)
    if "subset" not in spec.options:
        return Truth(~nowhere, nowhere), nowhere
    node, translator = parse(spec.options["subset"], "subset"), spec.translator.with_parameters(())
    if spec.as_version_1:
        condition = translator.data(node)
        is_true = (Columns(table).array(condition) != 0) & complete(table, names_in([condition]))
        return Truth(is_true, ~is_true), nowhere
    doses_left_out = nowhere
    for part in _conjuncts(node) if is_dose.any() else ():
        is_false = _truth(part, translator, table).is_false
        # A part that reads the response, or that no dose meets, as EVID == 0, picks among the observations.
        if not is_false[is_dose].all() and responses.isdisjoint(translator.columns_in([part])):
            doses_left_out = doses_left_out | is_dose & is_false
    return _truth(node, translator, table), doses_left_out


def _conjuncts(node: Syntax) -> list[Syntax]:
    node = node.bare()
    return [part for arg in node.args for part in _conjuncts(arg)] if node.is_operator("&", "&&") else [node]


def _truth(node: Syntax, translator: Translator, table: Table) -> Truth:
    """R's logic: NA | TRUE is true, NA & FALSE is false, and NA %in% anything is false."""
    node = node.bare()
    if node.kind == "name" and node.value in translator.define:
        translator(node)  # refuses a cycle
        return _truth(translator.define[node.value], translator, table)
    if node.is_operator("!"):
        inner = _truth(node.args[0], translator, table)
        return Truth(inner.is_false, inner.is_true)
    if node.is_operator("&", "&&", "|", "||"):
        left, right = (_truth(arg, translator, table) for arg in node.args)
        if node.is_operator("&", "&&"):
            return Truth(left.is_true & right.is_true, left.is_false | right.is_false)
        return Truth(left.is_true | right.is_true, left.is_false & right.is_false)
    if node.is_call("is.na"):
        is_missing = _is_missing(node.bind(["x"], 1)["x"], translator, table)
        return Truth(is_missing, ~is_missing)
    rows, condition = Columns(table, allows_infinity=True), translator.data(node)
    is_known = ~unknown_rows(condition, rows.array)
    is_true = is_known & (rows.array(condition) != 0)
    return Truth(is_true, ~is_true if node.is_operator("%in%") else is_known & ~is_true)


def _is_missing(node: Syntax, translator: Translator, table: Table) -> Mask:
    name = column_name(node.bare())
    if name is not None and name in table.columns:
        return table.is_missing(name)
    return np.broadcast_to(unknown_rows(translator.data(node), Columns(table, allows_infinity=True).array), table.size)


def _refuse_missing(
    spec: Specification, table: Table, needs: Sequence[Needs], condition: Truth, is_visit: Mask
) -> None:
    remedy = "Use missing='drop' to go on."
    for name in (name for own in needs for name in (*own.response, *own.others)):
        if (at := np.flatnonzero(table.is_missing(name) & is_visit & condition.is_true)).size:
            raise DataError(f"{name!r} is missing in {table.rows_text(at)}. {remedy}")
    if (at := np.flatnonzero(is_visit & ~condition.is_true & ~condition.is_false)).size:
        raise DataError(f"subset={spec.options['subset']!r} meets a missing value in {table.rows_text(at)}. {remedy}")


def _no_rows(table: Table, outcome: str, names: Sequence[str], condition: Truth) -> DataError:
    if not table.size:
        return DataError("The data have no rows.")
    if empty := [name for name in names if table.is_missing(name).all()]:
        cause = f"{listing(empty)} is missing throughout"
    else:
        cause = "each is missing a value or left out" if condition.is_true.any() else "`subset` leaves all of them out"
    return DataError(f"No rows are left for {outcome!r}: {cause}.")
