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

from nlmixed.design.frames import arrow_dictionary, stored
from nlmixed.design.lookalikes import disguise
from nlmixed.errors import MANY, DataError, listing

Index = NDArray[np.intp]

_NUMERIC_OBJECTS = ("floating", "integer", "mixed-integer-float", "decimal", "empty")
_DATE_OBJECTS = ("date", "datetime", "datetime64", "period", "time")
_KINDS = {"f": "number", "i": "number", "u": "number", "b": "logical", "m": "duration", "M": "date"}  # by NumPy's
_EXACT_INTEGERS = 2**53  # a float holds every whole number below it
_SINGLE_DIGITS = 6  # any decimal of so many survives a float32
_FEW_ROWS = 1000  # below it, sorting a column costs less than setting up pandas' hash table


class Labels(NamedTuple):
    codes: Index  # -1 where missing
    levels: pd.Index


def collation_key(label: Any) -> tuple[Any, ...]:
    """Alphabetical order as R has it in most locales: case and accents only break ties."""
    text = str(label)
    plain = text if text.isascii() else unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode() or text
    return plain.casefold(), text.swapcase()


def _as_index(values: NDArray[Any]) -> pd.Index:
    if hasattr(pd.Index, "_simple_new") and values.dtype in (np.int64, np.float64, object):
        return pd.Index._simple_new(values)  # private to pandas, and ten times quicker
    return pd.Index(values, values.dtype, copy=False)


def label_numbers(values: NDArray[Any]) -> Labels:
    """The distinct numbers, in order. Whole numbers are labelled as such."""
    if len(values) and (values[1:] >= values[:-1]).all() and values[0] == values[0]:
        is_first = np.ones(len(values), bool)
        np.not_equal(values[1:], values[:-1], out=is_first[1:])
        bounds = np.concatenate([is_first.nonzero()[0], [len(values)]])
        levels = values[bounds[:-1]]
        if values.dtype == np.intp and int(levels[-1]) - int(levels[0]) == len(levels) - 1:  # numbered with no gap
            codes = values - levels[0]
        else:
            codes = np.arange(len(levels)).repeat(bounds[1:] - bounds[:-1])
    elif len(values) < _FEW_ROWS:
        levels = np.unique(values[values == values])
        codes = np.where(values == values, levels.searchsorted(values), -1)
    else:
        codes, levels = pd.factorize(values, sort=True)
    if levels.dtype.kind == "f" and np.all((np.abs(levels) < _EXACT_INTEGERS) & (levels == levels.round())):
        levels = levels.astype(np.int64)
    return Labels(codes, _as_index(levels))


