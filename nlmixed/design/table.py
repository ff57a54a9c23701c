"""The caller's frame, read one column at a time as numbers or as labels. It is never changed."""

from __future__ import annotations

import copy
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from nlmixed.design.frames import arrow_dictionary, as_frame
from nlmixed.design.lookalikes import disguise
from nlmixed.errors import DataError, listing

Index = NDArray[np.intp]

_NUMERIC_OBJECTS = ("floating", "integer", "mixed-integer-float", "decimal", "empty")
_DATE_OBJECTS = ("date", "datetime", "datetime64", "period", "time")
_KINDS = {"f": "number", "i": "number", "u": "number", "b": "logical", "m": "duration", "M": "date"}  # by NumPy's
_EXACT_INTEGERS = 2**53  # a float holds every whole number below it
_FEW_ROWS = 1000  # below it, sorting a column costs less than setting up pandas' hash table


class Labels(NamedTuple):
    codes: Index  # -1 where missing
    levels: pd.Index


def collation_key(label: Any) -> tuple[Any, ...]:
    """Alphabetical order as R has it in most locales: case and accents only break ties."""
    text = str(label)
    plain = text if text.isascii() else unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode() or text
    return plain.casefold(), text.swapcase()


def label_numbers(values: NDArray[Any]) -> Labels:
    """The distinct numbers, in order. Whole numbers are labelled as such."""
    if len(values) and (values[1:] >= values[:-1]).all() and values[0] == values[0]:
        is_first = np.ones(len(values), bool)
        np.not_equal(values[1:], values[:-1], out=is_first[1:])
        levels = values[is_first]
        is_first[0] = False
        codes = is_first.astype(np.intp)
        codes.cumsum(out=codes)
    elif len(values) < _FEW_ROWS:
        levels = np.unique(values[values == values])
        codes = np.where(values == values, levels.searchsorted(values), -1)
    else:
        codes, levels = pd.factorize(values, sort=True)
    if levels.dtype.kind == "f" and np.all((np.abs(levels) < _EXACT_INTEGERS) & (levels == levels.round())):
        levels = levels.astype(np.int64)
    return Labels(codes, pd.Index(levels, copy=False))


