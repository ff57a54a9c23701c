"""A user's Python function inside an expression: traced if it can be, else called on arrays."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlmixed.errors import ModelError
from nlmixed.formula.expression import Expr, apply, constant

_DOMAIN = re.compile("math domain error|expected an? .*(input|number)")  # the math module's words, by Python version


def call(name: str, function: Callable[..., Any], args: Sequence[Expr], keys: Sequence[str | None]) -> Expr:
    """The expression for `function(*args)`, where an argument with a key goes by that name."""
    on_arrays = ArrayFunction(name, function, tuple(keys))
    try:
        return constant(on_arrays.invoke(*args))
    except Exception:  # whatever stops the trace, the function may still work on numbers
        return apply("call", *args, value=on_arrays)


class ArrayFunction:
    """Calls a function on blocks of rows, once it is seen to treat each row by itself."""

    def __init__(self, name: str, function: Callable[..., Any], keys: tuple[str | None, ...]) -> None:
        self.name, self.function, self.keys = name, function, keys
        self.takes_arrays: bool | None = None

    def invoke(self, *args: Any) -> Any:
        args = tuple(arg.copy() if isinstance(arg, np.ndarray) else arg for arg in args)  # it may write to them
        named = {key: arg for key, arg in zip(self.keys, args, strict=True) if key}
        return self.function(*(arg for key, arg in zip(self.keys, args, strict=True) if not key), **named)

    def __call__(self, *args: Any) -> NDArray[np.float64]:
        arrays = [np.atleast_1d(np.asarray(a, float)) for a in np.broadcast_arrays(*args)] or [np.zeros(1)]
        with np.errstate(all="ignore"):
            if self.takes_arrays is None and len(arrays[0]) > 1:
                self.takes_arrays = self._agrees_row_by_row(arrays)
            if self.takes_arrays:
                with suppress(Exception):  # if a row is at fault, the loop below finds it
                    return np.asarray(self.invoke(*arrays), float).reshape(len(arrays[0]))
            return np.array([self._one_row(*row[: len(args)]) for row in zip(*arrays, strict=True)])

    def _one_row(self, *row: Any) -> float:
        try:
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

    def _agrees_row_by_row(self, arrays: list[NDArray[np.float64]]) -> bool:
        try:
            whole = np.asarray(self.invoke(*arrays), float)
        except Exception:  # written for single numbers, with `if` or the math module
            return False
        if whole.shape == arrays[0].shape:
            rows = np.unique(np.linspace(0, len(whole) - 1, 16).astype(int))
            alone = [self._one_row(*(a[row] for a in arrays)) for row in rows]
            if np.allclose(whole[rows], alone, rtol=1e-6, atol=0, equal_nan=True):
                return True
        raise ModelError(
            f"The function {self.name!r} does not give each row a value of its own: the result for a row "
            "depends on the other rows. Compute such a quantity as a column of the data instead."
        )
