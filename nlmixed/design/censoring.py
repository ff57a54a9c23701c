"""A censored response as expressions in the data."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nlmixed.design.columns import Columns, OpenEnded
from nlmixed.design.variables import finite, is_logical
from nlmixed.errors import DataError, UnsupportedError
from nlmixed.formula.expression import ZERO, Expr, column, constant, leaves, select, substitute
from nlmixed.formula.syntax import Syntax, column_name
from nlmixed.formula.translate import Translator
from nlmixed.specification.censoring import Events, Intervals, Limits
from nlmixed.specification.outcome import Outcome
from nlmixed.structures.latent import Lifetime

NO_LEFT = constant(-math.inf)
NO_RIGHT = constant(math.inf)
_AT_LIMIT = 1e-9  # relative: NumPy's log10(50) and a formula's differ in the last digits, and a file may keep only ten


class Ends(NamedTuple):
    """A response at or under `left` is only known to lie between `floor` and that, and one at `right` beyond it."""

    left: Expr = NO_LEFT
    right: Expr = NO_RIGHT
    floor: Expr = NO_LEFT

    def is_left(self, y: Expr) -> Expr:
        return ZERO if self.left is NO_LEFT else y <= self.left

    def is_right(self, y: Expr) -> Expr:
        return ZERO if self.right is NO_RIGHT else y >= self.right

    def is_censored(self, y: Expr) -> Expr:
        return self.is_left(y) + self.is_right(y)

    @property
    def is_between(self) -> Expr:
        return self.floor > NO_LEFT


def read_censored(outcome: Outcome, translator: Translator, rows: Columns) -> tuple[Expr, Ends]:
    """The response, which in a censored row is its limit or the middle of its interval."""
    censoring = outcome.censoring
    if isinstance(censoring, Limits):
        y, ends = _within_limits(outcome.response, censoring, translator, rows)
    elif isinstance(censoring, Events):
        y, ends = _with_events(outcome.response, censoring, translator, rows)
    else:
        assert censoring is not None
        least = 0.0 if isinstance(outcome.family, Lifetime) else -math.inf
        y, ends = _in_intervals(outcome.response, censoring, least, translator, rows)
    if (is_lost := ~np.isfinite(rows.array(y))).any():
        raise DataError(
            f"{outcome.response} is {rows.array(y)[is_lost][0]} in {rows.rows_text(is_lost)}. "
            "Drop or correct those rows."
        )
    if rows.array(ends.is_right(y)).all() or rows.array(ends.is_left(y) - ends.is_between).all():
        raise DataError(f"Every value of {outcome.name!r} is censored on one side, so there is nothing to fit.")
    return y, ends


def read_entry(outcome: Outcome, y: Expr, translator: Translator, rows: Columns) -> Expr:
    """The time from which a row was watched. It is in the data only because it had lived so long."""
    censoring = outcome.censoring
    if not isinstance(censoring, Events) or censoring.entry is None:
        return ZERO
    if not isinstance(outcome.family, Lifetime):
        raise UnsupportedError("Delayed entry is for the weibull, exponential, lognormal and loglogistic families.")
    entry = finite(censoring.entry, translator, rows)
    if (is_odd := rows.array((entry < 0) + (entry >= y)) != 0).any():
        raise DataError(
            f"The start {censoring.entry} must be at least 0 and under the stop {outcome.response}, and is not in "
            f"{rows.rows_text(is_odd)}. Drop or correct those rows."
        )
    return entry


def _open_ended(node: Syntax, translator: Translator) -> Expr:
    """A limit or an interval's end, whose columns may hold infinities."""
    expression = translator.data(node)
    names = [key for key in leaves([expression], "column") if isinstance(key, str)]
    return substitute(expression, {column(name): column(OpenEnded(name)) for name in names})