class Table:
    def __init__(self, data: Any, as_version_1: bool = False) -> None:
        self.as_version_1 = as_version_1  # see Specification
        self._stored = stored(data)
        self._names = self._stored.names.tolist()
        self.columns = [name for name in self._names if isinstance(name, str)]
        self.index = self._stored.index
        self.size = len(self.index)
        self.doses_left_out: NDArray[np.bool_] | None = None
        self._arrays: dict[str, Any] = {}
        self._kinds: dict[str, str] = {}
        self._numbers: dict[str, NDArray[np.float64]] = {}
        self._labels: dict[str, Labels] = {}
        self._is_finite: dict[str, bool] = {}

    @property
    def frame(self) -> pd.DataFrame:
        return self._stored.frame

    def without_doses(self, rows: NDArray[np.bool_]) -> Table:
        """The same table, in which these rows count as no doses."""
        table = copy.copy(self)
        table.doses_left_out = rows
        return table

    def has(self, names: Iterable[str]) -> bool:
        return all(name in self.columns for name in names)

    def _array(self, name: str) -> Any:
        """NumPy's array, or one of pandas' extension arrays."""
        if name not in self._arrays:
            count = self.columns.count(name)
            if count != 1:
                problem = "is not in the data. Add it." if count == 0 else "is in the data twice. Rename one of them."
                raise DataError(f"The column {name!r} {problem}")
            place = next(k for k, other in enumerate(self._names) if isinstance(other, str) and other == name)
            array = self._stored.arrays[place]
            if isinstance(array.dtype, pd.ArrowDtype) and not self.as_version_1:
                categorical = arrow_dictionary(self._stored.series(place))
                array = array if categorical is None else categorical.array
            self._arrays[name] = array
        return self._arrays[name]

    def series(self, name: str) -> pd.Series:
        array = self._array(name)
        return pd.Series(array, self.index, array.dtype, name, copy=False)

    def kind(self, name: str) -> str:
        """One of number, logical, duration, date, category and text."""
        if name not in self._kinds:
            self._kinds[name] = _kind(name, self._array(name))
        return self._kinds[name]

    def can_be_missing(self, name: str) -> bool:
        dtype = self._array(name).dtype
        return not (isinstance(dtype, np.dtype) and (dtype.kind in "iub" or dtype.kind == "f" and self.is_finite(name)))

    def is_finite(self, name: str) -> bool:
        """Whether all of a column's `numbers` are. It saves later searches for those that are not."""
        if name not in self._is_finite:
            self._is_finite[name] = bool(np.isfinite(self.numbers(name)).all())
        return self._is_finite[name]

    def is_missing(self, name: str) -> NDArray[np.bool_]:
        if self.kind(name) in ("number", "duration"):
            return np.isnan(self.numbers(name))
        return self.labels(name).codes < 0

    def numbers(self, name: str) -> NDArray[np.float64]:
        """NaN where missing. A duration is in days."""
        if name not in self._numbers:
            array = self._array(name)
            if not isinstance(array, np.ndarray) or self.kind(name) not in ("number", "logical") or array.dtype == "O":
                series = self._as_numbers(name)
                is_single = _is_single_precision(series.dtype)
                array = series.to_numpy(float, na_value=np.nan)
            else:
                is_single = _is_single_precision(array.dtype)
            values = np.ascontiguousarray(array, float)
            self._numbers[name] = _as_typed(values) if is_single else values
        return self._numbers[name]

    def _as_numbers(self, name: str) -> pd.Series:
        series = self.series(name)
        kind = self.kind(name)
        if kind == "duration":
            return pd.to_timedelta(series.astype(object) if series.dtype.kind != "m" else series) / pd.Timedelta(days=1)
        if kind == "category" and types.is_numeric_dtype(series.cat.categories):
            return series.astype(float)
        if kind not in ("number", "logical"):
            raise self._not_numbers(name)
        return series

    def labels(self, name: str) -> Labels:
        """A categorical keeps its own order. Other labels are sorted."""
        if name not in self._labels:
            self._labels[name] = self._read_labels(name)
        return self._labels[name]

    def forget_codes(self) -> None:
        """Frees the codes of long columns of numbers, such as the subjects'. They are quick to find again."""
        for name in [name for name in self._labels if self.size >= _FEW_ROWS and not self.can_be_missing(name)]:
            del self._labels[name]

    def _read_labels(self, name: str) -> Labels:
        array = self._array(name)
        kind = self.kind(name)
        if kind == "category":
            return Labels(array.codes.astype(np.intp), array.categories)
        if isinstance(array, np.ndarray) and array.dtype.kind in "iu":
            return label_numbers(array)
        if kind == "number" and (array.dtype.kind == "f" or types.infer_dtype(self.series(name)) != "integer"):
            return label_numbers(self.numbers(name))  # not integers, since a long one does not fit a float
        try:
            codes, levels = _factorized(array)
        except (TypeError, NotImplementedError):
            raise DataError(f"The column {name!r} holds values such as lists, which cannot be labels.") from None
        keys = list(map(collation_key, levels)) if kind == "text" else levels
        order = sorted(range(len(levels)), key=keys.__getitem__)
        rank = np.full(len(levels) + 1, -1)
        rank[order] = np.arange(len(levels))
        return Labels(rank[codes], _as_index(np.fromiter((levels[k] for k in order), object)))

    def refuse_disguised(self, name: str) -> None:
        """Numbers that arrived as text, and dates, must not turn into a factor by themselves."""
        if self.kind(name) == "date" or self.kind(name) == "text" and disguise(*self.labels(name)):
            raise self._not_numbers(name)

    def holds_names(self, name: str) -> bool:
        """Whether the column has labels that are no numbers or dates, not even written as text."""
        kind = self.kind(name)
        is_named = kind == "category" and not types.is_numeric_dtype(self.series(name).cat.categories)
        return (kind == "text" or is_named) and not disguise(*self.labels(name))

    def refuse_labels_as_time(self, name: str) -> None:
        if self.holds_names(name):
            raise DataError(
                f"The column {name!r} holds labels, and a time must be a number. To number the visits in the order "
                f"{listing(self.labels(name).levels.tolist(), MANY)}, write as.numeric(factor({name}))."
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
        labels = self.index[np.unique(positions)]
        return f"{'rows' if len(labels) > 1 else 'row'} {listing(labels.tolist())}"


def _factorized(array: Any) -> tuple[Index, list[Any]]:
    """The distinct values in any order, and each row's place among them or -1."""
    if isinstance(array.dtype, pd.StringDtype) and len(array) < _FEW_ROWS:
        values = np.asarray(array, object).tolist()
        texts = [value for value in dict.fromkeys(values) if isinstance(value, str)]
        places = {text: k for k, text in enumerate(texts)}
        return np.array([places.get(value, -1) for value in values], np.intp), texts
    codes, found = pd.factorize(array)
    return codes, list(found.tolist())


def _is_single_precision(dtype: Any) -> bool:
    return dtype.kind == "f" and getattr(dtype, "itemsize", None) == np.dtype(np.float32).itemsize


def _as_typed(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """A float32 0.1 stands for 0.1, not 0.10000000149: take the decimal of 6 digits that it holds, if it holds one."""
    with np.errstate(all="ignore"):
        n_decimals = _SINGLE_DIGITS - 1 - np.floor(np.log10(np.abs(values)))
        scale = 10 ** np.maximum(n_decimals, 0)
        decimal = np.round(values * scale) / scale
        return np.where(decimal.astype(np.float32) == values, decimal, values)


def _kind(name: str, array: Any) -> str:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "category"
    if dtype.kind == "c":
        raise DataError(f"The column {name!r} holds complex numbers. Take their real part or modulus first.")
    if dtype.kind in _KINDS:
        return _KINDS[dtype.kind]
    inferred = "string" if isinstance(dtype, pd.StringDtype) else types.infer_dtype(array.astype(object), skipna=True)
    if inferred in _NUMERIC_OBJECTS or inferred in _DATE_OBJECTS:
        return "number" if inferred in _NUMERIC_OBJECTS else "date"
    return {"boolean": "logical", "timedelta": "duration"}.get(inferred, "text")
