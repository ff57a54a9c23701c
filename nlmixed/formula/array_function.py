"""A user's Python function, called on numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlmixed.errors import ModelError

Array = NDArray[np.float64]

_DOMAIN = re.compile("math domain error|expected an? .*(input|number)")  # the math module's words, by Python version
_WITNESSES = 4  # rows that go with every call, to show that the function is still the same
_WITNESS_TRIALS = 12  # rows in which to look for them
_MOST_PROBES = 4096  # that are kept for the fingerprint: a few ms, even for a function of single numbers
_ROWS_ALONE = 16  # that are also computed singly, to see that a row's value does not depend on the others
_SAME = 1e-6  # relative: a single number and an array may be rounded differently


class ArrayFunction:
    """Calls a function on blocks of rows, once it is seen to treat each row by itself.

    An argument with a key goes by that name.
    """

    def __init__(self, name: str, function: Callable[..., Any], keys: Sequence[str | None]) -> None:
        self.name = name
        self.function = function
        self.keys = tuple(keys)
        self.is_traced = False
        self.probes = np.empty((len(keys), 0))
        self.fingerprint = np.empty(0)  # the values at the probes, when the model was built
        self.takes_arrays: bool | None = None
        self.witness_rows = np.empty((len(keys), 0))
        self.witness_values = np.empty(0)

    def invoke(self, *args: Any) -> Any:
        copies = [arg.copy() if type(arg) is np.ndarray else arg for arg in args]  # it may write to them
        if not any(self.keys):
            return self.function(*copies)
        named = {key: arg for key, arg in zip(self.keys, copies, strict=True) if key}
        return self.function(*(arg for key, arg in zip(self.keys, copies, strict=True) if not key), **named)

    def witness(self, probes: Array) -> None:
        """Remembers the values in these rows. A copy cannot protect what a function reads from a module."""
        self.probes = _spread(probes, _MOST_PROBES)
        self.fingerprint = self._at_probes()
        trials = _spread(np.unique(self.probes, axis=1), _WITNESS_TRIALS)
        values = self.row_by_row(trials)
        kept = _spread(np.flatnonzero(np.isfinite(values) & (values != 0)), _WITNESSES)
        self.witness_rows = trials[:, kept]
        self.witness_values = values[kept]

    def _at_probes(self) -> Array:
        values = self.on_arrays(self.probes)
        return self.row_by_row(self.probes) if values is None else values

    def require_unchanged(self) -> None:
        """A trace cannot change. A function that is still called can, also where no witness row shows it."""
        if self.fingerprint.size and not self.is_traced and not are_same(self._at_probes(), self.fingerprint):
            raise changed(self.name)

    def row_by_row(self, arrays: Array) -> Array:
        """NaN where the function refuses a row, as it may a trial value."""
        values = np.full(arrays.shape[1], np.nan)
        for k, row in enumerate(arrays.T):
            with suppress(ModelError):
                values[k] = self.on_one_row(*row)
        return values

    def __call__(self, *args: Any) -> Array:
        if not args:
            return np.array([self.on_one_row()])
        # The evaluator calls it for each block of a few rows, so this is written for a low overhead.
        shape = np.broadcast(*args).shape
        n = math.prod(shape)
        arrays = np.empty((len(args), n + len(self.witness_values)))
        arrays[:, n:] = self.witness_rows
        for k, arg in enumerate(args):
            arrays[k, :n].reshape(shape)[...] = arg
        if self.takes_arrays is None and arrays.shape[1] > 1:
            self.takes_arrays = self._agrees_row_by_row(arrays)
        values = self.on_arrays(arrays) if self.takes_arrays else None
        if values is None:  # if a row is at fault, this finds it
            values = np.array([self.on_one_row(*row) for row in arrays.T])
        for value, expected in zip(values[n:].tolist(), self.witness_values.tolist(), strict=True):
            if not abs(value - expected) <= _SAME * abs(expected):
                raise changed(self.name)
        return values[:n]

    def on_arrays(self, arrays: Array) -> Array | None:
        """None if it gives no value for each row."""
        try:
            with np.errstate(all="ignore"):
                return np.asarray(self.invoke(*arrays), float).reshape(arrays.shape[1])
        except Exception:
            return None

    def on_one_row(self, *row: Any) -> float:
        try:
            with np.errstate(all="ignore"):
                try:
                    return float(np.reshape(self.invoke(*row), ()))
                except (TypeError, IndexError):  # written for arrays only
                    return float(np.reshape(self.invoke(*(np.array([value]) for value in row)), ()))
        except Exception as error:
            if isinstance(error, ArithmeticError) or isinstance(error, ValueError) and _DOMAIN.match(str(error)):
                return np.nan
            raise ModelError(
                f"The function {self.name!r} failed with {type(error).__name__}: {error}. "
                "It must take numbers and return one number for each row."
            ) from error

    def _agrees_row_by_row(self, arrays: Array) -> bool:
        try:
            with np.errstate(all="ignore"):
                whole = np.asarray(self.invoke(*arrays), float)
        except Exception:  # written for single numbers, with `if` or the math module
            return False
        if whole.shape == arrays[0].shape:
            rows = _spread(np.arange(len(whole)), _ROWS_ALONE)
            alone = [self.on_one_row(*arrays[:, row]) for row in rows]
            if np.allclose(whole[rows], alone, rtol=_SAME, atol=0, equal_nan=True):
                return True
        raise ModelError(
            f"The function {self.name!r} does not give each row a value of its own: the result for a row depends on "
            "the other rows, or on whether it is given an array. Compute such a quantity as a column of the data, or "
            "wrap a function of single numbers in numpy.vectorize."
        )


def _spread(values: NDArray[Any], most: int) -> NDArray[Any]:
    """At most so many along the last axis, evenly spaced from the first to the last."""
    size = values.shape[-1]
    return values[..., np.linspace(0, size - 1, min(most, size)).astype(np.intp)]


def are_same(now: Array, before: Array) -> bool:
    return now.shape == before.shape and np.allclose(now, before, rtol=_SAME, atol=0, equal_nan=True)


def changed(name: str) -> ModelError:
    return ModelError(
        f"{name!r} no longer gives the values that it gave when the model was built: something that it reads from a "
        "module or a class has changed. Restore that, or build the model again."
    )
