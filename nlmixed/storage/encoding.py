"""Plain values, arrays and frames as JSON with arrays set aside. docs/file-format.md describes them.

Decoding builds only the types in the tables here, so a file cannot make it run other code.
"""

from __future__ import annotations

import datetime
import decimal
import json
import math
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nlmixed.design.frames import arrow_dictionary
from nlmixed.errors import UnsupportedError

# By tag: the type, its parts, and how to build it from them. A subclass comes before its base.
_SCALARS: dict[str, tuple[type, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "NA": (type(pd.NA), lambda v: [], lambda: pd.NA),
    "NaT": (type(pd.NaT), lambda v: [], lambda: pd.NaT),
    "float": (float, lambda v: [repr(v)], float),
    "tuple": (tuple, list, lambda *items: items),
    "timestamp": (pd.Timestamp, lambda v: [v.isoformat()], pd.Timestamp),
    "datetime": (datetime.datetime, lambda v: [v.isoformat()], datetime.datetime.fromisoformat),
    "date": (datetime.date, lambda v: [v.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda v: [v.isoformat()], datetime.time.fromisoformat),
    "duration": (datetime.timedelta, lambda v: [pd.Timedelta(v).isoformat()], pd.Timedelta),
    "period": (pd.Period, lambda v: [v.ordinal, v.freqstr], lambda n, freq: pd.Period(ordinal=n, freq=freq)),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
    "decimal": (decimal.Decimal, lambda v: [str(v)], decimal.Decimal),
    "uuid": (uuid.UUID, lambda v: [str(v)], uuid.UUID),
    "bytes": (bytes, lambda v: [v.hex()], bytes.fromhex),
}


class Encoder:
    """What JSON lacks becomes {"$": tag, ...}. `arrays` collects the arrays, which are referred to by number."""

    def __init__(self) -> None:
        self.arrays: list[NDArray[Any]] = []

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, str | int) or isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, list):
            return [item if type(item) is str else self(item) for item in value]
        if isinstance(value, Mapping):
            if all(isinstance(key, str) and key != "$" for key in value):
                return {key: self(item) for key, item in value.items()}
            return {"$": "dict", "parts": [[self(key), self(item)] for key, item in value.items()]}
        if isinstance(value, range) or isinstance(value, np.ndarray) and value.dtype.kind == "O":
            return self(np.asarray(value).tolist())
        if isinstance(value, np.datetime64 | np.timedelta64):
            return self(pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value))
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays.append(value)
            return {"$": "array", "number": len(self.arrays) - 1}
        if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
            return self._labelled(value)
        return self._scalar(value)

    def _labelled(self, value: pd.DataFrame | pd.Series | pd.Index) -> dict[str, Any]:
        if isinstance(value, pd.DataFrame):
            columns = [self.column(value.iloc[:, k]) for k in range(value.shape[1])]
            return {"$": "frame", "index": self(value.index), "names": self(value.columns), "columns": columns}
        if isinstance(value, pd.Series):
            return {"$": "series", "index": self(value.index), "name": self(value.name), "column": self.column(value)}
        return {"$": "index", "names": self(list(value.names)), **self._index(value)}

    def _scalar(self, value: Any) -> dict[str, Any]:
        for tag, (kind, parts, _) in _SCALARS.items():
            if isinstance(value, kind):
                return {"$": tag, "parts": self(parts(value))}
        raise UnsupportedError(f"A value of the type {type(value).__name__} cannot be saved.")

    def _index(self, index: pd.Index) -> dict[str, Any]:
        if isinstance(index, pd.RangeIndex):
            return {"range": [index.start, index.stop, index.step]}
        if isinstance(index, pd.MultiIndex):
            return {"levels": self(list(index.levels)), "codes": self([np.asarray(codes) for codes in index.codes])}
        has_frequency = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None
        return {"column": self.column(index)} | ({"has_frequency": True} if has_frequency else {})

    def column(self, values: pd.Series | pd.Index) -> dict[str, Any]:
        if (categorical := arrow_dictionary(pd.Series(values.array, copy=False))) is not None:
            values = categorical
        dtype = values.dtype
        array = values.array
        if isinstance(dtype, pd.CategoricalDtype):
            return {"codes": self(array.codes), "categories": self(dtype.categories), "ordered": bool(dtype.ordered)}
        if isinstance(dtype, np.dtype):
            return (
                {"dtype": "object", "items": self(values.tolist())}
                if dtype.hasobject
                else {"values": self(values.to_numpy())}
            )
        name = {"dtype": str(dtype)} | ({"is_arrow": True} if isinstance(dtype, pd.ArrowDtype) else {})
        if isinstance(dtype, pd.DatetimeTZDtype):
            return {"utc": self(np.asarray(array.tz_convert(None))), "zone": str(dtype.tz)}
        if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
            filled = array.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
            return name | {"values": self(filled), "is_missing": self(np.asarray(array.isna()))}
        return name | {"items": self(array.to_numpy(object, na_value=None).tolist())}


