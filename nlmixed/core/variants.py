"""A compiled model on changed data. Its design stays as it was: levels, knots, centring and the meaning of x."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.correlated_rows import CorrelatedRows
from nlmixed.core.space import Array
from nlmixed.design.columns import Columns
from nlmixed.design.design import Design
from nlmixed.design.grouping import Grouping, owners
from nlmixed.design.matrix import Coefficient
from nlmixed.design.rows import RESPONSE, Rows, States
from nlmixed.design.table import Index, label_numbers
from nlmixed.errors import UnsupportedError
from nlmixed.formula.expression import apply, column, constant, parameter
from nlmixed.formula.sensitivities import with_rough_solvers
from nlmixed.formula.syntax import ONE
from nlmixed.formula.terms import expand_terms
from nlmixed.specification.censoring import Events, Intervals
from nlmixed.structures.families import WrittenOut

_SHIFT = "(shift)"
_MARK = column((_SHIFT,))  # which rows a shift acts on


def _columns(rows: Rows, given: dict[Any, Array], taken: Index | None = None) -> Columns:
    old = rows.columns
    new = Columns(old.table, old.source if taken is None else old.positions[taken])
    new.given = {key: values if taken is None else values[taken] for key, values in old.given.items()} | given
    return new


def _by_row(rows: Rows, by_entry: Array) -> Array:
    return by_entry if rows.is_entry is None else np.where(rows.is_entry, by_entry[rows.grouping.entry_of_row], 0)


def require_repeatable(model: CompiledModel, refusal: str) -> None:
    """Refuses a model whose drawn responses would not be observed in the way that its data were."""
    for outcome, response in zip(model.spec.outcomes, model.design.responses, strict=True):
        if isinstance(outcome.censoring, Events | Intervals):
            reason = "Surv(...) does not say where the rows that were observed would have been censored"
        elif response.weight is not constant(1):
            reason = "a row with a prior weight is no single draw from the family"
        elif isinstance(outcome.family, WrittenOut):
            reason = "loglik(...) gives no way to draw a response"
        else:
            continue
        raise UnsupportedError(f"{refusal}, as {reason}. To resample, use bootstrap(kind='subject').")


class Responses:
    """Makes the model with other responses, which are on the scale of `equations.y`."""

    def __init__(self, model: CompiledModel) -> None:
        require_repeatable(model, "Data sets cannot be drawn and fitted again")
        self.model = model
        observed = model.rows.columns.array(model.equations.y)
        self.rows = model.rows.with_columns(_columns(model.rows, {RESPONSE.value: observed}), shares_programs=False)
        self.design = model.design.with_rows(self.rows)
        self.design.responses = [response._replace(y=RESPONSE) for response in model.design.responses]
        self.equations = model.equations.with_design(self.design)

    def __call__(self, y: Array) -> CompiledModel:
        rows = self.rows.with_columns(_columns(self.rows, {RESPONSE.value: _by_row(self.rows, y)}))
        correlated = copy.copy(self.model.correlated)  # the times are the same, and so is its plan
        correlated.rows = rows
        return self.model.with_data(self.design.with_rows(rows), self.equations, correlated, self.model.stratum)


def members(starts: Index, chosen: Index) -> Index:
    """All elements of the chosen runs."""
    lengths = starts[chosen + 1] - starts[chosen]
    return np.arange(lengths.sum()) + np.repeat(starts[chosen] - np.cumsum(lengths) + lengths, lengths)


def with_subjects(model: CompiledModel, chosen: Index) -> CompiledModel:
    """The model on these subjects and their doses. One that is chosen twice becomes two."""
    old = model.rows
    subject_starts, *inner_starts = old.grouping.row_starts
    taken = members(subject_starts, chosen)
    by_level = [np.repeat(np.arange(len(chosen)), np.diff(subject_starts)[chosen])]
    by_level += [owners(starts)[taken] for starts in inner_starts]
    is_entry = None if old.is_entry is None else old.is_entry[taken]
    grouping = Grouping(old.grouping.names, [label_numbers(codes) for codes in by_level], is_entry)
    rows = old.with_groups(_columns(old, {}, taken), is_entry, grouping, model.design.sizes)
    stratum = None if model.stratum is None else model.stratum[chosen]
    correlated = CorrelatedRows(model.correlation, rows)
    return model.with_data(model.design.with_rows(rows), model.equations, correlated, stratum)


def with_rough_solutions(model: CompiledModel) -> CompiledModel:
    """The model with loose tolerances for any differential equations."""
    if model.spec.timeline is None:
        return model
    correlated = roughly_solved(model.correlated)
    return model.with_data(model.design.with_rows(correlated.rows), model.equations, correlated, model.stratum)


def roughly_solved(over: CorrelatedRows) -> CorrelatedRows:
    """The same for any rows."""
    if over.rows.order.timeline is None:
        return over
    rough = copy.copy(over)
    rough.rows = over.rows.with_states(with_rough_solvers)
    return rough


def with_given_states(model: CompiledModel, given: dict[Any, Array], states: States) -> CompiledModel:
    """The model on its entries alone, whose `states` read the `given` columns and need no doses."""
    old = model.rows
    taken = old.at_entries(np.arange(old.columns.size))
    by_level = [label_numbers(owners(starts)[taken]) for starts in old.grouping.row_starts]
    grouping = Grouping(old.grouping.names, by_level, None)
    rows = old.with_groups(_columns(old, given, taken), None, grouping, model.design.sizes).with_states(states)
    correlated = CorrelatedRows(model.correlation, rows)
    return model.with_data(model.design.with_rows(rows), model.equations, correlated, model.stratum)


def with_shifted_entries(model: CompiledModel, entries: Index) -> CompiledModel:
    """With a further fixed effect for each of these entries, which is added to its predictor."""
    marks = np.zeros(model.rows.n)
    marks[entries] = 1 + np.arange(len(entries))
    added = [Coefficient(f"{_SHIFT}{k}", _SHIFT, _SHIFT, apply("equal", _MARK, k + 1)) for k in range(len(entries))]
    spec = copy.copy(model.spec)
    spec.outcomes = [replace(outcome, curve=outcome.curve + parameter(_SHIFT)) for outcome in spec.outcomes]
    spec.fixed = spec.fixed | {_SHIFT: expand_terms(ONE)}
    design = _extended(model, added, _by_row(model.rows, marks))
    design.spec = spec
    design.uses = [names | {_SHIFT} for names in design.uses]
    return CompiledModel.of_design(design, model.doubts)


def with_shifted_effects(model: CompiledModel, subject: int) -> CompiledModel:
    """With a further fixed effect for each of this subject's outermost random effects, which is added to it."""
    effects = model.design.effects_of(0)
    added = [Coefficient(f"{_SHIFT}{k}", _SHIFT, c.parameter, _MARK * c.column) for k, c in enumerate(effects)]
    is_of_subject = owners(model.rows.grouping.row_starts[0]) == subject
    return CompiledModel.of_design(_extended(model, added, is_of_subject.astype(float)), model.doubts)


def _extended(model: CompiledModel, added: list[Coefficient], marks: Array) -> Design:
    """The new effects follow the old fixed ones in x."""
    rows = model.rows.with_columns(_columns(model.rows, {_MARK.value: marks}), shares_programs=False)
    design = model.design.with_rows(rows)
    design.fixed = [*design.fixed, *added]
    return design
