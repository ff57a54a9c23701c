"""A compiled model on changed data. Its design stays as it was: levels, knots, centring and the meaning of x."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.correlated_rows import CorrelatedRows
from nlmixed.core.space import Array
from nlmixed.design.columns import Columns
from nlmixed.design.grouping import Grouping, owners
from nlmixed.design.matrix import Coefficient
from nlmixed.design.rows import Rows
from nlmixed.design.table import Index, label_numbers
from nlmixed.formula.expression import Expr, column, parameter
from nlmixed.formula.program import Program
from nlmixed.formula.syntax import ONE
from nlmixed.formula.terms import expand_terms

T = TypeVar("T")
_RESPONSE = column(("response",))
_SHIFT = "(shift)"


def _changed(original: T, kind: Any = None, /, **attributes: Any) -> T:
    """A shallow copy, without what the original had cached."""
    kind = kind or type(original)
    new = object.__new__(kind)
    own = {k: v for k, v in vars(original).items() if not isinstance(getattr(kind, k, None), cached_property)}
    vars(new).update(own | attributes)
    return new


class _BorrowedRows(Rows):
    """Uses the programs of other rows. Whatever is constant within their groups must be so within these."""

    lender: Rows

    def program(self, outputs: Sequence[Expr]) -> Program:
        return self.lender.program(outputs)


def _columns(rows: Rows, given: dict[Any, Array], taken: Index | None = None) -> Columns:
    old = rows.columns
    new = Columns(old.table, old.source if taken is None else old.positions[taken])
    new.given = {key: values if taken is None else values[taken] for key, values in old.given.items()} | given
    return new


def _by_row(rows: Rows, by_entry: Array) -> Array:
    return by_entry if rows.is_entry is None else np.where(rows.is_entry, by_entry[rows.grouping.entry_of_row], 0)


def _with_own_programs(rows: Rows, given: dict[Any, Array]) -> Rows:
    return _changed(rows, Rows, columns=_columns(rows, given), _programs={}, _is_group_constant={})


class Responses:
    """Makes the model with other responses, which are on the scale of `equations.y`."""

    def __init__(self, model: CompiledModel) -> None:
        self.model = model
        self.rows = _with_own_programs(model.rows, {_RESPONSE.value: np.arange(float(model.rows.columns.size))})
        self.design = _changed(model.design, responses=[r._replace(y=_RESPONSE) for r in model.design.responses])
        self.equations = _changed(model.equations, design=self.design)

    def __call__(self, y: Array) -> CompiledModel:
        columns = _columns(self.rows, {_RESPONSE.value: _by_row(self.rows, y)})
        rows = _changed(self.rows, _BorrowedRows, lender=self.rows, columns=columns)
        return _changed(
            self.model,
            rows=rows,
            design=_changed(self.design, rows=rows),
            equations=self.equations,
            correlated=_changed(self.model.correlated, rows=rows),
        )


def with_effects(rows: Rows, sizes: Sequence[int]) -> Rows:
    """The same rows, with this many effects for a group at each level."""
    new = _changed(rows, _BorrowedRows, lender=rows)
    new.layout, new.places, new.effect_start = rows.grouping.layout(sizes or [0])
    new.n, new.n_effects = rows.grouping.n_entries, int(new.effect_start[-1])
    return new


def members(starts: Index, chosen: Index) -> Index:
    """All elements of the chosen runs."""
    lengths = starts[chosen + 1] - starts[chosen]
    return np.arange(lengths.sum()) + np.repeat(starts[chosen] - np.cumsum(lengths) + lengths, lengths)


def with_subjects(model: CompiledModel, chosen: Index) -> CompiledModel:
    """The model on these subjects and their doses. One that is chosen twice becomes two."""
    old, starts = model.rows, model.rows.grouping.row_starts
    taken = members(starts[0], chosen)
    codes = [np.repeat(np.arange(len(chosen)), np.diff(starts[0])[chosen]), *(owners(s)[taken] for s in starts[1:])]
    is_entry = None if old.is_entry is None else old.is_entry[taken]
    grouping = Grouping(old.grouping.names, [label_numbers(own) for own in codes], is_entry)
    rows = _changed(
        old, _BorrowedRows, lender=old, columns=_columns(old, {}, taken), is_entry=is_entry, grouping=grouping
    )
    rows = with_effects(rows, model.design.sizes)
    return _changed(
        model,
        rows=rows,
        design=_changed(model.design, rows=rows),
        stratum=None if model.stratum is None else model.stratum[chosen],
        correlated=CorrelatedRows(model.correlation, rows),
    )


def with_shifted_entries(model: CompiledModel, entries: Index) -> CompiledModel:
    """With a further fixed effect for each of these entries, which is added to its predictor."""
    spec, design = model.spec, model.design
    marks = np.zeros(model.rows.n)
    marks[entries] = 1 + np.arange(len(entries))
    mark = column((_SHIFT,))
    added = [Coefficient(f"{_SHIFT}{k}", _SHIFT, _SHIFT, mark == k + 1) for k in range(len(entries))]
    outcomes = [replace(outcome, curve=outcome.curve + parameter(_SHIFT)) for outcome in spec.outcomes]
    spec = _changed(spec, outcomes=outcomes, fixed=spec.fixed | {_SHIFT: expand_terms(ONE)})
    design = _changed(design, spec=spec, uses=[names | {_SHIFT} for names in design.uses])
    return _extended(model, design, added, _by_row(model.rows, marks))


def with_shifted_effects(model: CompiledModel, subject: int) -> CompiledModel:
    """With a further fixed effect for each of this subject's outermost random effects, which is added to it."""
    design, mark = model.design, column((_SHIFT,))
    effects = design.effects[: design.sizes[0]]
    added = [Coefficient(f"{_SHIFT}{k}", _SHIFT, c.parameter, mark * c.column) for k, c in enumerate(effects)]
    return _extended(model, design, added, (owners(model.rows.grouping.row_starts[0]) == subject) * 1.0)


def _extended(model: CompiledModel, design: Any, added: list[Coefficient], marks: Array) -> CompiledModel:
    """The new effects follow the old fixed ones in x."""
    rows = _with_own_programs(model.rows, {(_SHIFT,): marks})
    new = object.__new__(CompiledModel)
    new.doubts = model.doubts
    new._assemble(_changed(design, fixed=[*design.fixed, *added], rows=rows))
    return new