class Decoder:
    """`array` fetches an array by its number. A range takes no room in a file, so its length needs a limit."""

    def __init__(self, array: Callable[[int], NDArray[Any]], longest_range: float = math.inf) -> None:
        self.array = array
        self.longest_range = longest_range

    def __call__(self, node: Any) -> Any:
        if isinstance(node, list):
            return [item if type(item) is str else self(item) for item in node]
        if not isinstance(node, dict):
            return node
        tag = node.get("$")
        if tag == "array":
            return self.array(node["number"])
        fields = {key: self(item) for key, item in node.items()}
        if tag is None:
            return fields
        if "range" in fields and len(range(*fields["range"])) > self.longest_range:
            raise ValueError("an index has more rows than the file can hold")
        if tag == "dict":
            return dict(fields["parts"])
        if tag == "frame":
            frame = pd.DataFrame(dict(enumerate(map(_column, fields["columns"]))), pd.RangeIndex(len(fields["index"])))
            return frame.set_axis(fields["index"]).set_axis(fields["names"], axis=1)
        if tag == "series":
            return _column(fields["column"]).set_axis(fields["index"]).rename(fields["name"])
        return _index(fields).set_names(fields["names"]) if tag == "index" else _SCALARS[tag][2](*fields["parts"])


def can_be_saved(value: Any) -> bool:
    """Whether it can be both written and read."""
    try:
        encode = Encoder()
        Decoder(encode.arrays.__getitem__)(json.loads(json.dumps(encode(value), allow_nan=False)))
    except Exception:  # whatever a column's own type raises
        return False
    return True


def _index(fields: dict[str, Any]) -> pd.Index:
    if "range" in fields:
        return pd.RangeIndex(*fields["range"])
    if "levels" in fields:
        return pd.MultiIndex(fields["levels"], fields["codes"])
    values = _column(fields["column"])
    index = pd.Index(values, dtype=values.dtype, tupleize_cols=False)
    return type(index)(index, freq="infer") if fields.get("has_frequency") else index


def _column(fields: dict[str, Any]) -> pd.Series:
    if "codes" in fields:
        return pd.Series(pd.Categorical.from_codes(fields["codes"], fields["categories"], fields["ordered"]))
    if "utc" in fields:
        return pd.Series(fields["utc"]).dt.tz_localize("UTC").dt.tz_convert(fields["zone"])
    if "items" in fields:
        values = pd.Series(fields["items"], dtype=object)
    elif "is_missing" in fields:
        values = pd.Series(pd.array(fields["values"])).mask(fields["is_missing"])
    else:
        return pd.Series(fields["values"])
    try:
        return values.astype(_dtype(fields["dtype"], fields.get("is_arrow", False)))
    except (ImportError, TypeError, ValueError, NotImplementedError):  # a type that this installation lacks
        return values


def _dtype(name: str, is_arrow: bool) -> Any:
    if is_arrow and name == "string[pyarrow]":  # pandas reads this name as its own string type
        name = "utf8[pyarrow]"
    if name == "str" and int(pd.__version__.split(".")[0]) < 3:  # there it would turn what is missing into text
        name = "object"
    return pd.api.types.pandas_dtype(name)
