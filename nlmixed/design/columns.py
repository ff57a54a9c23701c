"""Values for the column leaves of an expression, on chosen rows of a table.

A leaf's key says how to read it: a plain name is a numeric column, `OpenEnded` one that may be infinite, `Membership`
an indicator, and `Codes` and `Position` number a factor's levels. So the expressions of a fit can be read on new data.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nlmixed.design.bases import spline_pieces
from nlmixed.design.table import Index, Labels, Table, label_numbers
from nlmixed.errors import MANY, DataError, listing, suggestion
from nlmixed.formula.expression import Expr, evaluate, leaves
from nlmixed.formula.keys import LabelKey, Membership, Position
from nlmixed.formula.labels import match
from nlmixed.formula.splines import Pieces
from nlmixed.formula.syntax import Syntax

Array = NDArray[np.float64]
Source = tuple[str | Expr, ...]  # a factor: the combinations of these columns or data expressions


@dataclass(frozen=True, eq=False)
class Codes:
    name: str
    source: Source
    levels: tuple[Any, ...]

    def _identity(self) -> tuple[Any, ...]:
        source = tuple(part if isinstance(part, str) else id(part) for part in self.source)
        return self.name, source, self.levels, tuple(map(type, self.levels))  # True equals 1, but is another label

    def __hash__(self) -> int:
        return hash((self.name, len(self.levels)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Codes) and self._identity() == other._identity()


@dataclass(frozen=True)
class OpenEnded:
    """A column of limits, in which an infinity says that there is none."""

    name: str


def names_in(sources: Iterable[str | Expr]) -> list[str]:
    """The frame's columns that these names and expressions read."""
    names: list[str] = []
    for source in sources:
        for key in [source] if isinstance(source, str) else leaves([source], "column"):
            if isinstance(key, Codes):
                names += names_in(key.source)
            elif isinstance(key, str | LabelKey | OpenEnded):
                names.append(key if isinstance(key, str) else key.name)
    return list(dict.fromkeys(names))


class Columns:
    """Rows `source` of a table, in that order; None is all of them. Missing values read as NaN."""

    def __init__(
        self, table: Table, source: Index | None = None, is_new: bool = False, allows_infinity: bool = False
    ) -> None:
        self.table = table
        self.source = source
        self.is_new = is_new
        self.allows_infinity = allows_infinity  # as a condition that leaves such rows out must
        self.size = table.size if source is None else len(source)
        self.given: dict[Hashable, Array] = {}  # columns that the design computes
        self._arrays: dict[Expr, Array] = {}

    @property
    def positions(self) -> Index:
        return np.arange(self.size) if self.source is None else self.source

    def take(self, values: NDArray[Any]) -> NDArray[Any]:
        return values if self.source is None else values[self.source]

    def array(self, expression: Expr) -> Array:
        if expression not in self._arrays:
            values = self._read(expression.value) if expression.op == "column" else evaluate(expression, self.array)
            is_full = getattr(values, "shape", ()) == (self.size,)
            self._arrays[expression] = np.ascontiguousarray(values if is_full else np.full(self.size, values), float)
        return self._arrays[expression]

    def _read(self, key: Any) -> Array:
        if key in self.given:
            return self.given[key]
        if isinstance(key, Codes):
            return self._codes(key)
        if isinstance(key, Membership):
            return self._membership(key)
        if isinstance(key, Position):
            return 1 + self._codes(Codes(key.name, (key.name,), key.levels))
        if isinstance(key, OpenEnded):
            return self.take(self.table.numbers(key.name))
        values = self.take(self.table.numbers(key))
        if not (self.allows_infinity or self.table.is_finite(key)) and (at := np.isinf(values)).any():
            raise DataError(
                f"The column {key!r} holds {values[at][0]} in {self.rows_text(at)}. "
                "Correct the value, or set it to NaN to drop the row."
            )
        return values

    def rows_text(self, chosen: NDArray[Any]) -> str:
        return self.table.rows_text(self.positions[chosen])

    def labels(self, source: Source) -> Labels:
        """The levels that occur in these rows. Those of several columns are tuples."""
        parts = [self._labels_of(part) for part in source]
        if len(parts) == 1:
            return parts[0]
        present = np.flatnonzero(np.logical_and.reduce([part.codes >= 0 for part in parts]))
        combined = np.zeros(len(present), np.intp)
        for part in parts:
            pairs = combined * len(part.levels) + part.codes[present]
            _, firsts, combined = np.unique(pairs, return_index=True, return_inverse=True)
        codes = np.full(self.size, -1, np.intp)
        codes[present] = combined
        examples = present[firsts]
        levels = list(zip(*(part.levels[part.codes[examples]].tolist() for part in parts), strict=True))
        return Labels(codes, pd.Index(levels, dtype=object, tupleize_cols=False))

    def _labels_of(self, part: str | Expr) -> Labels:
        if isinstance(part, Expr):
            return label_numbers(self.array(part))
        codes, levels = self.table.labels(part)
        if self.source is None and self.table.kind(part) != "category":
            return Labels(codes, levels)
        codes = self.take(codes)
        occurs = np.zeros(len(levels) + 1, bool)
        occurs[codes] = True
        if occurs[:-1].all():
            return Labels(codes, levels)
        renumbered = np.append(np.cumsum(occurs[:-1]) - 1, -1)
        return Labels(renumbered[codes], levels[occurs[:-1]])

    def _codes(self, key: Codes) -> Array:
        codes, levels = self.labels(key.source)
        found = match(levels.tolist(), key.levels)
        if self.is_new and (unseen := levels[found < 0].tolist()):
            raise DataError(
                f"{key.name} has the level {listing(unseen)}, which the model was not fitted with. "
                f"Its levels are {listing(key.levels, MANY)}."
            )
        return np.array([*(np.nan if k < 0 else k for k in found.tolist()), np.nan], float)[codes]

    def _membership(self, key: Membership) -> Array:
        codes, levels = self.table.labels(key.name)
        texts = [str(level) for level in levels]
        places = match(key.labels, texts)
        if not self.is_new and (places < 0).any():
            label = key.labels[int(np.argmin(places))]
            raise DataError(f"The column {key.name!r} never has the value {label!r}. {suggestion(label, texts)}")
        members = {texts[k] for k in places if k >= 0}
        return np.array([*(text in members for text in texts), np.nan], float)[self.take(codes)]


@dataclass(frozen=True)
class TableReader:
    """What a translator may ask of the data."""

    table: Table
    used: NDArray[np.bool_] | None = None  # the rows that the model reads, once they are known

    def holds_labels(self, name: str) -> bool:
        return self.table.kind(name) in ("text", "category")

    def is_categorical(self, name: str) -> bool:
        return self.table.kind(name) == "category"

    def levels(self, name: str, drops_unused: bool) -> tuple[Any, ...]:
        if not drops_unused:
            return tuple(self.table.labels(name).levels.tolist())
        rows = Columns(self.table, None if self.used is None else np.flatnonzero(self.used))
        return tuple(rows.labels((name,)).levels.tolist())

    def values(self, expression: Expr) -> Array | None:
        try:
            return Columns(self.table, allows_infinity=True).array(expression)
        except DataError:  # it is reported where the rows to use are known
            return None

    def spline(self, call: Syntax, env: Mapping[str, Any], x: Expr) -> Pieces:
        """With the knots that it does not give placed among the values of x."""
        rows = Columns(self.table, None if self.used is None else np.flatnonzero(self.used), allows_infinity=True)
        values = rows.array(x)
        return spline_pieces(call, env, values[np.isfinite(values)])
