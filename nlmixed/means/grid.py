"""The reference grid: the values at which each variable is taken, and the weights that average over them."""

from __future__ import annotations

import datetime
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nlmixed.core.space import Array
from nlmixed.design.columns import Codes, Columns, names_in
from nlmixed.design.table import Index, Table
from nlmixed.errors import ModelError, listing
from nlmixed.formula.expression import ONE, Expr, column, leaves
from nlmixed.formula.keys import LabelKey
from nlmixed.formula.labels import level_text, match

WEIGHTS = {
    "equal": "equal weights",
    "proportional": "weights in proportion to their numbers of rows",
    "cells": "the cells' numbers of rows as weights",
    "flat": "equal weights for the cells that have rows",
}
MOST_CELLS = 1_000_000  # at which one expression is evaluated
MOST_CHOICES = 12  # that an error lists
_SAME = 1e-12  # the relative difference that arithmetic leaves between two spellings of a number
_INDICATOR = 2  # a covariate with no more values than this is averaged like a factor, as in emmeans


@dataclass(frozen=True, eq=False)
class Variable:
    """A column of the data, with its values in the grid."""

    name: str
    values: Sequence[Any]
    is_number: bool = True  # whether the model reads it only as a number
    places: Index | None = None  # of each fitted row among the values, or -1. None if rows are not counted by it


def read_variables(expressions: Sequence[Expr], rows: Columns, at: Mapping[str, Any]) -> list[Variable]:
    """Factors at their levels, and covariates at their means over `rows`, unless `at` gives other values."""
    factors = _factor_names(expressions)
    variables = []
    for name in names_in(expressions):
        if name in factors or rows.table.kind(name) not in ("number", "duration"):
            variables.append(_factor(name, rows, at.get(name)))
        else:
            variables.append(_covariate(name, rows, at.get(name)))
    return variables


def _factor_names(expressions: Sequence[Expr]) -> set[str]:
    """The columns that are read as labels. The x of a condition such as I(x > 10) stays a covariate."""
    names = set()
    for key in leaves(expressions, "column"):
        if isinstance(key, LabelKey):
            names.add(key.name)
        elif isinstance(key, Codes):
            is_condition = set(key.levels) <= {0, 1}
            for part in key.source:
                if isinstance(part, str) or not is_condition:
                    names.update(names_in([part]))
                else:
                    names.update(_factor_names([part]))
    return names


def listed(name: str, given: Any) -> list[Any]:
    """The values that `at` gives for one variable."""
    if getattr(given, "ndim", 1) == 0:  # NumPy's scalars
        return list(np.ravel(given).tolist())
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    values = list(given) if is_many else [given]
    if not values:
        raise ModelError(f"`at` gives no value for {name!r}. Give at least one, or leave it out.")
    return values


def chosen_levels(name: str, given: Any, levels: Sequence[Any]) -> Index:
    """The places of the given labels among the levels."""
    wanted = listed(name, given)
    places = match([_as_level(label, levels) for label in wanted], levels)
    if (places < 0).any():
        unknown = wanted[int(np.argmin(places))]
        raise ModelError(f"{name} has no level {level_text(unknown)!r}. Choose from {listing(levels, MOST_CHOICES)}.")
    if len(set(places.tolist())) < len(places):
        raise ModelError(f"A level of {name} is given twice. List each once.")
    return places


def _as_level(label: Any, levels: Sequence[Any]) -> Any:
    """A computed number such as 3 * 0.2 stands for the level 0.6."""
    if isinstance(label, float) and label not in levels:
        near = (level for level in levels if isinstance(level, Real) and math.isclose(level, label, rel_tol=_SAME))
        return next(near, label)
    return label if isinstance(label, Hashable) else str(label)


def _factor(name: str, rows: Columns, given: Any) -> Variable:
    codes, index = rows.labels((name,))
    levels = index.tolist()
    chosen = np.arange(len(levels)) if given is None else chosen_levels(name, given, levels)
    renumbered = np.full(len(levels) + 1, -1)
    renumbered[chosen] = np.arange(len(chosen))
    return Variable(name, [levels[k] for k in chosen], False, renumbered[codes])


def _covariate(name: str, rows: Columns, given: Any) -> Variable:
    observed = rows.array(column(name))
    distinct = np.unique(observed[~np.isnan(observed)]).tolist()
    is_indicator = len(distinct) <= _INDICATOR
    if given is not None:
        values = [_number(name, value) for value in listed(name, given)]
        if len(set(values)) < len(values):
            raise ModelError(f"`at` gives a value of {name} twice. List each once.")
    elif is_indicator:
        values = [_number(name, value) for value in distinct]
    else:
        values = [float(np.nanmean(observed))]
    if not (is_indicator and set(values) <= set(distinct)):
        return Variable(name, values)
    places = np.full(len(observed), -1)
    for k, value in enumerate(values):
        places[observed == value] = k
    return Variable(name, values, True, places)


