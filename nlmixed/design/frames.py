"""Any library's frame as a pandas frame that shares no memory with it. No column's type can make that fail."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from nlmixed.errors import DataError

_WIDER_THAN_NUMPY = ("Int128", "UInt128")


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return _from_pandas(data)
    if isinstance(data, dict):
        try:
            return _from_pandas(pd.DataFrame(data, copy=False))
        except ValueError as error:
            raise DataError(f"The dict cannot be made into a data frame: {error}.") from None
    if type(data).__module__.startswith("pyarrow") and hasattr(data, "schema") and hasattr(data, "to_pandas"):
        return _joined([_from_arrow(column) for column in data.columns], data.schema.names)
    return _from_other(data)


def _from_pandas(data: pd.DataFrame) -> pd.DataFrame:
    """Copy-on-write is not enough: it does not see a write through `.values`, or to the array under a column."""
    frame = data.copy(deep=True)
    if not isinstance(frame.index, pd.RangeIndex):
        frame.index = frame.index.copy(deep=True)
    for k, dtype in enumerate(frame.dtypes.tolist()):
        if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "iuf":  # a deep copy shares Arrow's buffers
            frame.isetitem(k, frame.iloc[:, k].array.take(np.arange(len(frame))))
    return frame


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
            columns.append(pd.Series(pd.Categorical(values.to_list(), getattr(dtype, "categories", None))))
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