class Table:
    def __init__(self, data: Any, as_version_1: bool = False) -> None:
        self.as_version_1 = as_version_1  # see Specification
        self.frame = as_frame(data)
        self.columns = [name for name in self.frame.columns.tolist() if isinstance(name, str)]
        self.size = len(self.frame)
        self.doses_left_out: NDArray[np.bool_] | None = None
        self._series: dict[str, pd.Series] = {}
        self._kinds: dict[str, str] = {}
        self._numbers: dict[str, NDArray[np.float64]] = {}
        self._labels: dict[str, Labels] = {}

    def without_doses(self, rows: NDArray[np.bool_]) -> Table:
        """The same table, in which these rows count as no doses."""
        table = copy.copy(self)
        table.doses_left_out = rows
        return table

    def has(self, names: Iterable[str]) -> bool:
        return all(name in self.columns for name in names)

    def series(self, name: str) -> pd.Series:
        if name not in self._series:
            count = self.columns.count(name)
            if count != 1:
                problem = "is not in the data. Add it." if count == 0 else "is in the data twice. Rename one of them."
                raise DataError(f"The column {name!r} {problem}")
            series = self.frame[name]
            categorical = None if self.as_version_1 else arrow_dictionary(series)
            self._series[name] = series if categorical is None else categorical
        return self._series[name]

    def kind(self, name: str) -> str:
        """One of number, logical, duration, date, category and text."""
        if name not in self._kinds:
            self._kinds[name] = _kind(self.series(name))
        return self._kinds[name]

    def can_be_missing(self, name: str) -> bool:
        dtype = self.series(name).dtype
        return not (isinstance(dtype, np.dtype) and dtype.kind in "iub")

    def is_missing(self, name: str) -> NDArray[np.bool_]:
        if self.kind(name) in ("number", "duration"):
            return np.isnan(self.numbers(name))
        return self.labels(name).codes < 0

    def numbers(self, name: str) -> NDArray[np.float64]:
        """NaN where missing. A duration is in days."""
        if name not in self._numbers:
            series = self.series(name)
            kind = self.kind(name)
            if kind == "duration":
                series = pd.to_timedelta(series.astype(object) if series.dtype.kind != "m" else series)
                series = series / pd.Timedelta(days=1)
            elif kind == "category" and types.is_numeric_dtype(series.cat.categories):
                series = series.astype(float)
            elif kind not in ("number", "logical"):
                raise self._not_numbers(name)
            is_plain = isinstance(series.dtype, np.dtype) and series.dtype.kind != "O"
            values = series.values if is_plain else series.to_numpy(float, na_value=np.nan)
            values = np.ascontiguousarray(values, float)
            self._numbers[name] = _as_typed(values) if _is_single_precision(series) else values
        return self._numbers[name]

    def labels(self, name: str) -> Labels:
        """A categorical keeps its own order. Other labels are sorted."""
        if name not in self._labels:
            self._labels[name] = self._read_labels(name)
        return self._labels[name]

    def _read_labels(self, name: str) -> Labels:
        series = self.series(name)
        kind = self.kind(name)
        if kind == "category":
            return Labels(series.array.codes.astype(np.intp), series.array.categories)
        if kind == "number" and isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu":
            return label_numbers(series.values)
        if kind == "number" and (series.dtype.kind == "f" or types.infer_dtype(series) != "integer"):
            return label_numbers(self.numbers(name))  # not integers, since a long one does not fit a float
        try:
            codes, levels = _factorized(series)
        except (TypeError, NotImplementedError):
            raise DataError(f"The column {name!r} holds values such as lists, which cannot be labels.") from None
        keys = list(map(collation_key, levels)) if kind == "text" else levels
        order = sorted(range(len(levels)), key=keys.__getitem__)
        rank = np.full(len(levels) + 1, -1)
        rank[order] = np.arange(len(levels))
        return Labels(rank[codes], pd.Index(np.fromiter((levels[k] for k in order), object), object, copy=False))

    def refuse_disguised(self, name: str) -> None:
        """Numbers that arrived as text, and dates, must not turn into a factor by themselves."""
        if self.kind(name) == "date" or self.kind(name) == "text" and disguise(*self.labels(name)):
            raise self._not_numbers(name)

    def refuse_labels_as_time(self, name: str) -> None:
        kind = self.kind(name)
        is_named = kind == "category" and not types.is_numeric_dtype(self.series(name).cat.categories)
        if (kind == "text" or is_named) and not disguise(*self.labels(name)):
            raise DataError(
                f"The column {name!r} holds labels, and a time must be a number. To number the visits in the order "
                f"{listing(self.labels(name).levels.tolist(), 12)}, write as.numeric(factor({name}))."
            )

    def _not_numbers(self, name: str) -> DataError:
        example = str(self.series(name).dropna().iloc[0]) if self.series(name).notna().any() else ""
        as_factor = f"If the values are categories, write factor({name})."
        seems, odd = ("date", example) if self.kind(name) == "date" else disguise(*self.labels(name)) or ("", "")
        if seems == "date":
            return DataError(
                f"The column {name!r} holds dates or times, such as {odd!r}, and is used as a number. "
                f"Subtract a starting date to get an elapsed time. {as_factor}"
            )
        if seems == "number":
            return DataError(
                f"The column {name!r} holds numbers as text, such as {odd!r}. Convert it with pandas.to_numeric, "
                f"or read the file with the right `decimal` and `na_values`. {as_factor}"
            )
        return DataError(
            f"The column {name!r} holds labels, such as {example!r}, and is used as a number. Compare it, as in "
            f'{name} == "{example}", or for the number of its level write as.numeric(factor({name})).'
        )

    def rows_text(self, positions: Sequence[int] | Index) -> str:
        """Rows by their index labels, for a message."""
        labels = self.frame.index[np.unique(positions)]
        return f"{'rows' if len(labels) > 1 else 'row'} {listing(labels.tolist())}"


def _factorized(series: pd.Series) -> tuple[Index, list[Any]]:
    """The distinct values in any order, and each row's place among them or -1."""
    if isinstance(series.dtype, pd.StringDtype) and len(series) < _FEW_ROWS:
        values = np.asarray(series.array, object).tolist()
        texts = [value for value in dict.fromkeys(values) if isinstance(value, str)]
        places = {text: k for k, text in enumerate(texts)}
        return np.array([places.get(value, -1) for value in values], np.intp), texts
    codes, found = series.array.factorize()
    return codes, list(found.tolist())


def _is_single_precision(series: pd.Series) -> bool:
    return series.dtype.kind == "f" and getattr(series.dtype, "itemsize", 8) == 4


def _as_typed(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """A float32 0.1 stands for 0.1, not 0.10000000149: take the decimal of 6 digits that it holds, if it holds one."""
    with np.errstate(all="ignore"):
        scale = 10 ** np.maximum(5 - np.floor(np.log10(np.abs(values))), 0)
        decimal = np.round(values * scale) / scale
        return np.where(decimal.astype(np.float32) == values, decimal, values)


def _kind(series: pd.Series) -> str:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "category"
    if dtype.kind == "c":
        raise DataError(f"The column {series.name!r} holds complex numbers. Take their real part or modulus first.")
    if dtype.kind in _KINDS:
        return _KINDS[dtype.kind]
    inferred = "string" if isinstance(dtype, pd.StringDtype) else types.infer_dtype(series.astype(object), skipna=True)
    if inferred in _NUMERIC_OBJECTS or inferred in _DATE_OBJECTS:
        return "number" if inferred in _NUMERIC_OBJECTS else "date"
    return {"boolean": "logical", "timedelta": "duration"}.get(inferred, "text")