def _number(name: str, value: Any) -> float:
    """A whole number stays one, so that it is labelled as such."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        value = pd.Timedelta(value) / pd.Timedelta(days=1)
    if not isinstance(value, Real | np.bool_) or not math.isfinite(value):
        raise ModelError(f"{name} is a covariate, so `at` must give finite numbers for it, not {value!r}.")
    number = float(value)
    return int(number) if number.is_integer() and abs(number) < np.iinfo(np.int32).max else number


def _combinations(variables: Sequence[Variable]) -> Index:
    """(variables, combinations): the places of their values, with the last variable varying fastest."""
    sizes = [len(variable.values) for variable in variables]
    _require_size(math.prod(sizes))
    return np.indices(sizes).reshape(len(sizes), math.prod(sizes))


def _require_size(count: int) -> None:
    if count > MOST_CELLS:
        raise ModelError(
            f"The reference grid would have {count:,} cells, and the limit is {MOST_CELLS:,}. "
            "Give fewer values in `at`."
        )


class Cells:
    """For each row of a grid, the cells that it averages. Values are flat, row after row."""

    def __init__(self, frame: pd.DataFrame, weights: Array) -> None:
        self.frame = frame
        self.weights = weights  # (rows, cells of a row)
        self._read: dict[Expr, Array] = {}
        self._table = Table(frame) if len(frame.columns) else None

    def leaf(self, node: Expr) -> Array:
        """A column's values. A factor's code is NaN where the fit has no such level."""
        if node not in self._read:
            assert self._table is not None
            self._read[node] = Columns(self._table, is_new=not isinstance(node.value, Codes)).array(node)
        return self._read[node]

    def weighted(self, values: Any) -> Array:
        """(..., rows, cells of a row): values times weights. A cell with no weight counts for nothing, even as NaN."""
        values = np.asarray(values, float)
        leading = values.shape[:-1]
        values = np.broadcast_to(values, (*leading, self.weights.size)).reshape(*leading, *self.weights.shape)
        return np.where(self.weights > 0, values, 0) * self.weights


class Grid:
    """Its rows are the combinations of the `shown` variables, the last varying fastest. Each averages over the others.

    An expression is averaged only over the variables that it reads, so that many factors which do not interact never
    make one large grid.
    """

    def __init__(self, shown: Sequence[Variable], others: Sequence[Variable], weights: str) -> None:
        self.shown = shown
        self.others = others
        self.weights = weights
        self.places = _combinations(shown)
        self.size = self.places.shape[1]
        self._cells: dict[tuple[str, ...], Cells] = {}
        self._counted = self._counted_places()

    @property
    def labels(self) -> pd.DataFrame:
        """The shown variables' values, by row."""
        return _frame(self.shown, self.places)

    def _counted_places(self) -> dict[str, Index]:
        """The places of the fitted rows that lie in the grid. Flat weights count each cell once."""
        counted = {v.name: v.places for v in (*self.shown, *self.others) if v.places is not None}
        if self.weights == "equal" or not any(v.name in counted and len(v.values) > 1 for v in self.others):
            return {}
        places = np.array(list(counted.values()))
        places = places[:, (places >= 0).all(axis=0)]
        if self.weights == "flat":
            places = np.unique(places, axis=1)
        return dict(zip(counted, places, strict=True))

    def cells(self, expression: Expr) -> Cells:
        names = set(names_in([expression]))
        averaged = [variable for variable in self.others if variable.name in names]
        key = tuple(variable.name for variable in averaged)
        if key not in self._cells:
            within = _combinations(averaged)
            count = within.shape[1]
            _require_size(self.size * count)
            places = np.vstack([np.repeat(self.places, count, axis=1), np.tile(within, self.size)])
            variables = [*self.shown, *averaged]
            weights = self._frequencies(variables, places).reshape(self.size, count)
            totals = weights.sum(axis=1, keepdims=True)
            self._cells[key] = Cells(_frame(variables, places), weights / np.where(totals > 0, totals, 1))
        return self._cells[key]

    def _frequencies(self, variables: Sequence[Variable], places: Index) -> Array:
        """How many counted rows share each cell's values. Proportional weights ignore the shown variables."""
        first = len(self.shown) if self.weights == "proportional" else 0
        used = [k for k in range(first, len(variables)) if variables[k].name in self._counted]
        if not used:
            return np.ones(places.shape[1])
        sizes = [len(variables[k].values) for k in used]
        of_rows = np.ravel_multi_index([self._counted[variables[k].name] for k in used], sizes)
        counts = np.bincount(of_rows, minlength=math.prod(sizes))
        return counts[np.ravel_multi_index(tuple(places[used]), sizes)].astype(float)

    def is_unseen(self, expression: Expr) -> NDArray[np.bool_]:
        """By row: whether it has no weight at all, or needs a level that the fit lacks, as of interaction(a, b)."""
        is_unseen: NDArray[np.bool_] = self.cells(ONE).weights.sum(axis=1) == 0
        for key in leaves([expression], "column"):
            cells = self.cells(column(key))
            is_unseen |= np.isnan(cells.weighted(cells.leaf(column(key)))).any(axis=1)
            is_unseen |= ~cells.weights.any(axis=1)
        return is_unseen


def _frame(variables: Sequence[Variable], places: Index) -> pd.DataFrame:
    pairs = zip(variables, places, strict=True)
    columns = {variable.name: pd.Series(variable.values).array.take(chosen) for variable, chosen in pairs}
    return pd.DataFrame(columns, pd.RangeIndex(places.shape[1]))
