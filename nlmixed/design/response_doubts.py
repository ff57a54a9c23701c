"""Doubts about a censored or an ordered response."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nlmixed.design import events
from nlmixed.design.columns import Columns
from nlmixed.design.design import Design
from nlmixed.design.selection import any_outcome, complete, dose_rows, own_rows
from nlmixed.design.table import collation_key
from nlmixed.errors import MANY, listing
from nlmixed.specification.censoring import Events, Limits

_LEAST_TIES = 3  # values, and this share of all, that make a heap
_LEAST_TIED_SHARE = 0.02
_NEAR = 0.01  # of the responses' range: the most by which rounding is taken to have moved a value off its limit


def doubts_about(design: Design) -> Iterator[str]:
    for k, outcome in enumerate(design.spec.outcomes):
        if isinstance(outcome.censoring, Limits):
            yield from _rounded_limits(design, k)
            yield from _missing_limits(design, k, outcome.censoring)
        if isinstance(outcome.censoring, Limits | Events):
            yield from _blanks(design, k)
        if design.responses[k].categories:
            yield from _alphabetical_order(design, k)


def _rounded_limits(design: Design, k: int) -> Iterator[str]:
    """As 1.70 lies just over log10(50)."""
    response = design.responses[k]
    rows = design.view([k])
    y = rows.array(response.y)
    for side, gaps in (("left", y - rows.array(response.ends.left)), ("right", rows.array(response.ends.right) - y)):
        is_tied = gaps == gaps.min()
        is_heap = is_tied.sum() >= max(_LEAST_TIES, _LEAST_TIED_SHARE * len(y))
        if is_heap and 0 < gaps.min() < _NEAR * np.ptp(y):
            yield (
                f"No value of {design.spec.outcomes[k].name!r} is censored on the {side}, but {is_tied.sum():,} lie "
                f"{gaps.min():.2g} inside that limit, as {y[is_tied][0]:.10g} does. If they stand for the limit, give "
                "it with the same rounding."
            )


def _missing_limits(design: Design, k: int, limits: Limits) -> Iterator[str]:
    """Files often give a limit only in some rows. To drop the others takes away the values that were not censored."""
    table = design.table
    needs = design.needs[k]
    names = design.names(limits.nodes)
    others = [name for name in needs.others if name not in names]
    is_visit = design.selection.missing | any_outcome(design.wanted)
    is_lost = is_visit & ~complete(table, names) & complete(table, [*needs.response, *others])
    if is_lost.any() and (at := np.flatnonzero(is_lost & own_rows(design.spec, table, needs))).size:
        yield (
            f"The limit of {design.spec.outcomes[k].name!r} is missing in {table.rows_text(at)}. Such rows are "
            "dropped, which may bias the fit. Fill in the limit, or Inf or -Inf where there is none."
        )


def _blanks(design: Design, k: int) -> Iterator[str]:
    """Files often have no number where a value was too low. To drop those rows biases the fit."""
    spec = design.spec
    table = design.table
    outcome = spec.outcomes[k]
    needs = design.needs[k]
    is_blank = ~complete(table, needs.response) & complete(table, needs.others) & design.selection.chosen
    if not is_blank.any():
        return
    is_blank &= own_rows(spec, table, needs) & ~dose_rows(spec, table)
    if spec.timeline:
        is_blank &= events.Events(table, spec.timeline).kind == events.OBSERVATION
    used = design.view([k])
    blanks = np.flatnonzero(is_blank)
    if isinstance(outcome.censoring, Events):
        status = design.translator.data(outcome.censoring.observed)
        blanks = blanks[Columns(table, blanks).array(status) < used.array(status).max()]
        if len(blanks):
            yield (
                f"{outcome.name!r} is missing in the censored {table.rows_text(blanks)}. Such rows are dropped, which "
                "biases the fit. Fill in the limit or the time at which they were censored."
            )
    elif len(blanks) and not used.array(design.responses[k].is_censored).any():
        yield (
            f"No value of {outcome.name!r} is censored, and it is missing in {table.rows_text(blanks)}. Such rows are "
            "dropped. If a blank stands for a value beyond the limit, fill in the limit."
        )


def _alphabetical_order(design: Design, k: int) -> Iterator[str]:
    """`astype("category")` and factor(y) put "high" before "low"."""
    outcome = design.spec.outcomes[k]
    labels = design.responses[k].categories
    node = design.translator.unaliased(outcome.response).bare()
    if not all(isinstance(label, str) for label in labels) or len(node.args) > 1:
        return
    if list(labels) not in (sorted(labels), sorted(labels, key=collation_key)):  # pandas' alphabet, and R's
        return
    if not any(getattr(design.table.series(name).dtype, "ordered", False) for name in design.needs[k].response):
        yield (
            f"The categories of {outcome.name!r} were given no order, and are taken in that of the alphabet: "
            f"{listing(labels, MANY)}. Make it an ordered categorical, or write ordered(y, levels = c(...))."
        )