def _within_limits(node: Syntax, limits: Limits, translator: Translator, rows: Columns) -> tuple[Expr, Ends]:
    y = translator.data(node)
    ends = Ends()
    if limits.left is not None:
        ends = ends._replace(left=_limit(limits.left, node, "left", translator, rows))
        y = select(y <= ends.left + _rounding(ends.left), ends.left, y)
    if limits.right is not None:
        ends = ends._replace(right=_limit(limits.right, node, "right", translator, rows))
        y = select(y >= ends.right - _rounding(ends.right), ends.right, y)
    if (is_crossed := rows.array(ends.left >= ends.right) != 0).any():
        raise DataError(f"The left limit of {node} is not under its right limit in {rows.rows_text(is_crossed)}.")
    return y, ends


def _rounding(limit: Expr) -> Expr:
    return select(abs(limit) < math.inf, _AT_LIMIT * abs(limit), 0)


def _limit(node: Syntax, response: Syntax, side: str, translator: Translator, rows: Columns) -> Expr:
    limit = _open_ended(node, translator)
    values = rows.array(limit)
    name = column_name(node)
    is_flag = name in translator.columns and rows.table.kind(name or "") == "logical"
    is_flag |= is_logical(node.bare()) or name in ("TRUE", "FALSE", "True", "False")
    if is_flag or name and np.array_equal(np.unique(values), [0, 1]):
        raise node.error(
            f"`{side}` takes the limit itself, and {node} only says which rows are censored. For that write "
            f'Surv({response}, observed, type = "{side}"), where `observed` is true in the rows that are not.'
            + ("" if is_flag else f" If the limits really are 0 and 1, write {side} = 1 * {node}.")
        )
    if (is_lost := np.isnan(values)).any():
        raise DataError(f"The limit {node} is NaN in {rows.rows_text(is_lost)}. For no limit use Inf or -Inf.")
    return limit


def _with_events(node: Syntax, events: Events, translator: Translator, rows: Columns) -> tuple[Expr, Ends]:
    """As in R, the events are 0 and 1, or else 1 and 2."""
    y = finite(node, translator, rows)
    status = finite(events.observed, translator, rows)
    values = rows.array(status)
    event = _event_code(status, rows)
    if (is_odd := (values != event) & (values != event - 1)).any():
        raise DataError(
            f"{events.observed} is {values[is_odd][0]:g} in {rows.rows_text(is_odd)}, but Surv needs 1 for an event "
            f"and 0 for a censored row. Say which value is the event, as in {events.observed} == {values.max():g}."
        )
    y = select((status == event) + (status == event - 1), y, math.nan)  # so that a history's odd status is refused
    if events.is_left:
        return y, Ends(left=select(status == event, NO_LEFT, y))
    return y, Ends(right=select(status == event, NO_RIGHT, y))


def _event_code(status: Expr, rows: Columns) -> int:
    """1 or 2. Where all these rows have a 1, the rest of the frame tells what it means."""
    values = rows.array(status)
    if (values == 1).all():
        values = Columns(rows.table, allows_infinity=True).array(status)
    return 2 if np.nanmax(values) == 2 and np.nanmin(values) >= 1 else 1


def _in_intervals(
    node: Syntax, intervals: Intervals, least: float, translator: Translator, rows: Columns
) -> tuple[Expr, Ends]:
    """An end that is missing or infinite, or a lower one at the `least` value that the family has, is open."""
    lower = _open_ended(node, translator)
    upper = _open_ended(intervals.upper, translator)
    if (is_crossed := rows.array(lower > upper) != 0).any():
        raise DataError(f"{node} is over {intervals.upper} in {rows.rows_text(is_crossed)}. Correct those rows.")
    has_upper = upper < math.inf
    has_lower = select(has_upper, (lower > -math.inf) * (lower != least), 1)
    is_between = has_lower * has_upper * (lower < upper)
    y = select(has_upper, select(is_between, (lower + upper) / 2, upper), lower)
    if (is_under := rows.array(lower < least) != 0).any():
        raise DataError(f"{node} is negative in {rows.rows_text(is_under)}, which no lifetime is. Correct those rows.")
    left = select(has_upper * (is_between + 1 - has_lower), upper, NO_LEFT)
    return y, Ends(left, select(has_upper, NO_RIGHT, lower), select(is_between, lower, NO_LEFT))
