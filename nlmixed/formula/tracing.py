"""Traces a user's function to an expression, and believes the trace only where it gives the function's own values.

A function can take another path for a symbol than for a number: `dict.get`, `in`, `isinstance` and `try` all do.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nlmixed.formula.array_function import ArrayFunction
from nlmixed.formula.expression import Expr, apply, constant, evaluate, nodes_in_order, parameter, substitute
from nlmixed.formula.symbol import Symbol, expression_of

Array = NDArray[np.float64]
Values = Callable[[Expr], Array | None]  # those of a data expression, if they can be read

_LEAST_PROBES = 48  # rows of trial values, enough to try each kind of value for a few parameters together
_MOST_ONE_BY_ONE = 200  # rows on which a function that takes arrays is also called singly: about 2 ms
_AGREEMENT = 1e-7  # relative: far above rounding, and far below any change of meaning
_ROUNDING = 1e-12  # relative to the largest intermediate value, which bounds what cancellation loses


def call(function: ArrayFunction, args: Sequence[Expr], values: Values | None) -> Expr:
    """The expression for `function(*args)`. With no `values` the trace is taken on trust."""
    symbols = [arg if arg.op == "constant" else parameter(f"argument {k}") for k, arg in enumerate(args)]
    if values is None:
        traced = _trusted_trace(function, symbols)
    else:
        probes = _probes(args, values)
        function.witness(probes)
        traced = _checked_trace(function, symbols, probes)
    if traced is None:
        return apply("call", *args, value=function)
    function.is_traced = True
    return substitute(traced, dict(zip(symbols, args, strict=True)))


def _trusted_trace(function: ArrayFunction, symbols: Sequence[Expr]) -> Expr | None:
    try:
        return constant(function.invoke(*symbols))
    except Exception:  # whatever stops the trace, the function may still work on numbers
        return None


def _checked_trace(function: ArrayFunction, symbols: Sequence[Expr], probes: Array) -> Expr | None:
    """A function that asks for an argument's value may be right at every probe, and still wrong on new data."""
    questions: list[str] = []
    try:
        traced = expression_of(function.invoke(*(Symbol(symbol, questions) for symbol in symbols)))
    except Exception:
        return None
    return traced if not questions and _is_faithful(traced, symbols, function, probes) else None


def _probes(args: Sequence[Expr], values: Values) -> Array:
    """(arguments, rows): each combination that the data have, with trial values for what depends on parameters."""
    known = {k: found for k, arg in enumerate(args) if arg.is_data and (found := values(arg)) is not None}
    combinations = pd.DataFrame(known).dropna().drop_duplicates()
    n = max(len(combinations), _LEAST_PROBES)
    rng = np.random.default_rng(0)
    shape = (len(args), n)
    # Trial values are of three kinds in turn. Whole numbers meet a function's branches, as in `if n == 0`.
    moderate = rng.uniform(0.1, 3, shape)
    whole = rng.integers(-1, 5, shape)
    any_size = rng.choice([-1, 1, 1], shape) * 10 ** rng.uniform(-3, 4, shape)
    probes = np.choose(np.arange(n) % 3, [moderate, whole, any_size])
    for k in known if len(combinations) else ():
        probes[k] = np.resize(combinations[k].to_numpy(), n)
    return probes


def _is_faithful(traced: Expr, symbols: Sequence[Expr], function: ArrayFunction, probes: Array) -> bool:
    n = probes.shape[1]
    by_symbol = dict(zip(symbols, probes, strict=True))
    steps = np.array([np.broadcast_to(evaluate(node, by_symbol.__getitem__), n) for node in _sums_and_result(traced)])
    found = steps[-1]
    largest = np.abs(np.where(np.isfinite(steps), steps, 0)).max(axis=0)

    def agrees(real: Array, rows: slice) -> bool:
        """Where the function is undefined, any trace will do."""
        with np.errstate(invalid="ignore"):
            is_close = np.abs(found[rows] - real) <= _AGREEMENT * np.abs(real) + _ROUNDING * largest[rows]
        return bool(np.all(is_close | ~np.isfinite(real)))

    together = function.on_arrays(probes)
    if together is not None and not agrees(together, slice(None)):
        return False
    rows = slice(None, None, 1 if together is None else -(-n // _MOST_ONE_BY_ONE))
    return agrees(function.row_by_row(probes[:, rows]), rows)


def _sums_and_result(root: Expr) -> list[Expr]:
    return [*(arg for node in nodes_in_order([root]) if node.op in ("add", "sub") for arg in node.args), root]
