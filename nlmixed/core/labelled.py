"""A compiled model's data under the caller's labels: statsmodels' `model.data`, subjects, effects, A_i and B_i."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from statsmodels.base.data import PandasData

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.frames import as_frame
from nlmixed.design.matrix import Coefficient
from nlmixed.design.table import Index
from nlmixed.errors import DataError, ModelError, listing
from nlmixed.formula.expression import ONE
from nlmixed.formula.labels import match


class LabelledData(PandasData):
    """Has a row for each visit that is used, in the frame's order. Nothing is computed until it is read."""

    def __init__(self, model: CompiledModel) -> None:
        self._model = model
        self._design = model.design
        self._cache: dict[str, Any] = {}  # statsmodels' properties read it
        self.formula = model.spec.formula
        names = model.spec.outcome_names
        self.ynames = names if len(names) > 1 else names[0]
        self.xnames = model.space.names[: model.space.n_fixed]
        self.param_names = list(model.space.names)

    def __reduce__(self) -> Any:
        raise TypeError("A model's `data` cannot be pickled by itself. Pickle the model.")

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A copy, so that a change to it does not reach the model."""
        return as_frame(self._design.table.frame)

    @cached_property
    def row_labels(self) -> pd.Index:
        return self._design.table.index[self._design.used.positions]

    @cached_property
    def _row_of_entry(self) -> Index:
        return np.searchsorted(self._design.used.positions, self._model.rows.visit)

    def _by_visit(self, values: Array) -> Array:
        """From values by entry. Several outcomes have a column each, with NaN where one is missing."""
        rows = self._model.rows
        table = np.full((self._design.used.size, rows.n_outcomes), np.nan)
        table[self._row_of_entry, rows.outcome] = values
        return table if rows.n_outcomes > 1 else table[:, 0]

    @cached_property
    def endog(self) -> Array:
        return self._by_visit(self._model.rows.values(self._model.equations.y))

    @cached_property
    def exog(self) -> Array:
        table = np.empty((self._design.used.size, len(self.xnames)))
        for k, coefficient in enumerate(self._design.fixed):
            table[self._row_of_entry, k] = self._model.rows.values(coefficient.column)
        return table

    @property
    def orig_endog(self) -> pd.Series | pd.DataFrame:
        if self.endog.ndim == 1:
            return pd.Series(self.endog, self.row_labels, name=self.ynames)
        return pd.DataFrame(self.endog, self.row_labels, self.ynames)

    @property
    def orig_exog(self) -> pd.DataFrame:
        return pd.DataFrame(self.exog, self.row_labels, self.xnames)

    @property
    def const_idx(self) -> int | None:
        return next((k for k, c in enumerate(self._design.fixed) if c.column is ONE), None)

    @property
    def k_constant(self) -> int:
        return int(self.const_idx is not None)


def subject_index(model: CompiledModel) -> pd.Index:
    """The subjects' labels. With no groups each row is a subject, under its label in the caller's frame."""
    rows = model.rows
    if model.is_crossed:
        return pd.Index(["all"], name="rows")
    if rows.order.levels:
        return rows.grouping.index()
    return rows.table.index[rows.visit[rows.grouping.entry_starts[0][:-1]]]


def subject_number(index: pd.Index, subject: Any) -> int:
    """A label's place, whether it is given as it is or as text. The only subject needs none."""
    labels = index.tolist()
    if subject is None and len(labels) == 1:
        return 0
    if isinstance(subject, Hashable) and (place := int(match([subject], labels)[0])) >= 0:
        return place
    raise DataError(
        f"{subject!r} is not a subject: the rows used have no {index.name or 'row'} {subject!r}, but {listing(labels)}."
    )


def effects_frame(model: CompiledModel, values: Array, level: int) -> pd.DataFrame:
    """One level's part of values that are laid out like b, with a row for each group."""
    names = [effect.name for effect in model.design.effects_of(level)]
    return pd.DataFrame(values[model.rows.places[level]], model.rows.grouping.index(level), names)


def covariance_frame(model: CompiledModel, matrices: Sequence[Array]) -> pd.DataFrame:
    """A matrix for each of the random effects' blocks, as one block diagonal frame."""
    blocks = model.space.covariances
    has_several = len({block.group for block in blocks}) > 1
    names = [f"{name} | {block.group}" if has_several else name for block in blocks for name in block.effects]
    return pd.DataFrame(block_diag(*matrices) if blocks else np.empty((0, 0)), names, names)


class DesignMatrices(NamedTuple):
    """The matrices of phi_i = A beta + B b_i."""

    A: pd.DataFrame
    B: pd.DataFrame


def subject_matrices(model: CompiledModel, subject: Any) -> DesignMatrices:
    design = model.design
    rows = model.rows
    grouping = rows.grouping
    parameters = model.spec.parameters
    if not design.order.levels or not grouping.names[0]:
        raise ModelError("The model has no groups. Its whole design is `model.exog`.")
    model.require_subjects("design_matrices", "The fixed effects' design is `model.exog`.")
    number = subject_number(grouping.index(), subject)
    entries = np.arange(*grouping.entry_starts[0][number : number + 2])
    entries = entries[np.argsort(rows.visit[entries], kind="stable")]
    is_used = np.array([[name in uses for name in parameters] for uses in design.uses])[rows.outcome[entries]]
    is_steady = all(rows.is_constant_within(c.column, 0) for c in (*design.fixed, *design.effects))
    if is_steady and not model.spec.is_linear and len(design.levels) < 2:
        entry = np.full(len(parameters), entries[0])
        parameter = np.arange(len(parameters))
        index = pd.Index(parameters, name="parameter")
    else:
        at, parameter = np.nonzero(is_used)
        first = np.sort(np.unique(rows.visit[entries[at]] * len(parameters) + parameter, return_index=True)[1])
        entry = entries[at[first]]
        parameter = parameter[first]
        index = design.table.index[rows.visit[entry]]
        if len(parameters) > 1 or not model.spec.is_linear:
            labels = [index.to_flat_index(), np.array(parameters)[parameter]]
            index = pd.MultiIndex.from_arrays(labels, names=[index.name, "parameter"])

    def columns(coefficients: Sequence[Coefficient]) -> dict[str, Array]:
        return {
            c.name: np.where(parameter == parameters.index(c.parameter), rows.values(c.column)[entry], 0.0)
            for c in coefficients
        }

    random: dict[str, Array] = {}
    for k, level in enumerate(design.levels):
        found = columns(design.effects_of(k))
        node_of = np.searchsorted(grouping.entry_starts[k], entry, "right") - 1
        labels = grouping.index(k)
        for node in np.unique(node_of):
            tag = f" | {level.name}[{'/'.join(map(str, labels[node][1:]))}]" if k else ""
            random |= {name + tag: values * (node_of == node) for name, values in found.items()}
    return DesignMatrices(pd.DataFrame(columns(design.fixed), index), pd.DataFrame(random, index))
