"""Any library's frame as pandas' arrays that share no memory with it. No column's type can make that fail."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nlmixed.errors import DataError

_WIDER_THAN_NUMPY = ("Int128", "UInt128")


class Stored:
    """A frame's columns as bare arrays. A small model is built in less time than pandas takes to copy a frame."""

    def __init__(self, frame: pd.DataFrame, is_shared: bool) -> None:
        self.names = frame.columns.view()  # an object of its own, which a later renaming does not reach
        index = frame.index
        self.index = index.view() if isinstance(index, pd.RangeIndex) else index.copy(deep=True)
        self.arrays = [_column_array(frame, k) for k in range(len(self.names))]
        if is_shared:  # copy-on-write does not see a write through `.values`, or to the array under a column
            self.arrays = [_copied(array) for array in self.arrays]

    def series(self, place: int) -> pd.Series:
        array = self.arrays[place]
        return pd.Series(array, self.index, array.dtype, copy=False)

    @cached_property
    def frame(self) -> pd.DataFrame:
        columns = {k: pd.Series(array, dtype=array.dtype, copy=False) for k, array in enumerate(self.arrays)}
        frame = pd.DataFrame(columns, pd.RangeIndex(len(self.index)), copy=False)
        frame.index = self.index
        frame.columns = self.names
        return frame


def stored(data: Any) -> Stored:
    if isinstance(data, pd.DataFrame):
        return Stored(data, is_shared=True)
    if isinstance(data, dict):
        try:
            return Stored(pd.DataFrame(data, copy=False), is_shared=True)
        except ValueError as error:
            raise DataError(f"The dict cannot be made into a data frame: {error}.") from None
    if type(data).__module__.startswith("pyarrow") and hasattr(data, "schema") and hasattr(data, "to_pandas"):
        return Stored(_joined([_from_arrow(column) for column in data.columns], data.schema.names), is_shared=False)
    return Stored(_from_other(data), is_shared=False)


def as_frame(data: Any) -> pd.DataFrame:
    return stored(data).frame


def _column_array(frame: pd.DataFrame, place: int) -> Any:
    """NumPy's array, or one of pandas' extension arrays."""
    if hasattr(type(frame), "_get_column_array"):  # private to pandas, and twenty times quicker
        return frame._get_column_array(place)
    column = frame.iloc[:, place]
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind not in "mM"
    return column.to_numpy() if is_plain else column.array


def _copied(array: Any) -> Any:
    if isinstance(array.dtype, pd.ArrowDtype) and array.dtype.kind in "iuf":  # its copy shares Arrow's buffers
        return array.take(np.arange(len(array)))
    return array.copy()


def arrow_dictionary(series: pd.Series) -> pd.Series | None:
    """An Arrow categorical as one of pandas', in its own order. None for any other column."""
    if not isinstance(series.dtype, pd.ArrowDtype):
        return None
    import pyarrow

    if not pyarrow.types.is_dictionary(series.dtype.pyarrow_dtype):
        return None
    return _from_arrow(series.array.__arrow_array__()).set_axis(series.index).rename(series.name)


def _from_arrow(column: Any) -> pd.Series:
    try:
        return column.to_pandas(integer_object_nulls=True).copy()  # as floats, long labels would run together
    except Exception:  # a type or a date that pandas lacks
        return _objects(column.to_pylist, len(column))


def _from_other(data: Any) -> pd.DataFrame:
    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise DataError(f"The data must be a pandas, polars or Arrow data frame, not {type(data).__name__}.")
    columns = []
    for name, dtype in frame.schema.items():
        values = frame[name]
        is_whole = dtype.is_integer() or dtype == narwhals.Boolean
        is_plain = is_whole and not values.null_count() or dtype.is_float() or dtype.is_temporal()
        if isinstance(dtype, narwhals.Categorical | narwhals.Enum):
            levels = getattr(dtype, "categories", None)  # only an Enum has them, in an order that was chosen
            columns.append(pd.Series(pd.Categorical(values.to_list(), levels, ordered=levels is not None)))
        elif (is_plain or dtype == narwhals.String) and str(dtype) not in _WIDER_THAN_NUMPY:
            columns.append(pd.Series(values.to_numpy(), copy=True))
        else:
            columns.append(_objects(values.to_list, len(frame)))
    return _joined(columns, frame.columns)


def _objects(to_list: Any, size: int) -> pd.Series:
    """What not even Python can hold becomes a column of empty lists, which no model accepts."""
    try:
        return pd.Series(to_list(), dtype=object)
    except Exception:
        return pd.Series([[]] * size, dtype=object)


def _joined(columns: list[pd.Series], names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(names, axis=1)
